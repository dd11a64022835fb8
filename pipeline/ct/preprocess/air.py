"""This module finds the air beside the object, which shows the source's level in each view.

It works on *thumbnails*: each view's line integrals in a few bands of rows and bins of channels,
as (view, band, bin). A bin with no sound pixel is NaN.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.preprocess.robust import differences, robust_sigma
from sinoflow.pipeline.grid import Array

FEWEST_BINS = 3
LEAST_CONTRAST = 12  # of the object, over the noise
LEAST_DRIFT = 1e-3
LEAST_EXPOSURE = 0.003  # the logarithm of a factor that is worth correcting
FAR_EXPOSURE = 0.05
THICK = 0.05  # a line integral that could well be that of a truncated object's rim


@dataclass(frozen=True)
class Air:
    """What the air says of the source. Both factors are 1 where it shows no more than noise."""

    exposure: float = 1.0  # the views' mean level, over the flat's
    drift: Array | None = None  # each view's level, over that mean


def find_air(thumbnails: Array) -> Air:
    """Return the source's level from the bins that see air in all views, or else in some."""
    is_air = _always_air(thumbnails)
    if is_air.sum() < FEWEST_BINS:
        level = _level_in_some_views(thumbnails)
        return Air(float(np.exp(-level)) if abs(level) > FAR_EXPOSURE else 1.0)
    values = thumbnails[:, is_air]
    own = np.nanmedian(values - np.nanmedian(values, axis=1, keepdims=True), axis=0)
    values = np.exp(-(values - own + np.median(own)))
    levels = _mean(values)
    usual = float(np.mean(levels))
    one, other = (_mean(half) / usual for half in np.array_split(values, 2, axis=1))
    is_real = np.std(one + other) > max(2 * LEAST_DRIFT, 2.5 * np.std(one - other))
    error = (np.std(own) / np.sqrt(len(own)) + np.std(one - other) / np.sqrt(len(one))).item()
    return Air(
        usual if abs(np.log(usual)) > max(LEAST_EXPOSURE, 4 * error) else 1.0,
        levels / usual if is_real and len(levels) > 8 else None,
    )


def _mean(values: Array) -> Array:
    """Return each view's mean without what stands out, such as a thin holder that passes by."""
    middle = np.nanmedian(values, axis=1, keepdims=True)
    middle = np.where(np.isnan(middle), np.nanmedian(middle), middle)
    apart = np.nan_to_num(values / middle - 1)
    reach = 4 * robust_sigma(apart)
    return np.asarray(middle[:, 0] * (1 + apart.clip(-reach, reach).mean(axis=1)))


def _sample(thumbnails: Array) -> tuple[Array, float, float]:
    """Return some of the views with less noise, their noise, and the object's contrast."""
    picks = np.unique(np.linspace(0, len(thumbnails) - 1, 240).astype(int))
    views = thumbnails[picks]
    views = np.where(np.isnan(views), np.nanmax(views, initial=0), views)
    low, high = np.percentile(views, [2, 99.9], axis=(1, 2))
    is_bright = views[..., 2:-2] <= np.percentile(views, 20, axis=(1, 2), keepdims=True)
    noise = robust_sigma(differences(views, 4)[is_bright])
    return ndimage.median_filter(views, (1, 1, 3), mode="nearest"), noise, np.max(high - low)


def _always_air(thumbnails: Array) -> Array:
    """Return a (band, bin) mask of the level stretches, at the detector's ends, that are brightest.

    The rim of a truncated object is brightest there too, but it slopes.
    """
    is_air = np.zeros(thumbnails.shape[1:], bool)
    if thumbnails.shape[2] < 4 * FEWEST_BINS:
        return is_air
    views, noise, contrast = _sample(thumbnails)
    if contrast < LEAST_CONTRAST * noise:  # what looks level may be the inside of a fine texture
        return is_air
    lowest = np.percentile(views, 2, axis=(1, 2), keepdims=True)
    is_even = np.ptp(views, axis=(1, 2)) < 0.1 * contrast
    if 0 < is_even.mean() < 1 and np.median(lowest[is_even]) > THICK + np.min(lowest[~is_even]):
        return is_air  # a plate that covers the whole detector, where it is seen face on
    above = np.percentile(views - lowest, 98, axis=0)
    is_clear = above < 0.005 + 0.01 * contrast + 5 * noise
    level, profiles = float(np.percentile(lowest, 10)), np.mean(views - lowest, axis=0)
    for band, profile in enumerate(profiles):
        lit = np.flatnonzero(np.isfinite(thumbnails[:, band]).mean(axis=0) > 0.5)
        for bins in lit, lit[::-1]:
            run = bins[: np.append(is_clear[band, bins], False).argmin()]
            run = run[: len(run) - max(len(run) // 6, 1)]  # the object's faint rim
            if len(run) >= FEWEST_BINS:
                # Its rise counts as if it went on to the detector's middle.
                fit = np.polyval(np.polyfit(run, profile[run], 1 + (len(run) > 8)), run)
                reach = max(len(profile) / 2 / len(run), 1)
                error = robust_sigma(differences(profile[run], 2)) * np.sqrt(12 / len(run))
                is_level = level < THICK or np.ptp(fit) < 0.005 / reach + 3 * error
                is_air[band, run] = is_level and np.ptp(fit) * reach < 0.15 * contrast
    return is_air


def _level_in_some_views(thumbnails: Array) -> float:
    """Return the line integral of air that only some views see, or 0 if there is none."""
    width = max(thumbnails.shape[2] // 16, 2 * FEWEST_BINS)
    if thumbnails.shape[2] < 4 * width:
        return 0.0
    views, noise, contrast = _sample(thumbnails)
    ends = np.stack([views[..., :width], views[..., -width:]], axis=1)
    outer, inner = (half.mean(axis=-1) for half in np.array_split(ends, 2, axis=-1))
    slack = 0.003 * contrast
    if noise > 2 * slack * np.sqrt(width):
        return 0.0
    is_level = (abs(outer - inner) < slack) & (np.ptp(ends, axis=-1) < 2 * slack + 5 * noise)
    floor = np.percentile(np.percentile(views, 2, axis=(1, 2)), 10)
    is_air = is_level & (outer < floor + 2 * slack + 3 * noise)
    return float(np.median(outer[is_air])) if is_air.any(axis=(1, 2)).mean() > 0.1 else 0.0
