"""Expectation maximisation for emission data."""

import math

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.solve.elementwise import ratio, sqrt, where
from sinoflow.pipeline.solve.pointwise import PartialSums, pointwise
from sinoflow.pipeline.solve.solver import Solver, State

SMALLEST = 1e-25  # a smaller value becomes 0, as denormal numbers would slow the projectors


class ExpectationMaximisation(Solver):
    """MLEM (Keesing 2009, eq. 6.3), and with subsets OSEM.

    With a prior, each voxel maximises EM's surrogate less the prior's parabola (De Pierro 1995).
    A step costs a forward and a back projection of a subset.
    """

    can_shorten = is_multiplicative = True

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """x ← x · Aᵀ(y / ȳ) / Aᵀ1, over one subset."""
        problem, old = self.problem, state.image
        numerator, misfit = problem.emission.em_numerator(old, subset)
        terms = old, numerator, problem.sensitivities[subset]
        if problem.prior:
            share = 1 / problem.subsets
            image = pointwise(_penalised, *terms, *problem.prior_derivatives(old), share)
        else:
            image = pointwise(_unpenalised, *terms, problem.sensitivity)
        if problem.upper_bound < math.inf:
            image = pointwise(self.bounds.clip, image)
        return State({"image": self.shortened(old, image)}), misfit


def _unpenalised(
    image: Array, numerator: Array, sensitivity: Array, whole_sensitivity: Array
) -> Array:
    """Return the update. A voxel that only other subsets see keeps its value."""
    new: Array = image * where(
        sensitivity > 0, ratio(numerator, sensitivity), whole_sensitivity > 0
    )
    return new * (new > SMALLEST)


def _penalised(
    image: Array,
    numerator: Array,
    sensitivity: Array,
    prior_gradient: Array,
    prior_curvature: Array,
    share: float,
) -> Array:
    """Return the positive root of a x² + b x = c, with the subset's `share` of the prior."""
    a = (share * prior_curvature).astype(float)
    b, c = sensitivity + share * prior_gradient - a * image, image * numerator
    root = sqrt(b**2 + 4 * a * c)
    new = where(b > 0, ratio(2 * c, b + root), ratio(root - b, 2 * a))
    return where((sensitivity > 0) | (a > 0), new, image) * (new > SMALLEST)
