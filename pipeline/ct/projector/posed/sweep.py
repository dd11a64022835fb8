"""These kernels sum the planes of voxels on faces' virtual detectors, and spread those back.

A cell gets the mean of each plane under it. The cells of all faces lie in one flat array, each
face's from its entry of `starts` on, as (strip, cell across, lane).
"""

from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.ct.projector.posed.faces import Faces
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.shuffles import permute
from sinoflow.pipeline.jit.simd import (
    LANES,
    aligned_zeros,
    bare_kernel,
    floor,
    inline,
    iota,
    load,
    maximum,
    minimum,
    store,
    truncate,
)

PLANES, COLUMNS, HEIGHT = 8, 64, 256  # of a tile
STRIDE = HEIGHT + 48  # from column to column. An odd number of cache lines spreads them out well.
TAPS = 4  # cells that a voxel takes from at a time, in each direction


class Scratch(NamedTuple):
    """One thread's buffers. The last three have a row for each plane of a tile."""

    tile: Array
    resampled: Array  # one strip's vector for each column of a plane, between two of zeros
    spans: Array  # the entries of the next two that count
    places: Array
    weights: Array


def scratch_for(faces: Faces) -> Scratch:
    """Return buffers for projecting these faces."""
    entries = max(int(faces.size[:, 0].max()), COLUMNS)
    return Scratch(
        aligned_zeros((PLANES * COLUMNS * STRIDE,)),
        aligned_zeros(((COLUMNS + 2) * LANES,)),
        np.zeros((PLANES, 2), np.int64),
        np.zeros((PLANES, entries), np.uint32),
        np.zeros((PLANES, entries * TAPS), np.float32),
    )


@inline
def _placed(faces: Faces, face: int, box: Array, plane: int) -> tuple[float, float, float]:
    """Return a cell's width in a tile's plane, and where the first begins across and along it."""
    at, own = box[0, 0] + plane + 0.5, faces.planes[face]
    across, along = own[1, 0] + own[1, 1] * at - box[1, 0], own[2, 0] + own[2, 1] * at - box[2, 0]
    return own[0, 0] + own[0, 1] * at, across, along


@inline
def _meeting(edge: float, width: float, length: float, count: int) -> tuple[int, int]:
    """Return which of `count` cells from `edge` on meet the range from 0 to `length`."""
    if width < 1e-9:  # the plane lies behind the source
        return 0, 0
    first, stop = np.floor(-edge / width), np.ceil((length - edge) / width)
    return int(min(max(first, 0.0), count)), int(min(max(stop, 0.0), count))


@inline
def _strips(faces: Faces, face: int, box: Array) -> tuple[int, int]:
    """Return the strips of a face that meet a tile, or none if it misses its columns."""
    low, high = faces.size[face, 1], 0
    for plane in range(box[0, 1] - box[0, 0]):
        width, across, along = _placed(faces, face, box, plane)
        first, stop = _meeting(along, width * LANES, box[2, 1] - box[2, 0], faces.size[face, 1])
        begin, end = _meeting(across, width, box[1, 1] - box[1, 0], faces.size[face, 0])
        if first < stop and begin < end:
            low, high = min(low, first), max(high, stop)
    return low, high


@inline
def _copy(image: Array, origin: int, steps: Array, box: Array, tile: Array, back: bool) -> bool:
    """Copy a box of the image into the tile, or add the tile `back`. Return whether it has any."""
    height, is_filled = box[2, 1] - box[2, 0], False
    for plane in range(box[0, 1] - box[0, 0]):
        for column in range(box[1, 1] - box[1, 0]):
            at = origin + (box[0, 0] + plane) * steps[0] + (box[1, 0] + column) * steps[1]
            at += box[2, 0] * steps[2]
            to = (plane * COLUMNS + column) * STRIDE + LANES
            own = tile[to : to + height + LANES]
            if back and steps[2] == 1:
                voxels = image[at : at + height]
                for n in range(height):
                    voxels[n] += own[n]
            elif back:
                for n in range(height):
                    image[at + n * steps[2]] += own[n]
            else:
                if steps[2] == 1:
                    voxels = image[at : at + height]
                    for n in range(height):
                        own[n] = voxels[n]
                else:
                    for n in range(height):
                        own[n] = image[at + n * steps[2]]
                own[height:] = 0
                if not is_filled:
                    for n in range(height):
                        is_filled |= own[n] != 0
    return is_filled


