"""An estimate of what a PET run will cost. The rates are those of a Zen 3 core."""

import math
from dataclasses import replace

from sinoflow.pipeline.parallel.needs import Needs
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.layout import field_bounds_mm, plan_layout
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings
from sinoflow.pipeline.spec.pet import PetScan

PASS_S, PREPARE_S, NORMALISE_S = 90e-9, 120e-9, 200e-9  # the seconds for each line
RAY_STEP_S = 12e-9
CORRECTING_BYTES, SIMULATING_BYTES = 3e8, 2e8  # beside the sinograms, images and tables
USUAL_ITERATIONS = {"mlem": 30}


def estimate_needs(
    scan: PetScan, scanner: Scanner, lines: dict[str, Lines], settings: ProjectorSettings
) -> Needs:
    """Return the time, the memory and the disk that a run needs.

    The activity is not known yet, so the grid is taken to grow over the whole field.
    """
    recon, field = scan.recon, field_bounds_mm(scanner, scan.data.field_radius_mm)
    layout = plan_layout(scanner, scan.image.grid(scanner.field()), field, recon.extend)
    grids = [grid for grid in (layout.grid, layout.outer) if grid]
    total = sum(each.size for each in lines.values())
    voxels, across = sum(math.prod(grid.size) for grid in grids), sum(g.size[0] for g in grids)
    pass_s = {
        kind: each.size * PASS_S
        if settings.factorises(each)
        else len(each.pairs) * len(each.rings) * settings.rays * 3 * across * RAY_STEP_S
        for kind, each in lines.items()
        if kind in (recon.types or lines)
    }
    passes = 2 + (
        USUAL_ITERATIONS.get(recon.method, 8) if recon.iterations is None else recon.iterations
    )
    alone_s = pass_s.get("SS", 0) if recon.compare and len(pass_s) > 1 else 0
    seconds = passes * (sum(pass_s.values()) + alone_s) + total * (
        PREPARE_S + NORMALISE_S * bool(scan.normalisation and not scan.given.normalise)
    )
    subsets, pairs = recon.subsets or 1, sum(len(each.pairs) for each in lines.values())
    tables, given = 12 * pairs * across, scan.given
    memory = 4 * total * (3 + 3 / subsets) + 4 * voxels * (12 + 2 * subsets) + tables
    disk = (
        total * (4.2 if scanner.insert or scan.data.mu_map or scan.data.ct else 0.2)
        + total * 4 * sum(map(bool, (given.attenuation, given.randoms, given.scatter)))
        + tables
        + 4 * voxels * (6 + 2 * subsets)
    )
    cure = (
        "PET holds its sinograms in memory. So use larger voxels or a smaller "
        "data.field_radius_mm, or spread the sinograms over a cluster with --scheduler."
    )
    needs = Needs.in_memory(3 + seconds / 2, memory + CORRECTING_BYTES, disk, cure)
    return replace(needs, client_bytes=4 * total + 48 * voxels + tables + CORRECTING_BYTES)
