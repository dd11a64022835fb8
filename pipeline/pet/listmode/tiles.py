"""The layout of an image for the list-mode kernel, in which a footprint is a few whole vectors.

A *tiled* image is padded with empty voxels, and is there twice. For the lines that run mostly
along x it is (x, y / 4, z, 4), and for the others (y, x / 4, z, 4). So four rows of four slices,
a *tile*, are contiguous. With two grids, the second follows the first.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import empty
from sinoflow.pipeline.jit.simd import bare_kernel, inline, round_up
from sinoflow.pipeline.parallel.cores import spread_range
from sinoflow.pipeline.pet.listmode.profiles import TILE

MOST_VALUES = 2**31  # of a tiled image, as the kernel's places are int32


@dataclass(frozen=True)
class Tiling:
    """Converts between (y, x, z) images on some grids, and one flat tiled image."""

    grids: tuple[Grid, ...]
    pad: int
    """The empty voxels on each side, a multiple of four. Planes need none along their own axis."""

    def shapes(self, grid: Grid) -> list[tuple[int, int, int, int]]:
        """Return the shapes of a grid's two copies: that for lines along x, and that along y."""
        (x, y, z), margin = grid.size, 2 * self.pad
        return [
            (a, round_up(b + margin, TILE) // TILE, z + margin, TILE) for a, b in ((x, y), (y, x))
        ]

    @cached_property
    def starts(self) -> list[int]:
        """Where each copy of each grid begins, and then the whole size."""
        sizes = (math.prod(shape) for grid in self.grids for shape in self.shapes(grid))
        return list(accumulate(sizes, initial=0))

    def zeros(self) -> Array:
        """Return an empty tiled image."""
        image = self._empty()
        spread_range(lambda start, stop: image[start:stop].fill(0), len(image))
        return image

    def tiled(self, *columns: Array) -> Array:
        """Return a (y, x, z) image for each grid as one tiled image."""
        image = self._empty()
        for level, (grid, values) in enumerate(zip(self.grids, columns, strict=True)):
            if values.shape != grid.columns_shape:
                raise ValueError(f"an image of {values.shape} does not fit the grid {grid}")
            own = np.ascontiguousarray(values, np.float32)
            for is_y, copy in enumerate(self._copies(image, level)):
                spread_range(_tile, len(copy), own, bool(is_y), self.pad, copy)
        return image

    def summed(self, level: int, *images: Array) -> Array:
        """Return one grid's (y, x, z) voxels of the sum of some tiled images' copies."""
        total, copies = (
            empty(self.grids[level].columns_shape),
            [self._copies(i, level) for i in images],
        )
        spread_range(_add_all, -(-len(total) // TILE), copies, self.pad, total)
        return total

    def _empty(self) -> Array:
        if self.starts[-1] >= MOST_VALUES:
            raise ValueError("the list-mode kernel addresses fewer than 2³¹ values")
        return empty((self.starts[-1],))

    def _copies(self, image: Array, level: int) -> list[Array]:
        if image.shape != (self.starts[-1],):
            raise ValueError("the image does not have this tiling")
        return [
            image[self.starts[n] : self.starts[n + 1]].reshape(*shape[:2], -1)
            for n, shape in enumerate(self.shapes(self.grids[level]), 2 * level)
        ]


@bare_kernel
def _tile(start: int, stop: int, columns: Array, is_y: bool, pad: int, copy: Array) -> None:
    rows, depth = columns.shape[1 if is_y else 0], columns.shape[2]
    for plane in range(start, stop):
        for tile in range(copy.shape[1]):
            first, target = TILE * tile - pad, copy[plane, tile]
            is_whole = first >= 0 and first + TILE <= rows
            inner = target[TILE * pad :]
            for at in range(TILE * pad if is_whole else len(target)):
                target[at] = target[len(target) - 1 - at] = 0
            if is_whole:
                a, b, c, d = _four(columns, is_y, plane, first)
                for z in range(depth):
                    inner[4 * z], inner[4 * z + 1] = a[z], b[z]
                    inner[4 * z + 2], inner[4 * z + 3] = c[z], d[z]
                continue
            for row in range(max(first, 0), min(first + TILE, rows)):
                own = columns[plane, row] if is_y else columns[row, plane]
                for z in range(depth):
                    inner[TILE * z + row - first] = own[z]


@inline
def _four(columns: Array, is_y: bool, plane: int, row: int) -> tuple[Array, Array, Array, Array]:
    if is_y:
        own = columns[plane]
        return own[row], own[row + 1], own[row + 2], own[row + 3]
    return (
        columns[row, plane],
        columns[row + 1, plane],
        columns[row + 2, plane],
        columns[row + 3, plane],
    )


def _add_all(start: int, stop: int, copies: list[list[Array]], pad: int, total: Array) -> None:
    for first in range(TILE * start, TILE * stop, TILE):  # so few rows stay in the cache
        total[first : first + TILE] = 0
        for along_x, along_y in copies:
            _add(along_x, along_y, first, pad, total[first : first + TILE])


@bare_kernel
def _add(along_x: Array, along_y: Array, first: int, pad: int, total: Array) -> None:
    """Add both copies' voxels to up to four rows along y, which begin at `first`."""
    for x in range(total.shape[1]):
        _add_tile(along_x[x, (first + pad) // TILE], False, x, 0, pad, total)
    for y in range(len(total)):
        for x in range(0, total.shape[1], TILE):
            _add_tile(along_y[first + y, (x + pad) // TILE], True, y, x, pad, total)


@inline
def _add_tile(source: Array, is_y: bool, plane: int, first: int, pad: int, total: Array) -> None:
    rows, inner = total.shape[1 if is_y else 0], source[TILE * pad :]
    if first + TILE <= rows:
        a, b, c, d = _four(total, is_y, plane, first)
        for z in range(len(a)):
            a[z], b[z] = a[z] + inner[4 * z], b[z] + inner[4 * z + 1]
            c[z], d[z] = c[z] + inner[4 * z + 2], d[z] + inner[4 * z + 3]
        return
    for row in range(first, rows):
        own = total[plane, row] if is_y else total[row, plane]
        for z in range(len(own)):
            own[z] += inner[TILE * z + row - first]
