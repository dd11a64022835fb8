"""This module treats the slices at a scan's ends, which it sees in part or not at all."""

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import empty
from sinoflow.pipeline.parallel.blocks import Blocks, make
from sinoflow.pipeline.solve.model import Space


def sampled_slices(geometry: Geometry, grid: Grid, lenient: bool = False) -> Array:
    """Return a mask of the slices that were seen from every direction.

    On a circular scan this is judged at the axis. `lenient` is for helical FBP, whose outer rows
    stand in for missing ones up to three quarters of a turn's feed from the source.
    """
    if geometry.is_free:  # there, what is seen is judged voxel by voxel
        return np.ones(grid.size[2], bool)
    middle_mm, inset_mm = geometry.row_offset * geometry.axis_row_mm, geometry.end_inset_mm
    if not geometry.is_helical:
        inset_mm -= 0.49 * grid.voxel_mm[2]
    elif lenient:
        reach_mm = 1.5 * np.pi * abs(geometry.feed_mm_per_rad)
        inset_mm -= (
            max(reach_mm - geometry.rows * geometry.axis_row_mm / 2, 0) - grid.voxel_mm[2] / 2
        )
    z_mm = grid.axis_mm(2) - middle_mm
    return np.asarray(
        (z_mm >= geometry.z_mm.min() + inset_mm) & (z_mm <= geometry.z_mm.max() - inset_mm)
    )


def with_end_slices(
    geometry: Geometry,
    space: Space,
    radius_mm: float,
    copy: bool,
    image: Blocks,
    lenient: bool = False,
) -> Blocks:
    """Return the image with zeros in the slices that no ray crosses.

    With `copy`, a helix's end slices take the values of the nearest fully sampled slice (Keesing
    2009, §4.2).
    """
    if geometry.is_free:
        return image
    grid, cluster, slabs = space.grid, space.cluster, space.slabs
    low_mm, high_mm = geometry.z_span_mm(radius_mm)
    half_mm = 0.499 * grid.voxel_mm[2]
    seen = (grid.axis_mm(2) + half_mm > low_mm.min()) & (grid.axis_mm(2) - half_mm < high_mm.max())
    sampled = np.flatnonzero(sampled_slices(geometry, grid, lenient))
    ends = [0, grid.size[2] - 1]
    if copy and geometry.is_helical and len(sampled):
        ends = [int(sampled[0]), int(sampled[-1])]
    if seen.all() and ends == [0, grid.size[2] - 1]:
        return image
    calls, has_copies = [], ends != [0, grid.size[2] - 1]
    for level in range(len(space.grids)):
        parts = space.level(image, bool(level)).parts
        owners = [next(n for n, (_, stop) in enumerate(slabs) if z < stop) for z in ends]
        picks = [(parts[n], [z - slabs[n][0]], 2) for n, z in zip(owners, ends, strict=True)]
        bottom, top = cluster.cut(np.take, picks) if has_copies else (0, 0)
        for part, (start, stop) in zip(parts, slabs, strict=True):
            # A slab that copies nothing must not wait for the slab that has the end.
            planes = bottom if start < ends[0] else 0, top if stop - 1 > ends[1] else 0
            calls.append((part, *planes, ends[0] - start, ends[1] - start, seen[start:stop]))
    return make(cluster, _fill, calls, range(len(calls)))


def _fill(
    slab: Array, bottom: Array | float, top: Array | float, first: int, last: int, seen: Array
) -> Array:
    slab = np.multiply(slab, seen, out=empty(slab.shape))
    z = np.arange(len(seen))
    slab[:, :, seen & (z < first)], slab[:, :, seen & (z > last)] = bottom, top
    return slab
