"""This module cuts the part of a grid that is projected into boxes, one for each tile."""

from collections.abc import Iterator

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import empty
from sinoflow.pipeline.solve.model import Patch


def check_shape(name: str, array: Array, shape: tuple[int, ...]) -> None:
    """Refuse an array of another shape than a kernel expects, as that checks no bounds."""
    if array.shape != shape:
        raise ValueError(f"the {name} has shape {array.shape}, but the projector needs {shape}")


def check_patch(patch: Patch, grid: Grid) -> None:
    """Refuse a patch that leaves the grid."""
    if min(patch.y0, patch.x0) < 0 or patch.y1 > grid.size[1] or patch.x1 > grid.size[0]:
        raise ValueError(f"{patch} leaves the grid of {grid.size}")


def tile_boxes(
    grid: Grid, side: int, patch: Patch, radius_mm: float, max_radius_mm: float
) -> Array:
    """Return (y0, y1, x0, x1) of the patch's part of each tile that comes within `radius_mm`.

    A box is no larger than the tile's voxels within that radius need. Voxels that reach beyond
    `max_radius_mm` from the axis are left out.
    """
    radius_mm, tiles = min(radius_mm, max_radius_mm), []
    for axis in 1, 0:  # how near each voxel comes to the axis, as (tile, voxel)
        gaps_mm = np.maximum(abs(grid.axis_mm(axis)) - grid.voxel_mm[axis] / 2, 0)
        tiles.append(np.append(gaps_mm, [np.nan] * (-len(gaps_mm) % side)).reshape(-1, side))
    y0, y1 = _spans(tiles[0], tiles[1], radius_mm).clip(patch.y0, patch.y1)
    x0, x1 = _spans(tiles[1], tiles[0], radius_mm).clip(patch.x0, patch.x1).transpose(0, 2, 1)
    found = np.stack([y0, y1, x0, x1], axis=2)[(y0 < y1) & (x0 < x1)]
    whole = farthest_mm(grid, found) < max_radius_mm
    lines = [line for box in found[~whole] for line in _lines_within(grid, box, max_radius_mm)]
    return np.concatenate([found[whole], np.array(lines, np.int64).reshape(-1, 4)])


def farthest_mm(grid: Grid, boxes: Array) -> Array:
    """Return the distance of each box's farthest corner from the axis."""
    y_mm = grid.low_edge_mm(1) + boxes[:, :2] * grid.voxel_mm[1]
    x_mm = grid.low_edge_mm(0) + boxes[:, 2:] * grid.voxel_mm[0]
    return np.asarray(np.hypot(abs(y_mm).max(axis=1), abs(x_mm).max(axis=1)))


def zero_outside(patch: Patch, boxes: Array, slices: int) -> Array:
    """Return a patch's (y, x, z) columns, zero outside the boxes and not filled within them."""
    columns, outside = empty((*patch.shape, slices)), np.ones(patch.shape, bool)
    for y0, y1, x0, x1 in (boxes - [patch.y0, patch.y0, patch.x0, patch.x0]).tolist():
        outside[y0:y1, x0:x1] = False
    columns[outside] = 0
    return columns


def _spans(own_mm: Array, other_mm: Array, radius_mm: float) -> Array:
    """Return where each tile's voxels within the radius start and stop along one axis.

    The result is (2, tile along that axis, tile along the other).
    """
    near = own_mm[:, None] ** 2 + np.nanmin(other_mm, axis=1)[:, None] ** 2 <= radius_mm**2
    first = near.argmax(axis=2) + own_mm.shape[1] * np.arange(len(own_mm))[:, None]
    return np.stack([first, first + near.sum(axis=2)])


def _lines_within(grid: Grid, box: Array, max_radius_mm: float) -> Iterator[tuple[int, ...]]:
    """Yield one box for each line's part within `max_radius_mm`, of a box that crosses it."""
    x_mm, y_mm = (abs(grid.axis_mm(axis)) + grid.voxel_mm[axis] / 2 for axis in (0, 1))
    for y in range(box[0], box[1]):
        inside = box[2] + np.flatnonzero(np.hypot(x_mm[box[2] : box[3]], y_mm[y]) < max_radius_mm)
        if len(inside):
            yield y, y + 1, inside[0], inside[-1] + 1
