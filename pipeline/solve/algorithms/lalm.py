"""The relaxed linearised augmented Lagrangian method (Nien and Fessler 2016)."""

import math
from functools import cached_property
from typing import NamedTuple

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import LANES, bare_kernel, load, maximum, minimum, store, where_less
from sinoflow.pipeline.solve.algorithms import variance
from sinoflow.pipeline.solve.elementwise import identity
from sinoflow.pipeline.solve.pointwise import PartialSums
from sinoflow.pipeline.solve.priors.penalty import Penalty
from sinoflow.pipeline.solve.priors.potentials import Quadratic
from sinoflow.pipeline.solve.solver import Solver, State

ALPHA = 1.999
SNAPSHOT_EVERY = 3  # iterations
MANY_SUBSETS = 18  # from here on, the first snapshot comes after one iteration
# The range of ρ in `auto`, in units of √(fine detail's curvature / D), and s at the top of it.
MOST_RHO, LEAST_RHO, MOST_DIRECT = 1.2, 0.22, 0.5
# Within that range ρ is the first of these over the step's number. The second is α from the first
# snapshot on. Incomplete data leave the image far to go, and their subsets agree less.
COMPLETE, INCOMPLETE = (5, 1.8), (3, 1.4)


class Parameters(NamedTuple):
    """The settings of one step."""

    alpha: float  # the relaxation
    rho: float  # the penalty parameter, which damps the image's motion
    direct: float = 1.0  # s: the share of ∇R that acts at once. The rest gains momentum in g.


class RelaxedLalm(Solver):
    """Relaxed OS-LALM. A step costs one forward and one back projection of a subset.

    All the rest is one fused pass over the image. In place of h it keeps `lag` = D x − h, which is
    small and so loses nothing in float32.
    """

    can_shorten = True

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """With ζ the gradient's estimate, and ρ falling with the step's number:

        g ← (ρ (α ζ + (1 − α) g) + g) / (ρ + 1)
        x ← [x − (ρ (D x − h) + (1 − ρ) g + s ∇R) / (ρ D + s D_R)]₊
        h ← α (D x − ζ) + (1 − α) h

        The paper has s = 1. With less, ζ also holds (1 − s) ∇R, and D holds (1 − s) D_R.
        """
        problem, image = self.problem, state.image
        subset_part, snapshot_part, misfit = variance.estimate(problem, state, image, subset)
        alpha, rho, direct = self.parameters(state, count)
        numbers = (
            alpha,
            state.numbers.get("rho", 0.0),
            rho,
            state.numbers.get("direct", direct),
            direct,
            max(self.bounds.lower, -1e30),
            min(self.bounds.upper, 1e30),
            float(problem.subsets),
            float(snapshot_part is not None),
            1 / self.step_length,
        )
        # The kernel always gets six images. `subset_part` stands in for those that it will not use.
        g, lag = (state.arrays.get(name, subset_part) for name in ("g", "lag"))
        images = image, subset_part, snapshot_part or subset_part, g, lag, self.curvature
        image, g, lag = self._penalty.fused_with(_update, numbers, images, replaced=(5, 3, 4))
        g, lag = g.roundable(), lag.roundable()
        return state.updated(image=image, g=g, lag=lag, rho=rho, direct=direct), misfit

    def parameters(self, state: State, count: int) -> Parameters:
        """Return the settings for step number `count`."""
        angle = math.pi / (ALPHA * (count + 1))
        return Parameters(ALPHA, angle * math.sqrt(1 - (angle / 2) ** 2) if count else 1.0)

    @cached_property
    def _penalty(self) -> Penalty:
        """The prior, or one of no weight: the fused pass goes through it."""
        problem = self.problem
        prior = problem.prior or Penalty(problem.space, Quadratic(1.0), 0, problem.mask, 6)
        assert isinstance(prior, Penalty)
        return prior


