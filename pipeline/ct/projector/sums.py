"""These inner loops sum the columns of a beam's taps into a profile, and spread it back."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sinoflow.pipeline.ct.projector.taps import NARROW, Scratch
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import (
    LANES,
    Vector,
    inline,
    iota,
    load,
    load_four,
    splat,
    store,
    store_four,
    vector_address,
    where_less,
)

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

# Vectors that a loop keeps in registers, beside four for its weights and its loads.
HELD_VECTORS = 2 * LANES - 4


def _tap_loop(vectors: int, spreading: bool) -> Callable[..., None]:
    """Return a loop over the taps that keeps `vectors` vectors of each profile in registers.

    `weights` and `starts` are tuples with an entry for each profile. A sum starts from zero, but
    for the first profile's if `carried` is true. With two profiles, `offsets` lists the numbers of
    candidates, by which their weights and `places` are looked up.
    """

    def emit(
        context: "BaseContext",
        builder: ir.IRBuilder,
        signature: "Signature",
        args: Sequence[ir.Value],
    ) -> None:
        tile, offsets, weights, first, stop, z, profile, starts, carried, places = args
        kinds = signature.args

        def address(position: int, array: ir.Value, index: ir.Value, n: int) -> ir.Value:
            shifted = builder.add(index, index.type(n * LANES))
            return vector_address(context, builder, kinds[position], array, shifted)

        def item(kind: types.Array, array: ir.Value, index: ir.Value) -> ir.Value:
            data = context.make_array(kind)(context, builder, array).data
            return builder.load(builder.gep(data, [index]))

        def broadcast(value: ir.Value) -> ir.Value:
            one = builder.insert_element(zero, value, ir.IntType(32)(0))
            lane = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
            return builder.shuffle_vector(one, one, lane)

        def add_product(total: ir.Value, weight: ir.Value, value: ir.Value) -> ir.Value:
            product = builder.fmul(weight, value, flags=["contract"])
            return builder.fadd(total, product, flags=["contract"])

        profiles_at = [
            [address(6, profile, builder.add(at, z), n) for n in range(vectors)]
            for at in cgutils.unpack_tuple(builder, starts)
        ]
        zero = ir.Constant(profiles_at[0][0].type.pointee, None)
        held = [[cgutils.alloca_once_value(builder, zero) for _ in own] for own in profiles_at]
        with builder.if_then(cgutils.true_bit if spreading else carried):
            for k in range(len(profiles_at) if spreading else 1):
                for home, value in zip(profiles_at[k], held[k], strict=True):
                    builder.store(builder.load(home, align=4), value)
        with cgutils.for_range(builder, stop, start=first) as loop:
            tap, place = loop.index, builder.sext(item(kinds[1], offsets, loop.index), z.type)
            if len(profiles_at) == 2:
                tap, place = place, builder.sext(item(kinds[9], places, place), z.type)
            column = builder.add(place, z)
            shares = [
                broadcast(item(kinds[2].dtype, array, tap))
                for array in cgutils.unpack_tuple(builder, weights)
            ]
            for n in range(vectors):
                cell = address(0, tile, column, n)
                voxels = builder.load(cell, align=4)
                for share, own in zip(shares, held, strict=True):
                    if spreading:
                        voxels = add_product(voxels, share, builder.load(own[n]))
                    else:
                        builder.store(add_product(builder.load(own[n]), share, voxels), own[n])
                if spreading:
                    builder.store(voxels, cell, align=4)
        for k in range(0 if spreading else len(profiles_at)):
            for home, value in zip(profiles_at[k], held[k], strict=True):
                builder.store(builder.load(value), home, align=4)

    @intrinsic
    def run(
        _: object, tile: types.Array, offsets: types.Array, weights: types.UniTuple,
        first: types.Integer, stop: types.Integer, z: types.Integer, profile: types.Array,
        starts: types.UniTuple, carried: types.Boolean, places: types.Array,
    ) -> tuple["Signature", Callable[..., None]]:  # fmt: skip
        whole, wholes = types.int64, types.UniTuple(types.int64, len(starts))
        kinds = tile, offsets, weights, whole, whole, whole, profile, wholes, types.boolean, places
        return types.void(*kinds), emit

    return run


def _over_slices(spreading: bool, profiles: int) -> Callable[..., None]:
    """Return a kernel that runs `_tap_loop` over as many slices at a time as registers hold."""
    most = min(HELD_VECTORS // profiles, 8)
    by_most, by_4, by_2, by_1 = (_tap_loop(vectors, spreading) for vectors in (most, 4, 2, 1))

    @inline
    def run(
        work: Scratch, weights: tuple[Array, ...], first: int, stop: int, z: int, top: int,
        profile: Array, starts: tuple[int, ...], carried: bool,
    ) -> None:  # fmt: skip
        tile, offsets = work.tile, work.offsets
        while top - z > (most - 1) * LANES:
            by_most(tile, offsets, weights, first, stop, z, profile, starts, carried, work.places)
            z += most * LANES
        if most > 4 and top - z > 3 * LANES:
            by_4(tile, offsets, weights, first, stop, z, profile, starts, carried, work.places)
            z += 4 * LANES
        if top - z > LANES:
            by_2(tile, offsets, weights, first, stop, z, profile, starts, carried, work.places)
            z += 2 * LANES
        if top > z:
            by_1(tile, offsets, weights, first, stop, z, profile, starts, carried, work.places)

    return run


_sum_one, _spread_one = _over_slices(False, 1), _over_slices(True, 1)
_sum_two, _spread_two = _over_slices(False, 2), _over_slices(True, 2)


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
def _sum_narrow(tile: Array, places: Array, weights: Array, count: int) -> Vector:
    """Return Σ weight · column of a narrow tile, in four sums side by side."""
    a = b = c = d = splat(0)
    whole = np.uint64(count & -4)
    for n in range(np.uint64(0), whole, np.uint64(4)):
        a += load_four(tile, places[n]) * weights[n]
        b += load_four(tile, places[n + np.uint64(1)]) * weights[n + np.uint64(1)]
        c += load_four(tile, places[n + np.uint64(2)]) * weights[n + np.uint64(2)]
        d += load_four(tile, places[n + np.uint64(3)]) * weights[n + np.uint64(3)]
    for n in range(whole, np.uint64(count)):
        a += load_four(tile, places[n]) * weights[n]
    return where_less(iota(), NARROW, a + b + (c + d), 0)


@inline
def _spread_narrow(tile: Array, places: Array, weights: Array, count: int, values: Vector) -> None:
    for n in range(np.uint64(count)):
        store_four(tile, places[n], load_four(tile, places[n]) + values * weights[n])


@inline
def sum_taps(
    work: Scratch, taps: int, uncollected: bool, z0: int, z1: int, profile: Array, margin: int
) -> None:
    """Set profile[margin + z] to Σ weight · column[z], for a beam whose rows are parallel planes.

    `z0` is a multiple of LANES. If the taps are `uncollected`, they are all the candidates.
    """
    if work.stride == NARROW:
        places, weights = (
            (work.places, work.shares) if uncollected else (work.offsets, work.weights)
        )
        store(profile, margin, _sum_narrow(work.tile, places, weights, taps))
    elif uncollected:
        _sum_candidates(work, work.shares, taps, profile, margin)
    else:
        _sum_one(work, (work.weights,), 0, taps, z0, z1, profile, (margin,), False)


@inline
def spread_taps(
    work: Scratch, taps: int, uncollected: bool, z0: int, z1: int, profile: Array, margin: int
) -> None:
    """Add weight · profile to each tap's column: the transpose of `sum_taps`."""
    if work.stride == NARROW:
        places, weights = (
            (work.places, work.shares) if uncollected else (work.offsets, work.weights)
        )
        _spread_narrow(work.tile, places, weights, taps, load(profile, margin))
    elif uncollected:
        _spread_candidates(work, taps, profile, margin)
    else:
        _spread_one(work, (work.weights,), 0, taps, z0, z1, profile, (margin,), True)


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
        _sum_two(work, weights, first, stop, z0, z1, profile, profiles_at, carried)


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
        _spread_two(work, weights, first, stop, z0, z1, profile, profiles_at, True)
