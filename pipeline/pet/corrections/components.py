"""Maximum-likelihood normalisation by components (Keesing eq. 6.6 to 6.12).

A line's mean is c ε ε η (γ h + k s) + r: the type's scale, two crystal efficiencies, a plane
factor, the geometric factor γ of the two angles of incidence on the known source's projection h,
the simulated scatter s with a scale k for each type, and the randoms. The unknowns are the
logarithms of c, ε, η and γ, and the root of k. Weak priors settle what the data leave open.
The attenuation of further arrays can be among them, as changes of its scales in the exponent of γ.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.optimize import OptimizeResult, minimize
from scipy.sparse import csr_array, hstack

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import LANES
from sinoflow.pipeline.parallel.cores import spread
from sinoflow.pipeline.pet.corrections.components_kernel import likelihood_sums
from sinoflow.pipeline.pet.corrections.efficiency import (
    ANGLE_KNOTS,
    Efficiency,
    angle_rows,
    angle_weights,
)
from sinoflow.pipeline.pet.corrections.randoms import SURELY_DEAD, Singles
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import arrays_of
from sinoflow.pipeline.progress import Progress, silent

PRIOR_SPREAD = {"angles": 0.3, "scale": 1e3, "scatter": 0.15, "crystals": 1.0, "planes": 0.1}
MATERIAL_SPREAD = 0.5  # the same for a scale of attenuation
ANGLE_STEP = 0.02  # the prior's spread between neighbouring knots, which carries γ to unlit angles
ROOT_STEP = 0.02  # the same between the types' √k, for a type whose source leaves no tails
DEAD_BELOW = 0.05  # of the expected counts
SETTLED = 0.1  # the gain in log-likelihood at which to stop; one standard error is 0.5
Cost = Callable[[Array], tuple[float, Array]]


class SourceBlock(NamedTuple):
    """Some lines of the normalisation scan, with what is known of their means.

    The arrays are (pair, ring pair), in counts: the prompts d, the source's projection h (eq. 6.8),
    and the simulated scatter s.
    """

    lines: Lines
    pairs: Array
    counts: Array
    trues: Array
    scatter: Array
    slopes: Array | None = None
    """The derivative of ln h by each scale of attenuation that is fitted, as (pair, scale)."""


@dataclass(frozen=True)
class Fit:
    """The fitted components, with each type's scatter scale k."""

    efficiency: Efficiency
    scatter_scales: dict[str, float]
    costs: list[float]
    """The negative log-posterior at each evaluation."""
    scale_changes: Array
    """What to add to each scale of attenuation that the blocks have slopes for."""


class _Sums(NamedTuple):
    """The negative log-likelihood, and the sums over lines that give its derivatives."""

    cost: float
    expected: Array
    """The expected counts that each unknown acts on. The gradient is expected − measured."""
    measured: Array
    information: Array
    """Roughly the Fisher information, among the few unknowns that all lines share."""


