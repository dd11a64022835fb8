"""Expectation maximisation for emission data."""

from typing import Any

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.solve.pointwise import pointwise, ratio
from sinoflow.pipeline.solve.problem import Solver, State
from sinoflow.pipeline.solve.statistics import GUARD, Emission


class ExpectationMaximisation(Solver):
    """MLEM (Keesing 2009, eq. 6.3), and with subsets OSEM. Costs a forward and a back projection.

    With a prior, each voxel maximises EM's surrogate less the penalty's parabola (De Pierro 1995).
    """

    can_shorten = True

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        problem, image = self.problem, state["image"]
        assert isinstance(problem.statistics, Emission)
        projection = problem.model.forward(image, subset)
        ratios = pointwise(_measured_over_mean, projection, *problem.statistics.arrays(subset))
        terms = image, problem.model.back(ratios, subset), problem.sensitivities[subset]
        if problem.prior:
            image = pointwise(_penalised, *terms, *problem.roughness(image), 1 / problem.subsets)
        else:
            image = pointwise(_plain, *terms, problem.sensitivity)
        return {"image": self.shortened(state["image"], image)}, problem.statistics.misfit(
            projection, subset
        )


def _measured_over_mean(projection: Array, counts: Array, background: Any) -> Array:
    return np.asarray(counts / np.maximum(projection + background, GUARD))


def _plain(image: Array, back: Array, sensitivity: Array, overall: Array) -> Array:
    """A voxel that only other subsets see keeps its value."""
    new = image * np.where(sensitivity > 0, ratio(back, sensitivity), overall > 0)
    return np.asarray(new * (new > 1e-25))  # denormal numbers would slow the projectors


def _penalised(
    image: Array, back: Array, sensitivity: Array, slope: Array, bend: Array, share: float
) -> Array:
    """The positive root of bend · x² + linear · x = image · back."""
    bend = (share * bend).astype(float)
    linear, gain = sensitivity + share * slope - bend * image, image * back
    root = np.sqrt(linear**2 + 4 * bend * gain)
    new = np.where(linear > 0, ratio(2 * gain, linear + root), ratio(root - linear, 2 * bend))
    return np.asarray(np.where((sensitivity > 0) | (bend > 0), new, image) * (new > 1e-25))
