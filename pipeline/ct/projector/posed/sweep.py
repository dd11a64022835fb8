"""These kernels sum the planes of voxels on faces' virtual detectors, and spread those back.

A cell gets the mean of each plane under it. The cells of all faces lie in one flat array, each
face's from its entry of `starts` on, as (strip, cell across, lane). A cell is narrower than a
voxel, so it meets at most two columns of a plane, and two voxels of each.
"""

from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.ct.projector.posed.faces import BAND, Faces
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.copying import clear_run
from sinoflow.pipeline.jit.shuffles import permute, permute_two, transpose
from sinoflow.pipeline.jit.simd import (
    LANES,
    Indices,
    Vector,
    aligned_zeros,
    bare_kernel,
    floor,
    inline,
    iota,
    load,
    maximum,
    minimum,
    splat,
    store,
    truncate,
)

ACROSS, ALONG = 0, 1  # the columns
PLANES, COLUMNS, HEIGHT = 16, 64, 256  # of a tile
STRIDE = HEIGHT + 48  # from column to column. An odd number of cache lines spreads them out well.
PLANE_STRIDE = (COLUMNS + 1) * STRIDE  # a column of zeros lies between two planes
FIRST = STRIDE + BAND  # where the first voxel lies in a tile


Span = tuple[float, float]
Under = tuple[int, Indices, Indices, Vector, Vector]
Over = tuple[tuple[Indices, ...], tuple[Vector, ...]]


class Scratch(NamedTuple):
    """One thread's buffers. The last three have a row for each plane of a tile."""

    tile: Array
    square: Array  # of LANES vectors, on their way back from the tile
    spans: Array  # the cells across the columns that meet the plane
    columns: Array  # the column in which each of those begins, and the last one ends
    shares: Array  # the part of each that lies in the column where it ends


def scratch_for(faces: Faces) -> Scratch:
    """Return buffers for projecting these faces."""
    entries = int(faces.size[:, 0].max()) + LANES
    return Scratch(
        aligned_zeros((FIRST + PLANES * PLANE_STRIDE,)),
        aligned_zeros((LANES * LANES,)),
        np.zeros((PLANES, 2), np.int64),
        np.zeros((PLANES, entries), np.int32),
        np.zeros((PLANES, entries), np.float32),
    )


@inline
def _placed(faces: Faces, face: int, box: Array, plane: int, side: int) -> tuple[float, float]:
    """Return a cell's width in a tile's plane, and where the first begins, ACROSS or ALONG it."""
    at, own = box[0, 0] + plane + 0.5, faces.planes[face, side]
    return own[0, 0] + own[0, 1] * at, own[1, 0] + own[1, 1] * at - box[1 + side, 0]


@inline
def _meeting(edge: float, width: float, length: float, count: int) -> tuple[int, int]:
    """Return which of `count` cells from `edge` on meet the range from 0 to `length`."""
    if width < 1e-9:  # the plane lies behind the source
        return 0, 0
    first, stop = np.floor(-edge / width), np.ceil((length - edge) / width)
    return int(min(max(first, 0.0), count)), int(min(max(stop, 0.0), count))


@inline
def _bands(faces: Faces, face: int, box: Array) -> tuple[int, int]:
    """Return the bands of a face that meet a tile, or none if it misses its columns."""
    bands = faces.size[face, 1] // 2
    low, high = bands, 0
    for plane in range(box[0, 1] - box[0, 0]):
        width, along = _placed(faces, face, box, plane, ALONG)
        first, stop = _meeting(along, width * BAND, box[2, 1] - box[2, 0], bands)
        width, across = _placed(faces, face, box, plane, ACROSS)
        begin, end = _meeting(across, width, box[1, 1] - box[1, 0], faces.size[face, 0])
        if first < stop and begin < end:
            low, high = min(low, first), max(high, stop)
    return low, high


@inline
def _list_columns(faces: Faces, face: int, box: Array, scratch: Scratch) -> None:
    """Fill the lists in `scratch` for each plane of a tile."""
    count = box[1, 1] - box[1, 0]
    for plane in range(box[0, 1] - box[0, 0]):
        width, edge = _placed(faces, face, box, plane, ACROSS)
        first, stop = _meeting(edge, width, count, faces.size[face, 0])
        scratch.spans[plane, 0], scratch.spans[plane, 1] = first, stop
        columns, shares, begin = scratch.columns[plane], scratch.shares[plane], edge + first * width
        for n in range(0, stop - first + 1, LANES):
            begins = iota() * width + (begin + n * width)
            column = minimum(maximum(floor(begins), -1), count)
            store(columns, n, column)
            store(shares, n, minimum(maximum(1 - (column + 1 - begins) * (1 / width), 0), 1))


