"""Variance reduction (Johnson and Zhang 2013): with it, subsets reach the minimiser itself.

Now and then a snapshot notes the slope of every ray's misfit, and the gradient that these add up
to. A step then projects back only how one subset's slopes have changed, which dwindles to nothing.
"""

from typing import Any

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.solve.pointwise import in_chunks, pointwise
from sinoflow.pipeline.solve.problem import Problem, State

LARGEST_HALF = 6e4
MOST_RISES = 16


def snapshot(problem: Problem, image: Blocks, state: State) -> State:
    """Costs a pass. It also counts how often the cost has risen from one snapshot to the next.

    Slopes are kept in half precision; the gradient is exactly that of those kept.
    """
    noted: State = {"cost": problem.prior.value(image) if problem.prior else 0.0}

    def slope(subset: int) -> Blocks:
        projection = problem.model.forward(image, subset)
        noted["cost"] += problem.statistics.misfit(projection, subset)
        exact = problem.statistics.slope(projection, subset)
        noted[f"slope-{subset}"] = each(_halved, exact)
        return pointwise(np.asarray, noted[f"slope-{subset}"])

    noted["gradient"] = problem.back_all(slope)
    risen = "cost" in state and noted["cost"] > 1.00001 * state["cost"]
    return noted | {"rises": min(state.get("rises", 0) + risen, MOST_RISES)}


def without_snapshot(state: State) -> State:
    return {k: v for k, v in state.items() if k != "gradient" and not k.startswith("slope-")}


def _halved(slope: Array) -> Array:
    return in_chunks(np.clip, slope, -LARGEST_HALF, LARGEST_HALF, dtype=np.float16)


def estimate(
    problem: Problem, state: State, image: Blocks, subset: int
) -> tuple[Blocks, Any, float]:
    """The whole misfit's gradient is about subsets · the first + the second; then the misfit.

    Without a snapshot in the state, that is the estimate of ordered subsets, and the second is
    None.
    """
    if "gradient" not in state:
        back, misfit = problem.gradient(image, subset)
        return back, None, misfit
    projection = problem.model.forward(image, subset)
    slope = problem.statistics.slope(projection, subset)
    back = problem.model.back(pointwise(np.subtract, slope, state[f"slope-{subset}"]), subset)
    return back, state["gradient"], problem.statistics.misfit(projection, subset)
