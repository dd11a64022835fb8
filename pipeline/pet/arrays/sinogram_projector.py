"""The public `SinogramProjector` is PET's geometric model as a linear operator on arrays."""

import copy
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from sinoflow.pipeline.arguments import as_arguments, check_kind
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array, Grid, from_columns
from sinoflow.pipeline.jit.simd import aligned_zeros
from sinoflow.pipeline.linear.adapters import as_module, as_operator
from sinoflow.pipeline.linear.contract import checked_subsets, frozen, without_gaps
from sinoflow.pipeline.parallel.cores import cores, ranges, spread
from sinoflow.pipeline.parallel.memory import check_memory
from sinoflow.pipeline.pet.arrays.events import EventList
from sinoflow.pipeline.pet.arrays.factors import Factors, factors_in
from sinoflow.pipeline.pet.arrays.scanner import PetScanner, setup_of
from sinoflow.pipeline.pet.checks.settings import check_grid
from sinoflow.pipeline.pet.geometry.lines import BLOCK_LINES
from sinoflow.pipeline.pet.geometry.scanner import arrays_of
from sinoflow.pipeline.pet.projector.choice import (
    Projection,
    ProjectorSettings,
    build_projector,
    field_support,
    path_ratios,
)
from sinoflow.pipeline.solve.model import Patch
from sinoflow.pipeline.spec.pet import PetRecon
from sinoflow.pipeline.validation import checked_arguments

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator
    from torch.nn import Module

SMALLER = (
    "Give the PetScanner a span, a max_ring_difference or a merge, or use a smaller grid, or "
    "a ListModeProjector."
)


