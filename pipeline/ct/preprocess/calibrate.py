"""Calibration finds a scan's defects and its noise, and corrects its raw frames for them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.preprocess import defects
from sinoflow.pipeline.ct.preprocess.photons import FEWEST_PHOTONS, STARVED_SHARE, Noise
from sinoflow.pipeline.ct.preprocess.plausibility import (
    about_holes,
    about_kind,
    about_sign,
    holes_in,
)
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.spec.ct import Calibration

SEGMENTS = 12
SURVEY_PIXELS = 1 << 25  # a larger scan is surveyed in part
SURE_PHOTONS = 30  # where the neighbours count this many, a zero is a glitch
LARGEST_LINE_INTEGRAL = 20.0  # line integrals beyond this are not the logarithm of any count
# Line integrals that peak outside this range are in a unit of their own, or lose their digits in
# float32 transmission. They are scaled to a peak at which all rays weigh about the same.
USUAL_PEAKS, SCALED_PEAK = (0.1, LARGEST_LINE_INTEGRAL / 1.5), 0.5


@dataclass(frozen=True)
class RawScan:
    """A scan before calibration, of which `read(start, stop)` gives (view, row, channel).

    The views are counts if there is a `flat`, and otherwise line integrals.
    """

    read: Callable[[int, int], Array]
    views: int
    flat: Array | None = None
    dark: Array | float = 0.0
    scatter: Callable[[int, int], Array | float] = lambda start, stop: 0.0
    binned: int = 1  # how many of the detector's pixels were averaged into each one here

    @classmethod
    def of(cls, data: Array, flat: Array | None = None, dark: Array | float = 0.0) -> "RawScan":
        """Return the scan of a (view, row, channel) array in memory."""
        return cls(lambda start, stop: data[start:stop], len(data), flat, dark)


@dataclass(frozen=True)
class Corrector:
    """All that calibration found, with the methods that apply it to the views.

    `blank` is flat minus dark in counts, or 1 for line integrals. It is (row, channel), as are the
    masks `bad` and `air` and the `stripes`.
    """

    raw: RawScan
    settings: Calibration
    blank: Array
    bad: Array
    photons_per_count: float = 1.0
    air: Array | None = None  # the pixels that show the source's level, if it drifts
    stripes: Array | None = None
    raw_scale: float = 1.0  # a line integral as it is read, times this, is −ln(transmission)
    log_scale: float = 1.0  # the same factor for a corrected line integral and its counts
    fewest_photons: float = FEWEST_PHOTONS
    noise_variance: float = 0.0  # electronic, in photons²
    findings: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def blank_photons(self) -> Array:
        """Return the photons that each (row, channel) counts in air, or 0 for a bad pixel."""
        return np.asarray(self.blank * self.photons_per_count * ~self.bad, np.float32)

    def transmission(self, start: int, stop: int) -> Array:
        """Return (counts − dark − scatter) / blank as (view, row, channel), before corrections."""
        views = self.raw.read(start, stop).astype(np.float32)
        if self.raw.flat is None:
            return np.asarray(np.exp(np.minimum(-self.raw_scale * views, LARGEST_LINE_INTEGRAL)))
        views -= self.raw.dark + self.raw.scatter(start, stop)
        views /= self.blank
        return views

    def corrected(self, start: int, stop: int) -> tuple[Array, Array]:
        """Return the views' line integrals and primary photon counts, as (view, row, channel).

        The line integrals are finite everywhere. A ray that is not a number was not measured: its
        count is NaN, and its line integral is interpolated.
        """
        photons = self.blank * np.float32(self.photons_per_count)
        transmission = self.transmission(start, stop)
        if self.bad.any():
            transmission = defects.interpolate_bad_pixels(transmission, self.bad)
        if self.air is not None:
            transmission /= air_levels(transmission, self.air)[:, None, None]
        if self.stripes is not None:
            transmission *= np.exp(self.stripes)
        floored, gaps = transmission, None
        floor = self.fewest_photons / photons.min()
        if not floor <= transmission.min() <= transmission.max() < np.inf:
            gaps = ~np.isfinite(transmission)
            if gaps.all() and stop - start < self.raw.views:  # only other views can fill these
                first, last = max(2 * start - stop, 0), min(2 * stop - start, self.raw.views)
                line_integrals, counts = self.corrected(first, last)
                wanted = slice(start - first, stop - first)
                return line_integrals[wanted], counts[wanted]
            transmission, floored = _without_glitches(
                np.where(gaps, 0, transmission), photons, self.fewest_photons
            )
        line_integrals = np.log(floored)
        line_integrals *= -1 / self.raw_scale
        if gaps is not None:
            line_integrals = defects.interpolate_gaps(line_integrals, gaps)
            transmission[gaps] = np.nan
        if self.settings.hardening:
            linear = _linearised(self.settings, line_integrals).astype(np.float32)
            exponent = self.raw_scale * line_integrals - self.log_scale * linear
            line_integrals, transmission = linear, transmission * np.exp(exponent)
        return line_integrals, transmission * self.blank_photons

    def arrays(self, start: int, stop: int, with_scatter: bool) -> dict[str, Array]:
        """Return the views' "line_integrals" and "counts", and if asked their "scatter"."""
        line_integrals, counts = self.corrected(start, stop)
        arrays = {"line_integrals": line_integrals, "counts": counts}
        if with_scatter:
            photons = self.raw.scatter(start, stop) * self.photons_per_count
            arrays["scatter"] = np.zeros_like(line_integrals) + photons
        return arrays


