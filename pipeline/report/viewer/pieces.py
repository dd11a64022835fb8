"""This module chooses the voxels of a large image that go into a page, and reads them.

Voxels are left out and never averaged, so that each value and the noise stay those of the image.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.formats.volume import Voxels, blocks_of
from sinoflow.pipeline.grid import Array, Grid

DETAIL_SHARE = 0.45  # of the room, that the planes at full resolution may claim


@dataclass(frozen=True)
class Piece:
    """Evenly spaced voxels of a grid, as the first, the step and the number along x, y and z."""

    start: Sequence[int]
    step: Sequence[int]
    count: Sequence[int]
    across: int | None = None  # the axis that it cuts, if it is one plane at full resolution

    def indices(self, axis: int) -> Array:
        """Return the numbers of its voxels along an axis of the whole grid."""
        return np.asarray(self.start[axis] + self.step[axis] * np.arange(self.count[axis]))

    def grid_in(self, grid: Grid) -> Grid:
        """Return a grid whose voxels have the centres of the piece's."""
        x, y, z = (float(grid.axis_mm(axis)[self.indices(axis)].mean()) for axis in range(3))
        voxel_mm = np.multiply(grid.voxel_mm, self.step)
        return Grid(tuple(np.array(self.count)), tuple(voxel_mm), (x, y, z))


def pieces_of(grid: Grid, home: Sequence[int], most_voxels: int) -> list[Piece]:
    """Return the whole image, or else a coarse overview and the planes through a voxel.

    Planes that are too large themselves are cut to a square round that voxel, `home`.
    """
    if math.prod(grid.size) <= most_voxels:
        return [Piece((0, 0, 0), (1, 1, 1), grid.size)]
    claimed = min(voxels_in(_planes(grid, home, max(grid.size))), DETAIL_SHARE * most_voxels)
    steps = [1, 1, 1]
    while voxels_in([overview := _overview(grid, home, steps)]) > most_voxels - claimed:
        spacings_mm = np.where(np.greater(overview.count, 1), steps, np.inf) * grid.voxel_mm
        finest = int(spacings_mm.argmin())
        for axis in (2,) if finest == 2 else (0, 1):
            steps[axis] += 1
    side = max(grid.size)
    while voxels_in([overview, *_planes(grid, home, side)]) > most_voxels:
        side -= 1
    return [overview, *_planes(grid, home, side)]


def read_pieces(image: Voxels, pieces: Sequence[Piece]) -> list[Array]:
    """Return each piece's (z, y, x) values. It takes one pass over the image, in blocks."""
    found = [np.empty(piece.count[::-1], np.float32) for piece in pieces]
    for first, block in blocks_of(image):
        for piece, values in zip(pieces, found, strict=True):
            slices = piece.indices(2) - first
            held = (slices >= 0) & (slices < len(block))
            values[held] = block[np.ix_(slices[held], piece.indices(1), piece.indices(0))]
    return found


def voxels_in(pieces: Sequence[Piece]) -> int:
    """Return the number of the pieces' voxels."""
    return sum(math.prod(piece.count) for piece in pieces)


def _overview(grid: Grid, home: Sequence[int], steps: Sequence[int]) -> Piece:
    starts = [at % step for at, step in zip(home, steps, strict=True)]
    counts = [len(range(*own)) for own in zip(starts, grid.size, steps, strict=True)]
    return Piece(starts, list(steps), counts)


def _planes(grid: Grid, home: Sequence[int], side: int) -> list[Piece]:
    planes = []
    for across in (2, 1, 0) if grid.size[2] > 1 else (2,):
        counts = [1 if axis == across else min(side, grid.size[axis]) for axis in range(3)]
        starts = np.clip(np.subtract(home, np.floor_divide(counts, 2)), 0, None)
        starts = np.minimum(starts, np.subtract(grid.size, counts))
        planes.append(Piece(starts.tolist(), (1, 1, 1), counts, across))
    return planes
