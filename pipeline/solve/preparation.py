"""Fills in all that follows from the data before the first iteration: the pilot and the prior."""

from dataclasses import dataclass, replace

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.solve.linear_term import LinearTerm
from sinoflow.pipeline.solve.methods import Method, filled, method_of
from sinoflow.pipeline.solve.priors.choice import make_prior
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.projector_term import ProjectorTerm
from sinoflow.pipeline.solve.result import Settings
from sinoflow.pipeline.solve.solver import LinearSolver, ProjectorSolver, Solver
from sinoflow.pipeline.solve.start import emission_pilot
from sinoflow.pipeline.solve.statistics import Emission
from sinoflow.pipeline.spec.recon import Recon

NOISE_TO_LEVEL = 6.0
NEGML_FLOOR = 1.0  # counts


@dataclass(frozen=True)
class Prepared:
    """A problem with its prior and its solver, ready to iterate."""

    solver: Solver
    method: Method
    settings: Settings
    noisiness: float  # it widens the stopping tolerance in very noisy scans, and is otherwise 1


def prepare(problem: Problem, recon: Recon) -> Prepared:
    """Return the solver that `recon` asks for, on a copy of the problem with a pilot and prior."""
    recon = filled(recon, problem.modality)
    method, problem = method_of(recon, problem.modality), replace(problem)
    assert method.solver
    _check_term(problem, recon, method)
    penalised = recon.prior != "none" and (recon.strength if recon.beta is None else recon.beta) > 0
    if recon.start in ("auto", "fbp"):
        from_pilot = problem.modality == "ct" or method.stop == "distance"
        recon = recon.model_copy(update={"start": "fbp" if from_pilot else "uniform"})
    needs_outline = penalised or method.stop == "distance" or recon.metal_above
    if problem.pilot is None and (needs_outline or recon.start in ("fbp", "contour")):
        problem.pilot = emission_pilot(problem)
    if recon.method == "negml":
        term = problem.term
        assert isinstance(term, LinearTerm) and isinstance(term.statistics, Emission)
        problem.term = replace(term, statistics=replace(term.statistics, floor=NEGML_FLOOR))
    settings: Settings = {"method": recon.method, "subsets": problem.subsets}
    if penalised:
        problem.prior, used = make_prior(problem, recon)
        settings |= {"prior": str(recon.prior), **used}
    noisiness = 1.0
    if problem.modality == "ct" and method.stop == "distance":
        noisiness = max(NOISE_TO_LEVEL * problem.probe.noise / problem.body.level, 1)
    return Prepared(method.solver(problem, recon), method, settings, noisiness)


def _check_term(problem: Problem, recon: Recon, method: Method) -> None:
    """Refuse a method that is not derived for the problem's data term."""
    assert method.solver
    name = type(problem.term).__name__
    is_linear = issubclass(method.solver, LinearSolver) or recon.method == "negml"
    needed = LinearTerm if is_linear else ProjectorTerm
    if issubclass(method.solver, ProjectorSolver) and not isinstance(problem.term, needed):
        raise InputError(
            f"recon.method: '{recon.method}' needs a linear projector, and the data term {name} "
            "has none. Use 'auto'."
        )
    if (problem.modality == "pet" or method.is_em) and not problem.term.as_emission():
        raise InputError(
            f"recon.method: '{recon.method}' for {problem.modality.upper()} needs emission "
            f"counts, and the data term {name} holds none."
        )
