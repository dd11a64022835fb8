"""The axial kernels: how much each plane takes from each slice at each knot along a tube.

A tube is cut into equal bins, whose ends are its knots. A pixel is shared linearly between the two
knots around it, so its axial footprint changes smoothly along the line. The kernels are the same
for all pairs of a type.

Knots come in chunks of four. A chunk has seven rows of slices: its four knots, its two even knots
with hats twice as wide, and its first knot with a hat four times as wide. A plane reads the widest
hats over whose half it rises no more than half a slice. The tube's last knot has a chunk to itself.
"""

import math
from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.simd import inline, kernel, round_up
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.projector.apertures import PATH_SPREAD, X, Y

CHUNK, ROWS = 4, 7
FEWEST_BINS = 48


class Taps(NamedTuple):
    """The axial kernels of one type, as a sparse matrix from a chunk's cells to the planes."""

    starts: Array
    """The first tap of each plane in each chunk, as (chunk, plane + 1)."""
    cells: Array
    """The cell that each tap reads, which is row × padded slices + slice."""
    weights: Array
    """The share of the plane's rays that lie in that slice."""


def _allowed_rise_mm(lines: Lines, grid: Grid) -> float:
    """Return how far an LOR may rise along z between two knots."""
    return max(grid.voxel_mm[2], lines.a.crystal_mm[1] / 2) / 2


def bin_count(lines: Lines, grid: Grid) -> int:
    """Return the number of bins along each tube, which is enough for the steepest LOR."""
    steepest_mm = abs(np.diff(lines.rings_z_mm)).max()
    return round_up(max(math.ceil(steepest_mm / _allowed_rise_mm(lines, grid)), FEWEST_BINS), CHUNK)


def column_shifts(lines: Lines, grid: Grid) -> Array:
    """Return by how many slices a tilt raises the column at each end, as (pair, 2)."""
    ends = enumerate((lines.a, lines.b))
    raised = [d.columns[lines.pairs[:, end], 2] - d.middle_z_mm for end, d in ends]
    return (np.stack(raised, axis=1) / grid.voxel_mm[2]).round(6)


def padding(lines: Lines, grid: Grid) -> tuple[int, int]:
    """Return the number of empty slices below the image, and the number of slices in all.

    The empty slices leave room for the shifts.
    """
    below = math.ceil(abs(column_shifts(lines, grid)).max())
    return below, round_up(grid.size[2] + 2 * below, 16)  # the same tables on every processor


def build_taps(lines: Lines, ends: Array, grid: Grid) -> Taps:
    """Return the axial kernels of all planes, given the pairs' apertures."""
    below, slices = padding(lines, grid)
    slice_mm, bins = grid.voxel_mm[2], bin_count(lines, grid)
    z = (lines.rings_z_mm - grid.low_edge_mm(2)) / slice_mm + below
    pitches = np.array([lines.a.crystal_mm[1], lines.b.crystal_mm[1]]) / slice_mm
    # An oblique photon stops at a spread of depths, and so of z. One typical length must serve.
    length_mm = np.median(np.hypot(*(ends[:, 1, axis] - ends[:, 0, axis] for axis in (X, Y))))
    depths = np.median(ends[:, :, PATH_SPREAD], axis=0) / length_mm
    allowed = _allowed_rise_mm(lines, grid) / slice_mm
    shared = z, lines.plane_starts, pitches, depths, allowed, grid.size[2] + 2 * below, slices, bins
    parts = [_chunk(chunk, *shared) for chunk in range(bins // CHUNK + 1)]
    firsts = np.cumsum([0, *(len(part[1]) for part in parts)])
    starts = np.stack([part[0] + first for part, first in zip(parts, firsts, strict=False)])
    return Taps(starts, *(np.concatenate([part[n] for part in parts]) for n in (1, 2)))


@inline
def _below(z: float, a: float, b: float, c: float) -> float:
    """Return the probability that a sum of three centred uniform variables is less than z.

    Their widths are a, b and c.
    """
    total = 0.0
    for corner in range(8):
        i, j, k = (corner & 1) - 0.5, (corner >> 1 & 1) - 0.5, (corner >> 2) - 0.5
        total += 8 * i * j * k * max(z + i * a + j * b + k * c, 0.0) ** 3
    return total / (6 * a * b * c)


@kernel
def _chunk(
    chunk: int,
    z: Array,
    plane_starts: Array,
    pitches: Array,
    depths: Array,
    allowed: float,
    filled: int,
    slices: int,
    bins: int,
) -> tuple[Array, Array, Array]:
    """Return the starts, cells and weights of one chunk's taps. Lengths along z are in slices.

    At the fraction t of the way, an LOR's axial profile is the convolution of three boxes: the
    heights of the two crystals, and the spread of z that the depth of interaction causes.
    """
    planes = len(plane_starts) - 1
    starts, dense = np.zeros(planes + 1, np.int64), np.zeros(ROWS * slices)
    cells = np.empty(planes * CHUNK * slices, np.int32)
    weights, used = np.empty(len(cells), np.float32), 0
    for plane in range(planes):
        first, last, rise = plane_starts[plane], plane_starts[plane + 1], 0.0
        for n in range(first, last):
            rise = max(rise, abs(z[n, 1] - z[n, 0]) / bins)
        merged, first_row = (
            (4, 6) if 4 * rise <= allowed else (2, 4) if 2 * rise <= allowed else (1, 0)
        )
        for row in range(first_row, first_row + CHUNK // merged):
            t = (CHUNK * chunk + (row - first_row) * merged) / bins
            if t > 1:
                break
            a, b = max((1 - t) * pitches[0], 1e-3), max(t * pitches[1], 1e-3)
            low, high = filled, 0
            for n in range(first, last):
                centre = z[n, 0] + t * (z[n, 1] - z[n, 0])
                c = abs(z[n, 1] - z[n, 0]) * math.hypot((1 - t) * depths[0], t * depths[1])
                c = max(math.sqrt(12) * c, 1e-2)
                reach = (a + b + c) / 2
                bottom, top = (
                    max(math.floor(centre - reach), 0),
                    min(math.ceil(centre + reach), filled),
                )
                for k in range(bottom, top):
                    share = _below(k + 1 - centre, a, b, c) - _below(k - centre, a, b, c)
                    dense[row * slices + k] += share / (last - first)
                low, high = min(low, bottom), max(high, top)
            for cell in range(row * slices + low, row * slices + high):
                if dense[cell] > 3e-4:
                    cells[used], weights[used] = cell, dense[cell]
                    used += 1
                dense[cell] = 0.0
        starts[plane + 1] = used
    return starts, cells[:used].copy(), weights[:used].copy()
