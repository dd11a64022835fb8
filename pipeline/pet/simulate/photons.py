"""Photon pairs, followed from the phantom into the crystals.

The object is crossed by Woodcock tracking, and scatters as free electrons do. Without `scatter`
a photon ends at its first interaction, and a crystal then always reports it. With it, a block
reports the crystal under the energy-weighted centre of its hits, if their sum is in the window.

Photons fly in the scanner's frame. A `placement` holds the object's three axes and its origin in
that frame, as (4, 3), and a ray is taken into the object's frame to find its next collision there.
"""

import math

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import bare_kernel, inline
from sinoflow.pipeline.pet.simulate.world import (
    BOX_HALF,
    BOX_MU,
    CYLINDER,
    ELLIPSOID,
    SHAPE_BQ,
    SHAPE_MU,
)

UNSCATTERED, IN_OBJECT, IN_HARDWARE = range(3)
COMPTON_SHARE, PHOTO_SHARE, RAYLEIGH_SHARE = 0.614, 0.332, 0.054  # of LSO's attenuation at 511 keV
RAYLEIGH_RAD = 0.09
Point = tuple[float, float, float]
#: Whether photons scatter; the energy window's two edges and the energy's standard deviation, in
#: units of 511 keV; and the crystals' efficiencies.
Physics = tuple[bool, float, float, float, Array]


@inline
def _uniform(state: Array) -> float:
    """Return a random number strictly between 0 and 1 (SplitMix64; Steele, Lea and Flood 2014)."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (state[0] ^ (state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def _normal(state: Array) -> float:
    """Return a standard normal number (Box and Muller 1958)."""
    return math.sqrt(-2 * math.log(_uniform(state))) * math.cos(2 * math.pi * _uniform(state))


@inline
def _moved(point: Point, direction: Point, distance: float) -> Point:
    return (
        point[0] + distance * direction[0],
        point[1] + distance * direction[1],
        point[2] + distance * direction[2],
    )


@inline
def _in_scanner(placement: Array, point: Point) -> Point:
    """Return where a point of the object is in the scanner's frame."""
    p, (x, y, z) = placement, point
    return (
        p[0, 0] * x + p[1, 0] * y + p[2, 0] * z + p[3, 0],
        p[0, 1] * x + p[1, 1] * y + p[2, 1] * z + p[3, 1],
        p[0, 2] * x + p[1, 2] * y + p[2, 2] * z + p[3, 2],
    )


@inline
def _in_object(placement: Array, vector: Point) -> Point:
    """Return a vector's components along the object's axes."""
    p, (x, y, z) = placement, vector
    return (
        p[0, 0] * x + p[0, 1] * y + p[0, 2] * z,
        p[1, 0] * x + p[1, 1] * y + p[1, 2] * z,
        p[2, 0] * x + p[2, 1] * y + p[2, 2] * z,
    )


@bare_kernel
def _deflected(direction: Point, cosine: float, state: Array) -> Point:
    """Return the direction deflected by an angle of the given cosine, at a random azimuth."""
    u = v = square = 2.0
    while square > 1:
        u, v = 2 * _uniform(state) - 1, 2 * _uniform(state) - 1
        square = u * u + v * v
    scale = math.sqrt(max(1 - cosine * cosine, 0.0) / square)
    x, y, z = direction
    sign = 1.0 if z >= 0 else -1.0
    a = -1 / (sign + z)
    one, other = (
        (1 + sign * x * x * a, sign * x * y * a, -sign * x),
        (x * y * a, sign + y * y * a, -y),
    )
    return _moved(_moved((x * cosine, y * cosine, z * cosine), one, u * scale), other, v * scale)


@bare_kernel
def _compton(energy: float, state: Array) -> tuple[float, float]:
    """Draw a scatter angle's cosine and the new energy, in units of 511 keV, by Klein–Nishina."""
    while True:
        cosine = 2 * _uniform(state) - 1
        kept = 1 / (1 + energy * (1 - cosine))
        if 2 * _uniform(state) < kept * kept * (kept + 1 / kept - 1 + cosine * cosine):
            return cosine, energy * kept


