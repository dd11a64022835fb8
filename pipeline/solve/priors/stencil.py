"""These kernels sum a potential's terms over each voxel's neighbours.

A slab is worked through in *blocks*, which are bands along y, and a block in *pieces* that fit the
cache. A piece is first copied to a flat array with one voxel all round, where κ is 0 beyond the
image. A neighbour then always lies at the same offset, and no loop has an edge case.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numba import njit
from numba.core.dispatcher import Dispatcher
from numba.extending import overload

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.compiling import INLINED
from sinoflow.pipeline.jit.copying import clear_run, copy_run
from sinoflow.pipeline.jit.simd import (
    LANES,
    Vector,
    aligned_zeros,
    bare_kernel,
    inline,
    load,
    splat,
    store,
    total,
)
from sinoflow.pipeline.parallel.cores import ranges
from sinoflow.pipeline.solve.model import Patch
from sinoflow.pipeline.solve.priors import potentials
from sinoflow.pipeline.solve.problem import Potential

BLOCK_VOXELS, PIECE_VOXELS = 1 << 17, 1 << 14

_Area = tuple[int, int, int, int]  # y0, y1, x0, x1


class Bordered(NamedTuple):
    """A flat (y, x, z) slab, with the flat slices below and above it, which are empty at an end."""

    values: Array
    below: Array
    above: Array
    shape: tuple[int, int, int]  # one slice stands for all


class _Plan(NamedTuple):
    """How one block is cut into pieces, and where the neighbours lie in a flat piece."""

    block: _Area
    slices: int
    margin: int  # the slices of padding at each end
    width: int  # of a piece, in columns, without its padding
    offsets: Array
    weights: Array


def bordered(slab: Array, below: Array | None = None, above: Array | None = None) -> Bordered:
    """Return a slab and its borders as arrays of one type, so that one compiled kernel serves."""

    def flat(array: Array | None) -> Array:
        values = np.ascontiguousarray(() if array is None else array, np.float32).reshape(-1)
        values.flags.writeable = False
        return values

    height, width, slices = slab.shape
    return Bordered(flat(slab), flat(below), flat(above), (height, width, slices))


def pair_terms(potential: Potential, a: Vector, b: Vector) -> tuple[Vector, Vector, Vector]:
    """Call `potential.pair(a, b)` from a kernel, where numba knows no methods of named tuples."""
    raise NotImplementedError("runs inside kernels only")


@overload(pair_terms, jit_options=INLINED)
def _pair_terms(potential, a, b):  # type: ignore[no-untyped-def]
    pair = inline(potential.instance_class.pair)
    return lambda potential, a, b: pair(potential, a, b)


@inline
def _pad(source: Bordered, piece: _Area, plan: _Plan, target: Array) -> None:
    """Copy a piece and the voxels round it into the flat `target`, with zeros beyond the slab."""
    (height, width, slices), (y0, y1, x0, x1) = source.shape, piece
    depth = plan.slices + 2 * plan.margin
    pitch, left, right = (plan.width + 2) * depth, max(x0 - 1, 0), min(x1 + 1, width)
    for y in range(y0 - 1, y1 + 1):
        line = (y - y0 + 1) * pitch
        if not 0 <= y < height or right - left < plan.width + 2:
            clear_run(target, line, line + pitch)
        if not 0 <= y < height:
            continue
        to = line + (left - x0 + 1) * depth
        if depth == 1:
            copy_run(source.values, y * width + left, target, to, right - left)
            continue
        for column in range(y * width + left, y * width + right):
            if slices == plan.slices:
                copy_run(source.values, column * slices, target, to + 1, slices)
            else:
                for z in range(np.uint64(to + 1), np.uint64(to + depth - 1)):
                    target[z] = source.values[column]
            target[to] = source.below[column] if len(source.below) else 0
            target[to + depth - 1] = source.above[column] if len(source.above) else 0
            to += depth


@inline
def _unpad(source: Array, piece: _Area, plan: _Plan, target: Array) -> None:
    """Copy a piece's own voxels to their place in the block's flat (y, x, z) `target`."""
    (y0, y1, x0, x1), depth = piece, plan.slices + 2 * plan.margin
    for y in range(y1 - y0):
        at = ((y + 1) * (plan.width + 2) + 1) * depth + plan.margin
        to = (y * (plan.block[3] - plan.block[2]) + x0 - plan.block[2]) * plan.slices
        if depth == 1:
            copy_run(source, at, target, to, x1 - x0)
            continue
        for x in range(x1 - x0):
            copy_run(source, at + x * depth, target, to + x * plan.slices, plan.slices)


@inline
def _line(plan: _Plan, piece: _Area, y: int) -> tuple[int, int]:
    """Return where the own voxels of a piece's line y start and stop in a flat piece."""
    depth = plan.slices + 2 * plan.margin
    first = ((y + 1) * (plan.width + 2) + 1) * depth
    return first + plan.margin, first + (piece[3] - piece[2]) * depth - plan.margin


