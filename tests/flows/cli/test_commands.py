import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from sinoflow import flows
from sinoflow.flows import planning
from sinoflow.flows.cli.main import dispatch
from tests.flows import rig


@pytest.fixture
def cli(scan, capsys):
    def call(*arguments, status=0):
        code = dispatch([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return call


def test_a_run_writes_its_files_and_recomputes_only_what_changed(cli):
    first = json.loads(cli("run", "helix", "--json").out)
    assert first == json.loads(Path("helix-out/run.json").read_text())
    assert rig.computed(first) == rig.STAGES
    assert len(first["costs"]) == 3 and first["passes"] > 3 and first["settings"]["subsets"] == 3
    assert first["spec"]["geometry"]["row_mm"] == 4
    assert rig.image_in("helix-out")[12:18, 10:16, 6:10].mean() == pytest.approx(0.02, rel=0.03)
    assert "<td>reconstruct</td>" in Path("helix-out/report.html").read_text()

    def computed(*flags):
        return rig.computed(json.loads(cli("run", "helix", "--json", *flags).out))

    assert computed() == []
    assert computed("--set", "recon.iterations=4") == ["reconstruct", "export"]
    assert computed("--redo", "start", "--until", "reconstruct") == ["start", "reconstruct"]
    assert rig.leftovers(Path("sinoflow-store")) == []


def test_plan_tells_what_is_cached_and_writes_nothing(cli):
    assert cli("plan", "helix").out.count("to run") == 6
    assert not Path("sinoflow-store").exists()
    cli("run", "helix", "--until", "calibrate")
    plan = json.loads(cli("plan", "helix", "--json").out)
    assert rig.computed(plan) == rig.STAGES[2:]
    assert min(plan["seconds"], plan["memory_bytes"], plan["disk_bytes"]) > 0


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("run absent.toml", "absent.toml"),
        ("run helix --set recon.iteration=2", "'iterations'"),
        ("run helix --set data.counts=other.npy", "helix/other.npy"),
        ("run helix --until recon", "'reconstruct'"),
        ("run helix --workers 0", "--workers"),
        ("run helix --workers 1 --scheduler x", "not both"),
        ("run helix --store s3://bucket/store", "a store is a folder"),
        ("run helix --memory lots", "as in 800MB or 4GB"),
        ("run helix --out helix/counts.npy", "--out"),
        ("run helix --store helix/counts.npy", "--store"),
        ("run helix --set image.size=[24000,24000,4000]", "memory"),
        ("run helix/counts.npy", "geometry.beam"),
        ("bench helix", "'helical'"),
        ("store list --store helix", "not a store"),
        ("store prune --older-than soon", "--older-than"),
        ("sweep helix recon.strength=1,-1", "strength"),
        ("serve --host 0.0.0.0", "SINOFLOW_PASSWORD"),
        ("serve --interval 5", "--watch"),
    ],
)
def test_bad_input_ends_with_status_2_before_any_work(cli, arguments, named):
    printed = cli(*arguments.split(), status=2)
    assert named in printed.err and printed.out == ""
    assert not Path("sinoflow-store/artifacts").exists()


def test_a_job_that_cannot_fit_the_disk_is_refused(cli, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=10_000)
    monkeypatch.setattr(planning.shutil, "disk_usage", lambda _: usage)
    assert "has 10 kB free" in cli("run", "helix", status=2).err


def test_an_output_never_overwrites_an_input(cli, scan):
    before = (scan.parent / "counts.npy").read_bytes()
    Path("out").mkdir()
    os.rename("helix/counts.npy", "out/image.nii")
    os.symlink("../out/image.nii", "helix/counts.npy")
    assert "overwrite" in cli("run", "helix", "--out", "out", status=2).err
    assert Path("out/image.nii").read_bytes() == before

    Path("out/scan.toml").write_text(rig.HELIX)
    assert "overwrite" in cli("simulate", "out/scan.toml", "--out", "out", status=2).err
    assert Path("out/scan.toml").read_text() == rig.HELIX


