"""PETSIRD's detection efficiencies and alive fractions, for pairs of crystals.

A line's efficiency is the calibration times a factor for each detection bin, which is a crystal in
an energy window, times one for the two bins' places in their pair of modules. Of two bins the
higher comes first, and of two types of module likewise.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice, product
from typing import TYPE_CHECKING, Any

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.folders import Stamp, stamp_of
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.listmode.numbering import CrystalTable, renumbering
from sinoflow.pipeline.formats.listmode.petsird_header import crystals_in, reader_of
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

if TYPE_CHECKING:
    import petsird

FIRST_EVENTS, FIRST_BLOCKS = 50_000, 20_000  # so far a file is searched for dead time before a run
DEAD_TIME = "DeadTimeTimeBlock"
Types = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Efficiencies:
    """The components of a file. A pair of types that a table lacks has the factor 1."""

    calibration: float
    bins: list[Array]
    """Each type's factors, as (module, element, energy)."""
    groups: dict[Types, Array]
    """The symmetry group of each (module, module), which is negative for no coincidence."""
    places: dict[Types, Array]
    """The factors of each (group, element, energy, element, energy)."""
    modules: dict[Types, Array]
    """The alive fraction of each (module, module)."""

    @property
    def is_calibrated(self) -> bool:
        """Whether the file states a calibration factor."""
        return self.calibration != 1

    @property
    def holds_geometry(self) -> bool:
        """Whether the factors stand for the solid angle too, and not just for the crystals."""
        varies = any(np.ptp(own[own > 0]) > 0 for own in self.places.values() if own.any())
        return self.is_calibrated or varies

    @property
    def is_ideal(self) -> bool:
        """Whether every line has the same factor, so that the file says nothing."""
        tables = *self.places.values(), np.concatenate([own.ravel() for own in self.bins])
        is_even = all(np.ptp(own) == 0 for own in tables)
        # No line within one module is used, so the diagonal may well be left out.
        lacks = [
            (np.tril(own, -1) if one == other else own).min() < 0
            for (one, other), own in self.groups.items()
        ]
        return is_even and not (self.is_calibrated or any(lacks))

    def between(self, one: Array, other: Array) -> Array:
        """Return the efficiency of pairs of the file's elements, summed over the energy windows."""
        starts = np.cumsum([0, *(own.shape[0] * own.shape[1] for own in self.bins)])
        ends = np.stack([np.maximum(one, other), np.minimum(one, other)])
        types, values = np.searchsorted(starts, ends, "right") - 1, np.zeros(one.shape, np.float32)
        for first in range(len(self.bins)):
            for second in range(first + 1):
                own = (types[0] == first) & (types[1] == second)
                a, b = ends[0][own] - starts[first], ends[1][own] - starts[second]
                values[own] = self._of_types((first, second), a, b)
        return values * np.float32(self.calibration)

    def _of_types(self, types: Types, one: Array, other: Array) -> Array:
        first, second = (self.bins[kind] for kind in types)
        (module_a, a), (module_b, b) = divmod(one, first.shape[1]), divmod(other, second.shape[1])
        group = self.groups[types][module_a, module_b] if types in self.groups else 0 * a
        total = np.zeros(len(a), np.float32)
        for i, j in product(range(first.shape[2]), range(second.shape[2])):
            place = self.places[types][group, a, i, b, j] if types in self.places else 1
            total += first[module_a, a, i] * second[module_b, b, j] * place
        alive = self.modules[types][module_a, module_b] if types in self.modules else 1
        return np.asarray(total * alive * (group >= 0))


def terms_in(source: Source) -> tuple[str, ...]:
    """Return those of "normalisation" and "dead time" that a file holds."""
    with reading(source, "list mode"):
        return _terms(stamp_of(source.path))


@lru_cache(maxsize=256)
def _terms(stamp: Stamp) -> tuple[str, ...]:
    with stamp[0].open("rb") as stream:
        reader = reader_of(stamp[0], stream)
        found = ("normalisation",) * (not _stated(reader.read_header().scanner, stamp[0]).is_ideal)
        events = 0
        for case in islice(reader.read_time_blocks(), FIRST_BLOCKS):
            if case.tag == DEAD_TIME:
                return *found, "dead time"
            if case.tag == "EventTimeBlock":
                events += sum(len(own) for row in case.value.prompt_events for own in row)
            if events > FIRST_EVENTS:
                break
    return found


