"""The priors by name, with their weights set from the data."""

from collections.abc import Callable
from typing import Any

from pipeline.solve import potentials
from pipeline.solve.median import MedianRoot
from pipeline.solve.penalty import Penalty, Prior
from pipeline.solve.problem import Problem
from pipeline.solve.statistics import Emission
from pipeline.solve.strength import Body, Probe, certainty
from pipeline.spec.recon import Recon

#: Each makes a potential from the edge threshold. Add a prior of your own here.
POTENTIALS: dict[str, Callable[[float], Any]] = {
    "quadratic": potentials.Quadratic,
    "huber": potentials.Huber,
    "hyperbola": potentials.Hyperbola,
    "lange": potentials.Lange,
    "log-cosh": potentials.LogCosh,
    "qggmrf": potentials.QGgmrf,
    "tv": potentials.Absolute,
    "relative-difference": potentials.RelativeDifference,
}
# At strength 1: the penalty's curvature over the misfit's, and the edge threshold over the noise.
EDGE_RATIO, EDGE_THRESHOLD = 6.0, 0.15
SMOOTH_RATIO = 0.5  # for priors that smooth edges too
EMISSION_RATIO = 2.0


def prior_names() -> list[str]:
    return ["none", "median-root", *POTENTIALS]


def make_prior(
    problem: Problem, recon: Recon, body: Body, probe: Probe
) -> tuple[Prior, dict[str, float]]:
    """The prior that `recon` names, and the weight and threshold that it was given."""
    assert recon.prior and recon.neighbours
    space, name = problem.space, recon.prior
    ratio = SMOOTH_RATIO if name in ("quadratic", "median-root") else EDGE_RATIO
    if isinstance(problem.statistics, Emission) and name in ("quadratic", "relative-difference"):
        ratio = EMISSION_RATIO
    stiffness = 1.0 if name == "median-root" else probe.stiffness(space.grid, recon.neighbours)
    beta = (
        recon.strength * ratio * probe.curvature / stiffness if recon.beta is None else recon.beta
    )
    relative = name in ("relative-difference", "median-root")
    delta = recon.delta or (body.level if relative else EDGE_THRESHOLD * probe.noise)
    used = {"beta": beta, "delta": delta}
    if name == "median-root":
        return MedianRoot(space, beta, delta), used
    kappa = certainty(problem, body) if recon.uniform_resolution else problem.mask
    return Penalty(space, POTENTIALS[name](float(delta)), beta, kappa, recon.neighbours), used
