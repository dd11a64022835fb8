"""Runs as flow runs: on a server of the user's, which has CSRF protection on, or on their own."""

import json
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil
import pytest

from sinoflow import flows
from sinoflow.pipeline.errors import InputError
from sinoflow.tasks import work
from tests.flows import rig, servers
from tests.flows.servers import ENDLESS

pytestmark = pytest.mark.long

STORE = Path("sinoflow-store")
ON = {"SINOFLOW_PREFECT": "on"}


def failing(monkeypatch, stage, *errors):
    """Make a stage's first attempts raise."""
    execute, left = work.execute, list(errors)

    def flaky(step, *rest):
        if step.name == stage and left:
            raise left.pop()
        return execute(step, *rest)

    monkeypatch.setattr(work, "execute", flaky)


def test_each_stage_is_a_task_and_the_image_is_that_of_a_plain_run(scan, api):
    assert api.http.post("/flow_runs/filter", json={}).status_code == 403
    before = len(api.runs())
    plain = flows.run(scan, out="plain", store="other", prefect=False)
    flows.plan(scan)
    assert len(api.runs()) == before
    flows.run(scan, out="tracked")
    assert np.array_equal(rig.image_in("tracked"), rig.image_in(plain.out))
    api.await_stages(api.await_run("helix", "Completed"), cached=0)
    flows.run(scan, until="start", redo="lut")
    states = {"ingest": "Cached", "calibrate": "Cached", "lut": "Completed", "start": "Completed"}
    assert set(api.await_tasks(api.runs()[0], **states)) == set(states)


def test_prefect_retries_a_task_that_fails(scan, api, monkeypatch):
    failing(monkeypatch, "lut", OSError("The file server is away."))
    run = flows.run(scan, until="lut")
    assert "file server is away" in run.record["warnings"][-1]
    task = api.await_tasks(api.runs()[0], lut="Completed")["lut"]
    states = api.http.get("/task_run_states/", params={"task_run_id": task["id"]}).json()
    assert task["run_count"] == 2 and "Retrying" in [state["name"] for state in states]


def test_bad_input_is_not_retried_and_leaves_no_traceback(scan, api, monkeypatch):
    failing(monkeypatch, "lut", InputError("the cause"))
    with pytest.raises(InputError, match="the cause"):
        flows.run(scan)
    run = api.await_run("helix", "Failed")
    assert run["state"]["message"] == "Bad input: the cause"
    assert api.await_tasks(run, lut="Failed")["lut"]["run_count"] == 1
    assert "the cause" in api.log_of(run) and "Traceback" not in api.log_of(run)


def test_a_failure_stops_the_stage_beside_it(pet_scan, api, monkeypatch, tmp_path):
    failing(monkeypatch, "lut", InputError("the cause"))
    with servers.held(pet_scan, tmp_path, "ingest"), pytest.raises(InputError, match="the cause"):
        flows.run(pet_scan, store=tmp_path)
    api.await_tasks(api.runs()[0], lut="Failed", ingest="Cancelled")


def test_a_commands_run_pauses_goes_on_and_is_cancelled(scan, api):
    named = scan.parent.rename("endless")
    with rig.started("run", named, "--set", ENDLESS, stderr=subprocess.PIPE) as child:
        api.await_live_cost(run := api.await_run("endless", "Running"))
        api.set_state(run, "PAUSED")
        paused = rig.until(lambda: rig.iterations_saved(STORE), "the pause's checkpoint")
        rig.until(lambda: api.last_iteration(run) >= paused, "the log to catch up")
        with pytest.raises(subprocess.TimeoutExpired):
            child.wait(5)
        stood = api.last_iteration(run)
        assert stood <= rig.iterations_saved(STORE) + 1
        api.post(f"/flow_runs/{run['id']}/resume")
        rig.until(lambda: api.last_iteration(run) > stood, "more iterations")
        api.set_state(run, "CANCELLING")
        told = child.communicate()[1]
    assert child.returncode == 1 and "cancelled" in told and "Traceback" not in told
    api.await_state(run, "Cancelled")
    assert rig.leftovers(STORE) == []


def test_a_sweep_is_a_flow_of_flows(scan, api):
    assert rig.sinoflow("sweep", "helix", "recon.strength=1,2").returncode == 0
    sweep = api.await_run("helix", "Completed")
    assert "helix-sweep/sweep.html" in api.log_of(sweep)
    for value, cached in (1, 0), (2, 4):
        run = api.await_run(f"helix, recon.strength={value}", "Completed")
        api.await_stages(run, cached)
        parent = api.http.get(f"/task_runs/{run['parent_task_run_id']}").json()
        assert parent["flow_run_id"] == sweep["id"]


def test_a_server_that_does_not_answer_costs_only_a_warning(scan, monkeypatch, capsys):
    monkeypatch.setenv("PREFECT_API_URL", f"http://127.0.0.1:{servers.free_port()}/api")
    assert flows.run(scan, until="lut", prefect=True).artifacts["lut"].is_whole()
    assert "went on without it" in capsys.readouterr().err


def test_a_commands_own_server_hears_all_and_is_gone_at_the_end(scan, tmp_path):
    def stored(table):
        with closing(sqlite3.connect(tmp_path / "home/prefect/prefect.db")) as database:
            return sorted(database.execute(f"select name, state_name from {table}"))

    finished = rig.sinoflow("run", "helix", env=ON)
    assert servers.working_in(tmp_path) == []
    assert finished.returncode == 0 and "|" not in finished.stderr
    assert stored("flow_run") == [("helix", "Completed")]
    assert stored("task_run") == [(name, "Completed") for name in sorted(rig.STAGES)]

    with rig.started("run", "helix", "--redo", "lut", env=ON, stderr=subprocess.PIPE) as child:
        with servers.held(scan, STORE, "export"):
            rig.until(lambda: ("reconstruct", "Completed") in stored("task_run")[9:], "the solver")
            (server,) = rig.servers_on(tmp_path / "home")
            assert rig.beyond_loopback([server, psutil.Process(child.pid)]) == []
            server.kill()
        told = child.communicate()[1]
    assert child.returncode == 0 and "went on without it" in told and "Traceback" not in told
    assert "export" in rig.computed(json.loads(Path("helix-out/run.json").read_text()))

    with rig.started("run", "helix", "--set", ENDLESS, env=ON) as child:
        rig.until(lambda: len(stored("flow_run")) == 3, "the run")
        family = servers.working_in(tmp_path)
        child.kill()
    servers.await_gone(family)
