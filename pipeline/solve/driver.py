"""The one loop that runs every solver. It owns progress, stopping, recovery and checkpoints."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any

import numpy as np

from sinoflow.pipeline.jit.buffers import recycling, release
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.parallel.cores import using_cores
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve import stopping
from sinoflow.pipeline.solve.algorithms.em import ExpectationMaximisation
from sinoflow.pipeline.solve.algorithms.patchwork import WeightedPatchwork
from sinoflow.pipeline.solve.blur import Blurred
from sinoflow.pipeline.solve.body import Body
from sinoflow.pipeline.solve.checkpoint import Checkpoints
from sinoflow.pipeline.solve.divergence import RISE, Diverged, about_recovery, has_risen, steadier
from sinoflow.pipeline.solve.meter import Metered
from sinoflow.pipeline.solve.methods import Method, Modality, filled, method_of
from sinoflow.pipeline.solve.pointwise import pointwise
from sinoflow.pipeline.solve.priors.choice import make_prior
from sinoflow.pipeline.solve.priors.median import MedianRoot
from sinoflow.pipeline.solve.problem import Problem, Solver, State
from sinoflow.pipeline.solve.start import emission_guide, first_image
from sinoflow.pipeline.solve.statistics import Emission
from sinoflow.pipeline.spec.recon import Recon

CHECKPOINT_GAP_S = 10.0
CHECKPOINT_SHARE = 0.02  # of the time, at the most
NOISE_TO_LEVEL = 6.0
NEGML_FLOOR = 1.0
STILL = 2e-4  # of the level: an image that changes less is not diverging, whatever its cost does


@dataclass
class Result:
    """`costs[k]` is the cost before iteration k + 1. With subsets each is seen as it is visited."""

    image: Blocks
    costs: list[float] = field(default_factory=list)
    changes: list[float] = field(default_factory=list)
    passes: float = 0.0
    misfit: float = 0.0  # the data's share of the last cost
    seconds: float = 0.0  # since the start or the checkpoint, and how much of it was projecting
    projector_s: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)  # what was chosen from the data
    warnings: list[str] = field(default_factory=list)

    @property
    def iterations(self) -> int:
        return len(self.costs)

    @property
    def updates(self) -> int:
        """How often the image was updated: once for each subset in each iteration."""
        return self.iterations * int(self.settings["subsets"])

    def summary(self) -> dict[str, Any]:
        """All but the image, as JSON holds it."""
        names = (
            "costs",
            "changes",
            "passes",
            "misfit",
            "seconds",
            "projector_s",
            "settings",
            "iterations",
        )
        return {name: getattr(self, name) for name in names}


@dataclass(frozen=True)
class Prepared:
    """A problem with its prior and its solver, ready to iterate."""

    solver: Solver
    method: Method
    body: Body | None
    settings: dict[str, Any]
    noisiness: float  # above 1 where the noise, not the level, says what is close enough


def prepare(problem: Problem, recon: Recon, modality: Modality) -> Prepared:
    """Fill in all that follows from the data. The problem is changed in place."""
    recon = filled(recon, modality)
    method = method_of(recon, modality)
    assert method.solver
    penalised = recon.prior != "none" and (recon.strength if recon.beta is None else recon.beta) > 0
    if recon.start in ("auto", "fbp"):
        rough = modality == "ct" or method.stop == "distance"
        recon = recon.model_copy(update={"start": "fbp" if rough else "uniform"})
    needs_outline = penalised or method.stop == "distance" or recon.metal_above
    if problem.guide is None and (needs_outline or recon.start in ("fbp", "contour")):
        problem.guide = emission_guide(problem)
    if recon.method == "negml" and isinstance(problem.statistics, Emission):
        problem.statistics = replace(problem.statistics, floor=NEGML_FLOOR)
    body = problem.body if problem.guide else None
    settings: dict[str, Any] = {"method": recon.method, "subsets": problem.subsets}
    if penalised:
        problem.prior, used = make_prior(problem, recon)
        settings |= {"prior": recon.prior, **used}
    noisiness = 1.0
    if modality == "ct" and method.stop == "distance":
        noisiness = max(NOISE_TO_LEVEL * problem.probe.noise / problem.body.level, 1)
    return Prepared(method.solver(problem, recon), method, body, settings, noisiness)


def solve(
    problem: Problem,
    recon: Recon,
    start: Blocks | None = None,
    progress: Progress = silent,
    checkpoints: Checkpoints | None = None,
    watch: Callable[[Result], None] | None = None,
) -> Result:
    """Minimise the problem's cost as `recon` says. `watch` sees the result after each iteration."""
    pet = isinstance(problem.statistics, Emission) and problem.invert is None
    status, began = _Status(progress), time.perf_counter()
    fwhm_mm = tuple(np.broadcast_to(recon.resolution_fwhm_mm, 3).tolist())
    model = Blurred(problem.model, fwhm_mm) if any(fwhm_mm) else problem.model
    meter = Metered(model, status.tick)
    with using_cores(problem.space.cluster.cores), recycling():
        prepared = prepare(replace(problem, model=meter), recon, "pet" if pet else "ct")
        result = _recovering(prepared, start, meter, status, checkpoints, watch)
        before = meter.passes
        result.warnings += _about_start(prepared, result)
        result.passes += meter.passes - before
        if recon.sieve and isinstance(model, Blurred):
            result.image = model.blur(result.image)
        result.seconds = time.perf_counter() - began
        return result


