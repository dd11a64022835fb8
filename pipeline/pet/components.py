"""Maximum-likelihood normalisation by components (Keesing eq. 6.6 to 6.12).

A line's mean is ε ε η (γ h + k s) + r: two crystal efficiencies, a plane factor with the type's
scale, the geometric factor γ of the two angles of incidence on the known source's projection h,
the simulated scatter s with a scale k for each type, and the randoms. The unknowns are the
logarithms of ε, η and γ, and k itself. Weak priors settle what the data leave open.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from pipeline.cores import spread
from pipeline.grid import Array
from pipeline.pet.efficiency import ANGLE_KNOTS, Efficiency, angle_weights
from pipeline.pet.lines import Lines
from pipeline.pet.randoms import SURELY_DEAD, Singles
from pipeline.progress import Progress, silent
from pipeline.simd import kernel

PRIOR_SPREAD = {"crystals": 1.0, "planes": 0.1, "angles": 0.1, "scale": 1e3, "scatter": 0.3}
DEAD_BELOW = 0.05  # of the expected counts
SETTLED = 0.05  # the gain in log-likelihood at which to stop; one standard error is 0.5


class Known(NamedTuple):
    """A block of the normalisation scan. The arrays are (pair, ring pair)."""

    lines: Lines
    pairs: Array
    counts: Array
    trues: Array
    scatter: Array


@dataclass(frozen=True)
class Fit:
    efficiency: Efficiency
    scatter_scales: dict[str, float]
    costs: list[float]
    """The negative log-posterior after each evaluation."""


class _Likelihood:
    def __init__(self, blocks: list[Known], crystals: int, singles: Singles | None) -> None:
        self.blocks, self.singles = blocks, singles
        self.lines = {block.lines.kind: block.lines for block in blocks}
        self.angles = [
            angle_weights(block.lines, block.pairs).astype(np.float32) for block in blocks
        ]
        sizes = {("crystals", ""): crystals, ("angles", ""): 2 * ANGLE_KNOTS}
        for kind, lines in self.lines.items():
            sizes |= {("planes", kind): len(lines.rings), ("scale", kind): 1, ("scatter", kind): 1}
        ends = np.cumsum(list(sizes.values()))
        self.at = {
            key: slice(end - size, end)
            for (key, size), end in zip(sizes.items(), ends, strict=True)
        }
        self.start, self.stiffness = np.zeros((2, ends[-1]))
        self.alive, self.lowest = np.ones(ends[-1]), np.full(ends[-1], -np.inf)
        for (name, _), where in self.at.items():
            self.stiffness[where] = PRIOR_SPREAD[name] ** -2
            if name == "scatter":
                self.start[where], self.lowest[where] = 1, 0

    def values(self, x: Array, name: str, kind: str = "") -> Array:
        return np.exp(x[self.at[name, kind]]) * self.alive[self.at[name, kind]]

    def sums(self, x: Array, counted: bool) -> tuple[float, Array]:
        """The cost and its gradient (eq. 6.11 and 6.12); or without counts, the expected counts."""
        parts = spread(self._block, [(n, x, counted) for n in range(len(self.blocks))])
        return sum(cost for cost, _ in parts), sum(gradient for _, gradient in parts)

    def _block(self, n: int, x: Array, counted: bool) -> tuple[float, Array]:
        (lines, pairs, counts, trues, scatter), at = self.blocks[n], self.at
        kind = lines.kind
        numbers = [
            np.ascontiguousarray(d.numbers.T[lines.pairs[pairs, end]])
            for end, d in enumerate((lines.a, lines.b))
        ]
        planes = self.values(x, "planes", kind) * self.values(x, "scale", kind)
        rates, windows = np.zeros(at["crystals", ""].stop), np.zeros(len(planes))
        if self.singles:
            rates, windows = self.singles.rates, self.singles.windows[kind]
        geometric = np.exp(self.angles[n] @ x[at["angles", ""]])
        gradient, by_pair = np.zeros(len(x)), np.zeros(len(pairs))
        model = (
            self.values(x, "crystals"),
            planes,
            geometric,
            x[at["scatter", kind]][0],
            rates,
            windows,
        )
        slopes = gradient[at["crystals", ""]], gradient[at["planes", kind]], by_pair
        cost, gradient[at["scatter", kind]] = _sums(
            counts, trues, scatter, *numbers, lines.rings, model, counted, slopes
        )
        gradient[at["scale", kind]] = slopes[1].sum()
        gradient[at["angles", ""]] = by_pair @ self.angles[n]
        return cost, gradient

    def first_guess(self) -> tuple[Array, Array]:
        """Scales and efficiencies from sums of counts, and the cost's rough curvature there."""
        x = self.start.copy()
        for name in "scale", "crystals", "scale":
            expected = self.sums(x, False)[1]
            measured = np.maximum(expected - self.sums(x, True)[1], 0)
            for (own, _), where in self.at.items():
                if own == name:
                    slack = 3.0 if name == "crystals" else 1e-3
                    x[where] += np.log((measured[where] + slack) / (expected[where] + slack))
                if name == "crystals" and own in ("crystals", "planes"):
                    dead = (measured < DEAD_BELOW * expected) & (expected > SURELY_DEAD)
                    self.alive[where] *= ~dead[where]
        return np.where(self.alive > 0, x, 0), measured + self.stiffness


