"""Real Prefect servers and services on loopback, and what tests ask of their API."""

import json
import os
import re
import shutil
import socket
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil

from sinoflow import flows
from sinoflow.pipeline.store.store import Store
from tests.flows import rig

ENDLESS = "recon.iterations=1000000"


class Insistent(httpx.HTTPTransport):
    """Prefect's own server answers 503 while its database is busy."""

    def handle_request(self, request):
        def answered():
            (answer := super(Insistent, self).handle_request(request)).read()
            return answer.status_code != 503 and answer

        return rig.until(answered, "the database")


class Api:
    """A client that owes nothing to the one under test."""

    def __init__(self, url, password=""):
        self.url, self.dashboard = url, url.removesuffix("/api")
        auth = ("sinoflow", password) if password else None
        self.http = httpx.Client(base_url=url, auth=auth, transport=Insistent(), timeout=60)

    def is_up(self):
        with suppress(httpx.TransportError):
            return self.http.get("/health").is_success

    def post(self, path, body=None):
        token = self.http.get("/csrf-token", params={"client": "tests"}).json().get("token", "")
        headers = {"Prefect-Csrf-Token": token, "Prefect-Csrf-Client": "tests"}
        answer = self.http.post(path, json=body or {}, headers=headers)
        assert answer.is_success, answer.text
        return answer.json() if answer.content else None

    def runs(self, name=None):
        """The newest first."""
        wanted = {"name": {"any_": [name]}} if name else {}
        body = {"flow_runs": wanted, "sort": "EXPECTED_START_TIME_DESC"}
        return self.post("/flow_runs/filter", body)

    def await_run(self, name, state):
        """Return the newest run of a name, once it is in a state."""

        def found():
            return [run for run in self.runs(name)[:1] if run["state_name"] == state]

        return rig.until(found, f"{name} to be {state}")[0]

    def await_state(self, run, state):
        def found():
            now = self.http.get(f"/flow_runs/{run['id']}").json()
            return now["state_name"] == state and now

        return rig.until(found, f"{run['name']} to be {state}")

    def history(self, run):
        states = self.http.get("/flow_run_states/", params={"flow_run_id": run["id"]}).json()
        return [state["name"] for state in sorted(states, key=lambda state: state["timestamp"])]

    def set_state(self, run, kind):
        self.post(f"/flow_runs/{run['id']}/set_state", {"state": {"type": kind}})

    def of(self, run, kind):
        return self.post(f"/{kind}/filter", {"flow_runs": {"id": {"any_": [run["id"]]}}})

    def log_of(self, run):
        lines = self.post("/logs/filter", {"logs": {"flow_run_id": {"any_": [run["id"]]}}})
        return "\n".join(line["message"] for line in lines)

    def last_iteration(self, run):
        return max(map(int, re.findall(r"iteration (\d+)", self.log_of(run))), default=0)

    def await_tasks(self, run, **states):
        """Return a run's newest tasks by name, once those that are named are in their states."""

        def found():
            in_order = sorted(
                self.of(run, "task_runs"), key=lambda t: t["expected_start_time"] or ""
            )
            tasks = {task["name"]: task for task in in_order}
            now = {name: task["state_name"] for name, task in tasks.items()}
            return states.items() <= now.items() and tasks

        return rig.until(found, f"the tasks to be {states}", 90)

    def await_stages(self, run, cached):
        states = ["Cached"] * cached + ["Completed"] * (len(rig.STAGES) - cached)
        return self.await_tasks(run, **dict(zip(rig.STAGES, states, strict=True)))

    def await_live_cost(self, run):
        def shown():
            artifacts = [(a["type"], a["description"]) for a in self.of(run, "artifacts")]
            return "image" in dict(artifacts) and any("cost" in text for _, text in artifacts)

        rig.until(shown, "live progress and a picture")

    def deployment(self, name):
        return self.http.get(f"/deployments/name/{name}").json()

    def start(self, name, **parameters):
        path = f"/deployments/{self.deployment(name)['id']}/create_flow_run"
        return self.post(path, {"parameters": parameters})


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def users_environment(folder):
    """For a program that imports Prefect itself."""
    silent = {"DO_NOT_TRACK": "1", "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
    profile = {"PREFECT_HOME": str(folder), "PREFECT_PROFILES_PATH": str(folder / "profiles.toml")}
    return silent | profile | {"no_proxy": "127.0.0.1", "NO_PROXY": "127.0.0.1"}


@contextmanager
def users_server(folder, port):
    """Prefect's own command, with CSRF protection on."""
    env = users_environment(folder) | {
        "PREFECT_API_URL": (url := f"http://127.0.0.1:{port}/api"),
        "PREFECT_SERVER_CSRF_PROTECTION_ENABLED": "true",
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    }
    words = "-m", "prefect", "server", "start", "--no-ui", "--host", "127.0.0.1", "--port", port
    with rig.process(*words, cwd=folder, env=env, stdout=subprocess.DEVNULL) as server:
        rig.until((api := Api(url)).is_up, "the server")
        api.process = server
        yield api


@dataclass
class Service:
    process: subprocess.Popen
    api: Api
    dask: str
    folder: object

    @property
    def told(self):
        return (self.folder / "told.log").read_text()

    @property
    def states(self):
        """Of the watched scans, by their folders' names."""
        record = json.loads((self.folder / "sinoflow-out/watched.json").read_text())
        return {Path(scan).parent.name: entry["state"] for scan, entry in record.items()}

    def drop(self, scan, *names):
        """Copy a scan's folder into the watched folder, and look there until all are queued."""
        for name in names:
            shutil.copytree(scan, self.folder / "in" / name)
        self.await_queued(*names)

    def await_queued(self, *names):
        def look():
            self.api.await_state(self.api.start("watch/folder"), "Completed")
            return all(map(self.api.runs, names))

        rig.until(look, f"{names} to be queued")

    def family(self):
        ours = psutil.Process(self.process.pid)
        return [ours, *ours.children(recursive=True)]


@contextmanager
def service(folder, *flags, password="", url="", watch=("--watch", "in")):
    """`sinoflow serve` in a folder, as at a terminal of its own."""
    env = {"SINOFLOW_HOME": str(folder / "home"), "SINOFLOW_PREFECT": ""}
    env |= {"SINOFLOW_PASSWORD": password, "PREFECT_API_URL": url}
    (folder / "in").mkdir(exist_ok=True)
    words = "serve", *watch, "--settle", 1, "--port", 0, "--workers", 2, *flags
    with (folder / "told.log").open("a") as log:
        options = {"stdout": subprocess.PIPE, "stderr": log, "start_new_session": True}
        with rig.started(*words, cwd=folder, env=env, **options) as child:
            lines = [child.stdout.readline().split() for _ in range(2)]
            assert all(lines), (folder / "told.log").read_text()
            yield Service(child, Api(lines[0][-1] + "/api", password), lines[1][-1], folder)


@contextmanager
def held(scan, store, *stages, settings=()):
    """Keep some stages of a scan from ending, as another run that computes them would."""
    keys = {s["name"]: s["key"] for s in flows.plan(scan, store=store, settings=settings).stages}
    with ExitStack() as locks:
        for stage in stages:
            locks.enter_context(Store(store).lock(keys[stage], lambda: None))
        yield


def await_gone(processes):
    def is_gone(process):
        with suppress(psutil.NoSuchProcess):
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        return True

    rig.until(lambda: all(map(is_gone, processes)), "the processes to end", 20)


def working_in(folder):
    """The other processes whose working folder is in a folder."""
    return [
        found
        for found in psutil.process_iter(["cwd"])
        if (found.info["cwd"] or "").startswith(str(folder)) and found.pid != os.getpid()
    ]
