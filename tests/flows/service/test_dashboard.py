"""An operator's day in the dashboard. A service is slow to start, so these tests share one."""

import json
from pathlib import Path

import httpx
import numpy as np
import pytest

from sinoflow import flows
from tests.flows import rig, servers
from tests.flows.servers import ENDLESS
from tests.flows.service import browser

pytestmark = pytest.mark.long

PASSWORD = "two words"
STORE = Path("sinoflow-store")


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    browser.need_chromium()
    with servers.service(tmp_path_factory.mktemp("service"), password=PASSWORD) as running:
        yield running
        assert "Traceback" not in running.told, running.told


@pytest.fixture(scope="module")
def board(service):
    with browser.dashboard(service.api, PASSWORD) as opened:
        yield opened
        assert all(url.startswith(("http://127.0.0.1:", "data:", "blob:")) for url in opened.asked)


@pytest.fixture(autouse=True)
def in_the_services_folder(service, monkeypatch):
    """A test that fails leaves no run that the next would wait for."""
    monkeypatch.chdir(service.folder)
    yield
    for run in service.api.runs():
        if run["state_type"] == "RUNNING":
            service.api.set_state(run, "CANCELLING")


@pytest.fixture(scope="module")
def first(service, helix):
    """The finished run of the watched scan a/scan1, beside b/scan1 with other data."""
    other = rig.simulate(service.folder / "made", "simulation.seed=7").parent
    service.drop(helix, "a/scan1")
    service.drop(other, "b/scan1")
    service.api.await_run("b/scan1", "Completed")
    return service.api.await_run("a/scan1", "Completed")


def test_a_rerun_from_the_form_keeps_every_result(service, board, first):
    before = {name: rig.image_in(f"sinoflow-out/{name}").copy() for name in ("a/scan1", "b/scan1")}
    assert not np.array_equal(*before.values())
    run = service.api.await_state(board.rerun(Path("in/a/scan1").absolute(), 2.5), "Completed")
    service.api.await_stages(run, cached=4)
    for name, image in before.items():
        assert np.array_equal(rig.image_in(f"sinoflow-out/{name}"), image)
    flows.run("in/a/scan1", out="alone", store="other", settings=["recon.strength=2.5"])
    assert np.allclose(rig.image_in("sinoflow-out/a/scan1-run2"), rig.image_in("alone"), atol=1e-6)
    board.go("runs")
    for name in "a/scan1", "a/scan1-run2, strength=2.5", "b/scan1":
        board.listed(name).get_by_text("Completed").wait_for()


def test_a_finished_run_is_one_click_from_its_report(board, first):
    page = board.open_run(first)
    with page.context.expect_page() as opened:
        page.get_by_role("link", name="a/scan1/report.html").click()
    report = opened.value
    report.get_by_role("heading", name="a/scan1").wait_for()
    assert report.locator("img").first.evaluate("i => i.decode().then(() => i.naturalWidth)") > 300
    assert httpx.get(report.url, trust_env=False).status_code == 401
    report.close()


def test_a_run_shows_its_stages_and_its_picture(board, first):
    page = board.open_run(first)
    page.get_by_role("tab", name="Task Runs").click()
    for stage in rig.STAGES:
        page.get_by_role("link", name=stage, exact=True).first.wait_for()
    page.get_by_role("tab", name="Artifacts").click()
    page.get_by_text("The image").click()
    picture = page.locator("img[src^='data:image/jpeg']").first
    assert picture.evaluate("image => image.decode().then(() => image.naturalWidth)") > 500


def test_the_form_offers_the_stages_and_explains_the_settings(service, board, first):
    page = board.open_deployment("ct/reconstruct", "/run")
    for help_text in "above 1 for less noise", "The solver.", "Stop after this stage.":
        page.get_by_text(help_text).wait_for()
    page.get_by_role("textbox", name="scan", exact=True).fill("b/scan1")
    stages = [*rig.STAGES[:2], "spectrum", *rig.STAGES[2:]]
    assert board.choose("redo", "reconstruct") == ["none", *stages]
    page.get_by_role("spinbutton", name="iterations").fill("2")
    run = service.api.await_state(board.submit(), "Completed")
    service.api.await_stages(run, cached=4)
    assert len(json.loads(Path("sinoflow-out/b/scan1-run2/run.json").read_text())["costs"]) == 2


def test_the_scans_that_wait_are_shown(service, board, helix):
    names = "one", "two", "three"
    with servers.held(helix, STORE, "export"):
        service.drop(helix, *names)
        rig.until(lambda: "Running" in [service.api.runs(n)[0]["state_name"] for n in names], "one")
        board.go("runs")
        shown = [board.listed(name).inner_text() for name in names]
    assert sorted("Running" in row for row in shown) == [False, False, True]
    assert sum("Scheduled" in row for row in shown) == 2
    for name in names:
        service.api.await_run(name, "Completed")


