"""Turns events into the kernel's rows: where each line runs, and how wide its tube is.

A line joins the mean points at which its two crystals stop photons from each other. That point and
the spread about it come from `projector/apertures.py`, and so hold penetration and shielding.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import inline, kernel
from sinoflow.pipeline.parallel.cores import spread_range
from sinoflow.pipeline.pet.geometry.boxes import HALF_DEPTH, Vector3, point_in
from sinoflow.pipeline.pet.geometry.detector import CrystalGeometry
from sinoflow.pipeline.pet.geometry.scanner import Scanner, arrays_of
from sinoflow.pipeline.pet.listmode.tracing import (
    ACROSS,
    AXIAL,
    CENTRE,
    DIRECTION,
    FIELDS,
    REACH,
    SIGMA,
    WHOLE,
    WIDTH_STEPS,
)
from sinoflow.pipeline.pet.projector.apertures import (
    PATH_SPREAD,
    SPREAD,
    STRIPS,
    SUB_VOLUME,
    X,
    Y,
    aperture,
)

MM_PER_PS = (
    0.299792458 / 2
)  # a difference of the arrivals moves the decay half as far as light goes
MOST_REMEMBERED = 1 << 22  # pairs of columns, whose apertures are worked out only once
ROOM = 2.5  # times the scanner's reach from its origin, which the rows' whole numbers must hold
_NO_MOTION = np.zeros((0, 3, 4))


def unit_of(scanner: Scanner) -> float:
    """Return the rows' unit of length in mm."""
    places_mm = scanner.unmerged.table().positions_mm
    return float(ROOM * np.linalg.norm(places_mm, axis=1).max() / WHOLE)


@dataclass(frozen=True, eq=False)
class Tubes:
    """Makes the rows of one type's events. Crystal a must be in the type's first array."""

    scanner: Scanner
    """With its real crystals."""
    kind: str

    @cached_property
    def unit_mm(self) -> float:
        """The rows' unit of length."""
        return unit_of(self.scanner)

    @cached_property
    def _ends(self) -> tuple[tuple[CrystalGeometry, Array, float, Array], ...]:
        a, b = (self.scanner.detectors[index] for index in arrays_of(self.kind))
        is_few = len(a.columns) * len(b.columns) <= MOST_REMEMBERED
        return tuple(
            (own.kernel_geometry, own.rings_mm, float(own.crystal_mm[1]), known)
            for own, far in ((a, b), (b, a))
            for known in [np.zeros((len(own.columns) * is_few, len(far.columns), 4), np.float32)]
        )

    def rows(
        self,
        crystal_a: Array,
        crystal_b: Array,
        toward_b_mm: Array | float = 0.0,
        sigma_mm: float = 0.0,
        pose: Array | int = 0,
        undoing: Array = _NO_MOTION,
    ) -> Array:
        """Return the (event, field) rows of events whose centres lie so far from their middles.

        `undoing` holds (pose, 3, 4) matrices from the scanner's frame to the object's, and `pose`
        is the one of each event.
        """
        count, places = len(crystal_a), self.scanner.places
        arrays = places[crystal_a, 0], places[crystal_b, 0]
        if any(
            (own != index).any() for own, index in zip(arrays, arrays_of(self.kind), strict=True)
        ):
            raise ValueError(f"some events are not of the type {self.kind}")
        pose = np.broadcast_to(pose, count).astype(np.int32)
        if count and not 0 <= pose.min() <= pose.max() < max(len(undoing), 1):
            raise ValueError("an event's pose is not among those given")
        shifts_mm = np.broadcast_to(toward_b_mm, count).astype(np.float32)
        events = crystal_a.astype(np.int32), crystal_b.astype(np.int32), shifts_mm, pose
        rows, same = np.empty((count, FIELDS), np.int16), self.kind[0] == self.kind[1]
        geometry = places, *self._ends, same, np.ascontiguousarray(undoing, float)
        spread_range(_fill, count, events, geometry, self.unit_mm, float(sigma_mm), rows)
        return rows


@inline
def _mean_depth(mu: float, depth: float) -> float:
    """Return the mean depth at which a crystal stops a photon, by a series in μ × its depth."""
    thickness = mu * depth
    return depth / (2 + thickness * (1 / 3 + thickness * (1 / 18)) / (1 + thickness / 30))