@inline
def _add(array: Array, at: int, values: Vector) -> None:
    store(array, at, load(array, at) + values)


@inline
def _copy(
    image: Array, origin: int, steps: Array, box: Array, scratch: Scratch, back: bool
) -> None:
    """Copy a box of the image into the tile, or add the tile `back`."""
    planes, height, tile = box[0, 1] - box[0, 0], box[2, 1] - box[2, 0], scratch.tile
    origin += box[0, 0] * steps[0] + box[1, 0] * steps[1] + box[2, 0] * steps[2]
    whole = height // LANES * LANES
    for column in range(box[1, 1] - box[1, 0]):
        start, home = origin + column * steps[1], FIRST + column * STRIDE
        for plane in range(planes):
            at, to, done = start + plane * steps[0], home + plane * PLANE_STRIDE, 0
            if steps[2] == 1:
                done = whole
                for n in range(0, whole, LANES):
                    if back:
                        _add(image, at + n, load(tile, to + n))
                    else:
                        store(tile, to + n, load(image, at + n))
            elif plane < planes // LANES * LANES:  # the planes lie side by side in the image
                done = whole
                for n in range(0, whole if plane % LANES == 0 else 0, LANES):
                    here = at + n * steps[2]
                    if back:
                        transpose(tile, to + n, PLANE_STRIDE, scratch.square, 0, LANES)
                        for k in range(LANES):
                            _add(image, here + k * steps[2], load(scratch.square, k * LANES))
                    else:
                        transpose(image, here, steps[2], tile, to + n, PLANE_STRIDE)
            for n in range(done, height):
                if back:
                    image[at + n * steps[2]] += tile[to + n]
                else:
                    tile[to + n] = image[at + n * steps[2]]


@inline
def _filled(image: Array, origin: int, steps: Array, box: Array, scratch: Scratch) -> bool:
    """Copy a box of the image into the tile, between zeros. Return whether it holds anything."""
    _copy(image, origin, steps, box, scratch, False)
    count, height, tile = box[1, 1] - box[1, 0], box[2, 1] - box[2, 0], scratch.tile
    is_filled = False
    for plane in range(box[0, 1] - box[0, 0]):
        home = FIRST + plane * PLANE_STRIDE
        clear_run(tile, home + count * STRIDE, home + count * STRIDE + height + BAND)
        for to in range(home, home + count * STRIDE, STRIDE):
            clear_run(tile, to + height, to + height + BAND)
            if not is_filled:
                for n in range(height):
                    is_filled |= tile[np.uint64(to + n)] != 0
    return is_filled


@bare_kernel
def forward(
    image: Array, origin: int, steps: Array, boxes: Array, faces: Faces, starts: Array,
    scratch: Scratch, cells: Array,
) -> None:  # fmt: skip
    """Add the image's boxes to the faces' cells.

    A box is (axis, start or stop) and no larger than a tile. The voxel at an index along the axes
    is image[origin + index · steps], where the first or the last step is 1.
    """
    for number in range(len(boxes)):
        box, is_met = boxes[number], False
        for face in range(len(starts)):
            first, stop = _bands(faces, face, box)
            if first >= stop:
                continue
            if not (is_met or _filled(image, origin, steps, box, scratch)):
                break
            is_met, step = True, faces.size[face, 0] * LANES
            _list_columns(faces, face, box, scratch)
            for band in range(first, stop):
                seen = _seen(faces, face, band)
                for plane in range(box[0, 1] - box[0, 0]):
                    width, along = _placed(faces, face, box, plane, ALONG)
                    edge, at = along + band * BAND * width, starts[face] + 2 * band * step
                    run = _run(seen, edge, width, box, plane, scratch)
                    if run[0] < run[1]:
                        _add_plane(edge, width, plane, run, scratch, cells, at, step)


