"""The roughness penalty β Σ w_jk κ_j κ_k ψ(x_j, x_k), over each pair of neighbours once.

w is the inverse distance between the two, in units of the voxel's narrower transaxial side
(Keesing 2009, eq. 3.8). κ is the certainty of Fessler and Rogers 1996, or just 1; it is 0 outside
the support, and so are the margins of the padded blocks that the kernel reads.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np
from numba import njit
from numba.extending import overload

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import empty
from sinoflow.pipeline.jit.simd import LANES, bare_kernel, inline, load, splat, store, total
from sinoflow.pipeline.parallel.blocks import Blocks, each, summed, unzip
from sinoflow.pipeline.parallel.cores import ranges, spread_range
from sinoflow.pipeline.solve.borders import borders
from sinoflow.pipeline.solve.model import Patch, Space
from sinoflow.pipeline.solve.priors import potentials

BLOCK_VOXELS = 1 << 17


class Prior(Protocol):
    """What a solver asks of a prior."""

    def value(self, image: Blocks) -> float: ...

    def derive(self, image: Blocks, patch: Patch | None = None) -> tuple[Blocks, Blocks]:
        """The gradient, and the curvatures of a separable parabola above the penalty."""


def pair_terms(potential: Any, a: Any, b: Any) -> Any:
    raise NotImplementedError("runs inside kernels only")


@overload(pair_terms, jit_options={"forceinline": True, "_nrt": False})
def _pair_terms(potential, a, b):  # type: ignore[no-untyped-def]
    pair = inline(potential.instance_class.pair)
    return lambda potential, a, b: pair(potential, a, b)


@bare_kernel
def _derive(
    potential: Any, stencil: Any, centre: Array, x: Array, kappa: Array, slope: Array, bend: Array
) -> None:
    """All arrays are one padded block, flat. `centre` stands in for x_j, and is usually x."""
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
        store(slope, at, gradient * own)
        store(bend, at, curvature * own * 2)


@bare_kernel
def _values(potential: Any, stencil: Any, x: Array, kappa: Array, out: Array) -> None:
    start, stop, offsets, weights = stencil
    for at in range(start, stop, LANES):
        own, here, cost = load(kappa, at), load(x, at), splat(0)
        if total(own) > 0:
            for n in range(len(offsets)):
                weight = load(kappa, at + offsets[n]) * weights[n]
                cost += weight * pair_terms(potential, here, load(x, at + offsets[n]))[0]
        store(out, at, cost * own)


@cache
def _for(kernel: Any, module: str) -> Any:
    """A user's potential stays out of the disk cache, which would not notice a change to it."""
    return kernel if module == potentials.__name__ else njit(nogil=True)(kernel.py_func)


def neighbourhood(grid: Grid, neighbours: int) -> tuple[Array, Array]:
    """The steps (y, x, z) to each neighbour, and their weights."""
    along_z = (-1, 0, 1) if grid.size[2] > 1 else (0,)
    steps = np.array([s for s in itertools.product((-1, 0, 1), (-1, 0, 1), along_z) if any(s)])
    if neighbours == 6:
        steps = steps[abs(steps).sum(axis=1) == 1]
    x_mm, y_mm, z_mm = grid.voxel_mm
    return steps, min(x_mm, y_mm) / np.linalg.norm(steps * [y_mm, x_mm, z_mm], axis=1)


