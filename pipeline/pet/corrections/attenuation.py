"""The share of each line's photon pairs that the body and the arrays let through.

The body's factor is Keesing's eq. 6.4, from the mean integral over the line's rays. LSO is too
dense for that (§6.4), so each further array's boxes are traced ray by ray, and averaged.
The blocks around a detecting crystal are left out: the geometric model has counted them. An add-on
array outside the scanner's own lies in the shadow of those crystals, which are then traced too.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import (
    LANES,
    Vector,
    inline,
    kernel,
    load,
    maximum,
    minimum,
    round_up,
    splat,
    sqrt,
    store,
)
from sinoflow.pipeline.pet.corrections.housing import measured_housing
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.geometry.boxes import (
    ACROSS,
    ALONG,
    DEPTH,
    HALF_DEPTH,
    HALF_WIDTH,
    Vector3,
    component,
    relative,
)
from sinoflow.pipeline.pet.geometry.detector import Detector
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.projector.apertures import SPREAD, X, Y, measure_apertures
from sinoflow.pipeline.pet.projector.choice import Projection, approximate_projector
from sinoflow.pipeline.pet.projector.factorised import Factorised
from sinoflow.pipeline.pet.projector.general import ray_samples
from sinoflow.pipeline.spec.pet_scanner import ARRAY_LETTERS

RAYS = 32
#: Factors on the attenuation of an array's crystals or housing, by names such as "I crystals".
Scales = Mapping[str, float]
SCALE_STEP = 0.05  # of a finite difference


def scale_names(scanner: Scanner) -> list[str]:
    """Return the names of the further arrays' materials, whose attenuation can be fitted."""
    names = []
    for letter, array in zip(ARRAY_LETTERS[1:], scanner.detectors[1:], strict=False):
        has_housing = len(array.plates) or (letter == "I" and scanner.insert_map)
        names += [f"{letter} crystals", *[f"{letter} housing"] * bool(has_housing)]
    return names


