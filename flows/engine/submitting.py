"""Carries out a run's steps: as tasks of the flow run that it is part of, or else in turn."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context
from functools import partial
from typing import TYPE_CHECKING, Any

from sinoflow.flows.terminal import Display
from sinoflow.pipeline.progress import time_text
from sinoflow.tasks.signals import POLL_S, STOP_S, Stopped
from sinoflow.tasks.task import task_of
from sinoflow.tasks.work import Status, Work

if TYPE_CHECKING:
    from prefect.futures import PrefectConcurrentFuture


def submit_tasks(work: Work) -> None:
    """Submit each step's task after those of its inputs, and wait for them all.

    They get a task runner of their own: the flow's may have no thread to spare, or be on a cluster.
    """
    from prefect.task_runners import ThreadPoolTaskRunner

    futures: dict[str, PrefectConcurrentFuture[Any]] = {}
    runner: ThreadPoolTaskRunner[Any] = ThreadPoolTaskRunner(max_workers=len(work.statuses))
    with runner:
        for key, status in work.statuses.items():
            inputs = [futures[source.key] for source in status.step.inputs]
            futures[key] = runner.submit(task_of(status.step.stage), {"work": work}, inputs)
            futures[key].wrapped_future.add_done_callback(partial(_stop_unless_done, work, status))
        wait([future.wrapped_future for future in futures.values()])


def _stop_unless_done(work: Work, status: Status, ended: "Future[Any]") -> None:
    """Stop the other stages when a task has failed for good."""
    if fault := ended.exception() or status.error:
        work.signals.stop(fault)


def call_in_turn(work: Work) -> None:
    """Compute each step without Prefect. None is tried again."""
    for status in work.statuses.values():
        work.attempt(status)


def carry_out(
    work: Work,
    by: Callable[[Work], None],
    show: bool,
    meanwhile: Callable[[], None] = lambda: None,
) -> None:
    """Wait for the steps, with their progress on the terminal. Raise what has stopped them.

    They run in a thread, so that Ctrl-C is heard in the middle of a kernel.
    """

    def perform() -> None:
        try:
            by(work)
            work.signals.pause_here()  # or a run that is resumed would deliver a second time
        except BaseException as error:
            work.signals.stop(error)

    thread = threading.Thread(target=copy_context().run, args=(perform,), daemon=True)
    unfinished = list(work.statuses.values())
    try:
        thread.start()
        with Display(show) as display:
            while thread.is_alive() and not work.signals.reason:
                thread.join(POLL_S)
                meanwhile()
                unfinished = _show_progress(unfinished, display)
            unfinished = _show_progress(unfinished, display)
    except BaseException as error:
        work.signals.stop(error)
        thread.join(STOP_S)
        raise
    if unfinished or work.signals.reason:
        thread.join(STOP_S)
        raise work.signals.reason or Stopped(f"Prefect did not run {unfinished[0].step.name}.")


def _show_progress(statuses: list[Status], display: Display) -> list[Status]:
    """Show where the steps are, and return those that have not ended."""
    left = []
    for status in statuses:
        if outcome := status.outcome:
            display.finish(outcome.name, "cached" if outcome.cached else time_text(outcome.seconds))
            continue
        left.append(status)
        if status.is_running:
            display.update(status.step.name, status.done, status.total, status.note)
    return left
