"""These kernels project a parallel beam voxel by voxel, and are each other's exact transpose.

The weights are those of the distance-driven model. In a parallel beam all voxels cast the same
shadow on a view, so a voxel's few channels follow from its position alone, with no beam to trace.
A column stays in registers while it meets a few views.

They work on one *layer* at a time: a run of slices that fills one, two or four vectors. Its *rays*
are the data resampled from rows to those slices, as (view, channel, slice), with `taps` spare
channels on each side for the voxels that miss the detector. No shape is checked here.
"""

from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.ct.projector.taps import Box, Frame, is_air, move_tile
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.copying import clear_run
from sinoflow.pipeline.jit.simd import (
    LANES,
    Vector,
    bare_kernel,
    floor,
    inline,
    iota,
    load,
    maximum,
    minimum,
    store,
)

SIDE = 32  # of a tile
VIEWS_AT_ONCE = 16
LINE = VIEWS_AT_ONCE * SIDE  # the entries of a tile's line, as (view, x)
_Form = tuple[int, int]  # the taps of a shadow, and the vectors of a layer


class Shadows(NamedTuple):
    """Where the voxels fall on each view, in channels from the first spare one."""

    start: Array  # of the shadow of the voxel at x = y = 0
    step_x: Array  # from one voxel to the next
    step_y: Array
    width: Array
    path_mm: Array  # the weight of a channel that lies wholly in the shadow
    taps: int  # the most channels that a shadow touches
    channels: int  # without the spare ones


class Layer(NamedTuple):
    """Some slices, and a list of each share of a row's height that lies in one of them."""

    first: int
    size: int
    vectors: int
    rows: Array
    slices: Array  # counted from `first`
    shares: Array
    in_step: int  # the first so many come in whole vectors, whose rows and slices each count up


class Room(NamedTuple):
    """One thread's working memory."""

    rays: Array  # for as many views as fit
    tile: Array
    places: Array  # the index in a view's rays at which each entry of a line starts
    weights: Array  # (tap, entry)


@inline
def _view_size(shadows: Shadows, layer: Layer) -> int:
    return (shadows.channels + 2 * shadows.taps) * layer.vectors * LANES


@inline
def _resample(
    data: Array, first: int, stop: int, shadows: Shadows, layer: Layer, rays: Array, outward: bool
) -> None:
    """Add some views' rays to the (view, channel, row) data if `outward`, or else the reverse."""
    depth, rows, slices, shares = layer.vectors * LANES, layer.rows, layer.slices, layer.shares
    for view in range(first, stop):
        at = (view - first) * _view_size(shadows, layer) + shadows.taps * depth
        path_mm = np.float32(shadows.path_mm[view])
        for channel in range(shadows.channels):
            pixels, ray = data[view, channel], np.uint64(at + channel * depth)
            for n in range(0, layer.in_step, LANES):
                z, weights = at + channel * depth + np.int64(slices[n]), load(shares, n) * path_mm
                if outward:
                    store(pixels, rows[n], load(pixels, rows[n]) + load(rays, z) * weights)
                else:
                    store(rays, z, load(rays, z) + load(pixels, rows[n]) * weights)
            for n in range(layer.in_step, len(shares)):
                if outward:
                    pixels[rows[n]] += rays[ray + slices[n]] * (shares[n] * path_mm)
                else:
                    rays[ray + slices[n]] += pixels[rows[n]] * (shares[n] * path_mm)


@inline
def _weigh_line(
    shadows: Shadows, taps: int, views: tuple[int, int], y: int, x: int, depth: int, room: Room
) -> None:
    """Write the places and the weights of SIDE voxels from (y, x) on, for a few views."""
    last = np.float32((shadows.channels + taps) * depth)  # where the later spare channels start
    for view in range(views[0], views[1]):
        start = shadows.start[view] + y * shadows.step_y[view] + x * shadows.step_x[view]
        whole, width = np.floor(start), np.float32(shadows.width[view])
        part, step = np.float32(start - whole), np.float32(shadows.step_x[view])
        for first in range(0, SIDE, LANES):
            low = (iota() + first) * step + part  # small, so float32 is exact enough
            channel, entry = floor(low), (view - views[0]) * SIDE + first
            store(room.places, entry, minimum(maximum(channel * depth + whole * depth, 0), last))
            weight = minimum(channel + 1 - low, width)
            left = width - weight
            for tap in range(taps - 1):
                store(room.weights, tap * LINE + entry, weight)
                weight = minimum(left, 1) if tap + 2 < taps else left
                left -= weight
            store(room.weights, (taps - 1) * LINE + entry, weight)


@inline
def _load_column(room: Room, column: int, vectors: int) -> tuple[Vector, Vector, Vector, Vector]:
    """Return a column of the tile. The first vector stands in for those that it lacks."""
    a = b = c = d = load(room.tile, column)
    if vectors > 1:
        b = load(room.tile, column + LANES)
    if vectors > 2:
        c, d = load(room.tile, column + 2 * LANES), load(room.tile, column + 3 * LANES)
    return a, b, c, d