@bare_kernel
def _cross_section(k: float) -> float:
    """Return the total Klein–Nishina cross-section at k × 511 keV, relative to that at 511 keV."""
    if k == 1:
        return 1.0
    log = math.log(1 + 2 * k)
    total = (1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log / k) + log / (2 * k)
    return (total - (1 + 3 * k) / (1 + 2 * k) ** 2) / 0.574304


@inline
def _holds(kind: float, u: float, v: float, w: float) -> bool:
    """Return whether a shape holds the point (u, v, w), which is in units of its half sizes."""
    if kind == ELLIPSOID:
        return u * u + v * v + w * w <= 1
    return abs(w) <= 1 and (u * u + v * v <= 1 if kind == CYLINDER else max(abs(u), abs(v)) <= 1)


@inline
def _value(shapes: Array, column: int, point: Point) -> tuple[float, float]:
    """Return a field's sum over the shapes that hold the point, and that of its positive values."""
    total = positive = 0.0
    for s in shapes:
        x, y = point[0] - s[1], point[1] - s[2]
        u, v = (x * s[7] + y * s[8]) / s[4], (y * s[7] - x * s[8]) / s[5]
        if _holds(s[0], u, v, (point[2] - s[3]) / s[6]):
            total, positive = total + s[column], positive + max(s[column], 0.0)
    return total, positive


@inline
def _local(box: Array, axis: int, vector: Point) -> float:
    return (
        box[3 + 3 * axis] * vector[0]
        + box[4 + 3 * axis] * vector[1]
        + box[5 + 3 * axis] * vector[2]
    )


@inline
def _through(box: Array, point: Point, direction: Point) -> tuple[float, float]:
    """Return the distances in mm at which a ray enters and leaves a box."""
    enter, leave = 0.0, 1e9
    offset = point[0] - box[0], point[1] - box[1], point[2] - box[2]
    for axis in range(3):
        rate = 1 / (_local(box, axis, direction) + 1e-30)
        middle, half = -_local(box, axis, offset) * rate, box[BOX_HALF + axis] * abs(rate)
        enter, leave = max(enter, middle - half), min(leave, middle + half)
    return enter, leave


@inline
def _walls(
    start: float, direction: float, t: float, side: float, count: int
) -> tuple[int, int, float, float]:
    """Return where a ray is at the distance t along one axis of the lattice.

    The four are its cell, its direction as ±1, the t at which it leaves that cell, and the change
    of t across a whole cell.
    """
    cell = min(max(int((start + t * direction) / side), 0), count - 1)
    return (
        cell,
        1 if direction > 0 else -1,
        ((cell + (direction > 0)) * side - start) / direction,
        side / abs(direction),
    )


@inline
def _next_box(
    hardware: tuple[Array, ...], point: Point, direction: Point, limit: float
) -> tuple[int, float, float]:
    """Return the first box that the ray enters before `limit`, or −1, and its entry and exit."""
    boxes, _, frame, starts, owners = hardware
    start = point[0] - frame[0], point[1] - frame[1], point[2] - frame[2]
    direction = direction[0] + 1e-30, direction[1] + 1e-30, direction[2] + 1e-30
    t, end = 0.0, limit
    for axis in range(3):
        one, other = (
            -start[axis] / direction[axis],
            (starts.shape[axis] * frame[3] - start[axis]) / direction[axis],
        )
        t, end = max(t, min(one, other)), min(end, max(one, other))
    nx, ny, nz, _ = starts.shape
    x, dx, wall_x, gap_x = _walls(start[0], direction[0], t, frame[3], nx)
    y, dy, wall_y, gap_y = _walls(start[1], direction[1], t, frame[3], ny)
    z, dz, wall_z, gap_z = _walls(start[2], direction[2], t, frame[3], nz)
    best, first, last = -1, limit, limit
    while t < min(end, first) and 0 <= x < nx and 0 <= y < ny and 0 <= z < nz:
        for n in range(starts[x, y, z, 0], starts[x, y, z, 1]):
            enter, leave = _through(boxes[owners[n]], point, direction)
            if enter < min(first, leave - 1e-7):
                best, first, last = owners[n], enter, leave
        t = min(wall_x, wall_y, wall_z)
        if t == wall_x:
            x, wall_x = x + dx, wall_x + gap_x
        elif t == wall_y:
            y, wall_y = y + dy, wall_y + gap_y
        else:
            z, wall_z = z + dz, wall_z + gap_z
    return best, first, last


