"""This module tells at next to no cost whether a scan's views shake.

A turning object changes its outline smoothly, so a high-order difference along the views leaves
little of it. What a shake leaves there is the outline's gradient, times the shift.
"""

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Outline
from sinoflow.pipeline.ct.preprocess.robust import differences
from sinoflow.pipeline.grid import Array

ORDER = 4  # of that difference
PATH_VIEWS = 3  # σ of the Gaussian that tells the stated path from its own shake
MEDIAN_PER_SIGMA = 0.6745  # the median size of a standard normal variable
FEWEST_VIEWS, FEWEST_PIXELS = 24, 12
LEAST_SHARE = 0.4  # of the difference's power, that shifts must explain


def shaking_pixels(geometry: Geometry, outline: Outline, used: Array) -> float:
    """Return the rms shift from view to view that the poses do not explain, or 0 if none shows."""
    if len(used) < FEWEST_VIEWS:
        return 0.0
    poses = geometry.poses.select(used)
    stated = np.nan_to_num(poses.pixels_of(poses.focus_mm[None])[:, 0]) * geometry.is_posed
    profiles = outline.by_channel[used], outline.by_row[used]
    return max(_shaking(own, stated[:, n]) for n, own in enumerate(profiles))


def _shaking(profiles: Array, stated: Array) -> float:
    """Return the rms shake of (view, pixel) profiles, whose object lies on the `stated` pixels."""
    if profiles.shape[1] < FEWEST_PIXELS:
        return 0.0
    width = max(profiles.shape[1] / 40, 1.5)
    smooth = ndimage.gaussian_filter1d(profiles, width, axis=1, mode="nearest")
    gradients = ndimage.gaussian_filter1d(profiles, width, axis=1, order=1, mode="nearest")
    stated_shake = stated - ndimage.gaussian_filter1d(stated, PATH_VIEWS, mode="nearest")
    rough = differences(smooth + gradients * stated_shake[:, None], ORDER, axis=0)
    gradients = gradients[ORDER // 2 : -ORDER // 2]
    powers = np.square(gradients, dtype=float).sum(axis=1) + 1e-300
    shifts = (rough * gradients).sum(axis=1) / powers
    shares = shifts**2 * powers / (np.square(rough, dtype=float).sum(axis=1) + 1e-300)
    is_shake = np.median(shares) > LEAST_SHARE
    return float(np.median(abs(shifts)) / MEDIAN_PER_SIGMA) if is_shake else 0.0
