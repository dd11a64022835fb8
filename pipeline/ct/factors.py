"""Puts `data.weights` into the statistics, as a factor on each ray's misfit.

Least squares has it in the ray's weight. A Poisson misfit is w times as large if the count and its
mean both are, so there it multiplies the counts, the background and the blank.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from sinoflow.pipeline.ct.sinogram import Sinogram
from sinoflow.pipeline.grid import Array

_Read = Callable[[Array, slice], list[Array]]


def times_factors(sinogram: Sinogram, read: _Read, kept: int) -> _Read:
    """Return a reader whose arrays are multiplied by any factors, but for the first `kept`."""
    return partial(_multiplied, sinogram, read, kept) if sinogram.has_factors else read


def weighted_outputs(sinogram: Sinogram, views: Array, rows: slice) -> list[Array]:
    """Return each ray's factor on the blank: its own, times the source's output."""
    factors, output = _factors(sinogram, views, rows), sinogram.output
    return [factors if output is None else factors * output[views, None, None]]


def _multiplied(
    sinogram: Sinogram, read: _Read, kept: int, views: Array, rows: slice
) -> list[Array]:
    arrays, factors = read(views, rows), _factors(sinogram, views, rows)
    return arrays[:kept] + [values * factors for values in arrays[kept:]]


def _factors(sinogram: Sinogram, views: Array, rows: slice) -> Array:
    """Return the factors, with 1 for the rays that Method 2 has added."""
    return np.nan_to_num(sinogram.read(["factors"], views, rows)[0], nan=1)