class _Likelihood:
    """The likelihood and the priors, as functions of one vector x of all unknowns.

    `at` gives each component's slice of x. The blocks' arrays are replaced by views of padded
    copies, so that only one copy of them is held.
    """

    def __init__(
        self, blocks: list[SourceBlock], crystals: int, singles: Singles | None, arrays: int
    ) -> None:
        self.blocks, self.singles = blocks, singles
        self.lines = {block.lines.kind: block.lines for block in blocks}
        self.flat = []
        for n, block in enumerate(blocks):
            shape = len(block.pairs), len(block.lines.rings)
            if not block.counts.shape == block.trues.shape == block.scatter.shape == shape:
                raise ValueError("a block's arrays must all be (pair, ring pair)")
            self.flat.append([_lane_padded(block.trues), _lane_padded(block.scatter)])
            trues, scatter = (values[:-LANES].reshape(shape) for values in self.flat[-1])
            blocks[n] = block._replace(trues=trues, scatter=scatter)
        # γ of a block's pairs is the exponential of its `angles` times the unknowns of that name.
        self.angles = [angle_weights(b.lines, b.pairs, angle_rows(arrays)) for b in blocks]
        self.knots = knots = angle_rows(arrays) * ANGLE_KNOTS
        for n, block in enumerate(blocks):
            if block.slopes is not None:
                self.angles[n] = hstack([self.angles[n], csr_array(block.slopes)], "csr")
        sizes = {("angles", ""): self.angles[0].shape[1]}
        sizes |= {(name, kind): 1 for kind in self.lines for name in ("scale", "scatter")}
        self.shared = sum(sizes.values())
        sizes |= {("crystals", ""): crystals}
        sizes |= {("planes", kind): len(lines.rings) for kind, lines in self.lines.items()}
        ends = np.cumsum(list(sizes.values()))
        self.at = {key: slice(end - sizes[key], end) for key, end in zip(sizes, ends, strict=True)}
        self.start, self.prior_precision = np.zeros((2, ends[-1]))
        self.alive = np.ones(ends[-1])
        for (name, _), where in self.at.items():
            self.prior_precision[where], self.start[where] = (
                PRIOR_SPREAD[name] ** -2,
                name == "scatter",
            )
        self.prior_precision[knots : sizes["angles", ""]] = MATERIAL_SPREAD**-2
        steps = np.diff(np.eye(self.shared)[:knots].reshape(-1, ANGLE_KNOTS, self.shared), axis=1)
        self.smoothness = np.einsum("aki,akj->ij", steps, steps) / ANGLE_STEP**2
        roots = [self.at["scatter", kind].start for kind in self.lines]
        self.smoothness[np.ix_(roots, roots)] += (
            np.eye(len(roots)) - 1 / len(roots)
        ) / ROOT_STEP**2

    def values(self, x: Array, name: str, kind: str = "") -> Array:
        """Return one component's factors, with 0 for what is dead."""
        return np.exp(x[self.at[name, kind]]) * self.alive[self.at[name, kind]]

    def planes(self, x: Array, kind: str) -> Array:
        """Return c η for each ring pair of a type."""
        return self.values(x, "planes", kind) * self.values(x, "scale", kind)

    def scatter_scale(self, x: Array, kind: str) -> float:
        """Return a type's k."""
        return float(x[self.at["scatter", kind]][0] ** 2)

    def prior_gradient(self, x: Array) -> Array:
        """Return the gradient of the negative log-prior."""
        penalty_gradient = self.prior_precision * (x - self.start)
        penalty_gradient[: self.shared] += self.smoothness @ x[: self.shared]
        return penalty_gradient

    def sums(self, x: Array, inform: bool = False) -> _Sums:
        """Return the sums over all lines. The information is computed only with `inform`."""
        parts = spread(self._block, [(n, x, inform) for n in range(len(self.blocks))])
        return _Sums._make(sum(field) for field in zip(*parts, strict=True))

    def _block(self, n: int, x: Array, inform: bool) -> _Sums:
        (lines, pairs, counts, *_), at = self.blocks[n], self.at
        kind, detectors = lines.kind, enumerate((lines.a, lines.b))
        ends = tuple(
            np.ascontiguousarray(d.numbers.T[lines.pairs[pairs, end]]) for end, d in detectors
        )
        runs = np.r_[
            0,
            1 + np.flatnonzero((np.diff(lines.rings, axis=0) != (0, 1)).any(axis=1)),
            len(lines.rings),
        ]
        crystals, scale = (
            self.values(x, "crystals").astype(np.float32),
            np.float32(self.scatter_scale(x, kind)),
        )
        rates, windows = np.zeros(len(crystals)), np.zeros(len(lines.rings))
        if self.singles:
            rates, windows = self.singles.rates, self.singles.windows[kind]
        geometric = np.exp(self.angles[n] @ x[at["angles", ""]]).astype(np.float32)
        model = crystals, _lane_padded(self.planes(x, kind)), geometric, scale, rates, windows
        out = tuple(
            np.zeros((2, size)) for size in (len(crystals), len(windows), len(pairs), len(pairs))
        )
        cost = likelihood_sums(counts, *self.flat[n], ends, lines.rings, runs, model, out)
        trues, scatter = out[2:]
        signal, root = trues + scale * scatter, x[at["scatter", kind]]
        sums, information = np.zeros((2, len(x))), np.zeros((self.shared, self.shared))
        sums[:, at["crystals", ""]], sums[:, at["planes", kind]] = out[:2]
        sums[:, at["angles", ""]] = trues @ self.angles[n]
        sums[:, at["scale", kind]] = signal.sum(axis=1, keepdims=True)
        sums[:, at["scatter", kind]] = 2 * root * scatter.sum(axis=1, keepdims=True)
        if inform:
            jacobian = np.zeros((len(pairs), self.shared))
            jacobian[:, at["angles", ""]] = trues[0, :, None] * self.angles[n].toarray()
            jacobian[:, at["scale", kind]] = signal[0, :, None]
            jacobian[:, at["scatter", kind]] = 2 * root * scatter[0, :, None]
            randoms = self.singles.randoms(lines, pairs).sum(axis=1) if self.singles else 0
            information = jacobian.T @ (jacobian / (signal[0] + randoms + 1e-9)[:, None])
        return _Sums(cost + signal[0].sum(), sums[0], sums[1], information)

    def first_guess(self) -> tuple[Array, _Sums]:
        """Return a start from ratios of summed counts, and mark the dead crystals and planes."""
        x = self.start.copy()
        for name in "scale", "crystals", "crystals", "scale":
            sums = self.sums(x, inform=name == "scale")
            dead = (sums.measured < DEAD_BELOW * sums.expected) & (sums.expected > SURELY_DEAD)
            for (own, _), where in self.at.items():
                if own == name:
                    slack = 3.0 if name == "crystals" else 1e-3
                    x[where] += np.log(
                        (sums.measured[where] + slack) / (sums.expected[where] + slack)
                    )
                if name == "crystals" and own in ("crystals", "planes"):
                    self.alive[where] *= ~dead[where]
        return np.where(self.alive > 0, x, 0), sums


