"""An explicit float32 vector type for numba, as wide as the processor's registers.

The compiler does not vectorise the projectors' loops by itself. Vectors take + - * /, with each
other and with scalars. With NUMBA_BOUNDSCHECK=1 every `load` and `store` is checked too.
"""

import math
import operator
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.compiling import INLINED
from sinoflow.pipeline.jit.compiling import bare_kernel as bare_kernel
from sinoflow.pipeline.jit.compiling import inline as inline
from sinoflow.pipeline.jit.compiling import kernel as kernel

Vector = Any  # it exists inside kernels only
Indices = Any  # a vector of whole numbers
#: An intrinsic's signature with the function that emits its code, or None for wrong arguments.
Typing = tuple[Signature, Callable[..., object]] | None


def _features() -> str:
    """Return the instruction sets that numba compiles for, less those that are turned off."""
    given = config.CPU_FEATURES
    return str(codegen.get_host_cpu_features() if given is None else given)


# On SSE and NEON a vector of 8 is a pair of registers. SINOFLOW_LANES is for tests.
LANES = int(os.environ.get("SINOFLOW_LANES", 16 if "+avx512f" in _features() else 8))
POINT = 23  # the bits of a float32 that lie after the point
_PERMUTES = {16: ("+avx512f", "avx512.permvar.sf.512"), 8: ("+avx2", "avx2.permps")}
_F32, _I32 = ir.FloatType(), ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(_F32, LANES), ir.VectorType(_I32, LANES)


def aligned_zeros(shape: tuple[int, ...]) -> Array:
    """Return float32 zeros that start on a cache line, as a store across two costs double."""
    size = math.prod(shape)
    spare = np.zeros(size + 16, np.float32)
    skip = -spare.ctypes.data % 64 // 4
    return spare[skip : skip + size].reshape(shape)


def round_up(count: int, multiple: int = LANES) -> int:
    """Return the least multiple of `multiple` that is not below `count`."""
    return -(-count // multiple) * multiple


class _VectorType(types.Type):
    def __init__(self, lane: str) -> None:
        super().__init__(f"{lane}x{LANES}")


_vector, _indices = _VectorType("float32"), _VectorType("int32")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _FLOATS if numba_type == _vector else _INTS)


def _address(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, array: ir.Value, index: ir.Value
) -> ir.Value:
    parts = context.make_array(kind)(context, builder, array)
    if config.BOUNDSCHECK:
        for end in (index, builder.add(index, index.type(LANES - 1))):
            cgutils.do_boundscheck(context, builder, end, parts.nitems, None)
    return builder.gep(parts.data, [index])


def vector_address(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, array: ir.Value, index: ir.Value
) -> ir.Value:
    """Return a pointer to the vector at a flat index of a float32 array, for an intrinsic."""
    return builder.bitcast(_address(context, builder, kind, array, index), _FLOATS.as_pointer())


def _holds(array: types.Type, dtype: types.Type) -> bool:
    return isinstance(array, types.Array) and array.dtype == dtype and array.layout == "C"


def broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    """Return a vector with one value in every lane, for an intrinsic."""
    one = builder.insert_element(
        ir.Constant(ir.VectorType(scalar.type, LANES), None), scalar, _I32(0)
    )
    return builder.shuffle_vector(one, one, ir.Constant(_INTS, [0] * LANES))


