"""One clock for all the files of a scan, and the words for what was wrong with theirs."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import TypeVar

import numpy as np

from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.clock.histogram import FIRST, LAST, StampHistogram
from sinoflow.pipeline.pet.clock.intervals import STRAY_SHARE, Counted, find_intervals
from sinoflow.pipeline.pet.clock.rates import Standstill, dip_ms, standstills
from sinoflow.pipeline.pet.clock.unwrapping import CONTEXT, Unwrapper, are_of_other_kinds

LEAST_CHUNK = 8 * CONTEXT
OVERLAP = 0.1  # of the shorter file: what disorder at the cut between two files can explain
NAMED_PAUSES = 5
Found = TypeVar("Found")


@dataclass
class _File:
    """What one file's clock did, and where its times lie on the scan's."""

    clock: Unwrapper
    offset_ms: float = 0.0
    span_ms: tuple[float, float] = (0.0, 0.0)
    is_restarted: bool = False
    untimed: int = 0  # its events, if their stamps are all 0
    tail: Events | None = None


@dataclass
class Timeline:
    """Follows the clock through one reading of a scan's files.

    Some things are known only at a file's end. They are then in `revised`, for a second reading.
    """

    offsets_ms: tuple[float, ...] = ()
    """What to add to each file's times, if an earlier reading has found that."""
    least_drops_ms: tuple[float, ...] = ()
    """Likewise, the disorder in each file."""
    _files: list[_File] = field(default_factory=list)
    _histogram: StampHistogram = field(default_factory=StampHistogram)

    def follow(self, chunks: Iterable[Events]) -> Iterator[Events]:
        """Yield the events with times that run on where a file's clock jumps back."""
        for n, (_, own) in enumerate(groupby(filter(len, chunks), lambda chunk: chunk.file)):
            file = _File(Unwrapper(self.least_drops_ms[n] if self.least_drops_ms else 0.0))
            offset_ms, histogram, head = self.offsets_ms[n : n + 1], StampHistogram(), None
            for before, chunk, after in _with_context(_batched(own)):
                time_ms, spikes_ms = file.clock.unwrap(before, chunk, after)
                histogram.add(time_ms, spikes_ms)
                head = head or Events.joined([chunk[:CONTEXT]])
                file.tail = Events.joined([chunk[-CONTEXT:]])
                yield replace(chunk, time_ms=time_ms + offset_ms[0] if any(offset_ms) else time_ms)
            assert head
            self._place(file, histogram, head)

    def _place(self, file: _File, histogram: StampHistogram, head: Events) -> None:
        """Put a file where its clock says, or after the others if they have that time already."""
        counted = find_intervals(histogram)
        (start_ms, stop_ms), earlier = counted.span_ms, self._files
        if earlier:
            last, end_ms = earlier[-1], max(each.span_ms[1] for each in earlier)
            assert last.tail
            is_parallel, last.tail = are_of_other_kinds(last.tail, head), None
            file.offset_ms = 0.0 if is_parallel else last.offset_ms
            span_ms = start_ms + file.offset_ms, stop_ms + file.offset_ms
            is_taken = any(_overlap(span_ms, each.span_ms, counted.tick_ms) for each in earlier)
            has_wrapped = any(each.clock.period_ms for each in earlier) and span_ms[0] < end_ms
            if (is_taken or has_wrapped) and not is_parallel:
                step_ms = 0 if counted.tick_ms else counted.duration_ms / histogram.events
                file.offset_ms, file.is_restarted = end_ms + step_ms - start_ms, True
        file.span_ms = start_ms + file.offset_ms, stop_ms + file.offset_ms
        if histogram.events > 1 and not histogram.bins[[FIRST, LAST]].any():
            file.untimed = histogram.events
        self._files.append(file)
        self._histogram.merge(histogram, file.offset_ms)

    def revised(self, needs_times: bool) -> "Timeline | None":
        """Return the timeline for another reading, or None if this one was right.

        A file's place on the scan's clock matters only to a reader that `needs_times`.
        """
        disorder_ms = tuple(file.clock.disorder_ms for file in self._files)
        if any(disorder_ms) and not self.least_drops_ms:
            return Timeline((), disorder_ms)
        offsets_ms = tuple(file.offset_ms for file in self._files)
        if needs_times and any(offsets_ms) and not self.offsets_ms:
            return Timeline(offsets_ms, self.least_drops_ms)
        return None

    @property
    def has_times(self) -> bool:
        """Whether the events have times. If a large file has none, the others' are no use."""
        return sum(file.untimed for file in self._files) <= STRAY_SHARE * self._histogram.events

    @property
    def has_moved_times(self) -> bool:
        """Whether some events were given other times than their stamps."""
        jumps = (file.clock.jumps for file in self._files)
        has_fallen = any(own.wraps or own.restarts or own.setbacks for own in jumps)
        return has_fallen or any(file.offset_ms for file in self._files)

    @cached_property
    def counted(self) -> Counted:
        """When the scan counted, once all its events have been followed."""
        return find_intervals(self._histogram)

    @cached_property
    def _standstills(self) -> list[Standstill]:
        return standstills(self.counted)

    def standstills_in(self, window_ms: Array) -> list[Standstill]:
        """Return where the clock stood still. All events of such a stamp lie in one window."""
        return [s for s in self._standstills if window_ms[0] <= s.at_ms < window_ms[1]]

    def about_rates(self, window_ms: Array, duration_key: str) -> list[str]:
        """Return sentences on a clock that stood still, and on counting that nearly stopped."""
        found, intervals_ms = [], self.counted.within(window_ms)
        if stuck := self.standstills_in(window_ms):
            events, added_s = sum(s.events for s in stuck), sum(s.length_ms for s in stuck) / 1000
            found.append(
                f"its clock stands still {_times(len(stuck))}, first at "
                f"{stuck[0].at_ms / 1000:.7g} s, so that {events:,} events have no time of their "
                f"own. By the rate nearby they are taken to add {added_s:.4g} s. If that is wrong, "
                f"set {duration_key}."
            )
        if lost_ms := dip_ms(self.counted, intervals_ms, self._standstills):
            whole_ms = np.diff(intervals_ms).sum()
            found.append(
                "its rate nearly stops for a while and then returns, which lowers the image by "
                f"about {lost_ms / whole_ms:.0%}. If the scanner lost those events, set "
                f"{duration_key} = {(whole_ms - lost_ms) / 1000:.4g}."
            )
        return found

    def about_faults(self, duration_key: str) -> list[str]:
        """Return a sentence on each fault of the clock that was mended, or that cannot be."""
        counted, clocks, found = self.counted, [file.clock for file in self._files], []
        cure = f"If that is wrong, set {duration_key}."
        if counted.strays:
            start_s, stop_s = np.array(counted.span_ms) / 1000
            found.append(
                f"stray time stamps, {counted.strays:,} in all and as far out as "
                f"{counted.farthest_ms / 1000:.7g} s, lie outside the scan, which runs from "
                f"{start_s:.7g} to {stop_s:.7g} s. They do not count toward its duration."
            )
        if wraps := sum(clock.jumps.wraps for clock in clocks):
            clock = next(clock for clock in clocks if clock.jumps.wraps)
            found.append(
                f"its clock of {clock.bits} bits wraps every {clock.period_ms / 1000:.7g} s, "
                f"{_times(wraps)} in this scan. The times were unwrapped."
            )
        if falls := sum(clock.jumps.restarts + clock.jumps.setbacks for clock in clocks):
            found.append(
                f"its clock wraps, restarts or is set back {_times(falls)}. The later events are "
                f"taken to follow at once, also for the decay. {cure}"
            )
        if restarts := sum(file.is_restarted for file in self._files):
            found.append(
                f"the clock restarts in {restarts} of its {len(self._files)} files. Each is taken "
                f"to follow the one before at once, also for the decay. {cure}"
            )
        start_ms, stop_ms = counted.span_ms
        bits = math.log2(max(stop_ms, 1))
        if any(c.is_shuffled for c in clocks) and not start_ms and bits >= 8 and bits.is_integer():
            found.append(
                f"its events are in no order and their times fill exactly {bits:g} bits, so the "
                f"clock may have wrapped unseen. It is taken not to have. {cure}"
            )
        return found

    def about_pauses(self, window_ms: tuple[float, float]) -> list[str]:
        """Return a sentence on the pauses that reach into a time window, if there are any."""
        pauses_ms = self.counted.intervals_ms.ravel()[1:-1].reshape(-1, 2)
        for stuck in self._standstills:  # the scan counted in the gap after such a stamp
            pauses_ms = pauses_ms[abs(pauses_ms[:, 0] - stuck.at_ms) >= stuck.pause_ms / 2]
        pauses_ms = pauses_ms.clip(*window_ms)
        pauses_s = pauses_ms[pauses_ms[:, 1] > pauses_ms[:, 0]] / 1000
        if not len(pauses_s):
            return []
        lengths_s = np.diff(pauses_s)[:, 0]
        longest = np.sort(np.argsort(-lengths_s, kind="stable")[:NAMED_PAUSES])
        places = ", ".join(f"{lengths_s[n]:.4g} s from {pauses_s[n, 0]:.7g} s on" for n in longest)
        if len(pauses_s) == 1:
            return [f"it has a pause with no event, of {places}. That time is not counted."]
        return [
            f"it has {len(pauses_s):,} pauses with no event, of {lengths_s.sum():.4g} s in all. "
            f"That time is not counted. The longest are {places}."
        ]


