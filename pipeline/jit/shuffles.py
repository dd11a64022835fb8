"""These intrinsics move values between the lanes of vectors, or widen them as they are loaded."""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import (
    FLOAT,
    FLOATS,
    INT,
    INTS,
    LANES,
    Indices,
    Typing,
    Vector,
    broadcast,
    features,
    holds,
    indices_type,
    inline,
    vector_address,
    vector_type,
    where_less,
)

POINT = 23  # the bits of a float32 that lie after the point
_PERMUTES = {16: ("+avx512f", "avx512.permvar.sf.512"), 8: ("+avx2", "avx2.permps")}


def _permute(builder: ir.IRBuilder, source: ir.Value, lanes: ir.Value) -> ir.Value:
    feature, name = _PERMUTES[LANES]
    if feature in features():  # LLVM finds this instruction by itself in some loops only
        kind = ir.FunctionType(FLOATS, [FLOATS, INTS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.{name}")
        return builder.call(function, [source, lanes])
    lanes = builder.and_(lanes, ir.Constant(INTS, [LANES - 1] * LANES))
    moved = ir.Constant(FLOATS, None)
    for i in map(INT, range(LANES)):
        value = builder.extract_element(source, builder.extract_element(lanes, i))
        moved = builder.insert_element(moved, value, i)
    return moved


def _permute_two(builder: ir.IRBuilder, low: ir.Value, high: ir.Value, lanes: ir.Value) -> ir.Value:
    if LANES == 16 and "+avx512f" in features():
        kind = ir.FunctionType(FLOATS, [FLOATS, INTS, FLOATS])
        name = "llvm.x86.avx512.vpermi2var.ps.512"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [low, lanes, high])
    signs = builder.shl(lanes, ir.Constant(INTS, [32 - LANES.bit_length()] * LANES))
    is_high = builder.icmp_signed("<", signs, ir.Constant(INTS, None))
    return builder.select(is_high, _permute(builder, high, lanes), _permute(builder, low, lanes))


@intrinsic
def permute(_: object, source: types.Type, where: types.Type) -> Typing:
    """Return source[where % LANES] in each lane, for a vector `source`."""
    return vector_type(vector_type, indices_type), lambda _, builder, __, args: _permute(
        builder, *args
    )


@intrinsic
def permute_two(_: object, low: types.Type, high: types.Type, where: types.Type) -> Typing:
    """Return what `permute` does for the 2 · LANES values of two vectors."""
    signature = vector_type(vector_type, vector_type, indices_type)
    return signature, lambda _, builder, __, args: _permute_two(builder, *args)


def _picking(vectors: int) -> Any:
    """Return an intrinsic for array[index + (where + shift) % (vectors · LANES)]."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        (array, index, where, shift), kind = args, signature.args[0]
        starts = (builder.add(index, index.type(n * LANES)) for n in range(vectors))
        loaded = [
            builder.load(vector_address(context, builder, kind, array, at), align=4)
            for at in starts
        ]
        lanes = builder.add(where, broadcast(builder, shift))
        if vectors == 1:
            return _permute(builder, loaded[0], lanes)
        return _permute_two(builder, loaded[0], loaded[1], lanes)

    def typer(
        _: object, array: types.Type, index: types.Type, where: types.Type, shift: types.Type
    ) -> Typing:
        fits = holds(array, types.float32)
        return (vector_type(array, types.int64, indices_type, types.int32), emit) if fits else None

    return intrinsic(typer)


_pick_of_one, _pick_of_two = _picking(1), _picking(2)


@inline
def pick(source: Array, at: int, where: Indices, shift: int, span: int) -> Vector:
    """Return source[at + where + shift] in each lane. Loads and permutes stand in for a gather.

    A lane is right if its `where` + `shift` is from 0 to below `span`, and else some other value
    of those loaded. They reach less than 2 · LANES past the span.
    """
    if span <= LANES:
        return _pick_of_one(source, at, where, shift)
    picked = _pick_of_two(source, at, where, shift)
    for first in range(2 * LANES, span, 2 * LANES):
        further = _pick_of_two(source, at + first, where, shift)
        picked = where_less(where, first - shift, picked, further)
    return picked


@intrinsic
def whole_and_part(_: object, start: types.Type, step: types.Type) -> Typing:
    """Split start + lane · step, which have POINT bits after the point and stay below 256.

    It returns the whole numbers, as `pick` takes them, and one plus the fractions. That takes four
    quick instructions, where floats take eight slow ones.
    """

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        start, step = (broadcast(builder, value) for value in args)
        fixed = builder.add(start, builder.mul(step, ir.Constant(INTS, list(range(LANES)))))
        point, mask, one = (
            ir.Constant(INTS, [n] * LANES) for n in (POINT, (1 << POINT) - 1, 127 << POINT)
        )
        part = builder.bitcast(builder.or_(builder.and_(fixed, mask), one), FLOATS)
        parts = builder.lshr(fixed, point), part
        return context.make_tuple(builder, signature.return_type, parts)

    return types.Tuple((indices_type, vector_type))(types.int32, types.int32), emit


@intrinsic
def transpose(
    _: object,
    source: types.Type,
    at: types.Type,
    step: types.Type,
    target: types.Type,
    to: types.Type,
    stride: types.Type,
) -> Typing:
    """Copy a square of LANES rows, `step` apart, to its transpose with rows `stride` apart."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        def row(side: int, n: int) -> ir.Value:
            index = builder.add(args[side + 1], builder.mul(args[side + 2], args[side + 2].type(n)))
            return vector_address(context, builder, signature.args[side], args[side], index)

        rows = [builder.load(row(0, n), align=4) for n in range(LANES)]
        for bit in (1 << n for n in range(LANES.bit_length() - 1)):
            low = [LANES + i - bit if i & bit else i for i in range(LANES)]
            masks = ir.Constant(INTS, low), ir.Constant(INTS, [i + bit for i in low])
            rows = [
                builder.shuffle_vector(rows[n & ~bit], rows[n | bit], masks[bool(n & bit)])
                for n in range(LANES)
            ]
        for n, value in enumerate(rows):
            builder.store(value, row(3, n), align=4)

    whole = types.int64
    fits = holds(source, types.float32) and holds(target, types.float32)
    return (types.void(source, whole, whole, target, whole, whole), emit) if fits else None


def _loaded_within(
    context: BaseContext,
    builder: ir.IRBuilder,
    kind: types.Type,
    args: Sequence[ir.Value],
    size: int,
) -> ir.Value:
    """Return `size` items from a flat index as floats, with zeros for any past the end."""
    parts, index = context.make_array(kind)(context, builder, args[0]), args[1]
    items, left = ir.VectorType(parts.data.type.pointee, size), builder.sub(parts.nitems, index)
    start, spare = builder.gep(parts.data, [index]), cgutils.alloca_once(builder, items)
    is_short = builder.icmp_signed("<", left, left.type(size))
    with builder.if_then(is_short, likely=False):
        builder.store(ir.Constant(items, None), spare)
        cgutils.raw_memcpy(builder, spare, start, left, kind.dtype.bitwidth // 8)
    at = builder.select(is_short, spare, builder.bitcast(start, spare.type))
    value, floats = builder.load(at, align=1), ir.VectorType(FLOAT, size)
    if kind.dtype == types.float32:
        return value
    return (builder.sitofp if kind.dtype.signed else builder.uitofp)(value, floats)


@intrinsic
def load_within(_: object, array: types.Type, index: types.Type) -> Typing:
    """Return what `load` does, from float32 or from integers, with zeros past the array's end."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return _loaded_within(context, builder, array, args, LANES)

    return (vector_type(array, types.int64), emit) if array.layout == "C" else None


@intrinsic
def load_pairs(_: object, array: types.Type, row: types.Type) -> Typing:
    """Return both columns of an array of shape (n, 2) from a row on, as `load_within` would."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        flat = args[0], builder.add(args[1], args[1])
        both = _loaded_within(context, builder, array, flat, 2 * LANES)
        orders = (ir.Constant(INTS, list(range(n, 2 * LANES, 2))) for n in range(2))
        columns = [builder.shuffle_vector(both, both, order) for order in orders]
        return context.make_tuple(builder, signature.return_type, columns)

    return (
        (types.UniTuple(vector_type, 2)(array, types.int64), emit) if array.layout == "C" else None
    )
