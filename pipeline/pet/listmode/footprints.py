"""The inner loop of list mode: it gathers or spreads an event's footprints, plane after plane.

A footprint is a few tiles of 4 × 4 voxels, as `tiles.py` lays them out. Its weights are the product
of a profile across, one along z, and a number for the plane. Each size has a loop of its own.
"""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from sinoflow.pipeline.jit.simd import FLOAT, INT, INTS, LANES, Typing, broadcast, vector_type
from sinoflow.pipeline.pet.listmode.profiles import TABLE_STARTS, TILE, entry_size

#: The sizes of footprints, as taps across and along z. An event takes the first that holds it.
SIZES = (5, 4), (9, 4), (5, 8), (9, 8), (17, 16)
GATHER, GATHER_TWO, SPREAD = range(3)
_LONG, _FAST = ir.IntType(64), ["contract"]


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
    images, lanes = [image, other][: 1 + (job == GATHER_TWO)], range(TILE * TILE)
    zero = ir.Constant(ir.VectorType(FLOAT, len(lanes)), None)
    sums = [cgutils.alloca_once_value(builder, zero) for _ in images]
    gain = _lanes(builder, builder.insert_element(zero, gain, INT(0)), [0] * len(lanes))
    times, plus = partial(builder.fmul, flags=_FAST), partial(builder.fadd, flags=_FAST)

    def profile(entry: ir.Value, taps: int, picks: list[int]) -> list[ir.Value]:
        size = entry_size(taps)  # one load, as loads are what bounds this loop
        values = tables.load(builder.add(entry, _LONG(TABLE_STARTS[taps])), size)
        return [_lanes(builder, values, [n + pick for pick in picks]) for n in range(0, size, TILE)]

    with cgutils.for_range(builder, stop, start=first) as loop:
        place = places.index(loop.index)
        weight = _lanes(builder, weights.load(loop.index, 1), [0] * len(lanes))
        tiles_u = profile(across.index(loop.index), rows, [n % TILE for n in lanes])
        tiles_z = profile(along.index(loop.index), depth, [n // TILE for n in lanes])
        for k, taps_z in enumerate(tiles_z):
            taps_z = builder.fmul(taps_z, weight)
            steps = (builder.mul(stride, _LONG(n)) for n in range(len(tiles_u)))
            starts = [
                builder.add(place, builder.add(step, _LONG(k * len(lanes)))) for step in steps
            ]
            tiles = list(zip(starts, tiles_u, strict=True))
            for flat, total in zip(images, sums, strict=True):
                if job == SPREAD:
                    shares = builder.fmul(taps_z, gain)
                    for start, taps_u in tiles:
                        voxels = plus(flat.load(start, len(lanes)), times(taps_u, shares))
                        builder.store(voxels, flat.pointer(start, len(lanes)), align=4)
                    continue
                seen = reduce(plus, (times(own, flat.load(at, len(lanes))) for at, own in tiles))
                builder.store(builder.fadd(builder.load(total), builder.fmul(seen, taps_z)), total)
    return [_summed(builder, builder.load(total)) for total in sums]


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
    SIZES, and `stride` the step from tile to tile across. The result is the sum over each image.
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
