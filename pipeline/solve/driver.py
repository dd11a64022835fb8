"""The one loop that runs every solver. It owns progress, stopping, recovery and checkpoints."""

import time
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from sinoflow.pipeline.jit.buffers import recycling, release
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.parallel.cores import using_cores
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve import divergence, stopping
from sinoflow.pipeline.solve.blur import Blur
from sinoflow.pipeline.solve.body import Body
from sinoflow.pipeline.solve.checkpoint import Checkpoints
from sinoflow.pipeline.solve.pointwise import PartialSums, pointwise, totals
from sinoflow.pipeline.solve.preparation import Prepared, prepare
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.result import Result, Settings, Stop, Watch
from sinoflow.pipeline.solve.solver import Solver, State
from sinoflow.pipeline.solve.start import first_image
from sinoflow.pipeline.solve.status import SolverProgress
from sinoflow.pipeline.solve.subsets import spread_order
from sinoflow.pipeline.spec.recon import Recon

GREAT_STRENGTH = 30
CHECKPOINT_GAP_S = 10.0
CHECKPOINT_SHARE = 0.02  # of the time, at the most


def solve(
    problem: Problem,
    recon: Recon,
    start: Blocks | None = None,
    progress: Progress = silent,
    checkpoints: Checkpoints | None = None,
    watch: Watch | None = None,
    stop: Stop | None = None,
) -> Result:
    """Minimise the problem's cost as `recon` says. An image in `start` overrides `recon.start`."""
    cluster, began = problem.space.cluster, time.perf_counter()
    status = SolverProgress(progress, cluster.is_lazy, recon.iterations)
    x_mm, y_mm, z_mm = np.broadcast_to(recon.resolution_fwhm_mm, 3).tolist()
    blur = Blur(problem.space, (x_mm, y_mm, z_mm)) if x_mm or y_mm or z_mm else None
    term, meter = problem.term.blurred(blur) if blur else problem.term, status.meter

    def sieved(image: Blocks) -> Blocks:
        return blur(image) if recon.sieve and blur else image

    def is_stopped(result: Result) -> bool:
        if stop is None:
            return False
        return stop(replace(result, image=sieved(prepared.solver.problem.masked(result.image))))

    with using_cores(cluster.cores), recycling(), cluster.reporting(status.computing):
        prepared = prepare(replace(problem, term=term.metered(meter)), recon)
        result = _with_recovery(_Attempt(prepared, start, status, watch, is_stopped), checkpoints)
        passes_before = meter.passes
        result.warnings += _about_start(prepared.solver, result) + _about_strength(prepared.solver)
        result.passes += meter.passes - passes_before
        result.image = sieved(result.image)
        result.seconds = time.perf_counter() - began
        return result


