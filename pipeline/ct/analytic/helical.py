"""This is helical FDK, as weighted filtered back-projection (Stierstorfer et al. 2004).

Views are rebinned to parallel rays and filtered row by row. Each voxel then takes, for each
direction, the weighted mean of all half turns that saw it, so any pitch and any slice work.
`ct/projector/__init__.py` defines the kernel's terms.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.ct.analytic.filtering import BATCH_VALUES, Filtering, Reader, extrapolated
from sinoflow.pipeline.ct.analytic.filters import ramp_filtered
from sinoflow.pipeline.ct.analytic.rebin import ParallelRebinning
from sinoflow.pipeline.ct.batches import gathered, in_batches
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.projector.axial import add_overlaps
from sinoflow.pipeline.ct.projector.boxes import tile_boxes
from sinoflow.pipeline.ct.projector.kernels import Buffers, profile_of
from sinoflow.pipeline.ct.projector.knots import Knots, collect_stretches, knot_count
from sinoflow.pipeline.ct.projector.model import rays_through
from sinoflow.pipeline.ct.projector.slab import (
    beams_of,
    buffers_for,
    knot_gap_mm,
    knots_for,
    max_radius_mm,
)
from sinoflow.pipeline.ct.projector.sums import spread_stretch
from sinoflow.pipeline.ct.projector.taps import (
    SIDE,
    Beams,
    Frame,
    Scratch,
    channels_across,
    move_box,
    scratch_for,
    trace,
)
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import full
from sinoflow.pipeline.jit.copying import clear_run, copy_run
from sinoflow.pipeline.jit.simd import (
    LANES,
    bare_kernel,
    inline,
    load,
    maximum,
    prefetch,
    store,
)
from sinoflow.pipeline.parallel.cores import spread_shares
from sinoflow.pipeline.progress import Progress
from sinoflow.pipeline.solve.model import Patch

FLAT_SHARE = 0.7  # Stierstorfer's Q: the share of the detector's height that has full weight
SPARE_WEIGHT = 1e-3  # copies of the outer rows get this, so count only where no row reaches


class _HalfTurns(NamedTuple):
    """Arrays by (direction, ray, half turn), with odd half turns mirrored onto the even ones."""

    rows: Array  # with the row as a fourth axis: the filtered data, times the row's weight
    source_z: Array  # in slices; NaN where not measured
    depth_at: Array  # by (ray, parity): the depth where the ray passes the axis
    depth_per_mm: Array
    weights: Array  # by row
    bottom_z: float  # the lower edge of row 0 at the detector, in slices above the source
    height_z: float  # a row's height at the detector, in slices


def helical_slab(
    geometry: Geometry, read: Reader, filtering: Filtering, progress: Progress, grid: Grid
) -> Array:
    """Return the (y, x, z) image of one slab of a helical scan, in 1/mm."""
    parallel = ParallelRebinning(geometry)
    radius_mm = max(filtering.radius_mm, geometry.field_radius_mm)
    extra = math.ceil((radius_mm - geometry.field_radius_mm) / geometry.axis_channel_mm) + 1
    gap_mm = np.pi * abs(geometry.feed_mm_per_rad) * 1.5 - geometry.rows * geometry.axis_row_mm / 2
    spare = max(math.ceil(gap_mm / geometry.axis_row_mm), 1)
    tall = geometry.cropped((-spare, geometry.rows + spare), (0, geometry.channels))
    seen, _ = rays_through(tall, np.arange(geometry.views), grid, 1.1 * radius_mm)
    measured = np.arange(max(seen[0] - 1, 0), min(seen[-1] + 2, geometry.views))
    shape, all_rows = (geometry.channels, geometry.rows), slice(0, geometry.rows)
    data = gathered(lambda some: read(some, all_rows), measured, shape)
    first, last = (parallel.unwrapped_rad[measured] - parallel.unwrapped_rad.min())[[0, -1]] / np.pi
    halves = np.arange(
        2 * math.floor(min(first, last) / 2 - 0.25), math.ceil(max(first, last) + 0.5)
    )

    count = parallel.per_half_turn
    whole = Patch(0, grid.size[1], 0, grid.size[0])
    boxes = tile_boxes(grid, SIDE, whole, radius_mm, max_radius_mm(geometry))
    image = full(grid.columns_shape, 0)
    values = len(halves) * tall.rows * (len(parallel.radial_mm) + 2 * extra)  # for each direction
    batches = math.ceil(count * values / BATCH_VALUES)
    frame = 0, 0, grid.size[0], grid.size[2]
    knots = knots_for(geometry, knot_gap_mm(geometry, grid))

    def tables_of(directions: Array) -> _HalfTurns:
        views = (directions[:, None] + count * halves).reshape(-1)
        rows = _filtered(
            parallel, parallel.rebin(views, measured, data, True), extra, filtering, grid
        )
        return _half_turns(parallel, tall, grid, views, len(halves), rows, extra)

    def project(share: Array, beams: Beams, tables: _HalfTurns) -> None:
        buffers = buffers_for(tall, grid, grid.size[2], tall.rows, len(halves) + 1)
        buffers.rows[-buffers.rows_stride :][: tall.rows] = tables.weights
        work = scratch_for(grid.size[2])
        _back(
            image.reshape(-1),
            frame,
            share,
            beams,
            tables,
            tables.rows.reshape(-1),
            knots,
            work,
            buffers,
        )

    for n, directions in enumerate(np.array_split(np.arange(count), min(batches, count))):
        progress(n, batches)
        tables = _joined(tables_of, directions, values)
        angles_deg = np.degrees(parallel.angle_rad(directions))
        plane = Geometry(
            "parallel", angles_deg, 1, tables.rows.shape[1], geometry.axis_channel_mm, 1
        )
        beams = beams_of(plane, grid)
        spread_shares(project, boxes, beams, tables)
        del tables  # before the next batch is made
    return image


def _joined(tables_of: Callable[[Array], _HalfTurns], directions: Array, values: int) -> _HalfTurns:
    """Return the tables of many directions, each of so many values, made a few at a time."""
    first = tables_of(directions[:1])
    rows, source_z = (np.repeat(own, len(directions), axis=0) for own in first[:2])

    def fill(some: slice) -> None:
        rows[1:][some], source_z[1:][some] = tables_of(directions[1:][some])[:2]

    in_batches(fill, len(directions) - 1, values)
    return first._replace(rows=rows, source_z=source_z)


def _filtered(
    parallel: ParallelRebinning, views: Array, extra: int, filtering: Filtering, grid: Grid
) -> Array:
    """Return the cone-weighted and ramp-filtered views, as (view, row, ray).

    They are scaled so that their back projection, a sum over path lengths, is in 1/mm.
    """
    geometry = parallel.geometry
    truncated = filtering.radius_mm > geometry.field_radius_mm
    if geometry.beam == "cone":
        heights_mm = geometry.height_mm(np.arange(geometry.rows))[:, None]
        views /= np.hypot(1, heights_mm / geometry.reach_mm(parallel.channel)).astype(np.float32)
    views = extrapolated(views, extra, extra, truncated)
    pitch_mm = geometry.axis_channel_mm
    views = ramp_filtered(views, pitch_mm, filtering.window, filtering.cutoff)
    area_mm2 = grid.voxel_mm[0] * grid.voxel_mm[1]
    return views * float(np.pi / parallel.per_half_turn * pitch_mm / area_mm2)


def _half_turns(
    parallel: ParallelRebinning,
    tall: Geometry,
    grid: Grid,
    views: Array,
    halves: int,
    rows: Array,
    extra: int,
) -> _HalfTurns:
    """Weight the filtered rows by their height on the detector, and arrange them for `_back`."""
    geometry, spare = parallel.geometry, (tall.rows - parallel.geometry.rows) // 2
    out = abs(np.arange(tall.rows) - (tall.rows - 1) / 2) / (geometry.rows / 2)
    weights = np.cos(np.pi / 2 * np.clip((out - FLAT_SHARE) / (1 - FLAT_SHARE), 0, 1)) ** 2
    weights = np.maximum(weights, SPARE_WEIGHT / np.maximum(out, 1) ** 4).astype(np.float32)
    rows = np.pad(rows, ((0, 0), (spare, spare), (0, 0)), "edge") * weights[:, None]
    rows = rows.reshape(-1, halves, *rows.shape[1:])
    rows[:, 1::2] = rows[:, 1::2, :, ::-1].copy()
    source_mm = np.pad(parallel.source_z_mm(views), ((0, 0), (extra, extra)), "edge")
    source_z = (source_mm.reshape(len(rows), halves, -1) - grid.low_edge_mm(2)) / grid.voxel_mm[2]
    source_z[:, 1::2] = source_z[:, 1::2, ::-1].copy()
    depth_at, per_mm = np.ones(rows.shape[3]), np.zeros(rows.shape[3])
    if geometry.beam == "cone":
        per_mm = np.pad(1 / geometry.reach_mm(parallel.channel), extra, "edge")
        depth_at = (
            np.pad(geometry.source_to_axis_mm * np.cos(parallel.fan_rad), extra, "edge") * per_mm
        )
    return _HalfTurns(
        np.ascontiguousarray(rows.transpose(0, 3, 1, 2)),
        np.ascontiguousarray(source_z.transpose(0, 2, 1)),
        np.column_stack([depth_at, depth_at[::-1]]),
        np.column_stack([per_mm, -per_mm[::-1]]),
        weights,
        float(tall.height_mm(-0.5)) / grid.voxel_mm[2],
        tall.row_mm / grid.voxel_mm[2],
    )


@inline
def _mean_of_half_turns(
    turns: _HalfTurns, group: int, ray: int, along_mm: float, slices: int, buffers: Buffers,
    profile_at: int,
) -> None:  # fmt: skip
    """Write the profile at one place on a ray: each slice's weighted mean over the half turns.

    The rows' weights lie after the last half turn's rows, and their sums in a third profile.
    """
    (halves, rows), margin = turns.rows.shape[2:], buffers.rows_margin
    sums_at = buffers.profile_margin + 2 * buffers.profile_stride
    clear_run(buffers.profile, profile_at, profile_at + slices)
    clear_run(buffers.profile, sums_at, sums_at + slices)
    for half in range(halves):
        source = turns.source_z[group, ray, half]
        depth = turns.depth_at[ray, half & 1] + along_mm * turns.depth_per_mm[ray, half & 1]
        height = turns.height_z * depth
        if np.isnan(source) or height * margin < 2 * LANES:
            continue
        width, at = 1 / height, margin + half * buffers.rows_stride
        begin = -(source + depth * turns.bottom_z) * width
        add_overlaps(
            buffers.rows, at, rows, begin, width, height, 1.0, buffers.profile, profile_at, slices,
            ((halves - half) * buffers.rows_stride, sums_at - profile_at),
        )  # fmt: skip
    for z in range(0, slices, LANES):
        mean = load(buffers.profile, profile_at + z) / maximum(
            load(buffers.profile, sums_at + z), 1e-20
        )
        store(buffers.profile, profile_at + z, mean)


@bare_kernel
def _back(
    columns: Array,
    frame: Frame,
    boxes: Array,
    beams: Beams,
    turns: _HalfTurns,
    flat: Array,
    knots: Knots,
    work: Scratch,
    buffers: Buffers,
) -> None:
    """Add the weighted back projection to the boxes' columns.

    The beams are parallel, so the depth that `trace` gives is in mm from the axis. `flat` is
    `turns.rows`, flattened.
    """
    slices, (halves, rows), starts = frame[3], turns.rows.shape[2:], work.starts
    for n in range(len(boxes)):
        box = boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3]
        move_box(columns, frame, box, work, False)
        for group in range(len(beams.poses)):
            low, high = channels_across(beams, group, box)
            for ray in range(low, high):
                for half in range(halves):
                    at = ((group * turns.rows.shape[1] + ray) * halves + half) * rows
                    to = buffers.rows_margin + half * buffers.rows_stride
                    prefetch(flat, at + 2 * halves * rows)
                    copy_run(flat, at, buffers.rows, to, rows)
                beam = trace(beams, group, ray, box, False, work)
                path_mm, at_mm, step_mm = beam[3:]
                count = knot_count(knots, path_mm)
                uncollected = collect_stretches(work, knots, count, beam, slices)
                for knot in range(count):
                    if starts[knot] == starts[knot + 2]:
                        continue
                    along_mm = at_mm + step_mm * knots.lines[count, knot]
                    before, own = profile_of(buffers, knot - 1), profile_of(buffers, knot)
                    _mean_of_half_turns(turns, group, ray, along_mm, slices, buffers, own)
                    if starts[knot] < starts[knot + 1]:
                        spread_stretch(
                            work, knot - 1, uncollected, 0, slices, buffers.profile, (before, own)
                        )
        move_box(columns, frame, box, work, True)
