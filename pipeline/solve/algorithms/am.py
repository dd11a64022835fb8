"""Transmission solvers that compare two back projections: of the counts, and of their means."""

import math
from functools import cached_property

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.solve.elementwise import (
    Bounds,
    clip,
    exp,
    log,
    maximum,
    minimum,
    ratio,
    where,
)
from sinoflow.pipeline.solve.pointwise import PartialSums, pointwise
from sinoflow.pipeline.solve.priors.penalty import Penalty
from sinoflow.pipeline.solve.solver import LinearSolver, State
from sinoflow.pipeline.solve.statistics import Transmission, completed, transmitted

MOST_LOG = 8.0  # bounds a step where a voxel's rays counted nothing at all
NEWTON_ROUNDS = 2


class _TwoBackProjections(LinearSolver):
    @property
    def statistics(self) -> Transmission:
        """The counts and the blank scan."""
        statistics = super().statistics
        assert isinstance(statistics, Transmission)
        return statistics

    @cached_property
    def longest_path_mm(self) -> float:
        """Z, the longest path of any ray through the support."""
        support = self.problem.support_image()
        lengths_mm = (self.model.forward(support, n) for n in range(self.problem.subsets))
        return float(max(max(each(np.max, part).fetch()) for part in lengths_mm)) or 1.0

    @cached_property
    def _constant_b(self) -> Blocks | None:
        """b where it never changes: with one subset, and with no ray that must be estimated."""
        counts = self.statistics.counts[0]
        if self.problem.subsets > 1 or any(each(_has_gaps, counts).fetch()):
            return None
        return self.model.back(counts, 0)

    def back_projections(self, image: Blocks, subset: int) -> tuple[Blocks, Blocks, PartialSums]:
        """Return b and b̂ (Keesing 2009, eq. 3.4 and 3.5), and the misfit."""
        projection = self.model.forward(image, subset)
        mean = pointwise(transmitted, projection, self.statistics.blank_of(subset))
        counts = pointwise(completed, self.statistics.counts[subset], mean)
        misfit = self.statistics.misfit(projection, subset)
        b = self._constant_b or self.model.back(counts, subset)
        b_hat = self.problem.masked(self.model.back(mean, subset))
        return b, b_hat, misfit


def _has_gaps(counts: Array) -> bool:
    return bool(np.isnan(counts).any())


class AlternatingMinimisation(_TwoBackProjections):
    """Alternating minimisation (Keesing 2009, §3.2).

    A step costs one forward and two back projections, or one without subsets. Without subsets the
    cost never rises: each round on eq. A.9 minimises a function that lies above the last.
    """

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """μ ← [μ − ln(b / b̂) / Z]₊ (eq. 3.6). With a prior, μ becomes the root of eq. A.9."""
        image, prior = state.image, self.problem.prior
        limits = self.longest_path_mm, self.bounds
        b, b_hat, misfit = self.back_projections(image, subset)
        if prior is None:
            return State({"image": pointwise(_unpenalised, image, b, b_hat, *limits)}), misfit
        new, share = image, 1 / self.problem.subsets
        for _ in range(NEWTON_ROUNDS if isinstance(prior, Penalty) else 1):
            if isinstance(prior, Penalty) and new is not image:
                centre = pointwise(lambda trial, old: 2 * trial - old, new, image)
                derivatives = prior.derivatives(image, centre=centre)
            else:
                derivatives = prior.derivatives(image)
            new = pointwise(_penalised, image, new, b, b_hat, *derivatives, share, *limits)
        return State({"image": self.problem.masked(new)}), misfit


def _unpenalised(mu: Array, b: Array, b_hat: Array, z_mm: float, bounds: Bounds) -> Array:
    log_ratio = log(clip(ratio(b, b_hat), math.exp(-MOST_LOG), math.exp(MOST_LOG)))
    return bounds.clip(mu - (b_hat > 0) * log_ratio / z_mm)


def _penalised(
    mu: Array,
    trial: Array,
    b: Array,
    b_hat: Array,
    prior_gradient: Array,
    prior_curvature: Array,
    share: float,
    z_mm: float,
    bounds: Bounds,
) -> Array:
    """Solve b − b̂ e⁻ˢ + the prior's gradient = 0 for s = Z · Δμ, by Newton's method.

    The prior's gradient is taken as linear about `trial`. The function rises and is concave, so
    from its first step on Newton's method climbs to the root from below. `least_s` keeps that
    first step from falling far.
    """
    s = (trial - mu) * z_mm
    curvature = prior_curvature * (share / z_mm)
    offset = b + share * prior_gradient - curvature * s
    least_s = where(b_hat > 0, minimum(s, -log(maximum(ratio(offset, b_hat), 1))), -math.inf)
    for _ in range(4):
        expected = b_hat * exp(minimum(-s, 30))
        s = maximum(s - ratio(offset - expected + curvature * s, expected + curvature), least_s)
    return bounds.clip(mu + s / z_mm)


class MlTrans(_TwoBackProjections):
    """ML-TRANS (Nuyts et al. 1998). A step costs as much as one of alternating minimisation."""

    can_shorten = True

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """μ ← [μ + (1 − b / b̂) / Z]₊ (eq. 5)."""
        b, b_hat, misfit = self.back_projections(state.image, subset)
        image = pointwise(_ml_trans, state.image, b, b_hat, self.longest_path_mm, self.bounds)
        return State({"image": self.shortened(state.image, image)}), misfit


def _ml_trans(mu: Array, b: Array, b_hat: Array, z_mm: float, bounds: Bounds) -> Array:
    return bounds.clip(mu + maximum(ratio(b_hat - b, b_hat), -MOST_LOG) / z_mm)
