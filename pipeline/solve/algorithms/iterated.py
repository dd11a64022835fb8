"""Iterative filtered back-projection."""

import operator

from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.elementwise import along, weighted_squares
from sinoflow.pipeline.solve.pointwise import PartialSums, dot, pointwise, total
from sinoflow.pipeline.solve.solver import LinearSolver, State

# If the best fit lies nearer than this share of the full step, that step overshoots.
OVERSHOOT = 0.6


class IteratedFbp(LinearSolver):
    """FBP of the residual, again and again (Nuyts et al. 1998, eq. 3).

    It minimises no cost: it undoes FBP's approximations and its blur, and raises the noise.
    With few views FBP overshoots for streaks, and full steps would diverge. A step that
    overshoots therefore ends where it fits the data best. It costs a forward projection and an FBP.
    """

    def start(self, image: Blocks) -> State:
        """Begin with the image's projection, which each step keeps up to date."""
        return State({"image": image, "projection": self.model.forward(image, 0)})

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """x ← x + FBP(y − Ax)."""
        problem, statistics = self.problem, self.statistics
        assert problem.fbp
        image, projection = state.image, state.arrays["projection"]
        correction = problem.fbp([pointwise(operator.sub, statistics.measured[0], projection)])
        direction = pointwise(
            lambda x, correction, mask, bounds: bounds.clip(x + correction) * mask - x,
            image,
            correction,
            problem.mask,
            self.bounds,
        )
        change = self.model.forward(direction, 0)
        descent = -dot(change, statistics.derivative(projection, 0))
        curvature = total(weighted_squares, change, statistics.curvature(projection, 0))
        overshoots = curvature > 0 and descent < OVERSHOOT * curvature
        length = max(descent / curvature, 0) if overshoots else 1.0
        return state.updated(
            image=pointwise(along, image, direction, length),
            projection=pointwise(along, projection, change, length),
        ), statistics.misfit(projection, 0)
