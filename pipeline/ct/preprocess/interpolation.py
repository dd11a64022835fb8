"""These functions fill in the rays that have no value, from those around them."""

import numpy as np

from sinoflow.pipeline.grid import Array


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
