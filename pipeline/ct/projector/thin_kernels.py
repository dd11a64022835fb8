"""These kernels project a few slices of a fan or parallel beam, and are each other's transpose.

A few slices cannot fill a vector, so here the lanes lie across the beams. The weights are those of
the distance-driven model: on each line of a box, voxels are resampled to channels by their overlap.
`runs.py` says what a run is. Data are (view, flat channel and row). No shape is checked here.
"""

from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.ct.projector.runs import (
    Run,
    RunTables,
    end_of_run,
    find_rays,
    fit_numbers,
    lay_out,
)
from sinoflow.pipeline.ct.projector.taps import Beams, Box, Frame, is_air, lines_reaching
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.copying import clear_run
from sinoflow.pipeline.jit.shuffles import pick
from sinoflow.pipeline.jit.simd import (
    LANES,
    Vector,
    bare_kernel,
    first_lane,
    floor,
    inline,
    iota,
    largest,
    load,
    maximum,
    minimum,
    splat,
    store,
    truncate,
)

SIDE = 128  # of a tile
MARGIN = 48  # the zeros before and after each line of a tile: over two vectors
PITCH = SIDE + MARGIN
PLANE = SIDE * PITCH
_Form = tuple[int, int]  # the cells that one lane may touch, and those that a whole vector may


class Room(NamedTuple):
    """One thread's working memory."""

    tile: Array  # each slice as a plane of (y, x), and then as one of (x, y)
    tables: RunTables
    values: Array  # one for each beam of the run
    places: Array  # along one line, where each voxel starts, in run units
    firsts: Array  # along one line, a beam at or before each voxel's first


@inline
def _plane_at(z: int, turned: int) -> int:
    return MARGIN + (2 * z + turned) * PLANE


@inline
def _sum_lines(
    run: Run, z: int, beam: int, lines: tuple[int, int], form: _Form, room: Room
) -> Vector:
    """Return the integrals over a vector of beams, in run units, summed over some lines."""
    (taps, span), tables, sums = form, room.tables, splat(0)
    low_edges, high_edges = load(tables.edges, beam), load(tables.edges, beam + 1)
    for line in range(np.uint64(lines[0]), np.uint64(lines[1])):
        start, unit = splat(tables.starts[line]), splat(tables.units[line])
        low, high = low_edges * unit + start, high_edges * unit + start
        if span > 2 * LANES:  # they could pass the margins
            low, high = minimum(maximum(low, 0), run.cells), minimum(maximum(high, 0), run.cells)
        cell = floor(low)
        base = first_lane(cell)
        at = _plane_at(z, run.turned) + np.int64(line) * PITCH + int(base)
        where, border = truncate(cell - base), minimum(cell + 1, high)
        total = (border - low) * pick(room.tile, at, where, 0, span)
        for tap in range(1, taps - 1):
            low, border = border, minimum(border + 1, high)
            total += (border - low) * pick(room.tile, at, where, tap, span)
        total += (high - border) * pick(room.tile, at, where, taps - 1, span)
        sums += total * tables.per_units[line]
    return sums


@inline
def _forward_run(run: Run, z: int, room: Room) -> None:
    """Write each beam's integral over one slice, in run units, into `room.values`."""
    edges, starts, units = room.tables.edges, room.tables.starts, room.tables.units
    first, last = run.line0, run.line1 - 1
    per_line = 1 / max(last - first, 1)
    slope = (starts[last] - starts[first]) * per_line
    widening = (units[last] - units[first]) * per_line
    start, unit = starts[first] - first * slope, units[first] - first * widening
    for beam in range(0, run.size, LANES):
        low, high = edges[beam], edges[min(beam + LANES, run.size)]
        lines = lines_reaching(start + high * unit, slope + high * widening, first, run.line1)
        lines = lines_reaching(run.cells - start - low * unit, -slope - low * widening, *lines)
        most_unit = unit + widening * (lines[1] - 1 if widening > 0 else lines[0])
        widest = largest(load(edges, beam + 1) - load(edges, beam))
        taps, span = int(widest * most_unit - 1e-5) + 2, int((high - low) * most_unit) + 3
        if taps <= 2:  # the usual forms get loops that the compiler unrolls
            sums = _sum_lines(run, z, beam, lines, (2, 2 * LANES), room)
        elif taps == 3 and span <= 2 * LANES:
            sums = _sum_lines(run, z, beam, lines, (3, 2 * LANES), room)
        else:
            form = min(taps, SIDE + 1), max(min(span, SIDE + 2), 2 * LANES + 1)
            sums = _sum_lines(run, z, beam, lines, form, room)
        store(room.values, beam, sums)


@inline
def _locate_line(run: Run, line: int, cubic: tuple[float, ...], room: Room) -> tuple[int, int]:
    """Write `room.places` and `room.firsts`, and return the range of voxels that the run covers.

    This is a loop of its own, since within the next each step would wait for the one before.
    """
    (a, b, c, miss), tables = cubic, room.tables
    start, per_unit = tables.starts[line], tables.per_units[line]
    first = int(max(start, 0)) & -LANES
    stop = int(min(start + run.size * tables.units[line] + 1, run.cells))
    cells = iota() + first
    for x in range(first, stop + LANES, LANES):
        place = minimum(maximum((cells - start) * per_unit, 0), run.size)
        store(room.places, x, place)
        store(room.firsts, x, floor(maximum(((place * c + b) * place + a) * place - miss, 0)))
        cells += LANES
    return first, stop


