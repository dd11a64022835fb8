"""The service when it is idle, stopped or killed, and when its server dies."""

import os
import re
import signal
import subprocess
from pathlib import Path

import httpx
import pytest

from tests.flows import rig, servers
from tests.flows.service import browser

pytestmark = pytest.mark.long

STORE = Path("sinoflow-store")


def intervals(api):
    return [each["schedule"]["interval"] for each in api.deployment("watch/folder")["schedules"]]


def await_no_looks_left(api):
    """Wait until the runs that the schedule has planned are gone from the list."""

    def planned():
        runs = (run for run in api.runs() if run["auto_scheduled"])
        return {run["id"] for run in runs if run["state_name"] == "Scheduled"}

    looks = rig.until(planned, "the schedule")
    rig.until(lambda: not looks & {run["id"] for run in api.runs()}, "the looks to leave no runs")


def test_an_idle_list_stays_clean_and_a_restart_loses_nothing(scan, tmp_path):
    browser.need_chromium()
    with servers.held(scan, STORE, "export"):
        with servers.service(tmp_path, "--interval", 3) as service:
            api = service.api
            await_no_looks_left(api)
            assert {run["state_name"] for run in api.runs()} <= {"Scheduled"}
            with browser.dashboard(api) as board:
                page = board.open_deployment("watch/folder")
                page.get_by_role("button", name="Open menu").last.click()
                page.get_by_role("menuitem", name="Edit").click()
                page.get_by_role("textbox", name="Value").fill("3600")
                page.get_by_role("button", name="Save").click()
                rig.until(lambda: intervals(api) == [3600], "the edit", 30)
                service.drop(scan.parent, "first")
                run = api.await_run("first", "Running")
                board.go("runs")
                board.listed("first").wait_for()
                assert page.get_by_role("link", name="look", exact=True).count() <= 3
            api.await_tasks(run, export="Running")
            family = service.family()
            os.killpg(service.process.pid, signal.SIGINT)  # as a terminal does
            assert service.process.wait(30) == 0
            assert rig.servers_on(tmp_path / "home") == []
            servers.await_gone(family)
            assert "Warning" not in service.told

        with servers.service(tmp_path) as service:
            assert intervals(service.api) == [3600]
            service.api.await_tasks(service.api.await_state(run, "Running"), ingest="Cached")
            family = service.family()
            service.process.kill()
            servers.await_gone(family)

    with servers.service(tmp_path, "--interval", 3) as service:
        assert intervals(service.api) == [3600]
        service.api.await_state(run, "Completed")
        assert "Crashed" not in service.api.history(run)
        rig.until(lambda: service.states == {"first": "completed"}, "the record")

    with servers.service(tmp_path, "--interval", 2) as service:
        assert intervals(service.api) == [2] and len(service.api.runs("first")) == 1

    with servers.service(tmp_path, watch=()) as service:
        await_no_looks_left(service.api)
    assert "Traceback" not in service.told


def test_the_service_starts_its_server_again_and_the_run_goes_on(scan, tmp_path):
    with servers.service(tmp_path) as service:
        api = service.api
        with servers.held(scan, STORE, "reconstruct"):
            service.drop(scan.parent, "first")
            api.await_tasks(run := api.await_run("first", "Running"), reconstruct="Running")
            (server,) = rig.servers_on(tmp_path / "home")
            server.kill()
        rig.until(Path("sinoflow-out/first/run.json").exists, "the image")
        rig.until(api.is_up, "the server")
        api.await_state(run, "Completed")
        service.drop(scan.parent, "second")
        api.await_stages(api.await_run("second", "Completed"), cached=6)
    assert "Traceback" not in service.told


def test_the_service_works_on_a_users_server_and_waits_for_it(scan, tmp_path, tmp_path_factory):
    home, port = tmp_path_factory.mktemp("prefect"), servers.free_port()
    with (
        servers.users_server(home, port) as api,
        servers.service(tmp_path, url=api.url, password="secret") as service,
    ):
        assert api.http.post("/flow_runs/filter", json={}).status_code == 403
        assert rig.servers_on(tmp_path / "home") == []
        service.drop(scan.parent, "first")
        api.await_stages(api.await_run("first", "Completed"), cached=0)
        link = rig.until(
            lambda: re.search(r"Report: (\S+)", api.log_of(api.runs("first")[0])), "a link"
        )[1]
        assert httpx.get(link, trust_env=False).status_code == 401
        assert httpx.get(link, trust_env=False, auth=("sinoflow", "secret")).status_code == 200
        api.process.kill()
        rig.until(lambda: "new work waits" in service.told, "a warning")
        with servers.users_server(home, port):
            service.drop(scan.parent, "second")
            api.await_run("second", "Completed")
            rig.until(lambda: list(service.states.values()) == ["completed"] * 2, "the record")
    assert "works again" in service.told and not re.search("Traceback|---", service.told)


def test_dasks_log_stays_off_the_terminal(tmp_path):
    """What the scheduler logs when a cancelled run leaves in the middle of a graph."""
    program = """
import logging, os
from sinoflow.flows.engine import home
from sinoflow.flows.service.serve import _cluster
home.import_prefect()
cluster = _cluster(1, None)
logging.getLogger("distributed.scheduler").critical("Closed comm")
os._exit(0)
"""
    env = {"SINOFLOW_HOME": str(tmp_path)}
    with rig.process("-c", program, cwd=tmp_path, env=env, stderr=subprocess.PIPE) as child:
        assert child.communicate()[1] == "" and child.returncode == 0
