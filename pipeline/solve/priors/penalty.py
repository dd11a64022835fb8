"""The roughness penalty β Σ w_jk κ_j κ_k ψ(x_j, x_k), over each pair of neighbours once.

w is the inverse distance between the two, in units of the voxel's narrower transaxial side
(Keesing 2009, eq. 3.8). κ is the certainty of Fessler and Rogers 1996, or just 1; it is 0 outside
the support, and so are the margins of the padded blocks that the kernel reads.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from numba import njit
from numba.core.dispatcher import Dispatcher
from numba.extending import overload

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import empty, in_place_of
from sinoflow.pipeline.jit.compiling import INLINED
from sinoflow.pipeline.jit.simd import LANES, Vector, bare_kernel, inline, load, splat, store, total
from sinoflow.pipeline.parallel.blocks import Blocks, each, unzip
from sinoflow.pipeline.parallel.cores import ranges, spread_range
from sinoflow.pipeline.solve.borders import borders
from sinoflow.pipeline.solve.model import Patch, Space
from sinoflow.pipeline.solve.pointwise import PartialSums
from sinoflow.pipeline.solve.priors import potentials
from sinoflow.pipeline.solve.problem import Potential

BLOCK_VOXELS = 1 << 17

#: The first and last place in a flat block, and the offset and weight of each neighbour.
FlatStencil = tuple[int, int, Array, Array]
T = TypeVar("T")


class _Bordered(NamedTuple):
    """A (y, x, z) slab with the slice below it and the one above, where there is one."""

    slab: Array
    below: Array | None = None
    above: Array | None = None


def pair_terms(potential: Potential, a: Vector, b: Vector) -> tuple[Vector, Vector, Vector]:
    """Call `potential.pair(a, b)` from a kernel, where numba knows no methods of named tuples."""
    raise NotImplementedError("runs inside kernels only")


@overload(pair_terms, jit_options=INLINED)
def _pair_terms(potential, a, b):  # type: ignore[no-untyped-def]
    pair = inline(potential.instance_class.pair)
    return lambda potential, a, b: pair(potential, a, b)


@bare_kernel
def _derivatives(
    potential: Potential,
    stencil: FlatStencil,
    centre: Array,
    x: Array,
    kappa: Array,
    gradients: Array,
    curvatures: Array,
) -> None:
    """Write ∇R and D_R of one flat, padded block. `centre` stands in for x_j, and is usually x."""
    start, stop, offsets, weights = stencil
    for at in range(start, stop, LANES):
        own, here = load(kappa, at), load(centre, at)
        gradient = curvature = splat(0)
        if total(own) > 0:
            for n in range(len(offsets)):
                weight = load(kappa, at + offsets[n]) * weights[n]
                _, first, second = pair_terms(potential, here, load(x, at + offsets[n]))
                gradient += weight * first
                curvature += weight * second
        store(gradients, at, gradient * own)
        store(curvatures, at, curvature * own * 2)


@bare_kernel
def _values(potential: Potential, stencil: FlatStencil, x: Array, kappa: Array, out: Array) -> None:
    """Write the cost of each voxel of one flat, padded block with the stencil's neighbours."""
    start, stop, offsets, weights = stencil
    for at in range(start, stop, LANES):
        own, here, cost = load(kappa, at), load(x, at), splat(0)
        if total(own) > 0:
            for n in range(len(offsets)):
                weight = load(kappa, at + offsets[n]) * weights[n]
                cost += weight * pair_terms(potential, here, load(x, at + offsets[n]))[0]
        store(out, at, cost * own)


@cache
def _compiled_for(kernel: Dispatcher, module: str) -> Callable[..., None]:
    """Keep a potential from another module out of the disk cache, which would miss its changes."""
    is_cached = module == potentials.__name__
    chosen: Callable[..., None] = kernel if is_cached else njit(nogil=True)(kernel.py_func)
    return chosen


def neighbourhood(grid: Grid, neighbours: int) -> tuple[Array, Array]:
    """Return the steps (y, x, z) to each of a voxel's 6 or 26 neighbours, and their weights w."""
    along_z = (-1, 0, 1) if grid.size[2] > 1 else (0,)
    steps = np.array([s for s in itertools.product((-1, 0, 1), (-1, 0, 1), along_z) if any(s)])
    if neighbours == 6:
        steps = steps[abs(steps).sum(axis=1) == 1]
    x_mm, y_mm, z_mm = grid.voxel_mm
    return steps, min(x_mm, y_mm) / np.linalg.norm(steps * [y_mm, x_mm, z_mm], axis=1)


