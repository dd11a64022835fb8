"""The share of a voxel's photon pairs that leave the body, as a mean over the lines' directions.

The sinograms' sensitivity has this factor as their wide or moving lines see it. List mode divides
by that, and multiplies by the factor of thin lines through the body at rest. Only the ratio of
the two counts, so the directions need be only roughly those that the scanner accepts.
"""

import math

import numpy as np

from sinoflow.pipeline.grid import Array, Grid, from_columns
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.listmode import tracing
from sinoflow.pipeline.pet.listmode.motion import Motion, grown
from sinoflow.pipeline.pet.listmode.projector import EventProjector
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.subsets import GOLDEN_SECTION

DIRECTIONS = 89  # a Fibonacci number, with which their lattice is even
FADE = 0.5  # of a slope: over so much of it a direction's weight falls to nothing
UNSEEN = 1e-4  # the weight of a level line that the scanner misses, so that each voxel has some


def both_survivals(
    still: Map,
    seen: Map,
    data_model: DataModel,
    motion: Motion | None = None,
    shares: Array | None = None,
    progress: Progress = silent,
) -> tuple[Map, Array] | None:
    """Return the survival of thin lines through the body at rest, and that in the sinograms.

    The latter lies on the data model's grid, and is of the map `seen`. They are None if alike.
    """
    grid, lines = data_model.projector.grid, data_model.lines
    if not motion and still.grid.voxel_mm == seen.grid.voxel_mm:
        return None
    middle_mm, (side_mm, _, slice_mm) = lines.a.middle_z_mm, still.grid.voxel_mm
    fine = data_model.scanner.covering_grid(grid.size[0] * grid.voxel_mm[0] / 2, side_mm, slice_mm)
    coarse = mean_survival(seen, grid, lines, middle_mm, progress)
    if motion and shares is not None:
        fine = grown(fine, motion.farthest_mm(fine) * (0, 0, 1))
        middle_mm -= shares @ motion.matrices[:, 2, 3]
    return mean_survival(still, fine, lines, middle_mm, progress), coarse.values


def mean_survival(
    mu: Map, grid: Grid, lines: Lines, middle_z_mm: float, progress: Progress = silent
) -> Map:
    """Return the survival on a grid, for lines between crystals that are two of its voxels wide.

    The lines are as steep as those given, in a scanner whose middle lies at this z of the grid.
    """
    bore_mm, half_mm = lines.a.bore_mm, (np.ptp(lines.a.rings_mm) + lines.a.crystal_mm[1]) / 2
    steepest = (abs(np.diff(lines.rings_z_mm)).max() + lines.a.crystal_mm[1]) / (2 * bore_mm)
    radius_mm = max(np.multiply(grid.size, grid.voxel_mm)[:2]) / 2
    unit_mm = 4 * (bore_mm + half_mm + float(np.linalg.norm(grid.centre_mm))) / tracing.WHOLE
    widest_mm = max(grid.voxel_mm)
    through, onto = (EventProjector((own,), unit_mm, widest_mm) for own in (mu.grid, grid))
    matter = through.tiled(mu.values)

    def sums(numbers: range) -> tuple[Array, Array]:
        weighted, plain = onto.tiling.zeros(), onto.tiling.zeros()
        for n in numbers:
            progress(n, DIRECTIONS, "the body's survival")
            # Near the scanner's ends only level lines count, so those are sampled more densely.
            root = 2 * ((n + 0.5) * GOLDEN_SECTION % 1) - 1
            sine = root * abs(root) * math.sin(math.atan(steepest))
            slope = sine / math.sqrt(1 - sine * sine)
            rows = _lattice(grid, radius_mm, bore_mm, math.pi * n / DIRECTIONS, slope, unit_mm)
            room_mm = half_mm - abs(rows[:, tracing.CENTRE + 2] * unit_mm - middle_z_mm)
            accepted = ((room_mm / (bore_mm * abs(slope)) - 1) / FADE + 0.5).clip(0, 1)
            weights = abs(root) * (accepted + UNSEEN * math.exp(-20 * abs(sine)))
            onto.back(weights * np.exp(-through.forward(matter, rows)), rows, weighted)
            onto.back(weights, rows, plain)
        return weighted, plain

    parts = spread(sums, [(range(n, DIRECTIONS, cores()),) for n in range(cores())])
    weighted, plain = (onto.tiling.summed(0, *own) for own in zip(*parts, strict=True))
    return Map(from_columns(np.divide(weighted, plain, np.ones_like(plain), where=plain > 0)), grid)


def _lattice(
    grid: Grid, radius_mm: float, bore_mm: float, angle_rad: float, slope: float, unit_mm: float
) -> Array:
    """Return the rows of parallel lines that lie a voxel apart, and cover a grid's circle."""
    side_mm, slice_mm = grid.voxel_mm[0], grid.voxel_mm[2]
    across, along = (
        np.arange(-count, count + 1) * step_mm
        for step_mm, reach_mm in (
            (side_mm, radius_mm + 2 * side_mm),
            (slice_mm, (grid.size[2] / 2 + 2) * slice_mm + abs(slope) * radius_mm),
        )
        for count in [math.ceil(reach_mm / step_mm)]
    )
    cos, sin, secant = math.cos(angle_rad), math.sin(angle_rad), math.hypot(1, slope)
    rows = np.zeros((len(across), len(along), tracing.FIELDS), np.int16)
    places_mm = -sin * across[:, None], cos * across[:, None], along
    for axis, (middle_mm, own_mm) in enumerate(zip(grid.centre_mm, places_mm, strict=True)):
        rows[..., tracing.CENTRE + axis] = np.rint((middle_mm + own_mm) / unit_mm)
    way = np.array([cos, sin, slope]) / secant
    rows[..., tracing.DIRECTION : tracing.REACH] = np.rint(tracing.WHOLE * way)
    rows[..., tracing.REACH : tracing.ACROSS] = round(max(bore_mm, radius_mm) * secant / unit_mm)
    for field, step_mm in (tracing.ACROSS, side_mm), (tracing.AXIAL, slice_mm):
        rows[..., field : field + 2] = round(
            2 * step_mm / math.sqrt(12) * tracing.WIDTH_STEPS / unit_mm
        )
    return rows.reshape(-1, tracing.FIELDS)
