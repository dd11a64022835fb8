"""Many scans in one command, and the protocol that they share."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from sinoflow import flows
from sinoflow.flows import batching
from sinoflow.flows.cli.main import dispatch
from sinoflow.flows.scans import load
from sinoflow.pipeline.errors import InputError
from tests.flows import rig


def put(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)
    return path


def test_a_bad_scan_stops_no_other_and_all_are_in_the_table_and_the_index(scan, capsys):
    shutil.copytree("helix", "b #<i>")
    put("bad/scan.toml", scan.read_text())
    put("p.toml", "[recon]\nmethod = 'fbp'")
    command = ["run", "helix", "bad", "b #<i>", "helix/scan.toml", "out", "--protocol", "p.toml"]
    assert dispatch([*command, "--out", "out"]) == 2
    rows = [re.split(r"  +", line) for line in capsys.readouterr().out.splitlines()[1:]]
    assert [row[:2] for row in rows] == [
        ["helix", "done"],
        ["bad", "bad input"],
        ["b #<i>", "done"],
    ]
    assert "counts.npy" in rows[1][-1] and not Path("out/bad").exists()
    alone = flows.run(scan, settings=["recon.method=fbp"], out="alone", store="other")
    np.testing.assert_array_equal(rig.image_in("out/b #<i>"), rig.image_in("alone"))
    index = Path("out/index.html").read_text()
    assert index.count("<img") == 2 == index.count('class="warning"') and "<i>" not in index
    assert 'href="b%20%23%3Ci%3E/report.html"' in index and alone.record["run"] in index


def test_an_unknown_failure_stops_no_other_either(scan, monkeypatch, capsys):
    def flaky(path, *rest):
        return 1 / 0 if path.name == "odd" else load(path, *rest)

    monkeypatch.setattr(batching, "load", flaky)
    assert dispatch(["run", "odd", "helix", "--until", "ingest", "--json"]) == 1
    odd, helix = json.loads(capsys.readouterr().out)
    assert (odd["state"], odd["run"], helix["state"]) == ("failed", None, "done")
    assert "ZeroDivisionError" in odd["error"] and Path("batch-out/helix/run.json").exists()


def test_scans_of_one_name_get_folders_of_their_own(scan):
    places = "a/x/scan.toml", "b/x/scan.toml", "b/x.toml", "index.html/scan.toml", ".y/scan.toml"
    text = scan.read_text().replace("counts.npy", str(scan.parent / "counts.npy"))
    batch = flows.run_batch([put(place, text) for place in places], out="out", until="ingest")
    names = [item.name for item in batch.items]
    assert names[:3] + names[4:] == ["a-x", "b-x", "x.toml", "y"] and names[3] != "index.html"
    assert all(Path("out", name, "run.json").exists() for name in names)


def test_what_would_fail_every_scan_is_refused_at_once(scan, capsys):
    put("typo.toml", "[recon]\nstrenght = 2")
    put("range.toml", "[recon]\nstrength = -2")
    put("mine/index.html", "mine")
    causes = {
        "--protocol typo.toml": "typo.toml: recon: unknown key 'strenght'. Did you mean",
        "--protocol range.toml": "range.toml: recon.strength: must be greater",
        "--protocol gone.toml": "gone.toml does not exist",
        "--set strength": "table.key=value",
        "--set recon.strenght=2": "--set: recon: unknown key 'strenght'",
        "--out mine": "index.html",
    }
    for flags, cause in causes.items():
        assert dispatch(["run", "helix", "other", *flags.split()]) == 2
        printed = capsys.readouterr()
        assert cause in printed.err and not printed.out
    assert not Path("batch-out").exists() and Path("mine/index.html").read_text() == "mine"


def test_a_protocol_lies_between_the_scan_and_the_settings(scan):
    text = "[RECON]\nIterations = 7\nstrength = 2\n[geometry]\nangles_deg = 'angles.txt'"
    spec = load(scan, ["recon.strength=3"], put("lab/p.toml", "\ufeff" + text)).spec
    assert (spec.recon.iterations, spec.recon.strength, spec.recon.subsets) == (7, 3, 3)
    assert spec.geometry.angles_deg.path == Path("lab/angles.txt").absolute()
    assert spec.geometry.angle_step_deg is None
    with pytest.raises(InputError, match=r"pet\.toml does not suit the CT of .*'scatter'"):
        load(scan, (), put("pet.toml", "[recon]\nscatter = false"))


def test_a_protocol_completes_a_scanners_files_and_serves_a_sweep(scan):
    tables = scan.read_text().replace('counts = "counts.npy"', "")
    tables = tables.replace("[geometry]", "[geometry]\nchannel_offset = 0\nrow_mm = 4")
    found = flows.plan("helix/counts.npy", protocol=put("p.toml", tables))
    assert found.stages == flows.plan(scan).stages
    put("p.toml", "[recon]\nmethod = 'fbp'\ncutoff = 0.3")
    assert dispatch(["sweep", "helix", "recon.cutoff=0.5,1", "--protocol", "p.toml"]) == 0
    recon = json.loads(Path("helix-sweep/1-0.5/run.json").read_text())["spec"]["recon"]
    assert (recon["method"], recon["cutoff"]) == ("fbp", 0.5)


@pytest.mark.long
def test_after_a_kill_the_same_command_goes_on(tmp_path):
    scans = [rig.simulate(tmp_path / f"s{n}", f"simulation.seed={n}") for n in range(4)]
    command = "run", *scans, "--out", "out", "--json"
    with rig.started(*command, cwd=tmp_path, stderr=subprocess.DEVNULL) as child:
        rig.until((tmp_path / "out/s1-helix/run.json").exists, "the second scan")
        child.kill()
    assert not (tmp_path / "out/index.html").exists()
    items = json.loads(rig.sinoflow(*command, cwd=tmp_path).stdout)
    computed = [rig.computed(item["run"]) for item in items]
    assert computed[:2] == [[], []] and computed[3] == rig.STAGES
    assert not rig.leftovers(tmp_path / "sinoflow-store")


@pytest.mark.long
def test_a_batch_is_one_flow_of_flows_with_a_task_for_a_given_stage(scan, api):
    flows.save("calibrate", "helix/p.zarr", result=flows.run(scan, prefect=False))
    put("helix/given.toml", scan.read_text() + "\n[given]\ncalibrate = 'p.zarr'")
    put("helix/wrong.toml", scan.read_text() + "\n[given]\nstart = 'p.zarr'")
    batch = flows.run_batch(["helix/wrong.toml", "helix/given.toml", "gone"], out="out")
    assert [item.state for item in batch.items] == ["bad input", "done", "bad input"]
    parent, child = api.await_run("3 scans", "Failed"), api.await_run("given", "Completed")
    assert api.await_run("wrong", "Failed")["parent_task_run_id"] and child["parent_task_run_id"]
    assert not parent["parent_task_run_id"] and "1 done" in parent["state"]["message"]
    states = dict.fromkeys(rig.STAGES[1:], "Completed")
    assert set(api.await_tasks(child, **states)) == set(states)
