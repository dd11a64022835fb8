"""The list-mode kernel behind a checked door, and the tiled images that it works on."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.grid import Array, Grid, to_columns
from sinoflow.pipeline.jit.simd import LANES, aligned_zeros, round_up
from sinoflow.pipeline.pet.listmode import kernel, tracing
from sinoflow.pipeline.pet.listmode.footprints import SIZES
from sinoflow.pipeline.pet.listmode.profiles import (
    LEVELS_PER_VOXEL,
    TILE,
    WIDEST_ACROSS,
    WIDEST_ALONG,
    profile_tables,
)
from sinoflow.pipeline.pet.listmode.tiles import Tiling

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
    def _most_taps(self) -> tuple[int, int]:
        """Those of the widest tube at 45°, and at least those of a steep and thin one."""
        level = LEVELS_PER_VOXEL * (math.sqrt(2) * self.widest_mm / min(self.grids[0].voxel_mm))
        return SIZES[-1] if level > WIDEST_ACROSS[9] else SIZES[-2]

    @cached_property
    def tiling(self) -> Tiling:
        """The layout of the images that it takes. Their padding lets every footprint be whole."""
        return Tiling(self.grids, round_up(self._most_taps[0] + 1, TILE))

    def tiled(self, image: Array) -> Array:
        """Return a (z, y, x) image on the only grid, as the kernel takes it."""
        return self.tiling.tiled(to_columns(image))

    def forward(self, image: Array, rows: Array) -> Array:
        """Return a tiled image's integral for each row: over mm, or with times as a mean."""
        values = np.empty(len(rows), np.float32)
        self.run(kernel.FORWARD, rows, values, image)
        return values

    def back(self, values: Array, rows: Array, image: Array) -> None:
        """Add the adjoint of `forward` to a tiled image."""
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
        """Return the sum of one of the kernel's jobs. All images are tiled."""
        needed = [image] * (job != kernel.BACK) + [other] * (job >= kernel.CHANGE)
        needed += [back] * (kernel.BACK <= job <= kernel.CURVATURE)
        if any(own.shape != (self.tiling.starts[-1],) for own in needed):
            raise ValueError("an image does not fit the projector's tiled grids")
        if rows.shape != (len(values), tracing.FIELDS) or rows.dtype != np.int16:
            raise ValueError(f"rows of {rows.shape} do not fit {len(values)} values")
        longest = LANES * sum(max(grid.size[:2]) + LANES for grid in self.grids)
        planes = (
            *aligned_zeros((3, round_up(longest, 16))).view(np.int32),
            aligned_zeros((longest,)),
        )
        runs, sums = np.empty((len(self.grids), LANES, 4), np.int64), aligned_zeros((2, LANES))
        room = runs, sums, (aligned_zeros((tracing.SCRATCH * LANES,)), *planes)
        widest = WIDEST_ACROSS[self._most_taps[0]], WIDEST_ALONG[self._most_taps[1]]
        numbers = self.unit_mm, self.tiling.pad, *widest, self.acolinearity_rad**2
        fixed = self._placed, tuple(map(np.float32, numbers)), profile_tables(), room
        rows, images = np.ascontiguousarray(rows), (image, other, back)
        return float(kernel.project(job, rows, values, images, *fixed, np.float32(least)))

    @cached_property
    def _placed(self) -> tuple[Array, Array]:
        frames, shapes, starts = [], [], iter(self.tiling.starts)
        for grid in self.grids:
            voxels = np.array(grid.voxel_mm)
            frames.append([*(self.unit_mm / voxels), *(-grid.affine[:3, 3] / voxels)])
            steps = [
                (next(starts), math.prod(shape[1:]), math.prod(shape[2:]))
                for shape in self.tiling.shapes(grid)
            ]
            shapes.append([*grid.size, *steps[0], *steps[1]])
        return np.array(frames, np.float32), np.array(shapes, np.int64)