@dataclass(frozen=True)
class _Stencil:
    steps: Array
    weights: Array
    potential: Any

    @property
    def margin(self) -> int:
        """Slices of padding: none in a flat image, which would waste two lanes in three."""
        return int(self.steps[:, 2].max())

    def blocks(self, area: Patch, slices: int) -> list[Patch]:
        count = min(area.shape[0] * area.shape[1] * slices // BLOCK_VOXELS, area.shape[0] // 4)
        return [
            replace(area, y0=area.y0 + a, y1=area.y0 + b) for a, b in ranges(area.shape[0], count)
        ]

    def padded(self, block: Patch, slices: int, slab: Array, below: Any, above: Any) -> Array:
        """A block with one voxel all round, and room for the last vector's overhang."""
        shape = block.shape[0] + 2, block.shape[1] + 2, slices + 2 * self.margin
        flat = np.zeros(int(np.prod(shape)) + LANES, np.float32)
        y0, x0 = max(block.y0 - 1, 0), max(block.x0 - 1, 0)
        source = slice(y0, block.y1 + 1), slice(x0, block.x1 + 1)
        height, width = slab[source].shape[:2]
        target = flat[:-LANES].reshape(shape)[y0 + 1 - block.y0 :, x0 + 1 - block.x0 :]
        target = target[:height, :width]
        target[:, :, self.margin : self.margin + slices] = slab[source]
        for z, border in (0, below), (-1, above):
            if border is not None:
                target[:, :, z] = border[source][:, :, 0]
        return flat

    def inner(self, block: Patch, flat: Array) -> Array:
        cube = flat[:-LANES].reshape(block.shape[0] + 2, block.shape[1] + 2, -1)
        return cube[1:-1, 1:-1, self.margin : cube.shape[2] - self.margin]

    def flat(self, block: Patch, slices: int, count: int | None = None) -> tuple[Any, ...]:
        depth = slices + 2 * self.margin
        strides = np.array([(block.shape[1] + 2) * depth, depth, 1])
        start = int(strides @ (1, 1, self.margin))
        stop = (block.shape[0] + 2) * int(strides[0]) - start
        return start, stop, (self.steps @ strides)[:count], self.weights[:count].astype(np.float32)

    def derive(self, block: Patch, centre: Array | None, arrays: Any) -> tuple[Array, Array]:
        """`arrays` are the slab with its two borders, then κ with its two."""
        slices = arrays[0].shape[2]
        x, kappa = (self.padded(block, slices, *arrays[n : n + 3]) for n in (0, 3))
        here = x if centre is None else self.padded(block, slices, centre, None, None)
        slope, bend = np.empty_like(x), np.empty_like(x)
        _for(_derive, self.potential.__module__)(
            self.potential, self.flat(block, slices), here, x, kappa, slope, bend
        )
        return self.inner(block, slope), self.inner(block, bend)


def _slab_derive(
    stencil: _Stencil, patch: Patch | None, centre: Array | None, *arrays: Any
) -> tuple[Array, Array]:
    height, width, slices = arrays[0].shape
    area = patch or Patch(0, height, 0, width)
    slope, bend = (np.empty((*area.shape, slices), np.float32) for _ in range(2))

    def work(block: Patch) -> None:
        rows = slice(block.y0 - area.y0, block.y1 - area.y0)
        slope[rows], bend[rows] = stencil.derive(block, centre, arrays)

    _over(work, stencil.blocks(area, slices))
    return slope, bend


def _slab_finish(
    stencil: _Stencil, finish: Any, numbers: Any, count: int, *arrays: Any
) -> list[Array]:
    shape, inputs = arrays[0].shape, arrays[6:]
    if any(array.shape != shape for array in inputs) or arrays[0].size < LANES:
        raise ValueError(f"every array must have the shape {shape}, and fill a vector")
    results = [empty(shape) for _ in range(count)]

    def work(block: Patch) -> None:
        terms = (term.reshape(-1) for term in stencil.derive(block, None, arrays))
        flat = (
            tuple(a[block.y0 : block.y1].reshape(-1) for a in some) for some in (inputs, results)
        )
        finish(numbers, *map(np.ascontiguousarray, terms), *flat)

    _over(work, stencil.blocks(Patch(0, shape[0], 0, shape[1]), shape[2]))
    return results


def _over(work: Callable[[Patch], Any], blocks: list[Patch]) -> list[Any]:
    parts = spread_range(lambda first, last: [work(b) for b in blocks[first:last]], len(blocks))
    return list(itertools.chain(*parts))


def _slab_value(stencil: _Stencil, *arrays: Any) -> float:
    slab, slices = arrays[0], arrays[0].shape[2]
    blocks = stencil.blocks(Patch(0, slab.shape[0], 0, slab.shape[1]), slices)

    def value(block: Patch) -> float:
        x, kappa = (stencil.padded(block, slices, *arrays[n : n + 3]) for n in (0, 3))
        costs, half = np.empty_like(x), stencil.flat(block, slices, len(stencil.steps) // 2)
        _for(_values, stencil.potential.__module__)(stencil.potential, half, x, kappa, costs)
        return float(stencil.inner(block, costs).sum(dtype=float))

    return float(sum(_over(value, blocks)))


@dataclass(frozen=True)
class Penalty:
    space: Space
    potential: Any
    beta: float
    certainty: Blocks  # κ; (y, x, 1) blocks stand for every slice
    neighbours: int = 26

    @cached_property
    def _stencils(self) -> Blocks:
        pairs = [neighbourhood(grid, self.neighbours) for grid in self.space.grids]
        stencils = [_Stencil(steps, self.beta * w, self.potential) for steps, w in pairs]
        return Blocks(self.space.cluster, tuple(s for s in stencils for _ in self.space.slabs))

    @cached_property
    def _certainty_borders(self) -> tuple[Blocks, Blocks]:
        return borders(self.space, self.certainty)

    def _arrays(self, image: Blocks) -> list[Blocks]:
        return [image, *borders(self.space, image), self.certainty, *self._certainty_borders]

    def value(self, image: Blocks) -> float:
        return float(summed(_slab_value, self._stencils, *self._arrays(image)))

    def derive(
        self, image: Blocks, patch: Patch | None = None, centre: Blocks | None = None
    ) -> tuple[Blocks, Blocks]:
        """As `Prior.derive`. `centre` moves each voxel alone, with its neighbours held."""
        stencils, *arrays = (
            self.space.level(blocks, patch.outer) if patch else blocks
            for blocks in (self._stencils, *self._arrays(image))
        )
        gradient, curvature = unzip(each(_slab_derive, stencils, patch, centre, *arrays), 2)
        return gradient, curvature

    def derive_into(
        self, finish: Any, numbers: tuple[float, ...], arrays: Sequence[Blocks], results: int
    ) -> list[Blocks]:
        """New images from finish(numbers, gradient, curvature, arrays, results), a kernel.

        The first array is the image. The kernel gets flat pieces while they are in the cache, and
        the penalty's terms never exist as whole images.
        """
        own = self._arrays(arrays[0])
        return unzip(
            each(_slab_finish, self._stencils, finish, numbers, results, *own, *arrays), results
        )