@inline
def _aperture(
    end: tuple, place: Array, far: Array, far_column: int, same: bool, room: Array
) -> tuple[Vector3, float, float]:
    """Return a crystal's mean point of interaction, and the σ across and along the line."""
    geometry, rings_mm, _, known = end
    ring, column = place[1], place[2]
    x, y, z = point_in(geometry[0], column, 0.0, rings_mm[ring], 0.0)
    if len(known) and known[column, far_column, 2]:
        own = known[column, far_column]
        return (x + own[0], y + own[1], z), np.float64(own[2]), np.float64(own[3])
    aperture(geometry, column, far, SUB_VOLUME, same, room[0], room[1, :STRIPS], room[2])
    dx, dy = (
        np.float32(room[2, X] - geometry[0][column, 0]),
        np.float32(room[2, Y] - geometry[0][column, 1]),
    )
    across, along = np.float32(room[2, SPREAD]), np.float32(room[2, PATH_SPREAD])
    if len(known):
        own = known[column, far_column]
        own[0], own[1], own[3] = dx, dy, along
        own[2] = across  # last, as another thread takes it for the sign that all are there
    return (x + dx, y + dy, z), np.float64(across), np.float64(along)


@inline
def _oblique(end: tuple, column: int, cosine: float, along: float) -> tuple[float, float]:
    """Return how much nearer the axis an oblique photon stops, and the σ of its line along z."""
    geometry, _, height, _ = end
    mu, depth = geometry[6] * geometry[7][column], 2 * geometry[0][column, HALF_DEPTH]
    flat, steep = _mean_depth(mu, depth), _mean_depth(mu / cosine, depth)
    tangent2 = 1 / (cosine * cosine) - 1
    return flat - steep, math.sqrt(height * height / 12 + tangent2 * along * along * steep / flat)


@inline
def _whole(value: float) -> int:
    return int(min(max(math.floor(value + 0.5), -WHOLE), WHOLE))


@kernel
def _fill(
    start: int, stop: int, events: tuple, geometry: tuple, unit: float, sigma: float, rows: Array
) -> None:
    crystal_a, crystal_b, toward_b, pose = events
    places, end_a, end_b, same, undoing = geometry
    room, vectors = np.empty((3, STRIPS + 1)), np.empty((2, 3))
    for event in range(start, stop):
        one, other = places[crystal_a[event]], places[crystal_b[event]]
        p, across_a, along_a = _aperture(end_a, one, end_b[0][0][other[2]], other[2], same, room)
        q, across_b, along_b = _aperture(end_b, other, end_a[0][0][one[2]], one[2], same, room)
        x, y, z = q[0] - p[0], q[1] - p[1], q[2] - p[2]
        flat = math.sqrt(x * x + y * y)
        cosine = flat / math.sqrt(flat * flat + z * z)
        nearer_a, axial_a = _oblique(end_a, one[2], cosine, along_a)
        nearer_b, axial_b = _oblique(end_b, other[2], cosine, along_b)
        first, share = nearer_a / flat, 1 - (nearer_a + nearer_b) / flat
        p, step = (p[0] + first * x, p[1] + first * y, p[2]), (share * x, share * y, z)
        length = math.sqrt(step[0] ** 2 + step[1] ** 2 + z * z)
        # A random's time may name a point far outside the scanner, which must stay outside.
        to_a = min(max(length / 2 + toward_b[event], -WHOLE * unit / 5), length + WHOLE * unit / 5)
        for axis in range(3):
            vectors[1, axis] = step[axis] / length
            vectors[0, axis] = p[axis] + to_a * vectors[1, axis]
        row = rows[event]
        for axis in range(3):
            centre, direction = vectors[0, axis], vectors[1, axis]
            if len(undoing):
                m = undoing[pose[event], axis]
                centre = m[0] * vectors[0, 0] + m[1] * vectors[0, 1] + m[2] * vectors[0, 2] + m[3]
                direction = m[0] * vectors[1, 0] + m[1] * vectors[1, 1] + m[2] * vectors[1, 2]
            row[CENTRE + axis], row[DIRECTION + axis] = (
                _whole(centre / unit),
                _whole(WHOLE * direction),
            )
        row[REACH], row[REACH + 1] = _whole(to_a / unit), _whole((length - to_a) / unit)
        fine = WIDTH_STEPS / unit
        row[ACROSS], row[ACROSS + 1] = _whole(across_a * fine), _whole(across_b * fine)
        row[AXIAL], row[AXIAL + 1] = _whole(axial_a * fine), _whole(axial_b * fine)
        row[SIGMA] = _whole(sigma / unit)


def widest_mm(rows: Array, unit_mm: float) -> float:
    """Return the largest σ that any of the rows' tubes has at an end."""
    return float(rows[:, ACROSS:SIGMA].max(initial=0)) * unit_mm / WIDTH_STEPS