@inline
def _next_collision(
    shapes: Array,
    body: Array,
    placement: Array,
    point: Point,
    direction: Point,
    scale: float,
    state: Array,
) -> float:
    """Return the distance to a collision in the object, or infinity. `body` is its bounding box."""
    if body[BOX_MU] == 0:
        return np.inf
    offset = point[0] - placement[3, 0], point[1] - placement[3, 1], point[2] - placement[3, 2]
    point, direction = _in_object(placement, offset), _in_object(placement, direction)
    t, leave = _through(body, point, direction)
    while True:
        t -= math.log(_uniform(state)) / (body[BOX_MU] * scale)
        if t >= leave:
            return np.inf
        if (
            _uniform(state) * body[BOX_MU]
            < _value(shapes, SHAPE_MU, _moved(point, direction, t))[0]
        ):
            return t


@inline
def _report(
    hardware: tuple[Array, ...],
    block: int,
    moment: Point,
    deposit: float,
    physics: Physics,
    state: Array,
) -> int:
    """Return the crystal that a block reports, or −1. `moment` is Σ energy × place of its hits."""
    scatter, low, high, sigma, efficiencies = physics
    if deposit == 0 or hardware[1][block, 0] < 0:
        return -1
    if scatter:
        noise = _normal(state)
        if not low <= deposit + sigma * math.sqrt(deposit) * noise <= high:
            return -1
    box, layout = hardware[0][block], hardware[1][block]
    offset = (
        moment[0] / deposit - box[0],
        moment[1] / deposit - box[1],
        moment[2] / deposit - box[2],
    )
    crystal = layout[0]
    for axis in range(3):
        place = int((_local(box, axis, offset) / box[BOX_HALF + axis] + 1) / 2 * layout[1 + axis])
        crystal += min(max(place, 0), layout[1 + axis] - 1) * layout[4 + axis]
    return crystal if _uniform(state) < efficiencies[crystal] else -1