def _linearised(settings: Calibration, line_integrals: Array) -> Array:
    """Return c1 p + c2 p² + ..., which corrects the line integrals p for beam hardening."""
    return np.asarray(np.polyval([*settings.hardening[::-1], 0], line_integrals))


def air_levels(transmission: Array, air: Array) -> Array:
    """Return each view's mean transmission in the `air` pixels, or 1 if they are dark."""
    finite = np.isfinite(transmission[:, air])
    levels = transmission[:, air].sum(axis=1, where=finite) / finite.sum(axis=1).clip(1)
    return np.where(levels > 0.01, levels, 1)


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


def calibrate(raw: RawScan, settings: Calibration, progress: Progress = silent) -> Corrector:
    """Survey the scan, and return the corrector for its bad pixels, drift, stripes and noise."""
    corrector, views = _uncorrected(raw, settings), raw.views
    survey, spread, samples, in_holes = _survey(corrector, progress)
    unseen = ~np.isfinite(survey)
    bad = corrector.bad | unseen.all(axis=0)
    survey = np.where(bad, 1, defects.interpolate_gaps(np.where(unseen, 1, survey), unseen & ~bad))
    warnings = about_kind(survey, raw.flat is None) or about_sign(survey, raw.flat is None)
    if settings.bad_pixels and not warnings:
        bad |= defects.bad_pixels(corrector.blank, survey, np.nan_to_num(spread))
    if bad.mean() > 0.5:
        raise InputError(
            "data: over half of the pixels have no signal. Check that data.flat is the air scan, "
            "that it lies above data.dark, and that the counts are numbers."
        )
    warnings += about_holes(float(np.mean(np.maximum(in_holes, holes_in(bad)))))
    line_integrals = -np.log(defects.interpolate_bad_pixels(survey, bad).clip(1e-6))
    samples = defects.interpolate_bad_pixels(np.where(np.isfinite(samples), samples, np.nan), bad)
    findings = {
        "bad_pixels": float(bad.sum()),
        "peak": float(line_integrals.max() / corrector.raw_scale),
    }
    air = None
    if settings.drift and views > 8:
        air, findings["drift"] = _drift(
            np.nan_to_num(samples, nan=1), defects.air_pixels(line_integrals, ~bad)
        )
    stripes = defects.stripes(line_integrals) if settings.rings else None
    findings["stripes"] = 0.0 if stripes is None else float(stripes.std())
    corrector = replace(
        corrector, bad=bad, air=air, stripes=stripes, findings=findings, warnings=warnings
    )
    corrector = _with_photons(corrector, samples * (1 if stripes is None else np.exp(stripes)))
    return _with_hardening(corrector) if settings.hardening else corrector


