"""Frames of one scan, with every fault: decay, dead time, randoms and scatter."""

import csv
import json

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import xarray as xr
import zarr

from sinoflow import flows
from sinoflow.pipeline.errors import InputError
from tests.flows import rig
from tests.flows.test_pet import image_of, reconstruct, simulate
from tests.flows.test_pet_quantitative import RING
from tests.pipeline.pet.scanners import voxel_centres
from tests.viewing import Viewing

WATER = {"shape": "cylinder", "size_mm": [80, 70, 60], "centre_mm": [4, -3, 0], "mu_per_mm": 0.0096}
FRAMES = "data.frames_s=[[0, 0.1], [0.1, 1], [1, 2], [2, 3.5], [4, 6]]"
FORMATS = "output.formats=['dicom', 'tiff', 'ome-zarr']"


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    return simulate(
        tmp_path_factory.mktemp("frames"),
        {"arrays": [RING]},
        [WATER | {"bq_per_ml": 2e4}],
        {"size": [26, 24, 16], "voxel_mm": [4, 4, 4]},
        simulation={
            "duration_s": 6,
            "half_life_s": 2,
            "scatter": True,
            "coincidence_window_ns": 40,
        },
        normalisation={
            "shapes": [WATER | {"size_mm": [98, 98, 80], "bq_per_ml": 2e4}],
            "duration_s": 2,
        },
        dead_time={"tau_ns": 3500},
        recon={},
    )


@pytest.fixture(scope="module")
def result(scan):
    return reconstruct(scan, FRAMES, FORMATS, until=None, out=scan.parent / "out")


def levels(result):
    """Each frame's mean in the water, over the truth."""
    frames, (x, y, z) = (
        result.artifacts["reconstruct"].read("frames"),
        voxel_centres(image_of(result).grid),
    )
    return frames[:, (np.hypot(x - 4, y + 3) < 27) & (abs(z) < 21)].mean(axis=1) / 2e4


