"""How far a nuclide's positrons travel in water (Palmer and Brownell 1992).

Positrons of one energy stop in a 3D Gaussian, whose σ is half of their extrapolated range. The
energies follow the spectrum of an allowed β⁺ decay.
"""

from functools import cache

import numpy as np

from sinoflow.pipeline.formats.nuclides import NUCLIDES
from sinoflow.pipeline.grid import Array

ELECTRON_MEV, FINE_STRUCTURE = 0.511, 1 / 137.036
RANGE_MM_PER_MEV, RANGE_KNEE_MEV = 5.44, 0.369  # of Tabata's range, for water
QUANTILES = 1000


@cache
def sigmas_mm(nuclide: str) -> Array:
    """Return the σ of QUANTILES groups of positrons, which are equally likely. They rise."""
    known = NUCLIDES[nuclide]
    energy_mev = np.linspace(0, max(end for end, _ in known.endpoints_mev), 2001)[1:]
    total = 1 + energy_mev / ELECTRON_MEV
    momentum = np.sqrt(total**2 - 1)
    repulsion = 2 * np.pi * FINE_STRUCTURE * known.daughter_charge * total / momentum
    states = momentum * total * repulsion / np.expm1(repulsion)
    spectrum = np.zeros_like(energy_mev)
    for end_mev, share in known.endpoints_mev:
        branch = states * (end_mev - energy_mev).clip(0) ** 2
        spectrum += share * branch / branch.sum()
    middles = (np.arange(QUANTILES) + 0.5) / QUANTILES
    energy_mev = np.interp(middles, np.cumsum(spectrum), energy_mev)
    return np.asarray(RANGE_MM_PER_MEV * energy_mev**2 / (RANGE_KNEE_MEV + energy_mev) / 2)


def grouped_sigmas_mm(nuclide: str, groups: int = 3) -> tuple[float, ...]:
    """Return the σ of a few Gaussians whose mean stands for all positrons, with their variance."""
    return tuple(
        float(np.sqrt(np.mean(own**2))) for own in np.array_split(sigmas_mm(nuclide), groups)
    )
