"""This module tells at next to no cost whether a scan's views shake.

A turning object changes its outline smoothly, so a high difference along the views leaves little of
it. What a shake leaves there is the outline's own slope, times the shift.
"""

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Outline
from sinoflow.pipeline.ct.preprocess.robust import differences
from sinoflow.pipeline.grid import Array

ORDER = 4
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
    smooth, slopes = (
        ndimage.gaussian_filter1d(profiles, width, 1, n, mode="nearest") for n in (0, 1)
    )
    rough = differences(
        smooth + slopes * (stated - ndimage.gaussian_filter1d(stated, 3, mode="nearest"))[:, None],
        ORDER,
        axis=0,
    )
    slopes = slopes[ORDER // 2 : -ORDER // 2]
    powers = np.square(slopes, dtype=float).sum(axis=1) + 1e-300
    shifts = (rough * slopes).sum(axis=1) / powers
    shares = shifts**2 * powers / (np.square(rough, dtype=float).sum(axis=1) + 1e-300)
    return float(np.median(abs(shifts)) / 0.6745) if np.median(shares) > LEAST_SHARE else 0.0