def test_a_waiting_scan_is_queued_once_and_its_retry_is_recorded(service, helix):
    api, record = service.api, Path("sinoflow-out/watched.json")
    with servers.held(helix, STORE, "export"):
        api.await_state(api.start("ct/reconstruct", scan=str(helix), out="."), "Running")
        service.drop(helix, "late")
        before = record.read_text()
        Path("in/late/notes.md").write_text("It changes while it waits.")
        rig.until(lambda: service.await_queued("late") or record.read_text() != before, "a look")
        (run,) = api.runs("late")
        api.set_state(run, "CANCELLED")
        rig.until(lambda: service.states["late"] == "cancelled", "the record")
        Path("in/late/notes.md").write_text("It is mended for the retry.")
        api.set_state(run, "SCHEDULED")
        rig.until(lambda: service.states["late"] == "queued", "the record")
    rig.until(lambda: service.states["late"] == "completed", "the record")
    service.await_queued("late")
    assert len(api.runs("late")) == 1
    assert Path("sinoflow-out/helix/image.nii").exists()


def test_a_run_pauses_goes_on_and_is_cancelled(service, board, helix):
    api = service.api
    run = api.start("ct/reconstruct", scan=str(helix), settings=[ENDLESS], strength=None)
    api.await_live_cost(run)
    board.from_menu(run, "Pause").get_by_role("button", name="Pause Flow Run").click()
    api.await_tasks(api.await_state(run, "Suspended"), reconstruct="Cancelled")
    rig.until(lambda: not rig.leftovers(STORE), "the work to stop")
    stood = rig.iterations_saved(STORE)

    board.from_menu(run, "Resume").get_by_role("button", name="Resume").click()
    api.await_state(run, "Running")
    rig.until(lambda: api.last_iteration(run) > stood, "more iterations")
    assert api.log_of(run).count("iteration 1,") <= 1 and "Crashed" not in api.history(run)

    board.from_menu(run, "Cancel").get_by_role("button", name="Cancel Flow Run").click()
    api.await_state(run, "Cancelled")
    rig.until(lambda: not rig.leftovers(STORE), "the work to stop")
    board.open_run(run).get_by_text("Cancelled", exact=True).first.wait_for()
    assert "worker" not in api.log_of(run) + service.told


def test_a_pause_ends_at_its_timeout(service, board, helix):
    api = service.api
    run = api.start("ct/reconstruct", scan=str(helix), settings=[ENDLESS], strength=3)
    api.await_state(run, "Running")
    dialog = board.from_menu(run, "Pause")
    dialog.get_by_role("spinbutton").fill("12")
    dialog.get_by_role("button", name="Pause Flow Run").click()
    api.await_state(run, "Suspended")
    api.await_state(run, "Running")
    assert "Crashed" not in api.history(run)
    api.set_state(run, "CANCELLING")
    api.await_state(run, "Cancelled")


def test_a_pet_run_shows_its_graph_while_it_runs(service, board, pet_scan):
    api = service.api
    api.await_state(api.start("pet/reconstruct", scan=str(pet_scan), until="mumap"), "Completed")
    with servers.held(pet_scan, STORE, "ingest", "lut"):
        run = api.start("pet/reconstruct", scan=str(pet_scan))
        api.await_tasks(run, ingest="Running", lut="Running", mumap="Cached")
        page = board.open_run(run)
        page.get_by_role("tab", name="Task Runs").click()
        for stage, state in ("ingest", "Running"), ("lut", "Running"), ("mumap", "Cached"):
            board.listed(stage).get_by_text(state).wait_for()
        page.locator("canvas").first.wait_for()
    api.await_tasks(api.await_state(run, "Completed"), export="Completed")
    nodes = dict(api.http.get(f"/flow_runs/{run['id']}/graph-v2").json()["nodes"])
    shown = {n["label"]: {nodes[p["id"]]["label"] for p in n["parents"]} for n in nodes.values()}
    assert shown["ingest"] == shown["lut"] == shown["mumap"] == set()
    assert shown["randoms"] == {"ingest"} and "mumap" in shown["attenuation"]
    assert {"ingest", "lut", "attenuation", "randoms"} <= shown["reconstruct"]
    assert "reconstruct" in shown["export"]


def test_a_bad_scan_fails_once_and_its_name_stays_text(service, board, helix):
    name = "<b>bad {x}"
    Path(f"in/{name}.toml").write_text((helix / "scan.toml").read_text().replace("[recon]", "[r]"))
    service.await_queued(name)
    run = service.api.await_run(name, "Failed")
    assert run["state"]["message"].startswith("Bad input: ") and run["run_count"] == 1
    board.go("runs")
    board.listed(name).get_by_text("Failed").wait_for()
    page = board.open_run(run)
    page.get_by_text(f"{name}.toml").first.wait_for()
    assert page.locator("b", has_text="bad").count() == 0


def test_a_command_shows_up_and_all_keeps_to_loopback(service, board, helix):
    env = {"SINOFLOW_HOME": str(service.folder / "home"), "SINOFLOW_PREFECT": ""}
    assert rig.sinoflow("run", helix, "--until", "ingest", env=env).returncode == 0
    service.api.await_run("helix", "Completed")
    assert httpx.post(f"{service.api.url}/flows/filter", trust_env=False).status_code == 401
    assert board.page.goto(service.dask).ok
    assert rig.beyond_loopback(service.family()) == []