class _Whitening:
    """A preconditioner, whose variables are nearly independent and have errors of about 1."""

    def __init__(self, likelihood: _Likelihood, sums: _Sums) -> None:
        self.shared = shared = likelihood.shared
        matrix = (
            sums.information + likelihood.smoothness + np.diag(likelihood.prior_precision[:shared])
        )
        self.block = np.linalg.inv(np.linalg.cholesky(matrix)).T
        self.unit = (abs(sums.measured) + likelihood.prior_precision) ** -0.5
        # A change common to an array or a type is left to the scales, and one common to a ring's
        # planes to the crystals. Steps of crystals and planes omit these, so as not to compete.
        at, groups = likelihood.at, defaultdict[Hashable, Array](lambda: np.zeros(len(self.unit)))
        for kind, lines in likelihood.lines.items():
            groups[kind][at["planes", kind]] = 1
            for end, detector in enumerate((lines.a, lines.b)):
                groups[detector][at["crystals", ""].start + detector.numbers] = 1
                for ring in range(len(detector.rings_mm)):
                    groups[detector, ring][at["planes", kind]] += lines.rings[:, end] == ring
        self.common = orth((np.array(list(groups.values())) / self.unit).T, 1e-9).T

    def step(self, white: Array) -> Array:
        """Return the change of the unknowns that a whitened vector stands for."""
        step = self.unit * (white - self.common @ white @ self.common)
        step[: self.shared] = self.block @ white[: self.shared]
        return step

    def gradient(self, gradient: Array) -> Array:
        """Return a gradient in the whitened variables. This is the transpose of `step`."""
        white = self.unit * gradient
        white -= self.common @ white @ self.common
        white[: self.shared] = self.block.T @ gradient[: self.shared]
        return white


