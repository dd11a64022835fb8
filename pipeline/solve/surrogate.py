"""Ordered subsets on separable quadratic surrogates, plain and accelerated.

Each costs one forward and one back projection, and a pass to begin with for the curvatures.
"""

import math
from typing import Any

import numpy as np

from pipeline.cluster import Blocks
from pipeline.grid import Array
from pipeline.solve.pointwise import pointwise, ratio
from pipeline.solve.problem import Solver, State


def descend(image: Array, slope: Array, gain: float, bend: Array, *rest: Any) -> Array:
    """The least of the misfit's and the penalty's parabolas together. Unseen voxels stay."""
    rough_slope, rough_bend, lowest = rest
    step = ratio(gain * slope * (bend > 0) + rough_slope, bend + rough_bend)
    return np.asarray(np.maximum(image - step, lowest))


class OrderedSubsets(Solver):
    """x ← [x − (M ∇L_m + ∇R) / (D_L + D_R)]₊ (Erdoğan and Fessler 1999)."""

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        image, misfit = self.descend(state["image"], subset)
        return {"image": image}, misfit

    def descend(self, image: Blocks, subset: int) -> tuple[Blocks, float]:
        problem = self.problem
        slope, misfit = problem.gradient(image, subset)
        terms = slope, problem.subsets, problem.majoriser, *problem.roughness(image), self.lowest
        return pointwise(descend, image, *terms), misfit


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


class RelaxedLalm(Solver):
    """The relaxed linearised augmented Lagrangian method (Nien and Fessler 2016).

    g is a running mean of the subsets' gradients, and ρ falls with the step's number. In place of
    their h it keeps D_L x − h, which is small and so loses nothing in float32.
    """

    ALPHA = 1.999

    def start(self, image: Blocks) -> State:
        slope, _ = self.problem.gradient(image, self.problem.subsets - 1)
        slope = pointwise(np.multiply, slope, self.problem.subsets)
        return {"image": image, "g": slope, "lag": slope}

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        problem, alpha, gain = self.problem, self.ALPHA, self.problem.subsets
        old, bend = state["image"], problem.majoriser
        angle = math.pi / (alpha * (count + 1))
        rho = angle * math.sqrt(1 - (angle / 2) ** 2) if count else 1.0

        def update(x: Array, g: Array, lag: Array, bend: Array, *rest: Any) -> Array:
            return descend(x, rho * lag + (1 - rho) * g, 1, rho * bend, *rest)

        def average(g: Array, slope: Array) -> Array:
            return np.asarray((rho * (alpha * gain * slope + (1 - alpha) * g) + g) / (rho + 1))

        def follow(lag: Array, slope: Array, bend: Array, new: Array, old: Array) -> Array:
            return np.asarray(alpha * gain * slope + (1 - alpha) * (lag + bend * (new - old)))

        terms = state["g"], state["lag"], bend, *problem.roughness(old), self.lowest
        image = pointwise(update, old, *terms)
        slope, misfit = problem.gradient(image, subset)
        g = pointwise(average, state["g"], slope)
        lag = pointwise(follow, state["lag"], slope, bend, image, old)
        return {"image": image, "g": g, "lag": lag}, misfit
