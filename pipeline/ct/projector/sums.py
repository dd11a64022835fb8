"""These inner loops sum the columns of a beam's taps into a profile, and spread it back."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sinoflow.pipeline.ct.projector.taps import Scratch
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import (
    LANES,
    Vector,
    broadcast,
    emit_prefetch,
    inline,
    load,
    splat,
    store,
    vector_address,
)

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

# Vectors that a loop keeps in registers, beside four for its weights and its loads.
HELD_VECTORS = 2 * LANES - 4
TAPS_AHEAD = 3  # the column that is asked for, as a tile outgrows the second level of cache


def _tap_loop(most: int, spreading: bool) -> Callable[..., None]:
    """Return a loop over the taps that keeps 1 to `most` vectors of each profile in registers.

    `weights` and `starts` are tuples with an entry for each profile. A sum starts from zero, but
    for the first profile's if `carried` is true. With two profiles, `offsets` lists the numbers of
    candidates, by which their weights and `places` are looked up.
    """

    def emit_for(
        vectors: int,
        context: "BaseContext",
        builder: ir.IRBuilder,
        signature: "Signature",
        args: Sequence[ir.Value],
    ) -> None:
        tile, offsets, weights, first, stop, z, profile, starts, carried, places, _ = args
        kinds = signature.args

        def address(position: int, array: ir.Value, index: ir.Value, n: int) -> ir.Value:
            shifted = builder.add(index, index.type(n * LANES))
            return vector_address(context, builder, kinds[position], array, shifted)

        def item(kind: types.Array, array: ir.Value, index: ir.Value) -> ir.Value:
            data = context.make_array(kind)(context, builder, array).data
            return builder.load(builder.gep(data, [index]))

        def tap_at(index: ir.Value) -> tuple[ir.Value, ir.Value]:
            """Return where a listed tap's weights lie, and where its slices do."""
            tap, place = index, builder.sext(item(kinds[1], offsets, index), z.type)
            if len(profiles_at) == 2:
                tap, place = place, builder.sext(item(kinds[9], places, place), z.type)
            return tap, builder.add(place, z)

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
            tap, column = tap_at(loop.index)
            coming = tap_at(builder.add(loop.index, z.type(TAPS_AHEAD)))[1]
            shares = [
                broadcast(builder, item(kinds[2].dtype, array, tap))
                for array in cgutils.unpack_tuple(builder, weights)
            ]
            for n in range(vectors):
                if n * LANES % 16 == 0:
                    emit_prefetch(builder, address(0, tile, coming, n))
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

    def emit(
        context: "BaseContext",
        builder: ir.IRBuilder,
        signature: "Signature",
        args: Sequence[ir.Value],
    ) -> None:
        end = builder.append_basic_block()
        choice = builder.switch(args[-1], end)
        for vectors in range(1, most + 1):
            builder.position_at_end(block := builder.append_basic_block())
            choice.add_case(vectors, block)
            emit_for(vectors, context, builder, signature, args)
            builder.branch(end)
        builder.position_at_end(end)

    @intrinsic
    def run(
        _: object, tile: types.Array, offsets: types.Array, weights: types.UniTuple,
        first: types.Integer, stop: types.Integer, z: types.Integer, profile: types.Array,
        starts: types.UniTuple, carried: types.Boolean, places: types.Array, vectors: types.Integer,
    ) -> tuple["Signature", Callable[..., None]]:  # fmt: skip
        whole, wholes = types.int64, types.UniTuple(types.int64, len(starts))
        kinds = tile, offsets, weights, whole, whole, whole, profile, wholes, types.boolean, places
        return types.void(*kinds, whole), emit

    return run


def _over_slices(spreading: bool, profiles: int) -> Callable[..., None]:
    """Return a kernel that runs `_tap_loop` over as many slices at a time as registers hold."""
    most = min(HELD_VECTORS // profiles, 14)
    loop = _tap_loop(most, spreading)

    @inline
    def run(
        work: Scratch, weights: tuple[Array, ...], first: int, stop: int, z: int, top: int,
        profile: Array, starts: tuple[int, ...], carried: bool,
    ) -> None:  # fmt: skip
        tile, offsets, places = work.tile, work.offsets, work.places
        while z < top:
            left = (top - z + LANES - 1) // LANES
            vectors = left if left <= most else min((left + 1) // 2, most)  # no short last pass
            loop(tile, offsets, weights, first, stop, z, profile, starts, carried, places, vectors)
            z += vectors * LANES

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
def sum_taps(
    work: Scratch, taps: int, uncollected: bool, z0: int, z1: int, profile: Array, margin: int
) -> None:
    """Set profile[margin + z] to Σ weight · column[z], for a beam whose rows are parallel planes.

    `z0` is a multiple of LANES. If the taps are `uncollected`, they are all the candidates.
    """
    if uncollected:
        _sum_candidates(work, work.shares, taps, profile, margin)
    else:
        _sum_one(work, (work.weights,), 0, taps, z0, z1, profile, (margin,), False)


@inline
def spread_taps(
    work: Scratch, taps: int, uncollected: bool, z0: int, z1: int, profile: Array, margin: int
) -> None:
    """Add weight · profile to each tap's column: the transpose of `sum_taps`."""
    if uncollected:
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
