"""From raw frames to line integrals and photon counts."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.preprocess import flaws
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

STRETCHES = 12
SURVEY_PIXELS = 1 << 25  # a larger scan is surveyed in part
SURE_PHOTONS = 30  # where the neighbours count this many, a zero is a glitch
DEEPEST = 20.0  # line integrals beyond this are not the logarithm of any count
# Line integrals that peak outside this range are in a unit of their own, or lose their digits in
# float32 transmission. They are scaled to a peak at which all rays weigh about the same.
USUAL_PEAKS, SCALED_PEAK = (0.1, DEEPEST / 1.5), 0.5


@dataclass(frozen=True)
class Raw:
    """`read(start, stop)` gives (view, row, channel). With no flat, they are line integrals."""

    read: Callable[[int, int], Array]
    views: int
    flat: Array | None = None
    dark: Array | float = 0.0
    scatter: Callable[[int, int], Array | float] = lambda start, stop: 0.0
    binned: int = 1  # the detector's pixels of which each of these is the mean

    @classmethod
    def of(cls, data: Array, flat: Array | None = None, dark: Array | float = 0.0) -> "Raw":
        return cls(lambda start, stop: data[start:stop], len(data), flat, dark)


@dataclass(frozen=True)
class Corrector:
    """All that calibration found. `blank` is in counts; with line integrals it is 1."""

    raw: Raw
    settings: Calibration
    blank: Array
    bad: Array
    photons_per_count: float = 1.0
    air: Array | None = None  # pixels to follow the source in, if it drifts
    stripes: Array | None = None
    raw_scale: float = 1.0  # times a line integral as it is read gives −ln(transmission)
    log_scale: float = 1.0  # the same for a corrected one, and the counts that go with it
    fewest_photons: float = FEWEST_PHOTONS
    noise_variance: float = 0.0  # electronic, in photons²
    findings: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def blank_photons(self) -> Array:
        """0 for a bad pixel."""
        return np.asarray(self.blank * self.photons_per_count * ~self.bad, np.float32)

    def transmission(self, start: int, stop: int) -> Array:
        """Of the primary beam, before any correction."""
        views = self.raw.read(start, stop).astype(np.float32)
        if self.raw.flat is None:
            return np.asarray(np.exp(np.minimum(-self.raw_scale * views, DEEPEST)))
        views -= self.raw.dark + self.raw.scatter(start, stop)
        views /= self.blank
        return views

    def corrected(self, start: int, stop: int) -> tuple[Array, Array]:
        """Line integrals, finite everywhere, and the primary photons that were counted.

        A ray that is no number was not measured: its count is NaN, and its integral interpolated.
        """
        photons = self.blank * np.float32(self.photons_per_count)
        passed = self.transmission(start, stop)
        if self.bad.any():
            passed = flaws.mended(passed, self.bad)
        if self.air is not None:
            passed /= air_levels(passed, self.air)[:, None, None]
        if self.stripes is not None:
            passed *= np.exp(self.stripes)
        steady, gaps = passed, None
        if not self.fewest_photons / photons.min() <= passed.min() <= passed.max() < np.inf:
            gaps = ~np.isfinite(passed)
            if gaps.all() and stop - start < self.raw.views:  # only other views can fill these
                first = max(2 * start - stop, 0)
                logs, counts = self.corrected(first, min(2 * stop - start, self.raw.views))
                return logs[start - first : stop - first], counts[start - first : stop - first]
            passed, steady = _without_glitches(
                np.where(gaps, 0, passed), photons, self.fewest_photons
            )
        logs = np.log(steady)
        logs *= -1 / self.raw_scale
        if gaps is not None:
            logs, passed[gaps] = flaws.interpolated(logs, gaps), np.nan
        if self.settings.hardening:
            linear = _hardened(self.settings, logs).astype(np.float32)
            logs, passed = linear, passed * np.exp(self.raw_scale * logs - self.log_scale * linear)
        return logs, passed * self.blank_photons

    def arrays(self, start: int, stop: int, with_scatter: bool) -> dict[str, Array]:
        """Return the views' "line_integrals" and "counts", and if asked their "scatter"."""
        logs, counts = self.corrected(start, stop)
        arrays = {"line_integrals": logs, "counts": counts}
        if with_scatter:
            photons = self.raw.scatter(start, stop) * self.photons_per_count
            arrays["scatter"] = np.zeros_like(logs) + photons
        return arrays


