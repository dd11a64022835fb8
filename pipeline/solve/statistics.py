"""How the data scatter about the model: each gives the misfit of a projection, and its derivatives.

Misfits are zero for a perfect fit (the I-divergence, for counts), which keeps them within reach of
float32. Data come as one Blocks for each subset.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each, summed
from sinoflow.pipeline.solve.pointwise import pointwise, ratio, total

TINY = np.float32(1e-20)
GUARD = 1e-9  # a mean count that only keeps divisions finite


class Statistics(Protocol):
    def misfit(self, projection: Blocks, subset: int) -> float: ...

    def slope(self, projection: Blocks, subset: int) -> Blocks:
        """The misfit's derivative by each line integral."""

    def curvature(self, projection: Blocks, subset: int) -> Blocks:
        """Its second derivative, as expected at this projection. Never negative."""


def divergence(counts: Array, mean: Array) -> Array:
    """counts · ln(counts / mean) − counts + mean, without cancellation where the two are close."""
    excess = mean - counts
    share = ratio(excess, counts)
    far = np.log(np.maximum(mean, TINY)) - np.log(np.maximum(counts, TINY))
    near = share * (1 - share * (1 / 2 - share * (1 / 3 - share * (1 / 4 - share / 5))))
    return np.asarray(excess - counts * np.where(abs(share) < 0.05, near, far))


@dataclass(frozen=True)
class LeastSquares:
    """½ Σ weight · (projection − value)²."""

    values: Sequence[Blocks]
    weights: Sequence[Blocks]

    def misfit(self, projection: Blocks, subset: int) -> float:
        return total(_squares, projection, self.values[subset], self.weights[subset]) / 2

    def slope(self, projection: Blocks, subset: int) -> Blocks:
        return pointwise(_residual, projection, self.values[subset], self.weights[subset])

    def curvature(self, projection: Blocks, subset: int) -> Blocks:
        return self.weights[subset]


def _residual(projection: Array, values: Array, weights: Array) -> Array:
    return weights * (projection - values)


def _squares(projection: Array, values: Array, weights: Array) -> Array:
    return weights * np.square(projection - values)


@dataclass(frozen=True)
class Emission:
    """Poisson counts with mean projection + background (Keesing 2009, eq. 6.1).

    Below a mean of `floor` the variance stays at `floor`, so the misfit goes on as a parabola.
    At 1 this is NEGML's cost, which allows negative means.
    """

    counts: Sequence[Blocks]
    background: Sequence[Blocks] | None = None
    floor: float = GUARD

    def arrays(self, subset: int) -> tuple[Blocks, Any]:
        return self.counts[subset], self.background[subset] if self.background else 0.0

    def misfit(self, projection: Blocks, subset: int) -> float:
        return total(_emission_misfit, projection, *self.arrays(subset), self.floor)

    def slope(self, projection: Blocks, subset: int) -> Blocks:
        return pointwise(_emission_slope, projection, *self.arrays(subset), self.floor)

    def curvature(self, projection: Blocks, subset: int) -> Blocks:
        return pointwise(_emission_curvature, projection, self.arrays(subset)[1], self.floor)


def _emission_misfit(projection: Array, counts: Array, background: Any, floor: float) -> Array:
    mean = projection + background
    held = np.maximum(mean, floor)
    misfit = held - counts - counts * np.log(held / np.maximum(counts, GUARD))
    if floor > GUARD:
        misfit += (mean - held) * ((mean + held) / 2 - counts) / floor
    return np.asarray(misfit)


def _emission_slope(projection: Array, counts: Array, background: Any, floor: float) -> Array:
    mean = projection + background
    if floor <= GUARD:  # an empty line keeps its slope of 1 down to zero
        return np.asarray(1 - counts / np.maximum(mean, floor))
    return np.asarray((mean - counts) / np.maximum(mean, floor))


