"""The factorised projector and its transpose.

Pairs are taken GROUP at a time. First each pair's tube is summed onto its knots (see `axial`),
with slices as vector lanes. The sums are then transposed, and the axial kernels are applied with
pairs as lanes, so rings may lie anywhere along z.

The image is flat (y, x, slices), holding only the patch's columns, with `slices` a multiple of
LANES. Data are flat (pair, padded planes), with whole groups of pairs. `bin_ranges` gives each
pair's first bin in the patch and the one after its last.
"""

import math

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.columns import column_loop
from sinoflow.pipeline.jit.copying import clear_run
from sinoflow.pipeline.jit.shuffles import load_pairs, load_within, transpose
from sinoflow.pipeline.jit.simd import (
    LANES,
    Vector,
    bare_kernel,
    inline,
    load,
    minimum,
    prefetch,
    splat,
    store,
    where_less,
)
from sinoflow.pipeline.pet.geometry.symmetry import FLIP_X, FLIP_Y, REVERSED, SWAP_XY
from sinoflow.pipeline.pet.projector.axial import CHUNK, ROWS
from sinoflow.pipeline.pet.projector.tubes import RAMP_TOP

GROUP = 4 * LANES
CARRIED_ROWS = 2  # these follow a chunk's own rows, and carry sums from one chunk to the next
#: The fields of `Tubes` or of `Taps`, or the three lists that `list_entries` fills.
Arrays = tuple[Array, ...]
#: The grid's ny and nx, the patch's y0, x0, height and width, and the padded number of slices.
Frame = tuple[int, ...]
#: Room for two knots, a chunk's rows, a group's sums, a shifted column, the lists of a group's
#: bins, and where each of those ends.
Scratch = tuple[Array, Array, Array, Array, Arrays, Array]
AHEAD = 16  # the entry whose column is asked for
sum_bin, spread_bin = (column_loop(spreading, 2, AHEAD) for spreading in (False, True))


@bare_kernel
def _transposed(source: Array, start: int, rows: int, columns: int, target: Array, at: int) -> None:
    """Write the transpose of the (rows, columns) matrix at `start` into `target` at `at`."""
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
def list_entries(tubes: Arrays, pair: int, bin_: int, frame: Frame, lists: Arrays, to: int) -> int:
    """List the image columns of one bin from index `to` on, and return where they end.

    `lists` takes their numbers in the patch, and their weights at the bin's two knots. A column
    outside the patch gets the number 0 and no weight. The last vector is written whole.
    """
    (tube_of, operation, starts, pixels, weights, ramps), (places, earlier, later) = tubes, lists
    ny, nx, y0, x0, height, width, _ = frame
    bits, tube = operation[pair], tube_of[pair]
    at = starts.shape[1] - 2 - bin_ if bits & REVERSED else bin_
    first, stop = starts[tube, at], starts[tube, at + 1]
    y_first, y_step = (ny - 1 - y0, -1) if bits & FLIP_Y else (-y0, 1)
    x_first, x_step = (nx - 1 - x0, -1) if bits & FLIP_X else (-x0, 1)
    ramp_first = np.float32(1 if bits & REVERSED else 0)
    ramp_step = np.float32((-1 if bits & REVERSED else 1) * (1 - 1e-6) / RAMP_TOP)
    for entry in range(first, stop, LANES):
        y, x = load_pairs(pixels, entry)
        y, x = (x, y) if bits & SWAP_XY else (y, x)
        y, x = y * y_step + y_first, x * x_step + x_first
        inside = minimum(minimum(y + 1, height - y), minimum(x + 1, width - x))
        weight = where_less(0, inside, load_within(weights, entry), 0)
        share = weight * (load_within(ramps, entry) * ramp_step + ramp_first)
        store(places, to + entry - first, where_less(0, inside, y * width + x, 0))
        store(earlier, to + entry - first, weight - share)
        store(later, to + entry - first, share)
    return int(to + stop - first)


@inline
def _ask_for_bin(tubes: Arrays, pair: int, bin_: int) -> None:
    """Have a bin's entries brought into the cache. A group reads too many tubes for it to guess."""
    tube_of, operation, starts, pixels, weights, ramps = tubes
    at = starts.shape[1] - 2 - bin_ if operation[pair] & REVERSED else bin_
    for entry in range(starts[tube_of[pair], at], starts[tube_of[pair], at + 1] + 15, 16):
        prefetch(pixels, 2 * entry)
        prefetch(weights, entry)
        prefetch(ramps, entry)


@inline
def _list_group(
    tubes: Arrays, pairs: Array, bin_ranges: Array, first: int, bin_: int, frame: Frame,
    lists: Arrays, ends: Array,
) -> None:  # fmt: skip
    """List one bin of each pair of a group. Pair n's entries lie from ends[n] to ends[n + 1]."""
    for n in range(first, min(first + GROUP, len(pairs))):
        to = ends[n - first]
        if bin_ranges[n, 0] <= bin_ < bin_ranges[n, 1]:
            to = list_entries(tubes, pairs[n], bin_, frame, lists, to)
        ends[n - first + 1] = to


