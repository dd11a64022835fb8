"""Transmission solvers that compare two back projections: of the counts and of their estimate."""

from functools import cached_property
from typing import Any

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.solve.pointwise import pointwise, ratio
from sinoflow.pipeline.solve.priors.penalty import Penalty
from sinoflow.pipeline.solve.problem import Solver, State
from sinoflow.pipeline.solve.statistics import Transmission, measured, transmitted

MOST_LOG = 8.0  # bounds a step where a voxel's rays counted nothing at all
NEWTON_ROUNDS = 2


class _TwoBackProjections(Solver):
    @cached_property
    def longest_mm(self) -> float:
        """Z: the longest path through the support."""
        lengths = (self.problem.lengths(n) for n in range(self.problem.subsets))
        return float(max(max(each(np.max, part).fetch()) for part in lengths)) or 1.0

    @cached_property
    def _constant(self) -> Blocks | None:
        """b, which never changes, where there is one subset and no ray is estimated."""
        counts = self._statistics.counts[0]
        if self.problem.subsets > 1 or any(each(_has_gaps, counts).fetch()):
            return None
        return self.problem.model.back(counts, 0)

    @property
    def _statistics(self) -> Transmission:
        assert isinstance(self.problem.statistics, Transmission)
        return self.problem.statistics

    def compare(self, image: Blocks, subset: int) -> tuple[Blocks, Blocks, float]:
        """b and b̂ (Keesing 2009, eq. 3.4 and 3.5), and the misfit."""
        model, statistics = self.problem.model, self._statistics
        projection = model.forward(image, subset)
        mean = pointwise(transmitted, projection, statistics.blank)
        counts = pointwise(measured, statistics.counts[subset], mean)
        b = self._constant or model.back(counts, subset)
        return (
            b,
            self.problem.masked(model.back(mean, subset)),
            statistics.misfit(projection, subset),
        )


def _has_gaps(counts: Array) -> bool:
    return bool(np.isnan(counts).any())


class AlternatingMinimisation(_TwoBackProjections):
    """Keesing 2009, eq. 3.6: μ ← [μ − ln(b / b̂) / Z]₊; with a penalty, the root of eq. A.9.

    Costs one forward and two back projections (one without subsets). Without subsets the cost
    never rises: each round on eq. A.9 minimises a function that lies above the last.
    """

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        image, prior, z_mm = state["image"], self.problem.prior, self.longest_mm
        b, b_hat, misfit = self.compare(image, subset)
        if prior is None:
            return {"image": pointwise(_unpenalised, image, b, b_hat, z_mm, self.lowest)}, misfit
        new = image
        for _ in range(NEWTON_ROUNDS if isinstance(prior, Penalty) else 1):
            if isinstance(prior, Penalty) and new is not image:
                terms = prior.derive(image, centre=pointwise(lambda a, b: 2 * a - b, new, image))
            else:
                terms = prior.derive(image)
            share = 1 / self.problem.subsets
            new = pointwise(_penalised, image, new, b, b_hat, *terms, share, z_mm, self.lowest)
        return {"image": pointwise(np.multiply, new, self.problem.mask)}, misfit


def _unpenalised(mu: Array, b: Array, b_hat: Array, z_mm: float, lowest: float) -> Array:
    log = np.log(np.clip(ratio(b, b_hat), np.exp(-MOST_LOG), np.exp(MOST_LOG)))
    return np.asarray(np.maximum(mu - (b_hat > 0) * log / z_mm, lowest))


def _penalised(mu: Array, trial: Array, b: Array, b_hat: Array, *rest: Any) -> Array:
    """Newton's method, in s = Z · Δμ, on b − b̂ e⁻ˢ + the penalty's slope, linear about `trial`.

    That function rises and is concave, so from its first step on Newton's method climbs to the
    root from below. The clip keeps that first step from falling far.
    """
    slope, bend, share, z_mm, lowest = rest
    s = (trial - mu) * z_mm
    bend = bend * (share / z_mm)
    offset = b + share * slope - bend * s
    least = np.minimum(s, -np.log(np.maximum(ratio(offset, b_hat), 1)))
    least = np.where(b_hat > 0, least, -np.inf)
    for _ in range(4):
        pull = b_hat * np.exp(np.minimum(-s, 30))
        s = np.maximum(s - ratio(offset - pull + bend * s, pull + bend), least)
    return np.asarray(np.maximum(mu + s / z_mm, lowest))


class MlTrans(_TwoBackProjections):
    """Nuyts et al. 1998, eq. 5: μ ← [μ + (1 − b / b̂) / Z]₊. Costs as AM does."""

    can_shorten = True

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        b, b_hat, misfit = self.compare(state["image"], subset)
        z_mm, lowest = self.longest_mm, self.lowest

        def update(mu: Array, b: Array, b_hat: Array) -> Array:
            return np.maximum(mu + np.maximum(ratio(b_hat - b, b_hat), -MOST_LOG) / z_mm, lowest)

        image = pointwise(update, state["image"], b, b_hat)
        return {"image": self.shortened(state["image"], image)}, misfit
