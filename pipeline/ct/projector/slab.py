"""A `SlabProjector` makes the CT kernels' tables, checks the shapes, and runs the kernels."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.projector import kernels
from sinoflow.pipeline.ct.projector.axial import margin_for
from sinoflow.pipeline.ct.projector.boxes import check_patch, check_shape, tile_boxes, zero_outside
from sinoflow.pipeline.ct.projector.kernels import Buffers
from sinoflow.pipeline.ct.projector.knots import Knots, knot_tables
from sinoflow.pipeline.ct.projector.parallel import ParallelPair
from sinoflow.pipeline.ct.projector.planes import row_shares
from sinoflow.pipeline.ct.projector.taps import SIDE, Beams, Scratch, scratch_for
from sinoflow.pipeline.ct.projector.thin import ThinPair
from sinoflow.pipeline.ct.projector.views import (
    suits_parallel_kernel,
    suits_quarter_turns,
    suits_thin_kernel,
    view_groups,
)
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import full
from sinoflow.pipeline.jit.simd import aligned_zeros, round_up
from sinoflow.pipeline.parallel.cores import spread_range, spread_shares
from sinoflow.pipeline.solve.model import Patch

Kernel = Literal["auto", "general"]
ORBIT_SHARE = 0.9  # no object lies beyond this share of the orbit's radius, so it is left out


def knot_gap_mm(geometry: Geometry, grid: Grid, orbit_share: float = 1 / 12) -> float:
    """Return the knots' spacing, which is the distance in which a ray rises by half a slice.

    It is half a row if rows are taller than slices. It is at most `orbit_share` of the orbit's
    radius, since the magnification is interpolated between knots too.
    """
    if geometry.beam != "cone":
        return 1e30
    top_mm = abs(geometry.height_mm(np.array([-0.5, geometry.rows - 0.5]))).max()
    rise_mm = max(grid.voxel_mm[2], geometry.axis_row_mm) / 2
    rising_mm = rise_mm * geometry.source_to_detector_mm / top_mm
    return float(min(rising_mm, orbit_share * geometry.source_to_axis_mm))


def depth_range(geometry: Geometry) -> tuple[float, float]:
    """Return the least and the greatest depth that the kernels' buffers have room for."""
    if geometry.beam != "cone":
        return 1.0, 1.0
    return (1 - ORBIT_SHARE) / 4 / geometry.magnification, 4 / geometry.magnification


def knots_for(geometry: Geometry, gap_mm: float) -> Knots:
    """Return the knots of a tile, with no line over `gap_mm` from its two."""
    return Knots(gap_mm, *knot_tables(), *depth_range(geometry))


def beams_of(geometry: Geometry, grid: Grid) -> Beams:
    """Return the transaxial tables, with one pose for each of the geometry's views."""
    edges = np.arange(geometry.channels + 1) - 0.5
    divergent = geometry.beam != "parallel"
    source_mm = geometry.source_to_axis_mm if divergent else 0.0
    end_u_mm, end_w_mm = geometry.across_mm(edges), np.ones(len(edges))
    if divergent:
        fan_rad, reach_mm = geometry.fan_rad(edges), geometry.reach_mm(edges)
        end_u_mm, end_w_mm = reach_mm * np.sin(fan_rad), reach_mm * np.cos(fan_rad) - source_mm
    angles_rad = np.radians(geometry.angles_deg)
    shift_mm = geometry.source_shift_mm * divergent
    poses = [np.cos(angles_rad), np.sin(angles_rad), shift_mm[:, 0], shift_mm[:, 1] - source_mm]
    corner_mm = grid.low_edge_mm(0), grid.low_edge_mm(1)
    return Beams(
        end_u_mm, end_w_mm, divergent, np.column_stack(poses), *corner_mm, *grid.voxel_mm[:2]
    )


def buffers_for(geometry: Geometry, grid: Grid, slices: int, rows: int, members: int) -> Buffers:
    """Return room for three profiles and for the rows of `members` views, at any knot's depth."""
    nearest, farthest = (d * geometry.row_mm / grid.voxel_mm[2] for d in depth_range(geometry))
    profile_margin, rows_margin = margin_for(farthest), margin_for(1 / nearest)
    profile_margin += round_up(math.ceil(rows * farthest))  # a turn that barely crosses the slab
    stride, profile_stride = round_up(rows) + rows_margin, round_up(slices) + profile_margin
    return Buffers(
        aligned_zeros((3 * profile_stride + profile_margin,)),
        profile_margin,
        profile_stride,
        aligned_zeros((members * stride + rows_margin,)),
        rows_margin,
        stride,
    )


