"""This module tells which voxels a scan did not see, or saw from some directions only."""

from functools import partial

import numpy as np

from sinoflow.pipeline.ct.analytic.end_slices import sampled_slices
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Layout, radii_mm
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import empty
from sinoflow.pipeline.parallel.blocks import Blocks, make
from sinoflow.pipeline.solve.model import Space

LEAST_SEEN = 0.4  # of a turn; the default image's own corners are seen for half of it


def partly_seen(geometry: Geometry, layout: Layout, grid: Grid) -> Array:
    """Return a (z, y, x) mask of the voxels whose values are estimated, or are 0 for want of data.

    They lie beyond the scan's ends, in a cone's corners, or outside a truncated object's field.
    """
    if geometry.is_free:
        return geometry.poses.partly_seen(grid)
    radius_mm = radii_mm(grid)
    is_outside = layout.truncated & (radius_mm > geometry.field_radius_mm)
    is_short = ~sampled_slices(geometry, grid)[:, None, None]
    is_short = is_short | (np.moveaxis(_seen_share(geometry, grid), 2, 0) < 1)
    return np.asarray(is_outside | is_short & (radius_mm <= layout.radius_mm))


def without_unseen(geometry: Geometry, space: Space, image: Blocks) -> Blocks:
    """Return the image with 0 in the voxels that a circular cone beam hardly crossed.

    FBP continues the outermost rows into them, and a solver keeps that start. So they would show
    an object where there may be none.
    """
    if geometry.beam != "cone" or geometry.is_helical or geometry.is_free:
        return image
    calls = list(zip(image.parts, space.pieces, strict=True))
    return make(space.cluster, partial(_cleared, geometry), calls)


def _cleared(geometry: Geometry, columns: Array, grid: Grid) -> Array:
    beyond = np.flatnonzero(_needed_depth_mm(geometry, grid) > geometry.source_to_axis_mm)
    if len(beyond):
        columns = np.positive(columns, out=empty(columns.shape))
    for z in beyond.tolist():
        columns[:, :, z] *= _seen_share(geometry, grid.part(2, z, z + 1))[:, :, 0] >= LEAST_SEEN
    return columns


def _needed_depth_mm(geometry: Geometry, grid: Grid) -> Array:
    """Return how far from the source the cone first touches each slice, or 0 if at once."""
    low_mm, high_mm = geometry.height_mm(np.array([-0.5, geometry.rows - 0.5]))
    half_mm = grid.voxel_mm[2] / 2
    above_mm = grid.axis_mm(2) - half_mm - geometry.z_mm.max()
    below_mm = geometry.z_mm.min() - grid.axis_mm(2) - half_mm
    slopes = above_mm / max(high_mm, 1e-30), below_mm / max(-low_mm, 1e-30)
    return np.asarray(np.maximum(*slopes).clip(0, 1e9) * geometry.source_to_detector_mm)


def _seen_share(geometry: Geometry, grid: Grid) -> Array:
    """Return the share of a turn in which each (y, x, z) voxel is within a circular cone's rows."""
    if geometry.beam != "cone" or geometry.is_helical:
        return np.ones((1, 1, 1))
    radius_mm = radii_mm(grid)[:, :, None]
    cosine = (_needed_depth_mm(geometry, grid) - geometry.source_to_axis_mm) / (radius_mm + 1e-30)
    return np.asarray(np.arccos(cosine.clip(-1, 1)) / np.pi)
