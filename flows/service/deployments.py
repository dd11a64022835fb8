"""The service's deployments, and Prefect's runner, which carries out their runs one at a time."""

import asyncio
import multiprocessing
import os
import signal
import threading
import time
from contextlib import suppress
from contextvars import copy_context
from datetime import UTC, datetime, timedelta
from multiprocessing import resource_tracker
from typing import Any
from uuid import UUID

from prefect import Flow
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import DeploymentScheduleCreate, DeploymentUpdate
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.responses import DeploymentResponse
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner
from prefect.states import Cancelled, Scheduled
from prefect.types.entrypoint import EntrypointType

from sinoflow.flows.engine import orphans
from sinoflow.flows.engine.servers import client_settings
from sinoflow.flows.service.forms import scan_flow, with_plain_fields
from sinoflow.flows.service.scan_run import Defaults
from sinoflow.pipeline.solve.methods import METHODS

NAME = "reconstruct"
POLL_S = 1.0
RUNNER_RETRIES = 5  # Prefect's default, which outlasts a restart of the server
RESUME_EARLY_S = 5  # more than lies between two calls of `end_pauses`


class Deployments:
    """`ct/reconstruct` and `pet/reconstruct`. `ids` holds them by modality."""

    def __init__(self, client: SyncPrefectClient, defaults: Defaults) -> None:
        self.client, self.ids = client, dict[str, UUID]()
        self._flows = [scan_flow(modality, defaults) for modality in METHODS]
        self._stopping, self._halted = threading.Event(), threading.Event()

    def start(self) -> None:
        """Register the deployments, take up the runs that were cut short, and start the runner."""
        runner = self._runner()
        self._queue_again()
        _start_resource_tracker()
        with client_settings({"PREFECT_CLIENT_MAX_RETRIES": RUNNER_RETRIES}):
            arguments = self._keep_running, runner
            threading.Thread(target=copy_context().run, args=arguments, daemon=True).start()

    def stop(self) -> None:
        """End the running scan at once, and put it back in the queue."""
        self._stopping.set()
        self._halted.wait(POLL_S)
        for process in multiprocessing.active_children():
            process.kill()
            process.join(POLL_S)
        with suppress(Exception):  # else the next start does it
            self._queue_again()

    def end_orphans(self) -> None:
        """Mark as crashed each run on this machine whose process is gone, a command's too."""
        for run in filter(orphans.is_orphan, orphans.unfinished(self.client)):
            orphans.end(self.client, run)

    def end_pauses(self) -> None:
        """Resume a run at its pause's timeout, as the dashboard promises. Prefect would fail it."""
        ours = {"any_": list(self.ids.values())}
        wanted = {"state": {"type": {"any_": ["PAUSED"]}}, "deployment_id": ours}
        soon = datetime.now(UTC) + timedelta(seconds=RESUME_EARLY_S)
        for run in self.client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(wanted)):
            if run.state and (timeout := run.state.state_details.pause_timeout) and timeout < soon:
                self.client.resume_flow_run(run.id)

    def _runner(self) -> Runner:
        runner = Runner(
            "sinoflow", query_seconds=POLL_S, prefetch_seconds=0, limit=1, pause_on_shutdown=False
        )
        for flow in self._flows:
            edits = edits_of(find_deployment(self.client, flow, NAME))
            self.ids[flow.name] = runner.add_flow(flow, NAME, **edits)  # type: ignore[assignment]
            form = with_plain_fields(flow.parameters.model_dump_for_openapi())
            update = DeploymentUpdate(parameter_openapi_schema=form)
            self.client.update_deployment(self.ids[flow.name], update)
        return runner

    def _keep_running(self, runner: Runner | None) -> None:
        """A runner gives up when its server has been away for some time, so another is made."""
        if hasattr(signal, "pthread_sigmask"):  # Windows has none
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # its processes inherit this
        while not self._stopping.is_set():
            with suppress(Exception):
                asyncio.run(self._run_until_stopped(runner or self._runner()))
            runner = None
            time.sleep(POLL_S)

    async def _run_until_stopped(self, runner: Runner) -> None:
        """At a stop the runner's loop is halted for good, or it would mark its run as crashed."""
        running = asyncio.ensure_future(runner.start())
        while not (running.done() or self._stopping.is_set()):
            await asyncio.wait([running], timeout=0.1)
        if not running.done():
            self._halted.set()
            threading.Event().wait()
        running.result()

    def _queue_again(self) -> None:
        """Queue the interrupted runs behind the waiting ones, in case one crashed the service."""
        for run in orphans.unfinished(self.client):
            if run.deployment_id not in self.ids.values():
                continue
            if run.state and run.state.is_cancelling():
                orphans.end(self.client, run)
                continue
            message = "The service was stopped. Its next start goes on with it."
            self.client.set_flow_run_state(run.id, Scheduled(message=message), force=True)
            orphans.end_tasks(self.client, run, Cancelled(message=message))


def _start_resource_tracker() -> None:
    """Start Python's helper for child processes now, or it would undo `_keep_running`'s mask.

    It removes the semaphore of a run that `stop` has ended, and need not warn of that.
    """
    filters = os.environ.get("PYTHONWARNINGS"), "ignore:resource_tracker:UserWarning"
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, filters))
    resource_tracker.ensure_running()


def find_deployment(
    client: SyncPrefectClient, flow: Flow[..., Any], name: str
) -> DeploymentResponse | None:
    """Return a flow's deployment as the server has it, if it does."""
    with suppress(ObjectNotFound):
        return client.read_deployment_by_name(f"{flow.name}/{name}")
    return None


def edits_of(deployment: DeploymentResponse | None) -> dict[str, Any]:
    """Return the arguments with which registering a deployment keeps what the dashboard changed."""
    entrypoint = {"entrypoint_type": EntrypointType.MODULE_PATH}  # it holds no path of the machine
    if deployment is None:
        return entrypoint
    fields = set(DeploymentScheduleCreate.model_fields)
    limit = deployment.global_concurrency_limit
    return entrypoint | {
        "schedules": [
            DeploymentScheduleCreate.model_validate(schedule.model_dump(include=fields))
            for schedule in deployment.schedules
        ],
        "paused": deployment.paused,
        "parameters": deployment.parameters,
        "tags": deployment.tags,
        "concurrency_limit": limit and limit.limit,
    }
