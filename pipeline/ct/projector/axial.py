"""The axial half of the distance-driven model resamples slices to rows and back, by overlap."""

import math

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import (
    LANES,
    Vector,
    floor,
    inline,
    iota,
    load,
    maximum,
    minimum,
    permute,
    round_up,
    store,
    where_less,
)

MOST_REPEATED_WIDTH = 3


def margin_for(widest_cell: float) -> int:
    """Return the zeros that `add_overlaps` needs around a source, for cells up to this wide."""
    return round_up(math.ceil((LANES + 1) * widest_cell) + 2 * LANES + 2)


@inline
def _pick(source: Array, at: int, cell: Vector, windows: int) -> Vector:
    """Return source[at + cell] in each lane, for cell < windows · LANES."""
    picked = permute(load(source, at), cell)
    for window in range(1, windows):
        further = permute(load(source, at + window * LANES), cell)
        picked = where_less(cell, window * LANES, picked, further)
    return picked


@inline
def _add_vectors(
    source: Array,
    at: int,
    start: float,
    width: float,
    windows: int,
    gain: float,
    target: Array,
    first: int,
    stop: int,
) -> None:
    """Run the loop of `add_overlaps` over target[first:stop], for a width of at most `windows`."""
    steps = iota() * width
    for to in range(first, stop, LANES):
        whole = np.floor(start)
        position = steps + (start - whole)
        cell = minimum(floor(position), windows * LANES - 1)
        begin = position - cell
        end = begin + width
        base = at + int(whole)
        total = (minimum(end, 1) - begin) * _pick(source, base, cell, windows)
        for tap in range(1, windows):
            total += minimum(maximum(end - tap, 0), 1) * _pick(source, base + tap, cell, windows)
        total += maximum(end - windows, 0) * _pick(source, base + windows, cell, windows)
        store(target, to, load(target, to) + total * gain)
        start += LANES * width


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
) -> None:
    """Add to target[to + i] the source's integral over one `width` from start + i · width on.

    The integral is multiplied by `gain`, and `per_width` is 1 / width. The source is `size` unit
    cells from `at` on, with `margin_for` zeros on each side. The target has room for `count`
    rounded up to whole vectors. Loads and permutes stand in for gathers.
    """
    first = int(max(-start * per_width, 0.0)) & -LANES
    reach = (size - start) * per_width
    if reach <= 0:
        return
    stop = to + min(int(reach) + 1, count)
    start += first * width
    if width <= 1:  # the usual widths get loops that the compiler unrolls
        _add_vectors(source, at, start, width, 1, gain, target, to + first, stop)
    elif width <= 2:
        _add_vectors(source, at, start, width, 2, gain, target, to + first, stop)
    else:
        _add_vectors(source, at, start, width, int(width) + 1, gain, target, to + first, stop)


@inline
def _weight(low: Vector, high: Vector, cell: Vector, gain: float) -> Vector:
    """Return the overlap of each lane's span with a cell, times the gain."""
    return maximum(minimum(high, cell + 1) - maximum(low, cell), 0) * gain


@inline
def _repeat(
    spans: tuple[Vector, float, int, float],
    taps: int,
    windows: int,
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
    # A load that overlaps the store just before it must wait until that has reached the cache. So
    # where the targets overlap, every other one is taken first.
    phases = 1 if stride >= LANES else 2
    for phase in range(phases):
        for n in range(phase, repeats, phases):
            here, there = at + n * step, to + n * stride
            total = a * _pick(values, here, cell, windows)
            total += b * _pick(values, here, cell + 1, windows)
            if taps > 2:
                total += c * _pick(values, here, cell + 2, windows)
            if taps > 3:
                total += d * _pick(values, here, cell + 3, windows)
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
            _repeat(spans, 2, 1, read, written, repeats)
        elif reach <= LANES and width <= 2:
            _repeat(spans, 3, 1, read, written, repeats)
        elif reach <= LANES:
            _repeat(spans, 4, 1, read, written, repeats)
        elif reach <= 2 * LANES and width <= 2:
            _repeat(spans, 3, 2, read, written, repeats)
        elif reach <= 2 * LANES:
            _repeat(spans, 4, 2, read, written, repeats)
        else:
            _repeat(spans, 4, (reach + LANES - 1) // LANES, read, written, repeats)
        start += LANES * width
