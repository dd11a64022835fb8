"""Settings of a CT spec that act together: crop, bin, flips and tilt; the bound; the plan."""

import json
import re
from pathlib import Path

import nibabel
import numpy as np
import pytest

from sinoflow import flows
from sinoflow.flows.cli.main import dispatch
from sinoflow.flows.scans import load
from sinoflow.pipeline import Geometry, Grid, reconstruct_ct
from sinoflow.pipeline.ct.look import slices_of
from sinoflow.pipeline.parallel import memory
from sinoflow.pipeline.spec.load import write_tables
from tests.scans import rms

ROWS, CHANNELS, OFFSET = 64, 144, 5.3
PARALLEL = {"beam": "parallel", "channel_mm": 1, "row_mm": 1.25, "angle_step_deg": 4}
FAN = PARALLEL | {"beam": "fan", "channel_mm": 2, "source_to_axis_mm": 250}
FAN |= {"source_to_detector_mm": 500}
BALLS = [((4, -3, 8), 38, 0.02), ((18, 8, 24), 9, 0.02)]  # centre, radius, added 1/mm
CROP = {"crop_rows": [44, 56], "crop_channels": [14, 118]}


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def chords(table, across_mm, z_mm):
    """The balls' line integrals at places on the upright detector, from the central ray."""
    angle, miss_mm = np.radians(4.0 * np.arange(90))[:, None, None], across_mm
    if table["beam"] == "fan":
        fan_rad = np.arctan(across_mm / 500)
        angle, miss_mm = angle - fan_rad, 250 * np.sin(fan_rad)
    total = 0
    for (x, y, z), radius, mu in BALLS:
        apart = miss_mm - x * np.cos(angle) - y * np.sin(angle)
        total = total + 2 * mu * np.sqrt(np.maximum(radius**2 - apart**2 - (z_mm - z) ** 2, 0))
    return total


def write(table=PARALLEL, tilt_deg=0, data=None, offset=OFFSET, **more):
    u = (np.arange(CHANNELS) - (CHANNELS - 1) / 2) * table["channel_mm"]
    v = (np.arange(ROWS)[:, None] - (ROWS - 1) / 2) * table["row_mm"]
    turned = (u + 1j * v) * np.exp(1j * np.radians(tilt_deg))
    logs = chords(table, turned.real + OFFSET * table["channel_mm"], turned.imag)
    data = data or {}
    logs = logs[:, :: -1 if "flip_rows" in data else 1, :: -1 if "flip_channels" in data else 1]
    np.save("logs.npy", logs.astype(np.float32))
    tables = {
        "data": {"line_integrals": "logs.npy"} | data,
        "geometry": table | {"detector_tilt_deg": tilt_deg, "channel_offset": offset},
        "recon": {"method": "fbp"},
    }
    write_tables({"format": 1, "modality": "ct"} | tables | more, Path("scan.toml"))


def expected(table, plain, merged):
    """What the upright and binned pixels of a stored geometry should hold."""
    across_mm, z_mm = (
        ((np.arange(plain[f"{n}s"] * k) + 0.5) / k - plain[f"{n}s"] / 2 + plain[f"{n}_offset"])
        * plain[f"{n}_mm"]
        for n, k in (("channel", merged[1]), ("row", merged[0]))
    )
    fine = chords(table, across_mm, z_mm[:, None])
    return fine.reshape(90, -1, merged[0], plain["channels"], merged[1]).mean((2, 4)).swapaxes(1, 2)


FRAMINGS = [
    (PARALLEL, 6, CROP),
    (FAN, -5, CROP | {"bin": [2, 2], "flip_channels": True}),
    (PARALLEL, -3, {"crop_rows": [41, 56], "bin": [1, 2], "flip_rows": True}),
]


@pytest.mark.parametrize("offset", [OFFSET, "auto"])
@pytest.mark.parametrize(("table", "tilt_deg", "data"), FRAMINGS)
def test_a_tilted_detector_is_upright_to_the_edge_of_any_crop(table, tilt_deg, data, offset):
    write(table, tilt_deg, data, offset)
    done = flows.run("scan.toml", until="calibrate")
    found = done.artifacts["calibrate"]
    truth = expected(table, found.attrs["geometry"], data.get("bin", (1, 1)))
    errors = found.read("line_integrals") - truth
    assert max(rms(errors[:, :, row]) for row in range(errors.shape[2])) < 0.015
    assert done.record["findings"]["channel_offset"] == pytest.approx(OFFSET, abs=0.05)
    assert not done.record["warnings"]


@pytest.mark.parametrize(("table", "tilt_deg", "data"), FRAMINGS[:2])
def test_look_shows_and_prints_offsets_as_the_spec_takes_them(table, tilt_deg, data, capsys):
    image = {"size": [48, 44, 1], "voxel_mm": [2, 2, 2.5], "centre_mm": [4, -3, 25]}
    write(table, tilt_deg, data, -3, image=image)
    assert dispatch(["look", "scan.toml", "--out", "out", "--offsets=5:5:1"]) == 0
    told = capsys.readouterr().err
    assert [float(n) for n in re.findall(r"data fit (\S+)", told)] == pytest.approx(
        [OFFSET] * 2, abs=0.05
    )
    assert "better than -3." in told
    assert "Slices at an offset of -3.00" in Path("out/look.html").read_text(encoding="utf-8")
    (middle,) = slices_of(load("scan.toml").spec)
    x, y = middle.grid.axis_mm(0), middle.grid.axis_mm(1)[:, None]
    depths = [r - np.sqrt((x - a) ** 2 + (y - b) ** 2 + (25 - c) ** 2) for (a, b, c), r, _ in BALLS]
    errors = middle.image(OFFSET)[0] - sum(0.02 * (depth > 0) for depth in depths)
    assert rms(errors[(depths[0] > 2.5) & (abs(depths[1]) > 2.5)]) < 0.0003


