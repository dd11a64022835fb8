"""Ordered subsets on separable quadratic surrogates (OS-SQS), plain and with momentum.

A step costs one forward and one back projection of a subset. The curvatures cost a pass at first.
"""

import math

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.elementwise import Bounds, Operand, ratio
from sinoflow.pipeline.solve.pointwise import PartialSums, pointwise
from sinoflow.pipeline.solve.solver import Solver, State


def surrogate_minimum(
    image: Array,
    gradient: Array,
    curvature: Array,
    prior_gradient: Operand,
    prior_curvature: Operand,
    bounds: Bounds,
) -> Array:
    """Return [x − (∇L + ∇R) / (D + D_R)]₊. A voxel that no ray sees follows the prior alone."""
    step = ratio(gradient * (curvature > 0) + prior_gradient, curvature + prior_curvature)
    return bounds.clip(image - step)


def extrapolate(new: Array, old: Array, momentum: float) -> Array:
    """Return new + momentum · (new − old)."""
    extrapolated: Array = new + momentum * (new - old)
    return extrapolated


class OrderedSubsets(Solver):
    """OS-SQS (Erdoğan and Fessler 1999)."""

    can_shorten = True

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """x ← [x − (M ∇L_m + ∇R) / (D + D_R)]₊."""
        image, misfit = self.descend(state.image, subset)
        return State({"image": image}), misfit

    def descend(self, image: Blocks, subset: int) -> tuple[Blocks, PartialSums]:
        """Return the image after one plain step from this one, and the subset's misfit before."""
        problem = self.problem
        gradient, misfit = problem.term.gradient(image, subset)
        new = pointwise(
            lambda x, subsets, gradient, *rest: surrogate_minimum(x, subsets * gradient, *rest),
            image,
            problem.subsets,
            gradient,
            problem.curvature,
            *problem.prior_derivatives(image),
            self.bounds,
        )
        return self.shortened(image, new), misfit


class Momentum(OrderedSubsets):
    """OS-SQS with Nesterov's momentum (Kim et al. 2015)."""

    def start(self, image: Blocks) -> State:
        """Begin with z = x and t = 1."""
        return State({"image": image, "extrapolated": image}, {"t": 1.0})

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """x′ ← a plain step from z, t′ ← (1 + √(1 + 4t²)) / 2, z ← x′ + (x′ − x) (t − 1) / t′."""
        image, misfit = self.descend(state.arrays["extrapolated"], subset)
        t = state.numbers["t"]
        next_t = (1 + math.sqrt(1 + 4 * t**2)) / 2
        extrapolated = pointwise(extrapolate, image, state.image, (t - 1) / next_t)
        return state.updated(image=image, extrapolated=extrapolated, t=next_t), misfit
