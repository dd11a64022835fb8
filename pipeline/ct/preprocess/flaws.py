"""Finding a detector's and a source's flaws in the data themselves.

All of it works on a *survey*: the mean transmission of each of a few stretches of the scan, as
(stretch, row, channel). A flaw stays on its pixel in every stretch, where the object moves on.
"""

import math

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array

MAD_TO_SIGMA = 1.4826
QUARTILE_OF_NOISE = 0.3186  # of its size, in standard deviations
TREND_STEPS = 120
FEWEST_SAMPLES = 8  # along a line, to tell its noise


def robust_sigma(values: Array) -> float:
    return float(MAD_TO_SIGMA * np.median(abs(values))) if values.size else 0.0


def _around(frames: Array, rows: int, channels: int) -> Array:
    size = (1,) * (frames.ndim - 2) + (rows, channels)
    return np.asarray(ndimage.median_filter(frames, size, mode="mirror"))


def bad_pixels(blank: Array, survey: Array, spread: Array) -> Array:
    """Dead, hot and stuck pixels. `spread` is the range of each one's transmission over the
    scan.
    """
    rows = 3 if blank.shape[0] >= 3 else 1
    mean = survey.mean(axis=0)
    usual, usual_spread = _around(mean, rows, 7), _around(spread, rows, 7)
    bad = blank < 0.1 * _around(blank, rows, 7)
    bad |= (mean < 0.01 * usual) & (usual > 1e-4)
    bad |= mean > 1.25 * np.maximum(usual, 1)
    bad |= (spread < 0.02 * usual_spread) & (abs(mean - usual) > 0.05 * usual)
    if rows > 1:  # alone in its row and in its channel, and by the same factor all scan long
        factors = survey / np.maximum(_around(survey, 1, 3), 1e-6) - 1
        factor = factors.mean(axis=0)
        alone = abs(mean / np.maximum(_around(mean, 3, 1), 1e-6) - 1) > 0.2
        steady = np.ptp(factors, axis=0) < abs(factor)
        bad |= alone & (abs(factor) > 0.2) & steady
    return np.asarray(bad)


