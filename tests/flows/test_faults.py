"""The faults in the manual's table, with Prefect and without. `engine/` has its server's death."""

import json
import os
import resource
import shutil
import signal
import subprocess
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from sinoflow import flows
from sinoflow.pipeline.solve import driver
from tests.flows import rig, servers

STORE = Path("sinoflow-store")
# The command line with a checkpoint after each iteration.
EAGER = (
    "import sinoflow.flows.cli.main as c, sinoflow.pipeline.solve.driver as d;"
    "d.CHECKPOINT_GAP_S, d.CHECKPOINT_SHARE = 0, 1; c.main()"
)


@pytest.fixture(autouse=True, params=["plain", pytest.param("prefect", marks=pytest.mark.long)])
def server(request):
    if request.param == "plain":
        yield None
        return
    api = request.getfixturevalue("api")
    before = api.runs()[:1]
    yield api
    assert api.runs()[0]["id"] not in [run["id"] for run in before]


def has_checkpoint():
    return any((STORE / "checkpoints").glob("*"))


@pytest.mark.long
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_goes_on_to_the_same_image(scan, number, server):
    endless = "run", "helix", "--set", "recon.iterations=1000000"
    with rig.process("-c", EAGER, *endless, stderr=subprocess.PIPE) as child:
        rig.until(has_checkpoint, "a checkpoint")
        child.send_signal(number)
        told = child.communicate()[1]
    assert child.returncode == (1 if number == signal.SIGINT else -number)
    assert "Traceback" not in told
    if server and number == signal.SIGINT:
        server.await_run("helix", "Cancelled")
    saved = rig.iterations_saved(STORE)
    settings = [f"recon.iterations={saved + 2}"]
    resumed = flows.run(scan, settings=settings, until="reconstruct")
    unbroken = flows.run(scan, settings=settings, until="reconstruct", store="other")
    assert resumed.record["settings"]["resumed_after"] == saved
    images = [run.artifacts["reconstruct"].read("image") for run in (resumed, unbroken)]
    assert np.array_equal(*images)
    assert rig.leftovers(STORE) == []


@pytest.mark.long
def test_two_runs_at_once_do_the_work_once(scan):
    with ExitStack() as held:
        children = [
            held.enter_context(
                rig.started("run", scan, "--json", "--out", "a", stdout=subprocess.PIPE)
            )
            for _ in range(2)
        ]
        records = [json.loads(child.communicate()[0]) for child in children]
    assert sorted(rig.computed(records[0]) + rig.computed(records[1])) == sorted(rig.STAGES)
    assert [child.returncode for child in children] == [0, 0]
    assert np.array_equal(rig.image_in("a"), rig.image_in(flows.run(scan).image.parent))


@pytest.mark.parametrize("fault", ["flipped", "chunk gone", "deleted", "attribute"])
def test_a_damaged_artifact_is_recomputed_in_the_same_run(scan, fault):
    whole = flows.run(scan, until="start")
    image, path = whole.artifacts["start"].read("image"), whole.artifacts["calibrate"].path
    chunk = path / "divisor/c/0/0"
    if fault == "flipped":
        chunk.write_bytes(chunk.read_bytes()[::-1])
    elif fault == "chunk gone":
        chunk.unlink()
    elif fault == "deleted":
        shutil.rmtree(path)
    else:
        text = (path / "zarr.json").read_text()
        assert ": 600" in text
        (path / "zarr.json").write_text(text.replace(": 600", ": 700"))
    again = flows.run(scan, until="start", redo="start")
    assert rig.computed(again.record) == ["calibrate", "start"]
    assert np.array_equal(again.artifacts["start"].read("image"), image)


def test_a_raw_file_changed_in_place_is_noticed(scan, monkeypatch):
    monkeypatch.setattr("sinoflow.pipeline.store.digests.SETTLED_S", 0.0)
    flows.run(scan, until="ingest")
    assert any((STORE / "digests").iterdir())
    counts = scan.parent / "counts.npy"
    before = counts.stat()
    with counts.open("r+b") as file:
        file.seek(-4, os.SEEK_END)
        file.write(b"\7\0\0\0")
    os.utime(counts, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert flows.run(scan, until="ingest").artifacts["ingest"].read("views")[-1, -1, -1] == 7


def test_a_raw_file_that_changes_under_its_stage_fails_the_run(scan):
    counts, lock = scan.parent / "counts.npy", ExitStack()
    lock.enter_context(servers.held(scan, STORE, "ingest"))
    with lock, rig.started("run", scan, stderr=subprocess.PIPE) as child:
        rig.until(lambda: any(STORE.glob("locks/run.*")), "the run to have its keys")
        np.save(counts, np.load(counts)[::-1])
        lock.close()
        told = child.communicate()[1]
    assert child.returncode == 1 and "changed while ingest" in told and "Traceback" not in told
    assert not any(STORE.glob("artifacts/*"))


def test_a_full_disk_ends_in_a_message_and_the_next_run_succeeds(scan, server):
    def cap():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    flows.run(scan, until="calibrate", store="other")  # the kernels are compiled without the cap
    no_bytecode = {"PYTHONDONTWRITEBYTECODE": "1"}  # under the cap Python would write broken files
    failed = rig.sinoflow("run", scan, "--until", "calibrate", preexec_fn=cap, env=no_bytecode)
    assert failed.returncode == 1 and "disk is full" in failed.stderr
    assert "Traceback" not in failed.stderr and rig.leftovers(STORE) == []
    if server:
        run = server.await_run("helix", "Failed")
        assert "disk is full" in run["state"]["message"]
        assert server.await_tasks(run, ingest="Failed")["ingest"]["run_count"] == 1
    assert rig.computed(flows.run(scan, until="calibrate").record) == ["ingest", "calibrate"]


@pytest.mark.long
def test_worker_processes_give_the_same_image_though_one_is_killed(scan, monkeypatch, server):
    monkeypatch.setattr(driver, "CHECKPOINT_GAP_S", 0)
    monkeypatch.setattr(driver, "CHECKPOINT_SHARE", 1e9)
    choices = {"settings": ["recon.iterations=6"], "until": "reconstruct"}
    local = flows.run(scan, store="other", **choices).artifacts["reconstruct"].read("image")
    with rig.dask_workers(2) as client:
        victim = min(client.run(os.getpid).values())

        def kill():
            rig.until(has_checkpoint, "a checkpoint")
            os.kill(victim, signal.SIGKILL)

        threading.Thread(target=kill, daemon=True).start()
        run = flows.run(scan, scheduler=client.scheduler.address, **choices)
    assert any("worker was lost" in warning for warning in run.record["warnings"])
    if server:
        tasks = server.await_tasks(server.runs()[0], reconstruct="Completed")
        assert tasks["reconstruct"]["run_count"] == 1  # Dask has made up for it, not a retry
    assert run.record["settings"]["slabs"] == 2 and "resumed_after" not in run.record["settings"]
    image = run.artifacts["reconstruct"].read("image")
    assert np.linalg.norm(image - local) < 1e-5 * np.linalg.norm(local)