@dataclass(frozen=True)
class _Attempt:
    """One run of a solver from its start, which ends in a result or in divergence."""

    prepared: Prepared
    start: Blocks | None
    status: SolverProgress
    watch: Watch | None
    stop: Stop

    def run(self, checkpoints: Checkpoints | None) -> Result:
        solver, method = self.prepared.solver, self.prepared.method
        meter, cluster = self.status.meter, solver.problem.space.cluster
        state, result = self._resumed(checkpoints) or self._begun()
        earlier_passes, next_save = result.passes, time.monotonic() + CHECKPOINT_GAP_S
        is_stopped = False
        while not (is_stopped or self._is_finished(result.changes)):
            self._announce(result)
            old, sums = state.image, []
            for turn, subset in enumerate(spread_order(solver.problem.subsets)):
                step = result.iterations * solver.problem.subsets + turn
                state, misfit = solver.step(state, subset, step)
                sums.append(misfit)
            if result.iterations == 0:
                state = self._with_end_slices(state)
            state = solver.trimmed(state, result.iterations + 1)
            misfits, body = self._record(result, old, state.image, sums)
            result.image, is_last = state.image, self._is_finished(result.changes)
            self._check(result, old, misfits, body, is_last)
            if (is_stopped := self.stop(result)) and not is_last:
                self._check(result, old, misfits, body, is_last=True)
            del old, body
            result.passes = earlier_passes + meter.passes
            # Blocks on disk are saved without a copy, and an older state would only take room.
            is_due = (self.watch and self.watch(result)) or cluster.spills
            is_due = is_due or time.monotonic() > next_save
            if checkpoints and (is_due or self._is_finished(result.changes)):
                began = time.monotonic()
                state = self._saved(checkpoints, state, result)
                result.image = state.image
                spent_s = time.monotonic() - began
                next_save = time.monotonic() + max(CHECKPOINT_GAP_S, spent_s / CHECKPOINT_SHARE)
        result.image, result.projector_s = solver.problem.masked(state.image), meter.seconds
        unmet = stopping.remaining(method.stop, result.changes) >= self._tolerance
        if solver.recon.iterations is None and unmet and method.stop != "change" and not is_stopped:
            result.warnings.append(
                f"'{solver.recon.method}' had not converged after {method.most_iterations} "
                "iterations. Set recon.iterations to go on from there."
            )
        return result

    def _saved(self, checkpoints: Checkpoints, state: State, result: Result) -> State:
        """Write a checkpoint. On Dask workers, return the state as it is read from there again.

        Dask can then forget the iterations so far, and still make up for a worker that is lost.
        """
        solver, cluster = self.prepared.solver, self.prepared.solver.problem.space.cluster
        release()
        checkpoints.save(state, result.summary(), cluster)
        if not cluster.is_remote or self._is_finished(result.changes):
            return state
        stored = checkpoints.summary()
        is_ours = stored and stored["costs"] == result.costs  # another run may have replaced it
        return (checkpoints.load(cluster, solver.division_of) if is_ours else None) or state

    @property
    def _tolerance(self) -> float:
        return self.prepared.solver.recon.tolerance or self.prepared.method.tolerance

    def _is_finished(self, changes: list[float]) -> bool:
        method, asked = self.prepared.method, self.prepared.solver.recon.iterations
        if asked is not None:
            return len(changes) >= asked
        converged = stopping.remaining(method.stop, changes) < self._tolerance
        return converged or len(changes) >= method.most_iterations

    def _announce(self, result: Result) -> None:
        method, done = self.prepared.method, result.iterations
        left = stopping.iterations_left(method.stop, result.changes, self._tolerance)
        expected = min(done + max(left, 1), method.most_iterations)
        cost = f", cost {result.costs[-1]:.6g}" if done else ""
        left = (self.prepared.solver.recon.iterations or expected) - done
        self.status.begin_iteration(left, f"iteration {done + 1}{cost}")

    def _with_end_slices(self, state: State) -> State:
        solver, problem = self.prepared.solver, self.prepared.solver.problem
        is_blank = solver.recon.start in ("zero", "uniform", "contour")
        if problem.fill_end_slices and is_blank and problem.subsets > 1:
            image = problem.fill_end_slices(state.image)
            return solver.start(problem.masked(image) if problem.allowed else image)
        return state

    def _record(
        self, result: Result, old: Blocks, new: Blocks, sums: list[PartialSums]
    ) -> tuple[list[float], Body]:
        """Add an iteration's cost and change to the result. Return its misfits, and the body.

        All is asked for before the first number is fetched, so that it is one graph.
        """
        problem, rule = self.prepared.solver.problem, self.prepared.method.stop
        sums = [*sums, problem.prior_value(old)]
        preview = problem.space.middle_slice(new) if self.watch else None
        body = problem.watched_body if problem.pilot else problem.body_in(new)
        if not body.voxel_count:  # the step emptied the image, so measure it in the old body
            body = problem.body_in(old)
        images = problem.space.level(new), problem.space.level(old)
        change = stopping.change(rule, *images, body)
        if problem.term.as_emission() and rule == "distance":
            # The pilot is smoothed, so small sources end far above its level.
            change *= min(body.level / problem.body_in(new).level, 1)
        *misfits, penalty = totals(sums)
        result.misfit, result.preview = sum(misfits), preview.fetch()[0] if preview else None
        result.costs.append(result.misfit + penalty)
        result.changes.append(change / self.prepared.noisiness)
        return misfits, body

    def _check(
        self, result: Result, old: Blocks, misfits: list[float], body: Body, is_last: bool
    ) -> None:
        """Raise Diverged if the cost rose. No later iteration would show that of the last one."""
        problem, costs, new = self.prepared.solver.problem, result.costs, result.image
        is_last = is_last and not divergence.has_risen(costs)
        if result.iterations == 1 and divergence.may_have_risen_at_once(misfits):
            costs = [problem.cost(old), problem.cost(new)]
        elif is_last and divergence.may_have_risen(result.changes, misfits):
            costs = [*costs, problem.cost(new)]
        images = problem.space.level(new), problem.space.level(old)
        if divergence.has_risen(costs) and divergence.is_real(problem, costs[-1], *images, body):
            raise divergence.Diverged(result.iterations)

    def _begun(self) -> tuple[State, Result]:
        solver, problem = self.prepared.solver, self.prepared.solver.problem
        image = first_image(problem, self.start or solver.recon.start, solver.is_multiplicative)
        image = problem.masked(pointwise(solver.bounds.clip, image))
        return solver.start(image), Result(image, settings=self.prepared.settings)

    def _resumed(self, checkpoints: Checkpoints | None) -> tuple[State, Result] | None:
        """Return the stored state, unless this run would have stopped before it."""
        stored = checkpoints.summary() if checkpoints else None
        if not checkpoints or not stored:
            return None
        if any(self._is_finished(stored["changes"][:n]) for n in range(stored["iterations"])):
            return None
        cluster = self.prepared.solver.problem.space.cluster
        if (state := checkpoints.load(cluster, self.prepared.solver.division_of)) is None:
            return None
        if cluster.spills:  # the checkpoint and the state then share their files
            checkpoints.save(state, stored, cluster)
        return state, Result(
            state.image,
            stored["costs"],
            stored["changes"],
            stored["passes"],
            stored["misfit"],
            settings=self.prepared.settings | {"resumed_after": stored["iterations"]},
        )


