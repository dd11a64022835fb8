"""This is filtered back-projection of a circular scan, with a parallel, fan or cone beam."""

import math
from dataclasses import replace

import numpy as np

from sinoflow.pipeline.ct.analytic.coverage import Coverage
from sinoflow.pipeline.ct.analytic.filtering import (
    BATCH_VALUES,
    Filtering,
    Reader,
    extra_channels,
    extrapolated,
)
from sinoflow.pipeline.ct.analytic.filters import ramp_filtered
from sinoflow.pipeline.ct.analytic.fourier import back_projected, suits_fourier
from sinoflow.pipeline.ct.batches import gathered
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.projector.model import rays_through, reach_mm
from sinoflow.pipeline.ct.projector.slab import SlabProjector, knot_gap_mm
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import full
from sinoflow.pipeline.progress import Progress

KNOT_ORBIT_SHARE = 1 / 32  # FDK's weight, interpolated over this share of the orbit, is 0.3 HU off


def circular_slab(
    geometry: Geometry, read: Reader, filtering: Filtering, progress: Progress, grid: Grid
) -> Array:
    """Return the (y, x, z) FBP image of one slab, in 1/mm.

    The method is FDK (Feldkamp, Davis and Kress 1984), of which fan and parallel beams are special
    cases. The matched back projector sums path lengths, which for a cone brings FDK's weight
    1/depth² with it. The outermost rows stand in for those that a slice would need beyond them.
    """
    coverage = Coverage(geometry)
    before, after = extra_channels(geometry, filtering.radius_mm)
    radius_mm = max(filtering.radius_mm, geometry.field_radius_mm)
    spare = (
        geometry.rows if geometry.beam == "cone" else math.ceil(grid.voxel_mm[2] / geometry.row_mm)
    )
    gap_mm = knot_gap_mm(geometry, grid, KNOT_ORBIT_SHARE)
    wide = geometry.cropped((-spare, geometry.rows + spare), (-before, geometry.channels + after))
    _, band = rays_through(
        wide, np.arange(wide.views), grid, reach_mm(geometry, grid, radius_mm, gap_mm)
    )
    wide = wide.cropped(band, (0, wide.channels))
    rows = np.clip(np.arange(*band) - spare, 0, geometry.rows - 1)
    channels = np.arange(wide.channels) - before
    pre_weights, post_weights, arc_rad = _ray_weights(wide, grid)
    measured = slice(rows[0], rows[-1] + 1)
    is_truncated = filtering.radius_mm > geometry.field_radius_mm

    def filtered(views: Array) -> Array:
        data = read(views, measured).transpose(0, 2, 1)[:, rows - rows[0]]
        data = extrapolated(data, before, after, is_truncated)
        weights = coverage.redundancy_weights(views, channels) * coverage.view_rad[views, None]
        data *= weights[:, None].astype(np.float32)
        data *= pre_weights
        data = ramp_filtered(
            data, wide.axis_channel_mm, filtering.window, filtering.cutoff, arc_rad
        )
        data *= post_weights
        return data

    if suits_fourier(geometry, grid):
        data = gathered(filtered, np.arange(wide.views), wide.shape[1:])
        return back_projected(wide, grid, data, progress)
    image = full(grid.columns_shape, 0)
    batches = np.array_split(np.arange(wide.views), math.ceil(math.prod(wide.shape) / BATCH_VALUES))
    whole = SlabProjector(wide, grid, gap_mm, radius_mm)
    for n, views in enumerate(batch for batch in batches if len(batch)):
        progress(n, len(batches))
        projector = replace(whole, geometry=wide.select(views))
        data = gathered(lambda some: filtered(some).transpose(0, 2, 1), views, whole.data_shape[1:])
        image += projector.back(data, by_depth=geometry.beam == "fan")
        del data  # before the next batch is made
    return image


def _ray_weights(geometry: Geometry, grid: Grid) -> tuple[Array, Array, float]:
    """Return the (row, channel) weights to apply before the filter and after it.

    The third value is a curved detector's angular pitch in radians, or 0 for a flat one.
    """
    channels = np.arange(geometry.channels)
    cos_fan = np.cos(geometry.fan_rad(channels))
    cos_cone = np.ones((geometry.rows, 1))
    if geometry.beam == "cone":
        heights_mm = geometry.height_mm(np.arange(geometry.rows))[:, None]
        cos_cone = 1 / np.hypot(1, heights_mm / geometry.reach_mm(channels))
    curved = geometry.detector == "curved" and geometry.beam != "parallel"
    post_weights = cos_cone * (1 if curved else cos_fan) * np.ones(geometry.channels)
    post_weights *= (
        geometry.channel_mm * geometry.row_mm / grid.voxel_mm3 / geometry.magnification**2
    )
    arc_rad = geometry.channel_mm / geometry.source_to_detector_mm if curved else 0.0
    return (cos_fan * cos_cone).astype(np.float32), post_weights.astype(np.float32), arc_rad
