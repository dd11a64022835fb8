"""From raw frames to line integrals and photon counts."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from pipeline.ct import flaws
from pipeline.ct.geometry import Geometry
from pipeline.errors import InputError
from pipeline.grid import Array
from pipeline.progress import Progress, silent
from pipeline.spec.ct import Calibration

STRETCHES = 12
SURVEY_PIXELS = 1 << 25  # a larger scan is surveyed in part
MOST_PHOTONS = 1e7  # in air: data with less noise are limited by the model, not by counting
FEWEST_PHOTONS = 0.5
SURE_PHOTONS = 30  # where the neighbours count this many, a zero is a glitch
DEEPEST = 20.0  # line integrals beyond this are not the logarithm of any count


@dataclass(frozen=True)
class Raw:
    """`read(start, stop)` gives (view, row, channel). With no flat, they are line integrals."""

    read: Callable[[int, int], Array]
    views: int
    flat: Array | None = None
    dark: Array | float = 0.0
    scatter: Callable[[int, int], Array | float] = lambda start, stop: 0.0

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
    log_scale: float = 1.0  # below 1 for line integrals in a unit of their own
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
            return np.asarray(np.exp(np.minimum(-self.log_scale * views, DEEPEST)))
        views -= self.raw.dark + self.raw.scatter(start, stop)
        views /= self.blank
        return views

    def corrected(self, start: int, stop: int) -> tuple[Array, Array]:
        """Line integrals, finite everywhere, and the primary photons that were counted."""
        photons = self.blank * np.float32(self.photons_per_count)
        passed = self.transmission(start, stop)
        if self.bad.any():
            passed = flaws.mended(passed, self.bad)
        if self.air is not None:
            passed /= air_levels(passed, self.air)[:, None, None]
        if self.stripes is not None:
            passed *= np.exp(self.stripes)
        steady = passed
        if not FEWEST_PHOTONS / photons.min() <= passed.min() <= passed.max() < np.inf:
            passed, steady = _without_glitches(passed, photons)
        logs = np.log(steady)
        logs *= -1 / self.log_scale
        if self.settings.hardening:
            linear = np.polyval([*self.settings.hardening[::-1], 0], logs).astype(np.float32)
            logs, passed = linear, passed * np.exp(self.log_scale * (logs - linear))
        return logs, passed * self.blank_photons


def air_levels(passed: Array, air: Array) -> Array:
    levels = np.nanmean(passed[:, air], axis=1)
    return np.where(levels > 0.01, levels, 1)


def _without_glitches(passed: Array, photons: Array) -> tuple[Array, Array]:
    """The transmission with impossible samples replaced, and the same made fit for a logarithm."""
    broken = ~np.isfinite(passed)
    passed = np.where(broken, 0, passed)
    lit = passed * photons >= FEWEST_PHOTONS
    size = 1, min(3, passed.shape[1]), 5
    mean = ndimage.uniform_filter(passed, size)
    share = ndimage.uniform_filter(lit.astype(np.float32), size)
    lit_mean = ndimage.uniform_filter(passed * lit, size) / np.maximum(share, 1e-3)
    glitch = broken | (~lit & (share > 0.5) & (lit_mean * photons > SURE_PHOTONS))
    passed = np.where(glitch, lit_mean, passed)
    return passed, np.where(lit | glitch, passed, mean).clip(FEWEST_PHOTONS / photons)


def calibrate(raw: Raw, settings: Calibration, progress: Progress = silent) -> Corrector:
    """Survey the scan and find its flaws."""
    corrector, views = _plain(raw, settings), raw.views
    survey, spread, samples = _survey(corrector, progress)
    bad = corrector.bad | ~np.isfinite(survey).all(axis=0)
    survey = np.where(bad, 1, survey)
    warnings = _looks_logged(raw, survey)
    if settings.bad_pixels and not warnings:
        bad |= flaws.bad_pixels(corrector.blank, survey, np.nan_to_num(spread))
    if bad.mean() > 0.5:
        raise InputError(
            "data: over half of the pixels have no signal. Check that data.flat is the air scan, "
            "that it lies above data.dark, and that the counts are numbers."
        )
    logs = -np.log(flaws.mended(survey, bad).clip(1e-6))
    samples = flaws.mended(np.nan_to_num(samples, nan=1, posinf=1, neginf=1), bad)
    findings = {"bad_pixels": float(bad.sum()), "peak": float(logs.max() / corrector.log_scale)}
    air = None
    if settings.drift and views > 8:
        air, findings["drift"] = _drift(samples, flaws.air_pixels(logs, ~bad))
    stripes = flaws.stripes(logs) if settings.rings else None
    findings["stripes"] = 0.0 if stripes is None else float(stripes.std())
    steady = samples * (1 if stripes is None else np.exp(stripes))
    gain = settings.photons_per_count or _gain(steady, corrector.blank, raw.flat is not None)
    return replace(
        corrector,
        bad=bad,
        photons_per_count=gain,
        air=air,
        stripes=stripes,
        findings=findings
        | {
            "photons_per_count": gain,
            "typical_photons": gain * typical_count(samples, corrector.blank),
        },
        warnings=warnings,
    )


def _plain(raw: Raw, settings: Calibration) -> Corrector:
    if raw.flat is None:
        picks = [raw.read(n, n + 1) for n in np.linspace(0, raw.views - 1, STRETCHES).astype(int)]
        peak = np.percentile(np.nan_to_num(picks, posinf=0), 99.9)
        ones = np.ones(picks[0].shape[1:], np.float32)
        scale = 1.0 if peak < DEEPEST / 1.5 else float(0.5 / peak)
        return Corrector(raw, settings, ones, ones == 0, log_scale=scale)
    blank = (raw.flat - raw.dark).astype(np.float32)
    bad = ~(np.isfinite(blank) & (blank > 0))
    usual = np.median(blank[~bad]) if not bad.all() else 1
    return Corrector(raw, settings, np.where(bad, usual, blank).astype(np.float32), bad)


def _survey(corrector: Corrector, progress: Progress) -> tuple[Array, Array, Array]:
    """Each stretch's mean transmission, each pixel's range, and a few single views."""
    views, pixels = corrector.raw.views, corrector.blank.size
    stretches = np.array_split(np.arange(views), min(STRETCHES, views))
    most = max(SURVEY_PIXELS // pixels // len(stretches), 8)
    means, lows, highs, samples = [], [], [], []
    for n, stretch in enumerate(stretches):
        progress(n, 3 * len(stretches), "survey")
        passed = corrector.transmission(stretch[0], stretch[:most][-1] + 1)
        finite = np.isfinite(passed)
        with np.errstate(invalid="ignore"):
            means.append(passed.sum(axis=0, where=finite) / finite.sum(axis=0, dtype=np.float32))
        lows.append(np.fmin.reduce(passed))
        highs.append(np.fmax.reduce(passed))
        count = int(np.clip((1 << 18) // pixels, 1, 4))
        samples.append(passed[:: max(len(passed) // count, 1)][:count].copy())
    return np.array(means), np.fmax.reduce(highs) - np.fmin.reduce(lows), np.concatenate(samples)


def _drift(samples: Array, air: Array) -> tuple[Array | None, float]:
    """The air pixels, if the level in them changes by more than noise, and that change."""
    if air.sum() < 8:
        return None, 0.0
    halves = np.array_split(samples[:, air], 2, axis=1)
    one, other = (half.mean(axis=1) for half in halves)
    drift = float(np.std(one + other) / 2)
    real = drift > 1e-3 and np.std(one + other) > 2.5 * np.std(one - other)
    return (air, drift) if real else (None, 0.0)


def _gain(passed: Array, blank: Array, counted: bool) -> float:
    """Photons for each count. Data that are about as noisy as photons are taken to be photons."""
    gain = flaws.photons_per_count(np.log(passed.clip(1e-6)), passed * blank)
    if counted and 0.75 < gain < 1.33:
        return 1.0
    return float(np.clip(gain, 10 / np.median(blank), MOST_PHOTONS / np.median(blank)))


def typical_count(passed: Array, blank: Array) -> float:
    """Behind the object: the geometric mean, with each ray weighted by its line integral."""
    logs = -np.log(passed.clip(1e-6, 1))
    return float(np.median(blank) * np.exp(-np.sum(logs * logs) / max(np.sum(logs), 1e-30)))


def _looks_logged(raw: Raw, survey: Array) -> tuple[str, ...]:
    """Counts are brightest beside the object; line integrals are near zero there."""
    profile = survey.mean(axis=(0, 1))
    edge = max(len(profile) // 16, 1)
    sides, middle = max(profile[:edge].mean(), profile[-edge:].mean()), np.percentile(profile, 80)
    if raw.flat is not None and abs(sides) < 0.3 * middle:
        return (
            "data.counts are darkest beside the object, so they look like line integrals (after "
            "the logarithm). If they are, give them as data.line_integrals.",
        )
    if raw.flat is None and sides < 0.9 and sides < middle * 0.9:
        return (
            "data.line_integrals are largest beside the object, so they look like counts. If they "
            "are, give them as data.counts, with a flat.",
        )
    return ()


def untilted(frames: Array, geometry: Geometry, tilt_deg: float) -> Array:
    """(frame, row, channel) from a detector turned in its plane, as an upright one would see
    them.
    """
    cos, sin = np.cos(np.radians(tilt_deg)), np.sin(np.radians(tilt_deg))
    aspect = geometry.channel_mm / geometry.row_mm
    matrix = np.array([[cos, -sin * aspect], [sin / aspect, cos]])
    middle = (np.array(frames.shape[1:]) - 1) / 2
    shift = middle - matrix @ middle
    return np.array(
        [ndimage.affine_transform(f, matrix, shift, order=1, mode="nearest") for f in frames]
    )
