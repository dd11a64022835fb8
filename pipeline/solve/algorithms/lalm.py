"""The relaxed linearised augmented Lagrangian method (Nien and Fessler 2016)."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import LANES, bare_kernel, load, maximum, store, where_less
from sinoflow.pipeline.solve.algorithms import variance
from sinoflow.pipeline.solve.priors.penalty import Penalty
from sinoflow.pipeline.solve.priors.potentials import Quadratic
from sinoflow.pipeline.solve.problem import Solver, State

ALPHA = 1.999
SNAPSHOT_EVERY = 3  # iterations; the first comes after as many
DAMPING = 0.8


class RelaxedLalm(Solver):
    """With ζ the gradient's estimate, and ρ falling with the step's number:

        g ← (ρ (α ζ + (1 − α) g) + g) / (ρ + 1)
        x ← [x − (ρ (D x − h) + (1 − ρ) g + ∇R) / (ρ D + D_R)]₊
        h ← α (D x − ζ) + (1 − α) h

    In place of h it keeps `lag` = D x − h, which is small and so loses nothing in float32. Costs
    one forward and one back projection, and one fused pass over the image for all the rest.
    """

    can_shorten = True

    @cached_property
    def _penalty(self) -> Penalty:
        prior = self.problem.prior or Penalty(
            self.problem.space, Quadratic(1.0), 0, self.problem.mask, 6
        )
        assert isinstance(prior, Penalty)
        return prior

    def tuning(self, state: State, count: int) -> tuple[float, float]:
        """α and ρ."""
        angle = math.pi / (ALPHA * (count + 1))
        return ALPHA, angle * math.sqrt(1 - (angle / 2) ** 2) if count else 1.0

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        problem, image = self.problem, state["image"]
        back, offset, misfit = variance.estimate(problem, state, image, subset)
        past = (state["g"], state["lag"]) if "g" in state else (back, back)
        alpha, rho = self.tuning(state, count)
        numbers: tuple[float, ...] = alpha, state.get("rho", 0.0), rho, max(self.lowest, -1e30)
        numbers += float(problem.subsets), float(bool(offset)), 1 / self.step_length
        arrays = image, back, offset or back, *past, self.curvature
        image, g, lag = self._penalty.derive_into(_update, numbers, arrays, results=3)
        return state | {"image": image, "g": g, "lag": lag, "rho": rho}, misfit


class ReducedLalm(RelaxedLalm):
    """The same, with variance reduction once the subsets' disagreement is all that is left.

    Ordered subsets alone end in a cycle about 1 HU from the minimiser. A snapshot costs a pass.
    """

    @cached_property
    def _least_rho(self) -> float:
        """About critical damping for fine detail, whose curvature is a small share of D."""
        problem = self.problem
        flat = problem.body.mean(np.asarray, problem.space.level(problem.majoriser)) or 1.0
        return min(DAMPING * math.sqrt(problem.probe.curvature / flat), 0.5)

    def tuning(self, state: State, count: int) -> tuple[float, float]:
        """Without the subsets' noise to damp, a ρ that fell for good would only slow the end.

        Each time the cost was seen to rise, both move toward 1, which is a plain surrogate step.
        """
        alpha, rho = super().tuning(state, count)
        rises = state.get("rises", 0)
        if "gradient" in state:
            alpha = 1 + 0.8 / 2**rises
        return alpha, min(max(rho, self._least_rho * 1.5**rises), 1.0)

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        iteration, turn = divmod(count, self.problem.subsets)
        if turn == 0 and self._snapshots(iteration):
            state = state | variance.snapshot(self.problem, state["image"], state)
        return super().step(state, subset, count)

    def needed(self, state: State, iteration: int) -> State:
        return variance.without_snapshot(state) if self._snapshots(iteration) else state

    def _snapshots(self, iteration: int) -> bool:
        return iteration > 0 and iteration % SNAPSHOT_EVERY == 0 and self.problem.subsets > 1


def _update(*arguments: Any) -> None:
    """Call the kernel by its name, so that each worker runs the one for its own processor.

    A kernel that is itself handed to a task is pickled with the client's vector width in it.
    """
    _fused(*arguments)


@bare_kernel
def _fused(numbers: Any, rough_slope: Array, rough_bend: Array, arrays: Any, results: Any) -> None:
    """An earlier ρ of 0 marks the first step, where g and the lag are ζ."""
    alpha, rho_before, rho, lowest, subsets, use_offset, stiffer = numbers
    image, back, offset, gs, lags, majoriser = arrays
    for start in range(0, len(image), LANES):
        at = min(start, len(image) - LANES)
        x, bend = load(image, at), load(majoriser, at)
        zeta = where_less(0, bend, load(back, at) * subsets + load(offset, at) * use_offset, 0)
        g = lag = zeta
        if rho_before > 0:
            g = load(gs, at)
            g = (g + (zeta * alpha + g * (1 - alpha)) * rho_before) * (1 / (rho_before + 1))
            lag = zeta * alpha + load(lags, at) * (1 - alpha)
        top = lag * rho + g * (1 - rho) + load(rough_slope, at)
        bottom = bend * rho + load(rough_bend, at) * stiffer
        new = maximum(x - where_less(0, bottom, top / bottom, 0), lowest)
        store(results[0], at, new)
        store(results[1], at, g)
        store(results[2], at, lag + bend * (new - x))
