"""Runs that Prefect did not see to their end, and how they are entered afterwards.

A run keeps an entry in the home folder, under a lock, while it lives. An entry whose lock is free
is a run that ended before a server was up, lost its server, was wholly cached, or was killed.
"""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from sinoflow.flows.tracking import home
from sinoflow.flows.tracking.api import Api, ServerLost


@dataclass
class Entry:
    id: str
    flow: str
    name: str
    parameters: dict[str, Any]
    server: str = ""  # the user's own, if there is one
    flow_run: str = ""
    state: str = "CRASHED"
    message: str = "The process was killed. The same command goes on from its checkpoint."
    stages: list[dict[str, Any]] = field(default_factory=list)  # name, inputs, state, message
    preview: str = ""

    @property
    def path(self) -> Path:
        return home.folder("runs") / f"{self.id}.json"

    def save(self) -> None:
        home.write_private(self.path, asdict(self))

    def enter(self, api: Api) -> None:
        if not self.flow_run:
            self.flow_run = self._create(api)
        else:
            for task in api.call("/task_runs/filter", _unfinished(self.flow_run)):
                state = {"state": {"type": self.state}, "force": True}
                api.call(f"/task_runs/{task['id']}/set_state", state)
        api.set_state(self.flow_run, self.state, self.message)

    def _create(self, api: Api) -> str:
        body = {"flow_id": api.call("/flows/", {"name": self.flow})["id"], "name": self.name}
        body |= {"parameters": self.parameters, "idempotency_key": self.id}
        flow_run = str(api.call("/flow_runs/", body | {"state": {"type": "RUNNING"}})["id"])
        ids: dict[str, str] = {}
        for stage in self.stages:
            name = stage["name"]
            inputs = [{"input_type": "task_run", "id": ids[n]} for n in stage["inputs"] if n in ids]
            body = {"flow_run_id": flow_run, "name": name, "task_key": name, "dynamic_key": "0"}
            body |= {"task_inputs": {"wait_for": inputs}, "state": stage["state"]}
            ids[name] = api.call("/task_runs/", body)["id"]
        if self.preview:
            api.show(flow_run, "image", self.preview, "The image", ids.get("export"))
        return flow_run


def _unfinished(flow_run: str) -> dict[str, Any]:
    state = {"type": {"any_": ["PENDING", "RUNNING"]}}
    return {"flow_runs": {"id": {"any_": [flow_run]}}, "task_runs": {"state": state}}


def settle(api: Api, own: bool) -> int:
    """Enter the ended runs that belong to a server, and give the number of live ones."""
    live = 0
    for path in sorted(home.folder("runs").glob("*.json"), key=_age):
        with home.locks().attempt(path.stem) as ended:
            try:
                entry = Entry(**json.loads(path.read_text()))
            except (OSError, ValueError, TypeError):
                if ended:
                    path.unlink(missing_ok=True)
                continue
            if entry.server not in (api.url, "" if own else api.url):
                continue
            live += not ended
            if ended:
                try:
                    entry.enter(api)
                except ServerLost:
                    if not api.answers():  # or else it refuses this entry, and always will
                        raise
                path.unlink()
    return live


def _age(path: Path) -> float:
    with suppress(OSError):
        return path.stat().st_mtime
    return 0