def _hardened(settings: Calibration, logs: Array) -> Array:
    return np.asarray(np.polyval([*settings.hardening[::-1], 0], logs))


def air_levels(passed: Array, air: Array) -> Array:
    finite = np.isfinite(passed[:, air])
    levels = passed[:, air].sum(axis=1, where=finite) / finite.sum(axis=1).clip(1)
    return np.where(levels > 0.01, levels, 1)


def _without_glitches(passed: Array, photons: Array, fewest: float) -> tuple[Array, Array]:
    """The transmission with impossible samples replaced, and the same made fit for a logarithm."""
    lit = passed * photons >= fewest
    size = 1, min(3, passed.shape[1]), 5
    mean = ndimage.uniform_filter(passed, size)
    share = ndimage.uniform_filter(lit.astype(np.float32), size)
    lit_mean = ndimage.uniform_filter(passed * lit, size) / np.maximum(share, 1e-3)
    glitch = ~lit & (share > 0.5) & (lit_mean * photons > SURE_PHOTONS)
    passed = np.where(glitch, lit_mean, passed)
    return passed, np.where(lit | glitch, passed, mean).clip(fewest / photons)


def calibrate(raw: Raw, settings: Calibration, progress: Progress = silent) -> Corrector:
    """Survey the scan and find its flaws."""
    corrector, views = _plain(raw, settings), raw.views
    survey, spread, samples, in_holes = _survey(corrector, progress)
    unseen = ~np.isfinite(survey)
    bad = corrector.bad | unseen.all(axis=0)
    survey = np.where(bad, 1, flaws.interpolated(np.where(unseen, 1, survey), unseen & ~bad))
    warnings = about_kind(survey, raw.flat is None) or about_sign(survey, raw.flat is None)
    if settings.bad_pixels and not warnings:
        bad |= flaws.bad_pixels(corrector.blank, survey, np.nan_to_num(spread))
    if bad.mean() > 0.5:
        raise InputError(
            "data: over half of the pixels have no signal. Check that data.flat is the air scan, "
            "that it lies above data.dark, and that the counts are numbers."
        )
    warnings += about_holes(float(np.mean(np.maximum(in_holes, holes_in(bad)))))
    logs = -np.log(flaws.mended(survey, bad).clip(1e-6))
    samples = flaws.mended(np.where(np.isfinite(samples), samples, np.nan), bad)
    findings = {"bad_pixels": float(bad.sum()), "peak": float(logs.max() / corrector.raw_scale)}
    air = None
    if settings.drift and views > 8:
        air, findings["drift"] = _drift(np.nan_to_num(samples, nan=1), flaws.air_pixels(logs, ~bad))
    stripes = flaws.stripes(logs) if settings.rings else None
    findings["stripes"] = 0.0 if stripes is None else float(stripes.std())
    corrector = replace(
        corrector, bad=bad, air=air, stripes=stripes, findings=findings, warnings=warnings
    )
    corrector = _with_photons(corrector, samples * (1 if stripes is None else np.exp(stripes)))
    return _with_hardening(corrector) if settings.hardening else corrector


