"""Iterative filtered back-projection."""

import numpy as np

from pipeline.solve.pointwise import pointwise
from pipeline.solve.problem import Solver, State
from pipeline.solve.statistics import LeastSquares


class IteratedFbp(Solver):
    """x ← x + FBP(p − Ax) (Nuyts et al. 1998, eq. 3). Costs a forward projection and an FBP.

    It minimises no cost: it undoes FBP's approximations and its blur, and raises the noise.
    With few views FBP overshoots for streaks, and the full step diverges.
    """

    can_shorten = True

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        problem, image, lowest = self.problem, state["image"], self.lowest
        assert problem.invert and isinstance(problem.statistics, LeastSquares)
        projection = problem.model.forward(image, 0)
        change = problem.invert([pointwise(np.subtract, problem.statistics.values[0], projection)])
        image = pointwise(
            lambda x, d, m: np.maximum(x + d, lowest) * m, image, change, problem.mask
        )
        return {"image": self.shortened(state["image"], image)}, problem.statistics.misfit(
            projection, 0
        )