def _emission_curvature(projection: Array, background: Any, floor: float) -> Array:
    return np.asarray(1 / np.maximum(projection + background, floor))


@dataclass(frozen=True)
class Transmission:
    """Poisson counts with mean blur(blank · exp(−projection)) + background.

    This is Van Slambrouck and Nuyts 2014, eq. 9 to 15. The background is known scatter, plus the
    electronic noise's variance for shifted Poisson, which the counts then hold too. A blank of 0
    marks a dead pixel. A count of NaN marks a ray that was not measured.
    """

    counts: Sequence[Blocks]
    blank: Array  # (channel, row)
    background: Sequence[Blocks] | None = None
    blur_pixels: tuple[float, float] = (0.0, 0.0)  # the Gaussian's σ along channels and rows

    @property
    def is_plain(self) -> bool:
        return not self.background and not any(self.blur_pixels)

    def _apply(self, formula: Any, projection: Blocks, subset: int, add: bool = False) -> Any:
        background = self.background[subset] if self.background else 0.0
        args = projection, self.counts[subset], self.blank, background
        if any(self.blur_pixels):  # a view at a time or more, so not in flat chunks
            if add:
                return summed(
                    lambda *parts: np.sum(formula(*parts), dtype=float), *args, self.blur_pixels
                )
            return each(formula, *args, self.blur_pixels)
        return (total if add else pointwise)(formula, *args, None)

    def misfit(self, projection: Blocks, subset: int) -> float:
        return float(self._apply(_transmission_misfit, projection, subset, add=True))

    def slope(self, projection: Blocks, subset: int) -> Blocks:
        if self.is_plain:
            return pointwise(_plain_slope, projection, self.counts[subset], self.blank)
        return self._apply(_transmission_slope, projection, subset)  # type: ignore[no-any-return]

    def curvature(self, projection: Blocks, subset: int) -> Blocks:
        if self.is_plain:
            return pointwise(transmitted, projection, self.blank)
        return self._apply(_transmission_curvature, projection, subset)  # type: ignore[no-any-return]


def transmitted(projection: Array, blank: Array) -> Array:
    return np.asarray(blank * np.exp(-np.clip(projection, -10, 50)))


def measured(counts: Array, mean: Array) -> Array:
    """The counts, with their estimate where none were taken (Keesing 2009, eq. 4.1)."""
    return np.where(np.isnan(counts), mean, counts)


def _plain_slope(projection: Array, counts: Array, blank: Array) -> Array:
    mean = transmitted(projection, blank)
    return np.asarray(measured(counts, mean) - mean)


def _blurred(views: Array, sigma: Any) -> Array:
    if sigma is None:
        return views
    from scipy.ndimage import gaussian_filter

    return np.asarray(gaussian_filter(views, (0, *sigma), mode="reflect"))  # a symmetric matrix


def _means(projection: Array, counts: Array, blank: Array, extra: Any, sigma: Any) -> Any:
    """ψ, ŷ and y. Under a blur, a dead pixel passes on light as its neighbours do."""
    if sigma is None:
        primary = transmitted(projection, blank)
        mean = primary + extra * (blank > 0)
    else:
        primary = transmitted(projection, np.where(blank > 0, blank, np.median(blank[blank > 0])))
        mean = (_blurred(primary, sigma) + extra) * (blank > 0)
    return primary, mean, measured(counts, mean) * (blank > 0)


def _transmission_misfit(*args: Any) -> Array:
    _, mean, counts = _means(*args)
    return divergence(counts, mean)


def _transmission_slope(*args: Any) -> Array:
    primary, mean, counts = _means(*args)
    return np.asarray(primary * _blurred(ratio(counts - mean, mean), args[4]))


def _transmission_curvature(*args: Any) -> Array:
    primary, mean, counts = _means(*args)
    share = np.maximum(1 - ratio(counts, mean) * ratio(args[3], mean), 0) * (mean > 0)
    return np.asarray(primary * _blurred(share, args[4]))
