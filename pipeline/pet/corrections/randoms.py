"""Randoms as a product of singles rates, fitted to the delayeds by maximum likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.lines import Lines

ITERATIONS = 200
SURELY_DEAD = 20  # expected counts, of which none arrive with a chance of 2e-9


@dataclass(frozen=True, eq=False)
class Singles:
    """A line expects window × rate × rate randoms over the scan."""

    rates: Array
    """For each crystal, in no particular unit."""
    windows: dict[str, Array]
    """For each type, (ring pair): 0 in a plane that the electronics do not record."""

    def randoms(self, lines: Lines, pairs: Array) -> Array:
        """(pair, plane)."""
        return lines.summed(
            lines.product(self.rates, pairs) * self.windows[lines.kind].astype(np.float32)
        )


def fit_singles(lines: dict[str, Lines], fans: Array, totals: dict[str, Array]) -> Singles:
    """From the delayeds of each crystal and of each type's planes, which are all that matters.

    At the maximum, each crystal's and each type's expected count is the measured one. Summing
    over the lines that exist makes this hold for any geometry, a half ring included.
    """
    links = {kind: _links(each) for kind, each in lines.items()}
    windows = {kind: np.ones(len(each.rings)) for kind, each in lines.items()}
    rates = (fans > 0).astype(float)
    for iteration in range(ITERATIONS):
        partners = np.zeros(len(rates))
        for kind, each in lines.items():
            one, other = rates[each.a.numbers], rates[each.b.numbers]
            across_a, across_b = (links[kind] @ other.T).T, (links[kind].T @ one.T).T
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
        # The root, because both ends of every line move at once.
        old, rates = rates, np.sqrt(rates * fans / np.maximum(partners, 1e-300))
        if iteration > 5 and abs(rates - old).max() <= 1e-5 * rates.max():
            break
    return Singles(rates, windows)


def _links(lines: Lines) -> csr_array:
    shape = len(lines.a.columns), len(lines.b.columns)
    return csr_array((np.ones(len(lines.pairs)), tuple(lines.pairs.T)), shape)
