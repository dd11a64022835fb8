"""This module finds the path on which the rays that were measured twice agree best."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.ct.analytic.coverage import Coverage
from sinoflow.pipeline.ct.checks.causes import Cause, causes_of, ranked
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.preprocess.offset import ConjugateMismatch, along_channels
from sinoflow.pipeline.ct.preprocess.robust import differences
from sinoflow.pipeline.grid import Array

PAIRS = 3000
LEAST_ARC_DEG = 190  # in less, a parallel beam's two ends are all that meet
LEAST_GAIN = 3e-5  # of the mismatch; interpolation alone makes smaller differences


@dataclass(frozen=True)
class Conjugates:
    """Smooth data, in which the rays that were measured twice can be compared on any path."""

    geometry: Geometry
    data: Array  # (view, band of rows, channel)
    noise: float  # the mismatch that noise alone makes
    turning: float  # the most that a wrong path can make, which is none for a centred cylinder

    @classmethod
    def of(cls, mismatch: ConjugateMismatch) -> "Conjugates":
        """Return the conjugates of the mismatch's data and geometry."""
        data = mismatch.data
        data = along_channels(data, data.shape[2] / 100)
        variance = float(data.var()) + 1e-300
        noise = float(np.median(np.square(differences(data, 4, axis=0)).mean(axis=(1, 2))))
        turning = float(data.var(axis=0).mean()) - noise
        return cls(mismatch.geometry, data, noise / variance, turning / variance)

    def mismatch(self, geometry: Geometry) -> float:
        """Return the mismatch on a path, or NaN if it is short of half a turn."""
        turned_deg = np.ptp(np.unwrap(geometry.angles_deg, period=360))
        if turned_deg * (geometry.views + 1) / geometry.views < 175:
            return np.nan
        return ConjugateMismatch(geometry, self.data)(geometry.channel_offset, PAIRS)

    @cached_property
    def stated(self) -> float:
        """Return the mismatch on the stated path."""
        return self.mismatch(self.geometry)

    @property
    def agree(self) -> bool:
        """Return whether enough rays were measured twice, and bear the stated path out."""
        floor = 2 * self.noise + 0.02 * self.turning + LEAST_GAIN
        return self.stated < floor and not self.are_few

    @property
    def are_few(self) -> bool:
        """Return whether the stated path measures no line twice, or only at its two ends."""
        return bool(np.isnan(self.stated)) or _has_only_ends(self.geometry)

    @property
    def ends_disagree(self) -> bool:
        """Return whether the stated path is half a turn whose two ends do not meet."""
        floor = 2 * self.noise + 0.002 * self.turning + LEAST_GAIN
        return _has_only_ends(self.geometry) and self.stated > floor

    def best_cause(self, whole: Geometry, listed: Collection[str]) -> tuple[Cause, float] | None:
        """Return the cause and the number that make them agree clearly better, if any do.

        The arguments are those of `causes_of`.
        """
        stated = self.turning if np.isnan(self.stated) else self.stated
        bar = min(stated / 2, stated - LEAST_GAIN - 3 * self.noise)
        if bar <= 0 or self.turning < 0.3 * stated:
            return None
        # An offset that was estimated on the wrong path is wrong too.
        offsets = [self.geometry.channel_offset, *([] if self.agree else self._offsets(whole))]
        offsets = list({round(offset): offset for offset in offsets[::-1]}.values())
        fits = [self._best_at(offset, whole, listed, stated) for offset in offsets]
        fit = min(filter(None, fits), key=lambda own: own[0], default=None)
        for _ in range(2):
            if fit is None or fit[0] > 0.8 * stated:
                return None
            cured, reach = fit[1].applied(fit[2]), 2 + 0.03 * whole.channels
            span = cured.channel_offset - reach, cured.channel_offset + reach
            offset = ConjugateMismatch(cured, self.data).best_within(*span, PAIRS)
            fit = self._best_at(offset, whole, listed, stated)
        if fit is None:
            return None
        cured = fit[1].applied(fit[2])
        coverage = Coverage(cured)
        is_short = not cured.is_helical and coverage.arc_rad < 0.97 * coverage.needed_rad
        if np.isnan(self.stated) or (is_short and fit[1].name == "step"):
            # So little can agree by chance that only a usual arc counts.
            halves = np.ptp(np.unwrap(cured.angles_deg, period=360)) / 180
            bar *= abs(halves - round(halves)) < 0.003 + 2 * halves / cured.views
        if np.isnan(self.stated) or _has_only_ends(cured):
            bar = min(bar, 3 * self.noise + 0.01 * self.turning)  # so few rays must agree closely
        return fit[1:] if fit[0] < bar else None

    def _best_at(
        self, offset: float, whole: Geometry, listed: Collection[str], bar: float
    ) -> tuple[float, Cause, float] | None:
        causes = causes_of(self.geometry.with_offset(offset), whole, listed)
        return next(iter(ranked(list(causes), self.mismatch, bar)), None)

    def _offsets(self, whole: Geometry) -> list[float]:
        """Return the stated offset, and those of a full and of half a turn at any step."""
        profiles = self.data.mean(axis=1).clip(0) + 1e-30
        away = (whole.channels - 1) / 2 - profiles @ np.arange(whole.channels) / profiles.sum(1)
        return [float(whole.channel_offset), float(away.mean()), float(away[[0, -1]].mean())]


def _has_only_ends(geometry: Geometry) -> bool:
    span_deg = np.ptp(np.unwrap(geometry.angles_deg, period=360))
    return bool(geometry.beam == "parallel" and span_deg < LEAST_ARC_DEG)
