"""The matched CT pair: distance-driven, factorised into a transaxial and an axial half.

For each beam, the columns that it crosses are summed, whole and as vectors along z, into one
profile for each short stretch (a *bin*) of its way. The profile is then laid onto the rows. A bin
is so short that the steepest ray rises by half a slice or less in it.

Views that differ only in z form a group, and share the transaxial work: on a helix with a whole
number of views a turn, each weight is worked out once for all turns (Keesing 2009, §3.2.3).
Where no two views are alike, each is a group of its own, and this is the general kernel.

Images are flat (y, x, z) and data flat (view, channel, row). No shape is checked here.
"""

from typing import Any, NamedTuple

import numpy as np

from pipeline.ct.axial import add_overlaps, add_repeats
from pipeline.ct.sums import spread_taps, sum_taps
from pipeline.ct.taps import (
    Beams,
    Scratch,
    channels_across,
    clear_run,
    collect,
    move_tile,
    trace,
)
from pipeline.grid import Array
from pipeline.simd import LANES, bare_kernel, inline, load, prefetch, store


class Rows(NamedTuple):
    """The views along z, in slices from the slab's bottom. They are listed group by group."""

    group_start: Array  # where each group starts in the list, and where the last ends
    group_slices: Array  # the first and last-plus-one slice that each group can see
    group_rise: Array  # from each view of a group to the next, if the same whole slices; else 0
    place: Array  # in the data
    source_z: Array
    bottom_z: Array  # the lower edge of row 0, at the detector
    height_z: float  # of a row, at the detector
    per_view: int
    cone: bool  # else the rows are parallel planes
    bin_mm: float  # the most that the first and last line of a bin may lie apart
    gain: Array  # a factor for each (channel, row): the ray's slant


class Buffers(NamedTuple):
    """One thread's profile along z, and the rows of each view of a group, between margins."""

    profile: Array
    profile_margin: int
    rows: Array
    rows_margin: int
    rows_stride: int


@inline
def bin_count(side: int, path_mm: float, bin_mm: float) -> int:
    lines = 1 + int(min(bin_mm / path_mm, side))
    return (side + lines - 1) // lines


@inline
def _move_rows(
    rows: Rows, group: int, channel: int, channels: int, data: Array, keep: Buffers, outward: bool
) -> None:
    """Add one channel's buffered rows to the data and clear them, or fetch them from there."""
    whole, gain = rows.per_view & -LANES, channel * rows.per_view
    at = keep.rows_margin
    for member in range(rows.group_start[group], rows.group_start[group + 1]):
        to = (rows.place[member] * channels + channel) * rows.per_view
        for r in range(0, whole, LANES):
            prefetch(data, to + r + 3 * rows.per_view)
            slant = load(rows.gain, gain + r)
            if outward:
                store(data, to + r, load(data, to + r) + slant * load(keep.rows, at + r))
            else:
                store(keep.rows, at + r, slant * load(data, to + r))
        for r in range(whole, rows.per_view):
            if outward:
                data[to + r] += rows.gain[gain + r] * keep.rows[at + r]
            else:
                keep.rows[at + r] = rows.gain[gain + r] * data[to + r]
        if outward:
            clear_run(keep.rows, at, at + rows.per_view)
        at += keep.rows_stride


@inline
def _bottom(rows: Rows, member: int, depth: float) -> float:
    """The lower edge of a view's row 0."""
    return float(rows.source_z[member] + depth * (rows.bottom_z[member] - rows.source_z[member]))


@inline
def _turns_within(rows: Rows, group: int, depth: float, slices: int) -> tuple[int, int, float]:
    """Of an evenly rising group: the first view to cross the slices, how many do, its bottom."""
    start, rise = rows.group_start[group], rows.group_rise[group]
    bottom = _bottom(rows, start, depth)
    first = max(int(np.floor(-(bottom + rows.per_view * rows.height_z * depth) / rise)) + 1, 0)
    stop = min(int(np.ceil((slices - bottom) / rise)), rows.group_start[group + 1] - start)
    return first, stop - first, bottom + first * rise


@inline
def _profile_to_rows(rows: Rows, group: int, depth: float, slices: int, keep: Buffers) -> None:
    height, rise = rows.height_z * depth, rows.group_rise[group]
    per_height, to = 1 / height, keep.rows_margin
    if rise and height <= 2:
        first, turns, bottom = _turns_within(rows, group, depth, slices)
        add_repeats(
            keep.profile, (keep.profile_margin, rise), bottom, height, per_height,
            keep.rows, (to + first * keep.rows_stride, keep.rows_stride), rows.per_view, turns,
        )  # fmt: skip
        return
    for member in range(rows.group_start[group], rows.group_start[group + 1]):
        add_overlaps(
            keep.profile, keep.profile_margin, slices,
            _bottom(rows, member, depth), height, per_height, per_height,
            keep.rows, to, rows.per_view,
        )  # fmt: skip
        to += keep.rows_stride


