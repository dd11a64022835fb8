"""The slices at a scan's ends, which it sees in part or not at all."""

import numpy as np

from pipeline.cluster import Blocks, make
from pipeline.ct.geometry import Geometry
from pipeline.grid import Array, Grid
from pipeline.solve.model import Space


def sampled_slices(geometry: Geometry, grid: Grid) -> Array:
    """Which slices were crossed from every direction, or on a circle, at the axis."""
    low_mm, high_mm = (
        z_mm + geometry.row_offset * geometry.axis_row_mm
        for z_mm in (geometry.z_mm.min(), geometry.z_mm.max())
    )
    inset_mm = -geometry.rows * geometry.axis_row_mm / 2 - 0.49 * grid.voxel_mm[2]
    if geometry.is_helical:  # the outer rows stand in for up to three quarters of a turn's feed
        feed_mm = 2 * np.pi * abs(geometry.feed_mm_per_rad)
        turns = 0.5 + abs(geometry.fan_rad(np.array([0, geometry.channels - 1]))).max() / np.pi
        inset_mm = (turns + 0.02) * feed_mm - max(
            geometry.rows * geometry.axis_row_mm / 2, 0.75 * feed_mm
        )
        inset_mm += grid.voxel_mm[2] / 2
    return np.asarray(
        (grid.axis_mm(2) >= low_mm + inset_mm) & (grid.axis_mm(2) <= high_mm - inset_mm)
    )


def with_ends(
    geometry: Geometry, space: Space, radius_mm: float, copy: bool, image: Blocks
) -> Blocks:
    """Zero where no ray passes. With `copy`, a helix's end slices take the nearest sampled one's
    values (Keesing 2009, §4.2)."""
    grid, cluster, slabs = space.grid, space.cluster, space.slabs
    low_mm, high_mm = geometry.z_span_mm(radius_mm)
    half_mm = 0.499 * grid.voxel_mm[2]
    seen = (grid.axis_mm(2) + half_mm > low_mm.min()) & (grid.axis_mm(2) - half_mm < high_mm.max())
    sampled = np.flatnonzero(sampled_slices(geometry, grid))
    ends = [0, grid.size[2] - 1]
    if copy and geometry.is_helical and len(sampled):
        ends = [int(sampled[0]), int(sampled[-1])]
    if seen.all() and ends == [0, grid.size[2] - 1]:
        return image
    calls = []
    for level in range(len(space.grids)):
        parts = space.level(image, bool(level)).parts
        owners = [next(n for n, (_, stop) in enumerate(slabs) if z < stop) for z in ends]
        planes = cluster.map(
            np.take, [(parts[n], [z - slabs[n][0]], 2) for n, z in zip(owners, ends, strict=True)]
        )
        for part, (start, stop) in zip(parts, slabs, strict=True):
            calls.append((part, *planes, ends[0] - start, ends[1] - start, seen[start:stop]))
    return make(cluster, _fill, calls)


def _fill(slab: Array, bottom: Array, top: Array, first: int, last: int, seen: Array) -> Array:
    slab = slab * seen
    z = np.arange(len(seen))
    slab[:, :, seen & (z < first)], slab[:, :, seen & (z > last)] = bottom, top
    return slab
