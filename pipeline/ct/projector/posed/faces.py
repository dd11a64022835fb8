"""This module divides each view's rays into faces, and lays out their virtual detectors."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.ct.vectors.poses import Poses
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.simd import LANES

#: For planes across x, y and z: the axis across the planes, across their columns, and along those.
AXES = (0, 1, 2), (1, 0, 2), (2, 1, 0)
FADED = 0.9  # a face ends where its axis has this share of a ray's largest component
BAND = 2 * LANES  # cells along the columns that the kernels take together
CELL = 0.5  # a cell's width in voxels, in a parallel beam
MIDDLE_CELL = 0.55  # in a cone, at the grid's middle. Those narrower than CELL cost more.
WIDEST_CELL = 0.8  # in the farthest plane. One load must hold all voxels under a vector of cells.
FEWEST_CELLS = 8  # to the grid's side, or their blur would lose rays that run within one slice
_PAIRS = np.array(list(combinations(range(8), 2))).T
_AT_ONCE = 2048  # faces whose outlines are worked out together


class Faces(NamedTuple):
    """The faces whose planes lie across one axis. Each array has a row for each face.

    The detector's two indices are called *first* and *second*, and count pixels' edges. The first
    is the one that runs more nearly across the columns.
    """

    views: Array
    is_swapped: Array  # whether the first index is the row
    pixels: Array  # the start and the stop of the first index, and of the second
    size: Array  # the cells across the columns, and the strips, which fill whole bands
    to_cells: Array  # the homography from (first, second, 1) to cells, across and along
    from_cells: Array
    direction: Array  # the matrix from (first, second, 1) to the ray's direction along the axes
    planes: Array  # across and along, a cell's width and the first's edge, as a + b · (plane + ½)

    def some(self, which: slice | Array) -> "Faces":
        """Return only these faces."""
        return Faces(*(np.ascontiguousarray(own[which]) for own in self))

    @property
    def cells(self) -> Array:
        """Return the number of each face's cells."""
        return np.asarray(self.size.prod(axis=1) * LANES)


def faces_of(poses: Poses, grid: Grid, box: Array, axis: int) -> Faces:
    """Return the faces across an axis whose rays meet a box of the grid's voxels.

    `box` holds the start and the stop along x, y and z. The cells lie alike for any box and any
    crop of the detector, so parts add up to the whole.
    """
    order, is_cone, pixels = list(AXES[axis]), poses.is_cone, (poses.channels, poses.rows)
    vectors = poses.vectors.copy()
    vectors[:, 1 - is_cone : 2] -= [grid.low_edge_mm(own) for own in range(3)]
    source, centre, across, up = np.moveaxis((vectors / grid.voxel_mm)[:, :, order], 1, 0)
    corner = centre - across * pixels[0] / 2 - up * pixels[1] / 2
    places = np.stack([across, up, corner], axis=2)
    direction = np.stack([0 * across, 0 * up, source], axis=2)
    direction = places - direction if is_cone else direction
    corners = direction @ [[0, pixels[0], 0, pixels[0]], [0, 0, pixels[1], pixels[1]], [1] * 4]
    leads = corners[:, None, :1] * [[[1]], [[-1]]] / FADED
    sides = np.concatenate([corners[:, None, 1:], -corners[:, None, 1:]], axis=2)
    view, backward = np.nonzero((leads > sides).any(axis=3).all(axis=2))
    shape, box = np.array(grid.size)[order], box[order]
    parts = []
    for first in range(0, max(len(view), 1), _AT_ONCE):
        own, sense = view[first : first + _AT_ONCE], 1 - 2 * backward[first : first + _AT_ONCE]
        rays = direction[own] * np.where([1, 0, 0], sense[:, None], 1)[:, :, None]
        if is_cone:
            cells = _of_cones(source[own], rays, sense, shape, box)
        else:
            cells = _of_parallels(source[own], places[own], box)
        parts.append(_laid_out(own, rays, cells, np.array(pixels)))
    return Faces(*map(np.concatenate, zip(*parts, strict=True)))


