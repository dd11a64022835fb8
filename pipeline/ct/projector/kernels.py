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
    Beams,
    Box,
    Frame,
    Scratch,
    TracedBeam,
    channels_across,
    clear_run,
    collect,
    is_air,
    move_tile,
    trace,
)
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import LANES, bare_kernel, inline, load, prefetch, store

#: The first slice that a group sees, the one after its last, and the slab's number of slices.
_SliceSpan = tuple[int, int, int]


class Rows(NamedTuple):
    """Where each view's rows lie along z, in slices from the slab's bottom.

    The views are listed group by group.
    """

    group_start: Array  # where each group starts in the list, and where the last ends
    group_slices: Array  # the first and last-plus-one slice that each group can see
    group_rise: Array  # from each view of a group to the next, if the same whole slices; else 0
    view_index: Array  # each listed view's index in the data
    source_z: Array
    bottom_z: Array  # the lower edge of row 0, at the detector
    height_z: float  # of a row, at the detector
    per_view: int  # the number of rows
    obliquity: Array  # for each (channel, row): the ray's length over its transaxial length


class Buffers(NamedTuple):
    """One thread's two profiles, and the rows of each view of a group, between margins of zeros."""

    profile: Array
    profile_margin: int
    profile_stride: int
    rows: Array
    rows_margin: int
    rows_stride: int


@inline
def profile_of(buffers: Buffers, knot: int) -> int:
    """Return the index at which a knot's profile starts. The knots use the two profiles in turn."""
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
            else:
                store(buffers.rows, at + r, obliquity * load(data, to + r))
        for r in range(whole, rows.per_view):
            if outward:
                data[to + r] += rows.obliquity[first_row + r] * buffers.rows[at + r]
            else:
                buffers.rows[at + r] = rows.obliquity[first_row + r] * data[to + r]
        if outward:
            clear_run(buffers.rows, at, at + rows.per_view)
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
            buffers.rows, to, rows.per_view,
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
            buffers.profile, profile_at, slices,
        )  # fmt: skip
        at += buffers.rows_stride


@inline
def _seen(beams: Beams, rows: Rows, group: int, box: Box) -> tuple[int, int, int, int]:
    """Return the ranges of channels and of slices in which a group meets a box.

    A group that passes above or below gets no channels, as the loops for thin tiles take every
    slice.
    """
    z0, z1 = rows.group_slices[group, 0], rows.group_slices[group, 1]
    low, high = channels_across(beams, group, box) if z0 < z1 else (0, 0)
    return low, high, z0, z1


@inline
def _planar_taps(work: Scratch, side: int, slices: int, beam: TracedBeam) -> tuple[int, bool]:
    """Return how many taps a beam without knots has, and whether they are left uncollected."""
    count, line0, line1 = beam[:3]
    uncollected = slices <= LANES and line1 - line0 == side
    return count * side if uncollected else collect(work, side, count, line0, line1), uncollected


@inline
def _planar_forward(
    beam: TracedBeam,
    side: int,
    rows: Rows,
    group: int,
    span: _SliceSpan,
    work: Scratch,
    buffers: Buffers,
) -> None:
    z0, z1, slices = span
    taps, uncollected = _planar_taps(work, side, slices, beam)
    if taps:
        sum_taps(work, taps, uncollected, z0, z1, buffers.profile, buffers.profile_margin)
        _profile_to_rows(rows, group, 1.0, slices, buffers, buffers.profile_margin)


@inline
def _planar_back(
    beam: TracedBeam,
    side: int,
    rows: Rows,
    group: int,
    span: _SliceSpan,
    work: Scratch,
    buffers: Buffers,
) -> None:
    (z0, z1, slices), margin = span, buffers.profile_margin
    taps, uncollected = _planar_taps(work, side, slices, beam)
    if taps:
        clear_run(buffers.profile, margin + z0, margin + z1)
        _rows_to_profile(rows, group, 1.0, slices, buffers, margin)
        spread_taps(work, taps, uncollected, z0, z1, buffers.profile, margin)


@inline
def _cone_forward(
    knots: Knots,
    beam: TracedBeam,
    side: int,
    rows: Rows,
    group: int,
    span: _SliceSpan,
    work: Scratch,
    buffers: Buffers,
) -> None:
    (path_mm, depth_at, depth_step), (z0, z1, slices) = beam[3:], span
    count, starts = knot_count(knots, side, path_mm), work.starts
    uncollected = collect_stretches(work, knots, count, side, beam, slices)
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
    side: int,
    rows: Rows,
    group: int,
    span: _SliceSpan,
    work: Scratch,
    buffers: Buffers,
) -> None:
    (path_mm, depth_at, depth_step), (z0, z1, slices) = beam[3:], span
    count, starts = knot_count(knots, side, path_mm), work.starts
    uncollected = collect_stretches(work, knots, count, side, beam, slices)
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
    channels, side = len(beams.end_u_mm) - 1, beams.side
    for n in range(len(boxes)):
        box = boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3]
        if is_air(columns, frame, box):
            continue
        move_tile(columns, frame, box, side, work, False)
        for group in range(first_ray // channels, (last_ray + channels - 1) // channels):
            low, high, z0, z1 = _seen(beams, rows, group, box)
            before, span = group * channels, (z0, z1, frame[3])
            for channel in range(max(low, first_ray - before), min(high, last_ray - before)):
                beam = trace(beams, group, channel, box, False, work)
                if knots is None:  # numba compiles only the branch that the type allows
                    _planar_forward(beam, side, rows, group, span, work, buffers)
                else:
                    _cone_forward(knots, beam, side, rows, group, span, work, buffers)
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
    channels, side = len(beams.end_u_mm) - 1, beams.side
    for n in range(len(boxes)):
        box = boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3]
        clear_run(work.tile, 0, len(work.tile))
        for group in range(len(beams.poses)):
            low, high, z0, z1 = _seen(beams, rows, group, box)
            span = z0, z1, frame[3]
            for channel in range(low, high):
                _move_rows(rows, group, channel, channels, data, buffers, False)
                beam = trace(beams, group, channel, box, by_depth, work)
                if knots is None:
                    _planar_back(beam, side, rows, group, span, work, buffers)
                else:
                    _cone_back(knots, beam, side, rows, group, span, work, buffers)
        move_tile(columns, frame, box, side, work, True)