@inline
def _gather(room: Room, x: int, column: int, views: tuple[int, int, int], form: _Form) -> None:
    """Add a few views' rays to one column of the tile."""
    (view_at, view_size, count), (taps, vectors), rays = views, form, room.rays
    a, b, c, d = _load_column(room, column, vectors)
    for view in range(count):
        entry = view * SIDE + x
        at = view_at + view * view_size + room.places[np.uint64(entry)]
        for tap in range(0, taps, 2):  # in pairs, as each sum must wait for its last step
            here, there = at + tap * vectors * LANES, at + (tap + 1) * vectors * LANES
            u = room.weights[np.uint64(tap * LINE + entry)]
            v = room.weights[np.uint64((tap + 1) * LINE + entry)]
            a += load(rays, here) * u + load(rays, there) * v
            if vectors > 1:
                b += load(rays, here + LANES) * u + load(rays, there + LANES) * v
            if vectors > 2:
                c += load(rays, here + 2 * LANES) * u + load(rays, there + 2 * LANES) * v
                d += load(rays, here + 3 * LANES) * u + load(rays, there + 3 * LANES) * v
    store(room.tile, column, a)
    if vectors > 1:
        store(room.tile, column + LANES, b)
    if vectors > 2:
        store(room.tile, column + 2 * LANES, c)
        store(room.tile, column + 3 * LANES, d)


@inline
def _scatter(room: Room, x: int, column: int, views: tuple[int, int, int], form: _Form) -> None:
    """Add one column of the tile to a few views' rays: the transpose of `_gather`."""
    (view_at, view_size, count), (taps, vectors), rays = views, form, room.rays
    a, b, c, d = _load_column(room, column, vectors)
    for view in range(count):
        entry = view * SIDE + x
        at = view_at + view * view_size + room.places[np.uint64(entry)]
        for tap in range(taps):
            here, weight = at + tap * vectors * LANES, room.weights[np.uint64(tap * LINE + entry)]
            store(rays, here, load(rays, here) + a * weight)
            if vectors > 1:
                store(rays, here + LANES, load(rays, here + LANES) + b * weight)
            if vectors > 2:
                store(rays, here + 2 * LANES, load(rays, here + 2 * LANES) + c * weight)
                store(rays, here + 3 * LANES, load(rays, here + 3 * LANES) + d * weight)


@inline
def _project_tile(
    shadows: Shadows, batch: tuple[int, int], box: Box, form: _Form, room: Room, is_forward: bool
) -> None:
    """Project between the tile and the rays of a batch of views."""
    taps, depth = form[0], form[1] * LANES
    view_size = (shadows.channels + 2 * taps) * depth
    for first in range(batch[0], batch[1], VIEWS_AT_ONCE):
        stop = min(first + VIEWS_AT_ONCE, batch[1])
        views = (first - batch[0]) * view_size, view_size, stop - first
        for y in range(box[0], box[1]):
            _weigh_line(shadows, taps, (first, stop), y, box[2], depth, room)
            for x in range(box[3] - box[2]):
                column = ((y - box[0]) * SIDE + x) * depth
                if is_forward:
                    _scatter(room, x, column, views, form)
                else:
                    _gather(room, x, column, views, form)


@inline
def _unrolled(
    shadows: Shadows, batch: tuple[int, int], box: Box, vectors: int, room: Room, is_forward: bool
) -> None:
    """Call `_project_tile` with constants for the compiler to unroll."""
    taps = shadows.taps
    if taps == 2 and vectors == 1:
        _project_tile(shadows, batch, box, (2, 1), room, is_forward)
    elif taps == 2 and vectors == 2:
        _project_tile(shadows, batch, box, (2, 2), room, is_forward)
    elif taps == 2:
        _project_tile(shadows, batch, box, (2, 4), room, is_forward)
    else:
        _project_tile(shadows, batch, box, (taps, vectors), room, is_forward)


@bare_kernel
def forward(
    first_view: int,
    stop_view: int,
    columns: Array,
    frame: Frame,
    boxes: Array,
    shadows: Shadows,
    layer: Layer,
    room: Room,
    data: Array,
) -> None:
    """Add the forward projection of the boxes' layer to some views of `data`."""
    view_size = _view_size(shadows, layer)
    slices, depth = (layer.first, layer.size), layer.vectors * LANES
    step, strides = (len(room.rays) - depth) // view_size, (0, SIDE * depth, depth)
    for first in range(first_view, stop_view, step):
        stop = min(first + step, stop_view)
        clear_run(room.rays, 0, (stop - first) * view_size)
        for n in range(len(boxes)):
            box = boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3]
            if not is_air(columns, frame, box, slices):
                move_tile(columns, frame, box, slices, strides, room.tile, False)
                _unrolled(shadows, (first, stop), box, layer.vectors, room, True)
        _resample(data, first, stop, shadows, layer, room.rays, True)


@bare_kernel
def back(
    columns: Array,
    frame: Frame,
    boxes: Array,
    shadows: Shadows,
    layer: Layer,
    room: Room,
    data: Array,
) -> None:
    """Overwrite the boxes' layer with the back projection of the data."""
    view_size = _view_size(shadows, layer)
    slices, depth = (layer.first, layer.size), layer.vectors * LANES
    step, strides = (len(room.rays) - depth) // view_size, (0, SIDE * depth, depth)
    for first in range(0, len(data), step):
        stop = min(first + step, len(data))
        clear_run(room.rays, 0, (stop - first) * view_size)
        _resample(data, first, stop, shadows, layer, room.rays, False)
        for n in range(len(boxes)):
            box = boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3]
            if first:
                move_tile(columns, frame, box, slices, strides, room.tile, False)
            else:
                clear_run(room.tile, 0, len(room.tile))
            _unrolled(shadows, (first, stop), box, layer.vectors, room, False)
            move_tile(columns, frame, box, slices, strides, room.tile, True)