def fit_components(
    blocks: list[Known],
    silent_crystals: Array,
    singles: Singles | None = None,
    optimiser: str = "lbfgs",
    iterations: int = 100,
    progress: Progress = silent,
) -> Fit:
    for block in blocks:
        if (
            not block.counts.shape
            == block.trues.shape
            == block.scatter.shape
            == (len(block.pairs), len(block.lines.rings))
        ):
            raise ValueError("a block's arrays must all be (pair, ring pair)")
    likelihood, costs = _Likelihood(blocks, len(silent_crystals), singles), []
    likelihood.alive[: len(silent_crystals)] = ~silent_crystals
    first, curvature = likelihood.first_guess()
    unit = curvature**-0.5  # each unknown in units of about its standard error

    def cost(scaled: Array) -> tuple[float, Array]:
        progress(len(costs), iterations, "fitting efficiencies")
        x = first + unit * scaled
        value, gradient = likelihood.sums(x, True)
        pull = likelihood.stiffness * (x - likelihood.start)
        costs.append(value + pull @ (x - likelihood.start) / 2)
        return costs[-1] - costs[0], unit * (gradient + pull)

    search = _lbfgs if optimiser == "lbfgs" else _steepest
    x = first + unit * search(cost, (likelihood.lowest - first) / unit, iterations)
    planes = {}
    for kind, lines in likelihood.lines.items():
        planes[kind] = np.zeros((len(lines.a.rings_mm), len(lines.b.rings_mm)))
        planes[kind][tuple(lines.rings.T)] = likelihood.values(
            x, "planes", kind
        ) * likelihood.values(x, "scale", kind)
    angles = likelihood.values(x, "angles").reshape(2, ANGLE_KNOTS)
    scales = {kind: float(x[likelihood.at["scatter", kind]][0]) for kind in planes}
    return Fit(Efficiency(likelihood.values(x, "crystals"), planes, angles), scales, costs)


Cost = Callable[[Array], tuple[float, Array]]


def _lbfgs(cost: Cost, lowest: Array, iterations: int) -> Array:
    reached: list[float] = []

    def stop_when_settled(intermediate_result: Any) -> None:
        reached.append(intermediate_result.fun)
        if len(reached) > 2 and reached[-3] - reached[-1] < 2 * SETTLED:
            raise StopIteration

    options = {"maxiter": iterations, "ftol": 0, "gtol": 0, "maxcor": 30}
    start, bounds = np.zeros(len(lowest)), Bounds(lowest, np.inf)
    found = minimize(
        cost,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=stop_when_settled,
        options=options,
    )
    return np.asarray(found.x)


def _steepest(cost: Cost, lowest: Array, iterations: int) -> Array:
    """Steepest ascent of the likelihood, with one secant step as its line search (§6.5)."""
    x = np.zeros(len(lowest))
    value, gradient = cost(x)
    for _ in range(iterations):
        step = np.maximum(x - 0.3 * gradient, lowest) - x
        bend = (cost(x + step)[1] - gradient) @ step
        if bend <= 0:
            break
        x = np.maximum(x - (gradient @ step) / bend * step, lowest)
        before, (value, gradient) = value, cost(x)
        if abs(before - value) < SETTLED:
            break
    return x


@kernel
def _sums(
    counts: Array,
    trues: Array,
    scatter: Array,
    one: Array,
    other: Array,
    rings: Array,
    model: Any,
    counted: bool,
    slopes: Any,
) -> tuple[float, float]:
    """`one` and `other` are (pair, ring): crystal numbers. Ring pairs come in runs that share
    their first ring and count up their second, so the dense loop has no look-ups."""
    crystals, planes, geometric, scale, rates, windows = model
    by_crystal, by_plane, by_pair = slopes
    firsts = [
        n
        for n in range(len(rings))
        if n == 0 or rings[n, 0] != rings[n - 1, 0] or rings[n, 1] != rings[n - 1, 1] + 1
    ]
    firsts.append(len(rings))
    far, far_rates, far_slopes = (
        np.empty(other.shape[1]),
        np.empty(other.shape[1]),
        np.empty(other.shape[1]),
    )
    means = np.empty(len(rings))
    cost = by_scale = 0.0
    for pair in range(len(counts)):
        for ring in range(len(far)):
            far[ring], far_rates[ring], far_slopes[ring] = (
                crystals[other[pair, ring]],
                rates[other[pair, ring]],
                0.0,
            )
        gamma, direct = geometric[pair], 0.0
        for run in range(len(firsts) - 1):
            first, crystal = firsts[run], one[pair, rings[firsts[run], 0]]
            near, rate, near_slope, ring = crystals[crystal], rates[crystal], 0.0, rings[first, 1]
            for step in range(firsts[run + 1] - first):
                n, m = np.uint64(first + step), np.uint64(ring + step)
                efficiency = near * far[m] * planes[n]
                unscattered, scattered = (
                    efficiency * gamma * trues[pair, n],
                    efficiency * scatter[pair, n],
                )
                signal = unscattered + scale * scattered
                mean = signal + windows[n] * rate * far_rates[m] + 1e-7
                weight = 1 - counted * counts[pair, n] / mean
                means[n] = mean
                cost += mean
                near_slope += weight * signal
                far_slopes[m] += weight * signal
                by_plane[n] += weight * signal
                direct += weight * unscattered
                by_scale += weight * scattered
            by_crystal[crystal] += near_slope
        for ring in range(len(far)):
            by_crystal[other[pair, ring]] += far_slopes[ring]
        by_pair[pair], found = direct, 0
        if counted:
            product = 1.0  # one logarithm serves many lines
            for n in range(len(rings)):
                count = counts[pair, n]
                if count > 1:
                    cost -= count * math.log(means[n])
                product *= means[n] if count == 1 else 1.0
                found += 1
                if found == 32:
                    cost, product, found = cost - math.log(product), 1.0, 0
            cost -= math.log(product)
    return cost, by_scale