def about_late_dead_time(source: Source) -> str:
    """Return a warning for a file that has alive fractions, if `terms_in` finds nothing in it."""
    return (
        f"its alive fractions begin only after {FIRST_EVENTS:,} events or {FIRST_BLOCKS:,} time "
        "blocks. They correct the dead time only if data.multiplicative names the same "
        "files as data.events."
    ) * (not terms_in(source))


def read_efficiencies(
    source: Source,
    crystals: CrystalTable,
    window_s: tuple[float, float] | None,
    half_life_s: float | None,
) -> tuple[Efficiencies, Array, float | None]:
    """Return the efficiencies, each crystal's element or −1, and the mean alive fraction, if any.

    The efficiencies include the alive fractions, averaged over the decays in the time window.
    """
    paths, alive = source.named_files(), None
    for path in paths:
        with reading(path, "list mode"), path.open("rb") as stream:
            reader = reader_of(path, stream)
            scanner = reader.read_header().scanner
            own = _stated(scanner, path)
            if alive is None:
                stated, alive = own, _Alive(own)
                numbers = renumbering(source, crystals_in(path, scanner), crystals)
            elif own.calibration != stated.calibration or not all(
                map(np.array_equal, own.bins, stated.bins)
            ):
                raise InputError(
                    f"{paths[0].name} and {path.name} differ in their efficiencies. Reconstruct "
                    "each by itself."
                )
            for weight, fractions in _dead_times(reader, window_s, half_life_s):
                alive.add(weight, fractions, path)
    assert alive
    elements = np.full(len(crystals), -1)
    elements[numbers] = np.arange(len(numbers))
    if not alive.weight:
        return stated, elements, None
    return alive.applied(), elements, alive.lines / alive.weight


def _dead_times(
    reader: "petsird.BinaryPETSIRDReader",
    window_s: tuple[float, float] | None,
    half_life_s: float | None,
) -> Iterator[tuple[float, "petsird.AliveTimeFractions"]]:
    """Yield each block's alive fractions, after the number of decays that it stands for."""
    low_s, high_s = window_s or (0, math.inf)
    rate = math.log(2) / (half_life_s or math.inf)
    for case in reader.read_time_blocks():
        if case.tag == DEAD_TIME:
            interval = case.value.time_interval
            start_s, stop_s = max(interval.start / 1000, low_s), min(interval.stop / 1000, high_s)
            if (length_s := stop_s - start_s) > 0:
                decays = -math.expm1(-rate * length_s) / rate if rate else length_s
                yield decays * math.exp(-rate * start_s), case.value.alive_time_fractions


class _Alive:
    """Weighted sums of the alive fractions of each detection bin, pair of modules, and line."""

    def __init__(self, stated: Efficiencies) -> None:
        self.stated, self.weight, self.lines = stated, 0.0, 0.0
        self.bins = [np.zeros(own.shape) for own in stated.bins]
        self.modules = {
            (one, other): np.zeros((len(self.bins[one]), len(self.bins[other])))
            for one in range(len(self.bins))
            for other in range(one + 1)
        }

    def add(self, weight: float, fractions: "petsird.AliveTimeFractions", name: object) -> None:
        bins = _by_bin(fractions.singles_alive_time_fractions, [own.shape for own in self.bins])
        pairs = fractions.module_pair_alive_time_fractions
        modules = {k: _fractions(_entry(pairs, k), own.shape) for k, own in self.modules.items()}
        if not all(((own >= 0) & (own <= 1.001)).all() for own in (*bins, *modules.values())):
            raise InputError(f"{name} has alive fractions outside 0 to 1. Export it again.")
        for total, own in zip(self.bins, bins, strict=True):
            total += weight * own
        for types, own in modules.items():
            self.modules[types] += weight * own
        self.weight += weight
        self.lines += weight * _mean_alive(bins, modules)

    def applied(self) -> Efficiencies:
        """Return the efficiencies times the mean fractions.

        All fractions fall and rise together, so the mean of their product is above the product of
        their means. One factor makes that up.
        """
        bins = [own / self.weight for own in self.bins]
        modules = {types: own / self.weight for types, own in self.modules.items()}
        gain = self.lines / self.weight / max(_mean_alive(bins, modules), 1e-30)
        return replace(
            self.stated,
            bins=[(a * b).astype(np.float32) for a, b in zip(self.stated.bins, bins, strict=True)],
            modules={types: (own * gain).astype(np.float32) for types, own in modules.items()},
        )


