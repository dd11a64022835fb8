"""Looks at the watched folder when its deployment says so, and queues a run for each new scan."""

import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from uuid import UUID

from prefect import get_run_logger
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun
from prefect.client.schemas.responses import DeploymentResponse, FlowRunResponse
from prefect.exceptions import ObjectNotFound
from prefect.flow_engine import run_flow
from prefect.variables import Variable

from sinoflow.flows.engine.flow import BAD_INPUT, in_flow
from sinoflow.flows.scans import load, printable
from sinoflow.flows.service.deployments import edits_of, find_deployment
from sinoflow.flows.service.folders import name_in
from sinoflow.flows.service.forms import watch_flow
from sinoflow.flows.service.inbox import (
    BAD_SCAN,
    CANCELLED,
    COMPLETED,
    NOT_POSSIBLE,
    QUEUED,
    STARTED,
    Arrival,
    Inbox,
)
from sinoflow.flows.terminal import tell
from sinoflow.pipeline.faults import explain

NAME = "folder"
INTERVAL_S = 30
APPLIED = "sinoflow_watch_schedule"  # the Prefect variable with the flags that were last applied
WITHOUT_IMAGE = BAD_SCAN, NOT_POSSIBLE, CANCELLED  # Retry may take up such a scan's run
Timing = dict[str, Any]  # a schedule's fields; empty for none


class Watcher:
    """The deployment `watch/folder`. Its runs take a moment, and do not wait behind the scans."""

    def __init__(self, client: SyncPrefectClient, inbox: Inbox, scans: Mapping[str, UUID]) -> None:
        self.client, self.inbox, self.scans = client, inbox, scans
        self.flow = watch_flow(self.look)
        self._next_look, self._complaint = 0.0, ""

    def register(self, flags: Timing) -> None:
        """Register the deployment. Schedules set in the dashboard stay until the flags change."""
        found = find_deployment(self.client, self.flow, NAME)
        edits = edits_of(found)
        applied: object = Variable.get(APPLIED, {})
        assert isinstance(applied, dict)
        is_edited = bool(found) and _timings(found) != _timings_of(applied)
        if not is_edited or (flags and flags != applied):
            edits["schedules"] = _schedules(flags)
            applied = flags
        else:
            tell("The folder is watched on the schedule that was set in the dashboard.")
        self.id: UUID = self.flow.to_deployment(NAME, **edits).apply()  # type: ignore[union-attr, assignment]
        Variable.set(APPLIED, applied, overwrite=True)
        self._note_outcomes(QUEUED, if_missing=NOT_POSSIBLE)  # they were queued on another server
        self._note_outcomes(*WITHOUT_IMAGE)
        self.inbox.forget(NOT_POSSIBLE)

    def attend(self) -> None:
        """Look if it is time to, and note what has become of the queued scans."""
        self._note_outcomes(QUEUED, if_missing=CANCELLED)
        self._note_waiting_retries()
        for run in _due_runs(self.client, self.id):
            if run.auto_scheduled and not self._arrivals():
                _delete(self.client, run)
            else:
                run_flow(self.flow, self.client.read_flow_run(run.id), return_type="state")
        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + INTERVAL_S
            self._note_outcomes(*WITHOUT_IMAGE)
            deployment = self.client.read_deployment(self.id)
            if not (deployment.schedules or deployment.paused):
                self.look()

    def look(self) -> None:
        """Queue each scan that is new and whole. The dashboard then shows it as Scheduled."""
        names = [self._queue(arrival) for arrival in self._arrivals()]
        if in_flow():
            get_run_logger().info("Queued: %s", ", ".join(names) or "nothing is new.")

    def _note_outcomes(self, *states: str, if_missing: str | None = None) -> None:
        """Copy into the inbox's record how the runs of the scans in these states stand now.

        A scan whose run was deleted gets the state `if_missing`, or else keeps its own.
        """
        for arrival, flow_run in self.inbox.runs(*states).items():
            if run := self._find_run(flow_run):
                self.inbox.note(arrival, *_outcome(run), flow_run=flow_run)
            elif if_missing:
                self.inbox.note(arrival, if_missing, "Its run was deleted.")

    def _note_waiting_retries(self) -> None:
        """A retry that has not begun will read the mended files, so they need no further run."""
        ended = {run: arrival for arrival, run in self.inbox.runs(*WITHOUT_IMAGE).items()}
        if not ended:
            return
        wanted = {
            "state": {"type": {"any_": ["SCHEDULED", "PENDING"]}},
            "deployment_id": {"any_": list(self.scans.values())},
        }
        waiting = FlowRunFilter.model_validate(wanted)
        for run in self.client.read_flow_runs(flow_run_filter=waiting):
            if arrival := ended.get(str(run.id)):
                self.inbox.note(self.inbox.refreshed(arrival), QUEUED, flow_run=str(run.id))

    def _find_run(self, flow_run: str) -> FlowRun | None:
        with suppress(ObjectNotFound):
            return self.client.read_flow_run(UUID(flow_run))
        return None

    def _waiting_run(self, scan: Path, deployment: UUID) -> FlowRun | None:
        """Return a scan's run if it still waits its turn. It will read the changed files."""
        for arrival, flow_run in self.inbox.runs(QUEUED).items():
            run = self._find_run(flow_run) if arrival.scan == scan else None
            if run and run.state and run.state.is_scheduled() and run.deployment_id == deployment:
                return run
        return None

    def _arrivals(self) -> list[Arrival]:
        """A folder that cannot be read, as on a file server that is away, is told of once."""
        try:
            arrivals, self._complaint = self.inbox.arrivals(), ""
        except OSError as error:
            if explain(error) != self._complaint:
                tell(f"warning: The watched folder cannot be read: {explain(error)}")
            arrivals, self._complaint = [], explain(error)
        return arrivals

    def _queue(self, arrival: Arrival) -> str:
        name, modality = name_in(self.inbox.folder, arrival.scan), "ct"
        with suppress(Exception):  # the run itself will tell what is wrong
            modality = load(arrival.scan).spec.modality
        try:
            path = str(arrival.scan).encode().decode()
        except UnicodeError:  # the run fails then, and its message shows the name
            path = printable(str(arrival.scan))
        if not (run := self._waiting_run(arrival.scan, self.scans[modality])):
            self.inbox.note(arrival, STARTED)  # no run is made that could not be recorded
            run = self.client.create_flow_run_from_deployment(
                self.scans[modality], parameters={"scan": path}, name=name, tags=["watched"]
            )
        self.inbox.note(arrival, QUEUED, flow_run=str(run.id))
        return name


