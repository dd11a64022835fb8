"""One file's clock, made to run on where it wraps, overflows or restarts.

The *level* is the running median of the stamps, which neither a few stray stamps nor slight
disorder can move. The clock has jumped back where the level falls.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.grid import Array

CONTEXT = 1024  # the events before and after a chunk that its level is found with
MOST_STRIDE, MOST_REACH = 8, 15  # the median takes every 8th stamp, and 15 of those on each side
COMPARED = 16  # the events on each side of a jump that tell whether they are of one kind
MANY_JUMPS = 5  # so many that are no wraps or restarts show a file to be written out of order
UNITS_MS = 1.0, 1e-3, 1e-6, 1e-9, 1e3  # in which a binary counter may count
LEAST_SPIKE_MS = 1000.0


@dataclass
class Jumps:
    """How often a clock has jumped back, by the kind of jump."""

    wraps: int = 0
    """From the top of a binary counter to its bottom."""
    restarts: int = 0
    """To where it began, from any other value."""
    setbacks: int = 0
    """Only a part of the way."""
    streams: int = 0
    """Because events of another kind begin, which were counted in the same time."""


@dataclass
class Unwrapper:
    """The state of one file's clock. A fall of less than `least_drop_ms` is taken as disorder."""

    least_drop_ms: float = 0.0
    jumps: Jumps = field(default_factory=Jumps)
    period_ms: float = 0.0
    """The range of the counter, once it has wrapped."""
    bits: int = 0
    is_shuffled: bool = False
    """Whether the events are in no order at all, so that a wrap cannot be seen."""
    _offset_ms: float = 0.0
    _tick_ms: float = 0.0
    _level_ms: float = math.nan
    _lowest_ms: float = math.inf
    _last: tuple[str, float] = ("", 0.0)  # the kind of the last jump, and what it added
    _longest_setback_ms: float = 0.0

    @property
    def disorder_ms(self) -> float:
        """The `least_drop_ms` with which to read the file again, if its jumps were only disorder.

        Read-out buffers that take turns make the clock fall again and again, by a little.
        """
        jumps = self.jumps
        if jumps.streams >= MANY_JUMPS and jumps.wraps + jumps.restarts + jumps.setbacks:
            return math.inf
        is_buffered = jumps.setbacks >= max(MANY_JUMPS, jumps.wraps + jumps.restarts)
        return 2 * self._longest_setback_ms if is_buffered else 0.0

    def unwrap(self, before: Events, chunk: Events, after: Events) -> tuple[Array, Array]:
        """Return a chunk's times in ms, and those of them that lie far from both neighbours.

        `before` and `after` hold the adjoining events, of which there are none at a file's ends.
        """
        own = chunk.time_ms
        border = np.concatenate([before.time_ms, own[:1], own[-1:], after.time_ms])
        if not ((own[1:] < own[:-1]).any() or (border[1:] < border[:-1]).any()):
            if not self._tick_ms:  # a chunk with a jump may hold no other step
                self._tick_ms = _least_step_ms(np.diff(own, prepend=border[0]))
            return self._running_on(own), own[:0]
        stamps = np.concatenate([before.time_ms, own, after.time_ms])
        steps = np.diff(stamps)
        self._tick_ms = _least_step_ms(steps) or self._tick_ms
        typical_ms = float(np.median(abs(_sample(steps))))
        self.is_shuffled |= typical_ms > 0.1 * float(np.ptp(np.percentile(_sample(own), [5, 95])))
        scatter_ms = max(8 * typical_ms, 4 * self._tick_ms)
        if steps.min() >= -scatter_ms or not self._tick_ms or _runs_backward(steps):
            return self._running_on(own), own[:0]
        if self.jumps.streams < MANY_JUMPS:
            stamps = self._followed((before, chunk, after), stamps, scatter_ms)
            steps = np.diff(stamps)
        else:
            stamps += self._offset_ms
        spike_ms = math.inf if self.is_shuffled else max(scatter_ms, LEAST_SPIKE_MS)
        far = np.flatnonzero(abs(steps[:-1]) > spike_ms)
        spikes = 1 + far[steps[far + 1] * np.sign(steps[far]) < -spike_ms] - len(before)
        times_ms = stamps[len(before) :][: len(own)]
        return times_ms, times_ms[spikes[(spikes >= 0) & (spikes < len(own))]]

    def _running_on(self, stamps: Array) -> Array:
        """Return the times of a chunk in which the clock does not jump back."""
        self._level_ms = float(np.median(stamps[-3:]))
        self._lowest_ms = min(self._lowest_ms, float(np.median(stamps[:3])))
        return stamps + self._offset_ms if self._offset_ms else stamps

    def _followed(self, parts: tuple[Events, ...], stamps: Array, scatter_ms: float) -> Array:
        """Return the times of a chunk with its context, and note the jumps within the chunk."""
        start, stop = len(parts[0]), len(parts[0]) + len(parts[1])
        stride, reach = _sampling(stamps)
        at = np.arange((stop - 1) % stride, len(stamps), stride)
        levels = ndimage.median_filter(stamps[at], 2 * reach + 1, mode="mirror")
        is_own = (at >= start) & (at < stop)
        at, levels = at[is_own], levels[is_own]
        levels = np.append(levels[0] if math.isnan(self._level_ms) else self._level_ms, levels)
        lowest = np.minimum(np.minimum.accumulate(levels), self._lowest_ms)
        changes = np.diff(levels)
        # Beside a jump the median may run backward for a while, by its usual steps.
        least_ms = max(scatter_ms + 6 * float(np.median(abs(changes))), self.least_drop_ms)
        added = np.append(self._offset_ms, np.zeros(len(at)))
        sizes = {start: self._last[1]} if self._last[1] else {}
        least_rise_ms = min([np.inf, *-changes[changes < -least_ms], *sizes.values()]) / 2
        pause_ms = 0.0
        for n in np.flatnonzero((changes < -least_ms) | (changes > least_rise_ms)):
            if changes[n] > 0:
                added[n + 1] = self._undone(changes[n], scatter_ms)
                pause_ms = 0.0 if added[n + 1] else changes[n]
            elif abs(pause_ms + changes[n]) < min(4 * scatter_ms, 0.02 * pause_ms):
                pause_ms = 0.0  # the events on the two sides of a pause are slightly mixed
            elif self.jumps.streams < MANY_JUMPS:
                near = slice(max(at[n] - 2 * stride * reach, 0), at[n] + 2 * stride * reach)
                edge = near.start + 1 + int(np.diff(stamps[near]).argmin())
                is_other = are_of_other_kinds(*_beside(parts, edge))
                high_ms, low_ms = levels[n : n + 2]
                added[n + 1] = self._jumped(stamps[near], high_ms, low_ms, lowest[n], is_other)
                sizes |= {int(at[n]): self._last[1]} if self._last[1] else {}
            self._offset_ms += added[n + 1]
        self._level_ms, self._lowest_ms = float(levels[-1]), float(lowest[-1])
        return _placed(stamps, at, levels, np.cumsum(added), sizes)

    def _jumped(
        self, near: Array, high_ms: float, low_ms: float, lowest_ms: float, is_other: bool
    ) -> float:
        """Note a fall of the level, and return what it adds to the later stamps."""
        drop_ms = high_ms - low_ms
        is_at_start = low_ms <= max(lowest_ms, 0) + drop_ms / 4
        if is_other:
            self.jumps.streams += 1
            self._last = "", 0.0
            return -self._offset_ms if is_at_start else 0.0
        upper, lower = (_around(near, level, drop_ms / 3) for level in (high_ms, low_ms))
        top_ms, bottom_ms = float(upper.max()), float(lower.min())
        gaps_ms = np.concatenate([np.diff(np.unique(side)) for side in (upper, lower)])
        is_coarse = len(upper) + len(lower) >= 2 * len(gaps_ms)
        step_ms = self._tick_ms if is_coarse else float(gaps_ms.mean())
        if not self.period_ms:
            self.period_ms, self.bits = _binary_range(top_ms, bottom_ms, step_ms)
        fits = self.period_ms / 4 < top_ms - bottom_ms < self.period_ms
        kind = "setbacks" if not is_at_start else "wraps" if fits else "restarts"
        setattr(self.jumps, kind, getattr(self.jumps, kind) + 1)
        if kind == "setbacks":
            self._longest_setback_ms = max(self._longest_setback_ms, top_ms - bottom_ms)
        self._last = kind, self.period_ms if fits else top_ms - bottom_ms + step_ms
        return self._last[1]

    def _undone(self, rise_ms: float, scatter_ms: float) -> float:
        """Return what a rise adds: it takes the last jump back if it is as large.

        Around a wrap, events that are slightly out of order make the level fall and rise in turn.
        """
        kind, size_ms = self._last
        tolerance_ms = min(max(4 * scatter_ms, 0.02 * size_ms), size_ms / 4)
        if not kind or abs(rise_ms - size_ms) > tolerance_ms:
            return 0.0
        setattr(self.jumps, kind, getattr(self.jumps, kind) - 1)
        self._last = "", size_ms
        return -size_ms


