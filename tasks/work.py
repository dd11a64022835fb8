"""What a run's stages need and Prefect does not give: shares of the cores, a stop, and repair."""

import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from uuid import UUID

from sinoflow.pipeline.errors import InputError, suggestion
from sinoflow.pipeline.faults import explain
from sinoflow.pipeline.formats.origin import Origin
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import using_cores
from sinoflow.pipeline.solve.checkpoint import AREA
from sinoflow.pipeline.solve.result import Result
from sinoflow.pipeline.store.artifact import CorruptArtifact
from sinoflow.pipeline.store.store import Store
from sinoflow.tasks.execute import Outcome, execute
from sinoflow.tasks.signals import POLL_S, Signals
from sinoflow.tasks.stage import Step

MOST_FAULTS = 8  # damaged inputs, in one stage


@dataclass
class Status:
    """Where a step is. Watchers read it from other threads."""

    step: Step
    attempts: int = 0
    seconds: float = 0  # of all attempts
    is_running: bool = False
    done: float = 0
    total: float = 0
    note: str = ""
    preview: tuple[Array, str] | None = None  # the newest (y, x) slice, with its caption
    outcome: Outcome | None = None
    error: BaseException | None = None  # of the last attempt
    task_run_id: UUID | None = None

    @contextmanager
    def running(self) -> Iterator[None]:
        """Show the step as running, and count the time."""
        self.is_running, began = True, time.perf_counter()
        try:
            yield
        finally:
            self.is_running = False
            self.seconds += time.perf_counter() - began

    @contextmanager
    def queued(self) -> Iterator[None]:
        """Interrupt `running`: the step is not shown, and the time does not count."""
        self.is_running, began = False, time.perf_counter()
        try:
            yield
        finally:
            self.is_running = True
            self.seconds -= time.perf_counter() - began


class Work:
    """One run's steps, with their store and their cores. Each stage's task takes it as argument.

    `steps` are in order, inputs first. Those whose keys are in `redo` ignore the store.
    """

    def __init__(
        self,
        steps: Sequence[Step],
        store: Store,
        cluster: Cluster,
        redo: Collection[str] = (),
        origin: Origin | None = None,
    ) -> None:
        self.store, self.cluster, self.redo, self.origin = store, cluster, redo, origin
        self.statuses = {step.key: Status(step) for step in steps}
        self.signals = Signals()
        self.faults: list[str] = []  # those that the run got over
        self._running: list[str] = []
        self._turn = threading.Condition()

    def status_of(self, name: str) -> Status:
        """Return the status of the stage with this name."""
        named = {status.step.name: status for status in self.statuses.values()}
        if name not in named:
            raise InputError(f"This run has no stage '{name}'. {suggestion(name, named)}")
        return named[name]

    def attempt(self, status: Status) -> Outcome:
        """Compute a step, or find it in the store. A further attempt goes on from a checkpoint."""
        self._tell_of_retry(status)
        status.attempts += 1
        try:
            self.signals.pause_here()
            with status.running():
                outcome = self._repairing(status, status.step, status.step.key in self.redo)
        except BaseException as error:
            status.error = error
            self.signals.check()  # stopping closes the cluster, which looks like a fault of Dask's
            raise
        status.outcome, status.error = replace(outcome, seconds=status.seconds), None
        return status.outcome

    def _tell_of_retry(self, status: Status) -> None:
        name = status.step.name
        if status.error:
            self.faults.append(f"{name} failed, and was tried again: {explain(status.error)}")

    def _repairing(self, status: Status, step: Step, redo: bool) -> Outcome:
        """Execute a step, and recompute each input that turns out to be damaged."""
        repairs = 0
        while True:
            try:
                return self._execute(status, step, redo, resume=status.attempts + repairs > 1)
            except CorruptArtifact as error:
                source, repairs = self.statuses.get(error.path.name), repairs + 1
                if repairs > MOST_FAULTS or not (source or error.path.parent.name == AREA):
                    raise
            if not source:  # the checkpoint that the stage went on from has been replaced
                continue
            self._tell_of_damage(source.step)
            self.store.remove(source.step.key)
            source.outcome = self._repairing(status, source.step, False)

    def _tell_of_damage(self, step: Step) -> None:
        self.faults.append(f"The stored {step.name} was damaged or gone, and was recomputed.")

    def _tell_of_loss(self, cluster: Cluster, step: Step) -> None:
        if cluster.has_lost_a_worker():
            self.faults.append(f"A Dask worker was lost in {step.name}, which went on.")

    def _execute(self, status: Status, step: Step, redo: bool, resume: bool) -> Outcome:
        key, owner = status.step.key, threading.current_thread()
        cluster: Cluster | None = None  # until the stage has its turn
        resized, is_saved = ExitStack(), False

        @contextmanager
        def turn(scratch: Callable[[], Path]) -> Iterator[Cluster]:
            nonlocal cluster
            with self._turn_of(status):
                cluster = self.cluster.for_stage(self._share(key), scratch)
                with using_cores(cluster.cores), resized:
                    progress(0, 0)
                    try:
                        yield cluster
                    except CorruptArtifact:  # the lineage may have led to a checkpoint that is gone
                        self._tell_of_loss(cluster, step)
                        raise
                self._tell_of_loss(cluster, step)

        def progress(done: float, total: float, note: str = "") -> None:
            nonlocal is_saved
            self.signals.check()
            status.done, status.total, status.note = done, total, note
            if is_saved:
                self.signals.pause_here()
                is_saved = False
            # A long stage takes over the cores of those that have ended beside it.
            is_owner = threading.current_thread() is owner
            if cluster and is_owner and cluster.cores != (share := self._share(key)):
                cluster.cores = share
                resized.enter_context(using_cores(share))

        def show(plane: Array, caption: str) -> None:
            status.preview = plane, caption

        def watch(result: Result) -> bool:
            nonlocal is_saved
            if result.preview is not None:
                show(result.preview, f"After iteration {result.iterations}")
            is_saved = self.signals.wants_pause
            return is_saved  # the solver then writes a checkpoint, before it reports again

        progress(0, 0)
        on_damage = partial(self._tell_of_damage, step)
        return execute(
            step, self.store, turn, progress, redo, watch, resume, on_damage, self.origin, show
        )

    def _share(self, key: str) -> int:
        with self._turn:
            each, spare = divmod(self.cluster.cores, len(self._running))
            return max(each + (self._running.index(key) < spare), 1)

    @contextmanager
    def _turn_of(self, status: Status) -> Iterator[None]:
        """Wait for a core, as no more stages compute at once than there are cores."""
        with status.queued(), self._turn:
            while len(self._running) >= self.cluster.cores:
                self._turn.wait(POLL_S)
                self.signals.check()
            self._running.append(status.step.key)
        try:
            self.signals.pause_here()
            yield
        finally:
            with self._turn:
                self._running.remove(status.step.key)
                self._turn.notify_all()
