"""The intervals in which a scan counted: its stamps without the stray ones, cut at the pauses."""

import math
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.clock.histogram import COUNT, FIRST, LAST, SPIKES, StampHistogram

NEIGHBOURS = 16  # the events on one side of a gap that give the rate there
FALSE_ALARMS = 1e-5  # the chance that a scan's longest Poisson gap is taken for a pause
SHORTEST_PAUSE_MS = 20.0  # shorter ones are the read-out's buffering
STRAY_SHARE, STRAY_RATE = 0.01, 1e-3  # of the scan's events and of its rate, at the most
MOST_SPIKES = 0.05  # of the events; more are a file's disorder, and no stray stamps


@dataclass(frozen=True, eq=False)
class Counted:
    """When a scan counted, on the clock of its stamps."""

    intervals_ms: Array
    """The start and the stop of each stretch between pauses, as (interval, 2)."""
    tick_ms: float
    """The step of a clock that gives many events the same stamp, and otherwise 0."""
    bins: Array
    """The bins of the histogram that are not stray."""
    strays: int
    """The number of stamps outside the intervals."""
    farthest_ms: float
    """The stamp that lies farthest from the scan's middle."""

    @property
    def span_ms(self) -> tuple[float, float]:
        """The start of the first interval and the stop of the last."""
        return float(self.intervals_ms[0, 0]), float(self.intervals_ms[-1, 1])

    @property
    def duration_ms(self) -> float:
        """The sum of the intervals."""
        return float(np.diff(self.intervals_ms).sum())

    def within(self, window_ms: Array) -> Array:
        """Return the intervals in which the events with start ≤ stamp < stop were counted."""
        start_ms, stop_ms = map(self.next_tick_ms, window_ms)
        cut = self.intervals_ms.clip(start_ms, stop_ms)
        return np.asarray(cut[cut[:, 1] > cut[:, 0]])

    def next_tick_ms(self, time_ms: float) -> float:
        """Return the first stamp from a time on, since the events of one tick go together."""
        if not self.tick_ms:
            return time_ms
        at = int(np.searchsorted(self.bins[LAST], time_ms))
        if at == self.bins.shape[1]:
            return math.inf
        first_ms = float(self.bins[FIRST, at])
        return first_ms + self.tick_ms * math.ceil(max(time_ms - first_ms, 0) / self.tick_ms - 1e-9)


def find_intervals(histogram: StampHistogram) -> Counted:
    """Return the intervals of a histogram that holds at least one stamp."""
    every, events = histogram.bins, histogram.events
    bins = every
    if every[SPIKES].sum() < MOST_SPIKES * events:
        bins = every[:, 2 * every[SPIKES] <= every[COUNT]]
    tick_ms, longest_tick_ms = _ticks_ms(bins) if events >= 2 * histogram.distinct else (0.0, 0.0)
    # The gap before a stray stamp is too long for the busy side alone, and a pause is for both.
    pieces = _pieces(_too_long(bins, tick_ms, longest_tick_ms, np.fmin))
    bins = bins[:, np.repeat(~_are_stray(bins, pieces, tick_ms), np.diff(pieces))]
    pieces = _pieces(_too_long(bins, tick_ms, longest_tick_ms, np.fmax))
    intervals_ms = np.array([_ends_ms(own, tick_ms) for own in np.split(bins, pieces[1:-1], 1)])
    holder = np.searchsorted(bins[FIRST, pieces[:-1]], every[FIRST], "right") - 1
    is_outside = (holder < 0) | (every[FIRST] > intervals_ms[holder, 1])
    farthest_ms = every[FIRST, abs(every[FIRST] - intervals_ms.mean()).argmax()]
    strays = int(every[COUNT, is_outside].sum())
    return Counted(intervals_ms, tick_ms, bins, strays, float(farthest_ms))


