"""A file of vectors, from the command line to the report."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest

from sinoflow import flows
from sinoflow.flows.cli.main import dispatch
from sinoflow.pipeline import InputError
from sinoflow.pipeline.spec.load import write_tables
from tests import posed
from tests.flows.editing import image_of, with_given
from tests.posed import CHANNELS, GRID, ROWS, SHAPES, geometry_of, orbit
from tests.scans import MU, counts_of, rms

SADDLE = orbit(rise_mm=40, lean_deg=4, views=60)
FBP = "recon.method=fbp"


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(stated, true=SADDLE, **geometry):
    np.save("counts.npy", counts_of(geometry_of(true), SHAPES))
    np.savetxt("views.txt", stated.reshape(len(stated), -1), "%.6f")
    tables = {
        "data": {"counts": "counts.npy", "flat": 1e5},
        "geometry": {"beam": "cone", "vectors": "views.txt"} | geometry,
        "image": dataclasses.asdict(GRID),
    }
    write_tables({"format": 1, "modality": "ct"} | tables, Path("scan.toml"))
    return Path("scan.toml").absolute()


def edited(view, vector, values):
    vectors = SADDLE.copy()
    vectors[view, vector] = values
    return vectors


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        (SADDLE[:-1], ["59 rows", "60 views", "row 60 "]),
        (np.concatenate([SADDLE, SADDLE[:1]]), ["61 rows", "row 61 "]),
        (SADDLE[:, :3], ["(60, 9)", "12 numbers"]),
        (SADDLE / 1000, ["row 1 ", "metres"]),
        (SADDLE * 1000, ["row 1 ", "micrometres"]),
        (SADDLE / 10, ["row 1 ", "inside the grid", "cm"]),
        (SADDLE * np.c_[[1, 1, 1000, 1000]], ["row 1 ", "all in mm"]),
        (edited(17, slice(2, 4), SADDLE[17, 2:] * 10), ["row 18 ", "unit"]),
        (SADDLE[:, [0, 2, 1, 3]], ["row 1 ", "order"]),
        (SADDLE.transpose(0, 2, 1), ["row ", "order"]),
        (edited(40, 0, (5, -8, 3)), ["row 41 ", "(5, -8, 3) mm, lies inside the grid"]),
        (edited(8, 1, np.nan), ["line 9:", "not a plain number"]),
        (edited(33, 2, -SADDLE[33, 2]), ["row 34 ", "mirror image"]),
        (SADDLE[[0] * 60], ["row 1 ", "same place"]),
    ],
)
def test_vectors_that_cannot_be_right_are_refused_with_the_row_and_the_cause(stated, words, capsys):
    assert dispatch(["run", str(write(stated)), "--out", "out"]) == 2
    error = capsys.readouterr().err
    assert [word for word in ["geometry.vectors", "views.txt", *words] if word not in error] == []
    assert not Path("out/image.nii").exists()


def test_a_key_whose_place_the_vectors_take_is_refused():
    with pytest.raises(InputError, match="Remove channel_mm"):
        flows.plan(write(SADDLE, channel_mm=3))


def test_the_vectors_of_a_cone_are_refused_as_a_parallel_beam():
    with pytest.raises(InputError, match="like the place of a source"):
        flows.plan(write(SADDLE, beam="parallel"))


def cornered():
    return posed.shifted(SADDLE, [[(1 - CHANNELS) / 2, (1 - ROWS) / 2]])


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        (SADDLE * np.c_[[1, 1, 1, -1]], ["row 1 ", "toggle data.flip_rows."]),
        (SADDLE[:, [0, 1, 3, 2]], ["row 1 ", "the two steps are exchanged"]),
        (SADDLE[::-1], ["row 1 ", "reverse its rows"]),
        (edited(20, 1, SADDLE[20, 1] + 6 * SADDLE[20, 2]), ["row 21 ", "off the path"]),
        (cornered(), ["row 1 ", "the first pixel's place"]),
        (SADDLE[[*range(9), 30, *range(10, 30), 9, *range(31, 60)]], ["row 10 ", "row 31"]),
    ],
)
def test_vectors_in_another_order_are_found_out_by_the_data(stated, words):
    (warning,) = flows.run(write(stated), until="calibrate").record["warnings"]
    assert [word for word in ["geometry.vectors", *words] if word not in warning] == []


def test_vectors_of_a_circle_with_rows_that_run_down_get_its_kernel_and_its_image():
    circle, two = orbit(views=60), "recon.iterations=2"
    upright = flows.run(write(circle, circle), settings=[two], out="up")
    scan = write(circle * np.c_[[1, 1, 1, -1]], circle)
    np.save("counts.npy", np.load("counts.npy")[:, ::-1])
    down = flows.run(scan, settings=[two], out="down")
    assert down.record["settings"]["kernel"] == upright.record["settings"]["kernel"] != "posed"
    assert abs(image_of(down) - image_of(upright)).max() < 1e-4 * MU


def test_the_poses_that_were_found_are_shown_and_can_be_given_back():
    circle = orbit(views=60)
    scan = write(circle, true := posed.shifted(circle, posed.jitter(60)))
    first = flows.run(scan, settings=[FBP], out="out")
    page = Path("out/report.html").read_text()
    assert "Shifts along the rows" in page and "vectors-found.txt" in page
    assert rms(posed.pixels_apart(true, np.loadtxt("out/vectors-found.txt"))) < 0.15
    again = flows.run(scan, settings=[FBP, "geometry.vectors=out/vectors-found.txt"], out="again")
    assert again.record["warnings"] == []
    assert rms(image_of(again) - image_of(first)) < 0.002 * MU
    file = flows.save("calibrate", "stage.zarr", result=first).absolute()
    assert (
        abs(image_of(with_given(scan, "calibrate", file, FBP)) - image_of(first)).max() < 1e-5 * MU
    )


def test_a_saved_stage_is_refused_for_other_poses():
    scan = write(SADDLE)
    file = flows.save(
        "calibrate", "stage.zarr", result=flows.run(scan, until="calibrate")
    ).absolute()
    rolled = edited(7, slice(2, 4), [[0.8, 0.6], [-0.6, 0.8]] @ SADDLE[7, 2:])
    np.savetxt("views.txt", rolled.reshape(60, 12), "%.6f")
    with pytest.raises(InputError, match="other poses"):
        with_given(scan, "calibrate", file, FBP)
