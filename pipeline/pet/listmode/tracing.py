"""Finds the footprints of a batch of events: their planes, voxels, profiles and weights.

A voxel's weight is the mean length of the tube's rays in it. With a time of flight that is
multiplied by a Gaussian density along the line, which is cut at three σ and has an area of 1.
The lanes of a vector are first the batch's events, and then one event's planes.
"""

import math

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import (
    LANES,
    Vector,
    absolute,
    bare_kernel,
    floor,
    inline,
    iota,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where_less,
)
from sinoflow.pipeline.pet.listmode.footprints import SIZES, store_places
from sinoflow.pipeline.pet.listmode.profiles import (
    LEVELS_PER_VOXEL,
    PHASES,
    TILE,
    WIDEST_ACROSS,
    WIDEST_ALONG,
    entry_size,
)

#: The fields of a row, which are int16. CENTRE and DIRECTION have x, y and z, and the direction
#: points from crystal a to b. The others have a value for each of those ends: REACH is its distance
#: from the centre, and ACROSS and AXIAL are the σ of the tube there. SIGMA is that of the time of
#: flight as a length, or 0. Places and REACH are in a unit of the scan's own.
CENTRE, DIRECTION, REACH, ACROSS, AXIAL, SIGMA, FIELDS = 0, 3, 6, 8, 10, 12, 13
WHOLE = 32767  # the length of a direction
WIDTH_STEPS = 16  # of ACROSS and AXIAL in that unit
CUT_SIGMAS = 3.0
_PEAK = 1 / (math.sqrt(2 * math.pi) * math.erf(CUT_SIGMAS / math.sqrt(2)))
_SWEPT = LEVELS_PER_VOXEL**2 / 12  # the variance of a line that crosses one voxel within a plane
(_NARROW_U, _MEDIUM_U, _), (_NARROW_Z, _MEDIUM_Z, _) = WIDEST_ACROSS.values(), WIDEST_ALONG.values()
_TAPS = np.array([(*own, *map(entry_size, own)) for own in SIZES])

#: What `_aim` leaves for each event. Four values change evenly from the first plane on, and have
#: their step next to them: the line's voxel across and along z, the fraction of the way from a to
#: b, and the time in σ. Each axis then has four variances and the widest level.
(_FIRST, _LAST, _IS_Y, _SIZE, _HEIGHT), (_U, _Z, _T, _TIME) = range(5), range(5, 13, 2)
_WIDTH_U, _WIDTH_Z, SCRATCH = 13, 18, 23 + FIELDS


@inline
def _within(
    start: Vector, step: Vector, low: float, high: Vector, first: Vector, last: Vector
) -> tuple[Vector, Vector]:
    """Return the planes from `first` to `last` in which start + plane × step is within bounds."""
    per = 1 / where_less(absolute(step), 1e-9, 1e-9, step)
    one, other = (low - start) * per, (high - start) * per
    return maximum(first, 0 - floor(0 - minimum(one, other))), minimum(
        last, floor(maximum(one, other))
    )


@inline
def _widest(terms: tuple, t: Vector, most: float) -> Vector:
    a, b, bent, swept = terms
    return minimum(floor(sqrt((1 - t) * (1 - t) * a + t * t * b + bent / 16 + swept) + 0.5), most)


@inline
def _aim(scratch: Array, frame: Array, shape: Array, settings: tuple) -> None:
    """Fill the scratch's first lines from the rows' fields, which lie in its last ones."""
    (unit_mm, pad, most_u, most_z, acolinearity2), at = settings, (SCRATCH - FIELDS) * LANES
    x, y = load(scratch, at + DIRECTION * LANES), load(scratch, at + (DIRECTION + 1) * LANES)
    by_x, by_y = absolute(x * frame[0]), absolute(y * frame[1])
    main_scale, side_scale = (
        where_less(by_x, by_y, frame[1], frame[0]),
        where_less(by_x, by_y, frame[0], frame[1]),
    )
    way, aside = where_less(by_x, by_y, y, x), where_less(by_x, by_y, x, y)
    way = where_less(absolute(way), 1, 1, way)
    x, y = (
        load(scratch, at + CENTRE * LANES) * frame[0] + frame[3],
        load(scratch, at + (CENTRE + 1) * LANES) * frame[1] + frame[4],
    )
    middle, per = where_less(by_x, by_y, y, x), 1 / (way * main_scale)
    step, rate = per * WHOLE, way * main_scale * (1 / WHOLE)  # from plane to plane, and its inverse
    du, dz = aside * side_scale * per, load(scratch, at + (DIRECTION + 2) * LANES) * frame[2] * per
    u = where_less(by_x, by_y, x, y) + (pad + 0.5)  # from the edge of the padding
    z = load(scratch, at + (CENTRE + 2) * LANES) * frame[2] + (frame[5] + pad)

    to_a, to_b = load(scratch, at + REACH * LANES), load(scratch, at + (REACH + 1) * LANES)
    sigma = load(scratch, at + SIGMA * LANES)
    reach = where_less(0, sigma, CUT_SIGMAS * sigma, 2 * WHOLE)
    behind, ahead = minimum(to_a, reach), minimum(to_b, reach)
    one, other = middle - behind * rate, middle + ahead * rate
    first = maximum(0 - floor(0 - minimum(one, other)), 0)
    last = minimum(floor(maximum(one, other)), where_less(by_x, by_y, shape[1], shape[0]) - 1)
    # A footprint reaches less than half the padding from its line, but for the rest of a tile.
    low, across = 0.5 * pad - 1, where_less(by_x, by_y, shape[0], shape[1]) + (1.5 * pad - 3)
    first, last = _within(u - middle * du, du, low, across, first, last)
    first, last = _within(z - middle * dz, dz, low, splat(shape[2] + 1.5 * pad - 1), first, last)
    last = where_less(0, behind + ahead, last - first, -1)
    lead, inverse_length = first - middle, 1 / maximum(to_a + to_b, 1)
    t, dt = (lead * step + to_a) * inverse_length, step * inverse_length
    inverse_sigma = where_less(0, sigma, 1 / maximum(sigma, 1), 0)
    height = absolute(step) * where_less(0, sigma, _PEAK * inverse_sigma, unit_mm)

    # Variances are in levels². The tube's changes from end to end as (1 − t)² a + t² b.
    gain, slant = LEVELS_PER_VOXEL / WIDTH_STEPS, aside / way
    wide2 = gain * gain * side_scale * side_scale * (1 + slant * slant)
    high2, length = np.float32(gain * frame[2]) ** 2, (to_a + to_b) * WIDTH_STEPS
    bent, end = acolinearity2 * length * length, t + maximum(last, 0) * dt
    a, b = load(scratch, at + ACROSS * LANES), load(scratch, at + (ACROSS + 1) * LANES)
    terms_u = wide2 * a * a, wide2 * b * b, wide2 * bent, _SWEPT * du * du
    a, b = load(scratch, at + AXIAL * LANES), load(scratch, at + (AXIAL + 1) * LANES)
    terms_z = high2 * a * a, high2 * b * b, high2 * bent, _SWEPT * dz * dz
    level_u = maximum(_widest(terms_u, t, most_u), _widest(terms_u, end, most_u))
    level_z = maximum(_widest(terms_z, t, most_z), _widest(terms_z, end, most_z))
    size = where_less(_NARROW_U, level_u, 1, 0) + where_less(
        _NARROW_Z, level_z, 2, 0
    )  # as in SIZES
    size = where_less(_MEDIUM_U, level_u, 4, where_less(_MEDIUM_Z, level_z, 4, size))
    lines = (
        *(first, last, where_less(by_x, by_y, 1, 0), size, height),
        *(u + lead * du, du, z + lead * dz, dz, t, dt),
        *(lead * step * inverse_sigma, step * inverse_sigma),
        *(*terms_u, level_u, *terms_z, level_z),
    )
    for n in range(len(lines)):
        store(scratch, n * LANES, lines[n])


