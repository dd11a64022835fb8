"""The manual's programs that put our flows and tasks to a user's own use, run as they stand."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from sinoflow import flows
from tests.flows import rig, servers

pytestmark = pytest.mark.long

PAGE = Path(__file__).parents[3] / "docs/prefect.md"


@pytest.fixture
def python(scan, api, tmp_path):
    """Runs Python as a user of Prefect does, and returns what it prints."""
    env = servers.users_environment(tmp_path / "prefect")

    def run(*arguments):
        with rig.process(*arguments, env=env, stdout=subprocess.PIPE) as child:
            printed = child.communicate(timeout=400)[0]
        assert child.returncode == 0, printed
        return printed

    for name, text in re.findall(r"^```py\n# (\S+)\n(.*?)^```", PAGE.read_text(), re.S | re.M):
        Path(name).write_text(text)
    return run


def test_three_scans_are_mapped_over_two_threads(scan, api, python):
    for name in "abc":
        counts = shutil.copytree(scan.parent, Path("scans", name)) / "counts.npy"
        np.save(counts, np.load(counts) + ord(name))
    python("nightly.py")
    run = api.runs()[0]
    assert run["state_name"] == "Completed"
    for name in "abc":
        alone = flows.run(f"scans/{name}", store="other", prefect=False).image.parent
        assert np.array_equal(rig.image_in(f"images/{name}"), rig.image_in(alone))

    def solvers():
        return [task["name"] for task in api.of(run, "task_runs")].count("reconstruct")

    rig.until(lambda: solvers() == 3, "the stages as tasks of the user's flow")


def test_single_stages_and_a_whole_flow_serve_in_a_users_flow(api, python):
    assert "(180, 48, 6)" in python("checked.py", "helix")
    subflow, outer = api.runs()[:2]
    api.await_tasks(outer, ingest="Completed", calibrate="Completed")
    api.await_stages(subflow, cached=2)
    assert subflow["parent_task_run_id"] and rig.image_in("result").any()


def test_a_task_computes_the_inputs_that_the_store_lacks(scan, api, python):
    text = Path("checked.py").read_text()
    Path("alone.py").write_text(text.replace("ingest.submit(work)", "None"))
    assert "ingest.submit(work)" in text and "(180, 48, 6)" in python("alone.py", "helix")


def test_a_flow_is_deployed_on_a_users_work_pool(scan, api, python, tmp_path):
    python("-m", "prefect", "work-pool", "create", "recon", "--type", "process")
    python("deploy.py")
    paths = {"out": str(tmp_path / "result"), "store": str(tmp_path / "store")}
    run = api.start("ct/lab", scan=str(scan), settings=["recon.strength=2"], **paths)
    python("-m", "prefect", "worker", "start", "--pool", "recon", "--run-once")
    api.await_stages(api.await_state(run, "Completed"), cached=0)
    alone = flows.run(scan, settings=["recon.strength=2"], prefect=False).image.parent
    assert np.array_equal(rig.image_in("result"), rig.image_in(alone))
