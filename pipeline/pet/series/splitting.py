"""The sorting of a scan's events into frames, which keep only the bins that counted."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.reading import check_crystals
from sinoflow.pipeline.pet.series.schedule import NO_FRAME, Schedule
from sinoflow.pipeline.pet.sorting import BinFinder
from sinoflow.pipeline.progress import Progress
from sinoflow.pipeline.spec.pet_series import Window

READ_BINS = 1 << 22


@dataclass(frozen=True, eq=False)
class Counts:
    """The bins that counted, in the flat sinograms of all types laid end to end."""

    lines: dict[str, Lines]
    bins: Array
    """In rising order."""
    counts: Array

    def of_type(self, kind: str) -> tuple[Array, Array]:
        """Return one type's bins, counted from its own first, and their counts."""
        sizes = [own.views * own.radial_bins * own.planes for own in self.lines.values()]
        start = sum(sizes[: (at := list(self.lines).index(kind))])
        own = slice(*np.searchsorted(self.bins, [start, start + sizes[at]]))
        return self.bins[own] - start, self.counts[own]

    def total(self, kind: str) -> int:
        """Return the sum of one type's counts."""
        return int(self.of_type(kind)[1].sum(dtype=np.int64))

    def by_plane(self, kind: str) -> Array:
        """Return one type's counts in each plane."""
        (bins, counts), planes = self.of_type(kind), self.lines[kind].planes
        return np.bincount(bins % planes, counts, planes)

    def sinogram(self, kind: str) -> Callable[[Array], Array]:
        """Return a function that gives some views of one type, as (view, radial bin, plane)."""
        (bins, counts), lines = self.of_type(kind), self.lines[kind]
        size = lines.radial_bins * lines.planes
        starts = np.searchsorted(bins, np.arange(lines.views + 1) * size)

        def read(views: Array) -> Array:
            dense = np.zeros((len(views), size), np.float32)
            for row, view in zip(dense, views, strict=True):
                own = slice(starts[view], starts[view + 1])
                row[bins[own] - view * size] = counts[own]
            return dense.reshape(len(views), lines.radial_bins, lines.planes)

        return read


@dataclass(frozen=True, eq=False)
class Splitter:
    """Deals events out to a file for each frame, so that memory does not grow with them."""

    scanner: Scanner
    lines: dict[str, Lines]
    schedule: Schedule
    folder: Path
    window_s: Window | None = None
    is_swapped: bool = False

    def deal(self, chunks: Iterable[Events], name: object, progress: Progress) -> Array:
        """Write the files anew, and return the delayeds' fan sums as (frame, crystal)."""
        finder, count, seen = BinFinder(self.scanner, self.lines), len(self.schedule.names), 0
        start_ms, stop_ms = np.round(1000 * np.array(self.window_s or (-np.inf, np.inf)), 6)
        fan_sums = np.zeros((count, self.scanner.crystals), np.int64)
        for group in range(2 * count):
            self._file(group).write_bytes(b"")
        for chunk in chunks:
            check_crystals(chunk, self.scanner.crystals, name, seen)
            bins, frames = finder(chunk), self.schedule.frames_at(chunk.time_ms)
            frames[(bins < 0) | (chunk.time_ms < start_ms) | (chunk.time_ms >= stop_ms)] = NO_FRAME
            groups = 2 * frames + (chunk.delayed != self.is_swapped)
            order = np.argsort(groups, kind="stable")
            starts = np.searchsorted(groups[order], np.arange(2 * count + 1))
            for group in np.flatnonzero(np.diff(starts)).tolist():
                own = order[starts[group] : starts[group + 1]]
                with self._file(group).open("ab") as file:
                    bins[own].tofile(file)
                for crystals in (chunk.crystal_a, chunk.crystal_b) if group % 2 else ():
                    np.add.at(fan_sums[group // 2], crystals[own], 1)
            seen += len(chunk)
            progress(0, 0, f"{seen:,} events")
        return fan_sums

    def counts(self, frame: int, delayed: bool) -> Counts:
        """Return a frame's prompts or delayeds, after `deal`."""
        file = self._file(2 * frame + delayed)
        size = sum(own.views * own.radial_bins * own.planes for own in self.lines.values())
        if 8 * file.stat().st_size < size:  # sorting them takes less than a sinogram would
            bins, counts = np.unique(np.fromfile(file, np.int64), return_counts=True)
            return Counts(self.lines, bins, counts.astype(np.uint32))
        histogram = np.zeros(size, np.uint32)
        for bins in _read(file):
            np.add.at(histogram, bins, np.uint32(1))
        bins = np.flatnonzero(histogram)
        return Counts(self.lines, bins, histogram[bins])

    def _file(self, group: int) -> Path:
        return self.folder / f"bins-{group}"


def _read(file: Path) -> Iterator[Array]:
    with file.open("rb") as stream:
        while len(bins := np.fromfile(stream, np.int64, READ_BINS)):
            yield bins
