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
from sinoflow.pipeline.jit.buffers import aligned_bytes
from sinoflow.pipeline.jit.compiling import INLINED
from sinoflow.pipeline.jit.compiling import bare_kernel as bare_kernel
from sinoflow.pipeline.jit.compiling import inline as inline
from sinoflow.pipeline.jit.compiling import kernel as kernel

Vector = Any  # it exists inside kernels only
Indices = Any  # a vector of whole numbers
#: An intrinsic's signature with the function that emits its code, or None for wrong arguments.
Typing = tuple[Signature, Callable[..., object]] | None


def features() -> str:
    """Return the instruction sets that numba compiles for, less those that are turned off."""
    given = config.CPU_FEATURES
    return str(codegen.get_host_cpu_features() if given is None else given)


# On SSE and NEON a vector of 8 is a pair of registers. SINOFLOW_LANES is for tests.
LANES = int(os.environ.get("SINOFLOW_LANES", 16 if "+avx512f" in features() else 8))
FLOAT, INT = ir.FloatType(), ir.IntType(32)
FLOATS, INTS = ir.VectorType(FLOAT, LANES), ir.VectorType(INT, LANES)


def aligned_zeros(shape: tuple[int, ...]) -> Array:
    """Return float32 zeros that start on a cache line."""
    return aligned_bytes(4 * math.prod(shape), np.zeros).view(np.float32).reshape(shape)


def round_up(count: int, multiple: int = LANES) -> int:
    """Return the least multiple of `multiple` that is not below `count`."""
    return -(-count // multiple) * multiple


class _VectorType(types.Type):
    def __init__(self, lane: str) -> None:
        super().__init__(f"{lane}x{LANES}")


vector_type, indices_type = _VectorType("float32"), _VectorType("int32")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, FLOATS if numba_type == vector_type else INTS)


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
    return builder.bitcast(_address(context, builder, kind, array, index), FLOATS.as_pointer())


def holds(array: types.Type, dtype: types.Type) -> bool:
    """Return whether a numba type is that of a contiguous array of `dtype`."""
    return isinstance(array, types.Array) and array.dtype == dtype and array.layout == "C"


def broadcast(builder: ir.IRBuilder, scalar: ir.Value) -> ir.Value:
    """Return a vector with one value in every lane, for an intrinsic."""
    one = builder.insert_element(
        ir.Constant(ir.VectorType(scalar.type, LANES), None), scalar, INT(0)
    )
    return builder.shuffle_vector(one, one, ir.Constant(INTS, [0] * LANES))


def emit_prefetch(builder: ir.IRBuilder, pointer: ir.Value, level: int = 3) -> None:
    """Ask for the cache line at a pointer, for an intrinsic."""
    at = builder.bitcast(pointer, cgutils.voidptr_t)
    kind = ir.FunctionType(ir.VoidType(), [at.type, INT, INT, INT])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [at, INT(0), INT(level), INT(1)])


def _as_vector(
    context: BaseContext, builder: ir.IRBuilder, kind: types.Type, value: ir.Value
) -> ir.Value:
    if kind == vector_type:
        return value
    if kind == indices_type:
        return builder.sitofp(value, FLOATS)
    return broadcast(builder, context.cast(builder, value, kind, types.float32))


@intrinsic
def load(_: object, array: types.Type, index: types.Type) -> Typing:
    """Return the LANES values from a flat index of a contiguous float32 array."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load(vector_address(context, builder, signature.args[0], *args), align=4)

    return (vector_type(array, types.int64), emit) if holds(array, types.float32) else None


@intrinsic
def store(_: object, array: types.Type, index: types.Type, value: types.Type) -> Typing:
    """Write a vector at a flat index. Into an int32 array it is truncated."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        at = _address(context, builder, signature.args[0], *args[:2])
        lanes = builder.fptosi(args[2], INTS) if array.dtype == types.int32 else args[2]
        builder.store(lanes, builder.bitcast(at, lanes.type.as_pointer()), align=4)

    fits = holds(array, types.float32) or holds(array, types.int32)
    return (types.void(array, types.int64, vector_type), emit) if fits else None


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
    return vector_type(), lambda *_: ir.Constant(FLOATS, [float(i) for i in range(LANES)])


def _lanewise(count: int, build: Callable[..., ir.Value], result: types.Type = vector_type) -> Any:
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
        kind = ir.FunctionType(FLOATS, [FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, [value])

    return build


def _inverse_sqrt(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    root = _llvm("sqrt")(builder, value)
    root.fastmath.add("fast")  # so the compiler may refine the processor's estimate
    return builder.fdiv(ir.Constant(FLOATS, [1.0] * LANES), root, flags=["fast"])


def _select(
    builder: ir.IRBuilder, a: ir.Value, b: ir.Value, yes: ir.Value, no: ir.Value
) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", a, b), yes, no)


def _reduction(combine: Callable[..., ir.Value]) -> Any:
    """Return an intrinsic that combines a vector's lanes, two at a time, into one number."""

    def build(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        for step in (LANES >> n for n in range(1, LANES.bit_length())):
            partner = ir.Constant(INTS, [i ^ step for i in range(LANES)])
            value = combine(builder, value, builder.shuffle_vector(value, value, partner))
        return builder.extract_element(value, INT(0))

    return _lanewise(1, build, types.float32)


def _exponent(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    bits = builder.lshr(builder.bitcast(value, INTS), ir.Constant(INTS, [23] * LANES))
    return builder.sitofp(builder.sub(bits, ir.Constant(INTS, [127] * LANES)), FLOATS)


def _power_of_two(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    biased = builder.add(builder.fptosi(value, INTS), ir.Constant(INTS, [127] * LANES))
    return builder.bitcast(builder.shl(biased, ir.Constant(INTS, [23] * LANES)), FLOATS)


_binary_exponent, _two_to = _lanewise(1, _exponent), _lanewise(1, _power_of_two)
#: truncate(v): the lanes as whole numbers, for `pick`.
truncate = _lanewise(1, lambda builder, a: builder.fptosi(a, INTS), indices_type)
#: splat(x): x in every lane.
splat = _lanewise(1, lambda _, a: a)
floor = _lanewise(1, _llvm("floor"))
sqrt = _lanewise(1, _llvm("sqrt"))
#: inverse_sqrt(v): 1 / sqrt(v) to a few parts in 1e7, for finite v above 0, and much faster.
inverse_sqrt = _lanewise(1, _inverse_sqrt)
absolute = _lanewise(1, _llvm("fabs"))
minimum = _lanewise(2, lambda builder, a, b: _select(builder, a, b, a, b))
maximum = _lanewise(2, lambda builder, a, b: _select(builder, b, a, a, b))
#: where_less(a, b, yes, no): yes in the lanes where a < b, else no.
where_less = _lanewise(4, _select)
#: total(v) and largest(v): the sum and the maximum of the lanes.
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(lambda builder, a, b: _select(builder, b, a, a, b))
first_lane = _lanewise(1, lambda builder, a: builder.extract_element(a, INT(0)), types.float32)


def _define(python_operator: ir.Value, instruction: str) -> None:
    apply = _lanewise(
        2, lambda builder, *ab: getattr(builder, instruction)(*ab, flags=["contract"])
    )

    def implement(a, b):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda a, b: apply(a, b)) if vector_type in (a, b) else None

    overload(python_operator, jit_options=INLINED)(implement)


for _name, _instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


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
