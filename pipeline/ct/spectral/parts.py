"""Projects the parts of an image that `basis.py` defines, and projects back by the chain rule.

The bulk materials' parts cover the whole image. The metal's part is projected only within its
patches, so it costs in proportion to their size (Van Slambrouck and Nuyts 2012).
"""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.ct.spectral.basis import Basis
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.buffers import empty, in_place_of
from sinoflow.pipeline.jit.compiling import bare_kernel, inline
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.parallel.cluster import Part
from sinoflow.pipeline.parallel.cores import spread_range
from sinoflow.pipeline.solve.model import Patch, Space, SystemModel
from sinoflow.pipeline.solve.patches import dense_patches, disjoint, overlap
from sinoflow.pipeline.solve.pointwise import CHUNK, add, pointwise

# Each patch has a whole subset's rays to add up, which costs as much as this share of the columns.
PATCH_COST, MOST_PATCHES = 0.1, 4
ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)
_Index = tuple[slice, slice]


@dataclass(frozen=True)
class Parts:
    """The parts of an image after the first, which is the image itself.

    Where a method takes a patch, its images hold only that patch's columns.
    """

    bulk_ramps: Array  # as `Basis.ramps`
    metal_ramp: Array | None = None
    metal_patches: tuple[Patch, ...] = ()  # they do not overlap

    @classmethod
    def of(cls, basis: Basis, space: Space, image: Blocks) -> "Parts":
        """Return the parts, with patches wherever a rough image shows the basis' metal."""
        ramps = basis.ramps.astype(np.float32)
        if not basis.materials.metal:
            return cls(ramps)
        cheap = PATCH_COST * space.grid.size[0] * space.grid.size[1]
        grids = (
            dense_patches(space, image, basis.knots_per_mm[-1, 0], bool(n))
            for n in range(len(space.grids))
        )
        patches = tuple(patch for own in grids for patch in disjoint(own, MOST_PATCHES, cheap))
        return cls(ramps[:-1], ramps[-1] if patches else None, patches)

    def forward(
        self,
        model: SystemModel,
        image: Blocks,
        subset: int,
        patch: Patch | None = None,
        less: Blocks | None = None,
    ) -> list[Blocks]:
        """Return each part's projection, or how it differs from that of the image `less`.

        The metal's is left out if there is none within the patch.
        """

        def projected(ramp: Array, own: Patch | None, index: _Index | None) -> Blocks:
            images = [image, less] if less else [image]
            if own and not patch:
                images = [model.space.level(whole, own.outer) for whole in images]
            new, *old = (each(_part, values, ramp, index) for values in images)
            return model.forward(pointwise(operator.sub, new, *old) if old else new, subset, own)

        paths = [projected(ramp, patch, None) for ramp in self.bulk_ramps]
        if self.metal_ramp is not None and (metal := list(self._metal_in(patch))):
            paths.append(add(projected(self.metal_ramp, *own) for own in metal))
        return paths

    def chained(
        self,
        model: SystemModel,
        first: Blocks,
        data: Sequence[Blocks],
        image: Blocks,
        subset: int,
        patch: Patch | None = None,
    ) -> Blocks:
        """Return first + Σ T_k′(x) Aᵀ data_k, for data that belong to each later part.

        It may overwrite `first`, as fresh memory for the sum would cost a third of a projection.
        """
        space, count = model.space, len(self.bulk_ramps)
        bulk = [model.back(own, subset, patch) for own in data[:count]]
        metal = [
            (p, index, model.back(data[count], subset, p)) for p, index in self._metal_in(patch)
        ]
        if not bulk and not metal:
            return first
        slabs: list[Part] = []
        for outer in [patch.outer] if patch else range(len(space.grids)):
            whole = [b if patch else space.level(b, bool(outer)) for b in (image, first, *bulk)]
            here = [(index, values) for own, index, values in metal if own.outer == outer]
            indices = [index for index, _ in here]
            ramps = space.cluster.is_lazy, self.bulk_ramps, self.metal_ramp, indices
            slabs += each(_chained, *whole[:2], *ramps, *whole[2:], *(v for _, v in here)).parts
        return Blocks(space.cluster, tuple(slabs))

    def _metal_in(self, patch: Patch | None) -> Iterator[tuple[Patch, _Index]]:
        """Yield each patch of metal as far as it lies within a patch, with its index in that."""
        y0, x0 = (patch.y0, patch.x0) if patch else (0, 0)
        for whole in self.metal_patches:
            if own := overlap(whole, patch) if patch else whole:
                yield own, (slice(own.y0 - y0, own.y1 - y0), slice(own.x0 - x0, own.x1 - x0))


def _part(slab: Array, ramp: Array, index: _Index | None) -> Array:
    slab = np.ascontiguousarray(slab[index] if index else slab)
    part = empty(slab.shape)
    _on_all_cores(_write_part, ramp, slab, part)
    return part


def _chained(
    slab: Array,
    first: Array,
    is_lazy: bool,
    bulk_ramps: Array,
    metal_ramp: Array,
    indices: list[_Index],
    *gradients: Array,
) -> Array:
    total = in_place_of(first) if is_lazy else first  # a lazy cluster may run a task again
    if total is not first:
        total[...] = first
    for ramp, gradient in zip(bulk_ramps, gradients, strict=False):
        _on_all_cores(_add_chained, ramp, slab, gradient, total)
    for index, gradient in zip(indices, gradients[len(bulk_ramps) :], strict=True):
        own = np.ascontiguousarray(total[index])
        _on_all_cores(_add_chained, metal_ramp, slab[index], gradient, own)
        total[index] = own
    return total


def _on_all_cores(kernel: object, ramp: Array, *arrays: Array) -> None:
    """Call kernel(ramp, *pieces) for flat pieces of some arrays. It writes into the last."""
    assert callable(kernel)
    if any(own.shape != arrays[0].shape for own in arrays):
        raise ValueError(f"every array must have the shape {arrays[0].shape}")
    assert arrays[-1].flags.c_contiguous
    flat = [np.ascontiguousarray(own).reshape(-1) for own in arrays]

    def work(first: int, stop: int) -> None:
        kernel(ramp, *(own[first * CHUNK : stop * CHUNK] for own in flat))

    spread_range(work, -(-arrays[0].size // CHUNK))


@inline
def _corner(x: float, ramp: Array, n: int) -> tuple[float, float]:
    """Return what one rounded corner of a ramp adds to T(x), and to T′(x)."""
    knot, slope, width = ramp[0, n], ramp[1, n], ramp[2, n]
    share = min(max((x - knot) * (HALF / width) + HALF, ZERO), ONE)
    return slope * (share * share * width + max(x - knot - width, ZERO)), slope * share


@bare_kernel
def _write_part(ramp: Array, image: Array, part: Array) -> None:
    """Write T(x)."""
    for n in range(len(image)):
        x = image[n]
        part[n] = _corner(x, ramp, 0)[0] + _corner(x, ramp, 1)[0] + _corner(x, ramp, 2)[0]


@bare_kernel
def _add_chained(ramp: Array, image: Array, gradient: Array, total: Array) -> None:
    """Add T′(x) · gradient to the total."""
    for n in range(len(image)):
        x = image[n]
        slope = _corner(x, ramp, 0)[1] + _corner(x, ramp, 1)[1] + _corner(x, ramp, 2)[1]
        total[n] += gradient[n] * slope
