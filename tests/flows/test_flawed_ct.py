"""A flawed scan from its files to its report, and through its saved stages."""

import dataclasses
import shlex
from pathlib import Path

import numpy as np
import pytest

from sinoflow import flows
from sinoflow.flows.cli.main import dispatch
from sinoflow.pipeline.spec.load import write_tables
from tests.flows.editing import image_of, with_given
from tests.scans import GEOMETRIES, GRID, assert_right, counts_of

CONE = GEOMETRIES["cone"]
OUTPUT = 1 + 0.4 * np.cos(np.arange(CONE.views) * np.pi / 20)[:, None, None]
KEYS = "beam", "source_to_axis_mm", "source_to_detector_mm", "channel_mm", "row_mm", "row_offset"


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(way, step_deg=3):
    rng, counts = np.random.default_rng(0), counts_of(CONE, flat=1e5 * OUTPUT) + 200
    counts[rng.random(counts.shape) < 3e-4] = 3e5
    counts[20:24] = 200
    darks = rng.normal(200, 2, (5, *CONE.shape[1:]))
    darks[3] += 1e4
    data = {
        "counts": "counts.npy",
        "dark": "dark.npy",
        "flat": "flat.npy",
        "skip_views": [[70, 72]],
    }
    flat = np.broadcast_to(200 + 1e5 * OUTPUT, CONE.shape)
    if way == "tube_ma":
        Path("ma.txt").write_text("mA\r\n" + "".join(f"{250 * v:.3f}\r\n" for v in OUTPUT.ravel()))
        data, flat = data | {"tube_ma": "ma.txt"}, np.full(CONE.shape[1:], 200 + 7e4)
    for name, values in ("counts", counts), ("dark", darks), ("flat", flat):
        np.save(name, values.astype(np.float32))
    geometry = {key: getattr(CONE, key) for key in KEYS} | {"channel_offset": "auto"}
    geometry |= {"first_angle_deg": 7, "angle_step_deg": step_deg}
    tables = {"data": data, "geometry": geometry, "image": dataclasses.asdict(GRID)}
    write_tables({"format": 1, "modality": "ct"} | tables, Path("scan.toml"))
    return Path("scan.toml").absolute()


@pytest.mark.parametrize("way", ["flats", "tube_ma"])
def test_the_image_is_right_and_the_report_lists_each_repair(way):
    scan = write(way)
    done = flows.run(scan, out="out")
    assert_right(image_of(done), spread_hu=3)
    words = ["frame 3 of 5", "20 to 23", *["0.7 times"] * (way == "tube_ma")]
    assert [w in text for w, text in zip(words, done.record["warnings"], strict=True)] == [
        True
    ] * len(words)
    for row in "Zingers in the views", "Views skipped</td><td>2<", "left out</td><td>4<":
        assert row in Path("out/report.html").read_text()
    assert ("data.tube_ma" in done.record["inputs"]) == (way == "tube_ma")
    again = flows.run(scan, settings=["data.skip_views=[]"], until="calibrate").record
    assert [stage["cached"] for stage in again["stages"]] == [True, False]
    assert dispatch(["look", str(scan), "--out", "look"]) == 0


@pytest.mark.long
@pytest.mark.parametrize("stage", ["ingest", "calibrate"])
def test_its_stages_can_be_given_back(stage):
    scan, poisson = write("flats"), ("recon.statistics=poisson", "recon.iterations=2")
    first = flows.run(scan, settings=poisson)
    file = flows.save(stage, "stage.zarr", result=first).absolute()
    np.testing.assert_array_equal(
        image_of(with_given(scan, stage, file, *poisson)), image_of(first)
    )


@pytest.mark.parametrize("step_deg", [-3, 3.3])
def test_the_cure_that_a_warning_names_cures(step_deg):
    scan = write("flats", step_deg)
    warning = flows.run(scan, until="calibrate").record["warnings"][-1]
    flag, cure = shlex.split(warning.split("`")[1])
    assert (flag, cure) == ("--set", "geometry.angle_step_deg=3")


def test_a_warning_that_was_answered_goes_away():
    np.save("views.npy", counts_of(GEOMETRIES["parallel"]))
    stated = ["geometry.beam=parallel", "geometry.angle_step_deg=1.5", "recon.method=fbp"]
    first = flows.run("views.npy", settings=stated, out="first").record
    assert [("1 mm" in text, "data.flat" in text) for text in first["warnings"]] == [
        (True, False),
        (False, True),
    ]
    answers = ["geometry.channel_mm=1.8", "data.flat=100000"]
    for scan in "views.npy", "first/run.json":
        record = flows.run(scan, settings=stated + answers, until="lut").record
        assert (record["warnings"], record["spec"]["geometry"]["row_mm"]) == ([], 1.8)
