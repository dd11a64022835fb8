"""The priors by name, with their weights set from the data."""

from collections.abc import Callable
from typing import Any

from sinoflow.pipeline.solve.priors import potentials
from sinoflow.pipeline.solve.priors.median import MedianRoot
from sinoflow.pipeline.solve.priors.penalty import Penalty, Prior
from sinoflow.pipeline.solve.priors.strength import certainty
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.statistics import Emission
from sinoflow.pipeline.spec.recon import Recon

#: Each makes a potential from the edge threshold.
POTENTIALS: dict[str, Callable[[float], Any]] = {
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
SMOOTH_RATIO = 0.5  # for priors that smooth edges too
# The relative difference's threshold is fixed by the level, so its weight follows the noise.
EMISSION_RATIO, EMISSION_RATIO_PER_NOISE = 1.5, 2.0


def prior_names() -> list[str]:
    return ["none", "median-root", *POTENTIALS]


def make_prior(problem: Problem, recon: Recon) -> tuple[Prior, dict[str, float]]:
    """The prior that `recon` names, and the weight and threshold that it was given."""
    assert recon.prior and recon.neighbours
    space, name, body, waves = problem.space, recon.prior, problem.body, problem.probe
    ratio = SMOOTH_RATIO if name in ("quadratic", "median-root") else EDGE_RATIO
    if isinstance(problem.statistics, Emission) and name in ("quadratic", "relative-difference"):
        ratio = EMISSION_RATIO + EMISSION_RATIO_PER_NOISE * waves.noise / body.level
    stiffness = 1.0 if name == "median-root" else waves.stiffness(space.grid, recon.neighbours)
    beta = (
        recon.strength * ratio * waves.curvature / stiffness if recon.beta is None else recon.beta
    )
    relative = name in ("relative-difference", "median-root")
    delta = recon.delta or (body.level if relative else EDGE_THRESHOLD * waves.noise)
    used = {"beta": beta, "delta": delta}
    if name == "median-root":
        return MedianRoot(space, beta, delta), used
    kappa = certainty(problem) if recon.uniform_resolution else problem.mask
    return Penalty(
        space, (problem.potential or POTENTIALS[name])(float(delta)), beta, kappa, recon.neighbours
    ), used
