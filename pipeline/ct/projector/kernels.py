"""These are the forward and back projection kernels, which are each other's exact transpose.

For each beam, the columns that it crosses are summed, whole and as vectors along z, into a profile,
which is then resampled onto the rows. A cone beam's rows grow taller along its way, so it has a
profile for each of its knots. Other beams have no knots, and one profile a tile.

The views of a group share the transaxial work: on a helix with a whole number of views a turn, each
weight is worked out once for all turns (Keesing 2009, §3.2.3). Where no two views have the same
angle, each is a group of its own, and this is the general kernel.

Images are flat (y, x, z) and data flat (view, channel, row). No shape is checked here.
"""

from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.ct.projector.axial import MOST_REPEATED_WIDTH, add_overlaps, add_repeats
from sinoflow.pipeline.ct.projector.knots import Knots, collect_stretches, knot_count, knot_depth
from sinoflow.pipeline.ct.projector.sums import spread_stretch, spread_taps, sum_stretch, sum_taps
from sinoflow.pipeline.ct.projector.taps import (
    SIDE,
    Beams,
    Box,
    Frame,
    Scratch,
    TracedBeam,
    channels_across,
    collect,
    is_air,
    move_box,
    trace,
)
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.copying import clear_run
from sinoflow.pipeline.jit.simd import LANES, bare_kernel, inline, load, prefetch, splat, store


class Rows(NamedTuple):
    """Where each view's rows lie along z, in slices from the slab's bottom.

    The views are listed group by group.
    """

    group_start: Array  # where each group starts in the list, and where the last ends
    # No row of a group lies below the first of these plus the second times the depth, or above the
    # third plus the fourth times the depth.
    group_bounds: Array
    group_rise: Array  # from each view of a group to the next, if the same whole slices; else 0
    view_index: Array  # each listed view's index in the data
    source_z: Array
    bottom_z: Array  # the lower edge of row 0, at the detector
    height_z: float  # of a row, at the detector
    per_view: int  # the number of rows
    obliquity: Array  # for each (channel, row): the ray's length over its transaxial length


class Buffers(NamedTuple):
    """One thread's profiles, and the rows of each view of a group, between margins of zeros."""

    profile: Array
    profile_margin: int
    profile_stride: int
    rows: Array
    rows_margin: int
    rows_stride: int


@inline
def profile_of(buffers: Buffers, knot: int) -> int:
    """Return the index at which a knot's profile starts. The knots use the first two in turn."""
    return buffers.profile_margin + (knot & 1) * buffers.profile_stride


@inline
def _move_rows(
    rows: Rows,
    group: int,
    channel: int,
    channels: int,
    data: Array,
    buffers: Buffers,
    outward: bool,
) -> None:
    """Add one channel's buffered rows to the data and clear them, if `outward`, or fetch them."""
    whole, first_row = rows.per_view & -LANES, channel * rows.per_view
    at = buffers.rows_margin
    for member in range(rows.group_start[group], rows.group_start[group + 1]):
        to = (rows.view_index[member] * channels + channel) * rows.per_view
        for r in range(0, whole, LANES):
            prefetch(data, to + r + 3 * rows.per_view)
            obliquity = load(rows.obliquity, first_row + r)
            if outward:
                store(data, to + r, load(data, to + r) + obliquity * load(buffers.rows, at + r))
                store(buffers.rows, at + r, splat(0))
            else:
                store(buffers.rows, at + r, obliquity * load(data, to + r))
        for r in range(whole, rows.per_view):
            if outward:
                data[to + r] += rows.obliquity[first_row + r] * buffers.rows[at + r]
            else:
                buffers.rows[at + r] = rows.obliquity[first_row + r] * data[to + r]
        if outward and whole < rows.per_view:
            store(buffers.rows, at + whole, splat(0))
        at += buffers.rows_stride


@inline
def _bottom(rows: Rows, member: int, depth: float) -> float:
    """Return the lower edge of a view's row 0 at a depth, in slices."""
    return float(rows.source_z[member] + depth * (rows.bottom_z[member] - rows.source_z[member]))


@inline
def _turns_within(rows: Rows, group: int, depth: float, slices: int) -> tuple[int, int, float]:
    """Return the first view of a group to cross the slices, how many do, and the first's bottom.

    The group's views must rise by the same whole number of slices from each to the next.
    """
    start, rise = rows.group_start[group], rows.group_rise[group]
    bottom = _bottom(rows, start, depth)
    first = max(int(np.floor(-(bottom + rows.per_view * rows.height_z * depth) / rise)) + 1, 0)
    stop = min(int(np.ceil((slices - bottom) / rise)), rows.group_start[group + 1] - start)
    return first, stop - first, bottom + first * rise


