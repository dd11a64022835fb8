"""What the dashboard shows of a stage: a bar with the solver's cost, and the newest picture."""

import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from typing import TYPE_CHECKING
from uuid import UUID

from sinoflow.flows.engine.preview import final_picture, live_picture
from sinoflow.flows.engine.servers import own_client
from sinoflow.tasks.work import Status, Work

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient

REPORT_GAP_S = 2.0
PICTURE_GAP_S = 10.0
LAST_REPORT_S = 5.0


@contextmanager
def showing(work: Work) -> Iterator[None]:
    """Keep the tasks' artifacts up to date, from a thread, so that no stage waits for a server."""
    over = threading.Event()
    thread = threading.Thread(target=copy_context().run, args=(_show, work, over), daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
    thread.join(LAST_REPORT_S)


def literal(text: str) -> str:
    """Return Markdown that reads as the text itself."""
    return re.sub(r"([\\`*_{}\[\]()<>#+!|~&:@-])", r"\\\1", " ".join(text.split()))


def _show(work: Work, over: threading.Event) -> None:
    with own_client() as client:
        gauges = [_Gauge(work, status, client) for status in work.statuses.values()]
        is_last = False
        while not is_last:
            is_last = over.wait(REPORT_GAP_S)
            for gauge in gauges:
                with suppress(Exception):  # the next round makes up for a server that is away
                    gauge.update()


class _Gauge:
    """One task's artifacts."""

    def __init__(self, work: Work, status: Status, client: "SyncPrefectClient") -> None:
        self.work, self.status, self.client = work, status, client
        self.ids: dict[str, UUID] = {}
        self.note, self.pictured, self.is_final = "", -PICTURE_GAP_S, False

    def update(self) -> None:
        status, preview, name = self.status, self.status.preview, self.status.step.name
        if status.outcome and not self.is_final:
            if "progress" in self.ids:
                self._put("progress", 100.0, f"{name}: done")
            if picture := final_picture(self.work.store.artifact(status.step.key)):
                self._put("image", picture, "The image")
            self.is_final = True
        if not status.is_running:
            return
        if status.note and status.note != self.note:
            from prefect import get_run_logger

            self.note = status.note
            get_run_logger().info("%s: %s", name, status.note)
        if status.total:
            about = f"{name}: {status.note}" if status.note else name
            self._put("progress", round(100 * min(status.done / status.total, 1), 1), about)
        if preview and time.monotonic() > self.pictured + PICTURE_GAP_S:
            self.pictured = time.monotonic()
            self._put("image", live_picture(preview[0]), preview[1])

    def _put(self, kind: str, data: float | str, about: str) -> None:
        from prefect.client.schemas.actions import ArtifactCreate, ArtifactUpdate
        from prefect.runtime import flow_run

        fields = {"data": data, "description": literal(about)}
        if kind in self.ids:
            self.client.update_artifact(self.ids[kind], ArtifactUpdate.model_validate(fields))
        else:
            owners = {"flow_run_id": flow_run.id, "task_run_id": self.status.task_run_id}
            artifact = ArtifactCreate.model_validate({"type": kind, **owners, **fields})
            self.ids[kind] = self.client.create_artifact(artifact).id