class ReducedLalm(RelaxedLalm):
    """CT's `auto`: relaxed OS-LALM, with variance reduction and with momentum for the prior.

    Ordered subsets alone end in a cycle about 1 HU from the minimiser. A snapshot costs a pass.
    Where the data leave the image open the prior alone moves it, and without momentum only creeps.
    """

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """Take a snapshot if one is due, and then the step of relaxed OS-LALM."""
        iteration, turn = divmod(count, self.problem.subsets)
        if turn == 0 and self._takes_snapshot(iteration):
            state = variance.with_snapshot(self.problem, state, state.image)
        return super().step(state, subset, count)

    def parameters(self, state: State, count: int) -> Parameters:
        """Hold ρ near critical damping while fine detail settles, and then lower it for the rest.

        Each time the cost was seen to rise, α, ρ and s move toward 1: a plain surrogate step.
        """
        pace, most_alpha = INCOMPLETE if self.problem.is_incomplete else COMPLETE
        most_rho, rises = min(MOST_RHO * self._unit_rho, 0.5), variance.rises_in(state)
        eased = min(max(pace / (count + 1) / most_rho, LEAST_RHO / MOST_RHO), 1)
        alpha, rho, _ = super().parameters(state, count)
        direct = min(MOST_DIRECT * eased * 2**rises, 1.0)
        if variance.has_snapshot(state):
            alpha = 1 + (most_alpha - 1) * eased / 2**rises
        elif self.problem.subsets > 1 and not self.problem.is_incomplete:
            direct = 1.0  # momentum would stir up the subsets' noise, in an image that is near
        return Parameters(alpha, min(max(rho, most_rho * eased * 1.5**rises), 1.0), direct)

    def trimmed(self, state: State, iteration: int) -> State:
        """Drop the old snapshot before a new one is taken."""
        return variance.without_snapshot(state) if self._takes_snapshot(iteration) else state

    def _takes_snapshot(self, iteration: int) -> bool:
        subsets = self.problem.subsets
        first = 1 if subsets >= MANY_SUBSETS else SNAPSHOT_EVERY
        # With many subsets, complete data are soon near their limit, so a snapshot lasts longer.
        gap = SNAPSHOT_EVERY + (subsets >= MANY_SUBSETS and not self.problem.is_incomplete)
        return subsets > 1 and iteration >= first and (iteration - first) % gap == 0

    @cached_property
    def _unit_rho(self) -> float:
        """About critical damping for fine detail, whose curvature is a small share of D."""
        problem = self.problem
        mean_curvature = problem.body.mean(identity, problem.space.level(problem.curvature)) or 1.0
        return math.sqrt(problem.probe.curvature / mean_curvature)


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
    alpha, rho_before, rho, direct_before, direct = numbers[:5]
    lower_bound, upper_bound, subsets, has_snapshot, prior_factor = numbers[5:]
    image, subset_part, snapshot_part, old_g, old_lag, curvatures = images
    for start in range(0, len(image), LANES):
        at = min(start, len(image) - LANES)
        x, curvature, pull = load(image, at), load(curvatures, at), load(prior_gradient, at)
        stiffness = load(prior_curvature, at) * prior_factor
        zeta = load(subset_part, at) * subsets + load(snapshot_part, at) * has_snapshot
        g = lag = zeta = where_less(0, curvature, zeta, 0) + pull * (1 - direct)
        curvature += stiffness * (1 - direct)
        if rho_before > 0:
            handed_over = pull * (direct_before - direct)  # so that a change of s gives no jolt
            g = load(old_g, at) + handed_over
            g = (g + (zeta * alpha + g * (1 - alpha)) * rho_before) * (1 / (rho_before + 1))
            lag = zeta * alpha + (load(old_lag, at) + handed_over) * (1 - alpha)
        numerator = lag * rho + g * (1 - rho) + pull * direct
        denominator = curvature * rho + stiffness * direct
        new = maximum(x - where_less(0, denominator, numerator / denominator, 0), lower_bound)
        new = minimum(new, upper_bound)
        store(results[0], at, new)
        store(results[1], at, g)
        store(results[2], at, lag + curvature * (new - x))