def fit_components(
    blocks: list[SourceBlock],
    dead_crystals: Array,
    singles: Singles | None = None,
    optimiser: str = "lbfgs",
    iterations: int = 100,
    progress: Progress = silent,
    arrays: int = 2,
) -> Fit:
    """Return the components that best explain the scan (Keesing 2009, eq. 6.10).

    `dead_crystals` is a (crystal,) mask of those already known to be dead. `optimiser` is "lbfgs"
    or "steepest", and `arrays` is the number of the scanner's arrays.
    """
    likelihood = _Likelihood(blocks, len(dead_crystals), singles, arrays)
    likelihood.alive[likelihood.at["crystals", ""]] = ~dead_crystals
    first, sums = likelihood.first_guess()
    whitening, costs = _Whitening(likelihood, sums), list[float]()

    def cost(white: Array) -> tuple[float, Array]:
        progress(len(costs), iterations, "fitting efficiencies")
        x = first + whitening.step(white)
        sums, penalty_gradient = likelihood.sums(x), likelihood.prior_gradient(x)
        costs.append(float(sums.cost + penalty_gradient @ (x - likelihood.start) / 2))
        return costs[-1] - costs[0], whitening.gradient(
            sums.expected - sums.measured + penalty_gradient
        )

    search = _lbfgs if optimiser == "lbfgs" else _steepest
    x = first + whitening.step(search(cost, np.zeros(len(first)), iterations))
    # γ trades against c and k. Its mean over the lit angles is set to 1.
    angles = likelihood.values(x, "angles")[: likelihood.knots].reshape(-1, ANGLE_KNOTS)
    lit = sums.expected[: likelihood.knots].reshape(angles.shape) + 1e-30
    level, planes, scales = np.average(angles, axis=1, weights=lit), {}, {}
    for kind, lines in likelihood.lines.items():
        gain = level[list(arrays_of(kind))].prod()
        planes[kind] = np.zeros((len(lines.a.rings_mm), len(lines.b.rings_mm)))
        planes[kind][tuple(lines.rings.T)] = gain * likelihood.planes(x, kind)
        scales[kind] = float(likelihood.scatter_scale(x, kind) / gain)
    angles /= level[:, None]
    changes = x[likelihood.at["angles", ""]][likelihood.knots :]
    return Fit(Efficiency(likelihood.values(x, "crystals"), planes, angles), scales, costs, changes)


def _lane_padded(values: Array) -> Array:
    """Return a flat float32 copy with LANES zeros after it, so a vector may read past its end."""
    return np.concatenate([values.ravel(), np.zeros(LANES)], dtype=np.float32)


def _lbfgs(cost: Cost, start: Array, iterations: int) -> Array:
    """Return the cost's minimiser by L-BFGS, which stops once two iterations gain little."""
    reached: list[float] = []

    def stop_when_settled(intermediate_result: OptimizeResult) -> None:
        reached.append(intermediate_result.fun)
        if len(reached) > 2 and reached[-3] - reached[-1] < 2 * SETTLED:
            raise StopIteration

    options = {"maxiter": iterations, "ftol": 0, "gtol": 0, "maxcor": 20}
    found = minimize(
        cost, start, jac=True, method="L-BFGS-B", callback=stop_when_settled, options=options
    )
    return np.asarray(found.x)


def _steepest(cost: Cost, x: Array, iterations: int) -> Array:
    """Return the minimiser by steepest descent, with one secant step as line search (§6.6.4)."""
    value, gradient = cost(x)
    for _ in range(iterations):
        step = -0.3 * gradient
        curvature = (cost(x + step)[1] - gradient) @ step
        if curvature <= 0:
            break
        x = x - (gradient @ step) / curvature * step
        before, (value, gradient) = value, cost(x)
        if abs(before - value) < SETTLED:
            break
    return x
