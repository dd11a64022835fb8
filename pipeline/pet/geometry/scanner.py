"""A PET scanner: its own array of crystals, and any further ones, such as an insert."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.crystals import CrystalTable
from sinoflow.pipeline.formats.listmode.numbering import FIELD_SHARE
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.geometry.boxes import (
    ACROSS,
    CENTRE,
    DEPTH,
    HALF_DEPTH,
    HALF_WIDTH,
    box_vectors,
)
from sinoflow.pipeline.pet.geometry.detector import Detector, array_name, place_blocks
from sinoflow.pipeline.pet.geometry.from_table import detectors_from_table
from sinoflow.pipeline.pet.geometry.merging import merged, merges_of
from sinoflow.pipeline.spec.pet_scanner import ARRAY_LETTERS, BlockArray, Pose, ScannerSpec

TOUCHING_MM = 0.01
MOST_DEFAULT_VOXELS = 4e7


def arrays_of(kind: str) -> tuple[int, int]:
    """Return the arrays at the two ends of a type of coincidence. The later one comes first."""
    return ARRAY_LETTERS.index(kind[0]), ARRAY_LETTERS.index(kind[1])


def types_of(arrays: int) -> list[str]:
    """Return the types of coincidence of so many arrays, as in JJ, JI, JS, II, IS, SS."""
    letters = ARRAY_LETTERS[:arrays]
    return [a + b for n, a in enumerate(letters) for b in letters[: n + 1]][::-1]


@dataclass(frozen=True, eq=False)
class Scanner:
    """A scanner's arrays: first its own, which sets the axis, then the insert and any others."""

    detectors: tuple[Detector, ...]
    insert_map: Source | None = None
    """The file with the insert's measured attenuation."""
    pose: Pose = Pose()  # noqa: RUF009  # it is frozen
    """What has moved the insert from where that file shows it."""
    real: "Scanner | None" = None
    """If the first array's crystals are merged: the scanner with those that the events name."""

    @property
    def unmerged(self) -> "Scanner":
        """The scanner with its real crystals."""
        return self.real or self

    @cached_property
    def merged_into(self) -> Array:
        """The number of each real crystal among this scanner's."""
        numbers = np.empty(self.unmerged.crystals, np.int32)
        for own, real in zip(self.detectors, self.unmerged.detectors, strict=True):
            numbers[real.numbers] = own.numbers.repeat(own.merge[1], 0).repeat(own.merge[0], 1)
        return numbers

    def with_merge(self, around: int, along: int) -> "Scanner":
        """Return the scanner with so many crystals of its first array taken as one."""
        if around == along == 1:
            return self
        main, *others = self.detectors
        choices = merges_of(main)
        if around not in choices[0] or along not in choices[1]:
            raise InputError(
                f"scanner.merge: {around} × {along} crystals do not fill the blocks of "
                f"'{main.name}' evenly. Around give one of {choices[0]}, and along z one of "
                f"{choices[1]}."
            )
        detectors = merged(main, around, along), *others
        kept = np.sort(np.concatenate([own.numbers.ravel() for own in detectors]))
        numbered = (replace(own, numbers=np.searchsorted(kept, own.numbers)) for own in detectors)
        return replace(self, detectors=tuple(numbered), real=self)

    @property
    def insert(self) -> Detector | None:
        """The insert's array, or None."""
        return self.detectors[1] if len(self.detectors) > 1 else None

    @property
    def has_outer_array(self) -> bool:
        """Whether crystals of a further array lie farther from the axis than the bore."""
        main, *others = self.detectors
        offsets_mm = ((box_vectors(d.columns, CENTRE) - main.centre_mm)[:, :2] for d in others)
        return any(np.linalg.norm(own, axis=1).max() > main.bore_mm for own in offsets_mm)

    @property
    def types(self) -> list[str]:
        """The types of coincidence that the scanner can record."""
        return types_of(len(self.detectors))

    @cached_property
    def type_table(self) -> Array:
        """The index into `types` for each two arrays, in either order, as (array, array)."""
        table = np.empty((len(self.detectors),) * 2, np.int64)
        for index, (a, b) in enumerate(map(arrays_of, self.types)):
            table[a, b] = table[b, a] = index
        return table

    def type_of(self, crystal_a: Array, crystal_b: Array) -> Array:
        """Return the type of each coincidence, as an index into `types`."""
        return np.asarray(self.type_table[self.places[crystal_a, 0], self.places[crystal_b, 0]])

    @property
    def crystals(self) -> int:
        """The number of crystals in all arrays."""
        return sum(detector.numbers.size for detector in self.detectors)

    @cached_property
    def places(self) -> Array:
        """Each crystal's array, ring and column, as (crystal, 3)."""
        places = np.empty((self.crystals, 3), np.int32)
        for index, detector in enumerate(self.detectors):
            places[detector.numbers, 0] = index
            places[detector.numbers, 1:] = np.moveaxis(np.indices(detector.numbers.shape), 0, -1)
        return places

    def table(self) -> CrystalTable:
        """Return a table of the crystals, for the readers of formats that name one by its place."""
        positions_mm, sizes_mm = np.empty((2, self.crystals, 3))
        layer, around = np.empty((2, self.crystals), np.int32)
        for d in self.detectors:
            positions_mm[d.numbers], sizes_mm[d.numbers] = d.centres_mm(), d.crystal_mm
            sizes_mm[d.numbers, 2], layer[d.numbers] = 2 * d.columns[:, HALF_DEPTH], d.layer_of
            for number in np.unique(d.layer_of):
                columns = np.flatnonzero(d.layer_of == number)
                around[d.numbers[:, columns]] = np.arange(len(columns))
        array, ring, _ = self.places.T
        return CrystalTable(positions_mm, array, layer, ring, around, sizes_mm)

    @property
    def field_radius_mm(self) -> float:
        """The default radius of the field of view."""
        return FIELD_SHARE * self.detectors[0].bore_mm

    @property
    def z_range_mm(self) -> tuple[float, float]:
        """The lowest and the highest z that any crystal reaches."""
        ends = [
            (
                np.min(z := d.centres_mm()[..., 2]) - d.crystal_mm[1] / 2,
                z.max() + d.crystal_mm[1] / 2,
            )
            for d in self.detectors
        ]
        return float(np.min(ends)), float(np.max(ends))

    def covering_grid(self, radius_mm: float, voxel_mm: float, slice_mm: float) -> Grid:
        """Return a grid about the scanner's axis that is as long as the crystals reach."""
        low_mm, high_mm = self.z_range_mm
        side = int(np.ceil(2 * radius_mm / voxel_mm - 1e-6))
        slices = int(np.ceil((high_mm - low_mm) / slice_mm - 1e-6))
        x_mm, y_mm, _ = self.detectors[0].centre_mm
        centre_mm = x_mm, y_mm, round((low_mm + high_mm) / 2, 6)
        return Grid((side, side, slices), (voxel_mm, voxel_mm, slice_mm), centre_mm)

    def field(self, radius_mm: float | None = None) -> Grid:
        """Return the default grid, with voxels of half a crystal or of a further array's pitch."""
        main = self.detectors[0]
        voxel_mm, slice_mm = (
            min([main.crystal_mm[axis] / 2, *(d.crystal_mm[axis] for d in self.detectors[1:])])
            for axis in (0, 1)
        )
        if main.has_rings and all(len(d.rings_mm) == 1 for d in self.detectors):
            slice_mm = float(np.ptp(self.z_range_mm))  # one ring resolves nothing along z
        return self.covering_grid(radius_mm or self.field_radius_mm, voxel_mm, slice_mm)


