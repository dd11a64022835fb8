"""The list-mode kernel. It projects an event, divides, and projects back while its voxels are near.

A voxel's weight is the mean length of the tube's rays in it. With a time of flight that is
multiplied by a Gaussian density along the line, which is cut at three σ and has an area of 1.
"""

import math

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import (
    LANES,
    Vector,
    bare_kernel,
    floor,
    inline,
    iota,
    largest,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
)
from sinoflow.pipeline.pet.listmode.footprints import gather, gather_two, spread, store_places
from sinoflow.pipeline.pet.listmode.profiles import LEVELS_PER_VOXEL, PHASES, WIDEST_LEVEL

#: The fields of a row, which are int16. CENTRE and DIRECTION have x, y and z, and the direction
#: points from crystal a to b. The others have a value for each of those ends: REACH is its distance
#: from the centre, and ACROSS and AXIAL are the σ of the tube there. SIGMA is that of the time of
#: flight as a length, or 0. Places and REACH are in a unit of the scan's own.
CENTRE, DIRECTION, REACH, ACROSS, AXIAL, SIGMA, FIELDS = 0, 3, 6, 8, 10, 12, 13
WHOLE = 32767  # the length of a direction
WIDTH_STEPS = 16  # of ACROSS and AXIAL in that unit
CUT_SIGMAS = 3.0
_PEAK = 1 / (math.sqrt(2 * math.pi) * math.erf(CUT_SIGMAS / math.sqrt(2)))

#: What is done with p, the first image's projection plus the background, and q, the second image's:
#: FORWARD stores p less the background, and BACK projects given values back. The others sum ln p
#: or, for ALONG, (q / p)². Besides, RATIO projects 1 / p back, CHANGE 1 / (q + background) − 1 / p,
#: and CURVATURE q / p².
FORWARD, VALUE, BACK, RATIO, CHANGE, CURVATURE, ALONG = range(7)
_NARROW, _MEDIUM, _WIDE = (np.float32(WIDEST_LEVEL[taps]) for taps in (4, 6, 8))
f32 = np.float32


@inline
def _within(start: float, step: float, low: float, high: float, first: float, last: float) -> tuple:
    """Return the planes from `first` to `last` in which start + plane × step is within bounds."""
    one, other = start + first * step, start + last * step
    if min(one, other) >= low and max(one, other) <= high:
        return first, last
    if abs(step) < f32(1e-6):
        return first, (last if low <= start <= high else first - f32(1))
    one, other = (low - start) / step, (high - start) / step
    return max(first, np.ceil(min(one, other))), min(last, np.floor(max(one, other)))


@inline
def _profile(position: Vector, variance: Vector, most: float) -> tuple[Vector, Vector, Vector]:
    """Return a tube's voxel along one axis, its profile's number, and its level of width."""
    voxel = floor(position)
    level = floor(minimum(sqrt(variance) + 0.5, most))
    return voxel, level * PHASES + (position - voxel) * (PHASES * (1 - 1e-5)), level