@bare_kernel
def _derivatives(
    potential: Potential,
    plan: _Plan,
    image: Bordered,
    certainty: Bordered,
    centre: Bordered,
    room: Array,
    gradients: Array,
    curvatures: Array,
) -> None:
    """Write ∇R and D_R of a block. `centre` stands in for x_j, unless it is empty."""
    (y0, y1, left, right), offsets = plan.block, plan.offsets
    x, kappa, firsts, seconds = room[0], room[1], room[2], room[3]
    moved = room[4] if len(centre.values) else x
    for x0 in range(left, right, plan.width):
        piece = y0, y1, x0, min(x0 + plan.width, right)
        _pad(image, piece, plan, x)
        _pad(certainty, piece, plan, kappa)
        if len(centre.values):
            _pad(centre, piece, plan, moved)
        for y in range(y1 - y0):
            start, stop = _line(plan, piece, y)
            for at in range(start, stop, LANES):
                own, here = load(kappa, at), load(moved, at)
                gradient = curvature = splat(0)
                if total(own) > 0:
                    for n in range(len(offsets)):
                        weight = load(kappa, at + offsets[n]) * plan.weights[n]
                        _, first, second = pair_terms(potential, here, load(x, at + offsets[n]))
                        gradient += weight * first
                        curvature += weight * second
                store(firsts, at, gradient * own)
                store(seconds, at, curvature * own * 2)
        _unpad(firsts, piece, plan, gradients)
        _unpad(seconds, piece, plan, curvatures)


@bare_kernel
def _values(
    potential: Potential, plan: _Plan, image: Bordered, certainty: Bordered, room: Array, out: Array
) -> None:
    """Write the cost of each voxel of a block with the plan's neighbours."""
    (y0, y1, left, right), offsets = plan.block, plan.offsets
    x, kappa, costs = room[0], room[1], room[2]
    for x0 in range(left, right, plan.width):
        piece = y0, y1, x0, min(x0 + plan.width, right)
        _pad(image, piece, plan, x)
        _pad(certainty, piece, plan, kappa)
        for y in range(y1 - y0):
            start, stop = _line(plan, piece, y)
            for at in range(start, stop, LANES):
                own, here, cost = load(kappa, at), load(x, at), splat(0)
                if total(own) > 0:
                    for n in range(len(offsets)):
                        weight = load(kappa, at + offsets[n]) * plan.weights[n]
                        cost += weight * pair_terms(potential, here, load(x, at + offsets[n]))[0]
                store(costs, at, cost * own)
        _unpad(costs, piece, plan, out)


@cache
def _compiled_for(kernel: Dispatcher, module: str) -> Callable[..., None]:
    """Keep a potential from another module out of the disk cache, which would miss its changes."""
    is_cached = module == potentials.__name__
    chosen: Callable[..., None] = kernel if is_cached else njit(nogil=True)(kernel.py_func)
    return chosen


_NOTHING = bordered(np.zeros((0, 0, 0)))


@dataclass(frozen=True)
class Stencil:
    """The neighbours on one grid: the steps (y, x, z) to them, and their weights."""

    steps: Array
    weights: Array
    potential: Potential

    def blocks(self, area: Patch, slices: int) -> list[Patch]:
        """Return an area in bands along y."""
        count = min(area.shape[0] * area.shape[1] * slices // BLOCK_VOXELS, area.shape[0] // 4)
        return [
            replace(area, y0=area.y0 + a, y1=area.y0 + b) for a, b in ranges(area.shape[0], count)
        ]

    def derivatives(
        self,
        block: Patch,
        image: Bordered,
        certainty: Bordered,
        centre: Bordered | None,
        gradient: Array,
        curvature: Array,
    ) -> None:
        """Write ∇R and D_R of one block into two contiguous arrays of its size."""
        plan, room = self._planned(block, image.shape[2], len(self.steps), 5 if centre else 4)
        results = gradient.reshape(-1), curvature.reshape(-1)
        _compiled_for(_derivatives, self.potential.__module__)(
            self.potential, plan, image, certainty, centre or _NOTHING, room, *results
        )

    def value(self, block: Patch, image: Bordered, certainty: Bordered) -> float:
        """Return one block's share of R. Half of the neighbours count each pair once."""
        plan, room = self._planned(block, image.shape[2], len(self.steps) // 2, 3)
        costs = np.empty(block.shape[0] * block.shape[1] * plan.slices, np.float32)
        _compiled_for(_values, self.potential.__module__)(
            self.potential, plan, image, certainty, room, costs
        )
        return float(costs.sum(dtype=float))

    def _planned(self, block: Patch, slices: int, count: int, arrays: int) -> tuple[_Plan, Array]:
        """Return the plan for the first `count` neighbours, and room for some flat pieces."""
        margin = int(self.steps[:, 2].max())  # none in a flat image: it would waste 2 lanes in 3
        (height, width), depth = block.shape, slices + 2 * margin
        width = min(max(PIECE_VOXELS // (height * depth), 8, 128 // depth), width)
        offsets = self.steps[:count] @ np.array([(width + 2) * depth, depth, 1])
        area = int(block.y0), int(block.y1), int(block.x0), int(block.x1)
        plan = _Plan(area, slices, margin, int(width), offsets, self.weights[:count].astype("f4"))
        return plan, aligned_zeros((arrays, (height + 2) * (width + 2) * depth + LANES))
