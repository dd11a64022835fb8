"""The inner loop of list mode: it gathers or spreads an event's footprints, plane after plane.

A footprint is a few rows of voxels, each contiguous along z. Its weights are the product of a
profile across the rows, one along z, and a number for the plane. Each size has a loop of its own.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from sinoflow.pipeline.jit.simd import FLOAT, INT, INTS, LANES, Typing, broadcast, vector_type
from sinoflow.pipeline.pet.listmode.profiles import table_start

#: The sizes of footprints, as taps across and along z. An event takes the first that holds it.
SIZES = (4, 4), (6, 4), (8, 4), (4, 8), (8, 8), (16, 16)
GATHER, GATHER_TWO, SPREAD = range(3)
_LONG, _FAST = ir.IntType(64), ["contract", "reassoc", "nsz"]


@intrinsic
def store_places(
    _: object, places: types.Type, at: types.Type, indices: types.Type, steps: types.Type
) -> Typing:
    """Write the flat index of three vectors of whole numbers, with `steps` as (start, two strides).

    Single precision would not hold it.
    """

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> None:
        plane, row, z = (builder.fptosi(v, INTS) for v in cgutils.unpack_tuple(builder, args[2]))
        start, *strides = (
            broadcast(builder, builder.trunc(n, INT))
            for n in cgutils.unpack_tuple(builder, args[3])
        )
        place = builder.add(builder.add(start, z), builder.mul(plane, strides[0]))
        place = builder.add(place, builder.mul(row, strides[1]))
        target = _Flat(context, builder, signature.args[0], args[0])
        builder.store(place, target.pointer(args[1], LANES), align=4)

    kinds = places, types.int64, types.UniTuple(vector_type, 3), types.UniTuple(types.int64, 3)
    return types.void(*kinds), emit


class _Flat:
    """A contiguous array within an intrinsic."""

    def __init__(
        self, context: BaseContext, builder: ir.IRBuilder, kind: types.Type, array: ir.Value
    ) -> None:
        self._context, self._builder = context, builder
        parts = context.make_array(kind)(context, builder, array)
        self._data, self._size = parts.data, parts.nitems

    def pointer(self, index: ir.Value, lanes: int) -> ir.Value:
        builder = self._builder
        for end in (0, lanes - 1) if config.BOUNDSCHECK else ():
            last = builder.add(index, _LONG(end))
            cgutils.do_boundscheck(self._context, builder, last, self._size, None)
        kind = ir.VectorType(self._data.type.pointee, lanes)
        return builder.bitcast(builder.gep(self._data, [index]), kind.as_pointer())

    def load(self, index: ir.Value, lanes: int) -> ir.Value:
        return self._builder.load(self.pointer(index, lanes), align=4)

    def index(self, index: ir.Value) -> ir.Value:
        return self._builder.zext(self._builder.extract_element(self.load(index, 1), INT(0)), _LONG)


def _lanes(builder: ir.IRBuilder, vector: ir.Value, picks: Sequence[int]) -> ir.Value:
    mask = ir.Constant(ir.VectorType(INT, len(picks)), list(picks))
    return builder.shuffle_vector(vector, vector, mask)


def _joined(builder: ir.IRBuilder, vectors: list[ir.Value]) -> ir.Value:
    while len(vectors) > 1:
        count = 2 * vectors[0].type.count
        mask = ir.Constant(ir.VectorType(INT, count), list(range(count)))
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [builder.shuffle_vector(one, other, mask) for one, other in pairs]
    return vectors[0]


def _summed(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    while (count := vector.type.count) > 1:
        halves = (_lanes(builder, vector, range(n, n + count // 2)) for n in (0, count // 2))
        vector = builder.fadd(*halves)
    return builder.extract_element(vector, INT(0))


def _emit_loop(
    job: int, size: tuple[int, int], builder: ir.IRBuilder, arrays: Sequence[_Flat],
    numbers: Sequence[ir.Value],
) -> list[ir.Value]:  # fmt: skip
    """Emit the loop for one size of footprint, and return the sum over each image."""
    (rows, depth), (first, stop, stride, gain) = size, numbers
    image, other, places, across, along, weights, tables = arrays
    images = [image, other][: 1 + (job == GATHER_TWO)]
    held = max(LANES // depth, 1)  # rows in one vector
    groups = [range(row, min(row + held, rows)) for row in range(0, rows, held)]
    kinds = {ir.VectorType(FLOAT, len(group) * depth) for group in groups}
    sums = [
        {kind: cgutils.alloca_once_value(builder, ir.Constant(kind, None)) for kind in kinds}
        for _ in images
    ]
    corner = builder.add(builder.mul(stride, _LONG(rows // 2 - 1)), _LONG(depth // 2 - 1))
    offsets = [builder.sub(builder.mul(stride, _LONG(row)), corner) for row in range(rows)]
    gain = builder.insert_element(ir.Constant(ir.VectorType(FLOAT, 1), None), gain, INT(0))
    with cgutils.for_range(builder, stop, start=first) as loop:
        place, weight = places.index(loop.index), weights.load(loop.index, 1)
        profile_u, profile_z = (
            builder.add(builder.mul(own.index(loop.index), _LONG(taps)), _LONG(table_start(taps)))
            for own, taps in ((across, rows), (along, depth))
        )
        profile_z = tables.load(profile_z, depth)
        for group in groups:
            lanes = range(len(group) * depth)
            taps = tables.load(builder.add(profile_u, _LONG(group[0])), len(group))
            shares = _lanes(builder, profile_z, [n % depth for n in lanes])
            shares = builder.fmul(shares, _lanes(builder, weight, [0] * len(lanes)))
            if job == SPREAD:
                shares = builder.fmul(shares, _lanes(builder, gain, [0] * len(lanes)))
            across_rows = _lanes(builder, taps, [n // depth for n in lanes])
            starts = [builder.add(place, offsets[row]) for row in group]
            for flat, own in zip(images, sums, strict=True):
                voxels = _joined(builder, [flat.load(start, depth) for start in starts])
                if job == SPREAD:
                    step = builder.fmul(shares, across_rows, flags=_FAST)
                    voxels = builder.fadd(voxels, step, flags=_FAST)
                    for n, start in enumerate(starts):
                        part = _lanes(builder, voxels, range(n * depth, (n + 1) * depth))
                        builder.store(part, flat.pointer(start, depth), align=4)
                else:
                    step = builder.fmul(builder.fmul(shares, across_rows), voxels, flags=_FAST)
                    total = own[voxels.type]
                    builder.store(builder.fadd(builder.load(total), step, flags=_FAST), total)
    totals = []
    for own in sums:
        ordered = sorted(own, key=lambda kind: kind.count)
        head, *rest = (_summed(builder, builder.load(own[kind])) for kind in ordered)
        totals.append(builder.fadd(head, rest[0]) if rest else head)
    return totals


def _emit_choice(
    job: int, context: BaseContext, builder: ir.IRBuilder, signature: Signature,
    args: Sequence[ir.Value],
) -> ir.Value:  # fmt: skip
    arrays = [
        _Flat(context, builder, kind, array)
        for kinds, values in zip(signature.args[:2], args, strict=False)
        for kind, array in zip(kinds, cgutils.unpack_tuple(builder, values), strict=True)
    ]
    arrays.append(_Flat(context, builder, signature.args[2], args[2]))
    size, *numbers = cgutils.unpack_tuple(builder, args[3])
    results = [cgutils.alloca_once_value(builder, FLOAT(0), zfill=True) for _ in range(2)]
    done = builder.append_basic_block()
    switch = builder.switch(size, done)
    for number, own in enumerate(SIZES):
        block = builder.append_basic_block()
        switch.add_case(_LONG(number), block)
        builder.position_at_end(block)
        totals = _emit_loop(job, own, builder, arrays, [*numbers, args[4]])
        for total, result in zip(totals, results, strict=False):
            builder.store(total, result)
        builder.branch(done)
    builder.position_at_end(done)
    return context.make_tuple(builder, signature.return_type, [builder.load(r) for r in results])


def _loop(job: int) -> Any:
    """Return an intrinsic of (two images, planes, tables, (size, first, stop, stride), gain).

    `planes` holds each plane's place, its two profiles and its weight. `size` is an index into
    SIZES, and `stride` the step from row to row. The result is the sum over each image.
    """

    @intrinsic
    def loop(
        _: object, images: types.Type, planes: types.Type, tables: types.Type, run: types.Type,
        gain: types.Type,
    ) -> Typing:  # fmt: skip
        kinds = images, planes, tables, types.UniTuple(types.int64, 4), types.float32
        return types.UniTuple(types.float32, 2)(*kinds), partial(_emit_choice, job)

    return loop


gather, gather_two, spread = _loop(GATHER), _loop(GATHER_TWO), _loop(SPREAD)