def test_python_takes_the_same_keys_and_a_tilt_costs_no_accuracy():
    geometry = Geometry(
        "fan", 4.0 * np.arange(90), ROWS, CHANNELS, 2, 1.25, 250, 500, "flat", "auto"
    )
    grid, errors = Grid((24, 20, 2), (2, 2, 2.5), (-4, -8, 25)), []
    for tilt_deg in 0, -5:
        write(FAN, tilt_deg)
        keys = CROP | {"bin": (2, 1), "detector_tilt_deg": tilt_deg, "flip_rows": True}
        result = reconstruct_ct(geometry, grid, np.load("logs.npy")[:, ::-1], **keys)
        assert result.findings["channel_offset"] == pytest.approx(OFFSET, abs=0.05)
        errors.append(rms(result.image[:, 4:12, 4:12] / 0.02 - 1))
    assert errors[1] < 1.1 * errors[0] < 0.01


@pytest.mark.parametrize(("crop", "offset"), [([14, 118], 0), ([80, 144], -40)])
def test_an_offset_that_cannot_be_found_is_the_middle_of_what_holds_it(crop, offset):
    write(data={"crop_channels": crop, "skip_views": [[25, 90]]}, offset="auto")
    record = flows.run("scan.toml", until="calibrate").record
    assert record["findings"]["channel_offset"] == offset
    assert f"so {offset} is used" in record["warnings"][-1]


def test_a_crop_that_leaves_out_the_axis_is_refused(capsys):
    write(data={"crop_channels": [80, 144]})
    assert dispatch(["run", "scan.toml"]) == 2
    assert "data.crop_channels: the axis, on channel 66.2" in capsys.readouterr().err


def test_fbp_keeps_to_a_bound_on_request():
    write(data=CROP)
    free, bound = (
        nibabel.load(flows.run("scan.toml", settings=[f"recon.nonnegative={n}"]).image).get_fdata()
        for n in ("false", "true")
    )
    assert free.min() < -0.001
    np.testing.assert_array_equal(bound, free.clip(0))


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ("iterations=9 strength=2 cutoff=0.5", "recon.iterations, recon.strength"),
        ("method=mltr delta=0.1 subsets=3", "recon.delta"),
        ("method=auto beta=2 strength=3", "recon.strength"),
        ("method=auto sieve=true", "recon.sieve"),
        ("method=am model_error=2", "recon.model_error"),
        ("method=mltr strength=2 delta=0.1 tolerance=0.1", None),
    ],
)
def test_a_key_that_the_method_has_no_use_for_is_named(settings, named):
    write(data=CROP)
    found = flows.plan("scan.toml", settings=[f"recon.{key}" for key in settings.split()])
    assert [text.split(": no effect")[0] for text in found.warnings] == [named] * bool(named)


@pytest.mark.parametrize("method", ["fbp", "ifbp", "auto", "pwls", "am", "mlem", "icd"])
def test_the_defaults_that_a_record_spells_out_draw_no_warning(method):
    write(data=CROP)
    scan = load("scan.toml", [f"recon.method={method}"])
    assert flows.plan(scan.flow.resolved(scan.spec)).warnings == []


@pytest.mark.parametrize("command", ["plan", "run", "look"])
def test_voxels_in_metres_are_refused_at_once(command, capsys):
    write(image={"size": [90, 80, 8], "voxel_mm": [0.001] * 3})
    assert dispatch([command, "scan.toml"]) == 2
    assert re.search("image.voxel_mm: .* not in metres", capsys.readouterr().err)


def test_the_plan_counts_the_grid_that_the_object_needs():
    """The object reaches 43 mm from the axis, and the field 77 mm."""
    write(image={"size": [64, 64, 100], "voxel_mm": [0.1, 0.1, 0.0125], "centre_mm": [0, 0, 8.125]})
    plain, fine = (
        flows.plan("scan.toml", settings=[f"recon.extend={extend}"], scheduler="far").memory_bytes
        for extend in ("none", "fine")
    )
    assert (860**2 * 100) < (fine - plain) / 16 < 1.5 * (860**2 * 100)


def test_the_plan_of_a_scan_that_does_not_fit_is_printed_all_the_same(capsys, monkeypatch):
    write(data=CROP)
    fitting = flows.plan("scan.toml")
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**8)
    assert dispatch(["plan", "scan.toml", "--json"]) == 2
    printed = capsys.readouterr()
    assert "there is 100 MB" in printed.err
    found = json.loads(printed.out)
    assert found["memory_bytes"] == found["least_memory_bytes"] == fitting.least_memory_bytes
    assert [s["name"] for s in found["stages"]] == [s["name"] for s in fitting.stages]
    assert dispatch(["plan", "scan.toml"]) == 2
    assert "All stages need about" in capsys.readouterr().out