@inline
def _spread_line(to: int, cells: tuple[int, int], scale: float, form: _Form, room: Room) -> None:
    """Add the integral of `room.values` over each voxel to the tile's line at `to`."""
    (taps, span), edges = form, room.tables.edges
    for x in range(cells[0], cells[1], LANES):
        low, high = load(room.places, x), load(room.places, x + 1)
        base = room.firsts[np.uint64(x)]
        at, where, total = int(base), truncate(load(room.firsts, x) - base), splat(0)
        for tap in range(taps - 1):
            border = minimum(maximum(pick(edges, at, where, tap + 1, span), low), high)
            total += (border - low) * pick(room.values, at, where, tap, span)
            low = border
        total += (high - low) * pick(room.values, at, where, taps - 1, span)
        store(room.tile, to + x, load(room.tile, to + x) + total * scale)


@inline
def _back_run(run: Run, z: int, room: Room) -> None:
    """Add the back projection of `room.values` to one slice: the transpose of `_forward_run`."""
    (a, b, c), miss, steepest = fit_numbers(room.tables.edges, run.size)
    cubic = np.float32(a), np.float32(b), np.float32(c), np.float32(miss)
    for line in range(run.line0, run.line1):
        beams = room.tables.per_units[line] * steepest  # the most in one voxel
        taps = int(min(beams + 2 * miss - 1e-5, run.size)) + 2
        span = int(min((LANES - 1) * beams, run.size)) + 1 + taps
        cells, scale = _locate_line(run, line, cubic, room), room.tables.scales[line]
        to = _plane_at(z, run.turned) + line * PITCH
        if taps == 2:
            _spread_line(to, cells, scale, (2, 2 * LANES), room)
        elif taps == 3 and span <= 2 * LANES:
            _spread_line(to, cells, scale, (3, 2 * LANES), room)
        elif taps == 4 and span <= 2 * LANES:
            _spread_line(to, cells, scale, (4, 2 * LANES), room)
        elif taps <= 4 and span <= 4 * LANES:
            _spread_line(to, cells, scale, (4, 4 * LANES), room)
        elif taps == 5 and span <= 4 * LANES:
            _spread_line(to, cells, scale, (5, 4 * LANES), room)
        else:
            _spread_line(to, cells, scale, (taps, span), room)


@inline
def _exchange(run: Run, shares: Array, view: Array, room: Room, outward: bool) -> None:
    """Add one slice's `room.values` to a view's rows if `outward`, or else the reverse."""
    rows = len(shares)
    for row in range(rows):
        if shares[row]:
            at, step = run.channel * rows + row, run.channel_step * rows
            if step == 1:  # the compiler vectorises these two
                _add_along(run.size, shares[row], view, at, 1, room, outward)
            elif step == -1:
                _add_along(run.size, shares[row], view, at, -1, room, outward)
            else:
                _add_along(run.size, shares[row], view, at, step, room, outward)


@inline
def _add_along(
    size: int, share: float, view: Array, at: int, step: int, room: Room, outward: bool
) -> None:
    for beam in range(np.uint64(size)):
        pixel, weight = np.uint64(at + np.int64(beam) * step), share * room.tables.gains[beam]
        if outward:
            view[pixel] += weight * room.values[beam]
        else:
            room.values[beam] += weight * view[pixel]


@inline
def _move_planes(columns: Array, frame: Frame, box: Box, tile: Array, outward: bool) -> None:
    """Copy a box of the flat (y, x, z) `columns` into both planes, or if `outward` their sum."""
    top, left, width, slices = frame
    for z in range(slices):
        for y in range(box[1] - box[0]):
            for x in range(box[3] - box[2]):
                outside = np.uint64(((y + box[0] - top) * width + x + box[2] - left) * slices + z)
                upright = np.uint64(_plane_at(z, 0) + y * PITCH + x)
                turned = np.uint64(_plane_at(z, 1) + x * PITCH + y)
                if outward:
                    columns[outside] = tile[upright] + tile[turned]
                else:
                    tile[upright] = tile[turned] = columns[outside]


@bare_kernel
def forward(
    first_view: int,
    stop_view: int,
    columns: Array,
    frame: Frame,
    boxes: Array,
    beams: Beams,
    shares: Array,
    room: Room,
    data: Array,
) -> None:
    """Add the boxes' forward projection to some views of the data.

    `shares` holds the share of each row's height that lies in each slice, as (slice, row).
    """
    for n in range(len(boxes)):
        box = boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3]
        if is_air(columns, frame, box, (0, frame[3])):
            continue
        clear_run(room.tile, 0, len(room.tile))
        _move_planes(columns, frame, box, room.tile, False)
        for view in range(first_view, stop_view):
            stop, high = find_rays(beams, view, box, room.tables)
            while stop < high:
                first, stop = stop, end_of_run(room.tables, stop, high)
                run = lay_out(beams, first, stop, box, False, room.tables)
                for z in range(frame[3] if run.line0 < run.line1 else 0):
                    _forward_run(run, z, room)
                    _exchange(run, shares[z], data[view], room, True)


@bare_kernel
def back(
    columns: Array,
    frame: Frame,
    boxes: Array,
    beams: Beams,
    shares: Array,
    room: Room,
    data: Array,
    by_depth: bool,
) -> None:
    """Overwrite the boxes' columns with the back projection of the data.

    `by_depth` divides each weight by its depth, for fan-beam FBP.
    """
    for n in range(len(boxes)):
        box = boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3]
        clear_run(room.tile, 0, len(room.tile))
        for view in range(len(data)):
            stop, high = find_rays(beams, view, box, room.tables)
            while stop < high:
                first, stop = stop, end_of_run(room.tables, stop, high)
                run = lay_out(beams, first, stop, box, by_depth, room.tables)
                for z in range(frame[3] if run.line0 < run.line1 else 0):
                    clear_run(room.values, 0, run.size + 1)
                    _exchange(run, shares[z], data[view], room, False)
                    _back_run(run, z, room)
        _move_planes(columns, frame, box, room.tile, True)
