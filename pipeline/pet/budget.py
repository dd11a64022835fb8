"""An estimate of what a PET run will cost. The rates are those of a Zen 3 core."""

import math
from dataclasses import replace

import numpy as np

from sinoflow.pipeline.parallel.needs import Needs
from sinoflow.pipeline.pet.analytic.segments import DIFFERENCES
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.layout import field_bounds_mm, plan_layout
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings
from sinoflow.pipeline.spec.pet import PetScan

PASS_S, PREPARE_S, NORMALISE_S = 90e-9, 120e-9, 200e-9  # the seconds for each line
NEIGHBOUR_S, RAY_S, RAY_STEP_S = 13.5e-9, 130e-9, 3.5e-9  # of the general kernel, one way
ROUGH_RAYS = 4  # of `approximate_projector`
#: Without rings each line is a pair of its own. These are the working bytes of such a pair, without
#: and with a normalisation or a simulation of the scatter.
PAIR_BYTES, CORRECTED_PAIR_BYTES = 55, 85
CORRECTING_BYTES, SIMULATING_BYTES = 3e8, 2e8  # beside the sinograms, images and tables
USUAL_ITERATIONS = {"mlem": 30, "fbp": 0}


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
    general = {kind: each for kind, each in lines.items() if not settings.factorises(each)}
    pass_s = {
        kind: 2 * _tracing_s(each, settings.rays, across) if kind in general else each.size * PASS_S
        for kind, each in lines.items()
        if kind in (recon.types or lines)
    }
    passes = 2 + (
        USUAL_ITERATIONS.get(recon.method, 8) if recon.iterations is None else recon.iterations
    )
    alone_s = pass_s.get("SS", 0) if recon.compare and len(pass_s) > 1 else 0
    fits = 4 if scan.scanner.fit_attenuation else 1
    fits *= bool(scan.normalisation and not scan.given.normalise)
    seconds = passes * (sum(pass_s.values()) + alone_s) + total * (PREPARE_S + NORMALISE_S * fits)
    seconds += sum(_preparing_s(scan, scanner, each, settings, fits) for each in general.values())
    subsets, given = recon.subsets or 1, scan.given
    tables = sum(
        len(each.pairs) * (8 if kind in general else 12 * across) for kind, each in lines.items()
    )
    lone_pairs = sum(len(each.pairs) for each in general.values() if _is_ringless(each))
    working = lone_pairs * (CORRECTED_PAIR_BYTES if fits or _scatters(scan) else PAIR_BYTES)
    copies = 3 if recon.method == "fbp" else 3 + 3 / subsets  # of a sinogram
    memory = 4 * total * copies + 4 * voxels * (12 + 2 * subsets) + tables + working
    rebinning = _rebinning_bytes(scan, scanner, lines) if recon.method == "fbp" else 0
    disk = (
        total * (4.2 if scanner.insert or scan.data.mu_map or scan.data.ct else 0.2)
        + total * 4 * sum(map(bool, (given.attenuation, given.randoms, given.scatter)))
        + total
        * 4
        * sum(map(bool, (scan.data.sinogram, scan.data.multiplicative, scan.data.additive)))
        + tables
        + 4 * voxels * (6 + 2 * subsets)
    )
    cure = (
        "PET holds its sinograms in memory. So use larger voxels or a smaller "
        "data.field_radius_mm, or spread the sinograms over a cluster with --scheduler. Events "
        "may need less with recon.list_mode = true."
    )
    if lone_pairs and scan.scanner.table and not scan.scanner.split:
        cure += " If parts of the scanner's table repeat along z, set scanner.split = true."
    needs = Needs.in_memory(3 + seconds / 2, memory + rebinning + CORRECTING_BYTES, disk, cure)
    client = 4 * total + 48 * voxels + tables + working + rebinning
    return replace(needs, client_bytes=client + CORRECTING_BYTES)


def _scatters(scan: PetScan) -> bool:
    return bool(scan.recon.scatter and (scan.data.mu_map or scan.data.ct))


def _is_ringless(lines: Lines) -> bool:
    return not (lines.a.has_rings and lines.b.has_rings)


def _tracing_s(lines: Lines, rays: int, across: float) -> float:
    """Return the general kernel's time for one projection of an image so many voxels across."""
    neighbours = np.mean([np.diff(d.neighbours[0]).mean() for d in (lines.a, lines.b)])
    line_s = NEIGHBOUR_S * float(neighbours) + rays * (RAY_S + RAY_STEP_S * across)
    return len(lines.pairs) * len(lines.rings) * line_s


def _preparing_s(
    scan: PetScan, scanner: Scanner, lines: Lines, settings: ProjectorSettings, fits: int
) -> float:
    """Return the general kernel's time outside the solver, with so many fits of a normalisation."""
    has_map = bool(scan.data.mu_map or scan.data.ct)
    across = scanner.field(scan.data.field_radius_mm).size[0] / 2  # that of a body
    seconds = (2 + fits) * _tracing_s(lines, settings.rays, 0)  # the lines' factors
    seconds += fits * _tracing_s(lines, settings.rays, across)
    if _is_ringless(lines):  # the maps and the coarse images take this kernel too
        projections = has_map + fits + (20 if _scatters(scan) else 5)
        seconds += projections * _tracing_s(lines, ROUGH_RAYS, across)
    return seconds


def _rebinning_bytes(scan: PetScan, scanner: Scanner, lines: dict[str, Lines]) -> float:
    """Return the size of FBP's regular sinograms: two sums for each segment, and some spare."""
    main, first = scanner.detectors[0], next(iter(lines.values()))
    grid = scanner.covering_grid(
        scan.data.field_radius_mm or scanner.field_radius_mm, *np.divide(main.crystal_mm[:2], 2)
    )
    steepest = (
        max(abs(np.diff(own.rings_z_mm)).max() for own in lines.values()) / main.crystal_mm[1]
    )
    segments = 2 * float(steepest) / DIFFERENCES + 1
    # Oblique segments fill about half of the slices, and the rest takes no memory.
    return first.views * grid.size[0] * grid.size[2] * (5 * segments + 60)
