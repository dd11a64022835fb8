"""The sorting of list-mode events into sinograms, in memory that does not grow with the events."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import bare_kernel
from sinoflow.pipeline.pet.clock.timeline import Timeline
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner, arrays_of
from sinoflow.pipeline.pet.reading import check_crystals
from sinoflow.pipeline.pet.swapped import are_swapped
from sinoflow.pipeline.progress import Progress, silent

REASONS = ("outside the time window", "outside the field", "beyond the ring difference")
FASTEST_PER_S = 2000  # coincidences for each crystal; clinical scanners stay under 200
_TIME, _FIELD, _RINGS = range(3)
_TYPE_BITS = 9  # enough for the types of as many arrays as have letters
#: A chunk of events for the kernels: crystal_a, crystal_b, time_ms and delayed.
EventArrays = tuple[Array, Array, Array, Array]


class Tally(TypedDict):
    """What became of a file's events, and the time that they cover."""

    events: int
    kept: dict[str, dict[str, int]]
    """The numbers of "prompts" and of "delayeds", for each type."""
    dropped: dict[str, int]
    """The number of events that were dropped for each of the REASONS."""
    net_outside: int
    """The prompts less the delayeds on lines that miss the field."""
    start_s: float
    """The start of the time window, after the scan's first event."""
    duration_s: float
    """The time in which the kept events were counted, or 0 if their times do not tell."""
    intervals_s: list[list[float]]
    """The start and the stop of each stretch of that time, after the scan's first event."""
    first_s: float
    """The time of the scan's first event, on its file's clock."""
    is_swapped: bool
    """Whether the file flags its prompts as delayed, and its delayeds as prompt."""
    corrected: list[str]
    """A sentence on each fault of the file that was mended."""


@dataclass(frozen=True, eq=False)
class SortedEvents:
    """A scan's events, sorted into sinograms."""

    prompts: dict[str, Array]
    """Each type's counts, as (view, radial bin, plane)."""
    delayeds: dict[str, Array]
    """The same for the delayed coincidences. It is empty if the file has none."""
    fan_sums: Array
    """The prompts and the delayeds that each crystal took part in, as (2, crystal)."""
    tally: Tally
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class _Counts:
    """The sums of one reading of the events. `outcomes` is the `tally` of `_partition`."""

    prompts: dict[str, Array]
    delayeds: dict[str, Array]
    fan_sums: Array
    outcomes: Array

    @property
    def kept(self) -> Array:
        """The prompts and the delayeds of each type, as (2, type)."""
        return self.outcomes[:, 3:]

    @property
    def dropped(self) -> Array:
        """The number of events for each of the REASONS."""
        return np.asarray(self.outcomes[:, 2::-1].sum(axis=0))

    def swapped(self) -> "_Counts":
        """Return the sums with prompts and delayeds exchanged."""
        delayeds = self.prompts if self.kept[0].any() else {}
        return _Counts(self.delayeds, delayeds, self.fan_sums[::-1].copy(), self.outcomes[::-1])


class _Histogram:
    """A histogram of 16-bit counters, which notes the few overflows separately."""

    def __init__(self, size: int) -> None:
        self.low = np.full(size, 0, np.uint16)  # written now, so memory does not grow later
        self.overflows: Counter[int] = Counter()

    def add(self, bins: Array) -> None:
        self.overflows.update(bins[: _count(bins, self.low)].tolist())

    def counts(self) -> Array:
        if not self.overflows:
            return self.low
        counts = self.low.astype(np.uint32)
        counts[list(self.overflows)] += np.array(list(self.overflows.values()), np.uint32) << 16
        return counts


