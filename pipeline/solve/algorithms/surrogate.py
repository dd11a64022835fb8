"""Ordered subsets on separable quadratic surrogates, plain and accelerated.

Each costs one forward and one back projection, and a pass to begin with for the curvatures.
"""

import math
from typing import Any

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.pointwise import pointwise, ratio
from sinoflow.pipeline.solve.problem import Solver, State


def descend(image: Array, slope: Array, gain: float, bend: Array, *rest: Any) -> Array:
    """The least of the misfit's and the penalty's parabolas together. Unseen voxels stay."""
    rough_slope, rough_bend, lowest = rest
    step = ratio(gain * slope * (bend > 0) + rough_slope, bend + rough_bend)
    return np.asarray(np.maximum(image - step, lowest))


class OrderedSubsets(Solver):
    """x ← [x − (M ∇L_m + ∇R) / (D_L + D_R)]₊ (Erdoğan and Fessler 1999)."""

    can_shorten = True

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        image, misfit = self.descend(state["image"], subset)
        return {"image": image}, misfit

    def descend(self, image: Blocks, subset: int) -> tuple[Blocks, float]:
        problem = self.problem
        slope, misfit = problem.gradient(image, subset)
        terms = slope, problem.subsets, problem.majoriser, *problem.roughness(image), self.lowest
        return self.shortened(image, pointwise(descend, image, *terms)), misfit


class Momentum(OrderedSubsets):
    """The same step, from a point pushed on by Nesterov's momentum (Kim et al. 2015)."""

    def start(self, image: Blocks) -> State:
        return {"image": image, "ahead": image, "t": 1.0}

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        image, misfit = self.descend(state["ahead"], subset)
        t = (1 + math.sqrt(1 + 4 * state["t"] ** 2)) / 2
        ahead = pointwise(push, image, state["image"], (state["t"] - 1) / t)
        return {"image": image, "ahead": ahead, "t": t}, misfit


def push(new: Array, old: Array, momentum: float) -> Array:
    return np.asarray(new + momentum * (new - old))
