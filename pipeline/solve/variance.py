"""Subset methods with variance reduction. Unlike ordered subsets they reach the minimiser.

Both remember the slope of each ray's misfit as last seen, and the gradient that these add up to.
A step projects back only how one subset's slopes have changed, which dwindles to nothing.
"""

import os

import numpy as np

from pipeline.cluster import Blocks
from pipeline.solve.pointwise import pointwise
from pipeline.solve.problem import Solver, State
from pipeline.solve.statistics import Emission
from pipeline.solve.strength import Body
from pipeline.solve.surrogate import descend, push

P = lambda k, d: float(os.environ.get(k, d))


class Saga(Solver):
    """SAGA (Defazio et al. 2014) with momentum. Costs one forward and one back projection."""

    def order(self, iteration: int) -> list[int]:
        if iteration == 0 or P("CYC", 0):
            return super().order(iteration)
        return [int(n) for n in np.random.default_rng(iteration).permutation(self.problem.subsets)]

    def start(self, image: Blocks) -> State:
        return {"image": image, "ahead": image, "gradient": self.problem.space.full(0)}

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        problem, ahead, name = self.problem, state["ahead"], f"slope-{subset}"
        projection = problem.model.forward(ahead, subset)
        slope = problem.statistics.slope(projection, subset)
        first = name not in state
        change = problem.model.back(
            slope if first else pointwise(np.subtract, slope, state[name]), subset
        )
        M = problem.subsets
        estimate = pointwise(
            lambda g, c: M * c if first else g + max(M * P("TH", 1), 1) * c,
            state["gradient"],
            change,
        )
        image = self.move(ahead, estimate)
        return state | {
            "image": image,
            "ahead": pointwise(
                lambda a, b: np.maximum(
                    push(
                        a, b, min(P("MOM", 0.8), count / (count + 3)) if not first else P("MOM0", 0)
                    ),
                    self.lowest,
                ),
                image,
                state["image"],
            ),
            "gradient": pointwise(np.add, state["gradient"], change),
            name: slope,
        }, problem.statistics.misfit(projection, subset)

    def move(self, image, estimate):
        problem = self.problem
        if isinstance(problem.statistics, Emission):
            if not hasattr(self, "lev"):
                self.lev = Body.of(problem.guide).level
            bend = pointwise(
                lambda s, x: s / (x + P("EPS", 0.02) * self.lev) / P("STEP", 1),
                problem.sensitivity,
                image,
            )
            g, c = problem.roughness(image)
            return pointwise(
                lambda x, e, b, g, c: np.maximum(
                    descend(x, e, 1, b, g, c * P("RC", 1), 0), x * P("LO", 0.1)
                ),
                image,
                estimate,
                bend,
                g,
                c,
            )
        return pointwise(
            descend,
            image,
            estimate,
            1,
            pointwise(np.divide, problem.majoriser, P("STEP", 1)),
            *problem.roughness(image),
            self.lowest,
        )


class Svrg(Saga):
    def step(self, state, subset, count):
        problem = self.problem
        M = problem.subsets
        if count < M:
            g, misfit = problem.gradient(state["image"], subset)
            image = self.move(state["image"], pointwise(np.multiply, g, M))
            return state | {"image": image, "ahead": image}, misfit
        if (count - M) % (M * int(P("EP", 2))) == 0:
            slopes = {
                f"slope-{n}": problem.statistics.slope(problem.model.forward(state["ahead"], n), n)
                for n in range(M)
            }
            state = state | slopes | {"gradient": problem.back_all(lambda n: slopes[f"slope-{n}"])}
        new, misfit = super().step(state, subset, count)
        return state | {"image": new["image"], "ahead": new["ahead"]}, misfit