def sort_events(
    chunks: Iterable[Events],
    scanner: Scanner,
    lines: dict[str, Lines],
    name: object,
    window_s: tuple[float, float] | None = None,
    progress: Progress = silent,
    table: str = "data",
    has_duration: bool = False,
) -> SortedEvents:
    """Return the events sorted into sinograms. `name` and `table` name their file and its keys.

    The time window holds its start and not its end, so adjoining windows count each event once.
    Some faults of the clock show only at the end, and then `chunks` is gone through again. With
    `has_duration` the user has stated the duration, and needs no warning of them.
    """
    window_ms = np.round(np.array(window_s or (-np.inf, np.inf)) * 1000.0, 6)
    timeline, of_files = Timeline(), set[str]()
    counts = _sort(
        timeline.follow(_noting(chunks, of_files)), scanner, lines, name, window_ms, progress
    )
    while revised := timeline.revised(needs_times=bool(window_s)):
        del counts  # or two sets of sinograms would be in memory
        timeline = revised
        counts = _sort(timeline.follow(chunks), scanner, lines, name, window_ms, progress)
    if not counts.outcomes.any():
        raise InputError(f"{name} holds no events. Name another file.")
    if window_s:
        _check_window(name, table, window_s, counts, timeline)
    flags = []
    if counts.kept[1].sum() > counts.kept[0].sum() and are_swapped(
        counts.prompts, counts.delayeds, name
    ):
        counts = counts.swapped()
        flags.append(
            f"its prompts and delayeds are swapped: {counts.kept[0].sum():,} events are flagged "
            f"as delayed and only {counts.kept[1].sum():,} as prompt. They were swapped back. In "
            "the file, invert the flag 'delayed'."
        )
    if not counts.kept[0].any():
        raise InputError(
            f"{name}: none of its {counts.outcomes.sum():,} events is a prompt on a line through "
            "the field. Check [scanner], the crystal numbers and the delayed flags."
        )
    intervals_s, duration_s, faults, pauses = np.empty((0, 2)), 0.0, [], []
    if timeline.has_times:
        intervals_s = (timeline.counted.within(window_ms) - timeline.counted.span_ms[0]) / 1000
        duration_s = float(np.diff(intervals_s).sum())
        duration_s += sum(stuck.length_ms for stuck in timeline.standstills_in(window_ms)) / 1000
        key = f"{table}.duration_s"
        faults = timeline.about_faults(key) + timeline.about_rates(window_ms, key)
        faults += _about_unit(int(counts.kept.sum()), duration_s, scanner.unmerged.crystals, key)
        pauses = timeline.about_pauses((window_ms[0], window_ms[1]))
    tally: Tally = {
        "events": int(counts.outcomes.sum()),
        "kept": {
            kind: {"prompts": int(counts.kept[0, n]), "delayeds": int(counts.kept[1, n])}
            for n, kind in enumerate(scanner.types)
            if kind in lines
        },
        "dropped": dict(zip(REASONS, counts.dropped.tolist(), strict=True)),
        "net_outside": int(counts.outcomes[0, 2 - _FIELD] - counts.outcomes[1, 2 - _FIELD]),
        "start_s": float(intervals_s[0, 0]) if len(intervals_s) else 0.0,
        "duration_s": float(duration_s),
        "intervals_s": intervals_s.tolist(),
        "first_s": float(timeline.counted.span_ms[0]) / 1000 if timeline.has_times else 0.0,
        "is_swapped": bool(flags),
        "corrected": [*flags, *faults, *pauses],
    }
    is_answered = has_duration and not window_s
    warnings = [f"{name}: {text}" for text in (*flags, *([] if is_answered else faults), *pauses)]
    if table == "data":
        warnings += [f"{name}: {text}" for text in sorted(of_files) if text]
    return SortedEvents(counts.prompts, counts.delayeds, counts.fan_sums, tally, warnings)


def _noting(chunks: Iterable[Events], warnings: set[str]) -> Iterator[Events]:
    """Yield the chunks, and add what each warns of to `warnings`."""
    for chunk in chunks:
        warnings.add(chunk.warning)
        yield chunk


