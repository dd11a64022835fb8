"""This module estimates the photons per count from the noise, and checks a stated value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.preprocess.robust import differences, robust_sigma
from sinoflow.pipeline.grid import Array

MOST_PHOTONS = 1e7  # in air: data with less noise are limited by the model, not by counting
FEWEST_PHOTONS = 0.5
AMPLE_PHOTONS = 1000  # behind the object: data with less noise than this still give a sharp image
CONTRADICTION = 50  # a ratio of variances that neither blur nor a coarse object explains
STARVED_SHARE = 0.05
# Hardly any scan has fewer photons in air, so a smaller contradiction overrules such a gain.
LEAST_IN_AIR = 10
FEWEST_SAMPLES = 8  # along a line, to estimate its noise
SHAKING_SHARE = 0.15  # of the change between views, that shifts explain if those shake
AIR_TRANSMISSION, FEWEST_IN_AIR = 0.95, 1000
WIDEST_SPREAD = 7  # pixels: what is alike over more is no blurred noise
BLURRED = 1.6  # a ratio of variances that shows a detector's blur


def photons_per_count(line_integrals: Array, counts: Array) -> float:
    """Return the gain that gives the counts the variance of Poisson photons.

    Both arrays are a few whole views, as (view, row, channel). A fourth difference along the
    channels leaves little of the object, and the median ignores what is left.
    """
    if line_integrals.shape[2] < FEWEST_SAMPLES:
        return 1.0
    fourth = differences(line_integrals, 4)
    level = ndimage.uniform_filter1d(np.nan_to_num(counts), 5, axis=2)[:, :, 2:-2]
    sigma = robust_sigma((fourth * np.sqrt(np.maximum(level, 0)))[(level > 0) & (abs(fourth) > 0)])
    return 1 / sigma**2 if sigma > 0 else np.inf


@dataclass(frozen=True)
class Noise:
    """The noise of some views, from which the detector's gain follows.

    The views are transmissions, as (view, row, channel), with NaN for a ray that was not measured.
    A gain is the photons per count of the pixels as they are here, after binning.
    """

    samples: Array  # single views, spread over the scan
    blank: Array  # (row, channel), in counts
    runs: Array  # (run, view, row, channel): views that follow one another, in some of the rows
    run_blank: Array

    @cached_property
    def air_counts(self) -> float:
        """Return the median count with nothing in the beam."""
        return float(np.median(self.blank))

    @cached_property
    def typical_counts(self) -> float:
        """Return the count behind the object: a geometric mean, weighted by the line integrals."""
        line_integrals = -np.log(np.nan_to_num(self.samples, nan=1).clip(1e-6, 1))
        return float(
            self.air_counts
            * np.exp(-np.sum(line_integrals * line_integrals) / max(np.sum(line_integrals), 1e-30))
        )

    @cached_property
    def gain(self) -> float:
        """Return the gain that the noise shows, whether or not the detector blurs it."""
        return self._within_limits(self._sharp_gain / self.blur)

    @cached_property
    def blur(self) -> float:
        """Return the factor by which a blur hides the variance between channels. Without, it is 1.

        A blur leaves the noise of a patch's sum as it is, and is the same in every view. So it
        shows in differences between views, which are taken where the object changes least.
        """
        _, views, _, channels = self.runs.shape
        if views < 5 or channels < 64:
            return 1.0
        if np.mean((np.ptp(self.runs, axis=1) == 0) & (self.runs[:, 0] > 0.5)) > 0.01:
            return 1.0  # the air has no noise
        counts = self.runs * self.run_blank
        level = counts.mean(axis=1, keepdims=True)
        with np.errstate(invalid="ignore", divide="ignore"):
            scaled = np.where(level > 0, counts / np.sqrt(level), np.nan)
        changes = [differences(scaled, order, axis=1) for order in (4, 2)]
        motion = np.nan_to_num(scaled[:, -1] - scaled[:, 0], nan=1e9)
        motion = abs(ndimage.uniform_filter(motion, (1, 9, 9)))
        motion = ndimage.maximum_filter1d(motion, 17, axis=2)
        found = self._blur_in(changes, (motion <= np.percentile(motion, 35))[:, None])
        if _shifted_share(changes[0], scaled) < SHAKING_SHARE:
            return found
        # Views that shake change with their own slopes, which passes for blurred noise but in air.
        mean = ndimage.uniform_filter(np.nan_to_num(self.runs).mean(axis=1), (1, 3, 3))
        is_air = ndimage.minimum_filter(mean, (1, 5, 7)) > AIR_TRANSMISSION
        return self._blur_in(changes, is_air[:, None]) if is_air.sum() > FEWEST_IN_AIR else 1.0

    def _blur_in(self, changes: list[Array], is_still: Array) -> float:
        """Return `blur` from the fourth and second differences between views, in some pixels."""
        fine, coarse = (np.where(is_still, values, np.nan) for values in changes)
        variance = _variance(fine)
        if not 0 < 0.8 * _variance(coarse) < variance:  # what is left is the object, not noise
            return 1.0
        across = _spread(fine, 3, 4)
        if across > WIDEST_SPREAD:
            return 1.0
        spread = across * min(_spread(fine, 2, min(fine.shape[2] // 4, 4)), 1.2 * across)
        factor = variance * spread * self._sharp_gain
        return float(factor) if min(spread, factor) > BLURRED else 1.0

    @cached_property
    def _sharp_gain(self) -> float:
        return photons_per_count(np.log(self.samples.clip(1e-6)), self.samples * self.blank)

    def _within_limits(self, gain: float) -> float:
        return float(np.clip(gain, LEAST_IN_AIR / self.air_counts, MOST_PHOTONS / self.air_counts))

    def contradicts(self, gain: float, electronic_counts: float) -> bool:
        """Return whether the noise is so far from a stated gain's that the image would suffer.

        The object's detail adds to the noise between channels, and its rotation to that between
        views, so both estimates must contradict the gain.
        """
        estimates = [self.gain]
        if self.runs.shape[1] >= FEWEST_SAMPLES:
            along = np.moveaxis(self.runs, 1, 3), np.moveaxis(self.runs * self.run_blank, 1, 3)
            values, counts = (array.reshape(-1, *array.shape[2:]) for array in along)
            own = photons_per_count(np.log(values.clip(1e-6)), counts)
            estimates.append(self._within_limits(own))
        factor = CONTRADICTION / (10 if gain * self.air_counts < LEAST_IN_AIR else 1)
        if gain * self.typical_counts < AMPLE_PHOTONS and min(estimates) > factor * gain:
            return True
        with_electronics = 1 / (1 / gain + electronic_counts**2 / self.typical_counts)
        return CONTRADICTION * max(estimates) < min(
            with_electronics, MOST_PHOTONS / self.air_counts
        )

    def contradicts_electronic(self, counts: float) -> bool:
        """Return whether a stated electronic noise is far more than all the data's noise."""
        return (
            counts**2 > CONTRADICTION * self.air_counts / self.gain
            and counts > 0.1 * self.typical_counts
        )

    def share_below(self, photons: float, gain: float) -> float:
        """Return the share of the rays that counted fewer photons than this."""
        return float(np.mean(self.samples * self.blank * gain < photons))

    def fewest_photons(self, gain: float) -> float:
        """Return the count below which a ray tells nothing of its line integral.

        That is half a photon, where rays are starved: they then pile up at zero, below it, or on
        a floor that was put in its place. Rays that go on falling smoothly are not photon counts.
        """
        photons = self.samples * self.blank * gain
        dark = photons[photons < FEWEST_PHOTONS]
        if not dark.size or np.mean(dark <= 1.001 * max(dark.min(), 0)) > STARVED_SHARE:
            return FEWEST_PHOTONS
        return float(0.01 * dark[dark > 0].min())


