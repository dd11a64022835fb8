"""The weights of a tube of response across a plane's voxels, tabulated by width and position.

A tube is taken as a quadratic B-spline of the right variance. Its spectrum is nearly 0 at the
spacing of the lines, as that of real crystals is, so the sum over all lines shows no ripple.
"""

from functools import cache
from itertools import accumulate

import numpy as np
from scipy.interpolate import BSpline

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import aligned_zeros

PHASES = 32  # positions within a voxel
LEVELS_PER_VOXEL = 16  # of the tube's σ
#: For each number of taps, the widest level that it holds. Such a tube is cut off beyond two σ.
#: Profiles across have an odd number, about the nearest voxel, and those along z an even one.
WIDEST_ACROSS, WIDEST_ALONG = {5: 15, 9: 31, 17: 58}, {4: 11, 8: 27, 16: 58}
TILE = 4  # voxels along each side
NEWTON_STEPS = 8


def entry_size(taps: int) -> int:
    """Return the values that a profile takes in its table: its taps, after any zeros."""
    return -(-taps // TILE) * TILE


_SIZES = {
    taps: (most + 1) * PHASES * entry_size(taps)
    for taps, most in (WIDEST_ALONG | WIDEST_ACROSS).items()
}
#: Where the table for each number of taps begins.
TABLE_STARTS = dict(zip(_SIZES, accumulate(_SIZES.values(), initial=0), strict=False))


@cache
def profile_tables() -> Array:
    """Return all tables end to end, each as (level, phase, entry).

    A profile across has three zeros before it and three after, so it can be read with a shift.
    """
    tables = aligned_zeros((sum(_SIZES.values()) + TILE,))
    for widest in WIDEST_ALONG, WIDEST_ACROSS:
        for taps, most in widest.items():
            table = tables[TABLE_STARTS[taps] :][: _SIZES[taps]].reshape(most + 1, PHASES, -1)
            for level in range(most + 1):  # a level has the same weights in all of an axis's tables
                own = next(count for count, limit in widest.items() if level <= limit)
                first = entry_size(taps) - (taps + own) // 2
                table[level, :, first : first + own] = _profiles(level, own)
    return tables


@cache
def _profiles(level: int, taps: int) -> Array:
    """Return the (phase, tap) shares of the voxels, tilted to keep the uncut mean and variance."""
    below = BSpline.basis_element([-1.5, -0.5, 0.5, 1.5]).antiderivative()
    places = np.arange(3 * taps) - 1.5 * taps + 1 - (np.arange(PHASES)[:, None] + 0.5) / PHASES
    width = 2 * max(level, 0.25) / LEVELS_PER_VOXEL  # the spline's σ is half of this
    low, high = (below(np.clip((places + side) / width, -1.5, 1.5)) for side in (-0.5, 0.5))
    powers = places[..., None] ** np.arange(3)
    wanted = np.einsum("pt,ptk->pk", high - low, powers)
    shares, powers = (high - low)[:, taps:-taps], powers[:, taps:-taps]
    for _ in range(NEWTON_STEPS):
        missing = wanted - np.einsum("pt,ptk->pk", shares, powers)
        slopes = np.einsum("pt,ptk,ptl->pkl", shares, powers, powers) + 1e-9 * np.eye(3)
        shares = shares * np.exp(powers @ np.linalg.solve(slopes, missing[..., None]))[..., 0]
    return np.asarray(shares)