@bare_kernel
def forward(
    image: Array, origin: int, steps: Array, boxes: Array, faces: Faces, starts: Array,
    scratch: Scratch, cells: Array,
) -> None:  # fmt: skip
    """Add the image's boxes to the faces' cells.

    A box is (axis, start or stop) and no larger than a tile. The voxel at an index along the axes
    is image[origin + index · steps].
    """
    for number in range(len(boxes)):
        box = boxes[number]
        if not _copy(image, origin, steps, box, scratch.tile, False):
            continue
        for face in range(len(starts)):
            first, stop = _strips(faces, face, box)
            if first >= stop:
                continue
            for plane in range(box[0, 1] - box[0, 0]):
                _list_columns(faces, face, box, plane, scratch)
            for strip in range(first, stop):
                at = starts[face] + strip * faces.size[face, 0] * LANES
                for plane in range(box[0, 1] - box[0, 0]):
                    width, _, along = _placed(faces, face, box, plane)
                    _add_plane(along + strip * LANES * width, width, box, plane, scratch, cells, at)


@inline
def _list_columns(faces: Faces, face: int, box: Array, plane: int, scratch: Scratch) -> None:
    """List for each cell the first of its two columns, and the second's share."""
    width, edge, _ = _placed(faces, face, box, plane)
    columns = box[1, 1] - box[1, 0]
    first, stop = _meeting(edge, width, columns, faces.size[face, 0])
    scratch.spans[plane, 0], scratch.spans[plane, 1] = first, stop
    places, shares = scratch.places[plane], scratch.weights[plane]
    for n in range(stop - first):
        begin = edge + (first + n) * width
        column = min(max(np.floor(begin), -1.0), columns - 1.0)
        places[n] = (np.int32(column) + 1) * LANES
        shares[n] = min(max(1 - (column + 1 - begin) / width, 0.0), 1.0)


@inline
def _add_plane(
    edge: float, width: float, box: Array, plane: int, scratch: Scratch, cells: Array, at: int
) -> None:
    """Add one plane of the tile to the strip at `at`, which begins at `edge` along the columns."""
    first, stop = scratch.spans[plane, 0], scratch.spans[plane, 1]
    if first >= stop or edge + LANES * width <= 0 or edge >= box[2, 1] - box[2, 0]:
        return
    base, columns, resampled = np.floor(edge), box[1, 1] - box[1, 0], scratch.resampled
    begins = iota() * width + (edge - base)
    lower = minimum((floor(begins) + 1 - begins) * (1 / width), 1)
    upper, below, above = 1 - lower, truncate(begins), truncate(floor(begins) + 1)
    source = plane * COLUMNS * STRIDE + LANES + int(base)
    for column in range(columns):
        voxels = load(scratch.tile, source + column * STRIDE)
        mixed = lower * permute(voxels, below) + upper * permute(voxels, above)
        store(resampled, (column + 1) * LANES, mixed)
    store(resampled, (columns + 1) * LANES, iota() * 0)
    places, shares, at = scratch.places[plane], scratch.weights[plane], at + first * LANES
    for n in range(stop - first):
        one, to = load(resampled, places[n]), at + n * LANES
        mixed = one + (load(resampled, places[n] + LANES) - one) * shares[n]
        store(cells, to, load(cells, to) + mixed)


@bare_kernel
def back(
    image: Array, origin: int, steps: Array, boxes: Array, faces: Faces, starts: Array,
    scratch: Scratch, cells: Array,
) -> None:  # fmt: skip
    """Add the faces' cells to the image's boxes. It is the transpose of `forward`.

    The cells must be followed by TAPS vectors of finite numbers.
    """
    for number in range(len(boxes)):
        box, is_met = boxes[number], False
        for face in range(len(starts)):
            first, stop = _strips(faces, face, box)
            if first >= stop:
                continue
            if not is_met:
                scratch.tile[: (box[0, 1] - box[0, 0]) * COLUMNS * STRIDE], is_met = 0, True
            skipped, is_left = 0, True
            while is_left:  # near the source, a column covers more cells than one round takes
                is_left = False
                for plane in range(box[0, 1] - box[0, 0]):
                    is_left |= _list_cells(faces, face, box, plane, skipped, scratch)
                for strip in range(first, stop):
                    at = starts[face] + strip * faces.size[face, 0] * LANES
                    for plane in range(box[0, 1] - box[0, 0]):
                        width, _, along = _placed(faces, face, box, plane)
                        edge = along + strip * LANES * width
                        _spread_strip(edge, width, box, plane, scratch, cells, at)
                skipped += TAPS
        if is_met:
            _copy(image, origin, steps, box, scratch.tile, True)