def _shifted_share(changes: Array, runs: Array) -> float:
    """Return the share of (run, view, row, channel) changes that shifting whole views explains."""
    mean = np.nan_to_num(runs).mean(axis=1)
    orders, shares = ((1, 0), (0, 1)), []
    slopes = [ndimage.gaussian_filter(mean, 1, n, mode="nearest", axes=(1, 2)) for n in orders]
    for own, *slope in zip(np.nan_to_num(changes), *slopes, strict=True):
        columns, terms = np.reshape(slope, (2, -1)).T, own.reshape(len(own), -1).T
        explained = columns @ np.linalg.lstsq(columns, terms, rcond=1e-3)[0]
        shares.append(np.square(explained).sum() / (np.square(terms).sum() + 1e-30))
    return float(np.median(shares))


def _variance(values: Array) -> float:
    return robust_sigma(values[np.isfinite(values)]) ** 2


def _spread(noise: Array, axis: int, reach: int) -> float:
    """Return the sum of the noise's correlations along an axis, which reach this many pixels.

    The variance of a sum of neighbours grows by that much with each further one.
    """
    if reach < 1:
        return 1.0
    windows = np.lib.stride_tricks.sliding_window_view(noise, 2 * reach, axis)
    half = windows[..., :reach].sum(axis=-1)
    whole = half + windows[..., reach:].sum(axis=-1)
    is_known = np.isfinite(whole)
    if is_known.sum() < 200:
        return 1.0
    single, half, whole = (_variance(a[is_known]) for a in (windows[..., 0], half, whole))
    return max((whole - half) / reach / max(single, 1e-30), 1.0)
