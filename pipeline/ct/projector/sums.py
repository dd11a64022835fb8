"""These inner loops sum the columns of a beam's taps into a profile, and spread it back."""

import numpy as np

from sinoflow.pipeline.ct.projector.taps import Scratch
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.columns import column_loop
from sinoflow.pipeline.jit.simd import Vector, inline, load, splat, store

TAPS_AHEAD = 3
_sum_one, _spread_one = (column_loop(spreading, 1, TAPS_AHEAD) for spreading in (False, True))
_sum_two, _spread_two = (column_loop(spreading, 2, TAPS_AHEAD) for spreading in (False, True))


@inline
def _sum_candidates(work: Scratch, weights: Array, count: int, profile: Array, margin: int) -> None:
    """Do `sum_taps` for one vector of slices, where dropping empty taps costs more than it saves.

    Four sums run side by side, since each must wait for its last step.
    """
    a = b = c = d = splat(0)
    for n in range(0, count, 4):
        a += _candidate(work, weights, n)
        b += _candidate(work, weights, n + 1)
        c += _candidate(work, weights, n + 2)
        d += _candidate(work, weights, n + 3)
    store(profile, margin, a + b + (c + d))


@inline
def _candidate(work: Scratch, weights: Array, n: int) -> Vector:
    return load(work.tile, work.places[np.uint64(n)]) * weights[np.uint64(n)]


@inline
def _spread_candidates(work: Scratch, count: int, profile: Array, margin: int) -> None:
    """Add the profile to each candidate's column: the transpose of `_sum_candidates`."""
    values = load(profile, margin)
    for n in range(np.uint64(count)):
        store(work.tile, work.places[n], load(work.tile, work.places[n]) + values * work.shares[n])


@inline
def sum_taps(
    work: Scratch, taps: int, uncollected: bool, z0: int, z1: int, profile: Array, margin: int
) -> None:
    """Set profile[margin + z] to Σ weight · column[z], for a beam whose rows are parallel planes.

    `z0` is a multiple of LANES. If the taps are `uncollected`, they are all the candidates.
    """
    if uncollected:
        _sum_candidates(work, work.shares, taps, profile, margin)
    else:
        columns = work.tile, 1, work.offsets
        _sum_one(columns, (work.weights,), None, (0, taps), (z0, z1), profile, (margin,), False)


@inline
def spread_taps(
    work: Scratch, taps: int, uncollected: bool, z0: int, z1: int, profile: Array, margin: int
) -> None:
    """Add weight · profile to each tap's column: the transpose of `sum_taps`."""
    if uncollected:
        _spread_candidates(work, taps, profile, margin)
    else:
        columns = work.tile, 1, work.offsets
        _spread_one(columns, (work.weights,), None, (0, taps), (z0, z1), profile, (margin,), True)


@inline
def sum_stretch(
    work: Scratch,
    knot: int,
    uncollected: bool,
    z0: int,
    z1: int,
    profile: Array,
    profiles_at: tuple[int, int],
) -> None:
    """Sum the columns between a knot and the next into the two profiles at `profiles_at`.

    The knot's own profile already holds its share of the stretch before, if that has taps. `z0` is
    a multiple of LANES, and `uncollected` is what `collect_stretches` returned.
    """
    first, stop = work.starts[knot + 1], work.starts[knot + 2]
    weights, carried = (work.weights, work.later_weights), work.starts[knot] < first
    if uncollected:
        _sum_candidates(work, work.weights, stop, profile, profiles_at[0])
        _sum_candidates(work, work.later_weights, stop, profile, profiles_at[1])
    else:
        columns, taps = (work.tile, 1, work.places), (first, stop)
        _sum_two(columns, weights, work.offsets, taps, (z0, z1), profile, profiles_at, carried)


@inline
def spread_stretch(
    work: Scratch,
    knot: int,
    uncollected: bool,
    z0: int,
    z1: int,
    profile: Array,
    profiles_at: tuple[int, int],
) -> None:
    """Add two knots' profiles to the columns between them: the transpose of `sum_stretch`."""
    first, stop = work.starts[knot + 1], work.starts[knot + 2]
    if uncollected:
        own, later = load(profile, profiles_at[0]), load(profile, profiles_at[1])
        for n in range(np.uint64(stop)):
            voxels = load(work.tile, work.places[n]) + own * work.weights[n]
            store(work.tile, work.places[n], voxels + later * work.later_weights[n])
    else:
        weights = work.weights, work.later_weights
        columns, taps = (work.tile, 1, work.places), (first, stop)
        _spread_two(columns, weights, work.offsets, taps, (z0, z1), profile, profiles_at, True)