class _Cells(NamedTuple):
    """Faces' unbounded lattices of cells. Bounds are (face, across or along, low or high)."""

    to_cells: Array  # from (channel, row, 1)
    planes: Array  # (face, across or along, width or edge, a or b)
    shadow: Array  # of the box
    reach: Array  # of the pixels whose middles lie on the face's own rays
    margin: Array  # by which the cells that a pixel reads may lie beside it
    middle: Array  # the cell that lies before the middle of the whole grid


def _of_cones(source: Array, rays: Array, sense: Array, shape: Array, box: Array) -> _Cells:
    """Return cells that are evenly spaced in the rays' slopes."""
    depths = sense[:, None] * (np.array([0, shape[0]]) - source[:, :1])
    middle_depth = np.maximum(depths.mean(axis=1), depths.max(axis=1) * MIDDLE_CELL / WIDEST_CELL)
    middle_depth = middle_depth.clip(1)[:, None]
    pitch = np.minimum(MIDDLE_CELL, shape[1:] / FEWEST_CELLS) / middle_depth
    to_cells = rays[:, [1, 2, 0]] / np.column_stack([pitch, np.ones(len(pitch))])[:, :, None]
    planes = np.zeros((len(source), 2, 2, 2))
    planes[:, :, 0, 1] = sense[:, None] * pitch
    planes[:, :, 0, 0], planes[:, :, 1, 0] = -source[:, :1] * planes[:, :, 0, 1], source[:, 1:]
    depths = sense[:, None] * (box[0] + [0.5, -0.5] - source[:, :1])
    slopes = (box[1:] - source[:, 1:, None])[..., None] / depths.clip(1e-6)[:, None, None]
    shadow = np.stack([slopes.min(axis=(2, 3)), slopes.max(axis=(2, 3))], axis=2)
    shadow[depths.max(axis=1) <= 0] = 1e9  # the box lies behind the source
    # A pixel spans the widest angle where the detector's plane is nearest to the source.
    normal = np.cross(rays[:, :, 0], rays[:, :, 1])
    nearest = abs(np.linalg.det(rays)) / np.linalg.norm(normal, axis=1)
    pixel_rad = np.linalg.norm(rays[:, :, :2], axis=1).sum(axis=1) / nearest
    margin_rad = 4 * pixel_rad.clip(max=1) + 2 * pitch.max(axis=1)
    margin = (margin_rad[:, None] / pitch)[:, :, None] * [-1, 1]
    reach = _whole(np.array([-1, 1]) / FADED / pitch[:, :, None] + margin)
    middle = ((shape[1:] / 2 - source[:, 1:]) / middle_depth).clip(-1, 1)
    return _Cells(
        to_cells, planes, _whole(shadow / pitch[:, :, None]), reach, margin, middle / pitch
    )


def _of_parallels(direction: Array, places: Array, box: Array) -> _Cells:
    """Return cells that halve the voxels of the grid's first plane."""
    slopes = direction[:, 1:] / direction[:, :1]
    to_cells = np.zeros_like(places)
    to_cells[:, :2] = (places[:, 1:] - slopes[:, :, None] * places[:, :1]) / CELL
    to_cells[:, 2, 2] = 1
    planes = np.zeros((len(places), 2, 2, 2))
    planes[:, :, 0, 0], planes[:, :, 1, 1] = CELL, slopes
    shifts = slopes[:, :, None] * (box[0] + [0.5, -0.5])
    shadow = _whole((box[1:] - np.sort(shifts, axis=2)[:, :, ::-1]) / CELL)
    margin = (2 * np.linalg.norm(to_cells[:, :2, :2], axis=1).sum(axis=1) + 2)[:, None, None]
    margin = margin * [[-1, 1], [-1, 1]]
    return _Cells(to_cells, planes, shadow, shadow + margin, margin, 0 * slopes)


