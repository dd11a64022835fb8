"""These functions find the pixels that cannot be used: unlit, dead, hot, stuck or fluctuating."""

from itertools import product

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.preprocess.survey import Survey
from sinoflow.pipeline.grid import Array

SHADOW = 0.1  # of the lit level: a collimator's shadow, which holds only scattered light
NO_LIGHT = 0.005
FEWEST_CHANNELS = 24  # on fewer, the object changes as much from pixel to pixel as a defect does
WALL = 0.1  # a step in the mean transmission, between the pixels on either side
FLUCTUATING = 5  # times the neighbours' noise from view to view


def _local_median(frames: Array, rows: int, channels: int) -> Array:
    size = (1,) * (frames.ndim - 2) + (rows, channels)
    return np.asarray(ndimage.median_filter(frames, size, mode="mirror"))


def unlit_pixels(blank: Array) -> Array:
    """Return a (row, channel) mask of what the flat shows to lie in a shadow, or to be dead.

    A bowtie may dim the beam as much as a collimator does, but not as suddenly.
    """
    blank = np.nan_to_num(blank, posinf=0).clip(0)
    lit = np.percentile(blank, 90)
    is_dim = blank < SHADOW * lit
    if not is_dim.any():
        return is_dim
    reach = [2 * max(size // 64, 2) + 1 for size in blank.shape]
    nearby = ndimage.maximum_filter(np.minimum(_local_median(blank, 1, 3), lit), reach)
    is_sudden = is_dim & (blank < SHADOW * nearby) & (nearby > 3 * SHADOW * lit)
    # A lone dead pixel in a bowtie's dim wing must not spread over it.
    return np.asarray(
        ndimage.binary_propagation(is_sudden, mask=is_dim) | (blank <= NO_LIGHT * lit)
    )


def borders_of(is_bad: Array) -> Array:
    """Return those of the bad pixels that reach a side of the detector, or fill its end rows."""
    sides = (np.logical_and.accumulate(is_bad[:, ::n], axis=1)[:, ::n] for n in (1, -1))
    return np.asarray(np.logical_or(*sides))


def bad_pixels(blank: Array, survey: Survey, axis: float | None, is_clipped: bool) -> Array:
    """Return a (row, channel) mask of the dead, hot, stuck and fluctuating pixels.

    `blank` is the count in air. `axis` is the channel onto which the axis projects, if known.
    `is_clipped` says that the detector saturates, so that pixels in air seem stuck.
    """
    rows = 3 if blank.shape[0] >= 3 else 1
    means, spread = survey.means, survey.spread
    mean = means.mean(axis=0)
    usual, usual_spread = _local_median(mean, rows, 7), _local_median(spread, rows, 7)
    bad = (mean < 0.01 * usual) & (usual > 1e-4)
    bad |= mean > 1.25 * np.maximum(usual, 1)
    is_dark_in_flat = blank < 0.1 * _local_median(blank, rows, 7)
    if blank.shape[1] < FEWEST_CHANNELS:
        return np.asarray(bad | is_dark_in_flat)
    is_noisy = survey.is_noisy
    is_stuck = (spread < 0.02 * usual_spread) & (abs(mean - usual) > 0.05 * usual)
    is_stuck |= (spread == 0) & (mean > 0.01) & (is_noisy and np.mean(spread == 0) < 0.1)
    bad |= is_stuck & ~(is_clipped & (mean > 0.95 * np.percentile(mean, 98)) & (mean < 1.1))
    if rows > 1:  # a pixel that differs from all neighbours, by one factor in all segments
        factors = means / np.maximum(_local_median(means, 1, 3), 1e-6) - 1
        factor = factors.mean(axis=0)
        alone = abs(mean / np.maximum(_local_median(mean, 3, 1), 1e-6) - 1) > 0.2
        steady = np.ptp(factors, axis=0) < abs(factor)
        bad |= alone & (abs(factor) > 0.2) & steady
    nearby = ndimage.rank_filter(survey.jitter, -3, (1, 9), mode="mirror")
    # The wall of a centred tube stays on one pixel, which fluctuates if the views shake.
    is_on_wall = abs(ndimage.correlate1d(mean, [1, 0, -1], mode="nearest")) > WALL
    bad |= (survey.jitter > FLUCTUATING * nearby) & is_noisy & (nearby > 0) & ~is_on_wall
    is_dead, is_rod = _dark_patches(survey, axis)
    is_dead |= _dark_corners(means)
    return np.asarray((bad | is_dead) & ~is_rod | is_dark_in_flat)


def _dark_corners(means: Array) -> Array:
    """Return the corners that a round aperture shades, in a scan whose flat does not show it.

    They are darker in every segment than what lies further in, along both edges.
    """
    is_shaded = np.zeros(means.shape[1:], bool)
    rows, channels = means.shape[1] // 8, means.shape[2] // 8
    if min(rows, channels) < 4:
        return is_shaded
    brightest = means.max(axis=0)
    for down, across in product((1, -1), repeat=2):
        corner = brightest[::down, ::across][:rows, :channels]
        inside = min(np.median(corner[-1]), np.median(corner[:, -1]))
        labels, _ = ndimage.label(corner < 0.8 * inside)
        own = labels == labels[0, 0]
        if corner[0, 0] < 0.5 * inside and not (own[-1].any() or own[:, -1].any()):
            is_shaded[::down, ::across][:rows, :channels] = ndimage.binary_dilation(own)
    return is_shaded


def _dark_patches(survey: Survey, axis: float | None) -> tuple[Array, Array]:
    """Return the wide patches that are dark in every view: the dead ones, and the object's.

    An opaque rod on the axis is told from a dead patch by its place, or by the partial shadow at
    its sides.
    """
    mean = survey.means.mean(axis=0)
    around = ndimage.grey_closing(mean, (1, max(mean.shape[1] // 4, 9) | 1), mode="mirror")
    labels, _ = ndimage.label((mean < SHADOW * around) & (around > 1e-3) & ~survey.is_bad)
    is_dead, is_rod = np.zeros((2, *mean.shape), bool)
    for number, (rows, channels) in enumerate(ndimage.find_objects(labels), 1):
        if (half := (channels.stop - channels.start) / 2) < 1:
            continue
        reach = rows, slice(max(channels.start - 3, 0), channels.stop + 3)
        own = labels[reach] == number
        near, far = (ndimage.maximum_filter1d(own, size, axis=1) for size in (3, 7))
        rims = mean[reach][near & ~own], mean[reach][far & ~near]
        is_sharp = bool(rims[1].size) and np.median(rims[0]) > 0.6 * np.median(rims[1])
        from_axis = np.inf if axis is None else abs(channels.start + half - 0.5 - axis)
        if from_axis < 1 or (from_axis < half and not is_sharp):
            is_rod[reach] |= far
        elif is_sharp:
            is_dead[reach] |= own
    return is_dead, is_rod
