"""Iterative filtered back-projection."""

import numpy as np

from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.pointwise import dot, pointwise, total
from sinoflow.pipeline.solve.problem import Solver, State
from sinoflow.pipeline.solve.statistics import LeastSquares

# If the best fit lies nearer than this share of the full step, that step overshoots.
OVERSHOOT = 0.6


class IteratedFbp(Solver):
    """x ← x + FBP(p − Ax) (Nuyts et al. 1998, eq. 3). Costs a forward projection and an FBP.

    It minimises no cost: it undoes FBP's approximations and its blur, and raises the noise.
    With few views FBP overshoots for streaks, and full steps would diverge. A step that
    overshoots therefore ends where it fits the data best.
    """

    def start(self, image: Blocks) -> State:
        return {"image": image, "projection": self.problem.model.forward(image, 0)}

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        problem, statistics, lowest = self.problem, self.problem.statistics, self.lowest
        assert problem.invert and isinstance(statistics, LeastSquares)
        image, projection = state["image"], state["projection"]
        inverted = problem.invert([pointwise(np.subtract, statistics.values[0], projection)])
        step = pointwise(
            lambda x, d, m: np.maximum(x + d, lowest) * m - x, image, inverted, problem.mask
        )
        change = problem.model.forward(step, 0)
        fall = -dot(change, statistics.slope(projection, 0))
        bend = total(lambda c, w: c * c * w, change, statistics.weights[0])
        length = max(fall / bend, 0) if bend > 0 and fall < OVERSHOOT * bend else 1.0
        moved = {
            name: pointwise(lambda old, d, t: old + t * d, state[name], way, length)
            for name, way in (("image", step), ("projection", change))
        }
        return moved, statistics.misfit(projection, 0)
