"""The sorting of list-mode events into sinograms, in memory that does not grow with the events."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import bare_kernel
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import TYPES, Scanner
from sinoflow.pipeline.progress import Progress, silent

REASONS = ("outside the time window", "outside the field", "beyond the ring difference")
_TIME, _FIELD, _RINGS = range(3)
#: A chunk of events for the kernels: crystal_a, crystal_b, time_ms and delayed.
EventArrays = tuple[Array, Array, Array, Array]


class Tally(TypedDict):
    """What became of a file's events, and the time that they cover."""

    events: int
    kept: dict[str, dict[str, int]]
    """The numbers of "prompts" and of "delayeds", for each type."""
    dropped: dict[str, int]
    """The number of events that were dropped for each of the REASONS."""
    start_s: float
    """The start of the time window, after the file's first event."""
    duration_s: float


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
) -> SortedEvents:
    """Return the events sorted into sinograms. `name` names their file in errors.

    The time window holds its start and not its end, so adjoining windows count each event once.
    """
    tables, starts = _tables(scanner, lines)
    window_ms = np.round(np.array(window_s or (-np.inf, np.inf)) * 1000.0, 6)
    prompts, delayeds = _Histogram(starts[-1]), None
    fan_sums = np.zeros((2, scanner.crystals), np.int64)
    outcomes, work = np.zeros((2, 6), np.int64), np.empty((2, 0), np.int64)
    seen, first_ms, last_ms = 0, np.inf, -np.inf
    for chunk in chunks:
        if not len(chunk):
            continue
        check_crystals(chunk, scanner.crystals, name, seen)
        first_ms, last_ms = min(first_ms, chunk.time_ms.min()), max(last_ms, chunk.time_ms.max())
        work = work if work.shape[1] == len(chunk) else np.empty((2, len(chunk)), np.int64)
        codes, bins = work
        events = chunk.crystal_a, chunk.crystal_b, chunk.time_ms, chunk.delayed
        _locate(events, window_ms, tables, codes)
        front, back = _partition(events, codes, bins, fan_sums, outcomes)
        prompts.add(bins[:front])
        if back < len(bins):
            delayeds = delayeds or _Histogram(starts[-1])
            delayeds.add(bins[back:])
        seen += len(chunk)
        progress(0, 0, f"{seen:,} events")
    kept, dropped = outcomes[:, 3:], outcomes[:, 2::-1].sum(axis=0)
    _check_some_kept(name, seen, kept, dropped, window_s, (first_ms / 1000, last_ms / 1000))
    start_ms, stop_ms = max(window_ms[0], first_ms), min(window_ms[1], last_ms)
    tally: Tally = {
        "events": seen,
        "kept": {
            kind: {"prompts": int(kept[0, n]), "delayeds": int(kept[1, n])}
            for n, kind in enumerate(TYPES)
            if kind in lines
        },
        "dropped": dict(zip(REASONS, dropped.tolist(), strict=True)),
        "start_s": float(start_ms - first_ms) / 1000,
        "duration_s": float(stop_ms - start_ms) / 1000,
    }

    def by_type(histogram: _Histogram | None) -> dict[str, Array]:
        parts = np.split(histogram.counts(), starts[1:-1]) if histogram else []
        return {
            each.kind: part.reshape(each.views, each.radial_bins, each.planes)
            for each, part in zip(lines.values(), parts, strict=False)
        }

    return SortedEvents(by_type(prompts), by_type(delayeds), fan_sums, tally)


