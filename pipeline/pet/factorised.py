"""The factorised projector: a tube for each pair of columns, an axial kernel for each plane."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pipeline.grid import Array, Grid
from pipeline.pet import factorised_kernels as kernels
from pipeline.pet.apertures import X, Y, axial_gains, geometric_factors, measure_ends
from pipeline.pet.axial import ROWS, Taps, bin_count, build_taps, column_shifts, padding
from pipeline.pet.factorised_kernels import GROUP
from pipeline.pet.lines import Lines
from pipeline.pet.symmetry import REVERSED
from pipeline.pet.tubes import Tubes, build_tubes
from pipeline.progress import Progress, silent
from pipeline.simd import aligned_zeros, round_up
from pipeline.solve.model import Patch

MOST_LEAN = 0.25  # of a crystal's pitch


def can_factorise(lines: Lines) -> bool:
    """Whether the crystals lie in rings, upright enough that one tube serves all of them."""
    return all(d.has_rings and d.lean_mm <= MOST_LEAN * d.crystal_mm[0] for d in (lines.a, lines.b))


@dataclass(frozen=True, eq=False)
class Factorised:
    """`forward` gives the rays' mean integral over transaxial length; `factors` makes it counts."""

    lines: Lines
    grid: Grid
    ends: Array
    tubes: Tubes
    taps: Taps

    def __post_init__(self) -> None:
        tubes, taps, bins = self.tubes, self.taps, bin_count(self.lines, self.grid)
        fits = (
            len(tubes.tube_of) == len(tubes.operation) == len(self.ends) == len(self.lines.pairs)
            and tubes.starts.shape == (tubes.tube_of.max() + 1, bins + 1)
            and tubes.starts.max() == len(tubes.pixels) == len(tubes.weights)
            and taps.starts.shape == (bins // kernels.CHUNK, self.lines.planes + 1)
            and taps.starts.max() == len(taps.cells) == len(taps.weights)
            and taps.cells.max(initial=0) < ROWS * self.padding[1]
        )
        if not fits:
            raise ValueError("the tables were not made for these lines and this grid")

    @classmethod
    def build(
        cls,
        lines: Lines,
        grid: Grid,
        support: Array,
        model: str = "sub-volume",
        progress: Progress = silent,
    ) -> "Factorised":
        ends = measure_ends(lines, model)
        tubes = build_tubes(lines, grid, support, bin_count(lines, grid), model, progress)
        return cls(lines, grid, ends, tubes, build_taps(lines, ends, grid))

    @cached_property
    def padding(self) -> tuple[int, int]:
        """The empty slices below the image in a column, and all its slices."""
        return padding(self.lines, self.grid)

    @cached_property
    def _shifts(self) -> Array:
        return column_shifts(self.lines, self.grid)

    @cached_property
    def _gains(self) -> tuple[Array, Array]:
        return axial_gains(self.lines.a), axial_gains(self.lines.b)

    @cached_property
    def _reach(self) -> Array:
        """(pair, 2): the first bin that holds a pixel, and the one after the last."""
        starts = self.tubes.starts
        empty = [(starts == starts[:, [end]]).sum(axis=1) - 1 for end in (0, -1)]
        margins = np.stack(empty, axis=1)[self.tubes.tube_of]
        margins = np.where(self.tubes.operation[:, None] & REVERSED, margins[:, ::-1], margins)
        return np.stack([margins[:, 0], starts.shape[1] - 1 - margins[:, 1]], axis=1)

    @cached_property
    def _fullest_bin(self) -> int:
        return int(np.diff(self.tubes.starts).max())

    def crosses(self, pairs: Array) -> Array:
        """Which of the pairs meet the image."""
        return self._reach[pairs, 0] < self._reach[pairs, 1]

    def factors(self, pairs: Array) -> Array:
        """(pair, ring pair)."""
        return geometric_factors(self.lines, self.ends[pairs], self._gains)

    def forward(self, image: Array, pairs: Array, patch: Patch) -> Array:
        """(pair, plane) from the patch's padded columns."""
        data = self._data(pairs)
        kernels.forward(*self._arguments(image, data, pairs, patch))
        return data[: len(pairs), : self.lines.planes]

    def back(self, values: Array, pairs: Array, patch: Patch, image: Array) -> None:
        """Add the transpose of `forward` to the padded columns."""
        data = self._data(pairs)
        data[: len(pairs), : self.lines.planes] = values.reshape(len(pairs), self.lines.planes)
        kernels.back(*self._arguments(image, data, pairs, patch))

    def _data(self, pairs: Array) -> Array:
        return aligned_zeros((round_up(len(pairs), GROUP), round_up(self.lines.planes)))

    def _arguments(self, image: Array, data: Array, pairs: Array, patch: Patch) -> tuple[Any, ...]:
        slices = self.padding[1]
        if image.shape != (*patch.shape, slices) or not image.flags.c_contiguous:
            raise ValueError(f"columns of {image.shape} are not {(*patch.shape, slices)}")
        pairs = np.arange(len(self.ends))[pairs]
        frame = *self.grid.shape[1:], patch.y0, patch.x0, *patch.shape, slices
        sizes = GROUP * slices, ROWS * GROUP * slices, GROUP * data.shape[1], 3 * slices
        lists = (np.empty(self._fullest_bin + 1, kind) for kind in (np.int32, np.float32))
        scratch = *(aligned_zeros((size,)) for size in sizes), *lists
        lines = pairs, self._reach_in(pairs, patch), self._shifts[pairs]
        return (
            image.ravel(),
            data.ravel(),
            *lines,
            tuple(self.tubes),
            tuple(self.taps),
            frame,
            scratch,
        )

    def _reach_in(self, pairs: Array, patch: Patch) -> Array:
        reach = self._reach[pairs]
        if patch.shape == self.grid.shape[1:]:
            return reach
        detectors = self.lines.a, self.lines.b
        margin_mm = max(np.hypot(*d.crystal_mm[::2]) for d in detectors) + max(
            self.grid.voxel_mm[:2]
        )
        bins = self.tubes.starts.shape[1] - 1
        for axis, first, last in (X, patch.x0, patch.x1 - 1), (Y, patch.y0, patch.y1 - 1):
            sides_mm = self.grid.axis_mm(axis)[[first, last]] + [-margin_mm, margin_mm]
            start_mm, stop_mm = self.ends[pairs, :, axis].T[..., None]
            t = (sides_mm - start_mm) / np.where(stop_mm == start_mm, 1e-9, stop_mm - start_mm)
            reach[:, 0] = np.maximum(reach[:, 0], np.clip(t.min(axis=1) * bins, 0, bins))
            reach[:, 1] = np.minimum(reach[:, 1], np.clip(t.max(axis=1) * bins + 1, 0, bins))
        return reach