@dataclass
class _Status:
    progress: Progress
    done: float = 0
    total: float = 1
    note: str = "preparing"

    def tick(self) -> None:
        self.progress(self.done, self.total, self.note)


def _recovering(
    prepared: Prepared,
    start: Blocks | None,
    meter: Metered,
    status: _Status,
    checkpoints: Checkpoints | None,
    watch: Callable[[Result], None] | None,
) -> Result:
    """Iterate, and begin again more cautiously each time that the cost rises."""
    first = prepared.solver
    for attempt in count():
        own = checkpoints.of_attempt(attempt) if checkpoints else None
        try:
            result = _iterate(prepared, start, meter, status, own, watch)
            break
        except Diverged as error:
            iteration = error.iteration
        solver = steadier(prepared.solver, iteration)
        used = {"subsets": solver.problem.subsets, "step_length": solver.step_length}
        prepared = replace(prepared, solver=solver, settings=prepared.settings | used)
    if attempt:
        result.warnings.append(about_recovery(first, prepared.solver))
    return result


def _about_start(prepared: Prepared, result: Result) -> list[str]:
    """Warn if a CT run from a start of its own has not yet caught up with FBP."""
    problem, recon = prepared.solver.problem, prepared.solver.recon
    if recon.start == "fbp" or problem.invert is None or problem.guide is None:
        return []
    enough = (1 + RISE) * problem.cost(problem.guide)
    if min(result.costs, default=np.inf) <= enough or problem.cost(result.image) <= enough:
        return []
    return [
        f"After {result.iterations} iterations from recon.start = '{recon.start}' the image has "
        "not converged: it fits the data worse than FBP does. Raise recon.iterations, or remove "
        "recon.start."
    ]