def _with_photons(corrector: Corrector, samples: Array) -> Corrector:
    """Return the corrector with its gain, in photons per count, and its electronic noise.

    The spec gives both for one pixel of the detector, before binning.
    """
    raw, settings, warnings = corrector.raw, corrector.settings, list(corrector.warnings)
    consecutive = samples[:0]
    if settings.photons_per_count:
        first = max(raw.views // 2 - defects.FEWEST_SAMPLES // 2, 0)
        consecutive = corrector.transmission(first, min(first + defects.FEWEST_SAMPLES, raw.views))
    noise = Noise(
        samples,
        np.where(np.isfinite(consecutive) & ~corrector.bad, consecutive, np.nan),
        corrector.blank,
    )
    per_stated = raw.binned / corrector.raw_scale**2
    electronic = settings.electronic_noise * corrector.raw_scale / raw.binned**0.5
    is_photons = noise.contradicts_electronic(electronic)
    gain = noise.gain
    if raw.flat is not None and 0.75 < gain / per_stated < 1.33:
        gain = per_stated  # counts that are about as noisy as photons are taken to be photons
    if stated := settings.photons_per_count:
        if noise.contradicts(stated * per_stated, 0 if is_photons else electronic):
            warnings.append(
                f"calibrate.photons_per_count: {stated:g} means {stated * noise.air_counts:.3g} "
                "photons in air, but the noise is that of "
                f"{gain / per_stated * noise.air_counts:.3g}. So "
                f"{gain / per_stated:.3g} is used. Leave the key out if the data were scaled or "
                "divided by their flat field."
            )
        else:
            gain = stated * per_stated
    variance = (electronic * gain) ** 2
    if is_photons:
        variance = settings.electronic_noise**2 * per_stated
        warnings.append(
            f"calibrate.electronic_noise: {settings.electronic_noise:g} is far more noise than the "
            f"data have, whose level in air is {noise.air_counts:.3g}. It is taken to be in "
            "photons. Give it in the data's own unit."
        )
    fewest = noise.fewest_photons(gain)
    if fewest == FEWEST_PHOTONS and (starved := noise.share_below(fewest, gain)) > STARVED_SHARE:
        warnings.append(
            f"{starved:.0%} of the rays counted no photon. Their logarithm stops at half a photon, "
            "so FBP and least squares read too low behind the thickest parts. Merge pixels with "
            'data.bin, or set recon.statistics = "poisson". If the rays were not that dark, check '
            "data.dark and calibrate.photons_per_count."
        )
    found = {"photons_per_count": gain / per_stated, "typical_photons": gain * noise.typical_counts}
    return replace(
        corrector,
        photons_per_count=gain,
        fewest_photons=fewest,
        noise_variance=variance,
        findings=corrector.findings | found,
        warnings=tuple(warnings),
    )


def _with_hardening(corrector: Corrector) -> Corrector:
    """Check the hardening polynomial, and keep the counts' level if it also changes the unit."""
    peak = corrector.findings["peak"]
    if peak <= 0:
        return corrector
    curve = _linearised(corrector.settings, np.linspace(0, peak, 50))
    if (np.diff(curve) <= 0).any():
        warning = (
            "calibrate.hardening: the polynomial does not keep rising up to the data's line "
            f"integrals of {peak:.3g}, so thicker parts read as thinner. Give [c1, c2, ...] for "
            "c1 p + c2 p² + ..., with c1 near 1."
        )
        return replace(corrector, warnings=(*corrector.warnings, warning))
    growth = float(curve[-1] / peak)
    return (
        corrector
        if 0.5 < growth < 2
        else replace(corrector, log_scale=corrector.raw_scale / growth)
    )


def _uncorrected(raw: RawScan, settings: Calibration) -> Corrector:
    """Return a corrector that knows only the blank scan, or the line integrals' scale."""
    if raw.flat is None:
        picks = [raw.read(n, n + 1) for n in np.linspace(0, raw.views - 1, SEGMENTS).astype(int)]
        sizes = abs(np.array(picks, np.float32))
        sizes = sizes[(sizes > 0) & (sizes < np.inf)]
        peak = float(np.percentile(sizes, 99.9)) if sizes.size else 1.0
        ones = np.ones(picks[0].shape[1:], np.float32)
        scale = 1.0 if USUAL_PEAKS[0] < peak < USUAL_PEAKS[1] else SCALED_PEAK / peak
        return Corrector(raw, settings, ones, ones == 0, raw_scale=scale, log_scale=scale)
    blank = (raw.flat - raw.dark).astype(np.float32)
    bad = ~(np.isfinite(blank) & (blank > 0))
    usual = np.median(blank[~bad]) if not bad.all() else 1
    return Corrector(raw, settings, np.where(bad, usual, blank).astype(np.float32), bad)


def _survey(corrector: Corrector, progress: Progress) -> tuple[Array, Array, Array, Array]:
    """Read some segments of consecutive views, spread over the scan.

    Return each segment's mean transmission, each pixel's range, a few single views, and each
    pixel's share of the views in which it lies in a wide gap of unmeasured rays.
    """
    views, pixels = corrector.raw.views, corrector.blank.size
    segments = np.array_split(np.arange(views), min(SEGMENTS, views))
    most = max(SURVEY_PIXELS // pixels // len(segments), 8)
    means, lows, highs, samples, holes = [], [], [], [], []
    for n, segment in enumerate(segments):
        progress(n, 3 * len(segments), "survey")
        transmission = corrector.transmission(segment[0], segment[:most][-1] + 1)
        finite = np.isfinite(transmission)
        with np.errstate(invalid="ignore"):
            means.append(
                transmission.sum(axis=0, where=finite) / finite.sum(axis=0, dtype=np.float32)
            )
        holes.append(holes_in(~finite).mean(axis=0, dtype=np.float32))
        lows.append(np.fmin.reduce(transmission))
        highs.append(np.fmax.reduce(transmission))
        count = int(np.clip((1 << 18) // pixels, 1, 4))
        samples.append(transmission[:: max(len(transmission) // count, 1)][:count].copy())
    spread = np.fmax.reduce(highs) - np.fmin.reduce(lows)
    return (
        np.array(means),
        spread,
        np.concatenate(samples),
        np.average(holes, 0, list(map(len, segments))),
    )


def _drift(samples: Array, air: Array) -> tuple[Array | None, float]:
    """Return the air pixels and the relative rms drift of the source that they show.

    If their level changes by no more than noise explains, return None and 0.
    """
    if air.sum() < 8:
        return None, 0.0
    halves = np.array_split(samples[:, air], 2, axis=1)
    one, other = (half.mean(axis=1) for half in halves)
    drift = float(np.std(one + other) / 2)
    real = drift > 1e-3 and np.std(one + other) > 2.5 * np.std(one - other)
    return (air, drift) if real else (None, 0.0)
