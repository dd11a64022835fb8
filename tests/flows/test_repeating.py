"""A result says where it came from, and can be repeated from its own record."""

import json
import shutil
import tomllib
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import zarr

from sinoflow import flows
from sinoflow.flows.cli.main import dispatch
from sinoflow.pipeline.errors import InputError
from tests.flows import rig

FBP = "recon={method = 'fbp'}"
FORMATS = 'output={formats = ["dicom", "tiff", "ome-zarr"], hu = true}'


@pytest.fixture
def project(scan):
    """A folder with a scan, its result and the store."""
    shutil.move("helix", Path("project/helix"))
    np.savetxt("project/angles.txt", 6.0 * np.arange(180))
    spec = Path("project/helix/scan.toml")
    spec.write_text(
        spec.read_text().replace("angle_step_deg = 6.0", 'angles_deg = "../angles.txt"')
    )
    return flows.run(spec, out="project/results/a", store="project/store", settings=[FBP])


@pytest.mark.parametrize("file", ["run.json", "", "mine.toml"])
def test_a_run_is_repeated_after_its_project_has_moved(project, file):
    shutil.copy("project/results/a/scan.toml", "project/results/a/mine.toml")
    Path("project").rename("moved [2]")
    assert dispatch(["run", f"moved [2]/results/a/{file}"]) == 0
    out = Path({"run.json": "a-repeat", "": "a-out", "mine.toml": "mine-out"}[file])
    record = json.loads((out / "run.json").read_text())
    assert record["run"] == project.record["run"] and not record["warnings"]
    assert rig.computed(record) == rig.STAGES
    np.testing.assert_array_equal(rig.image_in(out), rig.image_in("moved [2]/results/a"))
    assert record["scan"] == ("mine" if file == "mine.toml" else "helix")


def test_a_result_that_moved_alone_finds_its_data_and_not_anothers(project):
    shutil.copytree("project/results", "other/results")
    rig.simulate(Path("other"), "simulation.seed=5")
    again = flows.run("other/results/a/run.json", store="project/store")
    [warning] = again.record["warnings"]
    assert again.record["run"] == project.record["run"]
    assert "other/helix/counts.npy differs" in warning and "project/helix/counts.npy is" in warning


def test_a_repeat_names_each_input_and_version_that_differs(project):
    np.savetxt("project/angles.txt", 6.0 * np.arange(180) + 1)
    path = Path("project/results/a/run.json")
    record = json.loads(path.read_text())
    record["version"], record["versions"]["stage start"] = "0.1.7", "1"
    path.write_text(json.dumps(record))
    versions, angles = flows.plan(path).warnings
    assert "sinoflow 0." in versions and "(then 0.1.7)" in versions and "stage start" in versions
    assert angles.startswith("geometry.angles_deg: ") and "angles.txt differs" in angles
    assert flows.run(path).record["warnings"] == [versions, angles]


def test_a_changed_repeat_chooses_its_defaults_afresh(project):
    auto, choices = "recon.method=auto", {"store": "project/store"}
    direct = flows.plan("project/helix", settings=[FBP, auto], **choices)
    assert flows.plan("project/results/a/run.json", settings=[auto], **choices) == direct


def test_a_run_that_stopped_early_is_repeated_so_far(scan):
    flows.run(scan, until="calibrate", out="early")
    assert list(flows.run("early/run.json").artifacts) == ["ingest", "calibrate"]


@pytest.mark.parametrize(
    "settings",
    [
        ["image={}"],
        ["image={voxel_mm = [3, 3, 3]}", "geometry.channel_offset=auto", "data.bin=[2, 1]"],
        ["recon={prior = 'tv', iterations = 1}"],
        ["recon={method = 'icd', strength = 2, iterations = 0}", "calibrate.hardening=[1, 0.01]"],
    ],
)
def test_the_complete_spec_leads_to_the_same_stages(scan, settings):
    first = flows.run(scan, out="out", settings=[FBP, *settings])
    again = flows.plan(shutil.copy("out/scan.toml", "out/mine.toml"))
    assert all(stage["cached"] for stage in again.stages)
    assert set(again.warnings) <= set(first.record["warnings"])
    assert tomllib.loads(Path("out/scan.toml").read_text())["recon"]["cutoff"] == 1
    assert "cutoff = 1.0 # default" in Path("out/scan.toml").read_text()


def test_the_complete_spec_never_takes_the_place_of_the_users(scan):
    before = scan.read_bytes()
    for _ in range(2):
        flows.run(scan, out="helix", settings=[FBP])
    assert scan.read_bytes() == before and "fbp" in Path("helix/scan-complete.toml").read_text()
    flows.run(scan, out="out", settings=[FBP])
    Path("out/scan.toml").write_text(mine := Path("out/scan.toml").read_text() + "# mine\n")
    [warning] = flows.run("out/scan.toml", out="out").record["warnings"]
    assert Path("out/scan.toml").read_text() == mine and warning.startswith("scan.toml in out")


def test_a_simulation_may_still_follow_a_run_into_its_folder(scan):
    flows.run(scan, out="out", settings=[FBP])
    Path("helix.toml").write_text(rig.HELIX)
    assert "simulate" in flows.simulate("helix.toml", "out").read_text()


def test_a_repeat_keeps_what_was_assumed_of_a_scanners_files(scan):
    settings = "geometry.beam=parallel", "geometry.angle_step_deg=6"
    first = flows.run("helix/counts.npy", settings=settings, out="out", until="ingest")
    assert flows.plan("out/run.json").warnings == first.record["warnings"] != []


@pytest.mark.parametrize("text", ["", "[1]", '{"format": 1}', '{"format": 2}', "{"])
def test_another_json_file_is_refused(tmp_path, text):
    (tmp_path / "run.json").write_text(text)
    with pytest.raises(InputError, match=r"run\.json.*(not a run\.json|newer)"):
        flows.plan(tmp_path / "run.json")


def test_every_file_names_its_own_scan_though_another_computed_it(scan, capsys):
    shutil.copytree("helix", "Müller <2>")
    for name in "helix", "Müller <2>":
        run = flows.run(name, out=(out := Path(f"{name}-out")), settings=[FBP, FORMATS])
        origin = {"scan": name, "release": run.record["version"], "run": run.record["run"]}
        for image in "image.nii", "image-hu.nii":
            assert json.loads(nibabel.load(out / image).header.extensions[0].content) == origin
        assert zarr.open_group(out / "image.ome.zarr", mode="r").attrs["origin"] == origin
        with tifffile.TiffFile(out / "image.tif") as tiff:
            texts = [tiff.imagej_metadata["Info"]]
        texts += [pydicom.dcmread(file).ImageComments for file in (out / "image-dicom").iterdir()]
        texts += [(out / "report.html").read_text().replace("&lt;2&gt;", "<2>")]
        assert all(value in text for text in texts for value in origin.values())
    assert not rig.computed(run.record) and not rig.leftovers(Path("sinoflow-store"))
    np.testing.assert_array_equal(rig.image_in("helix-out"), rig.image_in(out))
    assert {a.attrs["origin"]["scan"] for a in run.artifacts.values()} == {"helix"}
    assert dispatch(["store", "list"]) == 0
    assert [line.split()[-1] for line in capsys.readouterr().out.splitlines()] == ["helix"] * 6