def _iterate(
    prepared: Prepared,
    start: Blocks | None,
    meter: Metered,
    status: _Status,
    checkpoints: Checkpoints | None,
    watch: Callable[[Result], None] | None,
) -> Result:
    solver, method = prepared.solver, prepared.method
    problem, recon, space = solver.problem, solver.recon, solver.problem.space
    tolerance = recon.tolerance or method.tolerance

    def finished(changes: list[float]) -> bool:
        if recon.iterations is not None:
            return len(changes) >= recon.iterations
        return len(changes) >= method.most or stopping.remaining(method.stop, changes) < tolerance

    state, result = _resume(checkpoints, prepared, finished) or _begin(prepared, start)
    earlier_passes, saved, next_save = result.passes, result.iterations, time.monotonic()
    next_save += CHECKPOINT_GAP_S
    while not finished(result.changes):
        old, done = state["image"], result.iterations
        left = stopping.iterations_left(method.stop, result.changes, tolerance)
        status.total = recon.iterations or min(done + max(left, 1), method.most)
        status.note = f"iteration {done + 1}" + (f", cost {result.costs[-1]:.6g}" if done else "")
        state, misfits = solver.needed(state, done), []
        for n, subset in enumerate(solver.order(done)):
            status.done = done + n / problem.subsets
            state, misfit = solver.step(state, subset, done * problem.subsets + n)
            misfits.append(misfit)
        result.misfit = sum(misfits)
        cost = result.misfit + (problem.prior.value(old) if problem.prior else 0.0)
        if done == 0 and problem.mend_ends and recon.start != "fbp" and problem.subsets > 1:
            state = solver.start(problem.mend_ends(state["image"]))
        new = space.level(state["image"])
        body = prepared.body or problem.body_in(state["image"])
        moved = stopping.change(method.stop, new, space.level(old), body)
        if isinstance(problem.statistics, Emission) and method.stop == "distance":
            # The guide is smoothed, so small sources end far above its level.
            moved *= min(body.level / problem.body_in(state["image"]).level, 1)
        result.changes.append(moved / prepared.noisiness)
        result.costs.append(cost)
        last = finished(result.changes)
        costs = result.costs
        if last and not has_risen(costs) and _may_have_risen(result.changes, misfits):
            costs = [*costs, problem.cost(state["image"])]
        if has_risen(costs) and _is_divergence(problem, costs[-1], new, space.level(old), body):
            raise Diverged(result.iterations)
        result.image, result.passes = state["image"], earlier_passes + meter.passes
        if watch:
            watch(result)
        if checkpoints and (last or time.monotonic() > next_save) and result.iterations > saved:
            began = time.monotonic()
            release()
            checkpoints.save(state, result.summary(), space.cluster)
            spent = time.monotonic() - began
            next_save = time.monotonic() + max(CHECKPOINT_GAP_S, spent / CHECKPOINT_SHARE)
    result.image, result.projector_s = problem.masked(state["image"]), meter.seconds
    unmet = stopping.remaining(method.stop, result.changes) >= tolerance
    if recon.iterations is None and unmet and method.stop != "change":
        result.warnings.append(
            f"'{recon.method}' had not converged after {method.most} iterations. "
            "Set recon.iterations to go on from there."
        )
    return result


def _may_have_risen(changes: list[float], misfits: list[float]) -> bool:
    """Return whether the last image, whose cost no step has seen, is worth projecting to check.

    It is if the steps grow, or if the subsets that came later in the iteration fitted worse.
    """
    if not np.isfinite(changes[-1]) or (len(changes) > 1 and changes[-1] > changes[-2]):
        return True
    if half := len(misfits) // 2:
        return sum(misfits[-half:]) > (1 + RISE) * sum(misfits[:half])
    return len(changes) == 1


def _is_divergence(problem: Problem, cost: float, new: Blocks, old: Blocks, body: Body) -> bool:
    """Return whether a cost that has risen counts. The median root prior lowers no cost."""
    if not np.isfinite(cost):
        return True
    moving = stopping.change("change", new, old, body) > STILL
    return moving and not isinstance(problem.prior, MedianRoot)


def _begin(prepared: Prepared, start: Blocks | None) -> tuple[State, Result]:
    solver = prepared.solver
    positive = isinstance(solver, (ExpectationMaximisation, WeightedPatchwork))
    image = start or first_image(solver.problem, solver.recon.start, prepared.body, positive)
    image = solver.problem.masked(pointwise(np.maximum, image, solver.lowest))
    return solver.start(image), Result(image, settings=prepared.settings)


def _resume(
    checkpoints: Checkpoints | None, prepared: Prepared, finished: Callable[[list[float]], bool]
) -> tuple[State, Result] | None:
    """The stored state, unless this run would have stopped before it."""
    record = checkpoints.record() if checkpoints else None
    if not checkpoints or not record:
        return None
    if any(finished(record["changes"][:n]) for n in range(record["iterations"])):
        return None
    state = checkpoints.load(prepared.solver.problem.space.cluster)
    if state is None:
        return None
    settings = prepared.settings | {"resumed_after": record["iterations"]}
    return state, Result(
        state["image"],
        record["costs"],
        record["changes"],
        record["passes"],
        record["misfit"],
        settings=settings,
    )
