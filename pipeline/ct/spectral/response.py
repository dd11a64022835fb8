"""The line integral that a channel measures behind several materials, and its derivatives.

With t_k the projection of the image's part k, it is p = −ln Σ_E s(E) exp(−Σ_k f_k(E) t_k), for the
channel's shares s of the signal and the factors f of `basis.py`. A dozen well-chosen energies stand
for the whole spectrum, so the sum costs a tenth of a projection and needs no table.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.ct.spectral.basis import Basis
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.buffers import empty
from sinoflow.pipeline.jit.simd import LANES, bare_kernel, exp, load, log, splat, store
from sinoflow.pipeline.parallel.cores import spread_range

TOLERANCE = 3e-4  # on p up to 1, and relative to it above
DEEPEST = 16  # the line integral up to which that holds. No detector measures a darker ray.
NEWTON_STEPS = 5


@dataclass(frozen=True, eq=False)
class Response:
    """A few energies that stand for each channel's spectrum."""

    energies_kev: Array
    shares: Array  # (energy, channel)
    factors: Array  # (part, energy)

    @classmethod
    def of(cls, energies_kev: Array, shares: Array, basis: Basis) -> "Response":
        """Return the response of channels with these (channel, energy) shares."""
        factors = basis.factors(energies_kev)
        spectra, of_channel = np.unique(shares, axis=0, return_inverse=True)
        chosen, fitted = _fewest_energies(np.exp(-_sample_exponents(factors)), spectra)
        return cls(
            energies_kev[chosen],
            np.ascontiguousarray(fitted[of_channel.reshape(-1)].T, np.float32),
            np.ascontiguousarray(factors[:, chosen], np.float32),
        )

    def __call__(self, *paths: Array) -> list[Array]:
        """Return p and then each ∂p/∂t_k, for (view, channel, row) projections t_k.

        Parts that are left out at the end count as 0.
        """
        shape, (energies, channels) = paths[0].shape, self.shares.shape
        if any(own.shape != shape for own in paths) or shape[1] != channels or channels < LANES:
            raise ValueError(f"paths of shape {shape} do not suit {channels} channels")
        # Vectors run along the rows if those fill one, and else through a whole view.
        is_tall = shape[2] >= LANES
        shares = self.shares.repeat(LANES if is_tall else shape[2], axis=1)
        lines, length = (channels, shape[2]) if is_tall else (1, channels * shape[2])
        flat = tuple(np.ascontiguousarray(own, np.float32).reshape(-1) for own in paths)
        results = [empty(shape) for _ in range(1 + len(paths))]
        targets, factors = tuple(own.reshape(-1) for own in results), self.factors[: len(paths)]

        def evaluate(first: int, stop: int) -> None:
            scratch = np.empty(energies * LANES, np.float32)
            _evaluate(first, stop, lines, length, shares, factors, flat, targets, scratch)

        spread_range(evaluate, shape[0] * lines)
        return results

    def linearised(self, measured: Array, later_paths: Sequence[Array] = ()) -> Array:
        """Return the t_0 that gives the measured line integrals, with these t_1, t_2 and so on.

        The response is concave, so Newton's method cannot fail.
        """
        paths = measured
        for _ in range(NEWTON_STEPS):
            modelled, slopes, *_ = self(paths, *later_paths)
            paths = paths + (measured - modelled) / slopes
        return paths


def _sample_exponents(factors: Array) -> Array:
    """Return Σ f_k t_k of rays through each material and through mixtures, as (ray, energy)."""
    ratios, random = np.cumsum(factors, axis=0), np.random.default_rng(0)
    mixtures = np.vstack([np.eye(len(ratios)), random.dirichlet([0.7] * len(ratios), 6)])
    totals = np.concatenate([[0], np.geomspace(0.01, 2.5 * DEEPEST, 28)])
    return np.asarray(np.kron(totals[:, None], mixtures) @ ratios)


def _fewest_energies(transmissions: Array, spectra: Array) -> tuple[Array, Array]:
    """Return the numbers of some energies, and their shares for each of the spectra.

    The shares are fitted to the (ray, energy) transmissions, and are never negative, so that a ray
    unlike any of those still has a sound value. A pivoted QR puts the energies in order of need.
    """
    from scipy.linalg import qr
    from scipy.optimize import nnls

    def scaled(spectrum: Array) -> tuple[Array, Array]:
        """Return the matrix and the values of a fit whose residuals are in units of TOLERANCE."""
        exact = (transmissions @ spectrum).clip(1e-300)
        line_integrals = -np.log(exact)
        weights = (line_integrals < DEEPEST) / np.maximum(line_integrals, 1) / TOLERANCE
        weights[0] *= 100  # air stays at 0
        return transmissions * (weights / exact)[:, None], weights

    def fitted(spectrum: Array, chosen: Array) -> tuple[Array, float]:
        matrix, values = scaled(spectrum)
        sizes = np.linalg.norm(matrix[:, chosen], axis=0)
        shares = nnls(matrix[:, chosen] / sizes, values, maxiter=100 * len(chosen))[0] / sizes
        return shares, float(abs(matrix[:, chosen] @ shares - values).max())

    by_hardness = np.argsort(spectra @ np.arange(spectra.shape[1]))
    probes = spectra[np.unique(by_hardness[np.linspace(0, len(spectra) - 1, 5).astype(int)])]
    stacked = np.vstack([scaled(own)[0] * np.sqrt(own) for own in probes])
    order = qr(stacked, mode="r", pivoting=True)[1]

    def is_enough(chosen: Array) -> bool:
        return all(fitted(own, chosen)[1] < 1 for own in probes)

    chosen = next((order[:n] for n in range(1, len(order)) if is_enough(order[:n])), order)
    for energy in chosen[::-1]:
        if len(chosen) > 1 and is_enough(fewer := chosen[chosen != energy]):
            chosen = fewer
    shares = np.array([fitted(own, chosen)[0] for own in spectra])
    return chosen, shares / shares.sum(axis=1, keepdims=True)


@bare_kernel
def _evaluate(
    first: int,
    stop: int,
    lines: int,
    length: int,
    shares: Array,
    factors: Array,
    paths: tuple[Array, ...],
    results: tuple[Array, ...],
    scratch: Array,
) -> None:
    """Write p and its derivatives for some lines of flat rays, each at least a vector long.

    A view has `lines` of them. If that is one, `shares` has a column for each of its rays, and else
    a vector of columns for each line.
    """
    energies, width = shares.shape
    for line in range(first, stop):
        for start in range(0, length, LANES):
            along = min(start, length - LANES)
            at, column = line * length + along, along if lines == 1 else line % lines * LANES
            signal = splat(1e-37)
            for energy in range(energies):
                exponent = splat(0)
                for part in range(len(paths)):
                    exponent -= load(paths[part], at) * factors[part, energy]
                own = exp(exponent) * load(shares, energy * width + column)
                store(scratch, energy * LANES, own)
                signal += own
            store(results[0], at, 0 - log(signal))
            per_signal = 1 / signal
            for part in range(len(paths)):
                slope = splat(0)
                for energy in range(energies):
                    slope += load(scratch, energy * LANES) * factors[part, energy]
                store(results[part + 1], at, slope * per_signal)