@inline
def _narrowed(span: Span, line: Array, other: Array, at: float, ys: Span, sense: int) -> Span:
    """Return the x in a span for which some y in `ys` gives a ratio beyond `at`, in a sense.

    The ratio is line · (x, y, 1) over other · (x, y, 1), which is one coordinate of a homography.
    """
    a, b = sense * (line[0] - at * other[0]), sense * (line[1] - at * other[1])
    most = max(b * ys[0], b * ys[1]) + sense * (line[2] - at * other[2])
    end = min(max(-most / (a if abs(a) > 1e-30 else 1e-30), span[0]), span[1])
    return (span[0], end) if a < -1e-30 else (end, span[1])


@inline
def _seen(faces: Faces, face: int, band: int) -> tuple[int, int]:
    """Return the cells across a band that `warp` reads. The others lie beside the detector."""
    to_cells, to_pixels, pixels = faces.to_cells[face], faces.from_cells[face], faces.pixels[face]
    lanes = band * BAND - 0.5, (band + 1) * BAND + 0.5
    seconds = pixels[1, 0] - 0.5, pixels[1, 1] + 0.5
    firsts, cells = (float(pixels[0, 0]), float(pixels[0, 1])), (0.0, float(faces.size[face, 0]))
    for end in range(2):
        firsts = _narrowed(firsts, to_cells[1], to_cells[2], lanes[end], seconds, 1 - 2 * end)
    firsts = np.floor(firsts[0]), np.ceil(firsts[1])
    for end in range(2):
        cells = _narrowed(cells, to_pixels[0], to_pixels[2], firsts[end], lanes, 1 - 2 * end)
    return int(cells[0]), int(np.ceil(cells[1]))


@inline
def _run(
    seen: tuple[int, int], edge: float, width: float, box: Array, plane: int, scratch: Scratch
) -> tuple[int, int]:
    """Return a plane's entries in the lists for the `seen` cells of a band from `edge` on."""
    first, stop = scratch.spans[plane, 0], scratch.spans[plane, 1]
    if edge + BAND * width <= 0 or edge >= box[2, 1] - box[2, 0]:
        return 0, 0
    return max(seen[0], first) - first, min(seen[1], stop) - first


@inline
def _voxels_under(edge: float, width: float) -> Under:
    """Return the first voxel under a strip, each lane's two voxels from there, and their shares."""
    base = np.floor(edge)
    # Beside the source a strip is tiny. Counted from the voxel's end, it keeps its digits there.
    begins = iota() * width - (base + 1 - edge)
    below = floor(begins) + 1
    lower = minimum((below - begins) * (1 / width), 1)
    return int(base), truncate(below), truncate(below + 1), lower, 1 - lower


@inline
def _resampled(tile: Array, at: int, under: Under) -> Vector:
    """Return the means of the column at `at` over a strip's lanes."""
    base, below, above, lower, upper = under
    voxels = load(tile, at + base)
    return lower * permute(voxels, below) + upper * permute(voxels, above)


@inline
def _add_plane(
    edge: float, width: float, plane: int, run: tuple[int, int], scratch: Scratch, cells: Array,
    at: int, step: int,
) -> None:  # fmt: skip
    """Add a plane of the tile to the band at `at`, whose second strip lies `step` further on."""
    tile, columns, shares = scratch.tile, scratch.columns[plane], scratch.shares[plane]
    under_a, under_b = _voxels_under(edge, width), _voxels_under(edge + LANES * width, width)
    column, to = columns[run[0]], at + (scratch.spans[plane, 0] + run[0]) * LANES
    source = FIRST + plane * PLANE_STRIDE + column * STRIDE
    a, b = _resampled(tile, source, under_a), _resampled(tile, source, under_b)
    ends = columns[1:]
    for n in range(np.uint64(run[0]), np.uint64(run[1])):
        mean_a, mean_b = a, b
        if ends[n] != column:
            column, source = ends[n], source + STRIDE
            a, b = _resampled(tile, source, under_a), _resampled(tile, source, under_b)
            mean_a, mean_b = mean_a + (a - mean_a) * shares[n], mean_b + (b - mean_b) * shares[n]
        _add(cells, to, mean_a)
        _add(cells, to + step, mean_b)
        to += LANES