def are_of_other_kinds(one: Events, other: Events) -> bool:
    """Return whether two runs of events share no flag, or lie in separate ranges of crystals.

    So it is with prompts and delayeds, or the types of an insert, that are stored in turn.
    """
    if min(len(one), len(other)) < COMPARED:
        return False
    first, second = (
        np.stack([e.delayed, e.crystal_a, e.crystal_b, *np.sort([e.crystal_a, e.crystal_b], 0)])
        for e in (one, other)
    )
    return bool(((first.max(1) < second.min(1)) | (second.max(1) < first.min(1))).any())


def _beside(parts: tuple[Events, ...], edge: int) -> list[Events]:
    """Return the events just before and just after an index into all the parts together."""
    starts = np.cumsum([0, *map(len, parts)])
    return [
        Events.joined(
            [p[max(low - s, 0) : max(high - s, 0)] for p, s in zip(parts, starts, strict=False)]
        )
        for low, high in ((edge - COMPARED, edge), (edge, edge + COMPARED))
    ]


def _around(stamps: Array, level_ms: float, reach_ms: float) -> Array:
    """Return a level, and the stamps within reach of it."""
    return np.append(stamps[abs(stamps - level_ms) < reach_ms], level_ms)


def _sample(values: Array) -> Array:
    """Return a few thousand of the values, evenly spread."""
    return values[:: len(values) // 4096 + 1]


def _runs_backward(steps: Array) -> bool:
    """Return whether the events are stored latest first, so that a fall is no jump."""
    return bool(np.count_nonzero(steps < 0) > 2 * np.count_nonzero(steps > 0) + 2)


def _least_step_ms(steps: Array) -> float:
    """Return the tick of a coarse clock, or a small step of a fine one."""
    rises = sample[sample > 0] if (sample := _sample(steps)).max() > 0 else steps[steps > 0]
    return float(np.percentile(rises, 25, method="lower")) if len(rises) else 0.0


def _sampling(stamps: Array) -> tuple[int, int]:
    """Return the running median's stride and reach, which span an eighth of a cycle at the most."""
    at = np.arange(0, len(stamps) - 4, len(stamps) // 4096 + 1)
    cycle = len(stamps)
    if len(at) and (step_ms := np.median(stamps[at + 4] - stamps[at]) / 4) > 0:
        cycle = min(cycle, np.ptp(np.percentile(stamps[at], [25, 75])) * 2 / step_ms)
    reach = int(np.clip(cycle / 16, 2, MOST_STRIDE * MOST_REACH))
    return max(reach // MOST_REACH, 1), min(reach, MOST_REACH)


def _binary_range(top_ms: float, bottom_ms: float, step_ms: float) -> tuple[float, int]:
    """Return the range and the bits of a counter with these ends, signed or not, or else zeros."""
    for unit_ms in UNITS_MS:
        bits = math.floor(math.log2((top_ms - bottom_ms) / unit_ms)) + 1
        period_ms = unit_ms * 2.0**bits
        low_ms = -period_ms / 2 if bottom_ms < 0 else 0.0
        is_inside = low_ms <= bottom_ms and top_ms < low_ms + period_ms
        if bits >= 4 and is_inside and period_ms - (top_ms - bottom_ms) <= 12 * step_ms:
            return period_ms, bits
    return 0.0, 0


def _placed(
    stamps: Array, at: Array, levels: Array, offsets: Array, sizes: dict[int, float]
) -> Array:
    """Return each stamp plus its offset.

    `levels` and `offsets` hold the value before the chunk, and then one for each index in `at`.
    `sizes` has the size of the jump at each index: a stamp that is about so far from its level
    belongs to the other side of that jump.
    """
    if not (sizes or offsets.any()):
        return stamps
    lengths = np.diff(np.append(-1, at))
    lengths[-1] += len(stamps) - 1 - at[-1]
    times_ms = stamps + np.repeat(offsets[1:], lengths)
    if not sizes:
        return times_ms
    odd = np.flatnonzero(abs(stamps - np.repeat(levels[1:], lengths)) > min(sizes.values()) / 2)
    sample = np.searchsorted(at, odd).clip(max=len(at) - 1)
    sample += abs(stamps[odd] - levels[sample + 1]) < abs(stamps[odd] - levels[sample])
    places, sizes_ms = np.array(list(sizes)), np.array(list(sizes.values()))
    size_ms = sizes_ms[np.searchsorted((places[1:] + places[:-1]) / 2, odd)]
    turns = np.rint((levels[sample] - stamps[odd]) / size_ms)
    times_ms[odd] = stamps[odd] + offsets[sample] + size_ms * turns * (abs(turns) == 1)
    return times_ms
