"""Estimates of the spread of values, which a few outliers do not move."""

import math

import numpy as np

from sinoflow.pipeline.grid import Array

MAD_TO_SIGMA = 1.4826
QUARTILE_OF_NOISE = 0.3186  # the lower quartile of |x| for Gaussian noise, in its σ


def robust_sigma(values: Array) -> float:
    """Return the standard deviation of zero-mean values, from their median absolute value."""
    return float(MAD_TO_SIGMA * np.median(abs(values))) if values.size else 0.0


def differences(values: Array, order: int, axis: int = -1) -> Array:
    """Return differences of this order, scaled so that white noise keeps its variance."""
    return np.asarray(np.diff(values, order, axis=axis) / math.sqrt(math.comb(2 * order, order)))


def roughness(values: Array, order: int, axis: int = -1) -> float:
    """Return the σ of white noise whose differences of this order have the same lower quartile."""
    return float(np.percentile(abs(differences(values, order, axis)), 25) / QUARTILE_OF_NOISE)