class SinogramProjector:
    """A forward projector A and its exact transpose, for one type of coincidence and one grid.

    A maps a (z, y, x) image to a (view, radial bin, plane) sinogram of line integrals over mm, each
    the mean over a tube of response. Views differ in length, and the bins after a view's end are 0.
    A voxel or a bin that is masked, or NaN, counts as 0. `type` is needed if the scanner has
    several, and `model`, `kernel` and `rays` are the keys of [recon].
    """

    def __init__(
        self,
        scanner: PetScanner,
        grid: Grid,
        type: str | None = None,
        *,
        model: Literal["sub-volume", "sub-face"] = "sub-volume",
        kernel: Literal["auto", "factorised", "general"] = "auto",
        rays: int = 8,
    ) -> None:
        self._setup = setup = setup_of(scanner, "SinogramProjector")
        check_kind(grid, Grid, "SinogramProjector: grid")
        kind = scanner.types[0] if type is None and len(scanner.types) == 1 else type
        if not isinstance(kind, str) or kind not in scanner.types:
            raise InvalidValue(
                f"SinogramProjector: type is {type!r}. Give one of the scanner's: {scanner.types}."
            )
        keys = {"model": model, "kernel": kernel, "rays": rays}
        recon = checked_arguments(PetRecon, keys, "SinogramProjector")
        self.scanner, self.grid, self._lines = scanner, grid, setup.lines[kind]
        tables_bytes = 12 * len(self._lines.pairs) * max(grid.size[:2])
        needed_bytes = 4 * math.prod(setup.shape(kind)) + 4 * (3 + cores()) * math.prod(grid.size)
        check_memory(needed_bytes + tables_bytes, "SinogramProjector", SMALLER)
        with as_arguments():
            check_grid(grid, setup.scanner.unmerged, setup.radius_mm, "grid")
            settings = ProjectorSettings(recon.model, recon.kernel, recon.rays)
            everywhere = np.ones(grid.shape[1:], bool)
            self._kernels = build_projector(self._lines, grid, everywhere, settings)
        self._views = self._indices = np.arange(self._lines.views)

    @property
    def data_shape(self) -> tuple[int, int, int]:
        """The shape of the (view, radial bin, plane) sinogram."""
        return len(self._views), self._lines.radial_bins, self._lines.planes

    @property
    def indices(self) -> Array:
        """A subset's views, among those of the projector that it came from."""
        return frozen(self._indices)

    def forward(self, image: ArrayLike) -> Array:
        """Return Ax, the (view, radial bin, plane) line integrals of a (z, y, x) image."""
        values = without_gaps(image, "image", self.grid.shape, "the grid")
        projection, lines = Projection.of(self._kernels, values), self._lines
        data = np.zeros(self.data_shape, np.float32)

        def project(some: slice) -> None:
            pairs = lines.pairs_in(views := self._views[some])
            data[some][lines.has_pair(views)] = projection(pairs) * self._stretch(pairs)

        spread(project, [(some,) for some in self._blocks()])
        return data

    def back(self, data: ArrayLike) -> Array:
        """Return Aᵀy, the (z, y, x) back projection of a (view, radial bin, plane) sinogram."""
        values, lines = without_gaps(data, "data", self.data_shape, "the sinogram"), self._lines
        (below, slices), (x, y, z) = self._kernels.padding, self.grid.size

        def project(blocks: list[slice]) -> Array:
            image = aligned_zeros((y, x, slices))
            for some in blocks:
                pairs = lines.pairs_in(views := self._views[some])
                own = values[some][lines.has_pair(views)].astype(np.float32, copy=False)
                self._kernels.back(own * self._stretch(pairs), pairs, Patch(0, y, 0, x), image)
            return image[..., below : below + z]

        blocks = self._blocks()
        count = min(cores(), len(blocks)) or 1
        first, *others = spread(project, [(blocks[n::count],) for n in range(count)])
        return from_columns(sum(others, first))

    def lines(self) -> Array:
        """Return the two crystals of each bin as (view, radial bin, plane, 2), or −1 if unused.

        A bin that holds several lines, by `span` or `merge`, gives one from their middle.
        """
        lines, real = self._lines, self._setup.scanner.unmerged
        check_memory(16 * math.prod(self.data_shape), "lines", "Ask each of the subsets in turn.")
        crystals = np.full((*self.data_shape, 2), -1, np.int32)
        pairs, is_used = lines.pairs[lines.pairs_in(self._views)], lines.has_pair(self._views)
        rings = lines.rings[(lines.plane_starts[:-1] + lines.plane_starts[1:]) // 2]
        for end, (own, index) in enumerate(
            zip((lines.a, lines.b), arrays_of(lines.kind), strict=True)
        ):
            around, along = own.merge
            numbers = real.detectors[index].numbers[along // 2 :: along, around // 2 :: around]
            crystals[is_used, :, end] = numbers[rings[:, end], pairs[:, [end]]]
        return crystals

    def histogram(self, events: ArrayLike) -> Array:
        """Return the sinogram of (event, 2) crystals. Events on no line of it are left out."""
        counts = EventList.checked(self._setup, events, None, "events").histogram(self._lines.kind)
        return counts if len(self._views) == len(counts) else counts[self._views]

    def factors(
        self,
        *,
        multiplicative: ArrayLike | Mapping[str, ArrayLike] | None = None,
        mu_map: ArrayLike | None = None,
        mu_grid: Grid | None = None,
    ) -> Array:
        """Return the sinogram that turns `forward` of Bq/mL into trues a second.

        The arguments are those of `reconstruct_pet`, also for a subset. Without any, it is the
        efficiency of ideal crystals in air.
        """
        given = [self._lines.kind], multiplicative, mu_map, mu_grid, self.grid
        data_model = Factors.checked(self._setup, *given).data_model(self._kernels)
        factors = np.zeros(self.data_shape, np.float32)

        def fill(some: slice) -> None:
            factors[some] = factors_in(data_model, self._views[some])

        spread(fill, [(some,) for some in self._blocks()])
        return factors

    def sensitivity(
        self,
        *,
        multiplicative: ArrayLike | Mapping[str, ArrayLike] | None = None,
        mu_map: ArrayLike | None = None,
        mu_grid: Grid | None = None,
    ) -> Array:
        """Return the (z, y, x) trues a second from each voxel at 1 Bq/mL, or 0 outside the field.

        That is the back projection of `factors`.
        """
        factors = self.factors(multiplicative=multiplicative, mu_map=mu_map, mu_grid=mu_grid)
        is_inside = field_support(self._setup.scanner, self.grid, self._setup.radius_mm)
        return np.asarray(self.back(factors) * is_inside)

    def subsets(self, count: int) -> list["SinogramProjector"]:
        """Return the projectors of so many ordered subsets, each with views from all around.

        Every view is in one of them. A subset's data are `data[subset.indices]`.
        """
        count = checked_subsets(count, len(self._views), "views")
        parts = [copy.copy(self) for _ in range(count)]
        for first, part in enumerate(parts):
            part._indices = np.arange(first, len(self._views), count)
            part._views = self._views[part._indices]
        return parts

    def operator(self) -> "LinearOperator":
        """Return A as a `scipy.sparse.linalg.LinearOperator`, which acts on flattened arrays."""
        return as_operator(self)

    def torch(self, adjoint: bool = False) -> "Module":
        """Return A, or Aᵀ, as a PyTorch module with exact gradients and any batch axes."""
        return as_module(self, adjoint)

    def _stretch(self, pairs: Array) -> Array:
        """Return the (pair, plane) factors from the kernels' values to line integrals."""
        return self._lines.averaged(path_ratios(self._kernels, pairs))

    def _blocks(self) -> list[slice]:
        """Return runs of the views that hold any line: equally many for each core, and small."""
        views, radial_bins, _ = self.data_shape
        rounds = -(-views * radial_bins * len(self._lines.rings) // (BLOCK_LINES * cores()))
        runs = (slice(*ends) for ends in ranges(views, rounds * cores()))
        return [some for some in runs if self._lines.has_pair(self._views[some]).any()]
