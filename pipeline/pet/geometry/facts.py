"""What tells one PET scanner from another, wherever its insert lies. Saved stages record it."""

import numpy as np

from sinoflow.pipeline.pet.geometry.boxes import HALF_DEPTH
from sinoflow.pipeline.pet.geometry.scanner import Scanner, build_scanner
from sinoflow.pipeline.spec.pet_scanner import Pose, ScannerSpec


def nominal_scanner(spec: ScannerSpec) -> Scanner:
    """Return the scanner with its insert where its description puts it."""
    return build_scanner(spec.model_copy(update={"pose": Pose()}))


def scanner_facts(spec: ScannerSpec) -> dict[str, object]:
    """Return the number of crystals, and lists with one entry for each array."""
    scanner = nominal_scanner(spec)
    detectors, positions_mm = scanner.detectors, scanner.table().positions_mm
    facts: dict[str, object] = {
        "crystals": scanner.crystals,
        "rings": [len(d.rings_mm) for d in detectors],
        "crystal_mm": [list(d.crystal_mm) for d in detectors],
        "bore_mm": [d.bore_mm for d in detectors],
        "mu_per_mm": [d.mu_per_mm for d in detectors],
        "housing_mm": [(2 * np.unique(d.plates[:, HALF_DEPTH])).tolist() for d in detectors],
        "first_crystal_mm": [positions_mm[d.numbers.min()].tolist() for d in detectors],
        "last_crystal_mm": [positions_mm[d.numbers.max()].tolist() for d in detectors],
    }
    if not all(d.has_equal_layers for d in detectors):
        firsts = [(d, np.unique(d.layer_of, return_index=True)[1]) for d in detectors]
        facts["layers_mm"] = [(2 * d.columns[at, HALF_DEPTH]).tolist() for d, at in firsts]
        facts["layer_mu_per_mm"] = [d.column_mu_per_mm[at].tolist() for d, at in firsts]
    return facts
