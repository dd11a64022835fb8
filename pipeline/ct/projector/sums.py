"""The inner loops over a beam's taps: a tile's columns summed into a profile, and back."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sinoflow.pipeline.ct.projector.taps import NARROW, Scratch
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import (
    LANES,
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

# Vectors that a loop keeps in registers, beside four for its weights and its loads.
HELD_VECTORS = 2 * LANES - 4


def _tap_loop(vectors: int, spreading: bool) -> Any:
    """A loop over the taps that keeps `vectors` vectors of each profile in registers.

    `weights` and `starts` are tuples with an entry for each profile. A sum starts from zero, but
    for the first profile's if `carried` is true. With two profiles, `offsets` lists the numbers of
    candidates, by which their weights and `places` are looked up.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        tile, offsets, weights, first, stop, z, profile, starts, carried, places = args
        kinds = signature.args

        def address(position: int, array: Any, index: Any, n: int) -> Any:
            shifted = builder.add(index, index.type(n * LANES))
            return vector_address(context, builder, kinds[position], array, shifted)

        def item(kind: Any, array: Any, index: Any) -> Any:
            data = context.make_array(kind)(context, builder, array).data
            return builder.load(builder.gep(data, [index]))

        def everywhere(value: Any) -> Any:
            one = builder.insert_element(zero, value, ir.IntType(32)(0))
            lane = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
            return builder.shuffle_vector(one, one, lane)

        def add_product(total: Any, weight: Any, value: Any) -> Any:
            product = builder.fmul(weight, value, flags=["contract"])
            return builder.fadd(total, product, flags=["contract"])

        homes = [
            [address(6, profile, builder.add(at, z), n) for n in range(vectors)]
            for at in cgutils.unpack_tuple(builder, starts)
        ]
        zero = ir.Constant(homes[0][0].type.pointee, None)
        held = [[cgutils.alloca_once_value(builder, zero) for _ in own] for own in homes]
        with builder.if_then(cgutils.true_bit if spreading else carried):
            for k in range(len(homes) if spreading else 1):
                for home, value in zip(homes[k], held[k], strict=True):
                    builder.store(builder.load(home, align=4), value)
        with cgutils.for_range(builder, stop, start=first) as loop:
            tap, place = loop.index, builder.sext(item(kinds[1], offsets, loop.index), z.type)
            if len(homes) == 2:
                tap, place = place, builder.sext(item(kinds[9], places, place), z.type)
            column = builder.add(place, z)
            shares = [
                everywhere(item(kinds[2].dtype, array, tap))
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
        for k in range(0 if spreading else len(homes)):
            for home, value in zip(homes[k], held[k], strict=True):
                builder.store(builder.load(value), home, align=4)

    @intrinsic
    def run(
        _: Any, tile: Any, offsets: Any, weights: Any, first: Any, stop: Any, z: Any,
        profile: Any, starts: Any, carried: Any, places: Any,
    ) -> Any:  # fmt: skip
        whole, wholes = types.int64, types.UniTuple(types.int64, len(starts))
        kinds = tile, offsets, weights, whole, whole, whole, profile, wholes, types.boolean, places
        return types.void(*kinds), emit

    return run


def _over_slices(spreading: bool, profiles: int) -> Any:
    most = min(HELD_VECTORS // profiles, 8)
    by_most, by_4, by_2, by_1 = (_tap_loop(vectors, spreading) for vectors in (most, 4, 2, 1))

    @inline
    def run(
        work: Scratch, weights: Any, first: int, stop: int, z: int, top: int,
        profile: Array, starts: Any, carried: bool,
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
    """`sum_taps` for one vector of slices, where sorting out the misses costs more than they do.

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
def _candidate(work: Scratch, weights: Array, n: int) -> Any:
    return load(work.tile, work.places[np.uint64(n)]) * weights[np.uint64(n)]


@inline
def _spread_candidates(work: Scratch, count: int, profile: Array, margin: int) -> None:
    """The transpose of `_sum_candidates`."""
    values = load(profile, margin)
    for n in range(np.uint64(count)):
        store(work.tile, work.places[n], load(work.tile, work.places[n]) + values * work.shares[n])


@inline
def _sum_narrow(tile: Array, places: Array, weights: Array, count: int) -> Any:
    """Σ weight · column of a narrow tile, in four sums side by side."""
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
def _spread_narrow(tile: Array, places: Array, weights: Array, count: int, values: Any) -> None:
    for n in range(np.uint64(count)):
        store_four(tile, places[n], load_four(tile, places[n]) + values * weights[n])


@inline
def sum_taps(
    work: Scratch, taps: int, raw: bool, z0: int, z1: int, profile: Array, margin: int
) -> None:
    """profile[margin + z] = Σ weight · column[z], for a beam whose rows are parallel planes.

    `z0` is a multiple of LANES. `raw` taps are the uncollected candidates.
    """
    if work.stride == NARROW:
        places, weights = (work.places, work.shares) if raw else (work.offsets, work.weights)
        store(profile, margin, _sum_narrow(work.tile, places, weights, taps))
    elif raw:
        _sum_candidates(work, work.shares, taps, profile, margin)
    else:
        _sum_one(work, (work.weights,), 0, taps, z0, z1, profile, (margin,), False)


@inline
def spread_taps(
    work: Scratch, taps: int, raw: bool, z0: int, z1: int, profile: Array, margin: int
) -> None:
    """The transpose of `sum_taps`."""
    if work.stride == NARROW:
        places, weights = (work.places, work.shares) if raw else (work.offsets, work.weights)
        _spread_narrow(work.tile, places, weights, taps, load(profile, margin))
    elif raw:
        _spread_candidates(work, taps, profile, margin)
    else:
        _spread_one(work, (work.weights,), 0, taps, z0, z1, profile, (margin,), True)


@inline
def sum_stretch(
    work: Scratch, knot: int, raw: bool, z0: int, z1: int, profile: Array, homes: tuple[int, int]
) -> None:
    """Sum the columns between a knot and the next into the two knots' profiles, at `homes`.

    The knot's own profile already holds its share of the stretch before, if that has taps. `z0` is
    a multiple of LANES, and `raw` is what `collect_stretches` returned.
    """
    first, stop = work.starts[knot + 1], work.starts[knot + 2]
    weights, carried = (work.weights, work.later_weights), work.starts[knot] < first
    if raw:
        _sum_candidates(work, work.weights, stop, profile, homes[0])
        _sum_candidates(work, work.later_weights, stop, profile, homes[1])
    else:
        _sum_two(work, weights, first, stop, z0, z1, profile, homes, carried)


@inline
def spread_stretch(
    work: Scratch, knot: int, raw: bool, z0: int, z1: int, profile: Array, homes: tuple[int, int]
) -> None:
    """The transpose of `sum_stretch`: add the two knots' profiles to the columns between them."""
    first, stop = work.starts[knot + 1], work.starts[knot + 2]
    if raw:
        own, later = load(profile, homes[0]), load(profile, homes[1])
        for n in range(np.uint64(stop)):
            voxels = load(work.tile, work.places[n]) + own * work.weights[n]
            store(work.tile, work.places[n], voxels + later * work.later_weights[n])
    else:
        weights = work.weights, work.later_weights
        _spread_two(work, weights, first, stop, z0, z1, profile, homes, True)
