"""A run's stages as Prefect tasks, with their progress and a picture for the dashboard."""

import time
from concurrent.futures import wait
from contextlib import suppress
from typing import Any

from prefect import Task, get_run_logger
from prefect.cache_policies import NO_CACHE
from prefect.context import TaskRunContext
from prefect.states import Cancelled, Completed, Failed, State

from sinoflow.flows.tracking.api import Api, ServerLost
from sinoflow.flows.tracking.preview import final_picture, live_picture
from sinoflow.pipeline.faults import explain
from sinoflow.tasks.work import Status, Stopped, Work

REPORT_GAP_S = 2.0
PICTURE_GAP_S = 10.0


def submit_stages(work: Work, api: Api) -> None:
    """Inside a flow: one task for each stage, after those of its inputs. Waits for them all."""
    futures: dict[str, Any] = {}
    for key, status in work.statuses.items():
        after = [futures[source.key] for source in status.step.inputs]
        futures[key] = _task(work, status, api).submit(wait_for=after)
    for future in futures.values():
        future.wait()


def _task(work: Work, status: Status, api: Api) -> Any:
    def stage() -> State:
        outcome, gauge = work.submit(status.step), _Gauge(status, api)
        while not wait([outcome], REPORT_GAP_S).done:
            with suppress(ServerLost):
                gauge.update()
        if error := outcome.exception():
            ended = Cancelled if isinstance(error, Stopped) else Failed
            return ended(message=explain(error), data=error)
        with suppress(ServerLost):
            gauge.finish(work)
        name, message = outcome.result().shown
        return Completed(name=name, message=message)

    # The store alone decides what is cached: Prefect's cache would outlive a deleted artifact.
    name = status.step.name
    return Task(stage, name=name, task_run_name=name, cache_policy=NO_CACHE, persist_result=False)


class _Gauge:
    """One task's artifacts: a bar with the solver's cost, and the newest picture."""

    def __init__(self, status: Status, api: Api) -> None:
        context = TaskRunContext.get()
        assert context
        self.status, self.api = status, api
        self.flow_run, self.task_run = str(context.task_run.flow_run_id), str(context.task_run.id)
        self.ids: dict[str, str] = {}
        self.note, self.pictured = "", -PICTURE_GAP_S

    def update(self) -> None:
        status, latest = self.status, self.status.latest
        if status.total:
            about = f"{status.step.name}: {status.note}" if status.note else status.step.name
            self._put("progress", round(100 * min(status.done / status.total, 1), 1), about)
        if status.note and status.note != self.note:
            self.note = status.note
            get_run_logger().info("%s", status.note)
        if latest and time.monotonic() > self.pictured + PICTURE_GAP_S:
            self.pictured = time.monotonic()
            if picture := live_picture(latest.image):
                self._put("image", picture, f"After iteration {latest.iterations}")

    def finish(self, work: Work) -> None:
        artifact = work.store.artifact(self.status.step.key)
        if "progress" in self.ids:
            self._put("progress", 100.0, f"{self.status.step.name}: done")
        for warning in artifact.attrs["warnings"]:
            get_run_logger().warning("%s", warning)
        if costs := artifact.attrs.get("costs"):
            get_run_logger().info("%d iterations, cost %.6g", len(costs), costs[-1])
        if picture := final_picture(artifact):
            self._put("image", picture, "The image")

    def _put(self, kind: str, data: Any, about: str) -> None:
        if kind in self.ids:
            self.api.reshow(self.ids[kind], data, about)
        else:
            self.ids[kind] = self.api.show(self.flow_run, kind, data, about, self.task_run)