@inline
def _profile_to_rows(
    rows: Rows, group: int, depth: float, slices: int, buffers: Buffers, profile_at: int
) -> None:
    """Add a profile at one depth to the buffered rows of each view of a group."""
    height, rise = rows.height_z * depth, rows.group_rise[group]
    per_height, to = 1 / height, buffers.rows_margin
    if rise and height <= MOST_REPEATED_WIDTH:
        first, turns, bottom = _turns_within(rows, group, depth, slices)
        lowest = np.floor(bottom)
        count = int(np.ceil(bottom - lowest + rows.per_view * height))
        add_repeats(
            buffers.profile, (profile_at + int(lowest), rise), count,
            bottom - lowest, height, per_height,
            buffers.rows, (to + first * buffers.rows_stride, buffers.rows_stride),
            rows.per_view, turns,
        )  # fmt: skip
        return
    for member in range(rows.group_start[group], rows.group_start[group + 1]):
        add_overlaps(
            buffers.profile, profile_at, slices,
            _bottom(rows, member, depth), height, per_height, per_height,
            buffers.rows, to, rows.per_view, None,
        )  # fmt: skip
        to += buffers.rows_stride


@inline
def _rows_to_profile(
    rows: Rows, group: int, depth: float, slices: int, buffers: Buffers, profile_at: int
) -> None:
    """Add the buffered rows of a group to a profile: the transpose of `_profile_to_rows`."""
    height, rise = rows.height_z * depth, rows.group_rise[group]
    per_height, at = 1 / height, buffers.rows_margin
    if rise and per_height <= MOST_REPEATED_WIDTH:
        first, turns, bottom = _turns_within(rows, group, depth, slices)
        lowest = np.floor(bottom)
        count = int(np.ceil(bottom - lowest + rows.per_view * height))
        add_repeats(
            buffers.rows, (at + first * buffers.rows_stride, buffers.rows_stride), rows.per_view,
            (lowest - bottom) * per_height, per_height, 1.0,
            buffers.profile, (profile_at + int(lowest), rise), count, turns,
        )  # fmt: skip
        return
    for member in range(rows.group_start[group], rows.group_start[group + 1]):
        add_overlaps(
            buffers.rows, at, rows.per_view,
            -_bottom(rows, member, depth) * per_height, per_height, height, 1.0,
            buffers.profile, profile_at, slices, None,
        )  # fmt: skip
        at += buffers.rows_stride


@inline
def _slices_seen(rows: Rows, group: int, one: float, other: float, slices: int) -> tuple[int, int]:
    """Return the range of slices that a group sees between two depths. It starts on a vector."""
    low, fall = rows.group_bounds[group, 0], rows.group_bounds[group, 1]
    high, rise = rows.group_bounds[group, 2], rows.group_bounds[group, 3]
    bottom, top = low + min(one * fall, other * fall), high + max(one * rise, other * rise)
    if top <= 0 or bottom >= slices:
        return 0, 0
    return int(max(bottom, 0)) & -LANES, int(min(top + 1, slices))


@inline
def _channels_seen(
    beams: Beams, rows: Rows, knots: Knots | None, group: int, box: Box, slices: int
) -> tuple[int, int]:
    """Return the channels in which a group meets a box, or none if it passes above or below."""
    near, far = (1.0, 1.0) if knots is None else (knots.least_depth, knots.most_depth)
    z0, z1 = _slices_seen(rows, group, near, far, slices)
    return channels_across(beams, group, box) if z0 < z1 else (0, 0)


@inline
def _knots_and_slices(
    knots: Knots, beam: TracedBeam, rows: Rows, group: int, slices: int
) -> tuple[int, int, int]:
    """Return how many knots a beam has in a tile, or 0 if it misses, and the slices it sees."""
    path_mm, depth_at, depth_step = beam[3:]
    count = knot_count(knots, path_mm)
    first = knot_depth(knots, count, 0, depth_at, depth_step)
    last = knot_depth(knots, count, count - 1, depth_at, depth_step)
    z0, z1 = _slices_seen(rows, group, first, last, slices)
    return count if z0 < z1 else 0, z0, z1


@inline
def _planar_taps(work: Scratch, slices: int, beam: TracedBeam) -> tuple[int, bool]:
    """Return how many taps a beam without knots has, and whether they are left uncollected."""
    count, line0, line1 = beam[:3]
    uncollected = slices <= LANES and line1 - line0 == SIDE
    return count * SIDE if uncollected else collect(work, count, line0, line1), uncollected


@inline
def _planar_forward(
    beam: TracedBeam,
    rows: Rows,
    group: int,
    slices: int,
    work: Scratch,
    buffers: Buffers,
) -> None:
    z0, z1 = _slices_seen(rows, group, 1.0, 1.0, slices)
    taps, uncollected = _planar_taps(work, slices, beam)
    if taps:
        sum_taps(work, taps, uncollected, z0, z1, buffers.profile, buffers.profile_margin)
        _profile_to_rows(rows, group, 1.0, slices, buffers, buffers.profile_margin)


