"""The roughness penalty β Σ w_jk κ_j κ_k ψ(x_j, x_k), over each pair of neighbours once.

w is the inverse distance between the two, in units of the voxel's narrower transaxial side
(Keesing 2009, eq. 3.8). κ is the certainty of Fessler and Rogers 1996, or just 1; it is 0 outside
the support.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import empty, in_place_of
from sinoflow.pipeline.jit.simd import LANES
from sinoflow.pipeline.parallel.blocks import Blocks, each, unzip
from sinoflow.pipeline.parallel.cores import spread_range
from sinoflow.pipeline.solve.borders import borders
from sinoflow.pipeline.solve.model import Patch, Space
from sinoflow.pipeline.solve.pointwise import PartialSums
from sinoflow.pipeline.solve.priors.stencil import Stencil, bordered
from sinoflow.pipeline.solve.problem import Potential

T = TypeVar("T")


def neighbourhood(grid: Grid, neighbours: int) -> tuple[Array, Array]:
    """Return the steps (y, x, z) to each of a voxel's 6 or 26 neighbours, and their weights w."""
    along_z = (-1, 0, 1) if grid.size[2] > 1 else (0,)
    steps = np.array([s for s in itertools.product((-1, 0, 1), (-1, 0, 1), along_z) if any(s)])
    if neighbours == 6:
        steps = steps[abs(steps).sum(axis=1) == 1]
    x_mm, y_mm, z_mm = grid.voxel_mm
    return steps, min(x_mm, y_mm) / np.linalg.norm(steps * [y_mm, x_mm, z_mm], axis=1)


# Each task below gets the stencil, then the image and κ, each as a slab and its two borders.


def _slab_derivatives(
    patch: Patch | None, centre: Array | None, stencil: Stencil, *arrays: Array
) -> tuple[Array, Array]:
    image, certainty = bordered(*arrays[:3]), bordered(*arrays[3:])
    height, width, slices = arrays[0].shape
    area, moved = patch or Patch(0, height, 0, width), None if centre is None else bordered(centre)
    gradient, curvature = (empty((*area.shape, slices)) for _ in range(2))

    def work(block: Patch) -> None:
        rows = slice(block.y0 - area.y0, block.y1 - area.y0)
        stencil.derivatives(block, image, certainty, moved, gradient[rows], curvature[rows])

    _on_all_cores(work, stencil.blocks(area, slices))
    return gradient, curvature


def _slab_fused(
    kernel: Callable[..., None],
    numbers: tuple[float, ...],
    replaced: Sequence[int],
    stencil: Stencil,
    *arrays: Array,
) -> list[Array]:
    image, certainty, inputs = bordered(*arrays[:3]), bordered(*arrays[3:6]), arrays[6:]
    shape = arrays[0].shape
    if any(array.shape != shape for array in inputs) or arrays[0].size < LANES:
        raise ValueError(f"every array must have the shape {shape}, and fill a vector")
    results = [in_place_of(inputs[n]) for n in replaced]
    is_in_place = any(result is inputs[n] for result, n in zip(results, replaced, strict=True))

    def work(block: Patch) -> None:
        derivatives = np.empty((2, math.prod(block.shape) * shape[2]), np.float32)
        stencil.derivatives(block, image, certainty, None, *derivatives)
        own, targets = (
            tuple(a[block.y0 : block.y1].reshape(-1) for a in some) for some in (inputs, results)
        )
        written = tuple(map(np.empty_like, targets)) if is_in_place else targets
        kernel(numbers, *derivatives, own, written)
        for target, values in zip(targets, written, strict=True) if is_in_place else ():
            target[:] = values

    _on_all_cores(work, stencil.blocks(Patch(0, shape[0], 0, shape[1]), shape[2]))
    return results


def _slab_value(stencil: Stencil, *arrays: Array) -> float:
    image, certainty = bordered(*arrays[:3]), bordered(*arrays[3:])
    height, width, slices = arrays[0].shape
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
        stencils = [Stencil(steps, self.beta * w, self.potential) for steps, w in pairs]
        return Blocks(self.space.cluster, tuple(s for s in stencils for _ in self.space.slabs))

    @cached_property
    def _bordered_certainty(self) -> tuple[Blocks, ...]:
        return self.certainty, *borders(self.space, self.certainty)

    def _arguments(self, image: Blocks) -> tuple[Blocks, ...]:
        return self._stencils, image, *borders(self.space, image), *self._bordered_certainty