def bounded_field(scanner: Scanner, radius_mm: float | None = None) -> Grid:
    """Return the default grid of list mode, with voxels twice as wide if they are very many."""
    field = scanner.field(radius_mm)
    if math.prod(field.size) <= MOST_DEFAULT_VOXELS:
        return field
    side_mm, _, slice_mm = (2 * own for own in field.voxel_mm)
    return scanner.covering_grid(radius_mm or scanner.field_radius_mm, side_mm, slice_mm)


def build_scanner(spec: ScannerSpec, table: CrystalTable | None = None) -> Scanner:
    """Return the scanner that a spec describes. Raise an InputError if its blocks overlap.

    A `table` in memory takes the place of the file that the spec names.
    """
    detectors = detectors_from_table(spec, table) if spec.table else []
    for index, array in enumerate(spec.block_arrays):
        first_number = sum(detector.numbers.size for detector in detectors)
        detector = place_blocks(array, array_name(index), first_number)
        _check_array(array, detector, f"scanner.arrays[{index}]")
        detectors.append(detector if array.pose == Pose() else detector.moved(array.pose))
    if len(detectors) > 1:
        detectors[1] = detectors[1].moved(spec.pose)
    elif spec.insert_map or spec.fit_attenuation:
        key = "insert_map" if spec.insert_map else "fit_attenuation"
        raise InputError(f"scanner.{key}: the scanner has no insert. Remove the key.")
    for one, other in combinations(detectors, 2):
        _check_apart(one, other)
    return Scanner(tuple(detectors), spec.insert_map, spec.pose).with_merge(*spec.merge or (1, 1))


