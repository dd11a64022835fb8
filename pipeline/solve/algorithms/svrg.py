"""Preconditioned SVRG with momentum."""

from functools import cached_property
from typing import Any

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.algorithms import variance
from sinoflow.pipeline.solve.algorithms.surrogate import descend, push
from sinoflow.pipeline.solve.pointwise import pointwise
from sinoflow.pipeline.solve.problem import Solver, State
from sinoflow.pipeline.solve.statistics import Emission

MOMENTUM, EARLY_MOMENTUM = 0.85, 0.4  # early: before the first snapshot
TRUST = 5.0  # the factor by which an emission voxel may leave its value at the snapshot


class Svrg(Solver):
    """x ← [y − (ζ + ∇R) / (D + D_R)]₊ and y ← x + momentum · its change, ζ with reduced variance.

    For transmission D is the majoriser. For emission it is EM's sensitivity / x, so that with D_R
    the preconditioner knows the prior (Ehrhardt, Kereta and Schramm 2025). Costs a forward and a
    back projection, and a pass for each snapshot.
    """

    can_shorten = True

    @cached_property
    def _least(self) -> Blocks:
        """Added to the image in the preconditioner, so that a voxel can leave zero.

        It follows the guide: next to point sources, a share of their level would be a huge step.
        """
        assert self.problem.guide
        level = self.problem.body.level
        return pointwise(
            lambda guide: 0.02 * np.clip(guide, 1e-9 * level, level), self.problem.guide
        )

    def needed(self, state: State, iteration: int) -> State:
        return variance.without_snapshot(state) if self._snapshots(iteration) else state

    def _snapshots(self, iteration: int) -> bool:
        return iteration % 2 == 1 and self.problem.subsets > 1

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        problem, old = self.problem, state["image"]
        ahead: Blocks = state.get("ahead") or old
        iteration, turn = divmod(count, problem.subsets)
        if turn == 0 and self._snapshots(iteration):
            state = state | variance.snapshot(problem, ahead, state) | {"anchor": ahead}
        back, offset, misfit = variance.estimate(problem, state, ahead, subset)
        terms = ahead, back, problem.subsets, offset or 0.0
        settled = offset is not None or problem.subsets == 1
        momentum = min(MOMENTUM if settled else EARLY_MOMENTUM, count / (count + 3))
        if isinstance(problem.statistics, Emission):
            bend, stride = (problem.sensitivity, self._least), 0.25 ** state.get("rises", 0)
            image = pointwise(_emission, *terms, *bend, *problem.roughness(ahead))
            image = self.shortened(ahead, image)
            if offset is not None:
                image = pointwise(_trusted, image, ahead, stride, state["anchor"], self._least)
            ahead = pointwise(
                lambda new, old: np.maximum(push(new, old, momentum), new / 2), image, old
            )
        else:
            image = pointwise(
                _transmission, *terms, problem.majoriser, *problem.roughness(ahead), self.lowest
            )
            image = self.shortened(ahead, image)
            ahead = pointwise(push, image, old, momentum)
        return state | {"image": image, "ahead": ahead}, misfit


def _transmission(image: Array, back: Array, subsets: int, offset: Any, *rest: Any) -> Array:
    return descend(image, subsets * back + offset, 1, *rest)


def _emission(
    image: Array, back: Array, subsets: int, offset: Any, seen: Array, least: Array, *rough: Any
) -> Array:
    """Counts that the image all but rules out have slopes without bound, and curvatures to match.

    So a step grows a voxel by no more than its own size, and stops short of zero.
    """
    slope = subsets * back + offset
    lowest = 0.3 * image + 1e-4 * least * (seen > 0)
    new = descend(
        image, slope, 1, np.maximum(seen, -slope) * (seen > 0) / (image + least), *rough, 0
    )
    return np.asarray(np.clip(new, lowest, 2 * (image + least)))


def _trusted(new: Array, old: Array, stride: float, anchor: Array, least: Array) -> Array:
    """In sparse data a snapshot's gradient holds only nearby, and would drive a voxel for ever.

    The stride shortens each time that the cost was seen to rise.
    """
    return np.asarray(np.clip(old + stride * (new - old), anchor / TRUST, TRUST * (anchor + least)))
