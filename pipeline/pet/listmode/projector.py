"""The list-mode kernel behind a checked door, and the padded images that it works on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import empty
from sinoflow.pipeline.jit.simd import LANES, aligned_zeros, round_up
from sinoflow.pipeline.parallel.cores import spread_range
from sinoflow.pipeline.pet.listmode import kernel, tracing
from sinoflow.pipeline.pet.listmode.profiles import WIDEST_LEVEL, profile_tables, taps_for

_NONE = np.zeros(0, np.float32)


@dataclass(frozen=True)
class EventProjector:
    """Projects rows through an image that lies on one grid, or on one with another around it."""

    grids: tuple[Grid, ...]
    unit_mm: float
    """The unit of length of the rows."""
    widest_mm: float
    """The σ of the widest tube, which decides the padding. Wider ones are narrowed."""
    acolinearity_rad: float = 0.0
    """The σ of the angle by which a pair of photons is not opposite."""

    @cached_property
    def pad(self) -> int:
        """The empty voxels on each side of a grid, which let every footprint be whole."""
        return max(taps_for(self.widest_mm / min(self.grids[0].voxel_mm) + 0.5), 8)

    @cached_property
    def _starts(self) -> list[int]:
        sizes = (math.prod(side + 2 * self.pad for side in grid.size) for grid in self.grids)
        return list(accumulate(sizes, initial=0))

    def zeros(self) -> Array:
        """Return an empty padded image, which is flat."""
        if self._starts[-1] >= 2**31:
            raise ValueError("the list-mode kernel addresses fewer than 2³¹ voxels")
        image = empty((self._starts[-1],))
        spread_range(lambda start, stop: image[start:stop].fill(0), len(image))
        return image

    def columns_in(self, padded: Array) -> list[Array]:
        """Return each grid's (y, x, z) voxels, as views of a padded image."""
        own = (slice(self.pad, -self.pad),) * 3
        return [
            part.reshape([side + 2 * self.pad for side in grid.columns_shape])[own]
            for part, grid in zip(np.split(padded, self._starts[1:-1]), self.grids, strict=True)
        ]

    def padded(self, *columns: Array) -> Array:
        """Return a (y, x, z) image for each grid as one padded image."""
        image = self.zeros()
        for target, values in zip(self.columns_in(image), columns, strict=True):
            spread_range(_copy, len(target), target, values)
        return image

    def forward(self, image: Array, rows: Array) -> Array:
        """Return a padded image's integral for each row: over mm, or with times as a mean."""
        values = np.empty(len(rows), np.float32)
        self.run(kernel.FORWARD, rows, values, image)
        return values

    def back(self, values: Array, rows: Array, image: Array) -> None:
        """Add the adjoint of `forward` to a padded image."""
        self.run(kernel.BACK, rows, np.ascontiguousarray(values, np.float32), back=image)

    def run(
        self,
        job: int,
        rows: Array,
        values: Array,
        image: Array = _NONE,
        other: Array = _NONE,
        back: Array = _NONE,
        least: float = 0.0,
    ) -> float:
        """Return the sum of one of the kernel's jobs. All images are padded."""
        needed = [image] * (job != kernel.BACK) + [other] * (job >= kernel.CHANGE)
        needed += [back] * (kernel.BACK <= job <= kernel.CURVATURE)
        if any(own.shape != (self._starts[-1],) for own in needed):
            raise ValueError("an image does not fit the projector's padded grids")
        if rows.shape != (len(values), tracing.FIELDS) or rows.dtype != np.int16:
            raise ValueError(f"rows of {rows.shape} do not fit {len(values)} values")
        longest = LANES * sum(max(grid.size[:2]) + LANES for grid in self.grids)
        planes = (
            *aligned_zeros((3, round_up(longest, 16))).view(np.int32),
            aligned_zeros((longest,)),
        )
        runs, sums = np.empty((len(self.grids), LANES, 4), np.int64), aligned_zeros((2, LANES))
        room = runs, sums, (aligned_zeros((tracing.SCRATCH * LANES,)), *planes)
        numbers = self.unit_mm, self.pad, WIDEST_LEVEL[self.pad], self.acolinearity_rad**2
        fixed = self._placed, tuple(map(np.float32, numbers)), profile_tables(), room
        rows, images = np.ascontiguousarray(rows), (image, other, back)
        return float(kernel.project(job, rows, values, images, *fixed, np.float32(least)))

    @cached_property
    def _placed(self) -> tuple[Array, Array]:
        frames, shapes = [], []
        for grid, start in zip(self.grids, self._starts, strict=False):
            origin = self.pad - grid.affine[:3, 3] / grid.voxel_mm
            frames.append([*(self.unit_mm / np.array(grid.voxel_mm)), *origin])
            shapes.append([*(side + 2 * self.pad for side in grid.size), start])
        return np.array(frames, np.float32), np.array(shapes, np.int64)

    def summed(self, level: int, *padded: Array) -> Array:
        """Return one grid's (y, x, z) voxels of the sum of some padded images."""
        total = empty(self.grids[level].columns_shape)
        spread_range(_add, len(total), total, [self.columns_in(own)[level] for own in padded])
        return total


def _copy(start: int, stop: int, target: Array, values: Array) -> None:
    target[start:stop] = values[start:stop]


def _add(start: int, stop: int, total: Array, parts: Sequence[Array]) -> None:
    for y in range(start, stop, 4):  # few enough rows to stay in the cache
        own = slice(y, min(y + 4, stop))
        total[own] = parts[0][own]
        for part in parts[1:]:
            total[own] += part[own]