def _mean_alive(bins: list[Array], modules: dict[Types, Array]) -> float:
    """Return the alive fraction of a usual line in the first type of module."""
    pairs = modules[0, 0][np.tril_indices(len(bins[0]), -1 if len(bins[0]) > 1 else 0)]
    return float(bins[0].mean() ** 2 * pairs.mean())


def _stated(scanner: "petsird.ScannerInformation", name: object) -> Efficiencies:
    own = scanner.detection_efficiencies
    shapes = [
        (
            len(each.transforms),
            len(each.object.detecting_elements.transforms),
            edges.number_of_bins(),
        )
        for each, edges in zip(
            scanner.scanner_geometry.replicated_modules, scanner.event_energy_bin_edges, strict=True
        )
    ]
    groups, places = {}, {}
    for types in ((one, other) for one in range(len(shapes)) for other in range(one + 1)):
        first, second = (shapes[kind] for kind in types)
        if len(table := _entry(own.module_pair_sgidlut, types)):
            groups[types] = _groups(table, (first[0], second[0]))
        listed = _entry(own.module_pair_efficiencies_vectors, types)
        if types in groups and any(len(each.values) for each in listed):
            values = np.array([each.values for each in listed], np.float32)
            places[types] = values.reshape(len(listed), *first[1:], *second[1:])
            if groups[types].max() >= len(listed):
                raise InputError(
                    f"{name} lacks the efficiencies of a module pair. Export it again."
                )
    bins = _by_bin(own.detection_bin_efficiencies, shapes)
    calibration = float(getattr(own, "calibration_factor", 0)) or 1.0
    tables = np.array(calibration), *bins, *places.values()
    if not all(np.isfinite(table).all() and table.min() >= 0 for table in tables):
        raise InputError(
            f"{name} has efficiencies that are negative or no numbers. Export it again."
        )
    return Efficiencies(calibration, bins, groups, places, {})


def _by_bin(lists: Sequence[Any] | None, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Return each type's values as (module, element, energy), which are 1 if there are none."""
    return [
        np.asarray(lists[kind], np.float32).reshape(shape)
        if lists and len(lists[kind])
        else np.ones(shape, np.float32)
        for kind, shape in enumerate(shapes)
    ]


def _entry(nested: Sequence[Any] | None, types: Types) -> Any:
    """Return the table of a pair of types, which is empty if there is none."""
    row = nested[types[0]] if nested and len(nested) > types[0] else ()
    table = row[types[1]] if len(row) > types[1] else ()
    return np.atleast_1d(table) if isinstance(table, np.ndarray) else table


def _groups(rows: Sequence[Any], shape: tuple[int, int]) -> Array:
    """Return a full matrix of symmetry groups, from rows that may end at the diagonal."""
    matrix = np.full(shape, -1, np.int32)
    for index, row in enumerate(rows):
        matrix[index, : len(row)] = row
    return matrix


def _fractions(table: Sequence[Any], shape: tuple[int, ...]) -> Array:
    """Return the full matrix of a table's numbers. The format wraps its rows in a further array."""
    rows = [np.hstack([[], *own]) for own in np.ravel(table)] if len(table) else []
    numbers, matrix = np.concatenate([[], *rows]), np.ones(shape)
    if numbers.size == matrix.size:
        return numbers.reshape(shape)
    if numbers.size:
        matrix[np.tril_indices(shape[0])] = numbers
    return matrix
