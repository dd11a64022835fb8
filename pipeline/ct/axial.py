"""The axial half of the distance-driven model: slices to rows and back, by overlap."""

import math

import numpy as np

from pipeline.grid import Array
from pipeline.simd import (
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


def margin_for(widest_cell: float) -> int:
    """The zeros that `add_overlaps` needs on each side of a source, for cells up to this wide."""
    return round_up(math.ceil((LANES + 1) * widest_cell) + 2 * LANES + 2)


@inline
def _pick(source: Array, at: int, cell: Vector, windows: int) -> Vector:
    """source[at + cell] in each lane, for cell < windows · LANES."""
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
    """target[to + i] += gain · the integral of the source from start + i · width over one width.

    The source is `size` unit cells from `at` on, with `margin_for` zeros on each side. The target
    has room for `count` rounded up to whole vectors. Loads and permutes stand in for gathers.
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
def add_repeats(
    source: Array,
    sources: tuple[int, int],
    start: float,
    width: float,
    gain: float,
    target: Array,
    targets: tuple[int, int],
    count: int,
    repeats: int,
) -> None:
    """`add_overlaps` with the same weights for several sources and targets, for widths up to 2.

    `sources` and `targets` are each the first's index and the step to the next. Nothing is
    clipped, so both need margins.
    """
    steps = iota() * width
    for first in range(0, count, LANES):
        whole = np.floor(start)
        position = steps + (start - whole)
        cell = minimum(floor(position), (LANES if width <= 1 else 2 * LANES) - 1)
        begin = position - cell
        end = begin + width
        a, b = (minimum(end, 1) - begin) * gain, maximum(end - 1, 0) * gain
        at, to = sources[0] + int(whole), targets[0] + first
        if width <= 1:
            for _ in range(repeats):
                total = a * _pick(source, at, cell, 1) + b * _pick(source, at + 1, cell, 1)
                store(target, to, load(target, to) + total)
                at, to = at + sources[1], to + targets[1]
        else:
            b, c = minimum(b, gain), maximum(end - 2, 0) * gain
            for _ in range(repeats):
                total = a * _pick(source, at, cell, 2) + b * _pick(source, at + 1, cell, 2)
                store(target, to, load(target, to) + (total + c * _pick(source, at + 2, cell, 2)))
                at, to = at + sources[1], to + targets[1]
        start += LANES * width