def emit_prefetch(builder: ir.IRBuilder, pointer: ir.Value, level: int = 3) -> None:
    """Ask for the cache line at a pointer, for an intrinsic."""
    at = builder.bitcast(pointer, cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [at.type, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [at, _I32(0), _I32(level), _I32(1)])


def _as_vector(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value
) -> ir.Value:
    if kind == _vector:
        return value
    if kind == _indices:
        return builder.sitofp(value, _FLOATS)
    return broadcast(builder, context.cast(builder, value, kind, types.float32))


@intrinsic
def load(_: object, array: types.Type, index: types.Type) -> Typing:
    """Return the LANES values from a flat index of a contiguous float32 array."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(vector_address(context, builder, signature.args[0], *args), align=4)

    return (_vector(array, types.int64), emit) if _holds(array, types.float32) else None


@intrinsic
def store(_: object, array: types.Type, index: types.Type, value: types.Type) -> Typing:
    """Write a vector at a flat index. Into an int32 array it is truncated."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        at = _address(context, builder, signature.args[0], *args[:2])
        lanes = builder.fptosi(args[2], _INTS) if array.dtype == types.int32 else args[2]
        builder.store(lanes, builder.bitcast(at, lanes.type.as_pointer()), align=4)

    fits = _holds(array, types.float32) or _holds(array, types.int32)
    return (types.void(array, types.int64, _vector), emit) if fits else None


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
    value, floats = builder.load(at, align=1), ir.VectorType(_F32, size)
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

    return (_vector(array, types.int64), emit) if array.layout == "C" else None


@intrinsic
def load_pairs(_: object, array: types.Type, row: types.Type) -> Typing:
    """Return both columns of an array of shape (n, 2) from a row on, as `load_within` would."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        flat = args[0], builder.add(args[1], args[1])
        both = _loaded_within(context, builder, array, flat, 2 * LANES)
        orders = (ir.Constant(_INTS, list(range(n, 2 * LANES, 2))) for n in range(2))
        columns = [builder.shuffle_vector(both, both, order) for order in orders]
        return context.make_tuple(builder, signature.return_type, columns)

    return (types.UniTuple(_vector, 2)(array, types.int64), emit) if array.layout == "C" else None


@intrinsic
def prefetch(_: object, array: types.Type, index: types.Type) -> Typing:
    """Ask for the cache line at a flat index, which may lie outside the array."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        emit_prefetch(builder, builder.gep(data, [args[1]]), 2)

    return types.void(array, types.int64), emit


@intrinsic
def iota(_: object) -> Typing:
    """Return the vector 0, 1, 2, and so on."""
    return _vector(), lambda *_: ir.Constant(_FLOATS, [float(i) for i in range(LANES)])


def _lanewise(count: int, build: Callable[..., ir.Value], result: types.Type = _vector) -> Any:
    """Return an intrinsic of `count` operands, each a vector or a scalar to be broadcast."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        pairs = zip(signature.args, args, strict=True)
        return build(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    typers = {
        1: lambda _, a: (result(a), emit),
        2: lambda _, a, b: (result(a, b), emit),
        4: lambda _, a, b, c, d: (result(a, b, c, d), emit),
    }
    return intrinsic(typers[count])


def _llvm(name: str) -> Callable[..., ir.Value]:
    def build(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, [value])

    return build


def _select(
    builder: ir.IRBuilder, a: ir.Value, b: ir.Value, yes: ir.Value, no: ir.Value
) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", a, b), yes, no)


def _permute(builder: ir.IRBuilder, source: ir.Value, lanes: ir.Value) -> ir.Value:
    feature, name = _PERMUTES[LANES]
    if feature in _features():  # LLVM finds this instruction by itself in some loops only
        kind = ir.FunctionType(_FLOATS, [_FLOATS, _INTS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.{name}")
        return builder.call(function, [source, lanes])
    lanes = builder.and_(lanes, ir.Constant(_INTS, [LANES - 1] * LANES))
    moved = ir.Constant(_FLOATS, None)
    for i in map(_I32, range(LANES)):
        value = builder.extract_element(source, builder.extract_element(lanes, i))
        moved = builder.insert_element(moved, value, i)
    return moved


def _permute_two(builder: ir.IRBuilder, low: ir.Value, high: ir.Value, lanes: ir.Value) -> ir.Value:
    if LANES == 16 and "+avx512f" in _features():
        kind = ir.FunctionType(_FLOATS, [_FLOATS, _INTS, _FLOATS])
        name = "llvm.x86.avx512.vpermi2var.ps.512"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [low, lanes, high])
    signs = builder.shl(lanes, ir.Constant(_INTS, [32 - LANES.bit_length()] * LANES))
    is_high = builder.icmp_signed("<", signs, ir.Constant(_INTS, None))
    return builder.select(is_high, _permute(builder, high, lanes), _permute(builder, low, lanes))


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
        fits = _holds(array, types.float32)
        return (_vector(array, types.int64, _indices, types.int32), emit) if fits else None

    return intrinsic(typer)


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
        fixed = builder.add(start, builder.mul(step, ir.Constant(_INTS, list(range(LANES)))))
        point, mask, one = (
            ir.Constant(_INTS, [n] * LANES) for n in (POINT, (1 << POINT) - 1, 127 << POINT)
        )
        part = builder.bitcast(builder.or_(builder.and_(fixed, mask), one), _FLOATS)
        parts = builder.lshr(fixed, point), part
        return context.make_tuple(builder, signature.return_type, parts)

    return types.Tuple((_indices, _vector))(types.int32, types.int32), emit


def _reduction(combine: Callable[..., ir.Value]) -> Any:
    """Return an intrinsic that combines a vector's lanes, two at a time, into one number."""

    def build(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        for step in (LANES >> n for n in range(1, LANES.bit_length())):
            partner = ir.Constant(_INTS, [i ^ step for i in range(LANES)])
            value = combine(builder, value, builder.shuffle_vector(value, value, partner))
        return builder.extract_element(value, _I32(0))

    return _lanewise(1, build, types.float32)


def _exponent(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    bits = builder.lshr(builder.bitcast(value, _INTS), ir.Constant(_INTS, [23] * LANES))
    return builder.sitofp(builder.sub(bits, ir.Constant(_INTS, [127] * LANES)), _FLOATS)


def _power_of_two(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    biased = builder.add(builder.fptosi(value, _INTS), ir.Constant(_INTS, [127] * LANES))
    return builder.bitcast(builder.shl(biased, ir.Constant(_INTS, [23] * LANES)), _FLOATS)


_binary_exponent, _two_to = _lanewise(1, _exponent), _lanewise(1, _power_of_two)
_pick_of_one, _pick_of_two = _picking(1), _picking(2)
#: truncate(v): the lanes as whole numbers, for `pick`.
truncate = _lanewise(1, lambda builder, a: builder.fptosi(a, _INTS), _indices)
#: splat(x): x in every lane.
splat = _lanewise(1, lambda _, a: a)
floor = _lanewise(1, _llvm("floor"))
sqrt = _lanewise(1, _llvm("sqrt"))
absolute = _lanewise(1, _llvm("fabs"))
minimum = _lanewise(2, lambda builder, a, b: _select(builder, a, b, a, b))
maximum = _lanewise(2, lambda builder, a, b: _select(builder, b, a, a, b))
#: where_less(a, b, yes, no): yes in the lanes where a < b, else no.
where_less = _lanewise(4, _select)
#: total(v) and largest(v): the sum and the maximum of the lanes.
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(lambda builder, a, b: _select(builder, b, a, a, b))
first_lane = _lanewise(1, lambda builder, a: builder.extract_element(a, _I32(0)), types.float32)


def _define(python_operator: ir.Value, instruction: str) -> None:
    apply = _lanewise(
        2, lambda builder, *ab: getattr(builder, instruction)(*ab, flags=["contract"])
    )

    def implement(a, b):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda a, b: apply(a, b)) if _vector in (a, b) else None

    overload(python_operator, jit_options=INLINED)(implement)


for _name, _instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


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
            masks = ir.Constant(_INTS, low), ir.Constant(_INTS, [i + bit for i in low])
            rows = [
                builder.shuffle_vector(rows[n & ~bit], rows[n | bit], masks[bool(n & bit)])
                for n in range(LANES)
            ]
        for n, value in enumerate(rows):
            builder.store(value, row(3, n), align=4)

    whole = types.int64
    fits = _holds(source, types.float32) and _holds(target, types.float32)
    return (types.void(source, whole, whole, target, whole, whole), emit) if fits else None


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


@inline
def exp(x: Vector) -> Vector:
    """Return e to the power of each lane, to about 1e-6, for arguments within ±87."""
    x = minimum(maximum(x, -87), 87)
    n = floor(x * 1.442695041 + 0.5)
    r = x - n * 0.693359375 + n * 2.12194440e-4
    series = 1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720)))
    return (1 + r * (1 + r * (0.5 + r * series))) * _two_to(n)


@inline
def log(x: Vector) -> Vector:
    """Return each lane's natural logarithm, to about 1e-7, for normal positive arguments."""
    n = _binary_exponent(x * 1.414213562)
    m = x * _two_to(0 - n)
    r = (m - 1) / (m + 1)
    s = r * r
    return n * 0.6931471806 + r * (2 + s * (2 / 3 + s * (2 / 5 + s * (2 / 7 + s * (2 / 9)))))
