"""These functions find a detector's and a source's defects in the data themselves.

They work on a *survey*: the mean transmission of each of a few *segments* of consecutive views, as
(segment, row, channel). A defect stays on its pixel in every segment, while the object moves.
"""

import math

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array

MAD_TO_SIGMA = 1.4826
QUARTILE_OF_NOISE = 0.3186  # the lower quartile of |x| for Gaussian noise, in its σ
TREND_STEPS = 120
FEWEST_SAMPLES = 8  # along a line, to estimate its noise


def robust_sigma(values: Array) -> float:
    """Return the standard deviation of zero-mean values, from their median absolute value."""
    return float(MAD_TO_SIGMA * np.median(abs(values))) if values.size else 0.0


def _local_median(frames: Array, rows: int, channels: int) -> Array:
    size = (1,) * (frames.ndim - 2) + (rows, channels)
    return np.asarray(ndimage.median_filter(frames, size, mode="mirror"))


def bad_pixels(blank: Array, survey: Array, spread: Array) -> Array:
    """Return a (row, channel) mask of the dead, hot and stuck pixels.

    `blank` is the count in air, and `spread` is the range of each pixel's transmission over the
    scan.
    """
    rows = 3 if blank.shape[0] >= 3 else 1
    mean = survey.mean(axis=0)
    usual, usual_spread = _local_median(mean, rows, 7), _local_median(spread, rows, 7)
    bad = blank < 0.1 * _local_median(blank, rows, 7)
    bad |= (mean < 0.01 * usual) & (usual > 1e-4)
    bad |= mean > 1.25 * np.maximum(usual, 1)
    bad |= (spread < 0.02 * usual_spread) & (abs(mean - usual) > 0.05 * usual)
    if rows > 1:  # a pixel that differs from all neighbours, by one factor in all segments
        factors = survey / np.maximum(_local_median(survey, 1, 3), 1e-6) - 1
        factor = factors.mean(axis=0)
        alone = abs(mean / np.maximum(_local_median(mean, 3, 1), 1e-6) - 1) > 0.2
        steady = np.ptp(factors, axis=0) < abs(factor)
        bad |= alone & (abs(factor) > 0.2) & steady
    return np.asarray(bad)


def interpolate_bad_pixels(frames: Array, bad: Array) -> Array:
    """Interpolate over the bad pixels of (frame, row, channel) along their rows, in place.

    A row with no good pixel takes the nearest row that has some. The frames are returned.
    """
    channels, lost = np.arange(bad.shape[1]), bad.all(axis=1)
    for row in np.flatnonzero(bad.any(axis=1) & ~lost):
        good = channels[~bad[row]]
        place = np.interp(channels[bad[row]], good, np.arange(len(good)))
        left = place.astype(int)
        low, high = (
            frames[:, row, good[left]],
            frames[:, row, good[np.minimum(left + 1, len(good) - 1)]],
        )
        frames[:, row, bad[row]] = low + (place - left) * (high - low)
    if lost.any() and not lost.all():
        alive = np.flatnonzero(~lost)
        frames[:, lost] = frames[
            :, alive[abs(np.flatnonzero(lost)[:, None] - alive).argmin(axis=1)]
        ]
    return frames


def interpolate_gaps(line_integrals: Array, gaps: Array) -> Array:
    """Fill the gaps in (view, row, channel) line integrals, in place, from the rays around them.

    Each axis gives a linear interpolation, and the one across the shortest gap counts most.
    """
    while gaps.any() and not gaps.all():
        places = np.nonzero(gaps)
        sums, weights = np.zeros((2, len(places[0])))
        # The object moves further from one view to the next than from one pixel to the next.
        for axis, trust in enumerate((0.25, 1, 1)):
            before, low = _nearest_measured(line_integrals, gaps, places, axis, -1)
            after, high = _nearest_measured(line_integrals, gaps, places, axis, 1)
            closeness = before + after
            span = np.where(
                before * after > 0, before * after / closeness.clip(1e-30), closeness / 8
            )
            weights += trust * span**2
            sums += trust * span**2 * (before * low + after * high) / closeness.clip(1e-30)
        line_integrals[places] = sums / weights.clip(1e-30)
        gaps = np.zeros_like(gaps)
        gaps[places] = weights == 0
    return line_integrals


def _nearest_measured(
    line_integrals: Array, gaps: Array, places: tuple[Array, ...], axis: int, step: int
) -> tuple[Array, Array]:
    """Return 1 / distance, and the value, of the next measured ray in one direction; or 0 and 0."""
    turned = [slice(None, None, -step if a == axis else 1) for a in range(3)]
    count = np.arange(1, gaps.shape[axis] + 1, dtype=np.int32)
    count = count.reshape([-1 if a == axis else 1 for a in range(3)])
    last = np.maximum.accumulate(count * ~gaps[*turned], axis)
    found, distance = (values[*turned][places] for values in (last > 0, count - last))
    source = [at + step * distance * found * (a == axis) for a, at in enumerate(places)]
    return found / distance, np.where(found, line_integrals[*source], 0)


