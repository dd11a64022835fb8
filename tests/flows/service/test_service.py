"""Real servers on loopback. They are slow to start, so each test goes a long way with one."""

import asyncio
import json
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest

from sinoflow import flows
from sinoflow.flows.tracking import home
from sinoflow.flows.tracking.patience import Patient
from sinoflow.flows.tracking.runs import as_flow
from tests.flows import rig

pytestmark = pytest.mark.long

ON = {"SINOFLOW_PREFECT": "on"}
ENDLESS = "recon.iterations=1000000"


def runs_in(api, state, name):
    wanted = {"name": {"any_": [name]}, "state": {"type": {"any_": [state]}}}
    return api.call("/flow_runs/filter", {"flow_runs": wanted, "sort": "START_TIME_ASC"})


def await_run(api, state, name, count=1):
    return rig.until(lambda: runs_in(api, state, name)[count - 1 :], f"{name} to be {state}")[0]


def children(api, kind, run):
    return api.call(f"/{kind}/filter", {"flow_runs": {"id": {"any_": [run["id"]]}}})


def await_stages(api, run, cached):
    wanted = {name: "Cached" if n < cached else "Completed" for n, name in enumerate(rig.STAGES)}

    def seen():
        return {task["name"]: task["state_name"] for task in children(api, "task_runs", run)}

    rig.until(lambda: seen() == wanted, "the stages' states", 60)


def await_live_cost(api, run):
    def shown():
        artifacts = {a["type"]: a for a in children(api, "artifacts", run)}
        return "image" in artifacts and "cost" in artifacts["progress"]["description"]

    rig.until(shown, "live progress and a picture")


def test_a_request_is_repeated_while_the_database_is_busy():
    bodies, answers, request = [], [], [{"body": b"form"}]

    async def app(scope, receive, send):
        bodies.append((await receive())["body"])
        await send({"status": 503 if len(bodies) < 3 else 201})

    async def receive():
        return request.pop()

    async def send(message):
        answers.append(message)

    asyncio.run(Patient(app)({"type": "http"}, receive, send))
    assert bodies == [b"form"] * 3 and answers == [{"status": 201}]


@contextmanager
def browser_page(chromium):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        closed = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"
        browser = playwright.chromium.launch(executable_path=chromium, args=closed)
        page = browser.new_page(viewport={"width": 1400, "height": 1000})
        page.set_default_timeout(90_000)
        yield page


def test_a_run_starts_its_own_server_which_hears_all_and_leaves(scan, monkeypatch):
    finished = rig.sinoflow("run", "helix", env=ON)
    assert finished.returncode == 0 and "|" not in finished.stderr
    with rig.started("run", "helix", "--set", ENDLESS, env=ON) as child:
        api = rig.until(home.find_server, "a server")
        await_stages(api, await_run(api, "COMPLETED", "helix"), cached=0)
        await_live_cost(api, await_run(api, "RUNNING", "helix"))
        (server,) = rig.servers_on(home.folder())
        assert rig.beyond_loopback([server, psutil.Process(child.pid)]) == []
        child.kill()
    await_run(api, "CRASHED", "helix")
    monkeypatch.setenv("SINOFLOW_PREFECT", "on")
    assert rig.computed(as_flow("study", flows.run, scan).record) == []
    await_run(api, "COMPLETED", "study")
    await_stages(api, await_run(api, "COMPLETED", "helix", 2), cached=6)
    rig.until(lambda: not rig.servers_on(home.folder()), "the server to leave")
    assert not any(home.folder("runs").iterdir())


def test_a_server_that_does_not_answer_costs_only_a_warning(scan, monkeypatch, capsys):
    from sinoflow.flows.tracking.server import listen

    with listen("127.0.0.1", 0) as closed:
        monkeypatch.setenv("PREFECT_API_URL", f"http://127.0.0.1:{closed.getsockname()[1]}/api")
    assert flows.run(scan, until="lut", prefect=True).artifacts["lut"].is_whole()
    assert "went on without it" in capsys.readouterr().err


def test_the_service_as_people_use_it(scan):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("needs chromium on PATH")
    shutil.copytree("helix", "in/first")
    Path("in/<b>bad {x}.toml").write_text(scan.read_text().replace("[recon]", "[recno]"))
    flags = "--watch", "in", "--interval", 8, "--settle", 1, "--port", 0
    with rig.started("serve", *flags, stdout=subprocess.PIPE, env=ON) as service:
        prefect, dask = (service.stdout.readline().split()[-1] for _ in range(2))
        api = home.find_server()
        assert api.dashboard == prefect
        first = await_run(api, "COMPLETED", "first")
        assert "'recon'" in await_run(api, "FAILED", "<b>bad {x}")["state"]["message"]
        await_stages(api, first, cached=0)
        image = rig.image_in("sinoflow-out/first")

        with browser_page(chromium) as page:
            asked = []
            page.on("request", lambda request: asked.append(request.url))
            _look_at(page, f"{prefect}/v2/runs/flow-run/{first['id']}")
            page.goto(f"{prefect}/v2/deployments/deployment/{first['deployment_id']}/run")
            page.get_by_role("textbox", name="scan", exact=True).fill(
                str(Path("in/first").resolve())
            )
            page.get_by_role("button", name="Select redo").click()
            page.get_by_role("option", name="reconstruct").click()
            page.get_by_role("button", name="Select redo").get_by_text("reconstruct").wait_for()
            page.wait_for_timeout(1500)  # the form takes in its fields after a pause
            with page.expect_response("**/create_flow_run") as sent:
                page.get_by_role("button", name="Submit").click()
            assert sent.value.ok, sent.value.text()
            await_stages(api, await_run(api, "COMPLETED", "first", 2), cached=4)
            assert all(url.startswith((prefect, "data:", "blob:")) for url in asked)
            assert page.goto(dask).ok
        assert np.array_equal(rig.image_in("sinoflow-out/first"), image)

        endless = {"parameters": {"scan": str(scan), "settings": [ENDLESS]}}
        run = api.call(f"/deployments/{first['deployment_id']}/create_flow_run", endless)
        await_live_cost(api, run)
        api.call(f"/flow_runs/{run['id']}/set_state", {"state": {"type": "CANCELLING"}})
        await_run(api, "CANCELLED", "helix")
        rig.until(lambda: not rig.leftovers(Path("sinoflow-store")), "the work to stop")

        ours = psutil.Process(service.pid)
        assert rig.beyond_loopback([ours, *ours.children()]) == []
        assert len(runs_in(api, "COMPLETED", "first")) == 2
        service.send_signal(signal.SIGKILL)
    rig.until(lambda: not rig.servers_on(home.folder()), "the server to leave")
    states = json.loads(Path("sinoflow-out/watched.json").read_text()).values()
    assert sorted(entry["state"] for entry in states) == ["completed", "failed"]


def _look_at(page, address):
    page.goto(address)
    page.get_by_text("Completed", exact=True).first.wait_for()
    page.get_by_role("tab", name="Task Runs").click()
    for stage in rig.STAGES:
        page.get_by_role("link", name=stage, exact=True).first.wait_for()
    page.screenshot(path="stages.png")
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("The image").click()
    picture = page.locator("img[src^='data:image/jpeg']").first
    picture.wait_for()
    assert picture.evaluate("image => image.decode().then(() => image.naturalWidth)") > 500
    page.screenshot(path="preview.png")
