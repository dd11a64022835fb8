"""Scans that do not fit their memory. The small ones here are made to spill by a tiny base."""

import contextlib
import errno
import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import zarr

from sinoflow import flows
from sinoflow.flows.cli.main import dispatch
from sinoflow.flows.output import preview
from sinoflow.pipeline import InputError
from sinoflow.pipeline.formats import volume
from sinoflow.pipeline.parallel import slabbing, spilled, spilling
from sinoflow.pipeline.solve import driver
from sinoflow.pipeline.store import locks
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.pipeline.store.store import Store
from sinoflow.tasks.ct import slabs
from tests.benchmarks.capped import watched
from tests.benchmarks.large_scans import simulated
from tests.flows import rig

HU = 0.02 / 1000


@pytest.fixture(scope="session")
def scans(tmp_path_factory):
    """Gives a scan by its beam: 32 voxels across and 48 along."""
    folder = tmp_path_factory.mktemp("beams")
    return lambda beam: simulated(folder, beam, 32, 48, 36)


@pytest.fixture
def cut_into(monkeypatch, tmp_path):
    """Makes each stage spill in so many slabs, or with 0 not at all."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(spilling, "LEAST_BYTES", 1 << 10)

    def cut(count):
        chosen = lambda *_: slabbing.Slabbing(count, spills=True)  # noqa: E731
        monkeypatch.setattr(slabs, "slabbing_for", chosen if count else slabbing.slabbing_for)

    return cut


def solved(scan, *settings, store="store", **choices):
    run = flows.run(scan, settings=settings, store=store, until="reconstruct", **choices)
    return run.artifacts["reconstruct"].read("image"), run.record


def worst_slice_hu(one, other):
    return np.sqrt(np.mean(np.square(one - other), axis=(1, 2))).max() / HU


SHORT = "recon.iterations=4", "recon.subsets=3"  # with a snapshot


@pytest.mark.parametrize("tilt_deg", [1, 30])
def test_posed_views_give_the_same_image_from_slabs_on_disk(scans, cut_into, tilt_deg):
    settings = *SHORT, f"geometry.axis_tilt_deg={tilt_deg}", "calibrate.poses=false"
    free, record = solved(scans("cone-10"), *settings)
    assert record["settings"]["kernel"] == "posed"
    cut_into(3)
    cut, record = solved(scans("cone-10"), *settings, redo="start")
    assert record["settings"]["slabs_on_disk"] and worst_slice_hu(cut, free) < 1


@pytest.mark.parametrize("beam", ["parallel", "fan", "cone-10", "helical"])
def test_the_image_does_not_depend_on_the_slabs_or_on_the_disk(scans, cut_into, beam):
    free, record = solved(scans(beam), *SHORT)
    cut_into(5)
    capped, own = solved(scans(beam), *SHORT, redo="start")
    assert own["settings"]["slabs"] == 5 and own["passes"] == pytest.approx(record["passes"])
    assert worst_slice_hu(capped, free) < 0.05
    assert own["costs"] == pytest.approx(record["costs"], rel=1e-3)
    assert rig.leftovers(Path("store")) == []


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        "method=svrg",
        "method=os-sqs prior=median-root",
        "method=os-momentum resolution_fwhm_mm=1.2",
        "method=am strength=2",
        "method=mltr patches=4",
        "method=mlem",
        "method=pcg subsets=1",
        "method=admm subsets=1",
        "statistics=poisson",
        "detector_blur_mm=1",
    ],
)
def test_every_method_that_takes_slabs_spills_and_goes_on_in_other_slabs(scans, cut_into, settings):
    """The image is a region, so a coarse grid lies around it."""
    keys = ["recon.subsets=3", "image.size=[12,10,24]", *(f"recon.{s}" for s in settings.split())]
    free, _ = solved(scans("cone-10"), *keys, "recon.iterations=3", store="free")
    for count, iterations in (3, 2), (2, 3):
        cut_into(count)
        capped, record = solved(scans("cone-10"), *keys, f"recon.iterations={iterations}")
    assert record["settings"]["resumed_after"] == 2 and worst_slice_hu(capped, free) < 0.5


@pytest.mark.parametrize("beam", ["cone-10", "helical"])
def test_a_checkpoint_serves_a_run_with_other_memory(scans, cut_into, beam):
    unbroken, _ = solved(scans(beam), "recon.subsets=3", "recon.iterations=6", store="other")
    for count, iterations in (0, 1), (3, 4), (2, 5), (0, 6):
        cut_into(count)
        image, record = solved(scans(beam), "recon.subsets=3", f"recon.iterations={iterations}")
    assert record["settings"]["resumed_after"] == 5 and worst_slice_hu(image, unbroken) < 0.05


@pytest.mark.parametrize("has_links", [True, False])
def test_a_full_disk_loses_only_the_iteration_under_way(scans, cut_into, monkeypatch, has_links):
    def refused(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if not has_links:
        monkeypatch.setattr("os.link", refused)
    cut_into(3)
    unbroken, _ = solved(scans("cone-10"), "recon.subsets=3", "recon.iterations=5", store="other")
    write = spilled.Spilled.of

    def failing(*arguments):
        if any(Path("store/checkpoints").glob("*")) and rig.iterations_saved(Path("store")) == 4:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(*arguments)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(spilled.Spilled, "of", failing)
        solved(scans("cone-10"), "recon.subsets=3", "recon.iterations=5")
    assert (
        rig.leftovers(Path("store")) == []
        and dispatch(["store", "verify", "--store", "store"]) == 0
    )
    image, record = solved(scans("cone-10"), "recon.subsets=3", "recon.iterations=5")
    assert record["settings"]["resumed_after"] == 4 and np.array_equal(image, unbroken)


@pytest.mark.parametrize("setting", ["data.crop_rows=[3,30]", "data.crop_channels=[7,25]"])
def test_fdk_does_not_depend_on_the_slabs_at_the_detectors_ends(scans, cut_into, setting):
    def first_image():
        run = flows.run(scans("cone-10"), settings=[setting], until="start", redo="start")
        return run.artifacts["start"].read("image")

    whole = first_image()
    cut_into(5)
    assert abs(first_image() - whole).max() < 0.02 * HU


def test_a_store_works_without_flock(scan, monkeypatch):
    def absent(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    Path("elsewhere/out/.sinoflow").mkdir(parents=True)
    with contextlib.chdir("elsewhere"):  # where the same name has flock
        assert locks._has_flock(Path("out/.sinoflow"))
    monkeypatch.setattr("fcntl.flock", absent)
    Path("out/.sinoflow").mkdir(parents=True)
    assert not locks._has_flock(Path("out/.sinoflow"))
    store = Store(Path("sinoflow-store"))
    with store.scratch_files("0" * 24) as anothers:
        assert flows.run(scan, out="out", settings=["recon.method=fbp"]).image.exists()
        assert anothers.exists()
    dead = "import os, pathlib; from sinoflow.pipeline.store import locks; "
    dead += "locks._has_flock = lambda _: False; "
    dead += "held = locks.Locks(pathlib.Path('sinoflow-store/locks')).hold('k'); "
    subprocess.run([sys.executable, "-c", dead + "held.__enter__(); os._exit(0)"], check=True)
    rig.until(lambda: not store.locks.is_held("k"), "a dead process's lock to be broken", 10)


def test_a_few_slices_read_only_their_rows(tmp_path, monkeypatch):
    scan, read, rows = simulated(tmp_path, "cone", 32, 96, 24), Artifact.read, set()
    flows.run(scan, store=tmp_path / "store", until="calibrate")

    def noting(artifact, name, index=...):
        if getattr(name, "name", name) == "views":
            rows.update(np.arange(96)[index[1]].tolist())
        return read(artifact, name, index)

    monkeypatch.setattr(Artifact, "read", noting)
    solved(scan, "image.size=[32,32,2]", "recon.iterations=1", store=tmp_path / "store")
    assert 47 in rows and len(rows) < 16


def test_the_calibrated_arrays_are_read_from_an_artifact_that_does_not_store_them(scan):
    run = flows.run(scan, until="calibrate")
    artifact, counts = run.artifacts["calibrate"], np.load(scan.parent / "counts.npy")
    whole = artifact.read("line_integrals")
    np.testing.assert_allclose(whole.transpose(0, 2, 1), np.log(1e5 / counts), atol=0.01)
    assert artifact.shape("counts") == whole.shape and "counts" in artifact.arrays
    assert artifact.size_bytes < whole.nbytes / 3 and "scatter" not in artifact
    for index in (
        7,
        -1,
        np.s_[3:9],
        np.s_[::-7, 5],
        np.s_[[9, 2, 2], :, 1:3],
        np.s_[..., 4],
        np.s_[5:5],
    ):
        assert np.array_equal(artifact.read("line_integrals", index), whole[index])


def test_damaged_frames_behind_a_calibration_are_read_again(scan):
    whole = flows.run(scan, until="start")
    image, chunk = (
        whole.artifacts["start"].read("image"),
        whole.artifacts["ingest"].path / "views/c/0/0/0",
    )
    chunk.write_bytes(b"\0" * 9 + chunk.read_bytes()[9:])  # its checksum stays
    again = flows.run(scan, until="start", redo="start")
    assert rig.computed(again.record) == ["ingest", "start"]
    assert np.array_equal(again.artifacts["start"].read("image"), image)


def test_pruning_the_frames_prunes_their_calibration(scan, capsys):
    run = flows.run(scan, until="lut")
    most = run.artifacts["calibrate"].size_bytes + run.artifacts["lut"].size_bytes + 1
    assert dispatch(["store", "prune", "--max-size", f"{most}B"]) == 0
    assert [run.artifacts[name].path.exists() for name in ("ingest", "calibrate", "lut")] == [
        0,
        0,
        1,
    ]


@pytest.mark.parametrize("position", ["HFS", "FFP", "LFS"])
def test_files_that_are_written_in_blocks_are_those_written_whole(scan, monkeypatch, position):
    settings = ["recon={method='fbp'}", "output.hu=true", f"patient.position={position}"]
    settings += ["output.formats=['tiff', 'ome-zarr']"]
    flows.run(scan, out="whole", settings=settings)
    monkeypatch.setattr(volume, "BLOCK_VOXELS", 5000)
    flows.run(scan, out="blocks", settings=settings, redo="export")
    for name in "image.nii", "image-hu.nii", "image.tif":
        assert Path("whole", name).read_bytes() == Path("blocks", name).read_bytes()
    nibabel.save(nibabel.load("blocks/image.nii"), "again.nii")
    assert Path("again.nii").read_bytes() == Path("blocks/image.nii").read_bytes()
    turned = nibabel.as_closest_canonical(nibabel.load("blocks/image-hu.nii")).get_fdata().T
    assert np.array_equal(tifffile.imread("blocks/image.tif"), turned)
    assert np.array_equal(zarr.open_group("blocks/image.ome.zarr")["0"][:], turned)


def test_a_preview_lies_in_out_while_the_run_lasts(scan, monkeypatch, capsys):
    monkeypatch.setattr(preview, "GAP_S", 0)
    assert dispatch(["run", "helix", "--out", "out", "--set", "recon.iterations=9"]) == 0
    assert re.search(r"preview +After iteration \d is in out/preview.png", capsys.readouterr().err)
    assert not Path("out/preview.png").exists()
    Path("out/preview.png").write_text("mine")
    assert dispatch(["run", "helix", "--out", "out", "--redo", "reconstruct"]) == 0
    assert Path("out/preview.png").read_text() == "mine"


@pytest.mark.parametrize("command", ["run", "plan", "look", "simulate"])
def test_too_little_memory_is_refused_at_once_with_the_least_that_does(scan, command, capsys):
    Path("sim.toml").write_text(rig.HELIX)
    words = [command, "sim.toml" if command == "simulate" else "helix", "--memory"]
    out = ["--out", "out"] * (command != "plan")
    assert dispatch([*words, "200MB", *out]) == 2
    least = re.search(r"--memory is 200 MB. .* is --memory (\d+)MB", capsys.readouterr().err)
    assert not any(Path().glob("*/artifacts")) and not any(Path().glob("out/*.*[!w]"))
    assert dispatch([*words, f"{int(least[1]) - 11}MB", *out]) == 2
    assert dispatch([*words, f"{least[1]}MB", *out]) == 0


def test_a_laboratorys_scan_is_planned_for_a_small_machine(tmp_path, monkeypatch):
    """1,500 views of 2,000 × 2,000, in a file that is one great hole."""
    monkeypatch.setattr("sinoflow.flows.planning._check_disk", lambda *_: None)
    monkeypatch.setattr("sinoflow.pipeline.ct.needs.FEW_VOXELS", 1 << 40)
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.uint16, (1500, 2000, 2000))
    (tmp_path / "scan.toml").write_text(
        'format = 1\nmodality = "ct"\ndata = {counts = "a.npy", flat = 60000}\n[geometry]\n'
        'beam = "cone"\nsource_to_axis_mm = 200\nsource_to_detector_mm = 1134\n'
        "channel_mm = 0.2\nangle_step_deg = 0.24\n"
    )
    with pytest.raises(InputError, match="smallest that would do") as refusal:
        flows.plan(tmp_path, memory="1GB", store=tmp_path / "store")
    assert refusal.value.plan.spills and refusal.value.plan.least_memory_bytes < 4e9
    with pytest.raises(InputError, match="'ifbp' holds the whole scan"):
        flows.plan(tmp_path, memory="8GB", settings=["recon.method=ifbp"])


@pytest.mark.long
def test_a_killed_run_keeps_to_its_cap_and_its_disk_and_goes_on_to_the_same_image(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    scan = simulated(tmp_path, "cone-10", 192, 192, 48)
    settings = ["recon.iterations=5", "recon.subsets=3"]
    free, _ = solved(scan, *settings, store="free")
    flags = ["--memory", "520MB", "--set", settings[0], "--set", settings[1]]
    plan = json.loads(rig.sinoflow("plan", scan, "--json", *flags).stdout)
    with rig.started("run", scan, "--out", "out", *flags, stderr=subprocess.DEVNULL) as child:
        rig.until(lambda: any(Path("sinoflow-store/checkpoints").glob("*")), "a checkpoint")
        child.send_signal(signal.SIGKILL)
    used = watched(
        ["run", scan, "--out", "out", "--json", *flags], tmp_path, ["sinoflow-store", "out"]
    )
    record = json.loads(used.output)
    assert (
        plan["spills"] and record["settings"]["slabs"] > 1 and record["settings"]["resumed_after"]
    )
    assert used.peak_bytes < 520e6 and rig.leftovers(Path("sinoflow-store")) == []
    image = Artifact(Path("sinoflow-store/artifacts", record["stages"][4]["key"])).read("image")
    assert worst_slice_hu(image, free) < 0.05
    assert used.disk_bytes < (scan.parent / "counts.npy").stat().st_size + 8 * image.nbytes


@pytest.mark.long
def test_many_slabs_of_a_wide_cone_converge_on_workers_to_the_image_of_one(tmp_path):
    """It has the cone and the fan of a laboratory's scan, so each slab shares rays with many."""
    scan, settings = simulated(tmp_path, "cone-10", 16, 96, 24, wide_mm=6), ["recon.subsets=2"]
    one, record = solved(scan, *settings, "recon.iterations=5", store=tmp_path / "one")
    with rig.dask_workers(2) as client:
        many, own = solved(
            scan,
            *(*settings, "recon.iterations=5", "recon.slabs=12"),
            store=tmp_path / "many",
            scheduler=client.scheduler.address,
        )
    assert own["settings"]["slabs"] == 12 and worst_slice_hu(many, one) < 0.01
    assert own["costs"] == pytest.approx(record["costs"], rel=1e-4)


@pytest.mark.long
def test_pet_goes_on_from_one_core_to_workers_and_gives_the_same_image(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "CHECKPOINT_GAP_S", 0)
    monkeypatch.setattr(driver, "CHECKPOINT_SHARE", 1e9)
    (tmp_path / "sim.toml").write_text(rig.PET)
    scan, store = flows.simulate(tmp_path / "sim.toml", tmp_path / "pet"), tmp_path / "store"
    early, late = (("recon.method=auto", f"recon.iterations={count}") for count in (2, 5))
    one, _ = solved(scan, *late, store=store)
    solved(scan, *early, store=store, workers=1, redo="reconstruct")  # it ends with a snapshot
    for key in [s["key"] for s in flows.plan(scan, settings=late, store=store).stages[-2:]]:
        Store(store).remove(key)
    with rig.dask_workers(2) as client:
        many, record = solved(scan, *late, store=store, scheduler=client.scheduler.address)
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(counts.values()) > 0.1 * max(counts.values())
    assert record["settings"]["resumed_after"] == 2
    assert np.linalg.norm(many - one) < 1e-3 * np.linalg.norm(one)