@inline
def _planar_back(
    beam: TracedBeam,
    rows: Rows,
    group: int,
    slices: int,
    work: Scratch,
    buffers: Buffers,
) -> None:
    (z0, z1), margin = _slices_seen(rows, group, 1.0, 1.0, slices), buffers.profile_margin
    taps, uncollected = _planar_taps(work, slices, beam)
    if taps:
        clear_run(buffers.profile, margin + z0, margin + z1)
        _rows_to_profile(rows, group, 1.0, slices, buffers, margin)
        spread_taps(work, taps, uncollected, z0, z1, buffers.profile, margin)


@inline
def _cone_forward(
    knots: Knots,
    beam: TracedBeam,
    rows: Rows,
    group: int,
    slices: int,
    work: Scratch,
    buffers: Buffers,
) -> None:
    count, z0, z1 = _knots_and_slices(knots, beam, rows, group, slices)
    if count == 0:
        return
    (depth_at, depth_step), starts = beam[4:], work.starts
    uncollected = collect_stretches(work, knots, count, beam, slices)
    for knot in range(count):
        if starts[knot] == starts[knot + 2]:
            continue
        own = profile_of(buffers, knot)
        if starts[knot + 1] < starts[knot + 2]:
            sum_stretch(
                work,
                knot,
                uncollected,
                z0,
                z1,
                buffers.profile,
                (own, profile_of(buffers, knot + 1)),
            )
        depth = knot_depth(knots, count, knot, depth_at, depth_step)
        _profile_to_rows(rows, group, depth, slices, buffers, own)


@inline
def _cone_back(
    knots: Knots,
    beam: TracedBeam,
    rows: Rows,
    group: int,
    slices: int,
    work: Scratch,
    buffers: Buffers,
) -> None:
    count, z0, z1 = _knots_and_slices(knots, beam, rows, group, slices)
    if count == 0:
        return
    (depth_at, depth_step), starts = beam[4:], work.starts
    uncollected = collect_stretches(work, knots, count, beam, slices)
    for knot in range(count):
        if starts[knot] == starts[knot + 2]:
            continue
        own = profile_of(buffers, knot)
        clear_run(buffers.profile, own + z0, own + z1)
        depth = knot_depth(knots, count, knot, depth_at, depth_step)
        _rows_to_profile(rows, group, depth, slices, buffers, own)
        if starts[knot] < starts[knot + 1]:
            profiles_at = profile_of(buffers, knot - 1), own
            spread_stretch(work, knot - 1, uncollected, z0, z1, buffers.profile, profiles_at)


@bare_kernel
def forward(
    first_ray: int,
    last_ray: int,
    columns: Array,
    frame: Frame,
    boxes: Array,
    beams: Beams,
    rows: Rows,
    knots: Knots | None,
    work: Scratch,
    buffers: Buffers,
    data: Array,
) -> None:
    """Add the boxes' forward projection to `data`, for the beams from `first_ray` to `last_ray`.

    Beams are numbered group · channels + channel, and `last_ray` is left out.
    """
    channels, slices = len(beams.end_u_mm) - 1, frame[3]
    for n in range(len(boxes)):
        box = boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3]
        if is_air(columns, frame, box, (0, slices)):
            continue
        move_box(columns, frame, box, work, False)
        for group in range(first_ray // channels, (last_ray + channels - 1) // channels):
            low, high = _channels_seen(beams, rows, knots, group, box, slices)
            before = group * channels
            for channel in range(max(low, first_ray - before), min(high, last_ray - before)):
                beam = trace(beams, group, channel, box, False, work)
                if knots is None:  # numba compiles only the branch that the type allows
                    _planar_forward(beam, rows, group, slices, work, buffers)
                else:
                    _cone_forward(knots, beam, rows, group, slices, work, buffers)
                _move_rows(rows, group, channel, channels, data, buffers, True)


@bare_kernel
def back(
    columns: Array,
    frame: Frame,
    boxes: Array,
    beams: Beams,
    rows: Rows,
    knots: Knots | None,
    work: Scratch,
    buffers: Buffers,
    data: Array,
    by_depth: bool,
) -> None:
    """Overwrite the boxes' columns with the back projection of the data.

    `by_depth` divides each weight by its depth, for fan-beam FBP.
    """
    channels, slices = len(beams.end_u_mm) - 1, frame[3]
    for n in range(len(boxes)):
        box = boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3]
        clear_run(work.tile, 0, len(work.tile))
        for group in range(len(beams.poses)):
            low, high = _channels_seen(beams, rows, knots, group, box, slices)
            for channel in range(low, high):
                _move_rows(rows, group, channel, channels, data, buffers, False)
                beam = trace(beams, group, channel, box, by_depth, work)
                if knots is None:
                    _planar_back(beam, rows, group, slices, work, buffers)
                else:
                    _cone_back(knots, beam, rows, group, slices, work, buffers)
        move_box(columns, frame, box, work, True)