def _with_photons(corrector: Corrector, samples: Array) -> Corrector:
    """Settle the gain and the electronic noise. The spec's are those of the detector's pixels."""
    raw, settings, warnings = corrector.raw, corrector.settings, list(corrector.warnings)
    run = samples[:0]
    if settings.photons_per_count:
        first = max(raw.views // 2 - flaws.FEWEST_SAMPLES // 2, 0)
        run = corrector.transmission(first, min(first + flaws.FEWEST_SAMPLES, raw.views))
    noise = Noise(
        samples, np.where(np.isfinite(run) & ~corrector.bad, run, np.nan), corrector.blank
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
                f"calibrate.photons_per_count: {stated:g} means {stated * noise.air:.3g} photons "
                f"in air, but the noise is that of {gain / per_stated * noise.air:.3g}. So "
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
            f"data have, whose level in air is {noise.air:.3g}. It is taken to be in photons. "
            "Give it in the data's own unit."
        )
    fewest = noise.fewest_photons(gain)
    if fewest == FEWEST_PHOTONS and (starved := noise.share_below(fewest, gain)) > STARVED_SHARE:
        warnings.append(
            f"{starved:.0%} of the rays counted no photon. Their logarithm stops at half a photon, "
            "so FBP and least squares read too low behind the thickest parts. Merge pixels with "
            'data.bin, or set recon.statistics = "poisson". If the rays were not that dark, check '
            "data.dark and calibrate.photons_per_count."
        )
    found = {"photons_per_count": gain / per_stated, "typical_photons": gain * noise.typical}
    return replace(
        corrector,
        photons_per_count=gain,
        fewest_photons=fewest,
        noise_variance=variance,
        findings=corrector.findings | found,
        warnings=tuple(warnings),
    )


def _with_hardening(corrector: Corrector) -> Corrector:
    """Keep the counts at their level under a polynomial that also changes the unit."""
    peak = corrector.findings["peak"]
    if peak <= 0:
        return corrector
    curve = _hardened(corrector.settings, np.linspace(0, peak, 50))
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


def _plain(raw: Raw, settings: Calibration) -> Corrector:
    if raw.flat is None:
        picks = [raw.read(n, n + 1) for n in np.linspace(0, raw.views - 1, STRETCHES).astype(int)]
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
    """Read some stretches of consecutive views, spread over the scan.

    Returns each stretch's mean transmission, each pixel's range, a few single views, and each
    pixel's share of the views in which it lies in a hole of unmeasured rays.
    """
    views, pixels = corrector.raw.views, corrector.blank.size
    stretches = np.array_split(np.arange(views), min(STRETCHES, views))
    most = max(SURVEY_PIXELS // pixels // len(stretches), 8)
    means, lows, highs, samples, holes = [], [], [], [], []
    for n, stretch in enumerate(stretches):
        progress(n, 3 * len(stretches), "survey")
        passed = corrector.transmission(stretch[0], stretch[:most][-1] + 1)
        finite = np.isfinite(passed)
        with np.errstate(invalid="ignore"):
            means.append(passed.sum(axis=0, where=finite) / finite.sum(axis=0, dtype=np.float32))
        holes.append(holes_in(~finite).mean(axis=0, dtype=np.float32))
        lows.append(np.fmin.reduce(passed))
        highs.append(np.fmax.reduce(passed))
        count = int(np.clip((1 << 18) // pixels, 1, 4))
        samples.append(passed[:: max(len(passed) // count, 1)][:count].copy())
    spread = np.fmax.reduce(highs) - np.fmin.reduce(lows)
    return np.array(means), spread, np.concatenate(samples), np.mean(holes, axis=0)


def _drift(samples: Array, air: Array) -> tuple[Array | None, float]:
    """The air pixels, if the level in them changes by more than noise, and that change."""
    if air.sum() < 8:
        return None, 0.0
    halves = np.array_split(samples[:, air], 2, axis=1)
    one, other = (half.mean(axis=1) for half in halves)
    drift = float(np.std(one + other) / 2)
    real = drift > 1e-3 and np.std(one + other) > 2.5 * np.std(one - other)
    return (air, drift) if real else (None, 0.0)
