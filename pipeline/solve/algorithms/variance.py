"""Variance reduction (Johnson and Zhang 2013), with which subsets reach the minimiser itself.

Now and then a snapshot takes the gradient of all the data at an image x̃. A step then estimates
the whole gradient as ζ = M (∇L_m(x) − ∇L_m(x̃)) + ∇L(x̃), whose error dwindles to nothing.
"""

from typing import NamedTuple

from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.pointwise import PartialSums, add, totals
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.solver import State

MOST_RISES = 16
# Of the cost; anything smaller is rounding. In sparse counts most of the cost is a constant.
LEAST_RISE = {"ct": 1e-5, "pet": 2e-7}


class Estimate(NamedTuple):
    """The estimate ζ = M · subset_part + snapshot_part of ∇L, and the subset's misfit."""

    subset_part: Blocks
    snapshot_part: Blocks | None  # None before the first snapshot, as in plain ordered subsets
    misfit: PartialSums


def with_snapshot(problem: Problem, state: State, image: Blocks) -> State:
    """Return the state with a snapshot at the image. It costs a pass.

    The state also counts the `rises` of the cost from one snapshot to the next.
    """
    memories: dict[str, Blocks] = {}
    misfits: list[PartialSums] = []

    def gradient_of(subset: int) -> Blocks:
        memory, gradient, misfit = problem.term.snapshot(image, subset)
        memories[_memory_name(problem, subset)] = memory
        misfits.append(misfit)
        return gradient

    gradient = problem.masked(add(map(gradient_of, range(problem.subsets)))).roundable()
    cost = sum(totals([*misfits, problem.prior_value(image)]))
    before = state.numbers.get("cost", cost)
    has_risen = cost - before > LEAST_RISE[problem.modality] * abs(before)
    rises = min(rises_in(state) + has_risen, MOST_RISES)
    return state.updated(gradient=gradient, cost=cost, rises=rises, **memories)


def without_snapshot(state: State) -> State:
    """Return the state without its snapshot's arrays."""
    return state.without(lambda name: name == "gradient" or name.startswith("memory-"))


def has_snapshot(state: State) -> bool:
    """Return whether the state holds a snapshot."""
    return "gradient" in state.arrays


def rises_in(state: State) -> int:
    """Return how often the cost has risen from one snapshot to the next."""
    return int(state.numbers.get("rises", 0))


def estimate(problem: Problem, state: State, image: Blocks, subset: int) -> Estimate:
    """Return the estimate of the whole misfit's gradient at the image, from one subset."""
    if not has_snapshot(state):
        gradient, misfit = problem.term.gradient(image, subset)
        return Estimate(gradient, None, misfit)
    memory = state.arrays[_memory_name(problem, subset)]
    change, misfit = problem.term.gradient_change(image, subset, memory)
    return Estimate(change, state.arrays["gradient"], misfit)


def _memory_name(problem: Problem, subset: int) -> str:
    return "anchor" if problem.term.keeps_anchor else f"memory-{subset}"
