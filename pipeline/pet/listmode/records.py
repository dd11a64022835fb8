"""A scan's prompts in temporary files, by frame and by type, from which they come back sorted.

Sorting by the cell of an event's centre and then by its direction keeps the voxels that it needs in
the cache. No more than a few million events are in memory at once.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import bare_kernel
from sinoflow.pipeline.parallel.cores import spread_range
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.reading import with_merged_crystals
from sinoflow.pipeline.pet.series.schedule import NO_FRAME, Schedule
from sinoflow.pipeline.pet.sorting import BinFinder
from sinoflow.pipeline.progress import Progress, silent

#: An event's real crystals, the later array's first. Its time of flight is in the file's own sign.
RECORD = np.dtype([("a", "i4"), ("b", "i4"), ("tof_ps", "f4"), ("pose", "i4")])
PIECE = 1 << 21  # events
SAMPLE_RUNS = 256
CELL_PITCHES, SLAB_PITCHES = 12, 5  # a cell's width and height, in crystals
CELLS, SECTORS, SLABS, TURNS, STRIPS = 32, 8, 256, 4, 64  # the digits of a key, in order


@dataclass(frozen=True)
class Pile:
    """A temporary file of records."""

    path: Path

    def __len__(self) -> int:
        return self.path.stat().st_size // RECORD.itemsize if self.path.exists() else 0

    def add(self, records: Array) -> None:
        """Append records."""
        with self.path.open("ab") as file:
            records.tofile(file)

    def clear(self) -> None:
        """Remove all records."""
        self.path.unlink(missing_ok=True)

    def read(self, start: int, count: int) -> Array:
        """Return at most `count` records from one on."""
        return np.fromfile(self.path, RECORD, count, offset=start * RECORD.itemsize)

    def pieces(self) -> Iterator[Array]:
        """Yield all records, a piece at a time."""
        return (self.read(start, PIECE) for start in range(0, len(self), PIECE))

    def sample(self, count: int) -> Array:
        """Return about so many records from all over the file."""
        if len(self) <= count:
            return np.concatenate([np.zeros(0, RECORD), *self.pieces()])
        runs = min(count // 16, SAMPLE_RUNS) + 1
        starts = np.arange(runs) * len(self) // runs
        return np.concatenate([self.read(at, count // runs) for at in starts.tolist()])

    def sorted(self, keys_of: Callable[[Array], Array]) -> Iterator[Array]:
        """Yield the records in pieces, in the order of their keys. The file is used up."""
        buckets, count = [self], -(-3 * len(self) // (2 * PIECE))
        if len(self) > PIECE:
            keys = np.sort(keys_of(self.sample(PIECE // 4)))
            edges = keys[np.arange(1, count) * len(keys) // count]
            buckets = [Pile(self.path.with_name(f"{self.path.name}-{n}")) for n in range(count)]
            for piece in self.pieces():
                order, keys = in_order(keys_of(piece))
                parts = np.split(piece[order], np.searchsorted(keys, edges))
                for bucket, part in zip(buckets, parts, strict=True):
                    bucket.add(part)
            self.clear()
        for bucket in buckets:
            for piece in bucket.pieces():
                yield piece[in_order(keys_of(piece))[0]]
            bucket.clear()


def records_of(scanner: Scanner, crystal_a: Array, crystal_b: Array, tof_ps: Array) -> Array:
    """Return the records of events between real crystals, all in the pose 0."""
    array_of, records = scanner.unmerged.places[:, 0], np.zeros(len(tof_ps), RECORD)
    is_turned = array_of[crystal_a] < array_of[crystal_b]
    records["a"] = np.where(is_turned, crystal_b, crystal_a)
    records["b"] = np.where(is_turned, crystal_a, crystal_b)
    records["tof_ps"] = tof_ps * np.where(is_turned, np.int8(-1), np.int8(1))
    return records


def in_order(keys: Array) -> tuple[Array, Array]:
    """Return a stable order of keys below 2³¹, and the keys in it. It is faster than argsort."""
    both = np.sort(keys.astype(np.int64) << 32 | np.arange(len(keys)))
    return both & 0xFFFFFFFF, both >> 32


@dataclass(frozen=True, eq=False)
class Dealer:
    """Deals the prompts that the sinograms hold too out to a pile for each frame and type."""

    scanner: Scanner
    lines: dict[str, Lines]
    folder: Path
    schedule: Schedule
    """It must leave out all that lies outside the time window."""
    is_swapped: bool = False

    def pile(self, frame: int, kind: str) -> Pile:
        """Return the pile of one frame and type."""
        return Pile(self.folder / f"events-{frame}-{kind}")

    def sample(self, kind: str, count: int) -> Array:
        """Return about so many records of one type, from all over the scan."""
        piles = [self.pile(frame, kind) for frame in range(len(self.schedule.names))]
        share = count / max(sum(map(len, piles)), 1)
        return np.concatenate([pile.sample(round(share * len(pile))) for pile in piles])

    def deal(
        self,
        chunks: Iterable[Events],
        pose_at: Callable[[Array], Array] | None = None,
        usable: Callable[[Array], Array] | None = None,
        progress: Progress = silent,
    ) -> None:
        """Write the piles anew, from events of the real crystals.

        pose_at(time_ms) gives their poses, and usable(tof_ps) a mask of those that are kept.
        """
        finder, kinds, seen = BinFinder(self.scanner, self.lines), list(self.lines), 0
        piles = [self.pile(n, kind) for n in range(len(self.schedule.names)) for kind in kinds]
        for pile in piles:
            pile.clear()
        for chunk in chunks:
            bins = finder(with_merged_crystals(chunk, self.scanner))
            frames = self.schedule.frames_at(chunk.time_ms)
            used = np.flatnonzero(
                (bins >= 0) & (frames != NO_FRAME) & (chunk.delayed == self.is_swapped)
            )
            tof_ps = np.full(len(chunk), np.nan, "f4") if chunk.tof_ps is None else chunk.tof_ps
            used = used[usable(tof_ps[used])] if usable else used
            groups = len(kinds) * frames[used].astype(np.int64)
            groups += np.searchsorted(finder.starts[1:], bins[used], "right")
            if len(piles) > 1:
                order, groups = in_order(groups)
                used = used[order]
            ends = chunk.crystal_a[used], chunk.crystal_b[used]
            records = records_of(self.scanner, *ends, tof_ps[used])
            records["pose"] = pose_at(chunk.time_ms[used]) if pose_at else 0
            starts = np.searchsorted(groups, np.arange(len(piles) + 1))
            for group in np.flatnonzero(np.diff(starts)).tolist():
                piles[group].add(records[starts[group] : starts[group + 1]])
            seen += len(chunk)
            progress(0, 0, f"{seen:,} events")


class SortKeys:
    """Gives events the keys by which they are sorted.

    Their order is the cell along y and x, the sector of directions, the slab along z, the direction
    within the sector, and the place across that.
    """

    def __init__(self, scanner: Scanner) -> None:
        places_mm = scanner.unmerged.table().positions_mm
        pitch_mm, sides_mm = (
            2 * min(scanner.unmerged.field().voxel_mm),
            1.001 * np.ptp(places_mm, axis=0),
        )
        cell_mm = max(CELL_PITCHES * pitch_mm, max(sides_mm[:2]) / CELLS)
        self._steps_mm = np.array(
            [cell_mm, cell_mm, max(SLAB_PITCHES * pitch_mm, sides_mm[2] / SLABS)], np.float32
        )
        self._places_mm = (places_mm - places_mm.min(axis=0)).astype(np.float32)

    def __call__(self, records: Array, toward_b_mm: Array | None) -> Array:
        """Return the keys of events whose centres lie so far from their middles, if known."""
        keys = np.empty(len(records), np.int32)
        shifts_mm = np.zeros(len(keys), "f4") if toward_b_mm is None else toward_b_mm.astype("f4")
        spread_range(_keys, len(keys), records, shifts_mm, self._places_mm, self._steps_mm, keys)
        return keys


@bare_kernel
def _keys(
    start: int, stop: int, records: Array, shifts: Array, places: Array, steps: Array, keys: Array
) -> None:
    for event in range(start, stop):
        p, q = places[records[event].a], places[records[event].b]
        x, y, z = q[0] - p[0], q[1] - p[1], q[2] - p[2]
        t = min(max(0.5 + shifts[event] / np.sqrt(x * x + y * y + z * z), 0.0), 1.0)
        at_x, at_y = (p[0] + t * x) / steps[0], (p[1] + t * y) / steps[1]
        cosine, sine = (
            (-x if y < 0 else x) / (abs(x) + abs(y)),
            abs(y) / (abs(x) + abs(y)),
        )  # roughly
        turn = min(int((1 - cosine) * (SECTORS * TURNS / 2)), SECTORS * TURNS - 1)
        across = 0.5 + (at_y - int(at_y) - 0.5) * cosine - (at_x - int(at_x) - 0.5) * sine
        key = (int(at_y) * CELLS + int(at_x)) * SECTORS + turn // TURNS
        key = (key * SLABS + int((p[2] + t * z) / steps[2])) * TURNS + turn % TURNS
        keys[event] = key * STRIPS + min(int(across * STRIPS), STRIPS - 1)
