"""The service's deployments, and the carrying out of their runs.

Prefect's own runner starts a new process for each run, which would import and load the kernels
again. Here the engine runs in this process, and one scan is reconstructed at a time.
"""

import uuid
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from prefect import get_run_logger, states
from prefect.client.schemas.objects import FlowRun
from prefect.flow_engine import run_flow
from prefect.runtime import flow_run as current

from sinoflow.flows.planning import TooLarge, plan
from sinoflow.flows.running import run
from sinoflow.flows.scans import load, name_of
from sinoflow.flows.service.forms import scan_flow, watch_flow
from sinoflow.flows.service.inbox import Arrival, Inbox
from sinoflow.flows.terminal import tell
from sinoflow.flows.tracking import history, home
from sinoflow.flows.tracking.api import Api, ServerLost
from sinoflow.flows.tracking.runs import ending_of, settings_for
from sinoflow.pipeline.errors import InputError
from sinoflow.tasks.work import Stopped

_ENDED = "COMPLETED", "FAILED", "CANCELLED", "CRASHED"
_ONE_PROCESS = "icd", "abcd"  # methods that visit the voxels in turn


@dataclass(frozen=True)
class Defaults:
    """What every run of the service is given."""

    out: Path
    store: Path
    settings: Sequence[str]
    workers: int | None
    scheduler: str
    is_own_cluster: bool


