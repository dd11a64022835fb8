"""The rotations and mirrors that map both scanner and grid onto themselves (Keesing 2009, §6.3)."""

import numpy as np
from scipy.spatial import KDTree

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.geometry.boxes import DEPTH, box_vectors
from sinoflow.pipeline.pet.geometry.detector import Detector
from sinoflow.pipeline.pet.geometry.lines import Lines

#: The bits of an operation, applied in this order. REVERSED exchanges a tube's two ends.
SWAP_XY, FLIP_X, FLIP_Y, REVERSED = 1, 2, 4, 8
SAME_MM = 2e-3


def find_base_pairs(lines: Lines, grid: Grid) -> tuple[Array, Array]:
    """Return each pair's base pair, and the symmetry operation that maps that base onto the pair.

    The base is the first of all pairs that are images of each other. Both arrays are (pair,).
    """
    count = len(lines.pairs)
    number = np.full((len(lines.a.columns), len(lines.b.columns)), -1)
    number[tuple(lines.pairs.T)] = np.arange(count)
    base, operation = np.arange(count), np.zeros(count, np.uint8)
    square = grid.size[0] == grid.size[1] and grid.voxel_mm[0] == grid.voxel_mm[1]
    for bits in range(1, 8):
        one, other = (_images(d, grid, bits) for d in (lines.a, lines.b))
        if one is None or other is None or (bits & SWAP_XY and not square):
            continue
        ends = one[lines.pairs[:, 0]], other[lines.pairs[:, 1]]
        for flag in (0, REVERSED) if lines.a is lines.b else (0,):
            image = number[ends[::-1] if flag else ends]
            better = np.flatnonzero((image >= 0) & (np.arange(count) < base[image]))
            base[image[better]], operation[image[better]] = better, bits | flag
    return base, operation


def _images(detector: Detector, grid: Grid, bits: int) -> Array | None:
    """Return the column that each column becomes, or None if the operation changes the array."""
    centres = detector.columns[:, :2] - grid.centre_mm[:2]
    marks = np.stack([centres, 10 * box_vectors(detector.columns, DEPTH)[:, :2]], axis=1)
    moved = marks[..., ::-1] if bits & SWAP_XY else marks
    moved = moved * [-1 if bits & FLIP_X else 1, -1 if bits & FLIP_Y else 1]
    apart_mm, index = KDTree(marks.reshape(-1, 4)).query(moved.reshape(-1, 4))
    return np.asarray(index) if apart_mm.max() < SAME_MM else None
