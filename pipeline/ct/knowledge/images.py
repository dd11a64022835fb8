"""The user's mask and first image: what their values mean, within their extent and beyond."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.ct.knowledge.placed import Placed
from sinoflow.pipeline.ct.layout import columns_within
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.image_files import ImageFile
from sinoflow.pipeline.formats.volume import blocks_of
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.position import Position

AIR_HU, MUCH_AIR = -500, 0.01  # an image with this share of its voxels below that is in HU


@contextmanager
def named(key: str) -> Iterator[None]:
    """Put the key of [recon] before the message of any bad input, which keeps its class."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"recon.{key}: {error}") from error


def _finite_blocks(file: ImageFile) -> Iterator[tuple[int, Array]]:
    for start, block in blocks_of(file.values):
        if not np.isfinite(block).all():
            raise InputError(f"{file.name} has voxels that are not numbers. Set them to 0.")
        yield start, block


@dataclass(frozen=True, eq=False)
class Mask:
    """A support. A voxel belongs to it if the mask is above 0 in some part of that voxel."""

    file: ImageFile
    placed: Placed
    output: Grid
    touched: Array  # (axis, end): whether the mask reaches each face of its own box
    is_graded: bool  # whether most of its values above 0 are no whole numbers

    @classmethod
    def of(cls, file: ImageFile, output: Grid, position: Position | None) -> "Mask":
        """Read the whole mask once, and refuse one that cannot be meant."""
        placed = Placed.of(file, output, position, is_mask=True)
        touched, inside, graded = np.zeros((3, 2), bool), 0, 0
        for start, block in _finite_blocks(file):
            if block.min() < 0:
                raise InputError(
                    f"{file.name} has values down to {block.min():.3g}, so it is no mask. Give 1 "
                    "where the object may be, and 0 elsewhere."
                )
            ends = np.array([[block.take(end, axis).any() for end in (0, -1)] for axis in range(3)])
            ends[0] &= start == 0, start + len(block) == file.values.shape[0]
            touched |= ends
            inside += int(np.count_nonzero(block))
            graded += int(np.count_nonzero(block % 1))
        if not inside:
            raise InputError(f"{file.name} is 0 everywhere. Give 1 where the object may be.")
        mask = cls(file, placed, output, touched, graded > inside / 2)
        if not any(block.any() for block in mask.on(output)):
            raise InputError(
                f"{file.name} is 0 throughout the image, or lies beside it. Check its affine, "
                "patient.position and [image]."
            )
        return mask

    def on(self, grid: Grid) -> Iterator[Array]:
        """Yield the support in blocks of the grid's slices, or one slice if that holds for all.

        Beyond the mask's box it is empty, with one exception. In what is added around the output,
        the object may go on past a face that the mask touches, and nothing is known of it there.
        """
        grid = grid.part(2, 0, 1) if self.placed.is_flat else grid
        for part, points in self.placed.blocks(grid, is_mask=True):
            is_added, inside = ~self._in_output(part), np.zeros(part.shape, bool)
            for own in points:
                is_open = is_added
                for (before, past), (first, last) in zip(own.beyond, self.touched, strict=True):
                    is_open = is_open & (first | ~before) & (last | ~past)
                inside |= np.where(own.is_outside, is_open, own.values > 0)
            yield inside

    def _in_output(self, grid: Grid) -> Array:
        height_mm = self.output.size[2] * self.output.voxel_mm[2]
        slices = abs(grid.axis_mm(2) - self.output.centre_mm[2]) < height_mm / 2
        slices |= self.placed.is_flat
        return np.asarray(slices[:, None, None] & columns_within(grid, self.output))

    def warnings(self) -> list[str]:
        """Warn of a file that looks like an image, and not like a mask."""
        return [
            f"recon.support: {self.file.name} looks like an image. Every voxel above 0 counts as "
            "inside, however faint. Threshold it, and fill its holes."
        ] * self.is_graded


@dataclass(frozen=True, eq=False)
class FirstImage:
    """The image that a solver starts from."""

    file: ImageFile
    placed: Placed
    water_per_mm: float | None  # if the file is in HU

    @classmethod
    def of(
        cls, file: ImageFile, output: Grid, position: Position | None, water_per_mm: float
    ) -> "FirstImage":
        """Read the whole image once, and refuse one that is in another unit or another place."""
        if file.unit not in (None, "1/mm", "HU"):
            raise InputError(f"{file.name} is in {file.unit}. Give a CT image, in 1/mm.")
        placed = Placed.of(file, output, position, is_mask=False)
        air = sum(np.count_nonzero(block < AIR_HU) for _, block in _finite_blocks(file))
        if file.unit is None and air > MUCH_AIR * np.prod(file.values.shape):
            raise InputError(
                f"{file.name} looks like HU, as much of it is below {AIR_HU}, but does not say "
                f"so. Give it in 1/mm: {water_per_mm:g} × (1 + HU / 1000)."
            )
        image = cls(file, placed, water_per_mm if file.unit == "HU" else None)
        if all(np.isnan(block).all() for block in image.on(output)):
            raise InputError(
                f"{file.name} lies beside the image. Check its affine, patient.position and "
                "[image]."
            )
        return image

    def on(self, grid: Grid) -> Iterator[Array]:
        """Yield blocks of the grid's slices in 1/mm, with NaN where the file has no voxels."""
        for part, points in self.placed.blocks(grid, is_mask=False):
            sums, count = np.zeros(part.shape, np.float32), 0
            for own in points:
                sums += np.where(own.is_outside, np.float32("nan"), own.values)
                count += 1
            sums /= count
            yield self.water_per_mm * (1 + sums / 1000) if self.water_per_mm else sums