class Deployments:
    def __init__(self, defaults: Defaults, inbox: Inbox | None, schedule: Any) -> None:
        self.defaults, self.inbox, self.schedule = defaults, inbox, schedule
        self.flows = {name: scan_flow(name, self._reconstruct) for name in ("ct", "pet")}
        if inbox:
            self.flows["watch"] = watch_flow(self._look)
        self.ids: dict[str, str] = {}
        self._scans, self._looks = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
        self._taken: dict[str, Future[Any]] = {}
        self._looking: Future[Any] | None = None
        self._errors: dict[str, BaseException | None] = {}  # of live runs whose work has ended
        self._live: set[str] = set()

    def register(self, api: Api) -> None:
        self.api = api
        self._unschedule()
        for name, flow in self.flows.items():
            body = {
                "flow_id": api.call("/flows/", {"name": name})["id"],
                "name": "folder" if name == "watch" else "reconstruct",
                "description": flow.description,
                "parameter_openapi_schema": flow.parameters.model_dump_for_openapi(),
                "enforce_parameter_schema": True,
                "schedules": [{"schedule": self.schedule}] if name == "watch" else [],
            }
            self.ids[name] = api.call("/deployments/", body)["id"]

    def poll(self) -> None:
        """Take up the runs that are due. Of looks that have piled up, one is enough."""
        body = {"deployment_ids": list(self.ids.values())}
        body_now = body | {"scheduled_before": datetime.now(UTC).isoformat()}
        names = {deployment: name for name, deployment in self.ids.items()}
        self._taken = {key: future for key, future in self._taken.items() if not future.done()}
        for due in self.api.call("/deployments/get_scheduled_flow_runs", body_now):
            name, flow_run = names[due["deployment_id"]], due["id"]
            if flow_run in self._taken:
                continue
            if name != "watch":
                self._taken[flow_run] = self._scans.submit(self._claim, name, flow_run)
            elif self._looking and not self._looking.done():
                self.api.call(f"/flow_runs/{flow_run}", method="DELETE")
            else:
                self._looking = self._looks.submit(self._claim, name, flow_run)
                self._taken[flow_run] = self._looking

    def withdraw(self, api: Api) -> None:
        self.api = api
        for flow_run in list(self._live):
            api.set_state(flow_run, "CRASHED", "The service was stopped.")
        self._unschedule()

    def _unschedule(self) -> None:
        """Looks that nobody will take must not pile up."""
        wanted = {
            "flows": {"name": {"any_": ["watch"]}},
            "deployments": {"name": {"any_": ["folder"]}},
        }
        for deployment in self.api.call("/deployments/filter", wanted):
            for schedule in deployment["schedules"]:
                path = f"/deployments/{deployment['id']}/schedules/{schedule['id']}"
                self.api.call(path, method="DELETE")

    def _claim(self, name: str, flow_run: str) -> None:
        """Unless it was cancelled while it waited, or another service took it."""
        with suppress(ServerLost):
            if self.api.state_of(flow_run) == "SCHEDULED":
                state = {"state": {"type": "PENDING"}}
                if self.api.call(f"/flow_runs/{flow_run}/set_state", state)["status"] == "ACCEPT":
                    self._perform(name, flow_run)

    def _perform(self, name: str, flow_run: str) -> BaseException | None:
        """Gives what the work ended with, whether or not the server came to hear of it."""
        server = self.api.url if Api.of_user() else ""
        entry = history.Entry(uuid.uuid4().hex, name, "", {}, server, flow_run)
        with home.locks().hold(entry.id):
            entry.save()
            self._live.add(flow_run)
            error: BaseException | None = ServerLost("Prefect did not start the run.")
            try:
                with settings_for(self.api):
                    found = FlowRun.model_validate(self.api.call(f"/flow_runs/{flow_run}"))
                    run_flow(self.flows[name], found, found.parameters, return_type="state")
            except BaseException as fault:
                error = ServerLost(f"Prefect failed: {fault}")
            self._live.discard(flow_run)
            error = self._errors.pop(flow_run, error)
            entry.state, entry.message = ending_of(error)
            entry.save()
            with suppress(ServerLost):
                if self.api.state_of(flow_run) in _ENDED:
                    entry.path.unlink()
        return error

    def _ending(self, error: BaseException | None) -> Any:
        self._errors[str(current.id)] = error
        kind, message = ending_of(error)
        if error:
            get_run_logger().error("%s", message)
        return getattr(states, kind.title())(message=message or None)

    def _reconstruct(
        self, path: str, out: str, settings: list[str], until: str | None, redo: str | None
    ) -> Any:
        given, name = self.defaults, name_of(Path(path))
        try:
            with suppress(ServerLost):
                self.api.call(f"/flow_runs/{current.id}", {"name": name}, "PATCH")
            scan = load(path, [*given.settings, *settings])
            choices: Any = {"store": given.store, "until": until, "redo": redo}
            scheduler: str | None = given.scheduler
            if given.is_own_cluster:
                plan(scan, **choices)  # its memory is this machine's
                scheduler = None if scan.spec.recon.method in _ONE_PROCESS else scheduler
            folder = given.out / (out or name)
            run(
                scan,
                out=folder,
                workers=given.workers,
                scheduler=scheduler,
                prefect=True,
                **choices,
            )
        except Exception as error:
            tell(f"{name}: {ending_of(error)[1]}")
            return self._ending(error)
        tell(f"{name}: wrote {folder}")
        get_run_logger().info("Wrote %s", folder)
        return self._ending(None)

    def _look(self) -> Any:
        assert self.inbox
        try:
            arrivals = self.inbox.arrivals()
            with suppress(ServerLost):
                name = f"look: {len(arrivals) or 'nothing'} new"
                self.api.call(f"/flow_runs/{current.id}", {"name": name}, "PATCH")
            for arrival in arrivals:
                if self.api.state_of(str(current.id)) in ("CANCELLING", "CANCELLED"):
                    raise Stopped("The look was cancelled in the dashboard.")
                self._scans.submit(self._take_in, self.inbox, arrival).result()
        except Exception as error:
            tell(f"watch: {ending_of(error)[1]}")
            return self._ending(error)
        return self._ending(None)

    def _take_in(self, inbox: Inbox, arrival: Arrival) -> None:
        modality = "ct"
        with suppress(Exception):  # the run itself will tell what is wrong
            modality = load(arrival.scan).spec.modality
        parameters = {"scan": str(arrival.scan), "out": str(arrival.out)}
        body = {"parameters": parameters, "state": {"type": "PENDING"}, "tags": ["watched"]}
        flow_run = self.api.call(f"/deployments/{self.ids[modality]}/create_flow_run", body)["id"]
        inbox.note(arrival, "started")
        error = self._perform(modality, flow_run)
        kind, reason = ending_of(error)
        if isinstance(error, ServerLost):
            return  # it stays "started", and the next look takes it up
        is_bad = isinstance(error, InputError) and not isinstance(error, TooLarge)
        inbox.note(
            arrival, "not possible" if kind == "FAILED" and not is_bad else kind.lower(), reason
        )
