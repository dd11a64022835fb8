"""Lays the records of CASToR's files onto our lines."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.listmode.castor import with_records
from sinoflow.pipeline.formats.listmode.castor_records import DataFile, data_file
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.sorting import BinFinder
from sinoflow.pipeline.progress import Progress

CHUNK_RECORDS, SAMPLE_EVENTS = 2**20, 100_000
UNLIKE, MOST_UNLIKE = 0.02, 0.05  # factors that differ by the first, on that share of the events


@dataclass(frozen=True, eq=False)
class Totals:
    """Each type's sum of some records' values, and their number, as (view, radial bin, plane)."""

    sums: dict[str, Array]
    records: dict[str, Array]
    outside: float
    """The sum on lines that are not ours."""
    spans_ms: list[tuple[float, float]]
    """The first and the last time of each file."""

    def of_views(self, lines: Lines, views: Array) -> tuple[Array, Array]:
        """Return both for some views, as (pair, plane)."""
        has_pair = lines.has_pair(views)
        return self.sums[lines.kind][views][has_pair], self.records[lines.kind][views][has_pair]


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads the files of a scan, whose `events` have the scanner's description beside them."""

    events: Source
    scanner: Scanner
    lines: dict[str, Lines]
    progress: Progress

    def totals(
        self, source: Source, name: str, window_s: tuple[float, float] | None = None
    ) -> Totals:
        """Return the totals of a field. For a correction they are those of its reciprocal.

        A file without that correction counts 1 for each record.
        """
        finder, outside, spans_ms = BinFinder(self.scanner, self.lines), 0.0, []
        sums, records = np.zeros((2, finder.starts[-1]), np.float32)
        low_ms, high_ms = 1000 * np.array(window_s or (-np.inf, np.inf))
        for file in map(data_file, source.named_files()):
            ends_ms = []
            for chunk, values in self._values(file, name):
                bins = finder(chunk)
                is_timely = (low_ms <= chunk.time_ms) & (chunk.time_ms < high_ms)
                kept = is_timely & (bins >= 0)
                np.add.at(sums, bins[kept], values[kept])
                np.add.at(records, bins[kept], np.float32(1))
                outside += float(values[is_timely & ~kept].sum(dtype=float))
                if len(times_ms := chunk.time_ms[is_timely]):
                    ends_ms += [times_ms.min(), times_ms.max()]
            spans_ms += [(min(ends_ms), max(ends_ms))] if ends_ms else []
        totals = Totals(self._by_type(sums), self._by_type(records), outside, spans_ms)
        if file.mode != "list":
            self._check_once(file, totals)
        return totals

    def check_belongs(self, factors: Source, name: str) -> None:
        """Refuse a normalisation file whose corrections are not those of the first events."""
        scan, file = data_file(self.events.named_files()[0]), data_file(factors.path)
        events, own = next(self._values(scan, name))
        keys, first = np.unique(self._keys(events)[:SAMPLE_EVENTS], return_index=True)
        found = np.zeros(len(keys), np.float32)
        for chunk, values in self._values(file, name):
            places = np.searchsorted(keys, listed := self._keys(chunk)).clip(max=len(keys) - 1)
            found[places[keys[places] == listed]] = values[keys[places] == listed]
        is_comparable = name in scan.terms and name in file.terms
        unlike = abs(found - own[first]) > UNLIKE * found if is_comparable else found == 0
        if unlike.mean() > MOST_UNLIKE:
            raise InputError(
                f"data.multiplicative: for {unlike.mean():.0%} of the events in "
                f"{scan.header.path.name}, {factors} lacks the line or has another {name}. Give "
                "the normalisation file of this scan and bed."
            )

    def _keys(self, chunk: Events) -> Array:
        ends = chunk.crystal_a, chunk.crystal_b
        return np.asarray(np.maximum(*ends) * np.int64(self.scanner.crystals) + np.minimum(*ends))

    def _values(self, file: DataFile, name: str) -> Iterator[tuple[Events, Array]]:
        chunks = with_records(
            file, CHUNK_RECORDS, self.scanner.table(), self.events.named_files()[0]
        )
        with reading(file.header.path, "CASToR's data"):
            for number, (chunk, records) in enumerate(chunks):
                self.progress(number * CHUNK_RECORDS, file.header.count("Number of events"), name)
                values = np.ones(len(chunk), np.float32)
                if name == "counts" or name in file.terms:
                    values = file.values(records, name)
                if name in ("attenuation", "normalisation"):  # CASToR skips a line where it is 0
                    values = np.divide(1, values, out=np.zeros_like(values), where=values > 0)
                if name == "attenuation" and np.mean(values > 1.1) > MOST_UNLIKE:
                    raise InputError(
                        f"{file.header.path} has attenuation factors below 1. CASToR takes their "
                        "reciprocals, which are at least 1. Export those, or give data.mu_map."
                    )
                yield chunk, values

    def _by_type(self, flat: Array) -> dict[str, Array]:
        shapes = {
            kind: (own.views, own.radial_bins, own.planes) for kind, own in self.lines.items()
        }
        parts = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes.values()])[:-1])
        return {kind: part.reshape(shapes[kind]) for kind, part in zip(shapes, parts, strict=True)}

    def _check_once(self, file: DataFile, totals: Totals) -> None:
        for kind, lines in self.lines.items():
            if (totals.records[kind].max(axis=(0, 1)) > np.diff(lines.plane_starts)).any():
                raise InputError(
                    f"{file.header.path} lists some lines more than once, as for several frames or "
                    "gates. Export each as a file of its own."
                )


def filled_rates(totals: Totals, lines: Lines) -> tuple[Array, Array]:
    """Return a rate for each pair and a factor for each plane, whose product fits the events.

    It serves the lines with no event. Their background does not move the likelihood's maximum, but
    the coarse image and the checks add it up.
    """
    has_pair = lines.has_pair(np.arange(lines.views))
    sums, records = totals.sums[lines.kind], totals.records[lines.kind]
    by_pair, by_plane = sums.sum(axis=2, dtype=float), sums.sum(axis=(0, 1), dtype=float)
    planes = np.ones(lines.planes)
    for _ in range(5):
        weights = records @ planes.astype(np.float32)
        pairs = np.divide(by_pair, weights, out=np.zeros_like(by_pair), where=weights > 0)
        expected = np.tensordot(pairs.astype(np.float32), records, 2)
        planes = np.divide(by_plane, expected, out=np.ones(lines.planes), where=expected > 0)
    if (weights > 0).any():
        nearest = ndimage.distance_transform_edt(weights == 0, (0.25, 1), False, True)
        pairs = pairs[tuple(nearest)]
    return pairs[has_pair].astype(np.float32), planes.astype(np.float32)