def _about_unit(events: int, duration_s: float, crystals: int, duration_key: str) -> list[str]:
    """Return a sentence if the rate is beyond any scanner's, as with seconds taken for ms."""
    if events <= FASTEST_PER_S * crystals * duration_s or not duration_s:
        return []
    return [
        f"its {events:,} events span only {duration_s:.3g} s, which is faster than scanners count. "
        f"If the times are in seconds, name them time_s, or set {duration_key}."
    ]


def _sort(
    chunks: Iterable[Events],
    scanner: Scanner,
    lines: dict[str, Lines],
    name: object,
    window_ms: Array,
    progress: Progress,
) -> _Counts:
    """Return the sums of the events within the time window."""
    tables, starts = _tables(scanner, lines)
    prompts, delayeds = _Histogram(starts[-1]), None
    fan_sums = np.zeros((2, scanner.crystals), np.int64)
    outcomes = np.zeros((2, len(REASONS) + len(scanner.types)), np.int64)
    work, seen = np.empty((2, 0), np.int64), 0
    for chunk in chunks:
        check_crystals(chunk, scanner.crystals, name, seen)
        work = work if work.shape[1] == len(chunk) else np.empty((2, len(chunk)), np.int64)
        codes, bins = work
        _locate(chunk.arrays, window_ms, tables, codes)
        front, back = _partition(chunk.arrays, codes, bins, fan_sums, outcomes)
        prompts.add(bins[:front])
        if back < len(bins):
            delayeds = delayeds or _Histogram(starts[-1])
            delayeds.add(bins[back:])
        seen += len(chunk)
        progress(0, 0, f"{seen:,} events")

    def by_type(histogram: _Histogram | None) -> dict[str, Array]:
        parts = np.split(histogram.counts(), starts[1:-1]) if histogram else []
        return {
            each.kind: part.reshape(each.views, each.radial_bins, each.planes)
            for each, part in zip(lines.values(), parts, strict=False)
        }

    return _Counts(by_type(prompts), by_type(delayeds), fan_sums, outcomes)


def _tables(scanner: Scanner, lines: dict[str, Lines]) -> tuple[tuple[Array, ...], Array]:
    """Return the look-up tables from two crystals to their bin, and each type's first bin."""
    rings, columns = np.cumsum([(0, 0), *(d.numbers.shape for d in scanner.detectors)], axis=0).T
    array, ring, column = scanner.places.T
    places = np.stack([array, rings[array] + ring, columns[array] + column], axis=1).astype(
        np.int32
    )
    row_of = np.full((columns[-1], columns[-1]), -1, np.int32)
    plane = np.full((2, rings[-1], rings[-1]), -1, np.int32)
    layout = np.zeros((*scanner.type_table.shape, 3), np.int64)
    starts = np.cumsum(
        [0, *(each.views * each.radial_bins * each.planes for each in lines.values())]
    )
    for each, start in zip(lines.values(), starts, strict=False):
        ends = list(arrays_of(each.kind))
        rows = np.flatnonzero(each.has_pair(np.arange(each.views)))
        for swapped, order in enumerate((1, -1)):  # an event may name its crystals either way round
            row_of[tuple((each.pairs + columns[ends]).T[::order])] = 2 * rows + swapped
            plane[swapped][tuple((each.rings + rings[ends]).T[::order])] = each.plane_of
        layout[ends, ends[::-1]] = start, each.planes, scanner.types.index(each.kind)
    return (places.astype(np.uint32), row_of, plane, layout), starts


class BinFinder:
    """Finds the bins of events, in the flat sinograms of all types laid end to end."""

    def __init__(self, scanner: Scanner, lines: dict[str, Lines]) -> None:
        self._tables, self.starts = _tables(scanner, lines)

    def __call__(self, chunk: Events) -> Array:
        """Return each event's bin, or a negative number. `check_crystals` must have passed it."""
        codes = np.empty(len(chunk), np.int64)
        _locate(chunk.arrays, np.array([-np.inf, np.inf]), self._tables, codes)
        return codes >> _TYPE_BITS

    def between(self, crystal_a: Array, crystal_b: Array) -> Array:
        """Return the bins of the lines between some crystals."""
        count = len(crystal_a)
        return self(Events(crystal_a, crystal_b, np.zeros(count), np.zeros(count, bool)))


