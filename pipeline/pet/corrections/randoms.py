"""Randoms as a product of singles rates, fitted to the delayeds by maximum likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.lines import Lines

ITERATIONS = 200
FEW_DELAYEDS = 10  # for each crystal
SURELY_DEAD = 20  # expected counts, of which none arrive with a probability of 2e-9


@dataclass(frozen=True, eq=False)
class Singles:
    """A model of the randoms: over the scan, an LOR expects window × rate × rate of them."""

    rates: Array
    """The singles rate of each crystal, in an arbitrary unit."""
    windows: dict[str, Array]
    """Each type's factor for each ring pair. It is 0 where the electronics record nothing."""

    def randoms(self, lines: Lines, pairs: Array) -> Array:
        """Return the mean randoms in counts, as (pair, plane)."""
        return lines.summed(
            lines.product(self.rates, pairs) * self.windows[lines.kind].astype(np.float32)
        )


def fit_singles(lines: dict[str, Lines], fan_sums: Array, totals: dict[str, Array]) -> Singles:
    """Return the rates and windows under which the delayeds are most likely.

    The delayeds' (crystal,) fan sums and each type's (plane,) totals are sufficient statistics. At
    the maximum, each crystal's and each type's expected count is the measured one. Summing over the
    lines that exist makes this hold for any geometry, a half ring included.
    """
    adjacency = {kind: _adjacency(each) for kind, each in lines.items()}
    windows = {kind: np.ones(len(each.rings)) for kind, each in lines.items()}
    fan_sums = _steadied(lines, fan_sums)
    rates = (fan_sums > 0).astype(float)
    for iteration in range(ITERATIONS):
        partners = np.zeros(len(rates))
        for kind, each in lines.items():
            one, other = rates[each.a.numbers], rates[each.b.numbers]
            across_a, across_b = (adjacency[kind] @ other.T).T, (adjacency[kind].T @ one.T).T
            expected = np.bincount(
                each.plane_of, (one @ across_a.T)[tuple(each.rings.T)] * windows[kind]
            )
            scale = totals[kind].sum() / max(expected.sum(), 1e-300)
            windows[kind] = windows[kind] * scale
            if iteration == 5:
                dead = (totals[kind] == 0) & (scale * expected > SURELY_DEAD)
                windows[kind][dead[each.plane_of]] = 0
            window = np.zeros((len(one), len(other)))
            window[tuple(each.rings.T)] = windows[kind]
            partners[each.a.numbers] += window @ across_a
            partners[each.b.numbers] += window.T @ across_b
        # The update takes a square root, because both ends of every line move at once.
        old, rates = rates, np.sqrt(rates * fan_sums / np.maximum(partners, 1e-300))
        if iteration > 5 and abs(rates - old).max() <= 1e-5 * rates.max():
            break
    return Singles(rates, windows)


def _steadied(lines: dict[str, Lines], fan_sums: Array) -> Array:
    """Return the fan sums, drawn toward their array's mean if that is only a few counts.

    Otherwise many crystals would get a rate of 0, and their randoms would be taken for trues.
    """
    steadied = fan_sums.astype(float)
    for detector in {d for each in lines.values() for d in (each.a, each.b)}:
        own = fan_sums[detector.numbers]
        if (mean := own.mean()) < FEW_DELAYEDS:
            steadied[detector.numbers] = mean + (own - mean) * mean / FEW_DELAYEDS
    return steadied


def _adjacency(lines: Lines) -> csr_array:
    """Return a sparse (column of a, column of b) matrix that is 1 for each pair."""
    shape = len(lines.a.columns), len(lines.b.columns)
    return csr_array((np.ones(len(lines.pairs)), tuple(lines.pairs.T)), shape)
