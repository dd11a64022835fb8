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
#: An intrinsic's signature with the function that emits its code, or None for wrong arguments.
Typing = tuple[Signature, Callable[..., object]] | None


def _features() -> str:
    """Return the instruction sets that numba compiles for, less those that are turned off."""
    given = config.CPU_FEATURES
    return str(codegen.get_host_cpu_features() if given is None else given)


# On SSE and NEON a vector of 8 is a pair of registers. SINOFLOW_LANES is for tests.
LANES = int(os.environ.get("SINOFLOW_LANES", 16 if "+avx512f" in _features() else 8))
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
    def __init__(self) -> None:
        super().__init__(f"float32x{LANES}")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _FLOATS)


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


def _as_vector(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value
) -> ir.Value:
    if kind == _vector:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    one = builder.insert_element(ir.Constant(_FLOATS, None), scalar, _I32(0))
    return builder.shuffle_vector(one, one, ir.Constant(_INTS, [0] * LANES))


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


def _four_at(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, array: ir.Value, index: ir.Value
) -> ir.Value:
    at = _address(context, builder, kind, array, index)
    return builder.bitcast(at, ir.VectorType(_F32, 4).as_pointer())


def _first(builder: ir.IRBuilder, value: ir.Value, lanes: int) -> ir.Value:
    order = ir.Constant(ir.VectorType(_I32, lanes), [min(i, 4) for i in range(lanes)])
    return builder.shuffle_vector(value, ir.Constant(value.type, None), order)


@intrinsic
def load_four(_: object, array: types.Type, index: types.Type) -> Typing:
    """Return four values and then zeros. The array must have room for a whole vector."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        four = builder.load(_four_at(context, builder, signature.args[0], *args), align=4)
        return _first(builder, four, LANES)

    return (_vector(array, types.int64), emit) if _holds(array, types.float32) else None


@intrinsic
def store_four(_: object, array: types.Type, index: types.Type, value: types.Type) -> Typing:
    """Write the first four lanes of a vector at a flat index."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        at = _four_at(context, builder, signature.args[0], *args[:2])
        builder.store(_first(builder, args[2], 4), at, align=4)

    return (types.void(array, types.int64, _vector), emit) if _holds(array, types.float32) else None


@intrinsic
def prefetch(_: object, array: types.Type, index: types.Type) -> Typing:
    """Ask for the cache line at a flat index, which may lie outside the array."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        at = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [at.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [at, _I32(0), _I32(3), _I32(1)])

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


def _permute(builder: ir.IRBuilder, source: ir.Value, where: ir.Value) -> ir.Value:
    lanes, (feature, name) = builder.fptosi(where, _INTS), _PERMUTES[LANES]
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


def _total(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    for step in (LANES >> n for n in range(1, LANES.bit_length())):
        partner = ir.Constant(_INTS, [i ^ step for i in range(LANES)])
        value = builder.fadd(value, builder.shuffle_vector(value, value, partner))
    return builder.extract_element(value, _I32(0))


def _exponent(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    bits = builder.lshr(builder.bitcast(value, _INTS), ir.Constant(_INTS, [23] * LANES))
    return builder.sitofp(builder.sub(bits, ir.Constant(_INTS, [127] * LANES)), _FLOATS)


def _power_of_two(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    biased = builder.add(builder.fptosi(value, _INTS), ir.Constant(_INTS, [127] * LANES))
    return builder.bitcast(builder.shl(biased, ir.Constant(_INTS, [23] * LANES)), _FLOATS)


_binary_exponent, _two_to = _lanewise(1, _exponent), _lanewise(1, _power_of_two)
#: splat(x): x in every lane.
splat = _lanewise(1, lambda _, a: a)
floor = _lanewise(1, _llvm("floor"))
sqrt = _lanewise(1, _llvm("sqrt"))
absolute = _lanewise(1, _llvm("fabs"))
minimum = _lanewise(2, lambda builder, a, b: _select(builder, a, b, a, b))
maximum = _lanewise(2, lambda builder, a, b: _select(builder, b, a, a, b))
#: where_less(a, b, yes, no): yes in the lanes where a < b, else no.
where_less = _lanewise(4, _select)
#: permute(v, where): lane i is v[int(where[i]) % LANES]. It takes the place of a gather.
permute = _lanewise(2, _permute)
#: total(v): the sum of the lanes.
total = _lanewise(1, _total, types.float32)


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
