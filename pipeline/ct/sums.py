"""The inner loops over a beam's taps: a tile's columns summed into a profile, and back."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pipeline.ct.taps import NARROW, Scratch
from pipeline.grid import Array
from pipeline.simd import (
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


def _tap_loop(vectors: int, spreading: bool) -> Any:
    """A loop over the taps that keeps `vectors` vectors of the profile in registers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        tile, offsets, weights, taps, z, profile, at = args
        kinds = signature.args

        def address(position: int, array: Any, index: Any, n: int) -> Any:
            shifted = builder.add(index, index.type(n * LANES))
            return vector_address(context, builder, kinds[position], array, shifted)

        def item(position: int, array: Any, index: Any) -> Any:
            data = context.make_array(kinds[position])(context, builder, array).data
            return builder.load(builder.gep(data, [index]))

        homes = [address(5, profile, at, n) for n in range(vectors)]
        zero = ir.Constant(homes[0].type.pointee, None)
        held = [
            cgutils.alloca_once_value(builder, builder.load(home, align=4) if spreading else zero)
            for home in homes
        ]
        with cgutils.for_range(builder, taps) as loop:
            column = builder.add(builder.sext(item(1, offsets, loop.index), z.type), z)
            one = builder.insert_element(zero, item(2, weights, loop.index), ir.IntType(32)(0))
            first = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
            weight = builder.shuffle_vector(one, one, first)
            for n in range(vectors):
                cell = address(0, tile, column, n)
                source, target = (held[n], cell) if spreading else (cell, held[n])
                gain = builder.fmul(weight, builder.load(source, align=4), flags=["contract"])
                total = builder.fadd(builder.load(target, align=4), gain, flags=["contract"])
                builder.store(total, target, align=4)
        for home, value in zip(homes, () if spreading else held, strict=False):
            builder.store(builder.load(value), home, align=4)

    @intrinsic
    def run(_: Any, tile: Any, offsets: Any, weights: Any, n: Any, z: Any, to: Any, at: Any) -> Any:
        return types.void(tile, offsets, weights, types.int64, types.int64, to, types.int64), emit

    return run


def _over_slices(spreading: bool) -> Any:
    by_8, by_4, by_2, by_1 = (_tap_loop(vectors, spreading) for vectors in (8, 4, 2, 1))

    @inline
    def run(work: Scratch, taps: int, z: int, stop: int, profile: Array, margin: int) -> None:
        tile, offsets, weights = work.tile, work.offsets, work.weights
        while stop - z > 7 * LANES:
            by_8(tile, offsets, weights, taps, z, profile, margin + z)
            z += 8 * LANES
        if stop - z > 3 * LANES:
            by_4(tile, offsets, weights, taps, z, profile, margin + z)
            z += 4 * LANES
        if stop - z > LANES:
            by_2(tile, offsets, weights, taps, z, profile, margin + z)
            z += 2 * LANES
        if stop > z:
            by_1(tile, offsets, weights, taps, z, profile, margin + z)

    return run


#: profile[margin + z] = Σ weight · column[z], for z from a multiple of LANES up to `stop`.
sum_columns = _over_slices(spreading=False)
#: column[z] += weight · profile[margin + z], likewise.
spread_columns = _over_slices(spreading=True)


@inline
def _sum_candidates(work: Scratch, count: int, profile: Array, margin: int) -> None:
    """`sum_columns` for one vector of slices, where sorting out the misses costs more than they do.

    Four sums run side by side, since each must wait for its last step.
    """
    a = b = c = d = splat(0)
    for n in range(0, count, 4):
        a += _candidate(work, n)
        b += _candidate(work, n + 1)
        c += _candidate(work, n + 2)
        d += _candidate(work, n + 3)
    store(profile, margin, a + b + (c + d))


@inline
def _candidate(work: Scratch, n: int) -> Any:
    return load(work.tile, work.places[np.uint64(n)]) * work.shares[np.uint64(n)]


@inline
def _spread_candidates(work: Scratch, count: int, profile: Array, margin: int) -> None:
    """`spread_columns`, likewise."""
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
    """`sum_columns` by the loop that suits the tile. `raw` taps are the uncollected candidates."""
    if work.stride == NARROW:
        places, weights = (work.places, work.shares) if raw else (work.offsets, work.weights)
        store(profile, margin, _sum_narrow(work.tile, places, weights, taps))
    elif raw:
        _sum_candidates(work, taps, profile, margin)
    else:
        sum_columns(work, taps, z0, z1, profile, margin)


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
        spread_columns(work, taps, z0, z1, profile, margin)