def _ticks_ms(bins: Array) -> tuple[float, float]:
    """Return the usual step between time marks, and the longest one that skips no mark."""
    weights = np.minimum(bins[COUNT, 1:], bins[COUNT, :-1])  # a step to a stray stamp counts little
    if weights.sum() < 0.1 * bins[COUNT].sum():
        return 0.0, 0.0
    steps_ms = bins[FIRST, 1:] - bins[LAST, :-1]
    order = np.argsort(steps_ms)
    at = np.searchsorted(np.cumsum(weights[order]), np.array([0.25, 0.5]) * weights.sum())
    short_ms, usual_ms = steps_ms[order[at]].tolist()
    return usual_ms, 1.5 * usual_ms + 6 * (usual_ms - short_ms)


def _too_long(bins: Array, tick_ms: float, longest_tick_ms: float, choose: np.ufunc) -> Array:
    """Return whether each gap between bins is longer than counting statistics allow.

    In a Poisson process a gap exceeds k times the mean of n others with the probability
    (1 + k / n)⁻ⁿ. The mean is taken on each side, so that it follows the decay, and `choose` picks
    one of the two. A side with too few events is NaN.
    """
    before = np.append(0, np.cumsum(bins[COUNT]))
    gaps = np.arange(1, bins.shape[1])

    def spacing_ms(starts: Array, stops: Array) -> Array:
        exists = (starts >= 0) & (stops < len(before))
        starts, stops = starts.clip(0), stops.clip(max=len(before) - 1)
        span_ms = bins[LAST, stops - 1] - bins[FIRST, starts] + tick_ms
        return np.where(exists, span_ms / np.maximum(before[stops] - before[starts] - 1, 1), np.nan)

    earlier = spacing_ms(np.searchsorted(before, before[gaps] - NEIGHBOURS) - 1, gaps)
    later = spacing_ms(gaps, np.searchsorted(before, before[gaps] + NEIGHBOURS, "right"))
    factor = NEIGHBOURS * ((before[-1] / FALSE_ALARMS) ** (1 / NEIGHBOURS) - 1)
    limit_ms = np.maximum(longest_tick_ms + factor * choose(earlier, later), SHORTEST_PAUSE_MS)
    return np.asarray(bins[FIRST, 1:] - bins[LAST, :-1] > limit_ms)


def _pieces(is_cut: Array) -> Array:
    """Return the first bin of each piece between the cut gaps, and then the number of bins."""
    return np.concatenate([[0], 1 + np.flatnonzero(is_cut), [len(is_cut) + 1]])


def _are_stray(bins: Array, pieces: Array, tick_ms: float) -> Array:
    """Return whether each piece is a handful of stamps, or a few that are equal or far apart."""
    counts = np.add.reduceat(bins[COUNT], pieces[:-1])
    spans_ms = bins[LAST, pieces[1:] - 1] - bins[FIRST, pieces[:-1]]
    main = counts.argmax()
    is_thin = counts * (spans_ms[main] + tick_ms) < STRAY_RATE * counts[main] * spans_ms
    is_handful = counts <= min(NEIGHBOURS, 0.1 * counts.sum())
    is_stray = is_handful | ((counts < STRAY_SHARE * counts.sum()) & (is_thin | (spans_ms == 0)))
    is_stray[main] = False
    return np.asarray(is_stray)


def _ends_ms(bins: Array, tick_ms: float) -> tuple[float, float]:
    """Return the start and the stop of one piece.

    A stamp stands for the tick that follows it. The first and the last tick may have been counted
    only in part, which shows in their having clearly fewer events than the tick beside them.
    """

    def share(ticks: Array) -> float:
        if ticks.shape[1] < 3 or (ticks[FIRST] < ticks[LAST]).any():
            return 1.0
        own, beside, further = ticks[COUNT]
        full = beside * min(beside / further, 1)  # the rate may be falling toward this end
        return float(own / full) if full - own > 4 * math.sqrt(full + own) else 1.0

    first, last = share(bins[:, :3]), share(bins[:, :-4:-1])
    return bins[FIRST, 0] + tick_ms * (1 - first), bins[LAST, -1] + tick_ms * last
