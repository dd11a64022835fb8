"""A corrector holds all that calibration found, and applies it to the views."""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.preprocess.frames_reader import FramesReader
from sinoflow.pipeline.ct.preprocess.interpolation import interpolate_bad_pixels, interpolate_gaps
from sinoflow.pipeline.ct.preprocess.photons import FEWEST_PHOTONS
from sinoflow.pipeline.ct.preprocess.zingers import Zingers
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.spec.ct import Calibration

SURE_PHOTONS = 30  # where the neighbours count this many, a zero is a glitch


@dataclass(frozen=True)
class Corrector:
    """The corrections of one scan. Arrays of pixels are (row, channel).

    A *frame* is what the detector recorded, and a *view* is a place on the source's path. They
    differ where a frame was lost, doubled or left out.
    """

    reader: FramesReader
    settings: Calibration
    zingers: Zingers
    frame_of: Array  # the frame of each view, or −1
    levels: Array  # each frame's transmission in air, as it is read
    frame_output: Array  # the source's output at each frame, with a mean of about 1
    blank: Array  # the count in air, at that mean output
    bad: Array
    stripes: Array | None = None  # a pixel reads a line integral p as stripe + (1 + slope) · p
    slopes: Array | None = None
    photons_per_count: float = 1.0
    log_scale: float = 1.0  # a corrected line integral, times this, is ln(blank / counts)
    fewest_photons: float = FEWEST_PHOTONS
    noise_variance: float = 0.0  # electronic, in photons²
    findings: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def blank_photons(self) -> Array:
        """Return the photons that each (row, channel) counts in air, or 0 for a bad pixel."""
        return np.asarray(self.blank * self.photons_per_count * ~self.bad, np.float32)

    @property
    def output(self) -> Array:
        """Return the factor on `blank_photons` at each view, which is 0 where there is no frame."""
        return np.where(self.frame_of < 0, 0, self.frame_output[self.frame_of]).astype(np.float32)

    def transmission(self, frames: Array) -> tuple[Array, Array]:
        """Return some rising frames as (frame, row, channel), before the pixels' corrections.

        The second array has the flat places of the rays that are only estimated.
        """
        parts: list[Array] = []
        unsure = []
        for run in np.split(frames, np.flatnonzero(np.diff(frames) != 1) + 1):
            values, is_unsure = self.reader.read(int(run[0]), int(run[-1]) + 1)
            before = sum(part.size for part in parts)
            unsure.append(before + self.zingers.repair(values, int(run[0])))
            unsure += [] if is_unsure is None else [before + np.flatnonzero(is_unsure)]
            parts.append(values)
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if (self.levels[frames] != 1).any():
            values /= self.levels[frames, None, None].astype(np.float32)
        return values, np.concatenate(unsure)

    def corrected(self, start: int, stop: int) -> tuple[Array, Array]:
        """Return the views' line integrals and primary photon counts, as (view, row, channel).

        The line integrals are finite everywhere. A ray that was not measured, or not soundly, has
        a count of NaN, and its line integral is interpolated.
        """
        frames = self.frame_of[start:stop]
        if (frames >= 0).all():
            return self._corrected(frames)
        views, known = np.arange(start, stop), np.flatnonzero(self.frame_of >= 0)
        place = np.interp(views, known, np.arange(len(known)))
        first, last = int(place[0]), int(np.ceil(place[-1]))
        line_integrals, counts = self._corrected(self.frame_of[known[first : last + 1]])
        low, high = (end(place).astype(int) - first for end in (np.floor, np.ceil))
        share = (place % 1).astype(np.float32)[:, None, None]
        counts = np.where((frames >= 0)[:, None, None], counts[low], np.float32("nan"))
        return line_integrals[low] * (1 - share) + line_integrals[high] * share, counts

    def arrays(self, start: int, stop: int, with_scatter: bool) -> dict[str, Array]:
        """Return the views' "line_integrals" and "counts", and if asked their "scatter"."""
        line_integrals, counts = self.corrected(start, stop)
        arrays = {"line_integrals": line_integrals, "counts": counts}
        if with_scatter:
            arrays["scatter"], frames = np.zeros_like(counts), self.frame_of[start:stop]
            if (used := frames[frames >= 0]).size:
                known = np.asarray(self.reader.raw.scatter(int(used[0]), int(used[-1]) + 1))
                known = known[used - used[0]] if known.ndim == 3 and len(known) > 1 else known
                arrays["scatter"][frames >= 0] = known * self.photons_per_count
        return arrays

    def _corrected(self, frames: Array) -> tuple[Array, Array]:
        output = self.frame_output[frames, None, None].astype(np.float32)
        photons, raw_scale = self.blank * np.float32(self.photons_per_count), self.reader.raw_scale
        transmission, unsure = self.transmission(frames)
        if self.bad.any():
            transmission = interpolate_bad_pixels(transmission, self.bad)
        if self.stripes is not None:
            transmission *= np.exp(self.stripes)
        if self.slopes is not None:
            own = transmission[:, self.slopes != 0]
            power = 1 / (1 + self.slopes[self.slopes != 0])
            transmission[:, self.slopes != 0] = np.sign(own) * abs(own) ** power
        floored, gaps = transmission, None
        floor = self.fewest_photons / (photons.min() * output.min())
        if not floor <= transmission.min() <= transmission.max() < np.inf:
            gaps = ~np.isfinite(transmission)
            transmission, floored = _without_glitches(
                np.where(gaps, 0, transmission), photons * output, self.fewest_photons
            )
        line_integrals = np.log(floored)
        line_integrals *= -1 / raw_scale
        if gaps is not None:
            line_integrals = interpolate_gaps(line_integrals, gaps)
            transmission[gaps] = np.nan
        if self.settings.hardening:
            linear = linearised(self.settings, line_integrals).astype(np.float32)
            exponent = raw_scale * line_integrals - self.log_scale * linear
            line_integrals, transmission = linear, transmission * np.exp(exponent)
        transmission *= self.blank_photons
        if (output != 1).any():
            transmission *= output
        transmission.flat[unsure] = np.nan
        return line_integrals, transmission


def linearised(settings: Calibration, line_integrals: Array) -> Array:
    """Return c1 p + c2 p² + ..., which corrects the line integrals p for beam hardening."""
    return np.asarray(np.polyval([*settings.hardening[::-1], 0], line_integrals))


def _without_glitches(transmission: Array, photons: Array, fewest: float) -> tuple[Array, Array]:
    """Return the transmission with zeros among bright neighbours replaced by their mean.

    The second array is for the logarithm. In it, starved rays take the local mean, and no ray has
    under `fewest` photons.
    """
    lit = transmission * photons >= fewest
    size = 1, min(3, transmission.shape[1]), 5
    mean = ndimage.uniform_filter(transmission, size)
    share = ndimage.uniform_filter(lit.astype(np.float32), size)
    lit_mean = ndimage.uniform_filter(transmission * lit, size) / np.maximum(share, 1e-3)
    glitch = ~lit & (share > 0.5) & (lit_mean * photons > SURE_PHOTONS)
    transmission = np.where(glitch, lit_mean, transmission)
    return transmission, np.where(lit | glitch, transmission, mean).clip(fewest / photons)