def air_pixels(line_integrals: Array, good: Array) -> Array:
    """Return a (row, channel) mask of the good pixels that see no object in any segment.

    `line_integrals` is the negative logarithm of the survey.
    """
    smooth = ndimage.uniform_filter1d(line_integrals, 5, axis=2)
    level = np.percentile(smooth, 5, axis=(1, 2), keepdims=True)
    if abs(level).min() > 0.15:  # the brightest pixels are not air either
        return np.zeros_like(good)
    slack = 0.005 + 2 * robust_sigma(line_integrals - smooth)
    clear = ndimage.maximum_filter1d((smooth - level).max(axis=0), 5, axis=1) < slack
    return np.asarray(clear & good)


def stripes(line_integrals: Array) -> Array | None:
    """Return what each (row, channel) adds to every line integral, or None if noise explains it.

    Such stripes in the sinogram become rings in the image. They must show in nearly all pixels, so
    the test looks at the quietest quarter, and at the air. They are then the residual of a
    piecewise linear fit to the mean view. That fit follows the edge of a centred round object,
    which also stays on its pixel, to within a few times the stripes' height.
    """
    found = None
    # Along the rows first: there the object is usually the smoother. On fewer channels than this,
    # an object is itself as jagged as stripes are.
    for axis, fewest in (1, 16), (2, 96):
        if (
            len(line_integrals) >= 4
            and line_integrals.shape[axis] >= fewest
            and line_integrals.shape[2] >= 64
        ):
            part = _stripes_along(
                (line_integrals if found is None else line_integrals - found).swapaxes(axis, 2)
            )
            if part is not None:
                found = (part.T if axis == 1 else part) + (0 if found is None else found)
    return found


def _stripes_along(line_integrals: Array) -> Array | None:
    """Return the stripes that show along the last axis, or None if they are not significant."""
    mean, differences = line_integrals.mean(axis=0), np.diff(line_integrals, 4, axis=-1)
    t_statistic = abs(differences.mean(axis=0)) / (
        differences.std(axis=0, ddof=1) / np.sqrt(len(line_integrals)) + 1e-9
    )
    depth = ndimage.maximum_filter1d(mean, 5, axis=-1)[:, 2:-2]
    clearest = depth <= np.percentile(depth, 10)  # air, where there is any
    height = min(
        _roughness(mean, 4), 2 * robust_sigma(differences.mean(axis=0)[clearest]) / math.sqrt(70)
    )
    everywhere = np.percentile(t_statistic, 25) > 2 * QUARTILE_OF_NOISE
    if not everywhere or np.median(t_statistic[clearest]) < 2 / MAD_TO_SIGMA or height < 5e-4:
        return None
    # A detector's blur makes stripes wider and taller than their fourth difference shows.
    return _trend_residual(mean, min(_roughness(mean, 2), 2.5 * height))


def _roughness(frame: Array, order: int) -> float:
    """Return the σ of white noise whose differences of this order have the same lower quartile."""
    quartile = np.percentile(abs(np.diff(frame, order, axis=-1)), 25)
    return float(quartile / QUARTILE_OF_NOISE / math.sqrt(math.comb(2 * order, order)))


def _trend_residual(frame: Array, weight: float) -> Array:
    """Return each row's residual after ℓ1 trend filtering (Kim et al. 2009).

    The fit is found by FISTA on the dual problem.
    """

    def residual(dual: Array) -> Array:
        return np.diff(np.pad(dual, ((0, 0), (2, 2))), 2)

    dual = extrapolated = np.zeros((len(frame), frame.shape[1] - 2), np.float32)
    for n in range(TREND_STEPS):
        new = np.clip(
            extrapolated + np.diff(frame - residual(extrapolated), 2) / 16, -weight, weight
        )
        dual, extrapolated = new, new + n / (n + 3) * (new - dual)
    return residual(dual).astype(np.float32)


def photons_per_count(line_integrals: Array, counts: Array) -> float:
    """Return the gain that gives the counts the variance of Poisson photons.

    Both arrays are a few whole views, as (view, row, channel). A fourth difference along the
    channels leaves little of the object, and the median ignores what is left.
    """
    if line_integrals.shape[2] < FEWEST_SAMPLES:
        return 1.0
    differences = np.diff(line_integrals, 4, axis=2) / np.sqrt(70)
    level = ndimage.uniform_filter1d(np.nan_to_num(counts), 5, axis=2)[:, :, 2:-2]
    sigma = robust_sigma(
        (differences * np.sqrt(np.maximum(level, 0)))[(level > 0) & (abs(differences) > 0)]
    )
    return 1 / sigma**2 if sigma > 0 else np.inf
