"""`sinoflow compare`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from sinoflow import flows
from sinoflow.flows.cli.main import dispatch
from sinoflow.pipeline.errors import InputError
from tests.flows import rig

FBP = "recon={method = 'fbp'}"


@pytest.fixture
def run(scan):
    return lambda out, *settings, of=scan: flows.run(of, out=out, settings=[FBP, *settings])


def test_it_names_the_setting_the_stage_and_how_far_each_array_moved(run, capsys):
    run("a"), run("b", "calibrate.hardening=[1.1]")
    assert dispatch(["compare", "a", "b/run.json", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["settings"] == {"calibrate.hardening": [[], [1.1]]}
    assert found["parts_at"] == "calibrate" and found["stages"]["ingest"] == "same"
    assert found["arrays"]["calibrate: line_integrals"]["relative_rms"] == pytest.approx(0.1)
    assert found["arrays"]["calibrate: blank"]["largest"] == 0
    apart = rig.image_in("b").astype(float) - rig.image_in("a")
    image = found["arrays"]["export: image"]
    truth = np.sqrt((apart**2).mean()), abs(apart).max(), apart.mean()
    assert (image["rms"], image["largest"], image["mean"]) == pytest.approx(truth)
    page = Path("a-vs-b/compare.html").read_text()
    assert (page.count('class="viewer"'), page.count('class="plots"')) == (1, 3)
    assert dispatch(["compare", "a", "b"]) == 0
    assert "The runs part at calibrate. The same in both: ingest." in capsys.readouterr().out


def test_files_count_by_their_content(run, scan):
    first, copy = run("a"), run("b", of=shutil.copytree("helix", "copy"))
    same = flows.compare(first, copy)
    assert (same.settings, same.parts_at, same.arrays) == ({}, None, {})
    np.save("helix/counts.npy", np.load("helix/counts.npy") + 1)
    other = flows.compare(first, run("c"))
    assert list(other.settings) == ["data.counts"] and other.parts_at == "ingest"
    assert other.arrays["ingest: counts"].mean == 1
    assert flows.compare("c", "a").arrays["ingest: counts"].mean == -1  # though they are unsigned


def test_without_the_store_the_images_are_compared_where_both_grids_lie(run):
    run("a"), run("b", "image.size=[40, 36, 8]")
    shutil.rmtree("sinoflow-store")
    found = flows.compare("a", "b", out="page")
    assert found.parts_at == "lut" and len(found.warnings) == 3
    image = found.arrays["export: image"]
    assert "resampled" in image.note and image.relative_rms < 1e-4


def test_runs_that_cannot_be_compared_are_refused(run, pet_scan):
    flows.run(pet_scan, out="pet", until="ingest"), run("ct")
    with pytest.raises(InputError, match="One run is ct and the other pet"):
        flows.compare("ct", "pet")
    with pytest.raises(InputError, match=r"helix/run\.json does not exist"):
        flows.compare("ct", "helix")
