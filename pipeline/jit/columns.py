"""The projectors' inner loop sums listed columns of voxels into profiles, or spreads them back.

The profiles stay in registers, and the loop asks ahead for the columns that it will need, as they
seldom lie in the first two levels of cache.
"""

from collections.abc import Callable, Sequence
from functools import partial

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import (
    LANES,
    Typing,
    broadcast,
    emit_prefetch,
    inline,
    vector_address,
)

# Vectors that the loop keeps in registers, beside four for its weights and its loads.
HELD_VECTORS = 2 * LANES - 4
MOST_VECTORS = 14  # of one profile. Each number of vectors has a loop of its own to compile.
LINE_VALUES = 16  # in a line of the cache

#: The columns' values, the step in them from one place to the next, and each entry's place.
Columns = tuple[Array, int, Array]


def column_loop(spreading: bool, profiles: int, ahead: int) -> Callable[..., None]:
    """Return a kernel that adds weight · column to some profiles, or if `spreading` the reverse.

    It takes (columns, weights, listed, (first, stop), (z, top), profile, starts, carried).
    `weights` and `starts` are tuples with an array and an index for each profile. The entries are
    those from `first` to before `stop`, or with an array for `listed` those that it names there.
    The `ahead` entries after them must be valid too. Slices go in whole vectors from `z` on.
    A sum starts from zero, but for the first profile's if `carried` is true.
    """
    most = min(HELD_VECTORS // profiles, MOST_VECTORS)

    @intrinsic
    def loop(
        _: object, columns: types.Type, weights: types.Type, listed: types.Type, first: types.Type,
        stop: types.Type, z: types.Type, profile: types.Type, starts: types.Type,
        carried: types.Type, vectors: types.Type,
    ) -> Typing:  # fmt: skip
        whole, wholes = types.int64, types.UniTuple(types.int64, profiles)
        columns = types.Tuple((columns[0], whole, columns[2]))
        kinds = columns, weights, listed, whole, whole, whole, profile, wholes, types.boolean, whole
        return types.void(*kinds), partial(_emit_choice, spreading, ahead, most)

    @inline
    def run(
        columns: Columns, weights: tuple[Array, ...], listed: Array | None,
        entries: tuple[int, int], slices: tuple[int, int], profile: Array, starts: tuple[int, ...],
        carried: bool,
    ) -> None:  # fmt: skip
        (first, stop), (z, top) = entries, slices
        while z < top:
            left = (top - z + LANES - 1) // LANES
            vectors = left if left <= most else min((left + 1) // 2, most)  # no short last pass
            loop(columns, weights, listed, first, stop, z, profile, starts, carried, vectors)
            z += vectors * LANES

    return run


def _emit_choice(
    spreading: bool,
    ahead: int,
    most: int,
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    args: Sequence[ir.Value],
) -> None:
    """Emit a loop for each number of vectors, and a jump to the one that is asked for."""
    end = builder.append_basic_block()
    choice = builder.switch(args[-1], end)
    for vectors in range(1, most + 1):
        builder.position_at_end(block := builder.append_basic_block())
        choice.add_case(vectors, block)
        _emit_loop(spreading, ahead, vectors, context, builder, signature.args, args)
        builder.branch(end)
    builder.position_at_end(end)


def _emit_loop(
    spreading: bool,
    ahead: int,
    vectors: int,
    context: BaseContext,
    builder: ir.IRBuilder,
    kinds: Sequence[types.Type],
    args: Sequence[ir.Value],
) -> None:
    columns, weights, listed, first, stop, z, profile, starts, carried, _ = args
    values, step, places = cgutils.unpack_tuple(builder, columns)

    def address(kind: types.Type, array: ir.Value, index: ir.Value, n: int) -> ir.Value:
        return vector_address(context, builder, kind, array, builder.add(index, z.type(n * LANES)))

    def item(kind: types.Type, array: ir.Value, index: ir.Value) -> ir.Value:
        data = context.make_array(kind)(context, builder, array).data
        return builder.load(builder.gep(data, [index]))

    def entry_at(index: ir.Value) -> tuple[ir.Value, ir.Value]:
        """Return an entry's number, and the index of its column's slice z."""
        if kinds[2] != types.none:
            index = builder.sext(item(kinds[2], listed, index), z.type)
        place = builder.sext(item(kinds[0][2], places, index), z.type)
        return index, builder.add(builder.mul(place, step), z)

    def add_product(total: ir.Value, weight: ir.Value, value: ir.Value) -> ir.Value:
        product = builder.fmul(weight, value, flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])

    homes = [
        [address(kinds[6], profile, builder.add(at, z), n) for n in range(vectors)]
        for at in cgutils.unpack_tuple(builder, starts)
    ]
    zero = ir.Constant(homes[0][0].type.pointee, None)
    held = [[cgutils.alloca_once_value(builder, zero) for _ in own] for own in homes]
    with builder.if_then(cgutils.true_bit if spreading else carried):
        for k in range(len(homes) if spreading else 1):
            for home, value in zip(homes[k], held[k], strict=True):
                builder.store(builder.load(home, align=4), value)
    with cgutils.for_range(builder, stop, start=first) as loop:
        entry, column = entry_at(loop.index)
        _, coming = entry_at(builder.add(loop.index, z.type(ahead)))
        shares = [
            broadcast(builder, item(kinds[1].dtype, array, entry))
            for array in cgutils.unpack_tuple(builder, weights)
        ]
        for n in range(vectors):
            if n * LANES % LINE_VALUES == 0:
                emit_prefetch(builder, address(kinds[0][0], values, coming, n))
            cell = address(kinds[0][0], values, column, n)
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
