"""The [image] table."""

import math
from typing import Annotated

from pydantic import Field

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.table import Positive, Table, Triple

LONGEST_SIDE = 32767  # NIfTI-1 holds no more
Side = Annotated[int, Field(ge=1, le=LONGEST_SIDE)]


class Image(Table):
    """The output grid. What is left out covers the field at the detector's resolution."""

    size: tuple[Side, Side, Side] | None = None
    """Voxels along x, y, z."""
    voxel_mm: tuple[Positive, Positive, Positive] | None = None
    """The voxel's sides along x, y, z."""
    centre_mm: Triple | None = None
    """The middle of the grid. With a `size` it is 0, 0, 0 unless given."""

    def grid(self, field: Grid) -> Grid:
        """Return the grid, with what is left out taken from the one that covers the field."""
        voxel_mm = self.voxel_mm or field.voxel_mm
        if self.size:
            return Grid(self.size, voxel_mm, self.centre_mm or (0, 0, 0))
        x, y, z = (
            math.ceil(count * old_mm / new_mm - 1e-6)
            for count, old_mm, new_mm in zip(field.size, field.voxel_mm, voxel_mm, strict=True)
        )
        return Grid((x, y, z), voxel_mm, self.centre_mm or field.centre_mm)

    @classmethod
    def of(cls, grid: Grid) -> "Image":
        """Return the table that describes a grid in full."""
        if max(grid.size) > LONGEST_SIDE:
            raise InputError(
                f"image.voxel_mm: the field takes {max(grid.size):,} such voxels along one axis, "
                f"and the limit is {LONGEST_SIDE:,}. Give larger voxels in mm, or an image.size."
            )
        return cls(size=grid.size, voxel_mm=grid.voxel_mm, centre_mm=grid.centre_mm)
