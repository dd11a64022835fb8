"""How a solver's divergence is noticed, and what is tried next.

A rising cost is divergence. Ordered subsets cause it when each subset holds too little of the data
to stand for the rest, so the first cure is fewer subsets. With one subset left, the cure is a
shorter step. Each attempt begins afresh, so nothing of a failed one stays in the image.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from sinoflow.pipeline.errors import SinoflowError
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve import stopping
from sinoflow.pipeline.solve.body import Body
from sinoflow.pipeline.solve.priors.median import MedianRoot
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.solver import Solver

# With subsets a cost is summed while the image moves, which makes sound runs ripple by up to 2%.
RISE = 0.05
NEGLIGIBLE_COST = 1e-3  # of the first: on data that are fitted exactly, the cost ends in rounding
SUSPICIOUS_RISE = 0.5  # between two subsets' misfits, which differ by their noise too
STILL = 2e-4  # of the level: an image that changes less is not diverging, whatever its cost does
SHORTEST_STEP = 1 / 32
MOST_IMBALANCE = 1.15  # of the largest merged subset over the mean


class Diverged(SinoflowError):
    """The cost rose in one attempt."""

    def __init__(self, iteration: int) -> None:
        super().__init__(iteration)
        self.iteration = iteration


def has_risen(costs: Sequence[float]) -> bool:
    """Return whether the last cost lies clearly above the least, or is no number."""
    if not math.isfinite(costs[-1]):
        return True
    least = min(costs)
    return costs[-1] - least > RISE * max(abs(least), NEGLIGIBLE_COST * abs(costs[0]))


def may_have_risen(changes: Sequence[float], misfits: Sequence[float]) -> bool:
    """Return whether the last image, whose cost no step has seen, is worth projecting to check.

    It is if the steps grow, or if the subsets that came later in the iteration fitted worse.
    """
    if not math.isfinite(changes[-1]) or (len(changes) > 1 and changes[-1] > changes[-2]):
        return True
    if half := len(misfits) // 2:
        earlier, later = sum(misfits[:half]), sum(misfits[-half:])
        return later - earlier > RISE * abs(earlier)
    return len(changes) == 1


def may_have_risen_at_once(misfits: Sequence[float]) -> bool:
    """Return whether the first iteration's subsets fitted far worse than the start did.

    Only the first subset has seen the start. If the image is ruined soon after, the first cost is
    already high, and no later one rises above it.
    """
    excess = sum(misfits) / len(misfits) - misfits[0]
    return not excess <= SUSPICIOUS_RISE * abs(misfits[0])


def is_real(problem: Problem, cost: float, new: Blocks, old: Blocks, body: Body) -> bool:
    """Return whether a cost that has risen means divergence.

    It does not if the image stands still, or with the median root prior, which lowers no cost.
    """
    if not math.isfinite(cost):
        return True
    is_moving = stopping.change("change", new, old, body) > STILL
    return is_moving and not isinstance(problem.prior, MedianRoot)


def steadier(solver: Solver, iteration: int) -> Solver:
    """Return the solver to try after this one has diverged, or raise if there is none."""
    problem = solver.problem
    if problem.subsets > 1:
        return replace(solver, problem=problem.with_subsets(_fewer(problem.subsets)))
    if solver.can_shorten and solver.step_length > SHORTEST_STEP:
        return replace(solver, step_length=solver.step_length / 2)
    cure = "Use method 'auto', and check the geometry."
    if solver.recon.start != "fbp":
        cure = f"recon.start = '{solver.recon.start}' may be too far from the image. Remove it."
    raise SinoflowError(
        f"recon.method: '{solver.recon.method}' diverged. Its cost rose in iteration {iteration}, "
        f"even with {_caution(solver) or 'all the data in each step'}. {cure}"
    )


def about_recovery(first: Solver, last: Solver) -> str:
    """Return the warning for a run that was finished by `last` after `first` had diverged."""
    asked, used = first.problem.subsets, last.problem.subsets
    cause = f" with {asked} subsets" * (asked > 1)
    cure = f" Set recon.subsets = {used} to save that time." * (used < asked)
    return (
        f"'{first.recon.method}' diverged{cause}: its cost rose. It began again, and made this "
        f"image with {_caution(last) or 'one subset'}.{cure}"
    )


def _caution(solver: Solver) -> str:
    if solver.step_length < 1:
        return f"1/{round(1 / solver.step_length)} of its usual step"
    return f"{solver.problem.subsets} subsets" * (solver.problem.subsets > 1)


def _fewer(subsets: int) -> int:
    """Return about a third as many, such that the merged subsets are of nearly one size."""
    counts = range(max(subsets // 3, 1), 0, -1)
    return next(n for n in counts if math.ceil(subsets / n) * n <= MOST_IMBALANCE * subsets)
