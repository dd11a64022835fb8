"""The `@task` that makes a stage's function a Prefect task, and the rules for retrying it."""

import logging
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from sinoflow.pipeline.errors import SinoflowError
from sinoflow.pipeline.faults import is_disk_full
from sinoflow.pipeline.progress import time_text
from sinoflow.tasks.deferred import Deferred
from sinoflow.tasks.signals import Stopped
from sinoflow.tasks.stage import Stage, Step
from sinoflow.tasks.work import Status, Work

if TYPE_CHECKING:
    from prefect import State, Task

MOST_UNKNOWN_FAULTS = 2  # retries after a failure of no known kind, such as a file server's
RETRY_DELAYS_S = [1.0, 5.0]
_UNSTARTED = "Finished in state Pending", "Finished in state NotReady"  # lines of Prefect's
_names: set[str] = set()  # of our tasks


class StageTask(Deferred):
    """A stage's Prefect task. It takes the run's Work, and its result is the stage's Artifact."""

    stage: Stage = None  # type: ignore[assignment]

    def __init__(self, stage: Stage) -> None:
        super().__init__(partial(_attempt, stage), partial(task_of, stage))
        self.stage = stage

    def step(self, *args: object, **named: object) -> Step:
        """Return the stage with these arguments, as a node of a flow's graph. Nothing is run."""
        return self.stage(*args, **named)


def task(
    name: str, version: int, is_given: bool = False
) -> Callable[[Callable[..., None]], StageTask]:
    """Mark a function work(job, ...) as a stage. Raise `version` whenever its result changes.

    The order of the parameters is part of every key, so a new one goes last, with a default.
    """
    return lambda work: StageTask(Stage(name, version, work, is_given))


@cache
def task_of(stage: Stage) -> "Task[[Work], Any]":
    """Return the Prefect task of a stage."""
    import prefect
    from prefect.cache_policies import NO_CACHE

    def run_stage(work: Work) -> "State[Any]":
        return _attempt(stage, work)

    run_stage.__module__, run_stage.__qualname__ = stage.work.__module__, stage.label  # its key
    _names.add(stage.label)
    for logger in "prefect.task_runs", "prefect.flow_runs":
        logging.getLogger(logger).addFilter(_plainly)
    return prefect.task(
        name=stage.label,
        version=str(stage.version),
        description=stage.work.__doc__,
        task_run_name=stage.label,
        cache_policy=NO_CACHE,  # the store decides: Prefect's cache would outlive an artifact
        persist_result=False,
        retries=MOST_UNKNOWN_FAULTS,
        retry_delay_seconds=RETRY_DELAYS_S,
        retry_condition_fn=lambda _, run, state: is_retryable(state.data, run.run_count),
    )(run_stage)


def is_retryable(error: object, attempts: int) -> bool:
    """Return whether another attempt could succeed. With bad input or a full disk it cannot."""
    if not isinstance(error, Exception) or isinstance(error, (SinoflowError, MemoryError)):
        return False
    return not is_disk_full(error) and attempts <= MOST_UNKNOWN_FAULTS


def _attempt(stage: Stage, work: Work) -> "State[Any]":
    from prefect import get_run_logger
    from prefect.context import TaskRunContext
    from prefect.states import Cancelled, Completed

    status, context = work.status_of(stage.label), TaskRunContext.get()
    status.task_run_id = context.task_run.id if context else None
    try:
        outcome = work.attempt(status)
    except Stopped as stop:
        return Cancelled(message=str(stop), data=stop)
    artifact = work.store.artifact(outcome.key)
    for warning in artifact.attrs["warnings"]:
        get_run_logger().warning("%s", warning)
    if outcome.cached:
        return Completed(
            name="Cached", message=f"Found {stage.label} as {outcome.key}.", data=artifact
        )
    return Completed(message=_summary(status, artifact.attrs.get("costs")), data=artifact)


def _summary(status: Status, costs: list[float] | None) -> str:
    solved = f" {len(costs)} iterations, cost {costs[-1]:.6g}." if costs else ""
    step = status.step
    return f"Computed {step.name} in {time_text(status.seconds)} as {step.key}.{solved}"


def _plainly(record: logging.LogRecord) -> bool:
    """Keep out of the logs the traceback of a failure that has a message, and advice to coders."""
    if record.exc_info and isinstance(record.exc_info[1], SinoflowError):
        record.exc_info = None
    is_unstarted = str(record.msg).startswith(_UNSTARTED)
    return not is_unstarted or getattr(record, "task_name", None) not in _names