@bare_kernel
def _follow(
    point: Point,
    direction: Point,
    shapes: Array,
    body: Array,
    placement: Array,
    hardware: tuple[Array, ...],
    physics: Physics,
    state: Array,
) -> tuple[int, int, float]:
    """Return the crystal that reports the photon, or −1, and a label for where it was scattered.

    The third value is its path in mm, up to its first hit that leaves energy in that block.
    """
    flown_mm = arrival_mm = 0.0
    scatter, lowest = physics[0], max(physics[1] - 3.5 * physics[3], 0.1)
    energy, label, block, deposit, moment = 1.0, UNSCATTERED, -1, 0.0, (0.0, 0.0, 0.0)
    while energy > 0:
        free = _cross_section(energy)
        collision = _next_collision(shapes, body, placement, point, direction, free, state)
        box, enter, leave = _next_box(hardware, point, direction, collision)
        if box < 0:
            if collision == np.inf or not scatter:
                break
            cosine, energy = _compton(energy, state)
            flown_mm += collision
            point, direction, label = (
                _moved(point, direction, collision),
                _deflected(direction, cosine, state),
                IN_OBJECT,
            )
            if energy < lowest:
                break
            continue
        compton, photo, rayleigh = free, 0.0, 0.0  # housing is light, and only scatters
        if hardware[1][box, 0] >= 0:
            compton, photo, rayleigh = COMPTON_SHARE * free, PHOTO_SHARE, RAYLEIGH_SHARE
            if energy < 1:
                photo, rayleigh = photo * energy**-2.6, rayleigh * energy**-1.9
        total = compton + photo + rayleigh
        depth = enter - math.log(_uniform(state)) / (hardware[0][box, BOX_MU] * total)
        step_mm = min(depth, leave + 1e-6)
        point, flown_mm = _moved(point, direction, step_mm), flown_mm + step_mm
        if depth >= leave:
            continue
        if box != block:
            if block >= 0:
                crystal = _report(hardware, block, moment, deposit, physics, state)
                if crystal >= 0:
                    return crystal, label, arrival_mm
                label = IN_HARDWARE if label == UNSCATTERED else label
                if energy < lowest:
                    return -1, label, arrival_mm
            block, deposit, moment = box, 0.0, (0.0, 0.0, 0.0)
        if deposit == 0:
            arrival_mm = flown_mm
        choice, before = _uniform(state) * total, energy
        if not scatter or choice < photo or energy < 0.2:
            energy = 0.0
        elif choice < photo + rayleigh:
            share = _uniform(state)
            angle = min(RAYLEIGH_RAD / energy * math.sqrt(share / (1 - share)), math.pi)
            direction = _deflected(direction, math.cos(angle), state)
        else:
            cosine, energy = _compton(energy, state)
            direction = _deflected(direction, cosine, state)
        deposit, moment = deposit + before - energy, _moved(moment, point, before - energy)
    return _report(hardware, block, moment, deposit, physics, state), label, arrival_mm


@bare_kernel
def trace_pairs(
    decays: Array,
    shapes: Array,
    body: Array,
    placement: Array,
    hardware: tuple[Array, ...],
    physics: Physics,
    blurs: tuple[Array, float],
    state: Array,
    singles: Array,
    found: Array,
    further_mm: Array,
) -> int:
    """Follow the given number of decays in each shape, and return the number of coincidences.

    `found` takes (crystal, crystal, label) for each coincidence, and `further_mm` the first
    photon's path less the second's. `singles` counts the first photon of each decay only, which
    gives half of all singles. `blurs` holds the σ in mm of equally likely groups of positrons, and
    the σ of the angle by which the photons are not opposite.
    """
    count, (ranges_mm, acolinearity_rad) = 0, blurs
    for index in range(len(shapes)):
        s = shapes[index]
        for _ in range(decays[index]):
            u = v = w = 2.0
            while not _holds(s[0], u, v, w):
                u, v, w = 2 * _uniform(state) - 1, 2 * _uniform(state) - 1, 2 * _uniform(state) - 1
            u, v = u * s[4], v * s[5]
            point = s[1] + u * s[7] - v * s[8], s[2] + u * s[8] + v * s[7], s[3] + w * s[6]
            total, positive = _value(shapes, SHAPE_BQ, point)
            if _uniform(state) * positive > total:
                continue
            if len(ranges_mm):
                flight = _normal(state), _normal(state), _normal(state)
                point = _moved(point, flight, ranges_mm[int(_uniform(state) * len(ranges_mm))])
            point = _in_scanner(placement, point)
            direction = _deflected((0.0, 0.0, 1.0), 2 * _uniform(state) - 1, state)
            one, label, one_mm = _follow(
                point, direction, shapes, body, placement, hardware, physics, state
            )
            if one < 0:
                continue
            singles[one] += 1
            opposite = -direction[0], -direction[1], -direction[2]
            if acolinearity_rad:
                angle = acolinearity_rad * math.sqrt(-2 * math.log(_uniform(state)))
                opposite = _deflected(opposite, math.cos(angle), state)
            other, second, other_mm = _follow(
                point, opposite, shapes, body, placement, hardware, physics, state
            )
            if other >= 0:
                label = IN_OBJECT if IN_OBJECT in (label, second) else max(label, second)
                found[count, 0], found[count, 1], found[count, 2] = one, other, label
                further_mm[count] = one_mm - other_mm
                count += 1
    return count
