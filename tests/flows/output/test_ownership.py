"""In --out, a command replaces and removes only what it wrote."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pydicom
import pytest
import zarr

from sinoflow.flows.cli.main import dispatch
from sinoflow.flows.output import delivery
from sinoflow.flows.output.folder import write_whole
from sinoflow.flows.service.inbox import Inbox
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.report.page import page
from tests.flows import rig

ALL = "--set", 'output.formats=["dicom","tiff","ome-zarr"]', "--set", "output.hu=true"
THIN = "--set", "image.size=[40,36,5]"
PLAIN = {"image.nii", "report.html", "run.json", "scan.toml"}
PET = """
format = 1
modality = "pet"
simulation = {duration_s = 1}
shapes = [{shape = "cylinder", size_mm = [20, 16, 6], bq_per_ml = 1e3, mu_per_mm = 0.01}]
scanner = {arrays = [{blocks = [12, 1], crystals = [5, 2], crystal_mm = [4, 4, 9], radius_mm = 40}]}
"""


def files_in(folder):
    """The content of each file, but for our records."""
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    names = {path.relative_to(folder).as_posix(): path for path in paths}
    return {n: path.read_bytes() for n, path in names.items() if not n.startswith(".sinoflow/")}


def put(path, text="the user's"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def as_of_the_first_release(folder):
    """That release wrote no record, no spec into a result, and no comment into a simulated one."""
    shutil.rmtree(Path(folder, ".sinoflow"))
    if Path(folder, "run.json").exists():
        Path(folder, "scan.toml").unlink(missing_ok=True)
    edits = {"run.json": (r'"version": ".*"', '"version": "0.1.0"'), "scan.toml": (r"#.*\n", "")}
    for name, edit in edits.items():
        if (path := Path(folder, name)).exists():
            times = path.stat()
            path.write_text(re.sub(*edit, path.read_text()))
            os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))


def copied_without_record_or_times(folder):
    """As `cp FOLDER/* out/` does it."""
    shutil.rmtree(Path(folder, ".sinoflow"))
    for path in sorted(Path(folder).rglob("*")):
        path.touch()


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


@pytest.fixture
def run(scan, store):
    def call(*flags):
        fixed = "run", "helix", "--out", "out", "--set", "recon.method=fbp", "--store", str(store)
        assert dispatch([*fixed, *flags]) == 0

    return call


@pytest.fixture
def refused(capsys):
    """Checks that a command names a file of out/ and the cure, and changes nothing."""

    def call(name, *arguments):
        before = files_in("out")
        assert dispatch([*arguments, "--out", "out"]) == 2
        told = capsys.readouterr().err
        assert f"out/{name} " in told and "Move it away" in told
        assert files_in("out") == before and not Path("sinoflow-store/artifacts").exists()

    return call


@pytest.mark.parametrize(
    "name",
    [
        *sorted(PLAIN - {"scan.toml"}),
        "image.tif",
        "image-dicom/slice-00003.dcm",
        "image.ome.zarr/0/c/0/0/0",
    ],
)
def test_a_users_file_with_a_results_name_stops_the_run_before_any_work(scan, refused, name):
    put(f"out/{name}", "{}")
    refused(name, "run", "helix", *ALL)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("sweep.html", "sweep helix recon.strength=1,2"),
        ("2-2/image.nii", "sweep helix recon.strength=1,2"),
        ("look.html", "look helix"),
        ("study.json", "study patchwork --tiny"),
        ("data/counts.npy", "demo ct"),
        ("data/events.h5", "demo pet"),
    ],
)
def test_the_other_commands_refuse_a_users_file_too(scan, refused, name, command):
    put(f"out/{name}")
    refused(name, *command.split())


def test_the_service_refuses_a_users_watched_json(tmp_path):
    put(tmp_path / "watched.json", '["films"]')
    with pytest.raises(InputError, match=r"watched\.json"):
        Inbox(tmp_path / "in", tmp_path, 0)


@pytest.mark.parametrize("recorded", [True, False], ids=["recorded", "of release 0.1.0"])
def test_a_rerun_removes_our_stale_files_and_keeps_the_users(run, recorded):
    run(*ALL)
    if not recorded:
        as_of_the_first_release("out")
    zarr.open_group("out/image.ome.zarr").create_group("labels").create_array("a", data=np.ones(3))
    for name in "image-dicom/contours.dcm", ".image.nii.partial/notes", ".run.json.partial":
        put(f"out/{name}")
    words = "labels", "contours", "partial"
    theirs = {n: data for n, data in files_in("out").items() if any(w in n for w in words)}

    run(*ALL, *THIN)
    assert len(list(Path("out/image-dicom").glob("slice-*"))) == 5
    assert np.allclose(
        zarr.open_group("out/image.ome.zarr")["0"][:].T, 5e4 * rig.image_in("out") - 1e3, atol=0.01
    )
    run()
    assert set(files_in("out")) == PLAIN | set(theirs)
    run("--until", "start")
    assert set(files_in("out")) == {"run.json", *theirs}
    assert len(theirs) == 6 and theirs.items() < files_in("out").items()


@pytest.mark.parametrize("recorded", [True, False], ids=["recorded", "of release 0.1.0"])
@pytest.mark.parametrize("name", ["image.nii", "report.html"])
def test_a_result_that_the_user_has_edited_is_the_users(run, refused, recorded, name):
    run()
    if not recorded:
        as_of_the_first_release("out")
    Path("out", name).write_bytes(edited := Path("out", name).read_bytes() + b" ")
    os.utime(f"out/{name}", (later := Path("out/run.json").stat().st_mtime + 1, later))
    refused(name, "run", "helix")
    run("--until", "start")
    assert files_in("out").keys() == {name, "run.json"} and files_in("out")[name] == edited
    assert (name in Path("out/run.json").read_text()) == recorded


def test_unrecorded_results_are_known_without_their_store(run, store):
    run(*ALL)
    as_of_the_first_release("out")
    shutil.rmtree(store / "artifacts")
    run("--until", "ingest")
    assert set(files_in("out")) == {"run.json"}


def test_outputs_that_are_links_are_delivered_through_them(run):
    put("pacs/contours.dcm")
    Path("out").mkdir()
    os.symlink("../pacs", "out/image-dicom")
    os.symlink("../pacs/volume.nii", "out/image.nii")
    run(*ALL)
    run(*ALL, *THIN)
    slices = {f"slice-{n:05}.dcm" for n in range(1, 6)}
    assert set(files_in("pacs")) == {"contours.dcm", "volume.nii", *slices}
    assert pydicom.dcmread("pacs/slice-00001.dcm").SliceLocation == -4
    assert Path("out/image.nii").is_symlink() and rig.image_in("out").shape == (40, 36, 5)
    run()
    assert set(files_in("pacs")) == {"contours.dcm", "volume.nii"}
    assert Path("out/image-dicom").is_symlink()


def test_a_delivery_killed_at_any_rename_is_cleared_up_by_the_next(tmp_path):
    def deliver(out, text, *names):
        delivery.Delivery(out, "run").deliver(dict.fromkeys((*names, "run.json"), text))

    class Killed(BaseException):
        pass

    for renames in range(5):
        out, left = tmp_path / str(renames), iter(range(renames))
        deliver(out, b"first", "a", "stale/b")

        def replace(source, target, out=out, left=left):
            if next(left, None) is None:
                shutil.copytree(out, tmp_path / f"{out.name}-killed")  # as no handler has run
                raise Killed
            os.replace(source, target)

        with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
            patch.setattr(Path, "replace", replace)
            deliver(out, b"second", "a", "new/c")
        out = tmp_path / f"{renames}-killed"
        if marker := files_in(out).get("run.json"):
            assert files_in(out)["a"] == marker
        deliver(out, b"third", "a")
        assert files_in(out) == {"a": b"third", "run.json": b"third"}


@pytest.mark.parametrize(
    ("spec", "name"),
    [(rig.HELIX, "counts.npy"), (rig.HELIX, "scan.toml"), (PET, "events.h5"), (PET, "mu.nii")],
    ids=lambda text: text[-10:].strip(),
)
def test_a_simulation_never_replaces_real_data(scan, refused, spec, name):
    put("spec.toml", spec)
    put(f"out/{name}")
    refused(name, "simulate", "spec.toml")


def test_a_real_scan_is_not_taken_for_an_unrecorded_simulation(scan, refused):
    shutil.copytree("helix", "out", ignore=shutil.ignore_patterns("truth.nii", ".sinoflow"))
    put("spec.toml", rig.HELIX)
    refused("scan.toml", "simulate", "spec.toml")


@pytest.mark.parametrize("recorded", [True, False], ids=["recorded", "of release 0.1.0"])
def test_a_simulation_replaces_its_own_files_until_the_user_edits_one(scan, refused, recorded):
    put("spec.toml", rig.HELIX)
    for views in 20, 30:
        views_set = f"simulation.views={views}"
        assert dispatch(["simulate", "spec.toml", "--out", "out", "--set", views_set]) == 0
        assert len(np.load("out/counts.npy")) == views
        if not recorded:
            as_of_the_first_release("out")
    spec = Path("out/scan.toml")
    spec.write_text(spec.read_text().replace("iterations = 3", "iterations = 9"))
    os.utime(spec, (later := spec.stat().st_mtime + 5, later))
    refused("scan.toml", "simulate", "spec.toml")


def test_an_artifact_is_exported_again_but_not_over_another(run, store, capsys):
    run()
    show = "store", "show", "--store", str(store), "--out", "arrays"
    assert dispatch([*show, "start"]) == dispatch([*show, "start"]) == 0
    before = files_in("arrays")
    assert dispatch([*show, "reconstruct"]) == 2 and "arrays/image.npy" in capsys.readouterr().err
    assert files_in("arrays") == before and {"image.npy", "image.nii"} <= before.keys()


def test_a_page_replaces_an_unrecorded_one_of_ours_but_not_an_edited_one(tmp_path):
    path = tmp_path / "look.html"
    path.write_text(page("old", []))
    write_whole(path, page("new", []))
    path.write_text(edited := path.read_text().replace("<h1>new", "<h1>mine"))
    with pytest.raises(InputError, match="has changed since"):
        write_whole(path, page("newer", []))
    assert path.read_text() == edited and "<h1>mine" in edited


def test_an_array_changed_with_zarr_is_recomputed_and_leaves_no_wrong_image(scan, capsys):
    def run(*flags):
        assert dispatch(["run", "helix", "--out", "out", "--set", "recon.method=fbp", *flags]) == 0
        return json.loads(Path("out/run.json").read_text())

    key, image = run()["stages"][1]["key"], rig.image_in("out").copy()
    for flags in ("--redo", "start"), ():
        zarr.open_array(f"sinoflow-store/artifacts/{key}/divisor", mode="r+")[:] *= 2
        assert dispatch(["store", "verify"]) == 1 and key in capsys.readouterr().out
        record = run(*flags)
        assert rig.computed(record)[0] == "calibrate"
        assert sum("calibrate was damaged" in text for text in record["warnings"]) == 1
        assert np.array_equal(rig.image_in("out"), image)
    assert dispatch(["store", "verify"]) == 0


@pytest.mark.parametrize("store_is_kept", [True, False])
def test_an_edited_result_in_a_plain_copy_is_the_users(run, refused, store, store_is_kept):
    run()
    Path("out/image.nii").write_bytes(Path("out/image.nii").read_bytes()[:-4] + b"mine")
    copied_without_record_or_times("out")
    if not store_is_kept:
        shutil.rmtree(store / "artifacts")
    refused("image.nii", "run", "helix")


def test_real_counts_in_a_plain_copy_of_a_simulation_are_the_users(scan, refused):
    shutil.copytree("helix", "out")
    np.save("out/counts.npy", np.ones((3, 3, 3)))
    copied_without_record_or_times("out")
    put("spec.toml", rig.HELIX)
    refused("scan.toml", "simulate", "spec.toml")


@pytest.mark.parametrize("recorded", [True, False], ids=["recorded", "of release 0.1.0"])
def test_a_folder_with_one_edited_file_stays_whole(run, recorded):
    run(*ALL)
    if not recorded:
        as_of_the_first_release("out")
    zarr.open_array("out/image.ome.zarr/0", mode="r+")[0] = 5
    put("out/image-dicom/slice-00002.dcm")
    theirs = {name: data for name, data in files_in("out").items() if "/" in name}
    run()
    assert files_in("out").keys() == PLAIN | theirs.keys()
    assert theirs.items() < files_in("out").items()


def test_a_folder_that_was_moved_away_and_linked_back_is_the_users(run):
    run(*ALL)
    Path("out/image-dicom").rename("archive")
    os.symlink("../archive", "out/image-dicom")
    before = files_in("archive")
    run()
    assert files_in("archive") == before and "image-dicom" in Path("out/run.json").read_text()


@pytest.mark.parametrize(
    ("name", "target"),
    [("image-hu.nii", "image.nii"), ("image.nii", "image.nii"), ("image-dicom", "../share/x/y")],
)
def test_a_link_that_leads_astray_is_refused_before_any_work(scan, capsys, name, target):
    Path("out").mkdir()
    os.symlink(target, f"out/{name}")
    assert dispatch(["run", "helix", "--out", "out", *ALL]) == 2
    assert f"out/{name} " in capsys.readouterr().err
    assert not Path("share").exists() and not Path("sinoflow-store/artifacts").exists()


def test_our_folder_gives_way_to_our_file_and_back_but_the_users_does_not(tmp_path):
    deep, flat = {"a.zarr/0/0/0": b"1", "a.zarr/0/0/1": b"2"}, {"a.zarr/0/0": b"3"}
    for files in deep, flat, deep:
        delivery.Delivery(tmp_path, "run").deliver(files)
        assert files_in(tmp_path) == files
    put(tmp_path / "a.zarr/0/0/notes.txt")
    with pytest.raises(InputError, match="will not overwrite"):
        delivery.Delivery(tmp_path, "run").deliver(flat)
    assert deep.items() < files_in(tmp_path).items()
