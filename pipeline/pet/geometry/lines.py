"""The lines of response of one type, and the order in which their data lie.

A line is a pair of columns and a pair of rings. Data are (pair, plane), where a plane is one pair
of rings or, with axial compression, the sum of several. Pairs run by view, then by distance from
the axis.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.detector import Detector
from sinoflow.pipeline.pet.geometry.scanner import Scanner, arrays_of, types_of
from sinoflow.pipeline.spec.pet import PetData

BLOCK_LINES, BLOCK_PAIRS = 1 << 22, 1 << 18
MOST_PAIRS = 100_000_000
SHORTEST_PITCHES = 8  # closer crystals see each other under angles that eq. 5.7 cannot describe


@dataclass(frozen=True)
class Binning:
    """The settings that decide which lines are kept, and which ring pairs share a plane."""

    field_radius_mm: float | None = None
    max_ring_difference: tuple[int | None, ...] = (None, None, None)
    """The limits in pitches of the coarser end, in the order of `types_of` and so ending with those
    for II, IS and SS. None keeps all."""
    span: int = 1

    @classmethod
    def of(cls, data: PetData) -> "Binning":
        """Return the binning that a scan's [data] table asks for."""
        most = data.max_ring_difference
        if not isinstance(most, dict):
            return cls(data.field_radius_mm, (most, most, most), data.span)
        kinds = types_of(1 + max(arrays_of(kind)[0] for kind in (*most, "II")))
        limits = tuple(most.get(kind, most.get(_counterpart(kind))) for kind in kinds)
        return cls(data.field_radius_mm, limits, data.span)

    def limit(self, kind: str) -> int | None:
        """Return a type's largest ring difference, or None if it has no limit."""
        kinds = types_of(max(arrays_of(kind)[0] + 1, 2))
        limits = dict(zip(kinds[::-1], self.max_ring_difference[::-1], strict=False))
        return limits.get(kind, limits[_counterpart(kind)])


def _counterpart(kind: str) -> str:
    """Return the type that this one would be if all further arrays were one insert."""
    return "".join(end if end == "S" else "I" for end in kind)


