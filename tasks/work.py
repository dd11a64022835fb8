"""One run's steps: each done once, side by side where they are independent, within its cores."""

import threading
import time
from collections.abc import Collection, Sequence
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from pipeline.cluster import Cluster
from pipeline.cores import using_cores
from pipeline.errors import SinoflowError
from pipeline.store import Store
from tasks.execute import Outcome, execute
from tasks.stage import Step


class Stopped(SinoflowError):
    """The run was told to stop."""


@dataclass
class Status:
    """Where a step is. Watchers read it from other threads."""

    step: Step
    outcome: "Future[Outcome]" = field(default_factory=Future)
    began: float | None = None  # by the wall clock
    ended: float | None = None
    done: float = 0
    total: float = 0
    note: str = ""
    latest: Any = None  # the solver's newest Result


class Work:
    """`steps` are in order, inputs first. Those whose keys are in `redo` ignore the store."""

    def __init__(
        self, steps: Sequence[Step], store: Store, cluster: Cluster, redo: Collection[str] = ()
    ) -> None:
        self.store, self.cluster, self.redo = store, cluster, redo
        self.statuses = {step.key: Status(step) for step in steps}
        self.failure: BaseException | None = None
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

    def is_cached(self, step: Step) -> bool:
        return step.key not in self.redo and self.store.find(step.key) is not None

    def _perform(self, status: Status) -> None:
        try:
            for source in status.step.inputs:
                self.submit(source).result()
            with ExitStack() as held:
                outcome = self._execute(status, held)
        except BaseException as error:
            self.stop(error)
            status.ended, status.latest = time.time(), None
            status.outcome.set_exception(error)
        else:
            status.ended, status.latest = time.time(), None
            status.outcome.set_result(outcome)

    def _execute(self, status: Status, held: ExitStack) -> Outcome:
        key, owner = status.step.key, threading.current_thread()
        with self._turn:
            self._turn.wait_for(lambda: self.failure or len(self._running) < self.cluster.cores)
            self._running.append(key)
        held.callback(self._leave, key)
        cluster = Cluster(self._share(key)) if self.cluster.is_local else self.cluster
        resized = held.enter_context(ExitStack())

        def progress(done: float, total: float, note: str = "") -> None:
            if self.failure:
                raise Stopped("The run was stopped.")
            status.done, status.total, status.note = done, total, note
            # A long stage takes over the cores of those that have ended beside it.
            mine = cluster.is_local and threading.current_thread() is owner
            if mine and cluster.cores != (share := self._share(key)):
                cluster.cores = share
                resized.enter_context(using_cores(share))

        progress(0, 0)
        status.began = time.time()

        def watch(result: Any) -> None:
            status.latest = result

        return execute(status.step, self.store, cluster, progress, key in self.redo, watch)

    def _share(self, key: str) -> int:
        with self._turn:
            each, spare = divmod(self.cluster.cores, len(self._running))
            return max(each + (self._running.index(key) < spare), 1)

    def _leave(self, key: str) -> None:
        with self._turn:
            self._running.remove(key)
            self._turn.notify_all()
