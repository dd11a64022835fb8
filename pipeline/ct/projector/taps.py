"""The transaxial half of the distance-driven model finds each beam's taps in a tile.

The model is that of De Man and Basu 2004. A tile lies in a scratch array as (y, x, z), with z
padded to `stride`.
"""

from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.copying import copy_run
from sinoflow.pipeline.jit.simd import (
    LANES,
    aligned_zeros,
    floor,
    inline,
    iota,
    maximum,
    minimum,
    store,
    where_less,
)

# A larger tile spreads the cost of setting up each beam over more voxels. At this size, a tile of a
# few hundred slices still fits the last level of cache.
SIDE = 64

#: A box as y0, y1, x0, x1, in voxels. The ends y1 and x1 are left out.
Box = tuple[int, int, int, int]
#: A frame as the first y, the first x, the number of columns along x, and the number of slices.
Frame = tuple[int, int, int, int]
#: How a beam crosses a tile: the candidates on each line, the first line that counts and the one
#: after the last, the path from line to line in mm, the depth at line 0, and its step a line.
TracedBeam = tuple[int, int, int, float, float, float]


class Beams(NamedTuple):
    """The channels' edges in the gantry's frame (u along the channels, w along the central ray).

    Edge c ends at (end_u[c], end_w[c]). It starts at the source, or runs along w if parallel.
    """

    end_u_mm: Array
    end_w_mm: Array
    divergent: bool
    poses: Array  # for each group of views: cos θ, sin θ, and the source's u and w
    low_x_mm: float  # the grid's corner
    low_y_mm: float
    voxel_x_mm: float
    voxel_y_mm: float


class Scratch(NamedTuple):
    """One thread's working memory."""

    tile: Array
    stride: int  # from one column of the tile to the next
    shares: Array  # each candidate's weight in mm, as (tap of the line, line)
    places: Array  # the index in the tile at which each candidate's column starts
    # Without knots these two hold the weight and the place of each tap that counts. With knots
    # they hold each candidate's weight at the knot before it, and the numbers of those that count.
    weights: Array
    offsets: Array
    later_weights: Array  # each candidate's weight at the knot after it
    starts: Array  # where each stretch between two knots starts in `offsets`
    line_starts: Array  # the same for each line