def _with_recovery(attempt: _Attempt, checkpoints: Checkpoints | None) -> Result:
    """Iterate, and begin again more cautiously each time that the cost rises."""
    first = attempt.prepared.solver
    for number in count():
        try:
            result = attempt.run(checkpoints.of_attempt(number) if checkpoints else None)
            break
        except divergence.Diverged as error:
            iteration = error.iteration
        solver = divergence.steadier(attempt.prepared.solver, iteration)
        used: Settings = {"subsets": solver.problem.subsets, "step_length": solver.step_length}
        settings = attempt.prepared.settings | used
        attempt = replace(
            attempt, prepared=replace(attempt.prepared, solver=solver, settings=settings)
        )
    if number:
        result.warnings.append(divergence.about_recovery(first, attempt.prepared.solver))
    return result


def _about_start(solver: Solver, result: Result) -> list[str]:
    """Warn if a CT run from a start of its own has not yet caught up with FBP."""
    problem, start = solver.problem, solver.recon.start
    if start == "fbp" or problem.fbp is None or problem.pilot is None:
        return []
    fbp_cost = problem.cost(problem.pilot)
    enough = fbp_cost + divergence.RISE * abs(fbp_cost)
    if min(result.costs, default=np.inf) <= enough or problem.cost(result.image) <= enough:
        return []
    return [
        f"After {result.iterations} iterations from recon.start = '{start}' the image has "
        "not converged: it fits the data worse than FBP does. Raise recon.iterations, or remove "
        "recon.start."
    ]


def _about_strength(solver: Solver) -> list[str]:
    """Warn of a prior so strong that it shifts the level of large regions."""
    recon = solver.recon
    if not solver.problem.prior or recon.beta is not None or recon.strength < GREAT_STRENGTH:
        return []
    return [
        f"recon.strength: {recon.strength:g} smooths so much that even large regions may read too "
        "low. Values from 0.3 to 3 are usual."
    ]