def _check_window(
    name: object, table: str, window_s: tuple[float, float], counts: _Counts, timeline: Timeline
) -> None:
    """Raise an InputError if the time window cannot be applied, or holds nothing."""
    if not timeline.has_times:
        raise InputError(
            f"{name}: its events have no times, so {table}.time_window_s cannot choose among them. "
            "Remove that key, or give the file a time_ms for each event."
        )
    if counts.dropped[_TIME] == counts.outcomes.sum():
        start_ms, stop_ms = timeline.counted.span_ms
        is_paused = start_ms < 1000 * window_s[0] and 1000 * window_s[1] < stop_ms
        raise InputError(
            f"{name}: time_window_s = {list(window_s)} holds no events. Choose a time window "
            f"within {start_ms / 1000:.7g} to {stop_ms / 1000:.7g} s"
            f"{', and outside its pauses' * is_paused}."
        )


@bare_kernel
def _locate(events: EventArrays, window_ms: Array, tables: tuple[Array, ...], codes: Array) -> None:
    """Fill `codes` with each event's bin above its type's bits, or −1 − the reason to drop it.

    No branch and no written address depends on a look-up, so that the cache misses of many events
    overlap.
    """
    (crystal_a, crystal_b, time_ms, _), (places, row_of, plane, layout) = events, tables
    for event in range(len(codes)):
        a, b = np.uint32(crystal_a[event]), np.uint32(crystal_b[event])
        row, i, j = row_of[places[a, 2], places[b, 2]], places[a, 0], places[b, 0]
        offset = plane[np.uint32(row & 1), places[a, 1], places[b, 1]]
        at = layout[i, j, 0] + (row >> 1) * layout[i, j, 1] + offset
        code = (at << _TYPE_BITS) + layout[i, j, 2]
        far, steep = np.int64(row) >> 63, np.int64(offset) >> 63  # all ones if negative
        code = code & ~steep | (-1 - _RINGS) & steep
        code = code & ~far | (-1 - _FIELD) & far
        codes[event] = code if window_ms[0] <= time_ms[event] < window_ms[1] else -1 - _TIME


@bare_kernel
def _partition(
    events: EventArrays, codes: Array, bins: Array, fan_sums: Array, tally: Array
) -> tuple[int, int]:
    """Fill `bins` with the prompts' bins from the front, and with the delayeds' from the back.

    Return where the former end and the latter start. The events are added to `fan_sums` and to
    `tally`, which has a row for prompts and one for delayeds. Its columns are the three reasons in
    reverse and then the types.
    """
    crystal_a, crystal_b, _, delayed = events
    front, back = 0, len(bins)
    for event in range(len(codes)):
        code, is_delayed = codes[event], np.int64(delayed[event])
        good = 1 + (code >> 63)
        bins[np.uint64(front)] = bins[np.uint64(back - 1)] = code >> _TYPE_BITS
        front, back = front + good * (1 - is_delayed), back - good * is_delayed
        outcome = 3 + min(code, code & (1 << _TYPE_BITS) - 1)
        tally[np.uint64(is_delayed), np.uint64(outcome)] += 1
        fan_sums[np.uint64(is_delayed), np.uint32(crystal_a[event])] += good
        fan_sums[np.uint64(is_delayed), np.uint32(crystal_b[event])] += good
    return int(front), int(back)


@bare_kernel
def _count(bins: Array, counts: Array) -> int:
    """Add 1 to each bin, move those that overflowed to the front of `bins`, and return how many.

    This is a loop of its own, so that many cache misses overlap.
    """
    wrapped = 0
    for at in bins:
        counts[at] += 1
        if counts[at] == 0:
            bins[wrapped] = at
            wrapped += 1
    return wrapped