@inline
def _along(scratch: Array, at: int, plane: Vector) -> Vector:
    return plane * scratch[at + LANES] + scratch[at]


@inline
def _profile(scratch: Array, at: int, place: Vector, near: Vector, far: Vector) -> tuple:
    """Return a tube's voxel along one axis, and the number of its profile."""
    variance = near * (far * scratch[at + 2 * LANES] + scratch[at])
    variance += far * scratch[at + LANES] + scratch[at + 3 * LANES]
    level, voxel = floor(minimum(sqrt(variance) + 0.5, scratch[at + 4 * LANES])), floor(place)
    return voxel, level * PHASES + floor((place - voxel) * PHASES)


@bare_kernel
def trace(
    rows: Array, frame: Array, shape: Array, settings: tuple, room: tuple, runs: Array, at: int
) -> int:
    """Write the planes of up to LANES events on one grid from `at` on, and return where they end.

    `frame` holds the voxels in the rows' unit of length along x, y and z, and then the place of the
    scanner's origin among the voxels. `shape` holds the grid's size, and for each of its two tiled
    copies the start, the step from plane to plane, and that from tile to tile.
    `runs` takes each event's run for the loops of `footprints.py`.
    """
    scratch, places, across, along, weights = room
    for event in range(len(rows)):
        for field in range(FIELDS):
            scratch[(SCRATCH - FIELDS + field) * LANES + event] = rows[event, field]
    _aim(scratch, frame, shape, settings)
    for event in range(len(rows)):
        last, is_y = scratch[_LAST * LANES + event], scratch[_IS_Y * LANES + event] > 0
        count = int(last) + 1 if last >= 0 else 0
        start, main, side = (
            (shape[6], shape[7], shape[8]) if is_y else (shape[3], shape[4], shape[5])
        )
        size = np.uint64(scratch[_SIZE * LANES + event])
        start += np.int64(scratch[_FIRST * LANES + event]) * main - TILE * (_TAPS[size, 1] // 2 - 1)
        for n in range(0, count, LANES):
            plane = iota() + n
            t = _along(scratch, _T * LANES + event, plane)
            near, far = (1 - t) * (1 - t), t * t
            u, z = (
                _along(scratch, _U * LANES + event, plane),
                _along(scratch, _Z * LANES + event, plane),
            )
            row_u, profile_u = _profile(scratch, _WIDTH_U * LANES + event, u, near, far)
            row_z, profile_z = _profile(scratch, _WIDTH_Z * LANES + event, z, near, far)
            x = _along(scratch, _TIME * LANES + event, plane)
            x = x * x * (-1 / 16)  # exp(−x² / 2), as the eighth power of a short series
            x = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 26.5))))
            x = x * x
            x = x * x
            row_u -= _TAPS[size, 0] // 2
            tile = floor(row_u * (1 / TILE))
            store_places(places, at + n, (plane, tile, TILE * row_z), (start, main, side))
            store(across, at + n, profile_u * _TAPS[size, 2] + (TILE * tile + (TILE - 1) - row_u))
            store(along, at + n, profile_z * _TAPS[size, 3])
            store(weights, at + n, x * x * scratch[_HEIGHT * LANES + event])
        runs[event, 0], runs[event, 1] = size, at
        runs[event, 2], runs[event, 3] = at + count, side
        at += -(-count // LANES) * LANES
    return at
