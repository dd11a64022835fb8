"""How measured data scatter about their model. Each kind gives the misfit h(p) of a projection p.

A misfit is zero for a perfect fit (for counts it is the I-divergence), which keeps it within reach
of float32. Data are one Blocks for each subset, in the shape of the system model's projections.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.solve.elementwise import (
    Operand,
    clip,
    exp,
    isnan,
    log,
    maximum,
    ratio,
    square,
    where,
)
from sinoflow.pipeline.solve.pointwise import (
    Formula,
    PartialSums,
    partial_sums,
    pointwise,
    sum_in_chunks,
)
from sinoflow.pipeline.solve.subsets import merged

TINY = 1e-20
LEAST_MEAN = 1e-9  # a mean count that only keeps divisions finite

Sigma = tuple[float, float] | None  # of a detector's blur, in pixels along channels and rows


class Statistics(Protocol):
    """The misfit h of one subset's projection, and its derivatives by each ray's value."""

    @property
    def measured(self) -> Sequence[Blocks]:
        """The data of each subset."""

    def misfit(self, projection: Blocks, subset: int) -> PartialSums:
        """Return h(p)."""

    def derivative(self, projection: Blocks, subset: int) -> Blocks:
        """Return h′(p) for each ray."""

    def curvature(self, projection: Blocks, subset: int) -> Blocks:
        """Return h″(p) for each ray, as expected at this projection. It is never negative."""

    def with_subsets(self, count: int) -> Self:
        """Return the same data, merged into fewer subsets."""


def i_divergence(counts: Array, mean: Array) -> Array:
    """Return counts · ln(counts / mean) − counts + mean, without cancellation where they agree."""
    excess = mean - counts
    share = ratio(excess, counts)
    far = log(maximum(mean, TINY)) - log(maximum(counts, TINY))
    near = share * (1 - share * (1 / 2 - share * (1 / 3 - share * (1 / 4 - share / 5))))
    divergence: Array = excess - counts * where(abs(share) < 0.05, near, far)
    return divergence


@dataclass(frozen=True)
class LeastSquares:
    """h(p) = ½ Σ w (p − y)², for line integrals y with the inverse variances w."""

    measured: Sequence[Blocks]
    weights: Sequence[Blocks]

    def misfit(self, projection: Blocks, subset: int) -> PartialSums:
        """Return ½ Σ w (p − y)²."""
        return each(_half_sum_of_squares, projection, self.measured[subset], self.weights[subset])

    def derivative(self, projection: Blocks, subset: int) -> Blocks:
        """Return w (p − y)."""
        return pointwise(
            _weighted_residual, projection, self.measured[subset], self.weights[subset]
        )

    def curvature(self, projection: Blocks, subset: int) -> Blocks:
        """Return w."""
        return self.weights[subset]

    def with_subsets(self, count: int) -> Self:
        """Return the same data, merged into fewer subsets."""
        return type(self)(merged(self.measured, count), merged(self.weights, count))


def _weighted_residual(projection: Array, measured: Array, weights: Array) -> Array:
    weighted: Array = weights * (projection - measured)
    return weighted


def _weighted_squares(projection: Array, measured: Array, weights: Array) -> Array:
    return weights * square(projection - measured)


def _half_sum_of_squares(projection: Array, measured: Array, weights: Array) -> float:
    return sum_in_chunks(_weighted_squares, projection, measured, weights) / 2


@dataclass(frozen=True)
class Emission:
    """Poisson counts y with the mean ȳ = p + background (Keesing 2009, eq. 6.1).

    Below a mean of `floor` the variance stays at `floor`, so the misfit goes on as a parabola.
    With a floor of 1 this is NEGML's cost, which allows negative means.
    """

    counts: Sequence[Blocks]
    background: Sequence[Blocks] | None = None
    floor: float = LEAST_MEAN

    @property
    def measured(self) -> Sequence[Blocks]:
        """The counts of each subset."""
        return self.counts

    def misfit(self, projection: Blocks, subset: int) -> PartialSums:
        """Return Σ ȳ − y − y ln(ȳ / y)."""
        return partial_sums(_emission_misfit, projection, *self._data(subset), self.floor)

    def derivative(self, projection: Blocks, subset: int) -> Blocks:
        """Return 1 − y / ȳ."""
        return pointwise(_emission_derivative, projection, *self._data(subset), self.floor)

    def curvature(self, projection: Blocks, subset: int) -> Blocks:
        """Return 1 / ȳ."""
        return pointwise(_emission_curvature, projection, self._data(subset)[1], self.floor)

    def count_ratios(self, projection: Blocks, subset: int) -> Blocks:
        """Return y / ȳ, which EM projects back."""
        return pointwise(_count_ratios, projection, *self._data(subset))

    def with_subsets(self, count: int) -> Self:
        """Return the same data, merged into fewer subsets."""
        background = merged(self.background, count) if self.background else None
        return replace(self, counts=merged(self.counts, count), background=background)

    def _data(self, subset: int) -> tuple[Blocks, Blocks | float]:
        return self.counts[subset], self.background[subset] if self.background else 0.0


def _emission_misfit(projection: Array, counts: Array, background: Operand, floor: float) -> Array:
    mean = projection + background
    floored = maximum(mean, floor)
    misfit: Array = floored - counts - counts * log(floored / maximum(counts, LEAST_MEAN))
    if floor > LEAST_MEAN:
        misfit += (mean - floored) * ((mean + floored) / 2 - counts) / floor
    return misfit


def _emission_derivative(
    projection: Array, counts: Array, background: Operand, floor: float
) -> Array:
    mean = projection + background
    if floor <= LEAST_MEAN:  # a line without counts keeps its derivative of 1 down to zero
        return 1 - counts / maximum(mean, floor)
    return (mean - counts) / maximum(mean, floor)


def _emission_curvature(projection: Array, background: Operand, floor: float) -> Array:
    return 1 / maximum(projection + background, floor)


def _count_ratios(projection: Array, counts: Array, background: Operand) -> Array:
    return counts / maximum(projection + background, LEAST_MEAN)


@dataclass(frozen=True)
class Transmission:
    """Poisson counts y with the mean ŷ = blur(ψ) + background, where ψ = blank · exp(−p).

    This is Van Slambrouck and Nuyts 2014, eq. 9 to 15. The background is known scatter, plus the
    electronic noise's variance for shifted Poisson, which the counts then hold too. A blank of 0
    marks a dead pixel. A count of NaN marks a ray that was not measured.
    """

    counts: Sequence[Blocks]
    blank: Sequence[Blocks]  # (1, channel, row), in photons
    background: Sequence[Blocks] | None = None
    blur_pixels: tuple[float, float] = (0.0, 0.0)  # the Gaussian's σ along channels and rows
    outputs: Sequence[Blocks] | None = None  # the factor on the blank at each view, or each ray

    def blank_of(self, subset: int) -> Blocks:
        """Return the photons in air, in a shape that broadcasts to the subset's data."""
        blank = self.blank[subset]
        return each(np.multiply, self.outputs[subset], blank) if self.outputs else blank

    @property
    def measured(self) -> Sequence[Blocks]:
        """The counts of each subset."""
        return self.counts

    def misfit(self, projection: Blocks, subset: int) -> PartialSums:
        """Return Σ ŷ − y − y ln(ŷ / y)."""
        arguments = self._arguments(projection, subset)
        if any(self.blur_pixels):
            return each(_blurred_misfit, *arguments, self.blur_pixels)
        return partial_sums(_transmission_misfit, *arguments, None)

    def derivative(self, projection: Blocks, subset: int) -> Blocks:
        """Return ψ · blur((y − ŷ) / ŷ), which without blur and background is y − ŷ."""
        if self._is_plain:
            return pointwise(
                _plain_derivative, projection, self.counts[subset], self.blank_of(subset)
            )
        return self._for_each_ray(_transmission_derivative, projection, subset)

    def curvature(self, projection: Blocks, subset: int) -> Blocks:
        """Return ψ · blur(1 − y · background / ŷ²), which without blur and background is ψ."""
        if self._is_plain:
            return pointwise(transmitted, projection, self.blank_of(subset))
        return self._for_each_ray(_transmission_curvature, projection, subset)

    def with_subsets(self, count: int) -> Self:
        """Return the same data, merged into fewer subsets."""
        background = merged(self.background, count) if self.background else None
        outputs = merged(self.outputs, count) if self.outputs else None
        counts, blank = merged(self.counts, count), merged(self.blank, count)
        return replace(self, counts=counts, blank=blank, background=background, outputs=outputs)

    @property
    def _is_plain(self) -> bool:
        return not self.background and not any(self.blur_pixels)

    def _arguments(self, projection: Blocks, subset: int) -> tuple[object, ...]:
        background = self.background[subset] if self.background else 0.0
        return projection, self.counts[subset], self.blank_of(subset), background

    def _for_each_ray(self, formula: Formula, projection: Blocks, subset: int) -> Blocks:
        if any(self.blur_pixels):  # a blur needs whole views, so it cannot work in flat chunks
            return each(formula, *self._arguments(projection, subset), self.blur_pixels)
        return pointwise(formula, *self._arguments(projection, subset), None)


