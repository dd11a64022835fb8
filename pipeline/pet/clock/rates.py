"""What the rate of events shows: a clock that stands still, and counting that nearly stops."""

from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.clock.histogram import COUNT, FIRST, LAST
from sinoflow.pipeline.pet.clock.intervals import Counted

STUCK_SHARE, STUCK_FACTOR = 0.002, 10  # of all events, and times those of any bin nearby
NEARBY_BINS, FEWEST_STUCK = 64, 200
MOST_CELLS, CELL_EVENTS, SHORTEST_CELL_MS = 200, 100, 200.0
DIP_LEVEL, DIP_SHARE = 0.25, 0.02  # of the rate on both sides, and of the duration


class Standstill(NamedTuple):
    """A stamp that the clock went on giving while the scan counted."""

    at_ms: float
    events: int
    length_ms: float
    pause_ms: float
    """The gap that follows it if the clock then catches up, and otherwise 0."""


def standstills(counted: Counted) -> list[Standstill]:
    """Return the stamps with far too many events. The rate beside each gives its length."""
    bins, found = counted.bins, []
    for n in np.flatnonzero(bins[COUNT] > max(STUCK_SHARE * bins[COUNT].sum(), FEWEST_STUCK)):
        before, after = bins[:, max(n - NEARBY_BINS, 0) : n], bins[:, n + 1 : n + 1 + NEARBY_BINS]
        sides = [side for side in (before, after) if side.shape[1] >= 4]
        if not sides or bins[COUNT, n] < STUCK_FACTOR * max(side[COUNT].max() for side in sides):
            continue
        spans_ms = (side[LAST, -1] - side[FIRST, 0] + counted.tick_ms for side in sides)
        rate = max(side[COUNT].sum() / span for side, span in zip(sides, spans_ms, strict=True))
        events = bins[COUNT, n] - rate * (bins[LAST, n] - bins[FIRST, n] + counted.tick_ms)
        gap_ms = after[FIRST, 0] - bins[LAST, n] - counted.tick_ms if after.size else 0.0
        pause_ms = float(gap_ms) if abs(gap_ms * rate / events - 1) < 0.25 else 0.0
        found.append(Standstill(bins[LAST, n], int(events), pause_ms or events / rate, pause_ms))
    return found


def dip_ms(counted: Counted, intervals_ms: Array, stuck: list[Standstill]) -> float:
    """Return the time lost where the rate falls far below that before and after, or else 0.

    Decay lowers the rate for good, and a bolus raises it, so neither makes such a dip.
    """
    bins, duration_ms = counted.bins, float(np.diff(intervals_ms).sum())
    if duration_ms < SHORTEST_CELL_MS:
        return 0.0
    counts = bins[COUNT].copy()
    for each in stuck:
        counts[np.searchsorted(bins[LAST], each.at_ms)] -= each.events
    # The events so far, by the time in which the scan counted.
    ends_ms = np.stack([bins[FIRST], bins[LAST] + counted.tick_ms], axis=1).ravel()
    live_ms = np.append(0, np.cumsum(np.diff(intervals_ms)).repeat(2))[:-1]
    ends_ms = np.interp(np.maximum.accumulate(ends_ms), intervals_ms.ravel(), live_ms)
    so_far = np.append(0, np.cumsum(counts).repeat(2))[:-1]
    shortest_ms = max(SHORTEST_CELL_MS, 2 * counted.tick_ms)
    cells = int(min(MOST_CELLS, so_far[-1] / CELL_EVENTS, duration_ms / shortest_ms))
    # The outer edges lie just inside, since all events beyond a time window fall on them.
    edges_ms = np.linspace(1e-9, 1 - 1e-9, cells + 1) * duration_ms
    own = np.diff(np.interp(edges_ms, ends_ms, so_far))
    level = np.minimum(np.maximum.accumulate(own), np.maximum.accumulate(own[::-1])[::-1])
    is_low = (own < DIP_LEVEL * level) & (level > CELL_EVENTS / 2)
    share = float(np.sum(1 - own[is_low] / level[is_low])) / max(cells, 1)
    return share * duration_ms if share > DIP_SHARE else 0.0