def _tables(scanner: Scanner, lines: dict[str, Lines]) -> tuple[tuple[Array, ...], Array]:
    """Return the look-up tables from two crystals to their bin, and each type's first bin."""
    rings, columns = np.cumsum([(0, 0), *(d.numbers.shape for d in scanner.detectors)], axis=0).T
    array, ring, column = scanner.places.T
    places = np.stack([array, rings[array] + ring, columns[array] + column], axis=1).astype(
        np.int32
    )
    row_of = np.full((columns[-1], columns[-1]), -1, np.int32)
    plane = np.full((2, rings[-1], rings[-1]), -1, np.int32)
    layout = np.zeros((3, 2), np.int64)
    starts = np.cumsum(
        [0, *(each.views * each.radial_bins * each.planes for each in lines.values())]
    )
    for each, start in zip(lines.values(), starts, strict=False):
        ends = list(TYPES[each.kind])
        rows = np.flatnonzero(each.has_pair(np.arange(each.views)))
        for swapped, order in enumerate((1, -1)):  # an event may name its crystals either way round
            row_of[tuple((each.pairs + columns[ends]).T[::order])] = 2 * rows + swapped
            plane[swapped][tuple((each.rings + rings[ends]).T[::order])] = each.plane_of
        layout[2 - sum(ends)] = start, each.planes
    return (places.astype(np.uint32), row_of, plane, layout), starts


def check_crystals(chunk: Events, crystals: int, name: object, seen: int) -> None:
    """Raise an InputError if an event names no crystal. `seen` events came before this chunk."""
    for field in "crystal_a", "crystal_b":
        numbers = getattr(chunk, field)
        if not numbers.shape == chunk.time_ms.shape == chunk.delayed.shape:
            raise ValueError("the arrays of a chunk of events differ in length")
        if numbers.min(initial=0) < 0 or numbers.max(initial=0) >= crystals:
            at = int(np.argmax((numbers < 0) | (numbers >= crystals)))
            raise InputError(
                f"{name}: {field} of event {seen + at:,} is {numbers[at]}, out of range: the "
                f"scanner's crystals are 0 to {crystals - 1}. Check [scanner], and count from 0."
            )


def _check_some_kept(
    name: object,
    seen: int,
    kept: Array,
    dropped: Array,
    window_s: tuple[float, float] | None,
    span_s: tuple[float, float],
) -> None:
    """Raise an InputError that says why, if no prompt was kept."""
    if not seen:
        raise InputError(f"{name} holds no events. Name another file.")
    if dropped[_TIME] == seen:
        raise InputError(
            f"{name}: time_window_s = {list(window_s or ())} holds no events. "
            f"Choose a time window within {span_s[0]:g} to {span_s[1]:g} s."
        )
    if not kept[0].any():
        raise InputError(
            f"{name}: none of its {seen:,} events is a prompt on a line through the field. "
            "Check [scanner], the crystal numbers and the delayed flags."
        )


@bare_kernel
def _locate(events: EventArrays, window_ms: Array, tables: tuple[Array, ...], codes: Array) -> None:
    """Fill `codes` with 4 × bin + type for each event, or with −1 − the reason for dropping it.

    No branch and no written address depends on a look-up, so that the cache misses of many events
    overlap.
    """
    (crystal_a, crystal_b, time_ms, _), (places, row_of, plane, layout) = events, tables
    for event in range(len(codes)):
        a, b = np.uint32(crystal_a[event]), np.uint32(crystal_b[event])
        row, kind = row_of[places[a, 2], places[b, 2]], np.uint32(2 - places[a, 0] - places[b, 0])
        offset = plane[np.uint32(row & 1), places[a, 1], places[b, 1]]
        code = 4 * (layout[kind, 0] + (row >> 1) * layout[kind, 1] + offset) + kind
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
    reverse and then the three types.
    """
    crystal_a, crystal_b, _, delayed = events
    front, back = 0, len(bins)
    for event in range(len(codes)):
        code, is_delayed = codes[event], np.int64(delayed[event])
        good = 1 + (code >> 63)
        bins[np.uint64(front)] = bins[np.uint64(back - 1)] = code >> 2
        front, back = front + good * (1 - is_delayed), back - good * is_delayed
        tally[np.uint64(is_delayed), np.uint64(3 + min(code, code & 3))] += 1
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
