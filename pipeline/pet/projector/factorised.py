"""The factorised projector: a tube for each pair of columns, an axial kernel for each plane."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.simd import LANES, aligned_zeros, round_up
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.symmetry import REVERSED
from sinoflow.pipeline.pet.projector import factorised_kernels as kernels
from sinoflow.pipeline.pet.projector.apertures import (
    X,
    Y,
    axial_gains,
    geometric_factors,
    measure_apertures,
)
from sinoflow.pipeline.pet.projector.axial import (
    ROWS,
    Taps,
    bin_count,
    build_taps,
    column_shifts,
    padding,
)
from sinoflow.pipeline.pet.projector.factorised_kernels import GROUP, Arrays, Frame, Scratch
from sinoflow.pipeline.pet.projector.tubes import Tubes, build_tubes
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.model import Patch

BAND_PIXELS = 24  # the width of a band of pairs that are projected one after the other
LARGEST_TILT_OFFSET = 0.25  # of a crystal's pitch: how far a tilt may move the end rings sideways


def can_factorise(lines: Lines) -> bool:
    """Return whether the crystals lie in rings, so upright that one tube serves all rings."""
    return all(
        d.has_rings and d.tilt_offset_mm <= LARGEST_TILT_OFFSET * d.crystal_mm[0]
        for d in (lines.a, lines.b)
    )


@dataclass(frozen=True, eq=False)
class Factorised:
    """The fast projector of one type, whose weights are a tube times an axial kernel.

    `forward` gives the rays' mean integral over transaxial length, and `factors` turns that into
    counts. `ends` holds the pairs' apertures.
    """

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
            and tubes.starts.max() == len(tubes.pixels) == len(tubes.weights) == len(tubes.ramps)
            and taps.starts.shape == (bins // kernels.CHUNK + 1, self.lines.planes + 1)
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
        """Compute the tables and return the projector. It may omit pixels outside `support`."""
        ends = measure_apertures(lines, model)
        tubes = build_tubes(lines, grid, support, bin_count(lines, grid), model, progress)
        return cls(lines, grid, ends, tubes, build_taps(lines, ends, grid))

    @cached_property
    def padding(self) -> tuple[int, int]:
        """The number of empty slices below the image, and the number of slices in all."""
        return padding(self.lines, self.grid)

    @cached_property
    def shifts(self) -> Array:
        """By how many slices a tilt raises each pair's two ends, as (pair, 2)."""
        return column_shifts(self.lines, self.grid)

    @cached_property
    def _gains(self) -> tuple[Array, Array]:
        return axial_gains(self.lines.a), axial_gains(self.lines.b)

    @cached_property
    def reach(self) -> Array:
        """Each pair's first bin that holds a pixel, and the one after its last, as (pair, 2)."""
        starts = self.tubes.starts
        empty = [(starts == starts[:, [end]]).sum(axis=1) - 1 for end in (0, -1)]
        margins = np.stack(empty, axis=1)[self.tubes.tube_of]
        margins = np.where(self.tubes.operation[:, None] & REVERSED, margins[:, ::-1], margins)
        return np.stack([margins[:, 0], starts.shape[1] - 1 - margins[:, 1]], axis=1)

    @cached_property
    def fullest_bin(self) -> int:
        """The most entries in one bin of any tube."""
        return int(np.diff(self.tubes.starts).max())

    def crosses(self, pairs: Array) -> Array:
        """Return a mask of those of the pairs that meet the image."""
        return self.reach[pairs, 0] < self.reach[pairs, 1]

    def factors(self, pairs: Array) -> Array:
        """Return the geometric sensitivity of each LOR in mm², as (pair, ring pair)."""
        return geometric_factors(self.lines, self.ends[pairs], self._gains)

    def forward(self, image: Array, pairs: Array, patch: Patch) -> Array:
        """Return the (pair, plane) line integrals of a patch's padded (y, x, z) image, over mm."""
        hit, bin_ranges = self._crossing(pairs, patch)
        data, planes = self._data(len(bin_ranges)), self.lines.planes
        kernels.forward(*self._arguments(image, data, pairs[hit], bin_ranges, patch))
        whole = np.zeros((len(pairs), planes), np.float32)
        whole[hit] = data[: len(bin_ranges), :planes]
        return whole

    def back(self, values: Array, pairs: Array, patch: Patch, image: Array) -> None:
        """Add the back projection of (pair, plane) values to a patch's padded (y, x, z) image."""
        hit, bin_ranges = self._crossing(pairs, patch)
        data, planes = self._data(len(bin_ranges)), self.lines.planes
        data[: len(bin_ranges), :planes] = values.reshape(len(pairs), planes)[hit]
        kernels.back(*self._arguments(image, data, pairs[hit], bin_ranges, patch))

    def _data(self, pairs: int) -> Array:
        return aligned_zeros((round_up(pairs, GROUP), round_up(self.lines.planes)))

    def _arguments(
        self, image: Array, data: Array, pairs: Array, bin_ranges: Array, patch: Patch
    ) -> tuple[Array, Array, Array, Array, Array, Arrays, Arrays, Frame, Scratch]:
        """Return the arguments of the forward or the back kernel, with fresh scratch space."""
        slices = self.padding[1]
        if image.shape != (*patch.shape, slices) or not image.flags.c_contiguous:
            raise ValueError(f"columns of {image.shape} are not {(*patch.shape, slices)}")
        pairs = np.where(pairs < 0, pairs + len(self.ends), pairs).astype(np.int64)
        frame: Frame = *self.grid.shape[1:], patch.y0, patch.x0, *patch.shape, slices
        row, rows = GROUP * slices, ROWS + kernels.CARRIED_ROWS
        sizes = 2 * row, rows * row, GROUP * data.shape[1], 3 * slices
        knots, chunk_rows, sums, spare = (aligned_zeros((size,)) for size in sizes)
        scratch = knots, chunk_rows, sums, spare, self._lists(), np.zeros(GROUP + 1, np.int64)
        lines = pairs, bin_ranges, self.shifts[pairs]
        return (
            image.ravel(),
            data.ravel(),
            *lines,
            tuple(self.tubes),
            tuple(self.taps),
            frame,
            scratch,
        )

    def _crossing(self, pairs: Array, patch: Patch) -> tuple[Array, Array]:
        """Return which of the pairs meet the patch, and the range of bins that each has in it.

        They come band by band, so that one view finds in the cache what the one before has read.
        """
        is_whole = patch.shape == self.grid.shape[1:]
        bin_ranges = self.reach[pairs] if is_whole else self._reach_in(pairs, patch)
        hit = np.flatnonzero(bin_ranges[:, 0] < bin_ranges[:, 1])
        hit = hit[np.argsort(self.bands[pairs[hit]], kind="stable")]
        return hit, bin_ranges[hit]

    def _reach_in(self, pairs: Array, patch: Patch) -> Array:
        """Return `reach` of some pairs, cut down to the bins that may lie in a patch."""
        bin_ranges = self.reach[pairs]
        for path, sides in zip(self._tube_paths, patch.index[::-1], strict=True):
            start, bins_a_pixel, margin = path.take(pairs, axis=1)
            one = (sides.start - margin - start) * bins_a_pixel
            other = (sides.stop - 1 + margin - start) * bins_a_pixel
            first, last = np.ceil(np.minimum(one, other) - 0.5), np.maximum(one, other) + 0.5
            bin_ranges[:, 0] = np.clip(first, bin_ranges[:, 0], bin_ranges[:, 1])
            bin_ranges[:, 1] = np.clip(last, 0, bin_ranges[:, 1])
        return bin_ranges

    @cached_property
    def bands(self) -> Array:
        """Each pair's signed distance from the axis, in whole bands of BAND_PIXELS."""
        (x, other_x), (y, other_y) = (self.ends[:, :, axis].T for axis in (X, Y))
        angle_rad = np.arctan2(other_y - y, other_x - x) % np.pi
        offset_mm = x * np.sin(angle_rad) - y * np.cos(angle_rad)
        return np.asarray(offset_mm // (BAND_PIXELS * self.grid.voxel_mm[0]), np.int16)

    @cached_property
    def _tube_paths(self) -> Array:
        """Where each tube runs along x and along y, as (axis, 3, pair).

        The three are its start in pixels, its bins for each pixel, and its half width in pixels.
        """
        grid, bins = self.grid, self.tubes.starts.shape[1] - 1
        first_mm = grid.axis_mm(0)[0], grid.axis_mm(1)[0]
        lines = np.ascontiguousarray((self.ends[:, :, [X, Y]] - first_mm) / grid.voxel_mm[:2])
        widest, frame = np.zeros((len(lines), 2)), (*grid.shape[1:], 0, 0, *grid.shape[1:], 1)
        kernels.widths(tuple(self.tubes), lines, frame, self._lists(), widest)
        run = lines[:, 1] - lines[:, 0]
        return np.stack([lines[:, 0].T, bins / np.where(run, run, 1e-9).T, widest.T + 1e-3], 1)

    def _lists(self) -> tuple[Array, ...]:
        """Return room for the columns of a group's bins, and for their weights at two knots."""
        kinds = np.int32, np.float32, np.float32
        return tuple(
            np.zeros(GROUP * self.fullest_bin + LANES + kernels.AHEAD, kind) for kind in kinds
        )
