"""The factorised projector and its transpose, for only the bins that counted.

A pair's tube is summed onto its knots as in `projector/factorised_kernels.py`. The axial kernels
are then applied to the pair's listed planes alone, and not to all.

The image is flat (y, x, slices). `rows` holds all chunks of one tube, each as its ROWS rows of
slices. `taps` is (starts, cells, weights) by plane and then by chunk, with cells in all of `rows`.
The bins of `pairs[n]` are those from `starts[n]` to `starts[n + 1]` of `planes` and of `data`.
"""

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.copying import clear_run
from sinoflow.pipeline.jit.simd import LANES, bare_kernel, inline, load, store
from sinoflow.pipeline.pet.projector.axial import CHUNK, ROWS
from sinoflow.pipeline.pet.projector.factorised_kernels import (
    Arrays,
    Frame,
    add_to,
    list_entries,
    slide,
    spread_bin,
    sum_bin,
)

#: The pairs, the range of bins along each one's tube, its shifts, `starts` and `planes`.
Bins = tuple[Array, Array, Array, Array, Array]
#: Room for `rows`, a shifted column, the lists of a tube's bins, and where each of those ends.
Scratch = tuple[Array, Array, Arrays, Array]


@inline
def _place(knot: int, slices: int) -> int:
    """Return where a knot's row starts. One spare chunk comes before the tube's first."""
    return ((knot // CHUNK + 1) * ROWS + knot % CHUNK) * slices


@inline
def _list_tube(
    tubes: Arrays, pair: int, first: int, stop: int, frame: Frame, lists: Arrays, ends: Array
) -> None:
    ends[first] = 0
    for bin_ in range(first, stop):
        ends[bin_ + 1] = list_entries(tubes, pair, bin_, frame, lists, ends[bin_])


@inline
def _slide_tube(
    rows: Array, first: int, stop: int, shifts: tuple[float, float], bins: int, slices: int,
    spare: Array,
) -> None:  # fmt: skip
    if shifts[0] != 0 or shifts[1] != 0:
        for knot in range(first, stop + 1):
            shift = shifts[0] + knot / bins * (shifts[1] - shifts[0])
            slide(rows, _place(knot, slices), slices, shift, spare)


@inline
def _widen(rows: Array, chunk: int, row: int) -> None:
    """Make a chunk's three wider hats from its knots, and from the chunk before."""
    start = _place(CHUNK * chunk, row)
    for at in range(start, start + row, LANES):
        one, three = 0.5 * load(rows, at + row), 0.5 * load(rows, at + 3 * row)
        first = 0.5 * load(rows, at + (3 - ROWS) * row) + load(rows, at) + one
        second = one + load(rows, at + 2 * row) + three
        store(rows, at + 4 * row, first)
        store(rows, at + 5 * row, second)
        store(rows, at + 6 * row, first + 0.5 * (second + load(rows, at + (5 - ROWS) * row)))


@inline
def _narrow(rows: Array, chunk: int, row: int) -> None:
    """Apply the transpose of `_widen`. The chunks must be taken from the last to the first."""
    start = _place(CHUNK * chunk, row)
    for at in range(start, start + row, LANES):
        widest = load(rows, at + 6 * row)
        first, second = load(rows, at + 4 * row) + widest, load(rows, at + 5 * row) + 0.5 * widest
        add_to(rows, at + (5 - ROWS) * row, 0.5 * widest)
        add_to(rows, at + (3 - ROWS) * row, 0.5 * first)
        add_to(rows, at, first)
        add_to(rows, at + row, 0.5 * (first + second))
        add_to(rows, at + 2 * row, second)
        add_to(rows, at + 3 * row, 0.5 * second)


@bare_kernel
def forward(
    image: Array, data: Array, counted: Bins, tubes: Arrays, taps: Arrays, frame: Frame,
    scratch: Scratch,
) -> None:  # fmt: skip
    """Write the projection of the image along the listed bins into `data`."""
    (pairs, ranges, shifts, starts, planes), (tap_starts, cells, axial) = counted, taps
    rows, spare, lists, ends = scratch
    slices, bins = frame[6], tubes[2].shape[1] - 1
    columns, weights = (image, slices, lists[0]), (lists[1], lists[2])
    for n in range(len(pairs)):
        first, stop = ranges[n, 0], ranges[n, 1]
        low, high = first // CHUNK, (stop + CHUNK - 1) // CHUNK + 1
        _list_tube(tubes, pairs[n], first, stop, frame, lists, ends)
        clear_run(rows, (low * ROWS + 3) * slices, _place(first, slices) + slices)
        clear_run(rows, _place(stop, slices), (high * ROWS + CHUNK) * slices)
        for knot in range(first, stop):
            both, entries = (
                (_place(knot, slices), _place(knot + 1, slices)),
                (ends[knot], ends[knot + 1]),
            )
            sum_bin(columns, weights, None, entries, (0, slices), rows, both, True)
        _slide_tube(rows, first, stop, (shifts[n, 0], shifts[n, 1]), bins, slices, spare)
        for chunk in range(low, high):
            _widen(rows, chunk, slices)
        for bin_ in range(starts[n], starts[n + 1]):
            own, total = tap_starts[planes[bin_]], np.float32(0)
            for tap in range(np.uint64(own[low]), np.uint64(own[high])):
                total += axial[tap] * rows[cells[tap]]
            data[bin_] = total


@bare_kernel
def back(
    image: Array, data: Array, counted: Bins, tubes: Arrays, taps: Arrays, frame: Frame,
    scratch: Scratch,
) -> None:  # fmt: skip
    """Add the back projection of `data` to the image. It is the exact transpose of `forward`."""
    (pairs, ranges, shifts, starts, planes), (tap_starts, cells, axial) = counted, taps
    rows, spare, lists, ends = scratch
    slices, bins = frame[6], tubes[2].shape[1] - 1
    columns, weights = (image, slices, lists[0]), (lists[1], lists[2])
    for n in range(len(pairs)):
        first, stop = ranges[n, 0], ranges[n, 1]
        low, high = first // CHUNK, (stop + CHUNK - 1) // CHUNK + 1
        _list_tube(tubes, pairs[n], first, stop, frame, lists, ends)
        clear_run(rows, (low * ROWS + 3) * slices, (high + 1) * ROWS * slices)
        for bin_ in range(starts[n], starts[n + 1]):
            own, value = tap_starts[planes[bin_]], data[bin_]
            for tap in range(np.uint64(own[low]), np.uint64(own[high])):
                rows[cells[tap]] += axial[tap] * value
        for chunk in range(high - 1, low - 1, -1):
            _narrow(rows, chunk, slices)
        _slide_tube(rows, first, stop, (-shifts[n, 0], -shifts[n, 1]), bins, slices, spare)
        for knot in range(first, stop):
            both, entries = (
                (_place(knot, slices), _place(knot + 1, slices)),
                (ends[knot], ends[knot + 1]),
            )
            spread_bin(columns, weights, None, entries, (0, slices), rows, both, True)
