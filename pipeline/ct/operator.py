"""The public `Projector` is the CT system model as a linear operator on arrays."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sinoflow.pipeline.arguments import check_kind
from sinoflow.pipeline.ct.geometry import Geometry, check_known
from sinoflow.pipeline.ct.geometry_limits import check_rays
from sinoflow.pipeline.ct.projector.choice import projector_for
from sinoflow.pipeline.ct.projector.views import subset_views
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array, Grid, from_columns, to_columns
from sinoflow.pipeline.linear.adapters import as_module, as_operator
from sinoflow.pipeline.linear.contract import checked_subsets, frozen, without_gaps
from sinoflow.pipeline.parallel.memory import check_memory

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator
    from torch.nn import Module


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
        self.geometry, self.grid, self._indices = geometry, grid, np.arange(geometry.views)
        self._kernels = projector_for(geometry, grid)

    @property
    def data_shape(self) -> tuple[int, int, int]:
        """The shape of the (view, row, channel) data."""
        return self.geometry.shape

    @property
    def indices(self) -> Array:
        """A subset's views, among those of the projector that it came from."""
        return frozen(self._indices)

    def forward(self, image: ArrayLike) -> Array:
        """Return Ax, the (view, row, channel) line integrals of a (z, y, x) image in 1/mm."""
        columns = to_columns(without_gaps(image, "image", self.grid.shape, "the geometry"))
        return np.ascontiguousarray(self._kernels.forward(columns).transpose(0, 2, 1))

    def back(self, data: ArrayLike) -> Array:
        """Return Aᵀy, the unfiltered (z, y, x) back projection of (view, row, channel) data."""
        rays = without_gaps(data, "data", self.geometry.shape, "the geometry")
        return from_columns(self._kernels.back(rays.transpose(0, 2, 1)))

    def subsets(self, count: int) -> list["Projector"]:
        """Return the projectors of so many ordered subsets, each with views from all around.

        Every view is in one of them. A subset's data are `data[subset.indices]`.
        """
        parts = []
        count = checked_subsets(count, self.geometry.views, "views")
        for views in subset_views(self.geometry, count):
            parts.append(part := Projector(self.geometry.select(views), self.grid))
            part._indices = views
        return parts

    def operator(self) -> "LinearOperator":
        """Return A as a `scipy.sparse.linalg.LinearOperator`, which acts on flattened arrays."""
        return as_operator(self)

    def torch(self, adjoint: bool = False) -> "Module":
        """Return A, or Aᵀ, as a PyTorch module with exact gradients and any batch axes."""
        return as_module(self, adjoint)
