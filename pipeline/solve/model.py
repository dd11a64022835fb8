"""Where images live, and what a linear system model offers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sinoflow.pipeline.grid import Array, Grid, from_columns, to_columns
from sinoflow.pipeline.jit.buffers import empty, full
from sinoflow.pipeline.parallel.blocks import Blocks, Division, each, make
from sinoflow.pipeline.parallel.cluster import Call, Cluster
from sinoflow.pipeline.parallel.cores import ranges, spread_batches

READ_VALUES = 1 << 20  # of a stored image, at a time


@dataclass(frozen=True)
class Patch:
    """A rectangle of whole columns: voxels y0 to y1 and x0 to x1, through every slice."""

    y0: int
    y1: int
    x0: int
    x1: int
    outer: bool = False  # on the space's outer grid

    @property
    def index(self) -> tuple[slice, slice]:
        """The patch as an index into a (y, x, z) slab."""
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of columns along y and x."""
        return self.y1 - self.y0, self.x1 - self.x0


@dataclass(frozen=True)
class Space:
    """Where images live: a grid, cut along z into slabs of float32 (y, x, z) columns.

    `outer` is a coarser grid with the same slices, for what lies around the first. Its slabs
    follow the first grid's in an image's blocks.
    """

    cluster: Cluster
    grid: Grid
    slab_count: int = 1
    outer: Grid | None = None

    @property
    def slabs(self) -> list[tuple[int, int]]:
        """The first slice of each slab, and the one after its last."""
        return ranges(self.grid.size[2], self.slab_count)

    @property
    def grids(self) -> list[Grid]:
        """The first grid, and the outer one if there is one."""
        return [self.grid, self.outer] if self.outer else [self.grid]

    @property
    def pieces(self) -> list[Grid]:
        """The grid of each block."""
        return [grid.part(2, *slab) for grid in self.grids for slab in self.slabs]

    @property
    def division(self) -> Division:
        """How an image is divided into its blocks."""
        lengths = tuple(stop - start for _ in self.grids for start, stop in self.slabs)
        return Division(-1, lengths, tuple(range(len(lengths))))

    @property
    def whole(self) -> Patch:
        """The patch that covers the first grid."""
        return Patch(0, self.grid.size[1], 0, self.grid.size[0])

    def full(self, value: float, patch: Patch | None = None) -> Blocks:
        """Return an image, or one patch of it, that has one value everywhere."""
        shapes = [piece.columns_shape for piece in self.pieces]
        if patch:
            shapes = [(*patch.shape, stop - start) for start, stop in self.slabs]
        first = len(self.slabs) if patch and patch.outer else 0
        return self._read(full, [(shape, value) for shape in shapes], first)

    def planes(self, *planes: Array) -> Blocks:
        """Return a (y, x) array for each grid, as (y, x, 1) blocks that broadcast along z."""
        shared = [self.cluster.share(np.asarray(p[:, :, None], np.float32, "C")) for p in planes]
        return self._read(np.asarray, [(plane,) for plane in shared for _ in self.slabs])

    def split(self, *images: Array) -> Blocks:
        """Return a (z, y, x) image for each grid, as slabs."""
        calls = [(image[start:stop],) for image in images for start, stop in self.slabs]
        return make(self.cluster, to_columns, calls)

    def read(self, *readers: Callable[[int, int], Array]) -> Blocks:
        """Return slabs that each worker reads for itself. reader(start, stop) gives (z, y, x)."""
        shared = zip(map(self.cluster.share, readers), self.grids, strict=False)
        calls = [
            (own, grid.columns_shape[:2], *slab) for own, grid in shared for slab in self.slabs
        ]
        return self._read(_read_slab, calls)

    def _read(
        self, function: Callable[..., Array], calls: Sequence[Call], first: int = 0
    ) -> Blocks:
        homes = range(first, first + len(calls))
        return Blocks(self.cluster, tuple(self.cluster.read(function, calls, homes)))

    def slices_at(self, image: Blocks, heights: Sequence[int]) -> Blocks:
        """Return these (y, x) slices of the first grid, each as a block."""
        slabs = list(zip(image.parts, self.slabs, strict=False))
        calls = [(part, z - a, 2) for z in heights for part, (a, b) in slabs if a <= z < b]
        return Blocks(self.cluster, tuple(self.cluster.cut(np.take, calls)))

    def middle_slice(self, image: Blocks) -> Blocks:
        """Return one block, the first grid's middle (y, x) slice."""
        return self.slices_at(image, [self.grid.size[2] // 2])

    def level(self, image: Blocks, outer: bool = False) -> Blocks:
        """Return the slabs of one of the grids."""
        count = len(self.slabs)
        return Blocks(self.cluster, image.parts[count:] if outer else image.parts[:count])

    def join(self, image: Blocks, outer: bool = False) -> Array:
        """Return one grid's slabs as a (z, y, x) image."""
        slabs = [from_columns(slab) for slab in self.level(image, outer).fetch()]
        return slabs[0] if len(slabs) == 1 else np.concatenate(slabs)

    def cut(self, image: Blocks, patch: Patch | None) -> Blocks:
        """Return a patch's columns, or without a patch the whole image."""
        return each(_cut, self.level(image, patch.outer), patch) if patch else image

    def paste(self, image: Blocks, patch: Patch | None, values: Blocks) -> Blocks:
        """Return the image with a patch's columns replaced."""
        if patch is None:
            return values
        changed = each(_pasted, self.level(image, patch.outer), patch, values).parts
        kept = self.level(image, not patch.outer).parts
        return Blocks(self.cluster, kept + changed if patch.outer else changed + kept)


def _read_slab(
    reader: Callable[[int, int], Array], plane: tuple[int, int], start: int, stop: int
) -> Array:
    slab, step = empty((*plane, stop - start)), max(READ_VALUES // (plane[0] * plane[1]), 8)

    def read(some: slice) -> None:
        to_columns(reader(start + some.start, start + some.stop), slab[:, :, some])

    spread_batches(read, stop - start, step)
    return slab


def _cut(slab: Array, patch: Patch) -> Array:
    return np.ascontiguousarray(slab[patch.index])


def _pasted(slab: Array, patch: Patch, values: Array) -> Array:
    slab = slab.copy()
    slab[patch.index] = values
    return slab


class SystemModel(Protocol):
    """A non-negative linear map from the image to the data, one subset at a time.

    `forward` and `back` are exact adjoints. A subset's data are float32 blocks of any shape, the
    same at every call. Subsets are disjoint, cover all the data, and subset n lies next to subset
    n + 1 in angle. With a patch, the image blocks hold only that patch's columns, the data blocks
    keep their shape, and the work is in proportion to the patch's size.
    """

    @property
    def space(self) -> Space:
        """The grid of the images, and how it is cut into slabs."""

    @property
    def subsets(self) -> int:
        """The number of subsets."""

    def forward(self, image: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return Ax for one subset."""

    def back(self, data: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return Aᵀy of one subset's data, as an image."""

    def division(self, subset: int) -> Division:
        """Return how one subset's data are divided into blocks."""

    def view_count(self, subset: int) -> int:
        """Return the number of a subset's views, or of finer groups of rays."""


@dataclass(frozen=True)
class WrappedModel:
    """The base of a system model that adds a step to another, on the same space and subsets."""

    model: SystemModel

    @property
    def space(self) -> Space:
        """The other model's grid and slabs."""
        return self.model.space

    @property
    def subsets(self) -> int:
        """The other model's number of subsets."""
        return self.model.subsets

    def division(self, subset: int) -> Division:
        """Return how the other model divides a subset's data."""
        return self.model.division(subset)

    def view_count(self, subset: int) -> int:
        """Return the other model's number of views in a subset."""
        return self.model.view_count(subset)
