"""The public `Projector` is the CT system model as a linear operator on arrays."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sinoflow.pipeline.arguments import check_kind, shaped
from sinoflow.pipeline.ct.geometry import Geometry, check_known, check_rays
from sinoflow.pipeline.ct.projector.choice import projector_for
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array, Grid, from_columns, to_columns
from sinoflow.pipeline.parallel.memory import check_memory

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class Projector:
    """A forward projector A and its exact transpose, for one scan and one grid.

    A maps a (z, y, x) image in 1/mm to (view, row, channel) line integrals. A voxel or a ray that
    is masked, or NaN, counts as 0.
    """

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        check_kind(geometry, Geometry, "Projector: geometry")
        check_kind(grid, Grid, "Projector: grid")
        check_known(geometry, "Projector")
        if not geometry.views:
            raise InvalidValue("Projector: geometry.angles_deg is empty. Give one for each view.")
        check_rays(geometry, "the geometry")
        needed_bytes = 8 * (math.prod(geometry.shape) + math.prod(grid.size))
        check_memory(needed_bytes, "Projector", "Use a smaller grid.size, or fewer views.")
        self.geometry, self.grid = geometry, grid
        self._kernels = projector_for(geometry, grid)

    def forward(self, image: ArrayLike) -> Array:
        """Return Ax, the (view, row, channel) line integrals of a (z, y, x) image in 1/mm."""
        columns = to_columns(_without_gaps(image, "image", self.grid.shape))
        return np.ascontiguousarray(self._kernels.forward(columns).transpose(0, 2, 1))

    def back(self, data: ArrayLike) -> Array:
        """Return Aᵀy, the unfiltered (z, y, x) back projection of (view, row, channel) data."""
        rays = _without_gaps(data, "data", self.geometry.shape)
        return from_columns(self._kernels.back(rays.transpose(0, 2, 1)))

    def operator(self) -> "LinearOperator":
        """Return A as a `scipy.sparse.linalg.LinearOperator`, which acts on flattened arrays."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (int(np.prod(self.geometry.shape)), int(np.prod(self.grid.shape))),
            lambda image: self.forward(image.reshape(self.grid.shape)).reshape(-1),
            lambda data: self.back(data.reshape(self.geometry.shape)).reshape(-1),
            dtype=np.float32,
        )


def _without_gaps(value: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    array = shaped(value, name, shape, "the geometry")
    return np.where(np.isnan(array), 0, array) if np.isnan(array.min()) else array