@inline
def _gather(
    rows: Array, cells: Array, weights: Array, first: int, last: int
) -> tuple[Vector, Vector, Vector, Vector]:
    """Return a weighted sum of cells of `rows`. Each cell is a group's four vectors."""
    a = b = c = d = splat(0.0)
    for n in range(np.uint64(first), np.uint64(last)):
        at, weight = cells[n] * GROUP, splat(weights[n])
        a, b = a + weight * load(rows, at), b + weight * load(rows, at + LANES)
        c, d = c + weight * load(rows, at + 2 * LANES), d + weight * load(rows, at + 3 * LANES)
    return a, b, c, d


@inline
def add_to(target: Array, at: int, value: Vector) -> None:
    """Add a vector to a float32 array at a flat index."""
    store(target, at, load(target, at) + value)


@inline
def _scatter(
    sums: Array, start: int, rows: Array, cells: Array, weights: Array, first: int, last: int
) -> None:
    """Apply the transpose of `_gather`: add the weighted sums to the cells of `rows`."""
    a, b = load(sums, start), load(sums, start + LANES)
    c, d = load(sums, start + 2 * LANES), load(sums, start + 3 * LANES)
    for n in range(np.uint64(first), np.uint64(last)):
        at, weight = cells[n] * GROUP, splat(weights[n])
        add_to(rows, at, weight * a)
        add_to(rows, at + LANES, weight * b)
        add_to(rows, at + 2 * LANES, weight * c)
        add_to(rows, at + 3 * LANES, weight * d)


@bare_kernel
def slide(knots: Array, start: int, slices: int, shift: float, spare: Array) -> None:
    """Read a column `shift` slices higher. The transpose is the same with the opposite shift."""
    whole = math.floor(shift)
    for z in range(0, slices, LANES):
        store(spare, slices + z, load(knots, start + z))
    for z in range(0, slices, LANES):
        low, high = load(spare, slices + z + whole), load(spare, slices + z + whole + 1)
        store(knots, start + z, low + (shift - whole) * (high - low))


@inline
def _group_chunks(bin_ranges: Array, first: int, last: int) -> tuple[int, int]:
    """Return the range of chunks that any pair of a group reaches."""
    low, high = 1 << 30, 0
    for n in range(first, last):
        if bin_ranges[n, 0] < bin_ranges[n, 1]:
            low, high = min(low, bin_ranges[n, 0]), max(high, bin_ranges[n, 1])
    return low // CHUNK, (high + CHUNK - 1) // CHUNK + 1


@inline
def _widen(rows: Array, row: int) -> None:
    """Turn a chunk's four knots into its three wider hats.

    A hat reaches back into the chunk before, whose share waits in the two carried rows.
    """
    for at in range(0, row, LANES):
        one, three = 0.5 * load(rows, at + row), 0.5 * load(rows, at + 3 * row)
        first = load(rows, at + 7 * row) + load(rows, at) + one
        second = one + load(rows, at + 2 * row) + three
        store(rows, at + 4 * row, first)
        store(rows, at + 5 * row, second)
        store(rows, at + 6 * row, load(rows, at + 8 * row) + first + 0.5 * second)
        store(rows, at + 7 * row, three)
        store(rows, at + 8 * row, 0.5 * second)


@inline
def _narrow(rows: Array, row: int) -> None:
    """Apply the transpose of `_widen`. The chunks must be taken from the last to the first."""
    for at in range(0, row, LANES):
        widest = load(rows, at + 6 * row)
        first = load(rows, at + 4 * row) + widest
        second = load(rows, at + 5 * row) + 0.5 * (widest + load(rows, at + 8 * row))
        add_to(rows, at, first)
        add_to(rows, at + row, 0.5 * (first + second))
        add_to(rows, at + 2 * row, second)
        add_to(rows, at + 3 * row, 0.5 * (second + load(rows, at + 7 * row)))
        store(rows, at + 7 * row, first)
        store(rows, at + 8 * row, widest)


