"""The weights of a tube of response across a plane's voxels, tabulated by width and position.

A tube is taken as a quadratic B-spline of the right variance. Its spectrum is nearly 0 at the
spacing of the lines, as that of real crystals is, so the sum over all lines shows no ripple.
"""

from functools import cache

import numpy as np
from scipy.interpolate import BSpline

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import aligned_zeros

PHASES = 32  # positions within a voxel
LEVELS_PER_VOXEL = 16  # of the tube's σ
#: For each number of taps, the widest level that it holds. Such a tube loses about 1% of its tails.
WIDEST_LEVEL = {4: 11, 6: 18, 8: 26, 16: 56}


def taps_for(sigma_voxels: float) -> int:
    """Return the taps that hold a tube of this σ. A wider one than any hold is narrowed."""
    level = sigma_voxels * LEVELS_PER_VOXEL
    return next((taps for taps, most in WIDEST_LEVEL.items() if level <= most), max(WIDEST_LEVEL))


def table_start(taps: int) -> int:
    """Return where the table for so many taps begins in `profile_tables`."""
    return sum((most + 1) * PHASES * own for own, most in WIDEST_LEVEL.items() if own < taps)


@cache
def profile_tables() -> Array:
    """Return the tables for all numbers of taps, end to end."""
    values = np.concatenate([_table(taps).ravel() for taps in WIDEST_LEVEL])
    tables = aligned_zeros(values.shape)
    tables[:] = values
    return tables


def _table(taps: int) -> Array:
    """Return the weights as (level, phase, tap). Those of each profile add up to 1.

    The tube's middle lies between the two middle taps. A level has the same weights in every table.
    """
    table = np.zeros((WIDEST_LEVEL[taps] + 1, PHASES, taps))
    below = BSpline.basis_element([-1.5, -0.5, 0.5, 1.5]).antiderivative()
    for level in range(len(table)):
        own = taps_for(level / LEVELS_PER_VOXEL)
        edges = np.arange(own + 1) - (own - 1) / 2 - (np.arange(PHASES)[:, None] + 0.5) / PHASES
        width = 2 * max(level, 0.25) / LEVELS_PER_VOXEL  # the spline's σ is half of this
        shares = np.diff(below(np.clip(edges / width, -1.5, 1.5)))
        first = (taps - own) // 2
        table[level, :, first : first + own] = shares / shares.sum(axis=1, keepdims=True)
    return table
