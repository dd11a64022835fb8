"""A user's image in the scanner's frame, sampled on any grid a few slices at a time."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.image_files import ImageFile
from sinoflow.pipeline.formats.volume import Volume
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.position import Position, in_patient, to_patient

BLOCK_VOXELS = 1 << 19  # of the grid, times the samples in each
MOST_SAMPLES = 4  # along each side of a voxel
ROUNDING = 2e-3  # of a voxel: places that differ by less are the same, as NIfTI holds float32


@dataclass(frozen=True, eq=False)
class Samples:
    """One point in each voxel of some slices. The arrays broadcast to (z, y, x)."""

    values: Array  # the image there, or at its nearest face
    beyond: list[tuple[Array, Array]]  # along k, j and i: before its first voxel, and past its last

    @property
    def is_outside(self) -> Array:
        """Whether each point lies outside the image."""
        k, j, i = (before | past for before, past in self.beyond)
        return np.asarray(k | j | i)


@dataclass(frozen=True, eq=False)
class Placed:
    """An image with the matrix from the scanner's (x, y, z, 1) in mm to its indices (k, j, i)."""

    values: Volume
    to_index: Array

    @classmethod
    def of(
        cls, file: ImageFile, output: Grid, position: Position | None, is_mask: bool
    ) -> "Placed":
        """Place a file by its affine, or else on the output grid.

        `position` is the spec's. A mask of one slice holds for all.
        """
        lying = file.position or position or file.usual_position
        if file.affine is None:
            lying = lying if file.is_picture else "HFS"
            grid = in_patient(np.broadcast_to(0, output.shape), output, lying)[1]
            shape, affine = file.values.shape, grid.affine
            if shape != grid.shape and not (is_mask and shape == (1, *grid.shape[1:])):
                raise InputError(
                    f"{file.name} has (z, y, x) = {shape}, but the image has {grid.shape}. Give "
                    "that shape, or a NIfTI file, which is placed by its affine."
                )
        elif not np.isfinite(affine := file.affine).all() or np.linalg.matrix_rank(affine) < 4:
            raise InputError(f"{file.name} has voxels of no size. Save it with a valid affine.")
        to_index = (np.linalg.inv(affine) @ to_patient(lying))[2::-1]
        for row, side in zip(to_index, file.values.shape, strict=True):
            if is_mask and side == 1 and np.hypot(*row[:2]) < ROUNDING * abs(row[2]):
                row[:] = 0
        return cls(file.values, to_index)

    @property
    def is_flat(self) -> bool:
        """Whether all of the scanner's slices are alike."""
        return not self.to_index[:, 2].any()

    def blocks(self, grid: Grid, is_mask: bool) -> Iterator[tuple[Grid, Iterator[Samples]]]:
        """Yield each block of the grid's slices, with evenly spread points in its voxels.

        A mask is taken at the nearest voxel, and other images are interpolated linearly.
        """
        matrix = self.to_index @ grid.affine
        whole = matrix.round()
        drift = abs(matrix - whole) @ [*grid.size, 1]
        matrix = np.where((drift < ROUNDING)[:, None], whole, matrix)
        counts = np.ceil(abs(matrix[:, :3]).max(axis=0) - ROUNDING).clip(1, MOST_SAMPLES)
        if is_mask:  # so that a voxel which the outline crosses is not lost
            is_shifted = (drift >= ROUNDING) @ (abs(matrix[:, :3]) > 1e-6)
            counts = np.maximum(counts, 2 * is_shifted)
        shifts = [(np.arange(count) + 0.5) / count - 0.5 for count in counts]
        depth = max(int(BLOCK_VOXELS / math.prod(grid.size[:2]) / counts.prod()), 1)
        for start in range(0, grid.size[2], depth):
            stop = min(start + depth, grid.size[2])
            spans = (0, grid.size[0]), (0, grid.size[1]), (start, stop)
            yield grid.part(2, start, stop), self._samples(matrix, spans, shifts, is_mask)

    def _samples(
        self, matrix: Array, spans: tuple[tuple[int, int], ...], shifts: list[Array], is_mask: bool
    ) -> Iterator[Samples]:
        corners = np.array([(*corner, 1.5) for corner in itertools.product(*spans)]) - 0.5
        reach, last = matrix @ corners.T, np.array(self.values.shape) - 1
        lows = np.floor(reach.min(axis=1)).clip(0, last).astype(int)
        highs = np.ceil(reach.max(axis=1)).clip(0, last).astype(int)
        box = self.values[tuple(map(slice, lows.tolist(), (highs + 1).tolist()))]
        axes = np.ix_(*(np.arange(*span) for span in spans[::-1]))[::-1]
        for shift in itertools.product(*shifts):
            # Terms of 0 are left out, so that the places along an unturned axis stay a mere line.
            places = [
                sum(
                    (c * (axis + s) for c, axis, s in zip(row, axes, shift, strict=False) if c),
                    np.full((1, 1, 1), row[3]),
                )
                for row in matrix
            ]
            beyond = [(p < -0.5, p > end + 0.5) for p, end in zip(places, last, strict=True)]
            places = [p.clip(a, b) - a for p, a, b in zip(places, lows, highs, strict=True)]
            if is_mask or not any((p % 1).any() for p in places):
                values = box[tuple(np.rint(p).astype(np.intp) for p in places)]
            else:
                values = ndimage.map_coordinates(box, np.broadcast_arrays(*places), order=1)
            yield Samples(values, beyond)