@dataclass(frozen=True, eq=False)
class Attenuation:
    """The survival on one type's lines: the body's P_atten times the insert's α (eq. 6.4, 6.6)."""

    lines: Lines
    ends: Array
    obstacles: dict[str, Detector]
    """The arrays that these lines may cross, by their letter in a type's name."""
    body: Projection | None
    housing: Projection | None = None
    """The insert's measured map, without its crystals."""
    scales: Scales = field(default_factory=dict)

    @classmethod
    def of(
        cls, lines: Lines, scanner: Scanner, mu: Map | None, scales: Scales | None = None
    ) -> "Attenuation":
        """Return the attenuation by the scanner's further arrays, and by the map `mu` in 1/mm."""
        body, housing = (_projection(lines, scanner, m) for m in (mu, measured_housing(scanner)))
        known = body.projector.ends if body and isinstance(body.projector, Factorised) else None
        obstacles = dict(zip(ARRAY_LETTERS[1:], scanner.detectors[1:], strict=False))
        if lines.kind != "SS" and scanner.has_outer_array:
            obstacles["S"] = scanner.detectors[0]
        if known is None:  # only boxes to trace need the apertures
            known = measure_apertures(lines) if obstacles else np.empty((0, 2, 6))
        return cls(lines, known, obstacles, body, housing, scales or {})

    def __call__(self, pairs: Array) -> Array:
        """Return the share of photon pairs that survive, as (pair, plane)."""
        factors = np.ones((len(pairs), self.lines.planes), np.float32)
        if self.obstacles:
            first, *more = (self._through(letter, pairs, self.scales) for letter in self.obstacles)
            factors = self.lines.averaged(math.prod(more, start=first))
        for matter, scale in (self.body, 1.0), (self.housing, self.scales.get("I housing", 1.0)):
            if matter:
                factors *= np.exp(-np.float32(scale) * self._integrals(matter, pairs))
        return factors

    def of_views(self, views: Array) -> Array:
        """Return some views of the survival as (view, radial bin, plane). Unused bins are 1."""
        lines = self.lines
        block = np.ones((len(views), lines.radial_bins, lines.planes), np.float32)
        block[lines.has_pair(views)] = self(lines.pairs_in(views))
        return block

    def slope(self, name: str, pairs: Array) -> Array:
        """Return the derivative of the survival's logarithm by one scale, as (pair, plane)."""
        if name == "I housing" and self.housing:
            return -self._integrals(self.housing, pairs)
        raised = {**self.scales, name: self.scales.get(name, 1.0) + SCALE_STEP}
        low, high = (self._through(name[0], pairs, scales) for scales in (self.scales, raised))
        return self.lines.averaged(np.log((high + 1e-30) / (low + 1e-30)) / SCALE_STEP)

    def _integrals(self, matter: Projection, pairs: Array) -> Array:
        """Return ∫μ dl through a map, as (pair, plane)."""
        lines, rows = self.lines, np.flatnonzero(matter.projector.crosses(pairs))
        integrals = np.zeros((len(pairs), lines.planes), np.float32)
        if rows.size:
            depth = matter(pairs[rows])
            if isinstance(matter.projector, Factorised):
                steps_mm = np.diff(self.ends[pairs[rows], :, :2], axis=1).astype(np.float32)
                rise_mm = np.diff(lines.rings_z_mm).T.astype(np.float32)
                depth *= lines.averaged(np.sqrt(1 + rise_mm**2 / (steps_mm**2).sum(axis=2)))
            integrals[rows] = depth
        return integrals

    def _through(self, letter: str, pairs: Array, scales: Scales) -> Array:
        """Return the share of photon pairs that survive one array, as (pair, ring pair)."""
        lines, columns, array = self.lines, self.lines.pairs[pairs], self.obstacles[letter]
        count = len(lines.rings)
        along_mm, own = np.zeros((2, round_up(count)), np.float32), np.full((len(pairs), 2), -1)
        middle_mm, heights_mm = np.empty((len(pairs), 2)), np.empty(2)
        for end, detector in enumerate((lines.a, lines.b)):
            along_mm[end, :count] = detector.rings_mm[lines.rings[:, end]]
            middle_mm[:, end], heights_mm[end] = (
                detector.columns[columns[:, end], 2],
                detector.crystal_mm[1],
            )
            if lines.kind[end] == letter:
                own[:, end] = detector.block_of[columns[:, end]]
        boxes = np.concatenate([array.slabs.boxes, array.plates])
        crystals, housing = (scales.get(f"{letter} {part}", 1) for part in ("crystals", "housing"))
        mu = np.full(len(boxes), housing * array.plate_mu_per_mm, float)
        mu[: len(array.slabs.boxes)] = crystals * array.slabs.mu_per_mm
        margin_mm = array.tilt_offset_mm + (0 if array.has_rings else array.crystal_mm[1])
        geometry = boxes, mu, array.spans_mm, *array.neighbours, margin_mm
        out = np.empty((len(pairs), along_mm.shape[1]), np.float32)
        _survivals(
            self.ends[pairs],
            middle_mm,
            own,
            along_mm,
            heights_mm,
            geometry,
            ray_samples(RAYS, 4),
            out,
        )
        return out[:, :count]


def _projection(lines: Lines, scanner: Scanner, mu: Map | None) -> Projection | None:
    """Return the projection of a map, or None if no line can meet any matter in it."""
    if mu is None or not (mu := mu.within(scanner)).values.any():
        return None
    return Projection.of(approximate_projector(lines, mu.grid, mu.outline), mu.values)


@inline
def _clip_to_slab(
    start: Vector, rate: Vector, low: float, high: float, enter: Vector, leave: Vector
) -> tuple[Vector, Vector]:
    """Return `boxes.clip_to_slab` for a vector of rays. `rate` is the inverse of their step."""
    one, other = (low - start) * rate, (high - start) * rate
    return maximum(enter, minimum(one, other)), minimum(leave, maximum(one, other))


@inline
def _in_frame(
    boxes: Array, box: int, axis: int, start: Vector3, step: Vector3, z: Vector, rise: Vector
) -> tuple[Vector, Vector]:
    """Return the rays' start along one of the box's axes, and 1 / their step along it."""
    at = component(boxes, box, axis, start) + boxes[box, axis + 2] * z
    return at, 1.0 / (component(boxes, box, axis, step) + boxes[box, axis + 2] * rise + 1e-12)


