"""The factorised projector and its transpose.

Pairs are taken GROUP at a time. First each pair's tube is summed into bins along the line, with
slices as vector lanes. The sums are then transposed, and the axial kernels are applied with pairs
as lanes, so rings may lie anywhere along z.

The image is flat (y, x, slices), holding only the patch's columns, with `slices` a multiple of
LANES. Data are flat (pair, padded planes), with whole groups of pairs. `reach` gives each pair's
first bin in the patch and the one after its last.
"""

import math
from typing import Any

import numpy as np

from pipeline.grid import Array
from pipeline.pet.axial import CHUNK, ROWS
from pipeline.pet.symmetry import FLIP_X, FLIP_Y, REVERSED, SWAP_XY
from pipeline.simd import LANES, bare_kernel, inline, load, splat, store, transpose

GROUP = 4 * LANES


@inline
def _clear(values: Array, start: int, count: int) -> None:
    for at in range(start, start + count, LANES):
        store(values, at, splat(0.0))


@bare_kernel
def _transposed(source: Array, start: int, rows: int, columns: int, target: Array, at: int) -> None:
    for row in range(0, rows, LANES):
        for column in range(0, columns, LANES):
            transpose(
                source,
                start + row * columns + column,
                columns,
                target,
                at + column * rows + row,
                rows,
            )


@inline
def _entries(tubes: Any, pair: int, bin_: int, frame: Any, places: Array, lengths: Array) -> int:
    """List the image columns of one bin that lie in the patch, and their weights."""
    tube_of, operation, starts, pixels, weights = tubes
    ny, nx, y0, x0, height, width, slices = frame
    bits, tube = operation[pair], tube_of[pair]
    at = starts.shape[1] - 2 - bin_ if bits & REVERSED else bin_
    swap = np.int64(bits & SWAP_XY)
    y_first, y_step = (ny - 1 - y0, -1) if bits & FLIP_Y else (-y0, 1)
    x_first, x_step = (nx - 1 - x0, -1) if bits & FLIP_X else (-x0, 1)
    count = 0
    for entry in range(np.uint64(starts[tube, at]), np.uint64(starts[tube, at + 1])):
        y = y_first + y_step * pixels[entry, np.uint64(swap)]
        x = x_first + x_step * pixels[entry, np.uint64(1 - swap)]
        places[np.uint64(count)], lengths[np.uint64(count)] = (
            (y * width + x) * slices,
            weights[entry],
        )
        count += int((np.uint64(y) < np.uint64(height)) & (np.uint64(x) < np.uint64(width)))
    return count


@inline
def _gather(
    source: Array, shift: int, places: Array, weights: Array, first: int, last: int, step: int
) -> Any:
    """Four vectors of the weighted sum of rows of `source`."""
    a = b = c = d = splat(0.0)
    for n in range(np.uint64(first), np.uint64(last)):
        at, weight = shift + places[n] * step, splat(weights[n])
        a, b = a + weight * load(source, at), b + weight * load(source, at + LANES)
        c, d = c + weight * load(source, at + 2 * LANES), d + weight * load(source, at + 3 * LANES)
    return a, b, c, d


@inline
def add_to(target: Array, at: int, value: Any) -> None:
    store(target, at, load(target, at) + value)


@inline
def _scatter(
    source: Array,
    start: int,
    target: Array,
    shift: int,
    places: Array,
    weights: Array,
    first: int,
    last: int,
    step: int,
) -> None:
    """The transpose of `_gather`."""
    a, b = load(source, start), load(source, start + LANES)
    c, d = load(source, start + 2 * LANES), load(source, start + 3 * LANES)
    for n in range(np.uint64(first), np.uint64(last)):
        at, weight = shift + places[n] * step, splat(weights[n])
        add_to(target, at, weight * a)
        add_to(target, at + LANES, weight * b)
        add_to(target, at + 2 * LANES, weight * c)
        add_to(target, at + 3 * LANES, weight * d)


@bare_kernel
def _slide(binned: Array, start: int, slices: int, shift: float, spare: Array) -> None:
    """Read a column `shift` slices higher. The transpose is the same with the opposite shift."""
    whole = math.floor(shift)
    for z in range(0, slices, LANES):
        store(spare, slices + z, load(binned, start + z))
    for z in range(0, slices, LANES):
        low, high = load(spare, slices + z + whole), load(spare, slices + z + whole + 1)
        store(binned, start + z, low + (shift - whole) * (high - low))


@inline
def _group_chunks(reach: Array, first: int, last: int) -> tuple[int, int]:
    low, high = 1 << 30, 0
    for n in range(first, last):
        if reach[n, 0] < reach[n, 1]:
            low, high = min(low, reach[n, 0]), max(high, reach[n, 1])
    return low // CHUNK, (high + CHUNK - 1) // CHUNK