@bare_kernel
def forward(
    image: Array,
    data: Array,
    pairs: Array,
    bin_ranges: Array,
    shifts: Array,
    tubes: Arrays,
    taps: Arrays,
    frame: Frame,
    scratch: Scratch,
) -> None:
    """Write the projection of the image along the given pairs into `data`."""
    starts, cells, axial = taps
    knots, rows, sums, spare, lists, ends = scratch
    slices, planes, bins = frame[6], len(sums) // GROUP, CHUNK * (len(starts) - 1)
    row, columns, weights = slices * GROUP, (image, slices, lists[0]), (lists[1], lists[2])
    for first in range(0, len(pairs), GROUP):
        last = min(first + GROUP, len(pairs))
        low, high = _group_chunks(bin_ranges, first, last)
        clear_run(sums, 0, len(sums))
        clear_run(rows, ROWS * row, len(rows))
        for chunk in range(low, high):
            for part in range(CHUNK):
                knot = CHUNK * chunk + part
                here = (knot & 1) * row  # the knots take the two halves of `knots` in turn
                _list_group(tubes, pairs, bin_ranges, first, knot, frame, lists, ends)
                for n in range(first, first + GROUP):
                    own = here + (n - first) * slices
                    if n >= last or not bin_ranges[n, 0] < knot <= bin_ranges[n, 1]:
                        clear_run(knots, own, own + slices)
                    if n >= last:
                        continue
                    if bin_ranges[n, 0] <= knot < bin_ranges[n, 1]:
                        entries, both = (
                            (ends[n - first], ends[n - first + 1]),
                            (own, own + row - 2 * here),
                        )
                        sum_bin(columns, weights, None, entries, (0, slices), knots, both, True)
                    if bin_ranges[n, 0] <= knot + 1 < bin_ranges[n, 1]:
                        _ask_for_bin(tubes, pairs[n], knot + 1)
                    shift = shifts[n, 0] + knot / bins * (shifts[n, 1] - shifts[n, 0])
                    if shift != 0 and bin_ranges[n, 0] <= knot <= bin_ranges[n, 1]:
                        slide(knots, own, slices, shift, spare)
                _transposed(knots, here, GROUP, slices, rows, part * row)
            _widen(rows, row)
            for plane in range(starts.shape[1] - 1):
                four = _gather(rows, cells, axial, starts[chunk, plane], starts[chunk, plane + 1])
                for k in range(4):
                    add_to(sums, plane * GROUP + k * LANES, four[k])
        _transposed(sums, 0, planes, GROUP, data, first * planes)


@bare_kernel
def back(
    image: Array,
    data: Array,
    pairs: Array,
    bin_ranges: Array,
    shifts: Array,
    tubes: Arrays,
    taps: Arrays,
    frame: Frame,
    scratch: Scratch,
) -> None:
    """Add the back projection of `data` to the image. It is the exact transpose of `forward`."""
    starts, cells, axial = taps
    knots, rows, sums, spare, lists, ends = scratch
    slices, planes, bins = frame[6], len(sums) // GROUP, CHUNK * (len(starts) - 1)
    row, columns, weights = slices * GROUP, (image, slices, lists[0]), (lists[1], lists[2])
    for first in range(0, len(pairs), GROUP):
        last = min(first + GROUP, len(pairs))
        low, high = _group_chunks(bin_ranges, first, last)
        if low < high:
            _transposed(data, first * planes, GROUP, planes, sums, 0)
            clear_run(rows, ROWS * row, len(rows))
        for chunk in range(high - 1, low - 1, -1):
            clear_run(rows, 0, ROWS * row)
            for plane in range(starts.shape[1] - 1):
                begin, end = starts[chunk, plane], starts[chunk, plane + 1]
                _scatter(sums, plane * GROUP, rows, cells, axial, begin, end)
            _narrow(rows, row)
            for part in range(CHUNK - 1, -1, -1):
                knot = CHUNK * chunk + part
                here = (knot & 1) * row
                _transposed(rows, part * row, slices, GROUP, knots, here)
                _list_group(tubes, pairs, bin_ranges, first, knot, frame, lists, ends)
                for n in range(first, last):
                    own = here + (n - first) * slices
                    shift = shifts[n, 0] + knot / bins * (shifts[n, 1] - shifts[n, 0])
                    if shift != 0 and bin_ranges[n, 0] <= knot <= bin_ranges[n, 1]:
                        slide(knots, own, slices, -shift, spare)
                    if bin_ranges[n, 0] <= knot < bin_ranges[n, 1]:
                        entries, both = (
                            (ends[n - first], ends[n - first + 1]),
                            (own, own + row - 2 * here),
                        )
                        spread_bin(columns, weights, None, entries, (0, slices), knots, both, True)
                    if bin_ranges[n, 0] <= knot - 1 < bin_ranges[n, 1]:
                        _ask_for_bin(tubes, pairs[n], knot - 1)


@bare_kernel
def widths(tubes: Arrays, lines: Array, frame: Frame, lists: Arrays, widest: Array) -> None:
    """Fill `widest` with how far each tube's pixels lie from the middles of their bins.

    It is (pair, 2), in pixels along x and y. `lines` holds each pair's start and end as (x, y) in
    pixels, and the frame has one slice.
    """
    places, bins, width = lists[0], tubes[2].shape[1] - 1, frame[1]
    for pair in range(len(lines)):
        for bin_ in range(bins):
            along = (bin_ + 0.5) / bins
            x = lines[pair, 0, 0] + along * (lines[pair, 1, 0] - lines[pair, 0, 0])
            y = lines[pair, 0, 1] + along * (lines[pair, 1, 1] - lines[pair, 0, 1])
            for entry in range(list_entries(tubes, pair, bin_, frame, lists, 0)):
                widest[pair, 0] = max(widest[pair, 0], abs(places[entry] % width - x))
                widest[pair, 1] = max(widest[pair, 1], abs(places[entry] // width - y))
