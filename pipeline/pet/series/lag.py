"""The check that a gating signal moves when the activity does."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.formats.signals import Signal
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.spec.pet_series import Gates, Window

STEP_S = 0.1
DRIFT_S = 20  # slower changes are the tracer's, and no motion
LONGEST_LAG_S = 120
CLEAR = 60  # the explained share of the variance, times the samples; chance gives about 3 to 20
MUCH_BETTER = 1.5
UNRELATED = 0.2  # of the motion's variance


class Track:
    """The mean place of the prompts' midpoints in each step of time, which follows the motion."""

    def __init__(self, positions_mm: Array, span_s: Window) -> None:
        self.positions_mm, self.start_s = positions_mm.astype(np.float32), span_s[0]
        self.sums = np.zeros((4, int((span_s[1] - span_s[0]) / STEP_S)))

    def following(self, chunks: Iterable[Events]) -> Iterator[Events]:
        """Yield the chunks, and add each after it has been used, and so checked."""
        for chunk in chunks:
            yield chunk
            self._add(chunk)

    def _add(self, chunk: Events) -> None:
        steps = np.floor((chunk.time_ms / 1000 - self.start_s) / STEP_S)
        used = ~chunk.delayed & (steps >= 0) & (steps < self.sums.shape[1])
        steps, one, other = steps[used].astype(int), chunk.crystal_a[used], chunk.crystal_b[used]
        for axis, along_mm in enumerate(self.positions_mm.T):
            middles_mm = (along_mm[one] + along_mm[other]) / 2
            self.sums[axis] += np.bincount(steps, middles_mm, self.sums.shape[1])
        self.sums[3] += np.bincount(steps, minlength=self.sums.shape[1])

    def about_lag(self, signal: Signal, gates: Gates) -> list[str]:
        """Return a warning if a curve explains the motion at other times, or not at all."""
        counted = self.sums[3] > 0
        if signal.kind != "amplitude" or np.count_nonzero(counted) < CLEAR:
            return []
        time_s = self.start_s + STEP_S * (np.flatnonzero(counted) + 0.5)
        places = _without_drift(self.sums[:3, counted] / self.sums[3, counted])
        lags_s = STEP_S * np.arange(-(reach := round(LONGEST_LAG_S / STEP_S)), reach + 1)
        lags_s = lags_s[abs(lags_s) < np.ptp(time_s) / 2]
        explained = np.array([_explained(places, signal, time_s - lag_s) for lag_s in lags_s])
        best, own = explained.max(), explained[abs(lags_s).argmin()]
        moving = float((places[:, 1:] * places[:, :-1]).sum(axis=1).max())  # noise gives about 0
        if moving**2 * len(time_s) > CLEAR and best < UNRELATED * moving and gates.by != "phase":
            return [
                f"data.gates: the activity clearly moves, and {signal.origin} does not follow it, "
                "at any lag. The gates are blurred. Check that the signal is this scan's."
            ]
        if best * len(time_s) < CLEAR or best < MUCH_BETTER * own:
            return []
        # A regular signal fits as well a half or a whole cycle later, so the nearest fit is named.
        is_top = (explained > 0.9 * best) & (explained == ndimage.maximum_filter1d(explained, 3))
        lag_s = lags_s[is_top][abs(lags_s[is_top]).argmin()]
        return [
            f"data.gates: {signal.origin} seems to be on another clock than the events. It "
            f"explains {own:.0%} of their motion, and {best:.0%} if it is shifted by {lag_s:.1f} "
            "s. The gates are blurred. Check the clocks, or set data.gates.offset_s = "
            f"{gates.offset_s + lag_s:.13g}. A regular signal fits as well half a cycle later, "
            "upside down, so then check the gates' order."
        ]


def _without_drift(values: Array) -> Array:
    """Return each row less its running mean, with a length of 1."""
    values = values - ndimage.uniform_filter1d(values, round(DRIFT_S / STEP_S), mode="reflect")
    return np.asarray(values / np.maximum(np.linalg.norm(values, axis=-1, keepdims=True), 1e-30))


def _explained(places: Array, signal: Signal, time_s: Array) -> float:
    """Return the share of the variance that the curve explains, along the axis where it is most."""
    curve = _without_drift(np.interp(time_s, signal.time_s, signal.values))
    return float(np.max((places @ curve) ** 2))
