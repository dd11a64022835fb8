"""A simulated scan as a folder that `sinoflow run` reads, with the truth beside it."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sinoflow.pipeline.formats.events import Events, write_events
from sinoflow.pipeline.formats.nifti import write_nifti
from sinoflow.pipeline.pet.corrections.maps import shapes_grid
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.simulate.events import LABELS, Simulator
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.quality.phantom import voxelise
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.load import SIMULATED, write_tables
from sinoflow.pipeline.spec.pet import PetSimulation
from sinoflow.pipeline.table import Table


def names_of(spec: PetSimulation) -> list[str]:
    """Return the names of the files that `write_simulation` will write."""
    names = ["scan.toml", "events.h5", "truth.nii", "truth.json"]
    attenuates = any(shape.mu_per_mm for shape in spec.shapes)
    return names + ["mu.nii"] * attenuates + ["norm.h5"] * bool(spec.normalisation)


def write_simulation(spec: PetSimulation, out: Path, progress: Progress = silent) -> Path:
    """Write events.h5, scan.toml, truth.nii and truth.json, and what else the scan needs."""
    scanner, settings = build_scanner(spec.scanner), spec.simulation
    simulator = Simulator(spec.scanner, settings)
    grid = spec.image.grid(scanner.field())
    out.mkdir(parents=True, exist_ok=True)
    counts = np.zeros(len(scanner.types) * len(LABELS), np.int64)

    def counted() -> Iterator[Events]:
        for events, labels in simulator.scan(spec.shapes, settings.duration_s, 0, progress):
            kind = scanner.type_of(events.crystal_a, events.crystal_b)
            counts[:] += np.bincount(kind * len(LABELS) + labels, minlength=len(counts))
            yield events

    write_events(out / "events.h5", counted())
    write_nifti(out / "truth.nii", voxelise(spec.shapes, grid, "bq_per_ml"), grid, "Bq/mL")
    by_type = dict(zip(scanner.types, counts.reshape(-1, len(LABELS)).tolist(), strict=True))
    truth = {
        "counts": {kind: dict(zip(LABELS, by_type[kind], strict=True)) for kind in scanner.types},
        "efficiencies": simulator.efficiencies.round(5).tolist(),
    }
    (out / "truth.json").write_text(json.dumps(truth))
    decay = {"half_life_s": settings.half_life_s} if settings.half_life_s else {}
    energy = settings.model_dump(mode="json", include={"energy_window_kev", "energy_resolution"})
    data: dict[str, object] = {"events": "events.h5", **energy, **decay}
    if any(shape.mu_per_mm for shape in spec.shapes):
        around = shapes_grid(spec.shapes, scanner)
        write_nifti(out / "mu.nii", voxelise(spec.shapes, around, "mu_per_mm"), around, "1/mm")
        data["mu_map"] = "mu.nii"
    scan: dict[str, object] = {"format": 1, "modality": "pet", "data": data | spec.data}
    if known := spec.normalisation:
        chunks = simulator.scan(known.shapes, known.duration_s, 1, progress)
        write_events(out / "norm.h5", (events for events, _ in chunks))
        scan["normalisation"] = {
            "events": "norm.h5",
            **decay,
            "scatter": settings.scatter,
            "shapes": [_given(shape) for shape in known.shapes],
        }
    scan["scanner"], scan["image"] = _given(spec.scanner), _given(Image.of(grid))
    scan["recon"] = {**({} if settings.scatter else {"scatter": False}), **_given(spec.recon)}
    write_tables(scan, out / "scan.toml", SIMULATED)
    return out / "scan.toml"


def _given(table: Table) -> dict[str, object]:
    """Return the keys of a table that the user set, as plain values."""
    return table.model_dump(mode="json", exclude_unset=True, exclude_none=True)