def discard_looks(client: SyncPrefectClient) -> None:
    """Delete the due runs of a schedule that is left from a start with a watched folder."""
    with suppress(ObjectNotFound):
        for run in _due_runs(client, client.read_deployment_by_name(f"watch/{NAME}").id):
            if run.auto_scheduled:
                _delete(client, run)


def _due_runs(client: SyncPrefectClient, deployment: UUID) -> list[FlowRunResponse]:
    return list(client.get_scheduled_flow_runs_for_deployments([deployment], datetime.now(UTC)))


def _delete(client: SyncPrefectClient, run: FlowRunResponse) -> None:
    with suppress(ObjectNotFound):
        client.delete_flow_run(run.id)


def _outcome(run: FlowRun) -> tuple[str, str]:
    """Return the inbox's state for a run, and the reason."""
    if not (run.state and run.state.is_final()):
        return QUEUED, ""
    reason = run.state.message or ""
    if run.state.is_completed():
        return COMPLETED, ""
    if run.state.is_cancelled():
        return CANCELLED, reason
    return BAD_SCAN if reason.startswith(BAD_INPUT) else NOT_POSSIBLE, reason


def _schedules(flags: Timing) -> list[DeploymentScheduleCreate]:
    return [DeploymentScheduleCreate.model_validate({"schedule": flags})] if flags else []


def _timings_of(flags: Timing) -> list[object]:
    return [_timing(schedule) for schedule in _schedules(flags)]


def _timings(deployment: DeploymentResponse | None) -> list[object]:
    return [_timing(schedule) for schedule in deployment.schedules] if deployment else []


def _timing(schedule: Any) -> object:
    """An interval counts from the moment at which it was made, which is no edit."""
    ignored = {"anchor_date", "timezone"} if hasattr(schedule.schedule, "interval") else None
    return schedule.active, schedule.schedule.model_dump(exclude=ignored)
