"""What the user knows, as keys of a spec: `support`, `upper_per_mm`, `start` and `weights`."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from distributed import Client

from sinoflow import flows
from sinoflow.flows.cli.main import dispatch
from sinoflow.pipeline import InputError, reconstruct_ct, voxelise
from sinoflow.pipeline.parallel import slabbing, spilling
from sinoflow.tasks.ct import slabs
from tests.benchmarks import limited_arc
from tests.flows import rig
from tests.flows.test_ct import run, write
from tests.scans import GRID, MU, SHAPES, TURN, counts_of, rms, scanner

CONE = scanner("cone", TURN[::3] + 7, 24, channel_offset=0.25, row_offset=1.5)
TRUTH = voxelise(SHAPES, GRID, "mu_per_mm")
RECON = {"support": "Mask.nii", "upper_per_mm": 0.035, "start": "First.npy", "iterations": 3}


def save_mask(mask):
    nibabel.Nifti1Image(mask.T.astype(np.uint8), GRID.affine).to_filename("Mask.nii")


@pytest.fixture(autouse=True)
def known(tmp_path, monkeypatch):
    """A scan with all four keys, whose files have their axes as (channel, view, row)."""
    monkeypatch.chdir(tmp_path)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, CONE.shape)
    weights[5:9, 3:11, 60:64] = 0
    counts = np.where(weights > 0, counts_of(CONE), 7)
    data = {"weights": "w.npy", "axes": ["channel", "view", "row"]}
    write(counts.transpose(2, 0, 1), CONE, data, recon=RECON)
    np.save("w.npy", weights.transpose(2, 0, 1))
    np.save("First.npy", TRUTH)
    save_mask(TRUTH > 0)
    return counts, weights


def test_files_give_the_image_of_arrays_and_only_a_changed_one_reruns_its_stage(known):
    assert dispatch(["run", "scan.toml", "--out", "one"]) == 0
    image, record = run(scan="one/run.json")
    assert not rig.computed(record) and not record["warnings"]
    assert {"data.weights", "recon.support", "recon.start"} <= set(record["inputs"])
    assert "Rays left out by data.weights" in Path("one/report.html").read_text()
    keys = RECON | {"support": TRUTH > 0, "start": Path("First.npy"), "weights": known[1]}
    np.testing.assert_allclose(
        image, reconstruct_ct(CONE, GRID, known[0], 1e5, **keys).image, atol=1e-6
    )
    assert not image[TRUTH == 0].any() and rms(image - TRUTH) < 0.03 * MU
    assert run("recon.iterations=4")[1]["settings"]["resumed_after"] == 3
    save_mask((TRUTH > 0) & (GRID.axis_mm(0) < 50))
    record = run("recon.iterations=5")[1]
    assert rig.computed(record) == ["reconstruct", "export"]
    assert "resumed_after" not in record["settings"] and "matter outside" in record["warnings"][0]


def test_a_protocol_starts_from_an_earlier_result_in_hu():
    lying = ["patient.position=FFP", "output.hu=true"]
    earlier = flows.run("scan.toml", out="ward/earlier", settings=lying)
    Path("ward/again.toml").write_text('[recon]\nstart = "earlier/image-hu.nii"\niterations = 0\n')
    again = flows.run("scan.toml", protocol="ward/again.toml", settings=lying[:1])
    one, other = (nibabel.load(own.image).get_fdata() for own in (earlier, again))
    np.testing.assert_allclose(other, one, atol=1e-7)


@pytest.mark.long
def test_slabs_on_disk_and_on_a_cluster_give_the_same_image(monkeypatch, tmp_path):
    def image(store, **choices):
        settings = ["recon.statistics=poisson", "recon.subsets=2", "recon.slabs=2"]
        done = flows.run(
            "scan.toml", settings=settings, store=store, until="reconstruct", **choices
        )
        return done.artifacts["reconstruct"].read("image")

    whole = image("whole")
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **local) as client:
        remote = image(tmp_path / "remote", scheduler=client.scheduler.address)
    np.testing.assert_allclose(remote, whole, atol=MU / 1e4)
    monkeypatch.setattr(spilling, "LEAST_BYTES", 1 << 10)
    monkeypatch.setattr(slabs, "slabbing_for", lambda *_: slabbing.Slabbing(3, spills=True))
    np.testing.assert_allclose(image("spilled"), whole, atol=MU / 1000)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("stage", ["ingest", "calibrate"])
def test_a_saved_stage_keeps_the_weights(stage):
    image = run()[0]
    assert dispatch(["store", "save", stage, "--out", "saved.zarr"]) == 0
    np.testing.assert_allclose(run(f"given.{stage}=saved.zarr")[0], image, atol=1e-6)


def test_the_plan_refuses_bad_files_and_counts_good_ones(capsys):
    def refusal(*settings):
        assert dispatch(["plan", "scan.toml", *(f"--set={own}" for own in settings)]) == 2
        return capsys.readouterr().err

    def memory_bytes(start):
        settings = f"recon.start={start}", "image.size=[152, 120, 96]", "image.voxel_mm=[1, 1, 0.3]"
        assert dispatch(["plan", "scan.toml", "--json", *(f"--set={own}" for own in settings)]) == 0
        return json.loads(capsys.readouterr().out)["memory_bytes"]

    assert memory_bytes("Mask.nii") >= memory_bytes("fbp") + 4 * 152 * 120 * 96
    np.save("bad.npy", -np.load("w.npy"))
    assert "data.weights" in (text := refusal("data.weights=bad.npy")) and "bad.npy holds -" in text
    assert "but the image has (12, 60, 76)" in refusal("recon.start=w.npy")
    Path("cut.nii").write_bytes(Path("Mask.nii").read_bytes()[:900])
    assert "recon.support" in (text := refusal("recon.support=cut.nii")) and "too short" in text
    nibabel.Nifti1Image(np.ones((4, 4, 4)), np.eye(4) + 500 * np.eye(4, k=3)).to_filename("far.nii")
    assert "lies beside" in refusal("recon.support=far.nii")
    assert "lies beside" in refusal("recon.start=far.nii")


@pytest.mark.parametrize("key", ["support", "start"])
def test_pet_refuses_the_files(pet_scan, key):
    with pytest.raises(InputError, match=f"recon.*{key}"):
        flows.run(pet_scan, settings=[f"recon.{key}=Mask.nii"])


@pytest.mark.long
def test_the_measured_disc_from_60_degrees_matches_the_full_scan(shared_data):
    folder = shared_data / "fan-htc2022"
    spec = limited_arc.write_spec(folder / limited_arc.LIMITED, Path.cwd())
    image, record = run(scan=spec)
    assert limited_arc.correlation(image[0], limited_arc.published(folder)) > 0.9
    assert not [text for text in record["warnings"] if text.startswith("recon.")]
