"""This module finds the stripes that all pixels have, where the flat field is a little wrong.

A stripe in the sinogram becomes a ring in the image. The functions work on a survey's line
integrals, as (segment, row, channel).
"""

import numpy as np
from scipy import linalg, ndimage

from sinoflow.pipeline.ct.preprocess.robust import (
    MAD_TO_SIGMA,
    QUARTILE_OF_NOISE,
    differences,
    robust_sigma,
    roughness,
)
from sinoflow.pipeline.grid import Array

LEAST_HEIGHT = 5e-4
ROUNDS = 6
STIFFEST = 400.0  # the most that a difference weighs against a stripe


def dense_stripes(line_integrals: Array) -> Array | None:
    """Return what each (row, channel) adds to every line integral, or None if noise explains it.

    The stripes must show in nearly all pixels, so the test looks at the quietest quarter, and at
    the air. They are then what a smooth fit leaves of the mean view. The fit gives way wherever
    the mean view bends far more than stripes make it, as at a wire on the axis.
    """
    segments, rows, channels = line_integrals.shape
    if segments < 4 or channels < 64:
        return None
    # On fewer pixels than these, an object is itself as jagged as stripes are.
    across = channels >= 96 and _height(line_integrals)
    along = rows >= 16 and _height(line_integrals.swapaxes(1, 2))
    if not (across or along):
        return None
    mean, found = line_integrals.mean(axis=0, dtype=float), np.zeros((rows, channels))
    if rows >= 3:  # first along the rows, where the object is usually the smoother
        height = along or min(roughness(differences(mean, 2), 1, axis=0), across)
        found = _residual(mean.T, height, 2 if rows >= 16 else 1, (9, 1)).T
        if not along:  # in so few rows, what is alike in many channels may be a layer of the object
            found -= ndimage.uniform_filter1d(found, max(channels // 6, 31), axis=1)
    if across:
        height = min(roughness(mean - found, 2), 2.5 * roughness(mean - found, 4), across)
        found += _residual(mean - found, height, 2, (1, 3))
    return found.astype(np.float32)


def _height(line_integrals: Array) -> float:
    """Return the σ of the stripes that show along the last axis, or 0 if it may be noise."""
    mean, fourth = line_integrals.mean(axis=0), differences(line_integrals, 4)
    error = fourth.std(axis=0, ddof=1) / np.sqrt(len(line_integrals)) + 1e-10
    t_statistic = abs(fourth.mean(axis=0)) / error
    depth = ndimage.maximum_filter1d(mean, 5, axis=-1)[:, 2:-2]
    clearest = depth <= np.percentile(depth, 10)  # air, where there is any
    height = min(roughness(mean, 4), 2 * robust_sigma(fourth.mean(axis=0)[clearest]))
    is_everywhere = np.percentile(t_statistic, 25) > 2 * QUARTILE_OF_NOISE
    is_in_air = np.median(t_statistic[clearest]) > 2 / MAD_TO_SIGMA
    if not (is_everywhere and is_in_air and height > LEAST_HEIGHT):
        return 0.0
    # A detector's blur makes stripes wider and taller than their fourth difference shows.
    return min(roughness(mean, 2), 2.5 * height)


def _residual(frame: Array, height: float, order: int, pooled: tuple[int, int]) -> Array:
    """Return what a smooth fit to each line of a frame leaves of it.

    The fit m minimises Σ (frame − m)² / height² + Σ (Dm)² / v, where D takes differences of this
    order. The variance v is that of the last fit's own differences, over `pooled` neighbours. It
    falls toward 0 where stripes explain the frame, and stays large at an edge.
    """
    fit, height = frame, max(height, 1e-12)
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    for _ in range(ROUNDS):
        bend = ndimage.uniform_filter(np.diff(fit, order) ** 2, pooled, mode="nearest")
        weights = 1 / (1 / STIFFEST + bend.clip(0) / (2 * height**2))
        bands = np.zeros((order + 1, *frame.shape))
        bands[0] = 1
        for low in range(order + 1):
            for high in range(low, order + 1):
                part = bands[high - low, :, low : low + weights.shape[1]]
                part += stencil[low] * stencil[high] * weights
        solved = linalg.solveh_banded(bands.reshape(order + 1, -1), frame.ravel(), lower=True)
        fit = solved.reshape(frame.shape)
    return np.asarray(frame - fit)
