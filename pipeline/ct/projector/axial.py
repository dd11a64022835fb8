"""The axial half of the distance-driven model resamples slices to rows and back, by overlap."""

import math

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.shuffles import POINT, pick, whole_and_part
from sinoflow.pipeline.jit.simd import (
    LANES,
    Indices,
    Vector,
    floor,
    inline,
    iota,
    load,
    maximum,
    minimum,
    round_up,
    store,
    truncate,
)

MOST_REPEATED_WIDTH = 3


def margin_for(widest_cell: float) -> int:
    """Return the zeros that `add_overlaps` needs around a source, for cells up to this wide."""
    return round_up(math.ceil((LANES + 1) * widest_cell) + 3 * LANES + 2)


@inline
def _add_vectors(
    source: Array,
    start: float,
    width: float,
    form: tuple[int, int],
    gain: float,
    target: Array,
    places: tuple[int, int],
    twin: tuple[int, int] | None,
) -> None:
    """Run the loop of `add_overlaps` from the target's first place to its last.

    `form` holds the cells that a lane may touch, and those that a whole vector may.
    """
    span, lane_step = form[1], int(width * 2.0**POINT + 0.5)
    fixed, step = int(start * 2.0**32), int(width * LANES * 2.0**32)
    for to in range(places[0], places[1], LANES):
        base, offset = fixed >> 32, (fixed & 0xFFFFFFFF) >> (32 - POINT)
        if span < 256:
            cell, begin = whole_and_part(offset, lane_step)
        else:
            position = iota() * width + offset * 2.0**-POINT
            cell, begin = truncate(position), position - floor(position) + 1
        _add_vector(source, base, cell, begin, width, form, gain, target, to)
        if twin is not None:  # the compiler works out the weights once for both
            _add_vector(
                source, base + twin[0], cell, begin, width, form, gain, target, to + twin[1]
            )
        fixed += step


@inline
def _add_vector(
    source: Array, base: int, cell: Indices, begin: Vector, width: float, form: tuple[int, int],
    gain: float, target: Array, to: int,
) -> None:  # fmt: skip
    """Add one vector of integrals, each of which starts `begin` − 1 into source[base + cell]."""
    taps, span = form
    left = begin * gain + gain * (width - 2)  # what lies beyond the first cell
    if taps == 2:
        left = maximum(left, 0)
        weight = gain * width - left
    else:
        weight = begin * -gain + 2 * gain
    total = load(target, to) + weight * pick(source, base, cell, 0, span)
    for tap in range(1, taps - 1):
        weight = minimum(left, gain)
        total += weight * pick(source, base, cell, tap, span)
        left -= weight
    store(target, to, total + left * pick(source, base, cell, taps - 1, span))


@inline
def add_overlaps(
    source: Array,
    at: int,
    size: int,
    start: float,
    width: float,
    per_width: float,
    gain: float,
    target: Array,
    to: int,
    count: int,
    twin: tuple[int, int] | None,
) -> None:
    """Add to target[to + i] the source's integral over one `width` from start + i · width on.

    The integral is multiplied by `gain`, and `per_width` is 1 / width. The source is `size` unit
    cells from `at` on, with `margin_for` zeros on each side. The target has room for `count`
    rounded up to whole vectors. `twin` gives the steps to a second source and a second target.
    """
    first = int(max(-start * per_width, 0.0)) & -LANES
    reach = (size - start) * per_width
    if reach <= 0:
        return
    places, start = (to + first, to + min(int(reach) + 1, count)), at + start + first * width
    taps = int(np.ceil(width)) + 1
    span = int((LANES - 1) * width + 1.001) + taps
    if taps == 2:  # the usual widths get loops that the compiler unrolls
        _add_vectors(source, start, width, (2, 2 * LANES), gain, target, places, twin)
    elif taps == 3 and span <= 2 * LANES:
        _add_vectors(source, start, width, (3, 2 * LANES), gain, target, places, twin)
    else:
        _add_vectors(source, start, width, (taps, span), gain, target, places, twin)


@inline
def _weight(low: Vector, high: Vector, cell: Vector, gain: float) -> Vector:
    """Return the overlap of each lane's span with a cell, times the gain."""
    return maximum(minimum(high, cell + 1) - maximum(low, cell), 0) * gain


@inline
def _repeat(
    spans: tuple[Vector, float, int, float],
    taps: int,
    span: int,
    source: tuple[Array, int, int],
    target: tuple[Array, int, int],
    repeats: int,
) -> None:
    """Add one vector to each target, whose lanes each span at most `taps` cells of the source."""
    (position, width, size, gain), (values, at, step), (sums, to, stride) = spans, source, target
    low, high = maximum(position, 0), minimum(position + width, size)
    cell = floor(low)
    a, b = _weight(low, high, cell, gain), _weight(low, high, cell + 1, gain)
    c = _weight(low, high, cell + 2, gain) if taps > 2 else a
    d = _weight(low, high, cell + 3, gain) if taps > 3 else a
    where = truncate(cell)
    # A load that overlaps the store just before it must wait until that has reached the cache. So
    # where the targets overlap, every other one is taken first.
    phases = 1 if stride >= LANES else 2
    for phase in range(phases):
        for n in range(phase, repeats, phases):
            here, there = at + n * step, to + n * stride
            total = a * pick(values, here, where, 0, span)
            total += b * pick(values, here, where, 1, span)
            if taps > 2:
                total += c * pick(values, here, where, 2, span)
            if taps > 3:
                total += d * pick(values, here, where, 3, span)
            store(sums, there, load(sums, there) + total)


@inline
def add_repeats(
    source: Array,
    sources: tuple[int, int],
    size: int,
    start: float,
    width: float,
    gain: float,
    target: Array,
    targets: tuple[int, int],
    count: int,
    repeats: int,
) -> None:
    """Do what `add_overlaps` does for several sources and targets, with the same weights.

    `sources` and `targets` are each the first one's index and the step to the next. Only the first
    `size` cells of each source count, and the width is at most MOST_REPEATED_WIDTH. The repeats are
    not clipped, so both arrays need margins.
    """
    steps = iota() * width
    for first in range(0, count, LANES):
        base = max(np.floor(start), 0.0)
        spans = steps + (start - base), width, size - int(base), gain
        reach = min(size - int(base), int(start - base + LANES * width) + 1)
        read = source, sources[0] + int(base), sources[1]
        written = target, targets[0] + first, targets[1]
        # Each call has constants for the compiler to unroll.
        if reach <= LANES and width <= 1:
            _repeat(spans, 2, LANES, read, written, repeats)
        elif reach <= LANES and width <= 2:
            _repeat(spans, 3, LANES, read, written, repeats)
        elif reach <= LANES:
            _repeat(spans, 4, LANES, read, written, repeats)
        elif reach <= 2 * LANES and width <= 2:
            _repeat(spans, 3, 2 * LANES, read, written, repeats)
        elif reach <= 2 * LANES:
            _repeat(spans, 4, 2 * LANES, read, written, repeats)
        else:
            _repeat(spans, 4, reach, read, written, repeats)
        start += LANES * width
