"""A `Coarse` scan has few views in merged pixels, and a grid that holds all that they cross."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sinoflow.pipeline.ct.batches import gathered
from sinoflow.pipeline.ct.geometry import Geometry, fits_vectors
from sinoflow.pipeline.ct.layout import Outline, plan_layout, radii_mm
from sinoflow.pipeline.ct.projector.choice import WholeProjector, projector_for
from sinoflow.pipeline.ct.straightening import straight
from sinoflow.pipeline.grid import Array, Grid

FEWEST_ROWS = 4  # that merging leaves
VOXELS_A_RAY = 3  # the grid has no more


def merged_for(geometry: Geometry, most_pixels: int, longest: int) -> tuple[int, int]:
    """Return the fewest rows and channels to merge, for a view to have so many pixels at the most.

    Its sides are then no longer than `longest`, and its pixels nearly square.
    """
    for channels in range(1, geometry.channels + 1):
        rows = round(channels * geometry.channel_mm / geometry.row_mm)
        rows = max(min(rows, geometry.rows // FEWEST_ROWS), -(-geometry.rows // longest))
        sides = geometry.rows // rows, geometry.channels // channels
        if math.prod(sides) <= most_pixels and max(sides) <= longest:
            break
    return rows, channels


def binned(views: Array, merged: tuple[int, int]) -> Array:
    """Return (view, channel, row) data in pixels of so many rows and channels.

    Each also takes from its neighbours, so that little aliases when the views are shifted.
    """
    return np.asarray(
        _merging(views.shape[1], merged[1]) @ (views @ _merging(views.shape[2], merged[0]).T)
    )


def _merging(count: int, merged: int) -> Array:
    apart = (np.arange(count) + 0.5) / merged - np.arange(count // merged)[:, None] - 0.5
    weights = np.maximum(1 - abs(apart), 0)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


@dataclass(frozen=True, eq=False)
class Coarse:
    """Some `views` of the `stated` scan, as (view, channel, row) data in merged pixels."""

    stated: Geometry
    views: Array
    merged: tuple[int, int]
    data: Array

    @classmethod
    def of(
        cls, stated: Geometry, read: Callable[[Array], Array], views: Array, merged: tuple[int, int]
    ) -> "Coarse":
        """Read the views. read(views) gives their (view, channel, row) line integrals."""
        shape = stated.channels // merged[1], stated.rows // merged[0]
        data = gathered(
            lambda some: binned(read(some), merged), views, shape, stated.rows * stated.channels
        )
        return cls(stated, views, merged, data)

    def alike(self, geometry: Geometry) -> Geometry:
        """Return these views and pixels of another geometry of the whole scan."""
        return geometry.select(self.views).binned(*self.merged)

    @cached_property
    def geometry(self) -> Geometry:
        """Return the geometry on which the image is projected."""
        own = self.alike(self.stated)
        return own if fits_vectors(own) else straight(own)

    @cached_property
    def _outline(self) -> Outline:
        return replace(Outline.of(self.data.transpose(0, 2, 1)), views=np.arange(len(self.views)))

    @cached_property
    def grid(self) -> Grid:
        """Return a grid that holds the object, with voxels about as large as the pixels."""
        field = self.geometry.field_grid()
        if not self.geometry.is_free:  # the layout adds to a few columns what the object needs
            field = replace(field, size=(4, 4, field.size[2]))
        grid = plan_layout(self.geometry, self._outline, field, "fine").grid
        shrink = min(VOXELS_A_RAY * max(self.data.size, 1 << 16) / math.prod(grid.size), 1) ** (
            1 / 3
        )
        size = np.ceil(np.multiply(grid.size, shrink)).astype(int)
        return Grid(
            tuple(size), tuple(np.multiply(grid.size, grid.voxel_mm) / size), grid.centre_mm
        )

    @cached_property
    def support(self) -> Array:
        """Return the (y, x, 1) columns that may hold something.

        The grid's corners are left out. Only some views see them, so they could explain any shift.
        """
        half_mm = self.grid.size[0] * self.grid.voxel_mm[0] / 2
        return np.asarray((radii_mm(self.grid) <= half_mm) | self.geometry.is_free, np.float32)[
            :, :, None
        ]

    @cached_property
    def projector(self) -> WholeProjector:
        """Return the pair of projectors between the grid and the data."""
        return projector_for(self.geometry, self.grid)
