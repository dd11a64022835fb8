"""The contract between a system model and the solvers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pipeline.cluster import Blocks, Cluster, make
from pipeline.cores import ranges
from pipeline.grid import Array, Grid, from_columns, to_columns


@dataclass(frozen=True)
class Patch:
    """A rectangle of whole columns: voxels y0 to y1 and x0 to x1, through every slice."""

    y0: int
    y1: int
    x0: int
    x1: int

    @property
    def index(self) -> tuple[slice, slice]:
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    @property
    def shape(self) -> tuple[int, int]:
        return self.y1 - self.y0, self.x1 - self.x0


@dataclass(frozen=True)
class Space:
    """Where images live: a grid, cut along z into slabs of float32 (y, x, z) columns."""

    cluster: Cluster
    grid: Grid
    slab_count: int = 1

    @property
    def slabs(self) -> list[tuple[int, int]]:
        """The first slice of each slab, and the one after its last."""
        return ranges(self.grid.size[2], self.slab_count)

    @property
    def whole(self) -> Patch:
        return Patch(0, self.grid.size[1], 0, self.grid.size[0])

    def full(self, value: float, patch: Patch | None = None) -> Blocks:
        shapes = [(*(patch or self.whole).shape, stop - start) for start, stop in self.slabs]
        return make(self.cluster, np.full, [(shape, value, np.float32) for shape in shapes])

    def split(self, image: Array) -> Blocks:
        """A (z, y, x) image as slabs."""
        return make(self.cluster, to_columns, [(image[start:stop],) for start, stop in self.slabs])

    def read(self, slices: Callable[[int, int], Array]) -> Blocks:
        """Slabs that each worker reads for itself: slices(start, stop) gives (z, y, x)."""
        return make(self.cluster, _read_slab, [(slices, *slab) for slab in self.slabs])

    def join(self, image: Blocks) -> Array:
        """Slabs as one (z, y, x) image."""
        slabs = [from_columns(slab) for slab in image.fetch()]
        return slabs[0] if len(slabs) == 1 else np.concatenate(slabs)


def _read_slab(slices: Callable[[int, int], Array], start: int, stop: int) -> Array:
    return to_columns(slices(start, stop))


class SystemModel(Protocol):
    """A non-negative linear map from the image to the data, one subset at a time.

    `forward` and `back` are exact adjoints. A subset's data are float32 blocks of any shape, the
    same at every call. Subsets are disjoint, cover all the data, and subset n lies next to subset
    n + 1 in angle. With a patch, the image blocks hold only that patch's columns, the data blocks
    keep their shape, and the work is in proportion to the patch's size.
    """

    @property
    def space(self) -> Space: ...

    @property
    def subsets(self) -> int: ...

    def forward(self, image: Blocks, subset: int, patch: Patch | None = None) -> Blocks: ...

    def back(self, data: Blocks, subset: int, patch: Patch | None = None) -> Blocks: ...
