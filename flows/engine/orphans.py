"""Flow runs whose process was killed. Prefect would show them as Running for ever."""

import socket
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any
from uuid import UUID

import psutil

if TYPE_CHECKING:
    from prefect import State
    from prefect.client.orchestration import SyncPrefectClient
    from prefect.client.schemas.objects import FlowRun

LABEL = "sinoflow.process"  # its machine and its id
MARKING_S = 15.0  # time enough for a process that has begun a run to mark it


def mark(client: "SyncPrefectClient", flow_run: UUID) -> None:
    """Note on a flow run that this process carries it out."""
    client.update_flow_run_labels(
        flow_run, {LABEL: f"{socket.gethostname()}:{psutil.Process().pid}"}
    )


def unfinished(client: "SyncPrefectClient") -> list["FlowRun"]:
    """Return the flow runs that some process should be working on."""
    from prefect.client.schemas.filters import FlowRunFilter

    types = {"any_": ["PENDING", "RUNNING", "CANCELLING"]}
    wanted = FlowRunFilter.model_validate({"state": {"type": types}})
    return client.read_flow_runs(flow_run_filter=wanted)


def is_orphan(run: "FlowRun") -> bool:
    """Return whether a flow run was on this machine, in a process that is gone."""
    host, _, pid = str(run.labels.get(LABEL, "")).rpartition(":")
    if host != socket.gethostname() or _is_starting(run):
        return False
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(int(pid))
        is_younger = run.state and process.create_time() > run.state.timestamp.timestamp() + 60
        return bool(is_younger) or process.status() == psutil.STATUS_ZOMBIE  # ids are used again
    return True


def _is_starting(run: "FlowRun") -> bool:
    """A deployment's run that is resumed or retried bears the mark of its last process at first."""
    if not (run.deployment_id and run.state):
        return False
    is_young = time.time() < run.state.timestamp.timestamp() + MARKING_S
    return run.state.is_pending() or (run.state.is_running() and is_young)


def end(client: "SyncPrefectClient", run: "FlowRun") -> None:
    """Mark a flow run as crashed, or as cancelled if that was asked, with its open task runs."""
    from prefect.states import Cancelled, Crashed

    ending: State[Any] = Crashed(message="Its process ended before it did.")
    if run.state and run.state.is_cancelling():
        ending = Cancelled(message="The run was cancelled in the dashboard.")
    client.set_flow_run_state(run.id, ending)
    end_tasks(client, run, ending)


def end_tasks(client: "SyncPrefectClient", run: "FlowRun", ending: "State[Any]") -> None:
    """Give a final state to the task runs that a flow run's process left open."""
    from prefect.client.schemas.filters import FlowRunFilter, TaskRunFilter

    types = {"any_": ["PENDING", "RUNNING", "SCHEDULED"]}
    for task_run in client.read_task_runs(
        flow_run_filter=FlowRunFilter.model_validate({"id": {"any_": [run.id]}}),
        task_run_filter=TaskRunFilter.model_validate({"state": {"type": types}}),
    ):
        client.set_task_run_state(task_run.id, ending.fresh_copy(), force=True)