def _check_array(array: BlockArray, detector: Detector, field: str) -> None:
    """Raise an InputError if two blocks of one array overlap."""
    length_mm = array.crystals[1] * array.crystal_mm[1]
    if array.blocks[1] > 1 and array.step_z_mm < length_mm - TOUCHING_MM:
        raise InputError(
            f"{field}: blocks overlap along z: each is {length_mm:g} mm long, and "
            f"block_pitch_z_mm is {array.step_z_mm:g}. Make it at least {length_mm:g}."
        )
    width_mm = array.crystals[0] * array.crystal_mm[0]
    if array.step_mm < width_mm - TOUCHING_MM:
        raise InputError(
            f"{field}: a panel's blocks overlap: each is {width_mm:g} mm wide, and block_pitch_mm "
            f"is {array.step_mm:g}. Make it at least {width_mm:g}."
        )
    overlap_mm = _overlaps_mm(detector.blocks, detector.blocks)
    np.fill_diagonal(overlap_mm, 0)
    if overlap_mm.max() > TOUCHING_MM:
        one, other = np.unravel_index(overlap_mm.argmax(), overlap_mm.shape)
        raise InputError(
            f"{field}: blocks {one} and {other} overlap by {overlap_mm.max():.2g} mm. Give a "
            "larger radius_mm, fewer blocks, or an angle_step_deg that keeps them apart."
        )


def _check_apart(main: Detector, insert: Detector) -> None:
    """Raise an InputError if a block of a later array overlaps one of an earlier array."""
    (low, high), (insert_low, insert_high) = (
        d.middle_z_mm + d.spans_mm.ravel()[[0, -1]] for d in (main, insert)
    )
    if not (main.has_rings and insert.has_rings) or insert_low >= high or insert_high <= low:
        return
    overlap_mm = _overlaps_mm(main.blocks, insert.blocks)
    if overlap_mm.max() > TOUCHING_MM:
        one, other = np.unravel_index(overlap_mm.argmax(), overlap_mm.shape)
        raise InputError(
            f"scanner: block {one} of '{main.name}' and block {other} of '{insert.name}' overlap. "
            "Check the latter's radius_mm, centre_mm and pose."
        )


def _overlaps_mm(first: Array, second: Array) -> Array:
    """Return how far each two boxes overlap as seen along z, by the separating-axis test."""

    def on_own_axes(own: Array, other: Array) -> Array:
        overlaps = []
        for axis, half in (ACROSS, HALF_WIDTH), (DEPTH, HALF_DEPTH):
            unit = box_vectors(own, axis)[:, :2]
            reach = abs(unit @ box_vectors(other, ACROSS)[:, :2].T) * other[:, HALF_WIDTH]
            reach += abs(unit @ box_vectors(other, DEPTH)[:, :2].T) * other[:, HALF_DEPTH]
            apart = (
                unit @ box_vectors(other, CENTRE)[:, :2].T
                - (unit * own[:, :2]).sum(axis=1)[:, None]
            )
            overlaps.append(own[:, [half]] + reach - abs(apart))
        return np.minimum(*overlaps)

    return np.minimum(on_own_axes(first, second), on_own_axes(second, first).T)
