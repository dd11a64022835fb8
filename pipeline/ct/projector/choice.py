"""This module chooses the pair of projectors for a whole scan on a whole grid."""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry, fits_vectors, geometry_with
from sinoflow.pipeline.ct.projector.posed.pair import PosedProjector
from sinoflow.pipeline.ct.projector.slab import SlabProjector
from sinoflow.pipeline.ct.vectors.regular import upright_flips
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array, Grid


@dataclass(frozen=True)
class Flipped:
    """A regular scan's projector, for data whose rows or channels run the other way."""

    upright: SlabProjector
    axes: tuple[int, ...]  # of (view, channel, row)

    def forward(self, columns: Array) -> Array:
        """Return Ax as (view, channel, row)."""
        return np.flip(self.upright.forward(columns), self.axes)

    def back(self, data: Array) -> Array:
        """Return Aᵀy as (y, x, z) columns."""
        return self.upright.back(np.flip(data, self.axes))


WholeProjector = SlabProjector | PosedProjector | Flipped


def projector_for(geometry: Geometry, grid: Grid) -> WholeProjector:
    """Return the fastest projector between (y, x, z) columns and (view, channel, row) data."""
    if not geometry.is_posed:
        return SlabProjector.whole(geometry, grid)
    if not fits_vectors(geometry):
        raise InvalidValue(
            "Projector: a fan beam or a curved detector cannot be projected with a pose for each "
            "view. Give the geometry without its deviations."
        )
    rows, channels = upright_flips(geometry.poses)
    if rows or channels:
        upright = geometry_with(geometry.poses.flipped(rows, channels))
        if not upright.is_posed:
            return Flipped(SlabProjector.whole(upright, grid), (1,) * channels + (2,) * rows)
    return PosedProjector(geometry.poses, grid, grid)
