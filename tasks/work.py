"""One run's steps: each done once, side by side where they are independent, within its cores."""

import threading
import time
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

from sinoflow.pipeline.errors import SinoflowError
from sinoflow.pipeline.parallel.cluster import Cluster, WorkerLost
from sinoflow.pipeline.parallel.cores import using_cores
from sinoflow.pipeline.solve.result import Result
from sinoflow.pipeline.store.artifact import CorruptArtifact
from sinoflow.pipeline.store.store import Store
from sinoflow.tasks.execute import Outcome, execute
from sinoflow.tasks.stage import Step

MOST_FAULTS = 8  # in one stage


class Stopped(SinoflowError):
    """The run was told to stop."""


@dataclass
class Status:
    """Where a step is. Watchers read it from other threads."""

    step: Step
    outcome: "Future[Outcome]" = field(default_factory=Future)
    began: bool = False
    done: float = 0
    total: float = 0
    note: str = ""
    latest: Result | None = None  # the solver's newest


class Work:
    """`steps` are in order, inputs first. Those whose keys are in `redo` ignore the store."""

    def __init__(
        self, steps: Sequence[Step], store: Store, cluster: Cluster, redo: Collection[str] = ()
    ) -> None:
        self.store, self.cluster, self.redo = store, cluster, redo
        self.statuses = {step.key: Status(step) for step in steps}
        self.failure: BaseException | None = None
        self.faults: list[str] = []  # those that the run got over
        self._repaired: dict[str, Outcome] = {}
        self._asked: set[str] = set()
        self._running: list[str] = []
        self._turn = threading.Condition()

    def submit(self, step: Step) -> "Future[Outcome]":
        """Start the step, unless that was asked before. A daemon thread lets Ctrl-C end it."""
        status = self.statuses[step.key]
        with self._turn:
            if step.key not in self._asked:
                self._asked.add(step.key)
                threading.Thread(target=self._perform, args=(status,), daemon=True).start()
        return status.outcome

    def start(self) -> None:
        for status in self.statuses.values():
            self.submit(status.step)

    def stop(self, reason: BaseException) -> None:
        """Each running stage raises at its next report of progress. The first reason is kept."""
        with self._turn:
            self.failure = self.failure or reason
            self._turn.notify_all()

    def wait_for_stop(self, timeout_s: float) -> None:
        """Give the stages that are running a moment to clear their drafts."""
        with self._turn:
            self._turn.wait_for(lambda: not self._running, timeout_s)

    def is_cached(self) -> bool:
        return not self.redo and all(self.store.find(key) for key in self.statuses)

    def outcomes(self) -> list[Outcome]:
        """Of a finished run."""
        return [self._repaired.get(key) or s.outcome.result() for key, s in self.statuses.items()]

    def _perform(self, status: Status) -> None:
        try:
            for source in status.step.inputs:
                self.submit(source).result()
            with self._turn_of(status.step.key):
                status.began = not self.failure
                outcome = self._recovering(status, status.step, status.step.key in self.redo)
        except BaseException as error:
            self.stop(error)
            status.outcome.set_exception(error)
        else:
            status.outcome.set_result(outcome)
        status.latest = None  # it holds the solver's image

    def _recovering(self, status: Status, step: Step, redo: bool) -> Outcome:
        """Recompute an input that turns out damaged, and go on after a lost worker."""
        began, tries = time.perf_counter(), 0
        while True:
            try:
                outcome = self._execute(status, step, redo, resume=tries > 0)
                return replace(outcome, seconds=time.perf_counter() - began)
            except (CorruptArtifact, WorkerLost) as error:
                if (tries := tries + 1) > MOST_FAULTS or self.failure:
                    raise
                damaged = error if isinstance(error, CorruptArtifact) else None
                if damaged and damaged.path.name not in self.statuses:
                    raise
            if damaged is None:
                self.faults.append(f"A Dask worker was lost in {step.name}, which went on without.")
                continue
            source = self.statuses[damaged.path.name].step
            self._tell_of_damage(source)
            self.store.remove(source.key)
            self._repaired[source.key] = self._recovering(status, source, False)

    def _tell_of_damage(self, step: Step) -> None:
        self.faults.append(f"The stored {step.name} was damaged or gone, and was recomputed.")

    def _execute(self, status: Status, step: Step, redo: bool, resume: bool) -> Outcome:
        key, owner = status.step.key, threading.current_thread()
        cluster, resized = self.cluster.for_stage(self._share(key)), ExitStack()

        def progress(done: float, total: float, note: str = "") -> None:
            if self.failure:
                raise Stopped("The run was stopped.")
            status.done, status.total, status.note = done, total, note
            # A long stage takes over the cores of those that have ended beside it.
            if threading.current_thread() is owner and cluster.cores != (share := self._share(key)):
                cluster.cores = share
                resized.enter_context(using_cores(share))

        def watch(result: Result) -> None:
            status.latest = result

        progress(0, 0)
        with using_cores(cluster.cores), resized:
            on_damage = partial(self._tell_of_damage, step)
            return execute(step, self.store, cluster, progress, redo, watch, resume, on_damage)

    def _share(self, key: str) -> int:
        with self._turn:
            each, spare = divmod(self.cluster.cores, len(self._running))
            return max(each + (self._running.index(key) < spare), 1)

    @contextmanager
    def _turn_of(self, key: str) -> Iterator[None]:
        """No more stages run at once than there are cores."""
        with self._turn:
            self._turn.wait_for(lambda: self.failure or len(self._running) < self.cluster.cores)
            self._running.append(key)
        try:
            yield
        finally:
            with self._turn:
                self._running.remove(key)
                self._turn.notify_all()