def transmitted(projection: Array, blank: Array) -> Array:
    """Return the mean number of photons that pass the object, blank · exp(−p)."""
    return blank * exp(-clip(projection, -10, 50))


def completed(counts: Array, mean: Array) -> Array:
    """Return the counts, with their mean where none were measured (Keesing 2009, eq. 4.1)."""
    return where(isnan(counts), mean, counts)


def _plain_derivative(projection: Array, counts: Array, blank: Array) -> Array:
    mean = transmitted(projection, blank)
    return completed(counts, mean) - mean


def _blurred(views: Array, sigma: Sigma) -> Array:
    if sigma is None:
        return views
    from scipy.ndimage import gaussian_filter

    return np.asarray(gaussian_filter(views, (0, *sigma), mode="reflect"))  # a symmetric matrix


def _means(
    projection: Array, counts: Array, blank: Array, background: Operand, sigma: Sigma
) -> tuple[Array, Array, Array]:
    """Return ψ, ŷ and y. Under a blur, a dead pixel passes on light as its neighbours do."""
    if sigma is None:
        primary = transmitted(projection, blank)
        mean = primary + background * (blank > 0)
    else:
        primary = transmitted(projection, np.where(blank > 0, blank, np.median(blank[blank > 0])))
        mean = (_blurred(primary, sigma) + background) * (blank > 0)
    return primary, mean, completed(counts, mean) * (blank > 0)


def _transmission_misfit(
    projection: Array, counts: Array, blank: Array, background: Operand, sigma: Sigma
) -> Array:
    _, mean, counts = _means(projection, counts, blank, background, sigma)
    return i_divergence(counts, mean)


def _blurred_misfit(
    projection: Array, counts: Array, blank: Array, background: Operand, sigma: Sigma
) -> float:
    misfits = _transmission_misfit(projection, counts, blank, background, sigma)
    return float(np.sum(misfits, dtype=float))


def _transmission_derivative(
    projection: Array, counts: Array, blank: Array, background: Operand, sigma: Sigma
) -> Array:
    primary, mean, counts = _means(projection, counts, blank, background, sigma)
    return primary * _blurred(ratio(counts - mean, mean), sigma)


def _transmission_curvature(
    projection: Array, counts: Array, blank: Array, background: Operand, sigma: Sigma
) -> Array:
    primary, mean, counts = _means(projection, counts, blank, background, sigma)
    share = maximum(1 - ratio(counts, mean) * ratio(background, mean), 0) * (mean > 0)
    return primary * _blurred(share, sigma)
