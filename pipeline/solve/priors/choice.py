"""The priors by name, and the way from `recon.strength` to their weight β and edge threshold δ.

β makes the prior's curvature for fine detail a fixed multiple of the misfit's, which the probe
measures. δ is a fixed multiple of the noise that this curvature implies. Both therefore follow the
dose, the voxel size and the unit.
"""

from collections.abc import Callable

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.elementwise import sqrt
from sinoflow.pipeline.solve.pointwise import pointwise
from sinoflow.pipeline.solve.priors import potentials
from sinoflow.pipeline.solve.priors.bowsher import Bowsher
from sinoflow.pipeline.solve.priors.detail import drowned_stretch
from sinoflow.pipeline.solve.priors.median import MedianRoot
from sinoflow.pipeline.solve.priors.penalty import Penalty, neighbourhood
from sinoflow.pipeline.solve.problem import Potential, Prior, Problem
from sinoflow.pipeline.spec.recon import Recon

#: Each makes a potential from the edge threshold.
POTENTIALS: dict[str, Callable[[float], Potential]] = {
    "quadratic": potentials.Quadratic,
    "huber": potentials.Huber,
    "hyperbola": potentials.Hyperbola,
    "elastic": potentials.Elastic,
    "lange": potentials.Lange,
    "log-cosh": potentials.LogCosh,
    "qggmrf": potentials.QGgmrf,
    "tv": potentials.Absolute,
    "relative-difference": potentials.RelativeDifference,
}
# At strength 1: the penalty's curvature over the misfit's, and the edge threshold over the noise.
EDGE_RATIO, EDGE_THRESHOLD = 5.0, 0.15
# In CT that ratio grows by these shares of the stretch that noise drowns, and of its square.
DROWNED_RATIOS = 0.25, 0.065
SMOOTH_RATIO = 0.5  # for priors that smooth edges too
GUIDED_RATIO = 3.0  # Bowsher's prior spares the guide's edges, so it can be that much stronger
HALF_GAMMA_NOISE = 4.0  # the noise over the body's level at which γ is halved


def prior_names() -> list[str]:
    """Return the words that `recon.prior` may be."""
    return ["none", "median-root", "bowsher", *POTENTIALS]


def make_prior(problem: Problem, recon: Recon) -> tuple[Prior, dict[str, float]]:
    """Return the prior that `recon` names, and the `beta`, `delta` and `gamma` that it got."""
    assert recon.prior and recon.neighbours
    space, name, level, probe = problem.space, recon.prior, problem.body.level, problem.probe
    is_guided = name == "bowsher"
    name = "relative-difference" if is_guided else name
    keeps_edges = name not in ("quadratic", "median-root")
    ratio = EDGE_RATIO if keeps_edges else SMOOTH_RATIO
    if problem.term.as_emission() and name in ("quadratic", "relative-difference"):
        ratio = _emission_ratio(probe.noise / level)
    elif problem.modality == "ct" and keeps_edges and recon.beta is None:
        excess = drowned_stretch(problem) - 1
        ratio *= 1 + DROWNED_RATIOS[0] * excess + DROWNED_RATIOS[1] * excess**2
    beta = recon.strength * ratio * probe.curvature * (GUIDED_RATIO if is_guided else 1)
    if name != "median-root":
        beta /= _curvature_for_waves(space.grid, recon.neighbours, probe.cycles_per_mm)
    beta = beta if recon.beta is None else recon.beta
    is_relative = name in ("relative-difference", "median-root")
    delta = float(recon.delta or (level if is_relative else EDGE_THRESHOLD * probe.noise))
    used = {"beta": beta, "delta": delta}
    if name == "median-root":
        return MedianRoot(space, beta, delta, problem.allowed), used
    kappa = _certainty(problem) if recon.uniform_resolution else problem.mask
    potential = (problem.potential or POTENTIALS[name])(delta)
    if name == "relative-difference" and not problem.potential:
        used["gamma"] = _gamma(problem, recon)
        potential = potentials.RelativeDifference(delta, used["gamma"])
    if is_guided:
        return _guided(problem, beta, delta, used["gamma"]), used
    return Penalty(space, potential, beta, kappa, recon.neighbours), used


def _guided(problem: Problem, beta: float, level: float, gamma: float) -> Prior:
    if not problem.guides:
        raise InputError("recon.prior: 'bowsher' is for PET with a guide. Use another prior.")
    supports = [plane[..., 0] for plane in problem.mask.fetch()]
    chosen = problem.guide_neighbours
    return Bowsher.of(problem.space, problem.guides, supports, chosen, beta, level, gamma)


def _emission_ratio(noise_share: float) -> float:
    """Return the penalty's curvature over the misfit's, for this much noise over the level.

    The relative difference's threshold is fixed by the level, so its weight follows the noise. The
    numbers are fitted to the least error, by `tests/benchmarks/defaults.py`, up to a share of 22.
    """
    return float(0.6 + 1.3 * noise_share * min(noise_share, 22) ** 0.6)


def _gamma(problem: Problem, recon: Recon) -> float:
    """Return the relative difference's γ, which falls from its usual value as the noise grows.

    A lone hot voxel costs 1 / (1 + γ) of its height. With few counts the usual γ lets the air fill
    with them, and spares no edge that the data could show.
    """
    if recon.gamma is not None:
        return recon.gamma
    if recon.beta is not None or not problem.term.as_emission():
        return potentials.USUAL_GAMMA
    noise_share = problem.probe.noise / problem.body.level
    return potentials.USUAL_GAMMA / (1 + (noise_share / HALF_GAMMA_NOISE) ** 4)


def _curvature_for_waves(grid: Grid, neighbours: int, cycles_per_mm: float) -> float:
    """Return the quadratic penalty's curvature for waves in the plane, at β = 1."""
    from scipy.special import j0

    steps, weights = neighbourhood(grid, neighbours)
    apart_mm = np.hypot(steps[:, 0] * grid.voxel_mm[1], steps[:, 1] * grid.voxel_mm[0])
    return float(weights @ (1 - j0(2 * np.pi * cycles_per_mm * apart_mm)))


def _certainty(problem: Problem) -> Blocks:
    """Return κ, the root of the mean weight of the data that see each voxel, as 1 in the body.

    For emission the sensitivity stands in for that weight.
    """
    weights = problem.sensitivity if problem.term.as_emission() else problem.mean_weights()
    typical = problem.body.mean(sqrt, problem.space.level(weights)) or 1.0
    return pointwise(lambda weight: sqrt(weight) / typical, weights).roundable()