@inline
def _near(
    boxes: Array, box: int, start: Vector3, step: Vector3, length: float, margin: float
) -> bool:
    """Return whether, seen along z, the segment can come within `margin` mm of the box."""
    x, y = boxes[box, 0] - start[0], boxes[box, 1] - start[1]
    left, reach = (-step[1] / length, step[0] / length, 0.0), margin
    reach += abs(component(boxes, box, ACROSS, left)) * boxes[box, HALF_WIDTH]
    reach += abs(component(boxes, box, DEPTH, left)) * boxes[box, HALF_DEPTH]
    beyond = abs(x * left[1] - y * left[0] - length / 2) - length / 2
    size = boxes[box, HALF_WIDTH] + boxes[box, HALF_DEPTH] + margin
    return abs(x * left[0] + y * left[1]) < reach and beyond < size


@kernel
def _survivals(
    ends: Array,
    middle: Array,
    own: Array,
    along: Array,
    heights: Array,
    geometry: tuple[Array, Array, Array, Array, Array, float],
    samples: Array,
    out: Array,
) -> None:
    """Fill `out`, which is (pair, ring pair), with the mean survival of rays through the boxes.

    Ring pairs are the vector lanes. `along` holds the rings' offsets in mm as (2, ring pair),
    padded to whole vectors. `own` is the array's block at each end of each pair, or −1.
    """
    boxes, mu, spans, starts, near, margin = geometry
    width = along.shape[1]
    depth, counted = np.empty(width, np.float32), np.empty(len(boxes), np.int64)
    counted[:] = -1
    for pair in range(len(ends)):
        for end in range(2):
            if own[pair, end] >= 0:
                for n in range(starts[own[pair, end]], starts[own[pair, end] + 1]):
                    counted[near[n]] = pair
        a, b = ends[pair, 0], ends[pair, 1]
        length = math.hypot(b[X] - a[X], b[Y] - a[Y])
        cos, sin, free = (b[X] - a[X]) / length, (b[Y] - a[Y]) / length, 0
        for at in range(0, width, LANES):
            store(out, pair * width + at, splat(0.0))
        for sample in samples:
            u, v = math.sqrt(12) * a[SPREAD] * sample[0], math.sqrt(12) * b[SPREAD] * sample[1]
            p = a[X] - u * sin, a[Y] + u * cos, middle[pair, 0] + sample[2] * heights[0]
            q = b[X] - v * sin, b[Y] + v * cos, middle[pair, 1] + sample[3] * heights[1]
            step, met = (q[0] - p[0], q[1] - p[1], q[2] - p[2]), False
            for box in range(len(boxes)):
                if counted[box] == pair or not _near(boxes, box, p, step, length, margin):
                    continue
                start = relative(boxes, box, p)
                for at in range(0, width, LANES):
                    z = load(along, at)
                    rise, enter, leave = load(along, width + at) - z, splat(0.0), splat(1.0)
                    for axis, half in (ACROSS, HALF_WIDTH), (DEPTH, HALF_DEPTH):
                        place, rate = _in_frame(boxes, box, axis, start, step, z, rise)
                        enter, leave = _clip_to_slab(
                            place, rate, -boxes[box, half], boxes[box, half], enter, leave
                        )
                    place, rate = _in_frame(boxes, box, ALONG, start, step, z, rise)
                    inside = load(depth, at) if met else splat(0.0)
                    for span in range(len(spans)):
                        low, high = _clip_to_slab(
                            place, rate, spans[span, 0], spans[span, 1], enter, leave
                        )
                        inside += mu[box] * maximum(high - low, 0.0)
                    store(depth, at, inside)
                met = True
            free += not met
            for at in range(0, width if met else 0, LANES):
                rise = load(along, width + at) - load(along, at) + step[2]
                x = load(depth, at) * sqrt(length * length + rise * rise) * (1 / 16)
                x = 1.0 / (1.0 + x * (1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24)))))
                for _ in range(4):  # exp(−x) is exp(−x / 16) squared four times
                    x = x * x
                store(out, pair * width + at, load(out, pair * width + at) + x)
        for at in range(0, width, LANES):
            store(out, pair * width + at, (load(out, pair * width + at) + free) / len(samples))