@bare_kernel
def back(
    image: Array, origin: int, steps: Array, boxes: Array, faces: Faces, starts: Array,
    scratch: Scratch, cells: Array,
) -> None:  # fmt: skip
    """Add the faces' cells to the image's boxes. It is the transpose of `forward`."""
    for number in range(len(boxes)):
        box, is_met = boxes[number], False
        for face in range(len(starts)):
            first, stop = _bands(faces, face, box)
            if first >= stop:
                continue
            if not is_met:
                clear_run(scratch.tile, 0, FIRST + (box[0, 1] - box[0, 0]) * PLANE_STRIDE)
            is_met, step = True, faces.size[face, 0] * LANES
            _list_columns(faces, face, box, scratch)
            for band in range(first, stop):
                seen = _seen(faces, face, band)
                for plane in range(box[0, 1] - box[0, 0]):
                    width, along = _placed(faces, face, box, plane, ALONG)
                    edge, at = along + band * BAND * width, starts[face] + 2 * band * step
                    run = _run(seen, edge, width, box, plane, scratch)
                    if run[0] >= run[1]:
                        continue
                    if width >= 0.5:  # the compiler unrolls each of the two
                        _spread_band(edge, width, 0, 3, plane, run, scratch, cells, at, step)
                        continue
                    for skipped in range(0, int(min(np.ceil(1 / width) + 1, BAND)), 4):
                        _spread_band(edge, width, skipped, 4, plane, run, scratch, cells, at, step)
        if is_met:
            _copy(image, origin, steps, box, scratch, True)


@inline
def _cells_over(edge: float, width: float, skipped: int) -> Over:
    """Return four lanes of a band for each of a vector of voxels, and their weights.

    The band begins at `edge` from the first voxel. A voxel's first `skipped` lanes are left out.
    """
    low = maximum((iota() - 1 + (1 - edge)) * (1 / width), 0)
    high = minimum((iota() + (1 - edge)) * (1 / width), BAND)
    lane = minimum(floor(low) + skipped, BAND)
    return (truncate(lane), truncate(lane + 1), truncate(lane + 2), truncate(lane + 3)), (
        maximum(minimum(high, lane + 1) - maximum(low, lane), 0),
        minimum(maximum(high - lane - 1, 0), 1),
        minimum(maximum(high - lane - 2, 0), 1),
        minimum(maximum(high - lane - 3, 0), 1),
    )


@inline
def _add_column(
    tile: Array, to: int, a: Vector, b: Vector, low: Over, high: Over, taps: int
) -> None:
    """Add a band's two strips to two vectors of a column.

    Only the second strip reaches the upper vector, and never with more than three lanes a voxel.
    """
    lower, upper = load(tile, to), load(tile, to + LANES)
    for tap in range(3):
        lower += low[1][tap] * permute_two(a, b, low[0][tap])
        upper += high[1][tap] * permute(b, high[0][tap])
    if taps > 3:
        lower += low[1][3] * permute_two(a, b, low[0][3])
    store(tile, to, lower)
    store(tile, to + LANES, upper)


@inline
def _spread_band(
    edge: float, width: float, skipped: int, taps: int, plane: int, run: tuple[int, int],
    scratch: Scratch, cells: Array, at: int, step: int,
) -> None:  # fmt: skip
    """Give each voxel of a plane three or four of a band's lanes, past the `skipped` ones."""
    tile, columns, shares = scratch.tile, scratch.columns[plane], scratch.shares[plane]
    base = np.floor(edge)
    low = _cells_over(edge - base, width, skipped)
    high = _cells_over(edge - base - LANES, width, skipped)
    column, source = columns[run[0]], at + (scratch.spans[plane, 0] + run[0]) * LANES
    to, a, b = FIRST + plane * PLANE_STRIDE + column * STRIDE + int(base), splat(0), splat(0)
    ends = columns[1:]
    for n in range(np.uint64(run[0]), np.uint64(run[1])):
        cell_a, cell_b = load(cells, source), load(cells, source + step)
        if ends[n] != column:
            share, rest = shares[n], np.float32(1) - shares[n]
            _add_column(tile, to, a + cell_a * rest, b + cell_b * rest, low, high, taps)
            column, to, a, b = ends[n], to + STRIDE, cell_a * share, cell_b * share
        else:
            a, b = a + cell_a, b + cell_b
        source += LANES
    _add_column(tile, to, a, b, low, high, taps)