def max_radius_mm(geometry: Geometry) -> float:
    """Return the radius within which the kernels project, just inside the source's orbit."""
    if geometry.beam == "parallel":
        return np.inf
    wander_mm = abs(geometry.source_shift_mm[:, :2]).sum(axis=1).max()
    return float(ORBIT_SHARE * (geometry.source_to_axis_mm - wander_mm))


@dataclass(frozen=True, eq=False)
class SlabProjector:
    """The projector between one slab's (y, x, z) columns and (view, channel, row) data.

    Voxels wholly beyond `radius_mm` from the axis may count as empty. `gap_mm` comes from the
    whole scan, so that a slab or a band of rows projects just as the whole would.
    """

    geometry: Geometry
    grid: Grid
    gap_mm: float
    radius_mm: float = np.inf
    kernel: Kernel = "auto"

    @classmethod
    def whole(cls, geometry: Geometry, grid: Grid, kernel: Kernel = "auto") -> "SlabProjector":
        """Return the projector of a whole scan onto a grid that is not cut into slabs."""
        return cls(geometry, grid, knot_gap_mm(geometry, grid), kernel=kernel)

    @property
    def data_shape(self) -> tuple[int, int, int]:
        """Return the data's shape, as (view, channel, row)."""
        return self.geometry.views, self.geometry.channels, self.geometry.rows

    def forward(self, columns: Array, patch: Patch | None = None) -> Array:
        """Return the line integrals Ax of (y, x, z) columns in 1/mm, or of one patch's columns."""
        stacked, frame, boxes = self._layout(patch)
        check_shape("image", columns, (*self._patch(patch).shape, self.grid.size[2]))
        data = full(self.data_shape, 0)
        if stacked:
            columns = np.concatenate([np.rot90(columns, turn) for turn in range(4)], axis=2)
        flat = np.ascontiguousarray(columns, np.float32).reshape(-1)
        if self._special:
            self._special.forward(flat, frame, boxes, data)
            return data
        beams, rows = self._stacked_tables if stacked else self.tables

        def project(first: int, last: int) -> None:
            work = self._scratch(rows, frame[3])
            kernels.forward(first, last, flat, frame, boxes, beams, rows, *work, data.reshape(-1))

        spread_range(project, len(beams.poses) * self.geometry.channels)
        return data

    def back(self, data: Array, patch: Patch | None = None, by_depth: bool = False) -> Array:
        """Return Aᵀy as (y, x, z) columns. `by_depth` divides by the depth, for fan-beam FBP."""
        stacked, frame, boxes = self._layout(patch)
        check_shape("data", data, self.data_shape)
        flat = np.ascontiguousarray(data, np.float32).reshape(-1)
        columns = zero_outside(self._patch(patch), boxes, frame[3])
        if self._special:
            self._special.back(
                columns.reshape(-1), frame, boxes, flat.reshape(self.data_shape), by_depth
            )
            return columns
        beams, rows = self._stacked_tables if stacked else self.tables

        def project(share: Array) -> None:
            work = self._scratch(rows, frame[3])
            kernels.back(columns.reshape(-1), frame, share, beams, rows, *work, flat, by_depth)

        spread_shares(project, boxes)
        if not stacked:
            return columns
        quarters = [np.rot90(part, -turn) for turn, part in enumerate(np.split(columns, 4, axis=2))]
        return np.ascontiguousarray(quarters[0] + quarters[1] + quarters[2] + quarters[3])

    def _patch(self, patch: Patch | None) -> Patch:
        return patch or Patch(0, self.grid.size[1], 0, self.grid.size[0])

    def _layout(self, patch: Patch | None) -> tuple[bool, tuple[int, int, int, int], Array]:
        """Return whether the quarter turns are stacked, the columns' frame, and the boxes."""
        stacked = patch is None and not self._special and self._stacks_quarter_turns
        area = self._patch(patch)
        check_patch(area, self.grid)
        frame = area.y0, area.x0, area.shape[1], self.grid.size[2] * (4 if stacked else 1)
        side = self._special.side if self._special else SIDE
        boxes = tile_boxes(self.grid, side, area, self.radius_mm, max_radius_mm(self.geometry))
        return stacked, frame, boxes

    @cached_property
    def _special(self) -> ThinPair | ParallelPair | None:
        """Return the pair of kernels that takes the place of the general one, if any does."""
        geometry, grid = self.geometry, self.grid
        if suits_thin_kernel(geometry, grid.size[2], self.kernel):
            return ThinPair(beams_of(geometry, grid), row_shares(geometry, grid))
        return (
            ParallelPair(geometry, grid) if suits_parallel_kernel(geometry, self.kernel) else None
        )

    @property
    def knots(self) -> Knots | None:
        """Return the knots of a cone beam, or None for other beams."""
        cone = self.geometry.beam == "cone"
        return knots_for(self.geometry, self.gap_mm) if cone else None

    def _scratch(self, rows: kernels.Rows, slices: int) -> tuple[Knots | None, Scratch, Buffers]:
        members = int(np.diff(rows.group_start).max())
        buffers = buffers_for(self.geometry, self.grid, slices, rows.per_view, members)
        return self.knots, scratch_for(slices), buffers

    @cached_property
    def _stacks_quarter_turns(self) -> bool:
        """Return whether to stack the image's four quarter turns along z, to fill the vectors."""
        geometry, grid = self.geometry, self.grid
        low_mm, high_mm = geometry.z_span_mm(0)
        slack_mm = grid.voxel_mm[2] * (grid.size[2] / 2 + 1e-7)
        return bool(
            self.kernel == "auto"
            and suits_quarter_turns(geometry)
            and grid.size[0] == grid.size[1]
            and grid.voxel_mm[0] == grid.voxel_mm[1]
            and grid.centre_mm[:2] == (0, 0)
            and max(grid.centre_mm[2] - low_mm[0], high_mm[0] - grid.centre_mm[2]) <= slack_mm
            and geometry.views >= 12 * grid.size[2]  # else the stacking costs more than it saves
            and view_groups(geometry, 90).max() + 1 < 0.6 * geometry.views
            and np.hypot(*grid.size[:2]) * grid.voxel_mm[0] / 2 < max_radius_mm(geometry)
        )

    @cached_property
    def tables(self) -> tuple[Beams, kernels.Rows]:
        """Return the kernels' transaxial and axial tables, with the views in their groups."""
        alone = np.arange(self.geometry.views)
        return self._grouped(view_groups(self.geometry) if self.kernel == "auto" else alone, False)

    @cached_property
    def _stacked_tables(self) -> tuple[Beams, kernels.Rows]:
        return self._grouped(view_groups(self.geometry, 90), True)

    def _grouped(self, labels: Array, stacked: bool) -> tuple[Beams, kernels.Rows]:
        geometry, grid = self.geometry, self.grid
        firsts = np.unique(labels, return_index=True)[1]
        turned_deg = geometry.angles_deg - geometry.angles_deg[firsts][labels]
        lift = np.round(turned_deg / 90) % 4 * grid.size[2] * stacked
        views = np.lexsort((geometry.z_mm, lift, labels))
        starts = np.concatenate([[0], np.cumsum(np.bincount(labels))])

        def in_slices(z_mm: Array) -> Array:
            return ((z_mm - grid.low_edge_mm(2)) / grid.voxel_mm[2] + lift)[views]

        obliquity = np.ones((geometry.channels, geometry.rows))
        if geometry.beam == "cone":
            reaches_mm = geometry.reach_mm(np.arange(geometry.channels))[:, None]
            obliquity = np.hypot(1, geometry.height_mm(np.arange(geometry.rows)) / reaches_mm)
        source_z = in_slices(geometry.z_mm + geometry.source_shift_mm[:, 2])
        bottom_z = in_slices(geometry.z_mm + geometry.height_mm(-0.5))
        rises, height_z = _rises(source_z, starts), geometry.row_mm / grid.voxel_mm[2]
        rows = kernels.Rows(
            starts,
            _bounds(source_z, bottom_z, geometry.rows * height_z, starts),
            rises * (rises == _rises(bottom_z, starts)),
            views,
            source_z,
            bottom_z,
            height_z,
            geometry.rows,
            obliquity.astype(np.float32).reshape(-1),
        )
        return beams_of(geometry.select(firsts), grid), rows


def _bounds(source_z: Array, bottom_z: Array, tall_z: float, starts: Array) -> Array:
    """Return `Rows.group_bounds`, with a little room for rounding."""
    lowest, highest = (
        partial(own.reduceat, indices=starts[:-1]) for own in (np.minimum, np.maximum)
    )
    fall = bottom_z - source_z
    return np.column_stack(
        [lowest(source_z) - 1e-4, lowest(fall), highest(source_z) + 1e-4, highest(fall) + tall_z]
    )


def _rises(z: Array, starts: Array) -> Array:
    """Return the whole slices by which each group rises from view to view, or 0 if uneven."""
    sizes = np.diff(starts)
    rises = np.round((z[starts[1:] - 1] - z[starts[:-1]]) / np.maximum(sizes - 1, 1))
    places = np.arange(len(z)) - starts[:-1].repeat(sizes)
    misses = abs(z - z[starts[:-1]].repeat(sizes) - places * rises.repeat(sizes))
    return np.asarray(rises * (np.maximum.reduceat(misses, starts[:-1]) < 1e-6), np.int64)
