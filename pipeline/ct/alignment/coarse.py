"""A `Coarse` scan has few views in merged pixels, and a grid that holds all that they cross."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sinoflow.pipeline.ct.batches import gathered
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Outline, plan_layout, radii_mm
from sinoflow.pipeline.ct.projector.choice import WholeProjector, projector_for
from sinoflow.pipeline.ct.straightening import projectable
from sinoflow.pipeline.grid import Array, Grid

FEWEST_ROWS = 4  # merging leaves at least so many, if the detector has them
VOXELS_A_RAY = 3  # the grid has at most so many voxels for each ray
FEWEST_RAYS = 1 << 16  # a smaller sample may have as large a grid as this many rays

#: read(views) gives their (view, channel, row) line integrals.
Reader = Callable[[Array], Array]


def helix_turns(geometry: Geometry, most: int) -> float:
    """Return a helix's number of turns, from 1 up to `most`. Any other path counts as one."""
    return float(np.clip(np.ptp(geometry.turned_deg) / 360, 1, most)) if geometry.is_helical else 1


def merged_for(geometry: Geometry, most_pixels: int, longest: int) -> tuple[int, int]:
    """Return the fewest rows and channels to merge, for a view to have so many pixels at the most.

    Its sides are then no longer than `longest`, and its pixels nearly square.
    """
    for channels in range(1, geometry.channels + 1):
        rows = round(channels * geometry.channel_mm / geometry.row_mm)
        rows = max(min(rows, geometry.rows // FEWEST_ROWS), math.ceil(geometry.rows / longest))
        sides = geometry.rows // rows, geometry.channels // channels
        if math.prod(sides) <= most_pixels and max(sides) <= longest:
            break
    return rows, channels


def merged_views(geometry: Geometry, read: Reader, views: Array, merged: tuple[int, int]) -> Array:
    """Return some (view, channel, row) views in pixels of so many rows and channels.

    Each also takes from its neighbours, so that little aliases when the views are shifted.
    """
    along, across = _merging(geometry.rows, merged[0]), _merging(geometry.channels, merged[1])
    shape, pixels = (len(across), len(along)), geometry.rows * geometry.channels
    return gathered(lambda some: across @ (read(some) @ along.T), views, shape, pixels)


def most_voxels(rays: int) -> int:
    """Return how many voxels the grid of so many rays may have."""
    return VOXELS_A_RAY * max(rays, FEWEST_RAYS)


def inner_pixels(channels: int, rows: int) -> Array:
    """Return a (1, channel, row) mask without the edges, whose pixels are merged from fewer."""
    inner, edge = np.zeros((1, channels, rows), np.float32), int(rows >= 2 * FEWEST_ROWS)
    inner[:, 1:-1, edge : rows - edge] = 1
    return inner


def _merging(count: int, merged: int) -> Array:
    """Return the (merged pixel, pixel) weights of a triangular filter. Each row sums to 1."""
    apart = (np.arange(count) + 0.5) / merged - np.arange(count // merged)[:, None] - 0.5
    weights = np.maximum(1 - abs(apart), 0)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), np.float32)


@dataclass(frozen=True, eq=False)
class Coarse:
    """Some `views` of the `stated` scan, as (view, channel, row) line integrals.

    Each of their pixels is `merged` from so many (rows, channels) of the scan's own.
    """

    stated: Geometry
    views: Array
    merged: tuple[int, int]
    data: Array
    grid: Grid

    @classmethod
    def of(cls, stated: Geometry, views: Array, merged: tuple[int, int], data: Array) -> "Coarse":
        """Return the views with a grid that holds the object, in voxels as large as the pixels."""
        geometry = projectable(stated.select(views).binned(*merged))
        outline = replace(Outline.of(data.transpose(0, 2, 1)), views=np.arange(len(views)))
        field = geometry.field_grid()
        if not geometry.is_free:  # the layout adds to a few columns what the object needs
            field = replace(field, size=(4, 4, field.size[2]))
        grid = plan_layout(geometry, outline, field, "fine").grid
        share = min(most_voxels(data.size) / math.prod(grid.size), 1)
        size = np.ceil(np.multiply(grid.size, share ** (1 / 3))).astype(int)
        voxel_mm = np.multiply(grid.size, grid.voxel_mm) / size
        return cls(stated, views, merged, data, Grid(tuple(size), tuple(voxel_mm), grid.centre_mm))

    def sample_of(self, geometry: Geometry) -> Geometry:
        """Return another geometry of the whole scan, with only these views and merged pixels."""
        return geometry.select(self.views).binned(*self.merged)

    @cached_property
    def geometry(self) -> Geometry:
        """Return the geometry on which the image is projected."""
        return projectable(self.sample_of(self.stated))

    @cached_property
    def support(self) -> Array:
        """Return a (y, x, 1) mask of the columns of voxels that may hold something.

        The grid's corners are left out. Only some views see them, so they could explain any shift.
        """
        half_mm = self.grid.size[0] * self.grid.voxel_mm[0] / 2
        is_inside = (radii_mm(self.grid) <= half_mm) | self.geometry.is_free
        return np.asarray(is_inside, np.float32)[:, :, None]

    @cached_property
    def projector(self) -> WholeProjector:
        """Return the pair of projectors between the grid and the data."""
        return projector_for(self.geometry, self.grid)
