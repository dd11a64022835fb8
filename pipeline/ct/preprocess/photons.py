"""How many photons a count stands for: as the noise shows it, or as stated if that is credible."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.ct.preprocess import flaws
from sinoflow.pipeline.grid import Array

MOST_PHOTONS = 1e7  # in air: data with less noise are limited by the model, not by counting
FEWEST_PHOTONS = 0.5
AMPLE_PHOTONS = 1000  # behind the object: data with less noise than this still give a sharp image
CONTRADICTION = 50  # in variance: more than a detector's blur or a coarse object explains
STARVED_SHARE = 0.05
LEAST_IN_AIR = (
    10  # photons: hardly any scan has fewer, so a smaller contradiction overrules such a gain
)


@dataclass(frozen=True)
class Noise:
    """Views as transmission, (view, row, channel), with NaN for a ray that was not measured.

    A gain is the photons for each count of the pixels as they are here, after binning.
    """

    samples: Array  # spread over the scan
    run: Array  # one after another
    blank: Array  # (row, channel), in counts

    @cached_property
    def air(self) -> float:
        """The count with nothing in the way."""
        return float(np.median(self.blank))

    @cached_property
    def typical(self) -> float:
        """The count behind the object: the geometric mean, each ray weighted by its integral."""
        logs = -np.log(np.nan_to_num(self.samples, nan=1).clip(1e-6, 1))
        return float(self.air * np.exp(-np.sum(logs * logs) / max(np.sum(logs), 1e-30)))

    @cached_property
    def gain(self) -> float:
        """The gain that the noise between neighbouring channels shows."""
        return self._gain(self.samples, self.samples * self.blank)

    def _gain(self, passed: Array, counts: Array) -> float:
        gain = flaws.photons_per_count(np.log(passed.clip(1e-6)), counts)
        return float(np.clip(gain, LEAST_IN_AIR / self.air, MOST_PHOTONS / self.air))

    def contradicts(self, gain: float, electronic_counts: float) -> bool:
        """Whether the noise is far from what a stated gain implies, enough to harm the image.

        Blur hides noise between channels, and the object's turning adds to that between views, so
        both must say so.
        """
        along = (array.swapaxes(0, 2) for array in (self.run, self.run * self.blank))
        shown = (
            self.gain,
            self._gain(*along) if len(self.run) >= flaws.FEWEST_SAMPLES else self.gain,
        )
        doubt = CONTRADICTION / (10 if gain * self.air < LEAST_IN_AIR else 1)
        if gain * self.typical < AMPLE_PHOTONS and min(shown) > doubt * gain:
            return True
        with_electronics = 1 / (1 / gain + electronic_counts**2 / self.typical)
        return CONTRADICTION * max(shown) < min(with_electronics, MOST_PHOTONS / self.air)

    def contradicts_electronic(self, counts: float) -> bool:
        """Whether a stated electronic noise is far more than all the noise that there is."""
        return counts**2 > CONTRADICTION * self.air / self.gain and counts > 0.1 * self.typical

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
