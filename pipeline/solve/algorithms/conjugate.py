"""Preconditioned conjugate gradients (Fessler and Booth 1999)."""

import operator
from collections.abc import Callable
from functools import cached_property

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.parallel.cores import cores
from sinoflow.pipeline.solve.elementwise import (
    Operand,
    along,
    identity,
    ratio,
    sqrt,
    weighted_squares,
)
from sinoflow.pipeline.solve.pointwise import PartialSums, dot, pointwise, total
from sinoflow.pipeline.solve.solver import LinearSolver, State

LINE_STEPS = 3


class ConjugateGradients(LinearSolver):
    """Polak and Ribière's directions, with a ramp filter between two diagonals as preconditioner.

    A step costs one forward and one back projection, as the line search reuses the direction's
    projection. It takes no subsets and no bound on the image.
    """

    def start(self, image: Blocks) -> State:
        """Begin with the image's projection, which each step keeps up to date."""
        return State({"image": image, "projection": self.model.forward(image, 0)})

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """d ← −P g + γ d, with γ = max(0, (g − g_old)ᵀP g / g_oldᵀP g_old). Then x ← x + t d.

        g is the cost's gradient, P the preconditioner, and t minimises the cost along d.
        """
        problem, statistics = self.problem, self.statistics
        image, projection = state.image, state.arrays["projection"]
        misfit = statistics.misfit(projection, 0)
        misfit_gradient = self.model.back(statistics.derivative(projection, 0), 0)
        prior_gradient, prior_curvature = problem.prior_derivatives(image)
        gradient = pointwise(operator.add, misfit_gradient, prior_gradient)
        detail_share, filters = self._preconditioner
        diagonal = pointwise(_diagonal, problem.curvature, detail_share, prior_curvature)
        direction = each(_preconditioned_descent, gradient, diagonal, filters)
        norm = -dot(gradient, direction)
        if norm <= 0:
            return state, misfit
        if "direction" in state.arrays:
            gamma = (norm + dot(state.arrays["gradient"], direction)) / state.numbers["norm"]
            direction = pointwise(along, direction, state.arrays["direction"], max(gamma, 0))
        change = self.model.forward(direction, 0)
        curvature = total(weighted_squares, change, statistics.curvature(projection, 0))
        curvature += total(weighted_squares, direction, prior_curvature)

        def derivative_at(length: float) -> float:
            moved = pointwise(along, projection, change, length)
            of_prior = problem.prior_derivatives(pointwise(along, image, direction, length))[0]
            return dot(change, statistics.derivative(moved, 0)) + dot(direction, of_prior)

        length = _line_search(derivative_at, dot(gradient, direction), curvature)
        return state.updated(
            image=pointwise(along, image, direction, length),
            projection=pointwise(along, projection, change, length),
            direction=direction,
            gradient=gradient,
            norm=norm,
        ), misfit

    @cached_property
    def _preconditioner(self) -> tuple[float, Blocks]:
        """The misfit's curvature for fine detail over that for a flat image, and the filters."""
        problem, space = self.problem, self.problem.space
        body, probe = problem.body, problem.probe
        flat_curvature = body.mean(identity, space.level(problem.curvature)) or 1.0
        prior_share = 0.0
        if problem.prior and problem.pilot:
            prior_curvature = space.level(problem.prior.derivatives(problem.pilot)[1])
            prior_share = body.mean(identity, prior_curvature) / flat_curvature
        # The misfit's curvature is constant up to a knee, and then falls as 1 / frequency.
        knee_per_mm = probe.cycles_per_mm * min(probe.curvature / flat_curvature, 0.5)
        filters = tuple(_ramp(piece, knee_per_mm, prior_share) for piece in space.pieces)
        return probe.curvature / flat_curvature, Blocks(space.cluster, filters)


def _line_search(
    derivative_at: Callable[[float], float], derivative: float, curvature: float
) -> float:
    """Take a safe step under a parabola above the cost, then secants to the derivative's zero."""
    if curvature <= 0:
        return 0.0
    first, last, length = abs(derivative), 0.0, -derivative / curvature
    for _ in range(LINE_STEPS):
        new = derivative_at(length)
        if abs(new) < 0.05 * first or (new - derivative) * (length - last) <= 0:
            break
        stretch = min(new / (derivative - new), 8)
        last, length, derivative = length, length + stretch * (length - last), new
    return length


def _diagonal(curvature: Array, detail_share: float, prior_curvature: Operand) -> Array:
    return sqrt(ratio(1, detail_share * curvature + prior_curvature / 2))


def _ramp(grid: Grid, knee_per_mm: float, prior_share: float) -> Array:
    """Return the inverse of the cost's curvature by frequency, as rfft2 lays it out over (y, x)."""
    from scipy.fft import fftfreq, next_fast_len, rfftfreq

    y = fftfreq(next_fast_len(grid.size[1] + grid.size[1] // 8, True))[:, None]
    x = rfftfreq(2 * next_fast_len(grid.size[0] * 9 // 16 + 1, True))
    misfit = 1 / (1 + np.hypot(y / grid.voxel_mm[1], x / grid.voxel_mm[0]) / knee_per_mm)
    penalty = prior_share / 4 * (2 - np.cos(2 * np.pi * y) - np.cos(2 * np.pi * x))
    return np.asarray(1 / (misfit + penalty), np.float32)[:, :, None]


def _preconditioned_descent(gradient: Array, diagonal: Array, ramp: Array) -> Array:
    from scipy.fft import irfft2, rfft2

    padded = ramp.shape[0], 2 * (ramp.shape[1] - 1)
    spectrum = rfft2(gradient * diagonal, padded, axes=(0, 1), workers=cores())
    spectrum *= ramp
    filtered = irfft2(spectrum, padded, axes=(0, 1), overwrite_x=True, workers=cores())
    return np.asarray(-diagonal * filtered[: diagonal.shape[0], : diagonal.shape[1]])