def mended(frames: Array, bad: Array) -> Array:
    """(frame, row, channel), changed in place: bad pixels drawn from the good ones in their row.

    A row with no good pixel takes the nearest row that has some.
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


def interpolated(logs: Array, gaps: Array) -> Array:
    """Fill the gaps in (view, row, channel) line integrals, in place, from the rays around them.

    Each axis gives a linear interpolation, and the one across the shortest gap counts most.
    """
    while gaps.any() and not gaps.all():
        places = np.nonzero(gaps)
        sums, weights = np.zeros((2, len(places[0])))
        # The object moves further from one view to the next than from one pixel to the next.
        for axis, trust in enumerate((0.25, 1, 1)):
            before, low = _nearest_measured(logs, gaps, places, axis, -1)
            after, high = _nearest_measured(logs, gaps, places, axis, 1)
            closeness = before + after
            span = np.where(
                before * after > 0, before * after / closeness.clip(1e-30), closeness / 8
            )
            weights += trust * span**2
            sums += trust * span**2 * (before * low + after * high) / closeness.clip(1e-30)
        logs[places] = sums / weights.clip(1e-30)
        gaps = np.zeros_like(gaps)
        gaps[places] = weights == 0
    return logs


def _nearest_measured(
    logs: Array, gaps: Array, places: tuple[Array, ...], axis: int, step: int
) -> tuple[Array, Array]:
    """Return 1 / distance, and the value, of the next measured ray in one direction; or 0 and 0."""
    turned = [slice(None, None, -step if a == axis else 1) for a in range(3)]
    count = np.arange(1, gaps.shape[axis] + 1, dtype=np.int32)
    count = count.reshape([-1 if a == axis else 1 for a in range(3)])
    last = np.maximum.accumulate(count * ~gaps[*turned], axis)
    found, distance = (values[*turned][places] for values in (last > 0, count - last))
    source = [at + step * distance * found * (a == axis) for a, at in enumerate(places)]
    return found / distance, np.where(found, logs[*source], 0)


def air_pixels(logs: Array, good: Array) -> Array:
    """Pixels that see no object in any stretch. `logs` is the survey as line integrals."""
    smooth = ndimage.uniform_filter1d(logs, 5, axis=2)
    level = np.percentile(smooth, 5, axis=(1, 2), keepdims=True)
    if abs(level).min() > 0.15:  # the brightest pixels are not air either
        return np.zeros_like(good)
    slack = 0.005 + 2 * robust_sigma(logs - smooth)
    clear = ndimage.maximum_filter1d((smooth - level).max(axis=0), 5, axis=1) < slack
    return np.asarray(clear & good)


def stripes(logs: Array) -> Array | None:
    """What each pixel adds to every line integral, or None if no more than noise explains.

    Stripes must show in nearly all pixels, so the test looks at the quietest quarter, and at
    the air. They are
    then what a piecewise straight fit to the mean view leaves over. That fit follows the edge of
    a centred round object, which also stays on its pixel, to within a few stripes' height.
    """
    found = None
    # Along the rows first: there the object is usually the smoother. On fewer channels than this,
    # an object is itself as jagged as stripes are.
    for axis, fewest in (1, 16), (2, 96):
        if len(logs) >= 4 and logs.shape[axis] >= fewest and logs.shape[2] >= 64:
            part = _stripes_along((logs if found is None else logs - found).swapaxes(axis, 2))
            if part is not None:
                found = (part.T if axis == 1 else part) + (0 if found is None else found)
    return found


def _stripes_along(logs: Array) -> Array | None:
    mean, rough = logs.mean(axis=0), np.diff(logs, 4, axis=-1)
    surety = abs(rough.mean(axis=0)) / (rough.std(axis=0, ddof=1) / np.sqrt(len(logs)) + 1e-9)
    depth = ndimage.maximum_filter1d(mean, 5, axis=-1)[:, 2:-2]
    clearest = depth <= np.percentile(depth, 10)  # air, where there is any
    height = min(_jagged(mean, 4), 2 * robust_sigma(rough.mean(axis=0)[clearest]) / math.sqrt(70))
    everywhere = np.percentile(surety, 25) > 2 * QUARTILE_OF_NOISE
    if not everywhere or np.median(surety[clearest]) < 2 / MAD_TO_SIGMA or height < 5e-4:
        return None
    # A detector's blur makes stripes wider and taller than their fourth difference shows.
    return _off_trend(mean, min(_jagged(mean, 2), 2.5 * height))


def _jagged(frame: Array, order: int) -> float:
    """The spread that white noise would need to give the least of these differences."""
    quartile = np.percentile(abs(np.diff(frame, order, axis=-1)), 25)
    return float(quartile / QUARTILE_OF_NOISE / math.sqrt(math.comb(2 * order, order)))


def _off_trend(frame: Array, weight: float) -> Array:
    """The residual of ℓ1 trend filtering (Kim et al. 2009) of each row, by FISTA on its dual."""

    def residual(dual: Array) -> Array:
        return np.diff(np.pad(dual, ((0, 0), (2, 2))), 2)

    dual = ahead = np.zeros((len(frame), frame.shape[1] - 2), np.float32)
    for n in range(TREND_STEPS):
        new = np.clip(ahead + np.diff(frame - residual(ahead), 2) / 16, -weight, weight)
        dual, ahead = new, new + n / (n + 3) * (new - dual)
    return residual(dual).astype(np.float32)


def photons_per_count(logs: Array, counts: Array) -> float:
    """The factor that makes counts as noisy as photons would be, from a few whole views.

    A fourth difference along the channels leaves little of the object, and the median ignores that.
    """
    if logs.shape[2] < FEWEST_SAMPLES:
        return 1.0
    rough = np.diff(logs, 4, axis=2) / np.sqrt(70)
    level = ndimage.uniform_filter1d(np.nan_to_num(counts), 5, axis=2)[:, :, 2:-2]
    sigma = robust_sigma((rough * np.sqrt(np.maximum(level, 0)))[(level > 0) & (abs(rough) > 0)])
    return 1 / sigma**2 if sigma > 0 else np.inf
