"""The public `ListModeProjector` is list mode's kernel as a linear operator on arrays."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sinoflow.pipeline.arguments import as_arguments, check_kind
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array, Grid, from_columns
from sinoflow.pipeline.linear.adapters import as_module, as_operator
from sinoflow.pipeline.linear.contract import checked_subsets, frozen, without_gaps
from sinoflow.pipeline.parallel.cores import cores, ranges, spread
from sinoflow.pipeline.parallel.memory import check_memory
from sinoflow.pipeline.pet.arrays.events import EventList
from sinoflow.pipeline.pet.arrays.factors import Factors, factors_of_bins
from sinoflow.pipeline.pet.arrays.scanner import PetScanner, Setup, setup_of
from sinoflow.pipeline.pet.checks.settings import check_grid
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.listmode.choice import check_merge
from sinoflow.pipeline.pet.listmode.projector import EventProjector
from sinoflow.pipeline.pet.listmode.records import SortKeys, in_order
from sinoflow.pipeline.pet.listmode.rows import MM_PER_PS, Tubes, unit_of, widest_mm
from sinoflow.pipeline.pet.listmode.sensitivity import summed_lines, with_tails
from sinoflow.pipeline.pet.listmode.stored import CHUNK_EVENTS
from sinoflow.pipeline.pet.listmode.tiles import MOST_VALUES
from sinoflow.pipeline.pet.projector.choice import (
    Projector,
    ProjectorSettings,
    build_projector,
    field_support,
)

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator
    from torch.nn import Module

EVENT_BYTES = 130  # while they are sorted
SMALLER = "Use a smaller grid.size, or a projector for each part of the events."


@dataclass(frozen=True, eq=False)
class _AllLines:
    """The sinograms' kernels, which sum the sensitivity. A projector's subsets share them."""

    setup: Setup
    grid: Grid

    @cached_property
    def projectors(self) -> list[Projector]:
        scanner, radius_mm = self.setup.scanner, self.setup.radius_mm
        grid = scanner.field(radius_mm) if scanner.real else self.grid
        support = field_support(scanner, grid, radius_mm)
        return [
            build_projector(lines, grid, support, ProjectorSettings())
            for lines in self.setup.lines.values()
        ]

    def models(
        self, multiplicative: object, mu_map: object, mu_grid: Grid | None
    ) -> tuple[Factors, list[DataModel]]:
        kinds = list(self.setup.lines)
        given = Factors.checked(self.setup, kinds, multiplicative, mu_map, mu_grid, self.grid)
        return given, [given.data_model(projector) for projector in self.projectors]


class ListModeProjector:
    """A forward projector A and its exact transpose, for a list of events and one grid.

    `events` holds each event's two crystals, as (event, 2). A maps a (z, y, x) image to one line
    integral over mm for each, in their order. With `tof_ps`, the arrival at the first crystal less
    that at the second, it gives the share of that integral for each ps about the event's time. An
    event on none of the scanner's lines gets 0. A value that is masked, or NaN, counts as 0.
    """

    def __init__(
        self, scanner: PetScanner, grid: Grid, events: ArrayLike, tof_ps: ArrayLike | None = None
    ) -> None:
        setup = setup_of(scanner, "ListModeProjector")
        check_kind(grid, Grid, "ListModeProjector: grid")
        self.scanner, self.grid, self._all = scanner, grid, _AllLines(setup, grid)
        self._events = EventList.checked(setup, events, tof_ps, "events")
        check_memory(EVENT_BYTES * len(self._events), "ListModeProjector", SMALLER)
        with as_arguments():
            check_grid(grid, setup.scanner.unmerged, setup.radius_mm, "grid")
            self._order, self._rows = _sorted_rows(self._events)
        unit_mm = unit_of(setup.scanner)
        self._kernel = EventProjector((grid,), unit_mm, widest_mm(self._rows, unit_mm))
        if (tiled_bytes := 4 * self._kernel.tiling.starts[-1]) >= 4 * MOST_VALUES:
            raise InvalidValue(f"grid: list mode cannot address so many voxels. {SMALLER}")
        check_memory(
            cores() * tiled_bytes + 12 * math.prod(grid.size), "ListModeProjector", SMALLER
        )
        self._scale = np.float32(1 if tof_ps is None else MM_PER_PS)
        self._indices, self._share = np.arange(len(self._events)), 1.0

    @property
    def data_shape(self) -> tuple[int]:
        """The shape of the data, which have one value for each event."""
        return (len(self._events),)

    @property
    def indices(self) -> Array:
        """A subset's events, among those of the projector that it came from. They rise."""
        return frozen(self._indices)

    def forward(self, image: ArrayLike) -> Array:
        """Return Ax, each event's line integral of a (z, y, x) image."""
        tiled = self._kernel.tiled(without_gaps(image, "image", self.grid.shape, "the grid"))
        data = np.zeros(self.data_shape, np.float32)

        def project(runs: list[slice]) -> None:
            for some in runs:
                data[self._order[some]] = (
                    self._kernel.forward(tiled, self._rows[some]) * self._scale
                )

        spread(project, self._lanes())
        return data

    def back(self, data: ArrayLike) -> Array:
        """Return Aᵀy, the (z, y, x) back projection of one value for each event."""
        values = without_gaps(data, "data", self.data_shape, "the list of events")

        def project(runs: list[slice]) -> Array:
            image = self._kernel.tiling.zeros()
            for some in runs:
                self._kernel.back(values[self._order[some]] * self._scale, self._rows[some], image)
            return image

        return from_columns(self._kernel.tiling.summed(0, *spread(project, self._lanes())))

    def lines(self) -> Array:
        """Return the two crystals of each event, as (event, 2)."""
        return self._events.crystals.copy()

    def factors(
        self,
        *,
        multiplicative: ArrayLike | Mapping[str, ArrayLike] | None = None,
        mu_map: ArrayLike | None = None,
        mu_grid: Grid | None = None,
    ) -> Array:
        """Return each event's factor, which turns `forward` of Bq/mL into trues a second.

        The arguments are those of `reconstruct_pet`, so `multiplicative` holds sinograms. Without
        any, it is the efficiency of ideal crystals in air.
        """
        factors = np.zeros(self.data_shape, np.float32)
        for data_model in self._all.models(multiplicative, mu_map, mu_grid)[1]:
            chosen, bins = self._events.of_type(data_model.lines.kind)
            factors[chosen] = factors_of_bins(data_model, bins)
        return factors

    def sensitivity(
        self,
        *,
        multiplicative: ArrayLike | Mapping[str, ArrayLike] | None = None,
        mu_map: ArrayLike | None = None,
        mu_grid: Grid | None = None,
    ) -> Array:
        """Return the (z, y, x) trues a second from each voxel at 1 Bq/mL, or 0 outside the field.

        It is the sum over all the scanner's lines, whether they counted or not, and so costs a back
        projection of the sinograms. Each of n subsets has 1 / n of it.
        """
        setup = self._all.setup
        with as_arguments():
            check_merge(setup.scan, setup.scanner.unmerged, setup.scan.scanner.merge)
        given, data_models = self._all.models(multiplicative, mu_map, mu_grid)
        resampling = given.resampling(data_models[-1], [self.grid])
        whole = np.zeros(self.grid.shape, np.float32)
        for data_model in data_models:
            summed = summed_lines(data_model)[0]
            whole += resampling(data_model, summed, None)[0] if resampling else summed
        is_inside = field_support(setup.scanner, self.grid, setup.radius_mm)
        return np.asarray(with_tails(whole) * is_inside * np.float32(self._share))

    def subsets(self, count: int) -> list["ListModeProjector"]:
        """Return the projectors of so many ordered subsets, each an even sample of the events.

        Every event is in one of them. A subset's data are `data[subset.indices]`.
        """
        count = checked_subsets(count, len(self._events), "events")
        is_unused = np.ones(len(self._events), bool)
        is_unused[self._order] = False
        dealt = np.concatenate([self._order, np.flatnonzero(is_unused)])
        parts, place = [copy.copy(self) for _ in range(count)], np.empty_like(dealt)
        for first, part in enumerate(parts):
            part._indices = chosen = np.sort(dealt[first::count])
            place[chosen] = np.arange(len(chosen))
            part._events, part._share = self._events.select(chosen), self._share / count
            part._order = place[self._order[first::count]]
            part._rows = self._rows[first::count].copy()
        return parts

    def operator(self) -> "LinearOperator":
        """Return A as a `scipy.sparse.linalg.LinearOperator`, which acts on flattened arrays."""
        return as_operator(self)

    def torch(self, adjoint: bool = False) -> "Module":
        """Return A, or Aᵀ, as a PyTorch module with exact gradients and any batch axes."""
        return as_module(self, adjoint)

    def _lanes(self) -> list[tuple[list[slice]]]:
        """Return each core's runs of the rows. They take turns, so that all get equal work."""
        rounds = max(-(-len(self._rows) // (CHUNK_EVENTS * cores())), 4)
        runs = [slice(*ends) for ends in ranges(len(self._rows), rounds * cores())]
        return [(runs[n :: cores()],) for n in range(min(cores(), len(runs)))]


def _sorted_rows(events: EventList) -> tuple[Array, Array]:
    """Return the events on the scanner's lines in the cache's best order, and their rows."""
    setup, orders, rows = events.setup, [], []
    sigmas_ps = dict.fromkeys(setup.lines, 0.0)
    if events.tof_ps is not None:
        sigmas_ps = (tof := setup.tof()).sigmas_ps(tof.bin_ps or 0)
    keys = SortKeys(setup.scanner)
    for kind, sigma_ps in sigmas_ps.items():
        records = events.records(chosen := events.of_type(kind)[0])
        order = in_order(keys(records, MM_PER_PS * records["tof_ps"]))[0]
        records, tubes = records[order], Tubes(setup.scanner.unmerged, kind)
        timing = MM_PER_PS * records["tof_ps"], MM_PER_PS * sigma_ps
        rows.append(tubes.rows(records["a"], records["b"], *timing))
        orders.append(chosen[order])
    return np.concatenate(orders), np.concatenate(rows)