@inline
def _rows_to_profile(rows: Rows, group: int, depth: float, slices: int, keep: Buffers) -> None:
    height, rise = rows.height_z * depth, rows.group_rise[group]
    per_height, at = 1 / height, keep.rows_margin
    if rise and per_height <= 2:
        first, turns, bottom = _turns_within(rows, group, depth, slices)
        lowest = np.floor(bottom)
        count = int(np.ceil(bottom - lowest + rows.per_view * height))
        add_repeats(
            keep.rows, (at + first * keep.rows_stride, keep.rows_stride),
            (lowest - bottom) * per_height, per_height, 1.0,
            keep.profile, (keep.profile_margin + int(lowest), rise), count, turns,
        )  # fmt: skip
        return
    for member in range(rows.group_start[group], rows.group_start[group + 1]):
        add_overlaps(
            keep.rows, at, rows.per_view,
            -_bottom(rows, member, depth) * per_height, per_height, height, 1.0,
            keep.profile, keep.profile_margin, slices,
        )  # fmt: skip
        at += keep.rows_stride


@inline
def _seen(beams: Beams, rows: Rows, group: int, box: Any) -> tuple[int, int, int, int]:
    """The channels and the slices in which a group meets a box.

    One that passes above or below gets no channels: the loops for thin tiles take every slice.
    """
    z0, z1 = rows.group_slices[group, 0], rows.group_slices[group, 1]
    low, high = channels_across(beams, group, box) if z0 < z1 else (0, 0)
    return low, high, z0, z1


@inline
def _is_air(columns: Array, frame: Any, box: Any) -> bool:
    top, left, width, slices = frame
    for y in range(box[0], box[1]):
        start = ((y - top) * width + box[2] - left) * slices
        for at in range(start, start + (box[3] - box[2]) * slices):
            if columns[at] != 0:
                return False
    return True


@bare_kernel
def forward(
    first_ray: int,
    last_ray: int,
    columns: Array,
    frame: Any,
    boxes: Array,
    beams: Beams,
    rows: Rows,
    work: Scratch,
    keep: Buffers,
    data: Array,
) -> None:
    """data += the projection of the boxes, for rays numbered group · channels + channel."""
    channels, side, slices = len(beams.end_u_mm) - 1, beams.side, frame[3]
    for n in range(len(boxes)):
        box = boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3]
        if _is_air(columns, frame, box):
            continue
        move_tile(columns, frame, box, side, work, False)
        for group in range(first_ray // channels, (last_ray + channels - 1) // channels):
            low, high, z0, z1 = _seen(beams, rows, group, box)
            before = group * channels
            for channel in range(max(low, first_ray - before), min(high, last_ray - before)):
                count, line0, line1, path_mm, depth_at, depth_step = trace(
                    beams, group, channel, box, False, work
                )
                bins = bin_count(side, path_mm, rows.bin_mm)
                thin = slices <= LANES and bins == 1 and line1 - line0 == side
                for part in range(bins):
                    start, stop = (
                        np.uint32(part * side) // bins,
                        np.uint32(part * side + side) // bins,
                    )
                    lines = max(start, line0), max(min(stop, line1), 0)
                    taps = count * side if thin else collect(work, side, count, lines[0], lines[1])
                    if taps == 0:
                        continue
                    sum_taps(work, taps, thin, z0, z1, keep.profile, keep.profile_margin)
                    depth = depth_at + depth_step * (start + stop - 1) / 2 if rows.cone else 1.0
                    _profile_to_rows(rows, group, depth, slices, keep)
                _move_rows(rows, group, channel, channels, data, keep, True)


@bare_kernel
def back(
    columns: Array,
    frame: Any,
    boxes: Array,
    beams: Beams,
    rows: Rows,
    work: Scratch,
    keep: Buffers,
    data: Array,
    by_depth: bool,
) -> None:
    """The boxes' columns = the back projection of the data."""
    margin = keep.profile_margin
    channels, side, slices = len(beams.end_u_mm) - 1, beams.side, frame[3]
    for n in range(len(boxes)):
        box = boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3]
        clear_run(work.tile, 0, len(work.tile))
        for group in range(len(beams.poses)):
            low, high, z0, z1 = _seen(beams, rows, group, box)
            for channel in range(low, high):
                _move_rows(rows, group, channel, channels, data, keep, False)
                count, line0, line1, path_mm, depth_at, depth_step = trace(
                    beams, group, channel, box, by_depth, work
                )
                bins = bin_count(side, path_mm, rows.bin_mm)
                thin = slices <= LANES and bins == 1 and line1 - line0 == side
                for part in range(bins):
                    start, stop = (
                        np.uint32(part * side) // bins,
                        np.uint32(part * side + side) // bins,
                    )
                    lines = max(start, line0), max(min(stop, line1), 0)
                    taps = count * side if thin else collect(work, side, count, lines[0], lines[1])
                    if taps == 0:
                        continue
                    clear_run(keep.profile, margin + z0, margin + z1)
                    depth = depth_at + depth_step * (start + stop - 1) / 2 if rows.cone else 1.0
                    _rows_to_profile(rows, group, depth, slices, keep)
                    spread_taps(work, taps, thin, z0, z1, keep.profile, margin)
        move_tile(columns, frame, box, side, work, True)