def _laid_out(view: Array, rays: Array, cells: _Cells, pixels: Array) -> Faces:
    """Return the faces with just the pixels and the cells that meet both each other and the box."""
    to_cells, wanted = cells.to_cells, _common(cells.shadow, cells.reach)
    met, covered = _outline(to_cells, _common(cells.shadow + cells.margin, cells.reach), pixels)
    spans = _whole(met).clip(0, pixels[:, None])
    covered = _whole(_common(covered + cells.margin, wanted))
    kept = np.flatnonzero(
        (np.diff(spans) > 0).all(axis=(1, 2)) & (np.diff(covered) > 0).all((1, 2))
    )
    to_cells, rays, spans, covered = to_cells[kept], rays[kept], spans[kept], covered[kept]
    steps = to_cells[:, :2, :2] - cells.middle[kept, :, None] * to_cells[:, 2:, :2]
    steps *= abs(cells.planes[kept, :, 0]).sum(axis=2, keepdims=True)  # to one unit for both
    steepness = abs(steps[:, 1]) / np.linalg.norm(steps, axis=1).clip(1e-30)
    is_swapped = steepness[:, 0] > steepness[:, 1] + 1e-6
    for own in to_cells, rays:
        own[is_swapped] = own[is_swapped][:, :, [1, 0, 2]]
    spans[is_swapped] = spans[is_swapped, ::-1]
    to_cells[:, :2] -= covered[:, :, :1] * to_cells[:, 2:]
    planes = cells.planes[kept]
    planes[:, :, 1] += covered[:, :, :1] * planes[:, :, 0]
    size = -(-np.diff(covered)[:, :, 0] // [1, BAND]) * [1, 2]
    inverse = np.linalg.inv(to_cells)
    return Faces(view[kept], is_swapped, spans, size, to_cells, inverse, rays, planes)


def _common(one: Array, other: Array) -> Array:
    low, high = np.maximum(one[..., 0], other[..., 0]), np.minimum(one[..., 1], other[..., 1])
    return np.stack([low, high], axis=-1)


def _whole(bounds: Array) -> Array:
    """Return bounds that are rounded outward."""
    bounds = bounds.clip(-1e15, 1e15)
    return np.stack([np.floor(bounds[..., 0]), np.ceil(bounds[..., 1])], axis=-1).astype(np.int64)


def _outline(to_cells: Array, bounds: Array, pixels: Array) -> tuple[Array, Array]:
    """Return the bounds, in pixels and in cells, of what a detector and some cells share.

    Both are cut out by four straight lines on the detector, so the corners are among the points
    where two of the eight cross.
    """
    ends = np.zeros_like(bounds) + pixels[:, None] * [0, 1]
    own = np.broadcast_to(np.eye(3), to_cells.shape)
    lines = np.concatenate(
        [
            sense * (matrix[:, :2] - limits[:, :, end, None] * matrix[:, 2:])
            for matrix, limits in ((own, ends), (to_cells, bounds))
            for end, sense in ((0, 1), (1, -1))
        ],
        axis=1,
    )
    lines /= np.linalg.norm(lines[:, :, :2], axis=2, keepdims=True).clip(1e-30)
    points = np.cross(lines[:, _PAIRS[0]], lines[:, _PAIRS[1]])
    with np.errstate(all="ignore"):  # parallel lines cross nowhere
        points /= points[:, :, 2:]
        is_corner = (points @ lines.transpose(0, 2, 1) > -1e-6).all(axis=2, keepdims=True)
        is_corner &= (np.diff(bounds) > 0).all(axis=1, keepdims=True)
        in_cells = points @ to_cells.transpose(0, 2, 1)
        in_cells /= in_cells[:, :, 2:]

    def extent(places: Array) -> Array:
        low = places[:, :, :2].min(axis=1, where=is_corner, initial=1e15)
        return np.stack([low, places[:, :, :2].max(axis=1, where=is_corner, initial=-1e15)], axis=2)

    return extent(points), extent(in_cells)
