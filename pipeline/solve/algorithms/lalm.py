"""The relaxed linearised augmented Lagrangian method (Nien and Fessler 2016)."""

import math
from functools import cached_property

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import LANES, bare_kernel, load, maximum, store, where_less
from sinoflow.pipeline.solve.algorithms import variance
from sinoflow.pipeline.solve.elementwise import identity
from sinoflow.pipeline.solve.pointwise import PartialSums
from sinoflow.pipeline.solve.priors.penalty import Penalty
from sinoflow.pipeline.solve.priors.potentials import Quadratic
from sinoflow.pipeline.solve.solver import Solver, State

ALPHA = 1.999
SNAPSHOT_EVERY = 3  # iterations; the first comes after as many
DAMPING = 0.8


class RelaxedLalm(Solver):
    """Relaxed OS-LALM. A step costs one forward and one back projection of a subset.

    All the rest is one fused pass over the image. In place of h it keeps `lag` = D x − h, which is
    small and so loses nothing in float32.
    """

    can_shorten = True

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """With ζ the gradient's estimate, and ρ falling with the step's number:

        g ← (ρ (α ζ + (1 − α) g) + g) / (ρ + 1)
        x ← [x − (ρ (D x − h) + (1 − ρ) g + ∇R) / (ρ D + D_R)]₊
        h ← α (D x − ζ) + (1 − α) h
        """
        problem, image = self.problem, state.image
        subset_part, snapshot_part, misfit = variance.estimate(problem, state, image, subset)
        alpha, rho = self.parameters(state, count)
        numbers = (
            alpha,
            state.numbers.get("rho", 0.0),
            rho,
            max(self.lower_bound, -1e30),
            float(problem.subsets),
            float(snapshot_part is not None),
            1 / self.step_length,
        )
        # The kernel always gets six images. `subset_part` stands in for those that it will not use.
        g, lag = (state.arrays.get(name, subset_part) for name in ("g", "lag"))
        images = image, subset_part, snapshot_part or subset_part, g, lag, self.curvature
        image, g, lag = self._penalty.fused_with(_update, numbers, images, replaced=(5, 3, 4))
        return state.updated(image=image, g=g.roundable(), lag=lag.roundable(), rho=rho), misfit

    def parameters(self, state: State, count: int) -> tuple[float, float]:
        """Return the relaxation α and the penalty parameter ρ for step number `count`."""
        angle = math.pi / (ALPHA * (count + 1))
        return ALPHA, angle * math.sqrt(1 - (angle / 2) ** 2) if count else 1.0

    @cached_property
    def _penalty(self) -> Penalty:
        """The prior, or one of no weight: the fused pass goes through it."""
        problem = self.problem
        prior = problem.prior or Penalty(problem.space, Quadratic(1.0), 0, problem.mask, 6)
        assert isinstance(prior, Penalty)
        return prior


class ReducedLalm(RelaxedLalm):
    """CT's `auto`: relaxed OS-LALM, with variance reduction after the first three iterations.

    Ordered subsets alone end in a cycle about 1 HU from the minimiser. A snapshot costs a pass.
    """

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """Take a snapshot if one is due, and then the step of relaxed OS-LALM."""
        iteration, turn = divmod(count, self.problem.subsets)
        if turn == 0 and self._takes_snapshot(iteration):
            state = variance.with_snapshot(self.problem, state, state.image)
        return super().step(state, subset, count)

    def parameters(self, state: State, count: int) -> tuple[float, float]:
        """Return α and ρ, with a floor under ρ.

        Without the subsets' noise to damp, a ρ that fell for good would only slow the end. Each
        time the cost was seen to rise, both move toward 1, which is a plain surrogate step.
        """
        alpha, rho = super().parameters(state, count)
        rises = variance.rises_in(state)
        if variance.has_snapshot(state):
            alpha = 1 + 0.8 / 2**rises
        return alpha, min(max(rho, self._least_rho * 1.5**rises), 1.0)

    def trimmed(self, state: State, iteration: int) -> State:
        """Drop the old snapshot before a new one is taken."""
        return variance.without_snapshot(state) if self._takes_snapshot(iteration) else state

    def _takes_snapshot(self, iteration: int) -> bool:
        return iteration > 0 and iteration % SNAPSHOT_EVERY == 0 and self.problem.subsets > 1

    @cached_property
    def _least_rho(self) -> float:
        """About critical damping for fine detail, whose curvature is a small share of D."""
        problem = self.problem
        mean_curvature = problem.body.mean(identity, problem.space.level(problem.curvature)) or 1.0
        return min(DAMPING * math.sqrt(problem.probe.curvature / mean_curvature), 0.5)


def _update(*arguments: object) -> None:
    """Call the kernel by its name, so that each worker runs the one for its own processor.

    A kernel that is itself handed to a task is pickled with the client's vector width in it.
    """
    _fused(*arguments)


@bare_kernel
def _fused(
    numbers: tuple[float, ...],
    prior_gradient: Array,
    prior_curvature: Array,
    images: tuple[Array, ...],
    results: tuple[Array, ...],
) -> None:
    """Write the new x, g and lag. An earlier ρ of 0 marks the first step, where g = lag = ζ."""
    alpha, rho_before, rho, lower_bound, subsets, has_snapshot, prior_factor = numbers
    image, subset_part, snapshot_part, old_g, old_lag, curvatures = images
    for start in range(0, len(image), LANES):
        at = min(start, len(image) - LANES)
        x, curvature = load(image, at), load(curvatures, at)
        zeta = load(subset_part, at) * subsets + load(snapshot_part, at) * has_snapshot
        zeta = where_less(0, curvature, zeta, 0)
        g = lag = zeta
        if rho_before > 0:
            g = load(old_g, at)
            g = (g + (zeta * alpha + g * (1 - alpha)) * rho_before) * (1 / (rho_before + 1))
            lag = zeta * alpha + load(old_lag, at) * (1 - alpha)
        numerator = lag * rho + g * (1 - rho) + load(prior_gradient, at)
        denominator = curvature * rho + load(prior_curvature, at) * prior_factor
        new = maximum(x - where_less(0, denominator, numerator / denominator, 0), lower_bound)
        store(results[0], at, new)
        store(results[1], at, g)
        store(results[2], at, lag + curvature * (new - x))