def scratch_for(slices: int) -> Scratch:
    """Return one thread's working memory."""
    lines = -(-slices // 16)
    # A column is an odd number of cache lines, and a line of the tile an odd number of columns,
    # so that the columns along a beam spread over the cache's sets.
    stride = LANES if slices <= LANES else 16 * (lines + 1 - lines % 2)
    room = SIDE * (SIDE + 2)
    return Scratch(
        aligned_zeros((SIDE * (SIDE + 1) * stride,)),
        stride,
        aligned_zeros((room,)),
        np.zeros(room, np.int32),
        aligned_zeros((room,)),
        np.zeros(room, np.int32),
        aligned_zeros((room,)),
        np.zeros(SIDE + 2, np.int64),
        np.zeros(SIDE + 1, np.int64),
    )


@inline
def edge_of(beams: Beams, group: int, edge: int) -> tuple[float, float, float, float]:
    """Return an edge's start, from the grid's corner, and its run to the detector, in voxels."""
    cos, sin = beams.poses[group, 0], beams.poses[group, 1]
    u, w = beams.poses[group, 2], beams.poses[group, 3]
    if not beams.divergent:
        u = beams.end_u_mm[edge]
    du, dw = beams.end_u_mm[edge] - u, beams.end_w_mm[edge] - w
    per_x, per_y = 1 / beams.voxel_x_mm, 1 / beams.voxel_y_mm
    return (
        (u * cos - w * sin - beams.low_x_mm) * per_x,
        (u * sin + w * cos - beams.low_y_mm) * per_y,
        (du * cos - dw * sin) * per_x,
        (du * sin + dw * cos) * per_y,
    )


@inline
def _edges_before(beams: Beams, group: int, box: Box, side: float) -> int:
    """Return how many edges have all of the box (side = 1) or any of it (side = -1) beyond them."""
    y0, y1, x0, x1 = box
    low, high = 0, len(beams.end_u_mm)
    while low < high:
        middle = (low + high) // 2
        x, y, dx, dy = edge_of(beams, group, middle)
        beyond = (x0 + x1 - 2 * x) * dy - (y0 + y1 - 2 * y) * dx
        if beyond > side * (abs(dy) * (x1 - x0) + abs(dx) * (y1 - y0)):
            low = middle + 1
        else:
            high = middle
    return low


@inline
def channels_across(beams: Beams, group: int, box: Box) -> tuple[int, int]:
    """Return the range of channels whose beams touch a box that lies in front of the source."""
    first = max(_edges_before(beams, group, box, 1.0) - 1, 0)
    return first, min(_edges_before(beams, group, box, -1.0), len(beams.end_u_mm) - 1)


@inline
def lines_reaching(at: float, slope: float, line0: int, line1: int) -> tuple[int, int]:
    """Return the part of a range of lines on which at + slope · line is positive."""
    if slope == 0:
        return line0, line1 if at > 0 else line0
    crossing = min(max(-at / slope + 1, line0), line1)  # the first line past it
    return (int(crossing), line1) if slope > 0 else (line0, int(crossing))


@inline
def trace(
    beams: Beams, group: int, channel: int, box: Box, by_depth: bool, work: Scratch
) -> TracedBeam:
    """Write a beam's candidate taps in one box into `work`, and return how it crosses the tile.

    `by_depth` divides each weight by its depth, for fan-beam FBP.
    """
    ax, ay, adx, ady = edge_of(beams, group, channel)
    bx, by, bdx, bdy = edge_of(beams, group, channel + 1)
    dx, dy = (adx + bdx) / 2, (ady + bdy) / 2
    length_mm = np.sqrt((dx * beams.voxel_x_mm) ** 2 + (dy * beams.voxel_y_mm) ** 2)
    line0, line1, left, right = box
    line_stride, cell_stride = (SIDE + 1) * work.stride, work.stride
    if abs(dx) > abs(dy):  # from here on, y is the main direction
        ax, ay, adx, ady, bx, by, bdx, bdy, dy = ay, ax, ady, adx, by, bx, bdy, bdx, dx
        line0, line1, left, right = left, right, line0, line1
        line_stride, cell_stride = cell_stride, line_stride
    top, corner = line0 & -SIDE, left & -SIDE
    low_slope, high_slope = adx / ady, bdx / bdy
    low_at = ax + (top + 0.5 - ay) * low_slope - corner
    high_at = bx + (top + 0.5 - by) * high_slope - corner
    line0, line1, left, right = line0 - top, line1 - top, left - corner, right - corner
    width_at, widening = high_at - low_at, high_slope - low_slope
    if width_at + widening * (ay + ady - top) < 0:  # at the detector
        low_at, low_slope, width_at, widening = high_at, high_slope, -width_at, -widening
    if work.stride > LANES:
        line0, line1 = lines_reaching(low_at + width_at - left, low_slope + widening, line0, line1)
        line0, line1 = lines_reaching(right - low_at, -low_slope, line0, line1)
    widest = max(width_at + widening * line0, width_at + widening * line1)
    count = int(min(max(widest, 0.0) + 2, SIDE))
    depth_step = 1 / dy
    depth_at = (top + 0.5 - ay) * depth_step
    path_mm = length_mm * abs(depth_step)
    for first in range(line0 & -LANES, line1, LANES):
        line = iota() + first
        low, width = line * low_slope + low_at, line * widening + width_at
        spread = width * (line * depth_step + depth_at) if by_depth else width
        scale = path_mm / maximum(spread, 1e-12)  # behind the source, shares stay negative
        cell = floor(maximum(low, left))
        start, stop = low - cell, minimum(width + (low - cell), right - cell)
        place = line * line_stride + cell * cell_stride
        for tap in range(count):
            share = minimum(stop, tap + 1) - maximum(start, tap)
            # A candidate that misses gets no weight, and a harmless place on its own line.
            at = where_less(0, share, place + tap * cell_stride, line * line_stride)
            store(work.shares, tap * SIDE + first, maximum(share, 0) * scale)
            store(work.places, tap * SIDE + first, at)
    return count, line0, line1, path_mm, depth_at, depth_step


@inline
def collect(work: Scratch, count: int, line0: int, line1: int) -> int:
    """Gather, without a branch, the candidates that have weight, and return how many there are."""
    taps = np.uint64(0)
    for tap in range(count):
        for at in range(np.uint64(tap * SIDE + line0), np.uint64(tap * SIDE + line1)):
            share = work.shares[at]
            work.weights[taps] = share
            work.offsets[taps] = work.places[at]
            taps += np.uint64(share > 0)
    return int(np.int64(taps))


@inline
def is_air(columns: Array, frame: Frame, box: Box, slices: tuple[int, int]) -> bool:
    """Return whether some slices of a box are all zero. `slices` is the first and their number."""
    top, left, width, depth = frame
    for y in range(box[0], box[1]):
        for x in range(box[2], box[3]):
            start, filled = ((y - top) * width + x - left) * depth + slices[0], False
            for at in range(np.uint64(start), np.uint64(start + slices[1])):
                filled |= columns[at] != 0
            if filled:
                return False
    return True


@inline
def move_tile(
    columns: Array,
    frame: Frame,
    box: Box,
    slices: tuple[int, int],
    strides: tuple[int, int, int],
    tile: Array,
    outward: bool,
) -> None:
    """Copy some slices of a box from the flat `columns` into a tile, or if `outward` back.

    `strides` holds the box's first place in the tile, and the steps to the next y and the next x.
    """
    top, left, width, depth = frame
    for y in range(box[0], box[1]):
        for x in range(box[2], box[3]):
            outside = ((y - top) * width + x - left) * depth + slices[0]
            inside = strides[0] + (y - box[0]) * strides[1] + (x - box[2]) * strides[2]
            if outward:
                copy_run(tile, inside, columns, outside, slices[1])
            else:
                copy_run(columns, outside, tile, inside, slices[1])


@inline
def move_box(columns: Array, frame: Frame, box: Box, work: Scratch, outward: bool) -> None:
    """Copy a whole box to its place in the scratch tile, or if `outward` back."""
    line = (SIDE + 1) * work.stride
    strides = box[0] % SIDE * line + box[2] % SIDE * work.stride, line, work.stride
    move_tile(columns, frame, box, (0, frame[3]), strides, work.tile, outward)
