"""Several bed positions: each one's part of the image, and the joining of their images."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.corrections.maps import Map

BLOCK_MM = 16  # the side of the boxes in which two beds' images are compared
FEWEST_COUNTS = 200  # of such a box, in each of the two
UNLIKE = 0.25  # the mean difference of two beds in their overlap, over their mean


def field_of_beds(field: Grid, beds_mm: Sequence[float]) -> Grid:
    """Return the default grid of one bed, grown to hold all of them."""
    extra = math.ceil(float(np.ptp(beds_mm)) / field.voxel_mm[2] - 1e-6)
    grown = replace(field, size=(*field.size[:2], field.size[2] + extra))
    return moved(grown, (min(beds_mm) + max(beds_mm)) / 2)


def moved(grid: Grid, z_mm: float) -> Grid:
    """Return a grid that lies further along z."""
    return replace(grid, centre_mm=(*grid.centre_mm[:2], round(grid.centre_mm[2] + z_mm, 9)))


def part_of_bed(output: Grid, z_range_mm: tuple[float, float], bed_mm: float) -> Grid | None:
    """Return the output's slices that a bed sees, in the scanner's frame, or None if none."""
    low, high = (np.add(z_range_mm, bed_mm) - output.low_edge_mm(2)) / output.voxel_mm[2]
    start, stop = max(round(low), 0), min(round(high), output.size[2])
    return moved(output.part(2, start, stop), -bed_mm) if start < stop else None


def joined(images: Sequence[Map], weights: Sequence[Array], output: Grid) -> Map:
    """Return the weighted mean of images that are runs of the output's slices."""
    total, summed = np.zeros((2, *output.shape), np.float32)
    for image, weight in zip(images, weights, strict=True):
        own = _slices_of(image.grid, output)
        total[own] += weight * image.values
        summed[own] += weight
    return Map(np.divide(total, summed, out=np.zeros_like(total), where=summed > 0), output)


def _slices_of(part: Grid, output: Grid) -> slice:
    start = round((part.low_edge_mm(2) - output.low_edge_mm(2)) / output.voxel_mm[2])
    return slice(start, start + part.size[2])


def about_gaps(parts: Sequence[Grid], output: Grid) -> list[str]:
    """Return a warning if slices between two beds were seen by neither."""
    is_seen = np.zeros(output.size[2], bool)
    for part in parts:
        is_seen[_slices_of(part, output)] = True
    first, *_, last = np.flatnonzero(is_seen).repeat(2)
    if not len(unseen_mm := output.axis_mm(2)[first:last][~is_seen[first:last]]):
        return []
    return [
        f"data.beds_mm: the beds do not meet, and {len(unseen_mm)} slices from z = "
        f"{unseen_mm[0]:.4g} mm on are empty. Check that the positions are in mm."
    ]


def about_overlaps(images: dict[int, Map], sensitivities: dict[int, Array]) -> list[str]:
    """Return a warning if two beds, given by their numbers, show other activity in one place."""
    for one, other in combinations(images, 2):
        grids = images[one].grid, images[other].grid
        low_mm = max(grid.low_edge_mm(2) for grid in grids)
        high_mm = min(2 * grid.centre_mm[2] - grid.low_edge_mm(2) for grid in grids)
        if high_mm - low_mm < grids[0].voxel_mm[2] / 2:
            continue
        lengths_mm = np.array(
            [*np.multiply(grids[0].size, grids[0].voxel_mm)[:2], high_mm - low_mm]
        )
        size = np.ceil(lengths_mm / BLOCK_MM)
        boxes = Grid(size, lengths_mm / size, (*grids[0].centre_mm[:2], (low_mm + high_mm) / 2))
        a, b = (images[n].on(boxes).clip(0) for n in (one, other))
        seen = np.minimum(*(Map(sensitivities[n], images[n].grid).on(boxes) for n in (one, other)))
        used = np.maximum(a, b) * seen * boxes.voxel_mm3 / grids[0].voxel_mm3 > FEWEST_COUNTS
        mean = float(((a + b) / 2 * seen).sum(where=used))
        if mean and (share := float((abs(a - b) * seen).sum(where=used)) / mean) > UNLIKE:
            return [
                f"data.beds_mm: beds {one} and {other} differ by {share:.0%} where they overlap. "
                "Check the positions' sign and order, the beds' times, and that the patient lay "
                "still."
            ]
    return []


def bed_starts_s(firsts_s: Sequence[float], lengths_s: Sequence[float]) -> tuple[list[float], bool]:
    """Return when each bed's first event came after the scan's, and whether the clocks tell that.

    If the files' times overlap, each has a clock of its own. The beds are then taken to follow
    each other at once.
    """
    order = np.argsort(firsts_s)
    stops_s = np.add(firsts_s, np.multiply(lengths_s, 0.9))[order]
    if (np.array(firsts_s)[order][1:] > stops_s[:-1]).all():
        return (np.array(firsts_s) - min(firsts_s)).tolist(), True
    return np.cumsum([0, *lengths_s[:-1]]).tolist(), False