@dataclass(frozen=True, eq=False)
class Lines:
    """The lines of response of one type, between the arrays `a` and `b`."""

    kind: str
    a: Detector
    b: Detector
    pairs: Array
    """The column of `a` and the column of `b` of each pair, as (pair, 2)."""
    view_starts: Array
    """The first pair of each view, and then the number of pairs."""
    rings: Array
    """The ring of `a` and the ring of `b` of each ring pair, as (ring pair, 2), in order of plane.
    """
    plane_starts: Array
    """The first ring pair of each plane, and then the number of ring pairs."""

    @property
    def views(self) -> int:
        """The number of views."""
        return len(self.view_starts) - 1

    @property
    def planes(self) -> int:
        """The number of planes."""
        return len(self.plane_starts) - 1

    @property
    def radial_bins(self) -> int:
        """The length of a sinogram's radial axis, which is the most pairs in one view."""
        return max(int(np.diff(self.view_starts).max()), 1)

    @property
    def size(self) -> int:
        """The number of lines, which is pairs times planes."""
        return len(self.pairs) * self.planes

    @cached_property
    def plane_of(self) -> Array:
        """The plane of each ring pair."""
        return np.repeat(np.arange(self.planes), np.diff(self.plane_starts))

    @property
    def rings_z_mm(self) -> Array:
        """The z of the two rings of each ring pair, as (ring pair, 2)."""
        return np.stack(
            [self.a.rings_z_mm[self.rings[:, 0]], self.b.rings_z_mm[self.rings[:, 1]]], 1
        )

    def has_pair(self, views: Array) -> Array:
        """Return a (view, radial bin) mask of the sinogram's bins that hold a pair."""
        return np.arange(self.radial_bins) < np.diff(self.view_starts)[views, None]

    def pairs_in(self, views: Array) -> Array:
        """Return the indices of the pairs in the given views, in the sinogram's order."""
        return (self.view_starts[views, None] + np.arange(self.radial_bins))[self.has_pair(views)]

    def view_blocks(self, subset: int = 0, subsets: int = 1, parts: int = 1) -> list[Array]:
        """Return a subset's views in groups, each small enough that several fit in memory.

        The views are cut into at least `parts` groups, and groups without a pair are left out.
        """
        views = np.arange(subset, self.views, subsets)
        bins = len(views) * self.radial_bins
        count = max(parts, -(-bins * len(self.rings) // BLOCK_LINES))
        if not (self.a.has_rings and self.b.has_rings):  # a pair needs more room than a line
            count = max(count, -(-bins // BLOCK_PAIRS))
        return [block for block in np.array_split(views, count) if len(self.pairs_in(block))]

    def summed(self, values: Array) -> Array:
        """Return (pair, ring pair) values summed within each plane, as (pair, plane)."""
        if self.planes == len(self.rings):
            return values
        return np.add.reduceat(values, self.plane_starts[:-1], axis=1)

    def averaged(self, values: Array) -> Array:
        """Return (pair, ring pair) values averaged within each plane, as (pair, plane)."""
        if self.planes == len(self.rings):
            return values
        return self.summed(values) / np.diff(self.plane_starts).astype(np.float32)

    def product(self, per_crystal: Array, pairs: Array | slice) -> Array:
        """Return the product of the values of each LOR's two crystals, as (pair, ring pair)."""
        one, other = (
            per_crystal.astype(np.float32)[d.numbers.T[self.pairs[pairs, end]]]
            for end, d in enumerate((self.a, self.b))
        )
        return one.take(self.rings[:, 0], axis=1) * other.take(self.rings[:, 1], axis=1)

    def merged(self, label: Array) -> "Lines":
        """Return the same LORs with a plane for each label of a ring pair, in rising order."""
        order = np.argsort(label, kind="stable")
        starts = np.unique(label[order], return_index=True)[1]
        return replace(self, rings=self.rings[order], plane_starts=np.append(starts, len(order)))


def build_lines(scanner: Scanner, binning: Binning) -> dict[str, Lines]:
    """Return the lines of every type that has any."""
    radius_mm = binning.field_radius_mm or scanner.field_radius_mm
    found = {}
    for kind in scanner.types:
        a, b = (scanner.detectors[index] for index in arrays_of(kind))
        pairs, view_starts = _pairs(a, b, scanner.detectors[0], radius_mm)
        rings, label = _ring_pairs(a, b, binning.limit(kind), binning.span)
        if len(pairs) and len(rings):
            found[kind] = Lines(kind, a, b, pairs, view_starts, rings, label).merged(label)
    if not found:
        raise InputError("scanner: no two crystals face each other across the field. Check it.")
    return found


def rough_line_count(scanner: Scanner, binning: Binning) -> float:
    """Return about how many lines `build_lines` would give, without finding their pairs."""
    main, count = scanner.detectors[0], 0.0
    sine = min((binning.field_radius_mm or scanner.field_radius_mm) / main.bore_mm, 1)
    for kind in scanner.types:
        a, b = (scanner.detectors[index] for index in arrays_of(kind))
        share = np.arcsin(sine) * 2 / np.pi if kind == "SS" else 1.0
        planes = len(np.unique(_ring_pairs(a, b, binning.limit(kind), binning.span)[1]))
        count += share * len(a.columns) * len(b.columns) / (2 if a is b else 1) * planes
    return float(count)


def view_count(scanner: Scanner) -> int:
    """Return the number of views, which is half the crystals around a full ring of the scanner."""
    return _views(scanner.detectors[0])


def _views(main: Detector) -> int:
    front = int(np.count_nonzero(main.layer_of == main.layer_of.min()))
    full = np.pi * main.bore_mm / main.crystal_mm[0]
    return max(
        front // 2 if main.has_rings and 0.7 * full < front / 2 < 1.1 * full else int(full), 1
    )


def _pairs(a: Detector, b: Detector, main: Detector, radius_mm: float) -> tuple[Array, Array]:
    """Return the pairs that cross the field, in the sinogram's order, and each view's start."""
    count = len(a.columns) * len(b.columns) // (2 if a is b else 1)
    if count > MOST_PAIRS:
        raise InputError(
            f"scanner: its crystals form {count:,} pairs that do not repeat from ring to ring, "
            f"and the limit is {MOST_PAIRS:,}. Give every ring the same x and y, or set "
            "scanner.split = true if only parts of the scanner repeat along z."
        )
    views, rows = _views(main), np.arange(len(a.columns))
    groups = np.array_split(rows, 1 + len(rows) * len(b.columns) // BLOCK_PAIRS)
    parts = [_crossing(a, b, some, main, radius_mm) for some in groups]
    pairs, half_views, offsets_mm = (np.concatenate(field) for field in zip(*parts, strict=True))
    del parts
    by_view = np.argsort(half_views, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(half_views, minlength=2 * views)))
    for own in np.split(by_view, starts[1:-1]):
        own[:] = own[np.argsort(offsets_mm[own], kind="stable")]
    return pairs[by_view], starts[::2]


def _crossing(
    a: Detector, b: Detector, rows: Array, main: Detector, radius_mm: float
) -> tuple[Array, Array, Array]:
    """Return the pairs through the field that begin in the columns `rows` of `a`.

    With them come twice their view, plus 1 if they run backward, and their offsets in mm.
    """
    row, other = np.nonzero(np.arange(len(b.columns)) > (rows[:, None] + 1) * (a is b) - 1)
    one = rows[row]
    start, stop = ((d.columns[:, :2] - main.centre_mm[:2]) @ np.array([1, 1j]) for d in (a, b))
    start, step = start[one], stop[other] - start[one]
    keep = abs(step) >= SHORTEST_PITCHES * a.crystal_mm[0]
    if a is b:
        keep &= a.block_of[one] != a.block_of[other]
    one, other, start, step = one[keep], other[keep], start[keep], step[keep]
    keep = abs(start + np.clip(-(start / step).real, 0, 1) * step) <= radius_mm
    one, other, start, step = one[keep], other[keep], start[keep], step[keep]
    views = _views(main)
    # A ring's lines lie at half steps of angle; the quarter keeps them off the views' borders.
    backward, view = np.divmod(np.floor(np.angle(step) / np.pi * views + 0.25) % (2 * views), views)
    offset_mm = (start * np.conj(step) / abs(step)).imag * (1 - 2 * backward)
    pairs = np.stack([one, other], axis=1).astype(np.int32)
    if a is b:
        pairs[backward == 1] = pairs[backward == 1, ::-1]
        backward[:] = 0
    return pairs, (2 * view + backward).astype(np.min_scalar_type(2 * views)), offset_mm.round(6)


def _ring_pairs(
    a: Detector, b: Detector, max_difference: int | None, span: int
) -> tuple[Array, Array]:
    """Return the ring pairs that are kept, and a label for the plane of each (a Michelogram)."""
    rings = np.indices((len(a.rings_mm), len(b.rings_mm))).reshape(2, -1).T
    z_a, z_b = a.rings_z_mm[rings[:, 0]], b.rings_z_mm[rings[:, 1]]
    pitch_mm = max(a.crystal_mm[1], b.crystal_mm[1])
    difference = (z_b - z_a) / pitch_mm
    label = np.arange(len(rings))
    if span > 1:
        segment = np.sign(difference) * np.floor(abs(difference) / span + 0.499)
        middle = np.floor((z_a + z_b - (z_a + z_b).min()) / pitch_mm + 0.25)
        label = (segment * (middle.max() + 1) + middle).astype(int)
    # Merged rings are kept only if all their real ones are within the limit.
    real_mm = [own.crystal_mm[1] / own.merge[1] for own in (a, b)]
    steepest_mm = abs(z_b - z_a) + (a.crystal_mm[1] + b.crystal_mm[1] - sum(real_mm)) / 2
    keep = steepest_mm / max(real_mm) <= (
        np.inf if max_difference is None else max_difference + 0.501
    )
    return rings[keep].astype(np.int32), label[keep]
