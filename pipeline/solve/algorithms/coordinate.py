"""Coordinate descent on penalised weighted least squares, one column of voxels at a time."""

from dataclasses import replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import kernel
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.meter import Metered
from sinoflow.pipeline.solve.model import Patch
from sinoflow.pipeline.solve.priors.penalty import Penalty
from sinoflow.pipeline.solve.problem import Solver, State
from sinoflow.pipeline.solve.statistics import LeastSquares


@runtime_checkable
class HasColumns(Protocol):
    def column(self, y: int, x: int) -> tuple[Array, Array, Array]:
        """The matrix's entries for one column of voxels, ray by ray: flat ray, slice and weight."""


class CoordinateDescent(Solver):
    """ICD (Sauer and Bouman 1993): each voxel in turn takes its best value, with a running
    residual.

    Columns are taken in random order, and the penalty's parabola is renewed for each. An iteration
    does the arithmetic of one pass, but on one core and without vectors, so it takes far longer.
    """

    sweeps = 1

    @cached_property
    def _model(self) -> HasColumns:
        model, space = self.problem.model, self.problem.space
        model = model.model if isinstance(model, Metered) else model
        if not isinstance(model, HasColumns) or len(space.pieces) > 1 or not space.cluster.is_local:
            raise InputError(
                f"recon.method: '{self.recon.method}' works voxel by voxel in one process, so it "
                "takes one slab, one grid, no blur and no --scheduler. Use 'pcg' for those."
            )
        return model

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        problem, model, statistics = self.problem, self._model, self.problem.statistics
        assert isinstance(statistics, LeastSquares)
        projection = problem.model.forward(state["image"], 0)
        residual = (projection.parts[0] - statistics.values[0].parts[0]).reshape(-1)
        weights = statistics.weights[0].parts[0].reshape(-1)
        slab = state["image"].parts[0].copy()
        image = replace(state["image"], parts=(slab,))  # this step's own, changed in place
        columns = np.argwhere(problem.mask.parts[0][:, :, 0])
        for y, x in np.random.default_rng(count).permutation(columns).tolist():
            rough = np.zeros((2, slab.shape[2]))
            if isinstance(problem.prior, Penalty):
                terms: tuple[Blocks, ...] = problem.prior.derive(image, Patch(y, y + 1, x, x + 1))
                rough[:] = [term.parts[0][0, 0] for term in terms]
            entries = model.column(y, x)
            _descend(slab[y, x], *entries, residual, weights, rough, self.lowest, self.sweeps)
        return {"image": image}, statistics.misfit(projection, 0)


class AxialBlockDescent(CoordinateDescent):
    """ABCD (Fessler and Kim 2011): a column's voxels take their best values together.

    They share rays with their axial neighbours only, so their system is banded. It is solved by
    repeated sweeps, which keeps the bound on the image, with no further access to the data.
    """

    sweeps = 20


@kernel
def _descend(
    column: Array,
    rays: Array,
    slices: Array,
    entries: Array,
    residual: Array,
    weights: Array,
    rough: Array,
    lowest: float,
    sweeps: int,
) -> None:
    """Entries of one ray are adjacent, in rising order of slice."""
    count, width, first = len(column), 0, 0
    for n in range(len(rays)):
        first = first if rays[n] == rays[first] else n
        width = max(width, slices[n] - slices[first])
    slope, band = rough[0].copy(), np.zeros((count, 2 * width + 1))
    band[:, width] = rough[1]
    first = 0
    for n in range(len(rays)):
        first = first if rays[n] == rays[first] else n
        z, weighted = slices[n], entries[n] * weights[rays[n]]
        slope[z] += weighted * residual[rays[n]]
        band[z, width] += weighted * entries[n]
        for m in range(first, n):
            band[z, width + slices[m] - z] += weighted * entries[m]
            band[slices[m], width + z - slices[m]] += weighted * entries[m]
    change = np.zeros(count)
    for _ in range(sweeps):
        for z in range(count):
            if band[z, width] > 0:
                step = max(-slope[z] / band[z, width], lowest - column[z] - change[z])
                change[z] += step
                for other in range(max(z - width, 0), min(z + width + 1, count)):
                    slope[other] += band[z, width + other - z] * step
    for z in range(count):
        column[z] += change[z]
    for n in range(len(rays)):
        residual[rays[n]] += entries[n] * change[slices[n]]