def rows_of(result):
    with (result.out / "frames.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.long
def test_a_source_that_decays_and_blinds_the_blocks_is_flat(scan, result):
    rows = rows_of(result)
    assert float(rows[0]["lost_share"]) > 0.2 and float(rows[-1]["decay_factor"]) > 5
    assert levels(result)[1:] == pytest.approx(1, abs=0.03)
    assert levels(result)[0] == pytest.approx(1, abs=0.05)
    assert result.record["warnings"] == []
    randoms = [int(row["delayeds"]) / int(row["prompts"]) for row in rows]
    assert randoms[1] > 3 * randoms[-1]


@pytest.mark.long
def test_without_the_correction_the_early_frames_are_low(scan):
    text = scan.read_text().replace("[dead_time]\ntau_ns = 3500.0\n", "").replace("singles =", "# ")
    (plain := scan.with_name("plain.toml")).write_text(text)
    found = levels(reconstruct(plain, FRAMES))
    assert found[1] < 0.87 * found[-1]


@pytest.mark.long
def test_the_singles_follow_from_the_delayeds_too(scan, result):
    (own := scan.with_name("delayeds.toml")).write_text(scan.read_text().replace("singles =", "# "))
    found = reconstruct(own, FRAMES, "dead_time.coincidence_window_ns=40", until="dead_time")
    lost = [each.artifacts["dead_time"].attrs["lost"] for each in (found, result)]
    assert lost[0] == pytest.approx(lost[1], abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("settings", [[], ["recon.method=negml", "recon.randoms=delayeds"]])
def test_a_frame_is_the_image_of_its_time_window(scan, settings):
    frame = reconstruct(scan, FRAMES, *settings).artifacts["reconstruct"].read("frames", 2)
    alone = image_of(reconstruct(scan, "data.time_window_s=[1, 2]", *settings)).values
    assert np.sqrt(np.mean((frame - alone)[3:-3] ** 2)) < 0.03 * np.sqrt(np.mean(alone**2))
    assert frame.sum() == pytest.approx(alone.sum(), rel=0.015)


@pytest.mark.long
def test_every_format_holds_all_frames(result):
    frames, out = result.artifacts["reconstruct"].read("frames"), result.out
    np.testing.assert_array_equal(nibabel.load(out / "image.nii").get_fdata().T, frames)
    with tifffile.TiffFile(out / "image.tif") as file:
        assert file.series[0].axes == "TZYX"
        np.testing.assert_array_equal(file.asarray(), frames)
    np.testing.assert_array_equal(zarr.open_group(out / "image.ome.zarr", mode="r")["0"], frames)
    slices = [pydicom.dcmread(path) for path in sorted((out / "image-dicom").iterdir())]
    assert [item.ImageIndex for item in slices] == list(range(1, 81))
    item = slices[4 * 16 + 7]
    assert (item.SeriesType[0], item.NumberOfTimeSlices, item.NumberOfSlices) == ("DYNAMIC", 5, 16)
    assert "DTIM" in item.CorrectedImage and abs(item.ActualFrameDuration - 2000) <= 1
    assert item.DecayFactor == pytest.approx(4 * np.log(2) / 0.5, rel=1e-3)
    values = item.pixel_array[::-1, ::-1] * item.RescaleSlope
    np.testing.assert_allclose(values, frames[4, 7], atol=item.RescaleSlope)


@pytest.mark.long
def test_the_frames_play_in_the_report_with_their_curve(result, browser):
    page = browser.new_page()
    page.goto((result.out / "report.html").as_uri())
    viewer = Viewing(page)
    viewer.set("frame", 3)
    assert viewer.captions[0].startswith("frame 4: 2 to 3.5 s")
    (x, y, z), values = viewer.point(0, 0.5, 0.5, click=True)
    grid, frames = image_of(result).grid, result.artifacts["reconstruct"].read("frames")
    at = [int(abs(grid.axis_mm(axis) - mm).argmin()) for axis, mm in enumerate((x, y, z))]
    assert next(iter(values.values())) == pytest.approx(frames[3, at[2], at[1], at[0]], rel=1e-3)
    curve = page.evaluate("""Bokeh.index.roots.flatMap(view => view.model.renderers ?? [])
        .filter(own => own.glyph?.type === "Line")
        .map(own => [...own.data_source.data.y]).at(-1)""")
    assert curve == pytest.approx(frames[:, at[2], at[1], at[0]], rel=1e-3)
    viewer.control("play").click()
    page.locator(".panels figcaption", has_text="frame 2:").first.wait_for()


@pytest.mark.long
def test_a_cluster_gives_the_same_frames_and_the_plan_counts_them(scan, result):
    frames = result.artifacts["reconstruct"].read("frames")
    with rig.dask_workers(2) as client:
        remote = reconstruct(scan, FRAMES, redo="reconstruct", scheduler=client.scheduler.address)
    np.testing.assert_allclose(remote.artifacts["reconstruct"].read("frames"), frames, atol=20)
    plans = [flows.plan(scan, store=scan.parent / "none", settings=own) for own in ([], [FRAMES])]
    assert plans[1].seconds > plans[0].seconds and plans[1].memory_bytes > plans[0].memory_bytes
    assert {"frames", "frame_scatter"} < {stage["name"] for stage in plans[1].stages}


@pytest.mark.long
def test_a_series_is_repeated_saved_given_and_compared(scan, result, tmp_path):
    store, frames = scan.parent / "store", result.artifacts["reconstruct"].read("frames")
    again = flows.run(result.out / "run.json", store=store, out=tmp_path / "again", prefect=False)
    assert all(stage["cached"] for stage in again.record["stages"])
    for stage in "reconstruct", "export":
        saved = flows.save(stage, tmp_path / f"{stage}.zarr", result=result)
        np.testing.assert_array_equal(xr.open_datatree(saved, engine="zarr")["frames"], frames)
        with pytest.raises(InputError, match="holds 5 frames"):
            reconstruct(scan, f"given.{stage}={saved}", until=None)
    for stage in "frames", "dead_time", "frame_scatter":
        assert flows.open_stage(stage, result=result).attrs["stage"] == stage
    other = reconstruct(scan, FRAMES, "recon.post_filter_mm=8", until=None, out=tmp_path / "smooth")
    compared = rig.sinoflow(
        "compare", result.out, other.out, "--json", "--out", tmp_path / "c.html"
    )
    assert "export: frames" in json.dumps(json.loads(compared.stdout))


@pytest.mark.long
def test_frames_that_are_short_or_empty_are_named(scan):
    found = reconstruct(scan, "data.frames_s=[[1, 1.0000001], [2, 2.003], [5, 9]]", until=None)
    text = " ".join(found.record["warnings"])
    assert "frame 3 (5 to 9 s) has 1 s" in text and "Frame 1: It has no prompts" in text
    assert "Frame 2: The counts are too few" in text
    assert levels(found)[[0, 2]] == pytest.approx([0, 1], abs=0.05)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["data.frames_s=[[0, 3], [2, 5]]"], r"frames_s: numbers 1 and 2, .* overlap"),
        (["data.frames_s=[[4, 5], [0, 1]]"], "out of order"),
        (["data.frames_s=[[0, 2], [2, 2]]"], "not as a start and a duration"),
        (["data.frames_s=[[0, 2], [40, 50]]"], "frame 2, 40 to 50 s, lies outside the data"),
        ([FRAMES, "data.duration_s=6"], "Remove duration_s"),
        ([FRAMES, "data.time_window_s=[0, 3]"], "Remove time_window_s"),
        ([FRAMES, "data.gates.count=4"], "frames_s does not work with gates"),
        (["data.gates.count=4"], "has no gating tags. Give a signal"),
        (["dead_time.tau_ns=300"], r"Give data\.singles, or set dead_time\.coincidence_window_ns"),
        (["dead_time={tau_ns=300, coincidence_window_ns=4}"], "has no delayeds"),
        (["recon.positron_range=true"], r"Set patient\.nuclide"),
        (["recon.prior=bowsher"], r"Give recon\.guide"),
    ],
)
def test_bad_settings_get_a_message_that_names_the_cause(small, settings, words):
    with pytest.raises(InputError, match=words):
        reconstruct(small, *settings)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return simulate(
        tmp_path_factory.mktemp("small"), {"arrays": [RING]}, simulation={"duration_s": 6}
    )