@dataclass(frozen=True)
class _Stencil:
    """The neighbours on one grid. It cuts a slab into padded blocks that fit the cache."""

    steps: Array
    weights: Array
    potential: Potential

    @property
    def margin(self) -> int:
        """The slices of padding: none in a flat image, which would waste two lanes in three."""
        return int(self.steps[:, 2].max())

    def blocks(self, area: Patch, slices: int) -> list[Patch]:
        """Return an area in bands along y."""
        count = min(area.shape[0] * area.shape[1] * slices // BLOCK_VOXELS, area.shape[0] // 4)
        return [
            replace(area, y0=area.y0 + a, y1=area.y0 + b) for a, b in ranges(area.shape[0], count)
        ]

    def padded(self, block: Patch, slices: int, values: _Bordered) -> Array:
        """Return a flat block with one voxel all round, and room for the last vector's overhang."""
        shape = block.shape[0] + 2, block.shape[1] + 2, slices + 2 * self.margin
        flat = np.zeros(int(np.prod(shape)) + LANES, np.float32)
        y0, x0 = max(block.y0 - 1, 0), max(block.x0 - 1, 0)
        source = slice(y0, block.y1 + 1), slice(x0, block.x1 + 1)
        height, width = values.slab[source].shape[:2]
        target = flat[:-LANES].reshape(shape)[y0 + 1 - block.y0 :, x0 + 1 - block.x0 :]
        target = target[:height, :width]
        target[:, :, self.margin : self.margin + slices] = values.slab[source]
        for z, border in (0, values.below), (-1, values.above):
            if border is not None:
                target[:, :, z] = border[source][:, :, 0]
        return flat

    def unpadded(self, block: Patch, flat: Array) -> Array:
        """Return a flat block's own voxels as (y, x, z)."""
        cube = flat[:-LANES].reshape(block.shape[0] + 2, block.shape[1] + 2, -1)
        return cube[1:-1, 1:-1, self.margin : cube.shape[2] - self.margin]

    def flat(self, block: Patch, slices: int, count: int | None = None) -> FlatStencil:
        """Return the stencil for a flat block, with its first `count` neighbours or with all."""
        depth = slices + 2 * self.margin
        strides = np.array([(block.shape[1] + 2) * depth, depth, 1])
        start = int(strides @ (1, 1, self.margin))
        stop = (block.shape[0] + 2) * int(strides[0]) - start
        return start, stop, (self.steps @ strides)[:count], self.weights[:count].astype(np.float32)

    def derivatives(
        self, block: Patch, image: _Bordered, certainty: _Bordered, centre: Array | None = None
    ) -> tuple[Array, Array]:
        """Return ∇R and D_R of one block, as (y, x, z)."""
        slices = image.slab.shape[2]
        x, kappa = self.padded(block, slices, image), self.padded(block, slices, certainty)
        here = x if centre is None else self.padded(block, slices, _Bordered(centre))
        gradient, curvature = np.empty_like(x), np.empty_like(x)
        _compiled_for(_derivatives, self.potential.__module__)(
            self.potential, self.flat(block, slices), here, x, kappa, gradient, curvature
        )
        return self.unpadded(block, gradient), self.unpadded(block, curvature)

    def value(self, block: Patch, image: _Bordered, certainty: _Bordered) -> float:
        """Return one block's share of R. Half of the neighbours count each pair once."""
        slices = image.slab.shape[2]
        x, kappa = self.padded(block, slices, image), self.padded(block, slices, certainty)
        costs, half = np.empty_like(x), self.flat(block, slices, len(self.steps) // 2)
        _compiled_for(_values, self.potential.__module__)(self.potential, half, x, kappa, costs)
        return float(self.unpadded(block, costs).sum(dtype=float))


# Each task below gets the stencil, then the image and κ, each as a slab and its two borders.


def _slab_derivatives(
    patch: Patch | None, centre: Array | None, stencil: _Stencil, *arrays: Array
) -> tuple[Array, Array]:
    image, certainty = _Bordered(*arrays[:3]), _Bordered(*arrays[3:])
    height, width, slices = image.slab.shape
    area = patch or Patch(0, height, 0, width)
    gradient, curvature = (empty((*area.shape, slices)) for _ in range(2))

    def work(block: Patch) -> None:
        rows = slice(block.y0 - area.y0, block.y1 - area.y0)
        gradient[rows], curvature[rows] = stencil.derivatives(block, image, certainty, centre)

    _on_all_cores(work, stencil.blocks(area, slices))
    return gradient, curvature


def _slab_fused(
    kernel: Callable[..., None],
    numbers: tuple[float, ...],
    replaced: Sequence[int],
    stencil: _Stencil,
    *arrays: Array,
) -> list[Array]:
    image, certainty, inputs = _Bordered(*arrays[:3]), _Bordered(*arrays[3:6]), arrays[6:]
    shape = image.slab.shape
    if any(array.shape != shape for array in inputs) or image.slab.size < LANES:
        raise ValueError(f"every array must have the shape {shape}, and fill a vector")
    results = [in_place_of(inputs[n]) for n in replaced]
    is_in_place = any(result is inputs[n] for result, n in zip(results, replaced, strict=True))

    def work(block: Patch) -> None:
        derivatives = (d.reshape(-1) for d in stencil.derivatives(block, image, certainty))
        own, targets = (
            tuple(a[block.y0 : block.y1].reshape(-1) for a in some) for some in (inputs, results)
        )
        written = tuple(map(np.empty_like, targets)) if is_in_place else targets
        kernel(numbers, *map(np.ascontiguousarray, derivatives), own, written)
        for target, values in zip(targets, written, strict=True) if is_in_place else ():
            target[:] = values

    _on_all_cores(work, stencil.blocks(Patch(0, shape[0], 0, shape[1]), shape[2]))
    return results


def _slab_value(stencil: _Stencil, *arrays: Array) -> float:
    image, certainty = _Bordered(*arrays[:3]), _Bordered(*arrays[3:])
    height, width, slices = image.slab.shape
    blocks = stencil.blocks(Patch(0, height, 0, width), slices)
    return sum(_on_all_cores(lambda block: stencil.value(block, image, certainty), blocks))


def _on_all_cores(work: Callable[[Patch], T], blocks: list[Patch]) -> list[T]:
    parts = spread_range(lambda first, last: [work(b) for b in blocks[first:last]], len(blocks))
    return list(itertools.chain(*parts))


@dataclass(frozen=True)
class Penalty:
    """The roughness penalty with one potential ψ, as a prior for the solvers."""

    space: Space
    potential: Potential
    beta: float
    certainty: Blocks  # κ; (y, x, 1) blocks stand for every slice
    neighbours: int = 26

    def value(self, image: Blocks) -> PartialSums:
        """Return R(x)."""
        return each(_slab_value, *self._arguments(image))

    def derivatives(
        self, image: Blocks, patch: Patch | None = None, centre: Blocks | None = None
    ) -> tuple[Blocks, Blocks]:
        """Return ∇R and D_R. With `centre`, each voxel alone is moved to that value."""
        arguments = (
            self.space.level(blocks, patch.outer) if patch else blocks
            for blocks in self._arguments(image)
        )
        gradient, curvature = unzip(each(_slab_derivatives, patch, centre, *arguments), 2)
        return gradient, curvature

    def fused_with(
        self,
        kernel: Callable[..., None],
        numbers: tuple[float, ...],
        images: Sequence[Blocks],
        replaced: Sequence[int],
    ) -> list[Blocks]:
        """Return the new images that kernel(numbers, ∇R, D_R, images, results) writes.

        The first of `images` is x. The kernel gets flat pieces while they are in the cache, so
        ∇R and D_R never exist as whole images. `replaced` numbers for each result one of the other
        `images`, whose memory it takes if that was read from disk for this call alone.
        """
        arguments = *self._arguments(images[0]), *images
        return unzip(each(_slab_fused, kernel, numbers, replaced, *arguments), len(replaced))

    @cached_property
    def _stencils(self) -> Blocks:
        pairs = [neighbourhood(grid, self.neighbours) for grid in self.space.grids]
        stencils = [_Stencil(steps, self.beta * w, self.potential) for steps, w in pairs]
        return Blocks(self.space.cluster, tuple(s for s in stencils for _ in self.space.slabs))

    @cached_property
    def _bordered_certainty(self) -> tuple[Blocks, ...]:
        return self.certainty, *borders(self.space, self.certainty)

    def _arguments(self, image: Blocks) -> tuple[Blocks, ...]:
        return self._stencils, image, *borders(self.space, image), *self._bordered_certainty