@inline
def _trace(
    row: Array, frame: Array, shape: Array, settings: tuple, planes: tuple, at: int
) -> tuple[int, int, int, int]:
    """Write an event's planes on one grid from `at` on. Return the run that the loops take.

    `frame` holds the voxels in the row's unit of length along x, y and z, and then the place of the
    scanner's origin in the padded image. `shape` holds the padded sizes, and the image's start.
    """
    unit_mm, pad, most, acolinearity2 = settings
    way = f32(row[DIRECTION]) * frame[0], f32(row[DIRECTION + 1]) * frame[1]
    main = np.int64(abs(way[1]) > abs(way[0]))
    side = 1 - main
    if way[main] == 0:
        return 0, at, at, 0
    per = f32(1) / way[main]
    step = per * f32(WHOLE)  # along the line from plane to plane, with its sign
    du, dz = way[side] * per, f32(row[DIRECTION + 2]) * frame[2] * per
    middle = f32(row[CENTRE + main]) * frame[main] + frame[3 + main]
    to_a, to_b, sigma = f32(row[REACH]), f32(row[REACH + 1]), f32(row[SIGMA])
    reach, rate = f32(CUT_SIGMAS) * sigma if sigma else f32(2 * WHOLE), way[main] * f32(1 / WHOLE)
    one, other = middle - min(to_a, reach) * rate, middle + min(to_b, reach) * rate
    first = max(np.ceil(min(one, other)), pad)
    last = min(np.floor(max(one, other)), f32(shape[main] - 1) - pad)
    if min(to_a, reach) + min(to_b, reach) <= 0:
        return 0, at, at, 0
    u = f32(row[CENTRE + side]) * frame[side] + frame[3 + side] - middle * du
    z = f32(row[CENTRE + 2]) * frame[2] + frame[5] - middle * dz
    half = f32(0.5) * pad
    first, last = _within(u, du, half, f32(shape[side] - 1) - half, first, last)
    first, last = _within(z, dz, half, f32(shape[2] - 1) - half, first, last)
    if first > last:
        return 0, at, at, 0

    # Variances are in levels². That of the tube changes from end to end as (1 − t)² a + t² b.
    inverse_length, gain = f32(1) / (to_a + to_b), f32(LEVELS_PER_VOXEL / WIDTH_STEPS)
    slant = f32(row[DIRECTION + side]) * frame[main] * per
    wide2, high2 = (gain * frame[side]) ** 2 * (f32(1) + slant * slant), (gain * frame[2]) ** 2
    across_a, across_b = wide2 * f32(row[ACROSS]) ** 2, wide2 * f32(row[ACROSS + 1]) ** 2
    axial_a, axial_b = high2 * f32(row[AXIAL]) ** 2, high2 * f32(row[AXIAL + 1]) ** 2
    bent = acolinearity2 * ((to_a + to_b) * f32(WIDTH_STEPS)) ** 2
    swept_u, swept_z = (
        f32(LEVELS_PER_VOXEL**2 / 12) * du * du,
        f32(LEVELS_PER_VOXEL**2 / 12) * dz * dz,
    )
    inverse_sigma = f32(1) / sigma if sigma else f32(0)
    height = abs(step) * (f32(_PEAK) * inverse_sigma if sigma else unit_mm)
    strides = shape[2], shape[0] * shape[2]
    places, across, along, weights = planes
    widest_u, widest_z, count = splat(0.0), splat(0.0), np.int64(last - first) + 1
    for n in range(0, count, LANES):
        plane = minimum(iota() + (first + f32(n)), last)
        distance = (plane - middle) * step
        t = (distance + to_a) * inverse_length
        near, far = (1 - t) * (1 - t), t * t
        extra = near * far * bent
        row_u, profile_u, level_u = _profile(
            plane * du + u, near * across_a + far * across_b + extra * wide2 + swept_u, most
        )
        row_z, profile_z, level_z = _profile(
            plane * dz + z, near * axial_a + far * axial_b + extra * high2 + swept_z, most
        )
        widest_u, widest_z = maximum(widest_u, level_u), maximum(widest_z, level_z)
        x = distance * inverse_sigma
        x = x * x * (-1 / 16)  # exp(−x² / 2), as the eighth power of a short series
        x = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 132)))))
        x = x * x
        x = x * x
        store_places(
            places, at + n, (plane, row_u, row_z), (shape[3], strides[main], strides[side])
        )
        store(across, at + n, profile_u)
        store(along, at + n, profile_z)
        store(weights, at + n, x * x * height)
    level_u, level_z = largest(widest_u), largest(widest_z)
    if max(level_u, level_z) > _WIDE:  # these are the indices of SIZES
        size = 5
    elif level_z > _NARROW:
        size = 3 + (level_u > _NARROW)
    else:
        size = np.int64(level_u > _NARROW) + np.int64(level_u > _MEDIUM)
    return size, at, at + count, strides[side]


@bare_kernel
def project(
    job: int,
    rows: Array,
    values: Array,
    images: tuple[Array, Array],
    back: Array,
    grids: tuple[Array, Array],
    settings: tuple,
    tables: tuple[Array, ...],
    planes: tuple[Array, ...],
    least: float,
) -> float:
    """Do a job for all rows, and return its sum.

    `values` holds each event's background, or for FORWARD and BACK its result or its value. Each
    image is one or two padded (y, x, z) grids, end to end, and `grids` has `_trace`'s frame and
    shape of each. `settings` holds the rows' unit in mm, the padding, the widest level that fits
    it, and the variance of acolinearity in rad². `planes` is room for the longest line. `least`
    is added to every background.
    """
    frames, shapes = grids
    total, product, zero = 0.0, 1.0, f32(0)
    for event in range(len(rows)):
        inner = _trace(rows[event], frames[0], shapes[0], settings, planes, 0)
        outer = 0, 0, 0, 0
        if len(frames) > 1:
            outer = _trace(rows[event], frames[1], shapes[1], settings, planes, inner[2])
        p = q = zero
        for grid in range(len(frames) if job != BACK else 0):
            run = outer if grid else inner
            if job >= CHANGE:
                one, other = gather_two(images, planes, tables, run, zero)
            else:
                one, other = gather(images, planes, tables, run, zero)
            p, q = p + one, q + other
        if job == FORWARD:
            values[event] = p
            continue
        gain = values[event]
        if job != BACK:
            background = gain + f32(least)
            p = max(p, zero) + background
            gain = f32(1) / p
            if job == ALONG:
                total += np.float64(q * gain) ** 2
                continue
            product *= p  # a logarithm for each event would take a tenth of the time
            if not 1e-200 < product < 1e200:
                total, product = total + math.log(product), 1.0
            if job == VALUE:
                continue
            if job == CHANGE:
                gain = f32(1) / (max(q, zero) + background) - gain
            elif job == CURVATURE:
                gain *= q * gain
        for grid in range(len(frames)):
            spread((back, back), planes, tables, outer if grid else inner, gain)
    return total + math.log(product)