@inline
def _list_cells(
    faces: Faces, face: int, box: Array, plane: int, skipped: int, scratch: Scratch
) -> bool:
    """List for each column TAPS of its cells and their weights. Return whether it has more."""
    width, edge, _ = _placed(faces, face, box, plane)
    count, first, stop = faces.size[face, 0], 0, 0
    taps = min(np.ceil(1 / width) + 1, count) if width >= 1e-9 else 0
    if skipped < taps:
        first, stop = _meeting(-edge, 1.0, count * width, box[1, 1] - box[1, 0])
    scratch.spans[plane, 0], scratch.spans[plane, 1] = first, stop
    places, weights = scratch.places[plane], scratch.weights[plane]
    for n in range(stop - first):
        low, high = max((first + n - edge) / width, 0.0), min((first + n + 1 - edge) / width, count)
        cell = min(np.floor(low) + skipped, count)
        places[n] = np.int32(cell) * LANES
        for tap in range(TAPS):
            weights[n * TAPS + tap] = max(min(high, cell + tap + 1) - max(low, cell + tap), 0.0)
    return first < stop and skipped + TAPS < taps


@inline
def _spread_strip(
    edge: float, width: float, box: Array, plane: int, scratch: Scratch, cells: Array, at: int
) -> None:
    """Add the strip at `at`, which begins at `edge` along the columns, to a plane of the tile."""
    if scratch.spans[plane, 0] >= scratch.spans[plane, 1]:
        return
    if edge + LANES * width <= 0 or edge >= box[2, 1] - box[2, 0]:
        return
    if width >= 0.5:  # the compiler unrolls each of the two
        _spread_taps(edge, width, 0, 3, plane, scratch, cells, at)
    else:
        for skipped in range(0, int(min(np.ceil(1 / width) + 1, LANES)), TAPS):
            _spread_taps(edge, width, skipped, TAPS, plane, scratch, cells, at)


@inline
def _spread_taps(
    edge: float, width: float, skipped: int, taps: int, plane: int, scratch: Scratch, cells: Array,
    at: int,
) -> None:  # fmt: skip
    """Give each voxel three or four of its cells in each direction, past the `skipped` lanes."""
    base, first, tile = np.floor(edge), scratch.spans[plane, 0], scratch.tile
    low = maximum((iota() - (edge - base)) * (1 / width), 0)
    high = minimum((iota() + (1 - (edge - base))) * (1 / width), LANES)
    lane = minimum(floor(low) + skipped, LANES)
    a = maximum(minimum(high, lane + 1) - maximum(low, lane), 0)
    b = minimum(maximum(high - lane - 1, 0), 1)
    c = minimum(maximum(high - lane - 2, 0), 1)
    d = minimum(maximum(high - lane - 3, 0), 1)
    from_a, from_b = truncate(lane), truncate(lane + 1)
    from_c, from_d = truncate(lane + 2), truncate(lane + 3)
    places, weights = scratch.places[plane], scratch.weights[plane]
    target = (plane * COLUMNS + first) * STRIDE + LANES + int(base)
    for n in range(scratch.spans[plane, 1] - first):
        source, to = at + places[n], target + n * STRIDE
        mixed = load(cells, source) * weights[n * TAPS]
        for tap in range(1, taps):
            mixed += load(cells, source + tap * LANES) * weights[n * TAPS + tap]
        total = a * permute(mixed, from_a) + b * permute(mixed, from_b) + c * permute(mixed, from_c)
        if taps > 3:
            total += d * permute(mixed, from_d)
        store(tile, to, load(tile, to) + total)