def test_a_name_stays_text_in_the_report_and_the_terminal(cli):
    name = "<img src=x> {y} [red]\x1b[2J"
    os.rename("helix", name)
    assert "\x1b" not in cli("run", name, "--out", name + "!").err
    report = Path(name + "!", "report.html").read_text()
    assert "&lt;img src=x&gt; {y} [red]" in report and "<img src=x" not in report


def test_init_writes_a_spec_that_runs_once_it_is_filled_in(cli):
    assert "geometry.beam" in cli("init", "helix/counts.npy").err
    text = Path("scan.toml").read_text()
    cli("init", "helix/counts.npy", status=2)
    assert Path("scan.toml").read_text() == text and "FILL IN" in text
    given = "--set", "geometry.beam=parallel", "--set", "geometry.angle_step_deg=6"
    records = [
        json.loads(cli("run", scan, *given, "--until", "calibrate", "--json").out)
        for scan in ("scan.toml", "helix/counts.npy")
    ]
    assert rig.computed(records[1]) == []
    assert any("pixel size" in warning for warning in records[1]["warnings"])


def test_the_store_can_be_listed_shown_verified_and_pruned(cli):
    cli("run", "helix", "--until", "start")
    listed = json.loads(cli("store", "list", "--json").out)
    assert [item["stage"] for item in listed] == rig.STAGES[:4]
    assert listed[1]["key"] in cli("store", "show", "start", "--out", "start").out
    assert np.array_equal(rig.image_in("start").T, np.load("start/image.npy"))
    cli("store", "show", listed[0]["key"][:8], "--out", "raw")
    assert np.array_equal(np.load("raw/views.npy"), np.load("helix/counts.npy"))

    cli("store", "verify")
    chunk = Path("sinoflow-store/artifacts", listed[3]["key"], "image/c/0/0/0")
    chunk.write_bytes(chunk.read_bytes()[::-1])
    assert listed[3]["key"] in cli("store", "verify", "--remove", status=1).out

    os.utime(Path("sinoflow-store/artifacts", listed[1]["key"]), (0, 0))
    assert "calibrate" in cli("store", "prune", "--older-than", "2d", "--dry-run").out
    assert len(json.loads(cli("store", "list", "--json").out)) == 3
    cli("store", "prune", "--older-than", "2d")
    cli("store", "prune", "--max-size", "20kB")
    assert [item["stage"] for item in json.loads(cli("store", "list", "--json").out)] == ["lut"]


@pytest.mark.long
def test_a_sweep_shares_the_stages_before_its_setting(cli):
    cli("sweep", "helix", "recon.strength=0.1,30", "--out", "sweep")
    weak, strong = Path("sweep/1-0.1"), Path("sweep/2-30")
    assert rig.computed(json.loads((strong / "run.json").read_text())) == rig.STAGES[-2:]
    assert not np.allclose(rig.image_in(weak), rig.image_in(strong), atol=1e-4)
    assert "> strength = 30</label>" in Path("sweep/sweep.html").read_text()


def test_a_checked_spec_runs_and_gives_its_artifacts(scan):
    from sinoflow.flows.scans import load

    run = flows.run(load(scan).spec, settings=["recon.method=fbp"])
    assert run.artifacts["reconstruct"].attrs["settings"]["method"] == "fbp"
    assert run.image.is_file() and not Path("helix-out").exists()
    assert all(callable(getattr(flows, name)) for name in flows.__all__)


def test_help_imports_nothing_heavy():
    with rig.process(
        "-X", "importtime", "-m", "sinoflow", "--help", stderr=subprocess.PIPE
    ) as child:
        imported = {line.rpartition("|")[2].strip() for line in child.communicate()[1].splitlines()}
    assert "sinoflow.flows.cli.main" in imported and child.returncode == 0
    assert not imported & {"numpy", "pydantic", "prefect", "rich"}
