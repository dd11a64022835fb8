"""These are the 180° interpolations for a helix of one row (Nuyts et al. 1998, eq. 1 and 2)."""

import math

import numpy as np

from sinoflow.pipeline.ct.analytic.circular import circular_slab
from sinoflow.pipeline.ct.analytic.filtering import Filtering, Reader, reader_of
from sinoflow.pipeline.ct.analytic.rebin import ParallelRebinning
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.progress import Progress


def interpolated_slab(
    geometry: Geometry, read: Reader, filtering: Filtering, progress: Progress, grid: Grid
) -> Array:
    """Return the (y, x, z) image of one slab in 1/mm, with each slice made by 2D FBP.

    For each line, "nn180" takes the measurement nearest to the slice, and "lin180" interpolates
    linearly between the two on either side of it.
    """
    parallel, everything = ParallelRebinning(geometry), np.arange(geometry.views)
    count = parallel.per_half_turn
    halves = np.arange(-2, math.ceil(np.ptp(parallel.unwrapped_rad) / np.pi) + 2)
    views = (halves[:, None] * count + np.arange(count)).reshape(-1)
    lines = parallel.rebin(views, everything, read(everything, slice(0, 1)), True).reshape(
        len(halves), count, -1
    )
    z_mm = parallel.source_z_mm(views).reshape(lines.shape) + geometry.height_mm(0)
    for values in lines, z_mm:
        values[1::2] = values[1::2, :, ::-1].copy()
    planes = np.empty((count, lines.shape[2], grid.size[2]), np.float32)
    for n, slice_mm in enumerate(grid.axis_mm(2)):
        apart_mm = np.nan_to_num(abs(z_mm - slice_mm), nan=np.inf)
        above = z_mm > slice_mm
        sides = [np.where(side, apart_mm, np.inf) for side in (~above, above)]
        low, high = (np.take_along_axis(lines, side.argmin(axis=0)[None], 0)[0] for side in sides)
        down_mm, up_mm = (np.minimum(side.min(axis=0), 1e30) for side in sides)
        share = down_mm / (down_mm + up_mm) if filtering.helix == "lin180" else down_mm > up_mm
        planes[:, :, n] = low + share * (high - low)
    angles_deg = np.degrees(parallel.angle_rad(np.arange(count)))
    pitches_mm = geometry.axis_channel_mm, grid.voxel_mm[2]
    z_centre_mm = np.array(grid.centre_mm[2:])
    flat = Geometry(
        "parallel", angles_deg, grid.size[2], lines.shape[2], *pitches_mm, z_mm=z_centre_mm
    )
    return circular_slab(flat, reader_of(planes), filtering, progress, grid)
