"""This module estimates the photons per count from the noise, and checks a stated value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.ct.preprocess import defects
from sinoflow.pipeline.grid import Array

MOST_PHOTONS = 1e7  # in air: data with less noise are limited by the model, not by counting
FEWEST_PHOTONS = 0.5
AMPLE_PHOTONS = 1000  # behind the object: data with less noise than this still give a sharp image
CONTRADICTION = 50  # a ratio of variances that neither blur nor a coarse object explains
STARVED_SHARE = 0.05
# Hardly any scan has fewer photons in air, so a smaller contradiction overrules such a gain.
LEAST_IN_AIR = 10


@dataclass(frozen=True)
class Noise:
    """The noise of some views, from which the detector's gain follows.

    The views are transmissions, as (view, row, channel), with NaN for a ray that was not measured.
    A gain is the photons per count of the pixels as they are here, after binning.
    """

    samples: Array  # single views, spread over the scan
    consecutive: Array  # views that follow one another
    blank: Array  # (row, channel), in counts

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
        """Return the gain that the noise between neighbouring channels shows."""
        return self._gain(self.samples, self.samples * self.blank)

    def _gain(self, transmission: Array, counts: Array) -> float:
        gain = defects.photons_per_count(np.log(transmission.clip(1e-6)), counts)
        return float(np.clip(gain, LEAST_IN_AIR / self.air_counts, MOST_PHOTONS / self.air_counts))

    def contradicts(self, gain: float, electronic_counts: float) -> bool:
        """Return whether the noise is so far from a stated gain's that the image would suffer.

        Blur hides noise between channels, and the object's rotation adds to that between views, so
        both estimates must contradict the gain.
        """
        along = (
            array.swapaxes(0, 2) for array in (self.consecutive, self.consecutive * self.blank)
        )
        estimates = (
            self.gain,
            self._gain(*along) if len(self.consecutive) >= defects.FEWEST_SAMPLES else self.gain,
        )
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
