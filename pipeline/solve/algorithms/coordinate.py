"""Coordinate descent on penalised weighted least squares, one column of voxels at a time."""

from dataclasses import astuple, replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import kernel
from sinoflow.pipeline.solve.meter import MeteredModel
from sinoflow.pipeline.solve.model import Patch
from sinoflow.pipeline.solve.pointwise import PartialSums
from sinoflow.pipeline.solve.priors.penalty import Penalty
from sinoflow.pipeline.solve.solver import LinearSolver, State


@runtime_checkable
class HasColumns(Protocol):
    """A system model that can list its matrix's entries."""

    def column(self, y: int, x: int) -> tuple[Array, Array, Array]:
        """Return the entries of one column of voxels, ray by ray: flat ray, slice and weight."""


class CoordinateDescent(LinearSolver):
    """ICD (Sauer and Bouman 1993), in which each voxel in turn takes its best value.

    Columns are taken in random order, and the prior's parabola is renewed for each. An iteration
    does the arithmetic of one pass, but on one core and without vectors, so it takes far longer.
    """

    sweeps = 1

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """x_j ← [x_j − (a_jᵀW r + ∇R_j) / (a_jᵀW a_j + D_R,j)]₊, with r = Ax − y kept current."""
        problem, matrix, statistics = self.problem, self._matrix, self.statistics
        projection = self.model.forward(state.image, 0)
        residual = (projection.parts[0] - statistics.measured[0].parts[0]).reshape(-1)
        weights = statistics.curvature(projection, 0).parts[0].reshape(-1)
        slab = state.image.parts[0].copy()
        image = replace(state.image, parts=(slab,))  # this step's own, changed in place
        is_free = np.broadcast_to(problem.mask.parts[0] > 0, slab.shape)
        columns, bounds = np.argwhere(is_free.any(axis=2)), np.array(astuple(self.bounds))
        for y, x in np.random.default_rng(count).permutation(columns).tolist():
            of_prior = np.zeros((2, slab.shape[2]))  # its gradient and its curvature
            if isinstance(problem.prior, Penalty):
                derivatives = problem.prior.derivatives(image, Patch(y, y + 1, x, x + 1))
                of_prior[:] = [derivative.parts[0][0, 0] for derivative in derivatives]
            limits = np.where(is_free[y, x], bounds[:, None], 0.0), self.sweeps
            _update_column(slab[y, x], *matrix.column(y, x), residual, weights, of_prior, *limits)
        return State({"image": image}), statistics.misfit(projection, 0)

    @cached_property
    def _matrix(self) -> HasColumns:
        space = self.problem.space
        model = self.model.model if isinstance(self.model, MeteredModel) else self.model
        if not isinstance(model, HasColumns) or len(space.pieces) > 1 or space.cluster.is_lazy:
            raise InputError(
                f"recon.method: '{self.recon.method}' works voxel by voxel in one process, so it "
                "takes one slab, one grid, no blur and no --scheduler. Use 'pcg' for those."
            )
        return model


class AxialBlockDescent(CoordinateDescent):
    """ABCD (Fessler and Kim 2011): a column's voxels take their best values together.

    They share rays with their axial neighbours only, so their system is banded. It is solved by
    repeated sweeps, which keeps the bound on the image, with no further access to the data.
    """

    sweeps = 20


@kernel
def _update_column(
    column: Array,
    rays: Array,
    slices: Array,
    entries: Array,
    residual: Array,
    weights: Array,
    of_prior: Array,
    bounds: Array,
    sweeps: int,
) -> None:
    """Update a column and the residual in place. A ray's entries are adjacent, by rising slice.

    `bounds` is (2, z), and holds each voxel's least and largest value.
    """
    count, width, first = len(column), 0, 0
    for n in range(len(rays)):
        first = first if rays[n] == rays[first] else n
        width = max(width, slices[n] - slices[first])
    gradient, hessian_band = of_prior[0].copy(), np.zeros((count, 2 * width + 1))
    hessian_band[:, width] = of_prior[1]
    first = 0
    for n in range(len(rays)):
        first = first if rays[n] == rays[first] else n
        z, weighted = slices[n], entries[n] * weights[rays[n]]
        gradient[z] += weighted * residual[rays[n]]
        hessian_band[z, width] += weighted * entries[n]
        for m in range(first, n):
            hessian_band[z, width + slices[m] - z] += weighted * entries[m]
            hessian_band[slices[m], width + z - slices[m]] += weighted * entries[m]
    change = np.zeros(count)
    for _ in range(sweeps):
        for z in range(count):
            if hessian_band[z, width] > 0:
                value, step = column[z] + change[z], -gradient[z] / hessian_band[z, width]
                step = min(max(step, bounds[0, z] - value), bounds[1, z] - value)
                change[z] += step
                for other in range(max(z - width, 0), min(z + width + 1, count)):
                    gradient[other] += hessian_band[z, width + other - z] * step
    for z in range(count):
        column[z] += change[z]
    for n in range(len(rays)):
        residual[rays[n]] += entries[n] * change[slices[n]]