@bare_kernel
def forward(
    image: Array,
    data: Array,
    pairs: Array,
    reach: Array,
    shifts: Array,
    tubes: Any,
    taps: Any,
    frame: Any,
    scratch: Any,
) -> None:
    starts, cells, axial = taps
    binned, rows, sums, spare, places, lengths = scratch
    slices, planes, bins = frame[6], len(sums) // GROUP, CHUNK * len(starts)
    row = slices * GROUP
    for first in range(0, len(pairs), GROUP):
        last = min(first + GROUP, len(pairs))
        low, high = _group_chunks(reach, first, last)
        _clear(sums, 0, len(sums))
        for chunk in range(low, high):
            for part in range(CHUNK):
                bin_ = CHUNK * chunk + part
                for n in range(first, first + GROUP):
                    start = (n - first) * slices
                    if n >= last or not reach[n, 0] <= bin_ < reach[n, 1]:
                        _clear(binned, start, slices)
                        continue
                    count = _entries(tubes, pairs[n], bin_, frame, places, lengths)
                    for z in range(0, slices - GROUP + 1, GROUP):
                        four = _gather(image, z, places, lengths, 0, count, 1)
                        for k in range(4):
                            store(binned, start + z + k * LANES, four[k])
                    for z in range(slices - slices % GROUP, slices, LANES):
                        one = splat(0.0)
                        for entry in range(np.uint64(count)):
                            one += lengths[entry] * load(image, places[entry] + z)
                        store(binned, start + z, one)
                    shift = shifts[n, 0] + (bin_ + 0.5) / bins * (shifts[n, 1] - shifts[n, 0])
                    if shift != 0:
                        _slide(binned, start, slices, shift, spare)
                _transposed(binned, 0, GROUP, slices, rows, part * row)
            for at in range(0, row, LANES):
                near = load(rows, at) + load(rows, at + row)
                far = load(rows, at + 2 * row) + load(rows, at + 3 * row)
                store(rows, at + 4 * row, near)
                store(rows, at + 5 * row, far)
                store(rows, at + 6 * row, near + far)
            for plane in range(starts.shape[1] - 1):
                four = _gather(
                    rows, 0, cells, axial, starts[chunk, plane], starts[chunk, plane + 1], GROUP
                )
                for k in range(4):
                    add_to(sums, plane * GROUP + k * LANES, four[k])
        _transposed(sums, 0, planes, GROUP, data, first * planes)


@bare_kernel
def back(
    image: Array,
    data: Array,
    pairs: Array,
    reach: Array,
    shifts: Array,
    tubes: Any,
    taps: Any,
    frame: Any,
    scratch: Any,
) -> None:
    starts, cells, axial = taps
    binned, rows, sums, spare, places, lengths = scratch
    slices, planes, bins = frame[6], len(sums) // GROUP, CHUNK * len(starts)
    row = slices * GROUP
    for first in range(0, len(pairs), GROUP):
        last = min(first + GROUP, len(pairs))
        low, high = _group_chunks(reach, first, last)
        if low < high:
            _transposed(data, first * planes, GROUP, planes, sums, 0)
        for chunk in range(low, high):
            _clear(rows, 0, ROWS * row)
            for plane in range(starts.shape[1] - 1):
                begin, end = starts[chunk, plane], starts[chunk, plane + 1]
                _scatter(sums, plane * GROUP, rows, 0, cells, axial, begin, end, GROUP)
            for part in range(CHUNK):
                bin_, half = CHUNK * chunk + part, (4 + part // 2) * row
                for at in range(0, row, LANES):
                    add_to(rows, at + part * row, load(rows, at + half) + load(rows, at + 6 * row))
                _transposed(rows, part * row, slices, GROUP, binned, 0)
                for n in range(first, last):
                    if not reach[n, 0] <= bin_ < reach[n, 1]:
                        continue
                    start = (n - first) * slices
                    shift = shifts[n, 0] + (bin_ + 0.5) / bins * (shifts[n, 1] - shifts[n, 0])
                    if shift != 0:
                        _slide(binned, start, slices, -shift, spare)
                    count = _entries(tubes, pairs[n], bin_, frame, places, lengths)
                    for z in range(0, slices - GROUP + 1, GROUP):
                        _scatter(binned, start + z, image, z, places, lengths, 0, count, 1)
                    for z in range(slices - slices % GROUP, slices, LANES):
                        one = load(binned, start + z)
                        for entry in range(np.uint64(count)):
                            add_to(image, places[entry] + z, lengths[entry] * one)


@bare_kernel
def widths(tubes: Any, lines: Array, frame: Any, scratch: Any, widest: Array) -> None:
    """How far each tube's pixels lie from the middles of their bins, along x and y, in pixels.

    `lines` holds each pair's start and end as (x, y) in pixels, and the frame has one slice.
    """
    (places, lengths), bins, width = scratch, tubes[2].shape[1] - 1, frame[1]
    for pair in range(len(lines)):
        for bin_ in range(bins):
            along = (bin_ + 0.5) / bins
            x = lines[pair, 0, 0] + along * (lines[pair, 1, 0] - lines[pair, 0, 0])
            y = lines[pair, 0, 1] + along * (lines[pair, 1, 1] - lines[pair, 0, 1])
            for entry in range(_entries(tubes, pair, bin_, frame, places, lengths)):
                widest[pair, 0] = max(widest[pair, 0], abs(places[entry] % width - x))
                widest[pair, 1] = max(widest[pair, 1], abs(places[entry] // width - y))