def on_one_clock(
    chunks: Iterable[Events], read: Callable[[Iterator[Events]], Found]
) -> tuple[Found, Timeline]:
    """Return read(the events with their final times), which may take a second reading."""
    timeline: Timeline | None = Timeline()
    while timeline:
        last, found = timeline, read(timeline.follow(chunks))
        timeline = last.revised(needs_times=True)
    return found, last


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"


def _overlap(one_ms: tuple[float, float], other_ms: tuple[float, float], tick_ms: float) -> bool:
    """Return whether two files share more time than a cut between them explains."""
    shared_ms = min(one_ms[1], other_ms[1]) - max(one_ms[0], other_ms[0])
    shorter_ms = min(one_ms[1] - one_ms[0], other_ms[1] - other_ms[0])
    return shared_ms > tick_ms + OVERLAP * shorter_ms


def _batched(chunks: Iterable[Events]) -> Iterator[Events]:
    """Yield the chunks, with small ones joined until they are long enough to show a level."""
    waiting, count = [], 0
    for chunk in chunks:
        waiting.append(chunk)
        if (count := count + len(chunk)) >= LEAST_CHUNK:
            yield Events.joined(waiting) if len(waiting) > 1 else chunk
            waiting, count = [], 0
    if waiting:
        yield Events.joined(waiting)


def _with_context(chunks: Iterator[Events]) -> Iterator[tuple[Events, Events, Events]]:
    """Yield each of at least one chunk, between copies of the events that adjoin it."""
    chunk = next(chunks)
    before = nothing = Events.joined([chunk[:0]])
    for following in chunks:
        yield before, chunk, following[:CONTEXT]
        before, chunk = Events.joined([chunk[-CONTEXT:]]), following
    yield before, chunk, nothing
