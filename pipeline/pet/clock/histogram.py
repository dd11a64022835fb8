"""A histogram of time stamps that takes them in any order, and whose size is bounded."""

import math

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import bare_kernel

MOST_BINS = 4096
FINEST_MS = 2.0**-20
SAMPLE = 16384  # consecutive stamps, which show how many share a tick
FAR_SPANS = 10  # of the time in which most events lie
FIRST, LAST, COUNT, SPIKES = range(4)


class StampHistogram:
    """The occupied bins alone, so a stamp that lies far out costs one bin and no resolution.

    Each bin keeps its first and last stamp, which makes the gaps between bins exact. The bins
    double in width whenever there are too many.
    """

    def __init__(self) -> None:
        self.width_ms = FINEST_MS
        #: As (4, bin), in rising order: FIRST and LAST in ms, the COUNT, and how many are SPIKES.
        self.bins: Array = np.empty((4, 0))
        #: About how many different stamps there are, as samples of them suggest.
        self.distinct = 0.0

    @property
    def events(self) -> int:
        """The number of stamps so far."""
        return int(self.bins[COUNT].sum())

    def add(self, time_ms: Array, spikes_ms: Array) -> None:
        """Add stamps. `spikes_ms` repeats those that lay far from both neighbours in the file."""
        self.distinct += len(time_ms) * len(np.unique(run := time_ms[:SAMPLE])) / len(run)
        spread_ms = np.sort(time_ms[:: len(time_ms) // 256 + 1])
        if len(time_ms) > MOST_BINS:
            step_ms = float(np.median(np.diff(spread_ms))) * len(spread_ms) / MOST_BINS
            step_ms = step_ms or float(np.ptp(np.percentile(spread_ms, [25, 75]))) / MOST_BINS
            self.width_ms = max(self.width_ms, 2.0 ** math.floor(math.log2(step_ms or FINEST_MS)))
        near = np.zeros((min(len(time_ms), 8 * MOST_BINS), 4))
        far = np.empty((len(time_ms), 4))  # only the rows that are written take memory
        first_key = np.floor(spread_ms[len(spread_ms) // 2] / self.width_ms) - len(near) // 2
        far = far[: _tally(time_ms, 1 / self.width_ms, first_key, near, far)]
        spikes = np.stack([spikes_ms, spikes_ms, 0 * spikes_ms, np.ones_like(spikes_ms)], axis=1)
        self._include(np.concatenate([near[near[:, COUNT] > 0], far, spikes]).T)

    def merge(self, other: "StampHistogram", offset_ms: float) -> None:
        """Add the stamps of another histogram, each later by `offset_ms`."""
        self.width_ms = max(self.width_ms, other.width_ms)
        self.distinct += other.distinct
        self._include(other.bins + np.array([[offset_ms], [offset_ms], [0], [0]]))

    def _include(self, bins: Array) -> None:
        bins = np.concatenate([self.bins, bins], axis=1)
        bins = bins[:, np.argsort(bins[FIRST], kind="stable")]
        if bins.shape[1] >= MOST_BINS and bins[SPIKES].any():
            bins = _with_far_spikes_pooled(bins)
        # A shifted bin may reach into the next one, and then the two become one.
        reached_ms = np.maximum.accumulate(bins[LAST])[:-1]
        while True:
            keys = np.floor(bins[FIRST] / self.width_ms)
            is_new = (keys[1:] > keys[:-1]) & (bins[FIRST, 1:] > reached_ms)
            if np.count_nonzero(is_new) < MOST_BINS:
                break
            self.width_ms *= 2
        starts = np.append(0, 1 + np.flatnonzero(is_new))
        lasts_ms = np.maximum.reduceat(bins[LAST], starts)
        sums = np.add.reduceat(bins[COUNT:], starts, axis=1)
        self.bins = np.vstack([bins[FIRST, starts], lasts_ms, sums])


def _with_far_spikes_pooled(bins: Array) -> Array:
    """Return sorted bins with the garbage far from the scan in one bin on each side.

    Thousands of such stamps would otherwise widen all the bins, until one held the whole scan.
    """
    sound = np.cumsum(bins[COUNT] - bins[SPIKES]).clip(0)
    low_ms, high_ms = np.interp(np.array([0.05, 0.95]) * sound[-1], sound, bins[FIRST])
    reach_ms = FAR_SPANS * max(high_ms - low_ms, 1000)
    is_sparse = bins[COUNT] - bins[SPIKES] <= 2
    is_kept = np.ones(bins.shape[1], bool)
    for is_far, end in (bins[FIRST] < low_ms - reach_ms, 0), (bins[FIRST] > high_ms + reach_ms, -1):
        far = np.flatnonzero(is_far & is_sparse)
        if bins[SPIKES, far].sum() > 0.5 * (count := bins[COUNT, far].sum()):
            is_kept[far] = False
            is_kept[far[end]], bins[COUNT:, far[end]] = True, count
    return bins[:, is_kept]


@bare_kernel
def _tally(time_ms: Array, bins_per_ms: float, first_key: float, near: Array, far: Array) -> int:
    """Add the stamps to the adjoining bins in `near`, and return the rows used of `far`.

    Both are (bin, 4), and `near` starts as zeros. A stamp beyond its range gets a row of `far`,
    which it shares only with equal stamps that follow it.
    """
    used = 0
    for stamp in time_ms:
        place = stamp * bins_per_ms - first_key
        if 0 <= place < len(near):
            at = np.uint64(place)
            is_empty = near[at, COUNT] == 0
            near[at, FIRST] = stamp if is_empty else min(near[at, FIRST], stamp)
            near[at, LAST] = stamp if is_empty else max(near[at, LAST], stamp)
            near[at, COUNT] += 1
        elif used and far[used - 1, FIRST] == stamp:
            far[used - 1, COUNT] += 1
        else:
            far[used, FIRST] = far[used, LAST] = stamp
            far[used, COUNT], far[used, SPIKES] = 1, 0
            used += 1
    return used
