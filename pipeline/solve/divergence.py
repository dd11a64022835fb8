"""How a solver's divergence is noticed, and what is tried next.

A rising cost is divergence. Ordered subsets cause it when each subset holds too little of the data
to stand for the rest, so the first cure is fewer subsets. With one subset left, the cure is a
shorter step. Each attempt begins afresh, so nothing of a failed one stays in the image.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import accumulate, pairwise

from sinoflow.pipeline.errors import SinoflowError
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.model import Patch, Space, SystemModel
from sinoflow.pipeline.solve.problem import Problem, Solver, add

# With subsets a cost is summed while the image moves, which makes sound runs ripple by up to 2%.
RISE = 0.05
NEGLIGIBLE_COST = 1e-3  # of the first: on data that are fitted exactly, the cost ends in rounding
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
    return costs[-1] - least > RISE * max(least, NEGLIGIBLE_COST * costs[0])


def steadier(solver: Solver, iteration: int) -> Solver:
    """Return the solver to try after this one has diverged, or raise if there is none."""
    problem = solver.problem
    if problem.subsets > 1:
        return replace(solver, problem=_regrouped(problem, _fewer(problem.subsets)))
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
    """About a third as many, such that the merged subsets are of nearly one size."""
    counts = range(max(subsets // 3, 1), 0, -1)
    return next(n for n in counts if math.ceil(subsets / n) * n <= MOST_IMBALANCE * subsets)


@dataclass(frozen=True)
class _Merged:
    """A model whose subset n holds the subsets n, n + subsets, ... of another."""

    model: SystemModel
    subsets: int
    block_counts: Sequence[int]  # in each subset of the other model

    @property
    def space(self) -> Space:
        return self.model.space

    def _members(self, subset: int) -> range:
        return range(subset, self.model.subsets, self.subsets)

    def forward(self, image: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        return _joined([self.model.forward(image, n, patch) for n in self._members(subset)])

    def back(self, data: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        members = self._members(subset)
        spans = pairwise(accumulate((self.block_counts[n] for n in members), initial=0))
        return add(
            self.model.back(replace(data, parts=data.parts[start:stop]), n, patch)
            for n, (start, stop) in zip(members, spans, strict=True)
        )


def _joined(data: Sequence[Blocks]) -> Blocks:
    return Blocks(data[0].cluster, tuple(part for blocks in data for part in blocks.parts))


def _regrouped(problem: Problem, subsets: int) -> Problem:
    """Return the same cost in fewer subsets. No data are copied."""
    statistics = problem.statistics
    by_subset = {
        field.name: values
        for field in fields(statistics)  # type: ignore[arg-type]
        if isinstance(values := getattr(statistics, field.name), list)
    }
    merged = {
        name: [_joined(values[n::subsets]) for n in range(subsets)]
        for name, values in by_subset.items()
    }
    block_counts = [len(blocks.parts) for blocks in next(iter(by_subset.values()))]
    return problem.dealt_anew(
        _Merged(problem.model, subsets, block_counts),
        replace(statistics, **merged),  # type: ignore[type-var]
    )
