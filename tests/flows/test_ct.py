"""CT as a user meets it: files, a spec and the command."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from sinoflow import flows
from sinoflow.flows.cli.main import dispatch
from sinoflow.pipeline import line_integrals
from sinoflow.pipeline.ct.simulate.phantoms import solid
from sinoflow.pipeline.spec.load import write_tables
from tests.scans import GEOMETRIES, GRID, MU, SHAPES, TURN, assert_right, counts_of, rms, scanner

CONE = GEOMETRIES["cone"]


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(counts, geometry=CONE, data=None, table=None, **more):
    """scan.toml for a circular scan, with some of its keys replaced."""
    np.save("counts.npy", counts)
    plain = {
        k: v
        for k, v in geometry.to_plain().items()
        if v and k not in ("rows", "channels", "z_mm", "source_shift_mm")
    }
    image = {"size": GRID.size, "voxel_mm": GRID.voxel_mm, "centre_mm": GRID.centre_mm}
    tables = {
        "data": {"counts": "counts.npy", "flat": 1e5} | (data or {}),
        "geometry": plain | (table or {}),
    }
    write_tables(
        {"format": 1, "modality": "ct", "image": image, **tables, **more}, Path("scan.toml")
    )


def run(*settings, scan="scan.toml"):
    done = flows.run(scan, settings=settings)
    return np.asarray(nibabel.load(done.image).dataobj).T, done.record


def test_a_simulated_helix_comes_back_in_place_and_a_second_run_computes_nothing(tmp_path):
    geometry = {
        "beam": "cone",
        "detector": "curved",
        "source_to_axis_mm": 300,
        "source_to_detector_mm": 540,
    }
    geometry |= {
        "channel_mm": 3.2,
        "row_mm": 3.8,
        "angle_step_deg": -3,
        "feed_mm_per_turn": -19,
        "first_z_mm": 38,
    }
    image = {"size": GRID.size, "voxel_mm": GRID.voxel_mm, "centre_mm": GRID.centre_mm}
    tables = {
        "shapes": [shape.model_dump() for shape in SHAPES],
        "geometry": geometry,
        "image": image,
    }
    simulation = {"views": 480, "rows": 10, "channels": 104}
    write_tables(
        {"format": 1, "modality": "ct", "simulation": simulation, **tables}, tmp_path / "sim.toml"
    )
    assert dispatch(["simulate", "sim.toml", "--out", "."]) == 0

    def computed(*settings):
        assert (
            dispatch(["run", "scan.toml", "--out", "out", *(f"--set={s}" for s in settings)]) == 0
        )
        stages = json.loads((tmp_path / "out/run.json").read_text())["stages"]
        return [stage["name"] for stage in stages if not stage["cached"]]

    assert computed() == ["ingest", "calibrate", "lut", "start", "reconstruct", "export"]
    result = nibabel.load("out/image.nii")
    assert_right(np.asarray(result.dataobj).T)
    np.testing.assert_allclose(result.affine, GRID.affine, atol=1e-5)
    assert computed() == []
    assert (
        computed("recon.iterations=2") == computed("recon.prior=huber") == ["reconstruct", "export"]
    )


@pytest.mark.long
def test_more_iterations_go_on_from_the_checkpoint_to_the_same_image():
    write(counts_of(CONE))
    direct, _ = run("recon.iterations=7")
    shutil.rmtree("sinoflow-store")
    run("recon.iterations=4")
    extended, record = run("recon.iterations=7")
    assert record["settings"]["resumed_after"] == 4
    np.testing.assert_array_equal(extended, direct)


@pytest.mark.parametrize(
    ("data", "spread_hu", "level_hu"),
    [
        ({"crop_channels": [7, 104], "crop_rows": [2, 24]}, 12, 1.5),
        ({"crop_channels": [3, 104], "bin": [1, 2]}, 8, 3),
        ({"bin": [2, 3]}, 8, 6.5),  # pixels of 5 mm blur the edge into the region
    ],
    ids=str,
)
def test_cropping_and_binning_keep_the_object_in_place(data, spread_hu, level_hu):
    fine = scanner("cone", TURN, 24)
    write(counts_of(fine), fine, data)
    assert_right(run("recon.method=fbp")[0], spread_hu, level_hu)


def test_a_transposed_and_flipped_detector_with_frames_of_flat_and_dark():
    gains = np.random.default_rng(0).uniform(0.5, 1, CONE.shape[1:])

    def stored(frames):
        return (frames * gains + 900)[:, ::-1, ::-1].transpose(0, 2, 1).astype(">f4")

    np.save("flat.npy", stored(np.array([0.9e5, 1.1e5])[:, None, None]))
    np.save("dark.npy", stored(np.zeros((3, 1, 1))))
    turned = {"transpose": True, "flip_rows": True, "flip_channels": True}
    write(stored(counts_of(CONE)), data={"flat": "flat.npy", "dark": "dark.npy"} | turned)
    assert_right(run("recon.method=fbp")[0], spread_hu=12, level_hu=1.5)


@pytest.mark.long
def test_the_flat_and_the_offset_are_found_when_asked():
    geometry = scanner("cone", TURN, 24, 120, channel_offset=6.4)
    write(counts_of(geometry), geometry, {"flat": "auto"}, {"channel_offset": "auto"})
    image, record = run("recon.method=fbp")
    assert record["findings"]["channel_offset"] == pytest.approx(6.4, abs=0.1)
    assert_right(image, spread_hu=12, level_hu=1.5)
    assert (
        "the data fit 6." in run("recon.method=fbp", "geometry.channel_offset=2")[1]["warnings"][0]
    )
    assert dispatch(["look", "scan.toml", "--out", "out", "--offsets=2:8:3"]) == 0
    with open("out/look.html", encoding="utf-8") as page:
        assert "Slices at an offset of 6." in page.read()


def test_a_tilted_detector_is_set_upright():
    """The tilted detector's pixels are sampled from a large and fine upright one."""
    geometry, tilt = scanner("cone", TURN, 30), np.radians(4)
    fine = geometry.cropped((-8, 38), (-4, 108))
    fine = type(fine)(
        **fine.to_plain() | {"rows": 92, "channels": 224, "row_mm": 1.9, "channel_mm": 1.6}
    )
    v, u = np.meshgrid(
        geometry.height_mm(np.arange(30)), geometry.across_mm(np.arange(104)), indexing="ij"
    )
    places = (
        (u * np.sin(tilt) + v * np.cos(tilt)) / 1.9 + 45.5,
        (u * np.cos(tilt) - v * np.sin(tilt)) / 1.6 + 111.5,
    )
    logs = [ndimage.map_coordinates(view, places, order=1) for view in line_integrals(fine, SHAPES)]
    write(1e5 * np.exp(-np.array(logs)), geometry)
    upright, errors = line_integrals(geometry, SHAPES).transpose(0, 2, 1), []
    for deg in 4, 0:
        done = flows.run(
            "scan.toml", until="calibrate", settings=[f"geometry.detector_tilt_deg={deg}"]
        )
        errors.append(rms(done.artifacts["calibrate"].read("line_integrals") - upright))
    assert errors[0] < 0.5 * errors[1]
    assert_right(run("recon.method=fbp", "geometry.detector_tilt_deg=4")[0], spread_hu=2)


def test_a_flying_focal_spot_is_modelled():
    shifts = [[4, 0, 3], [-4, 6, -3]]
    geometry = scanner("cone", TURN, 24, source_shift_mm=np.array(shifts))
    write(counts_of(geometry), geometry, table={"source_shift_mm": shifts})
    assert_right(run()[0])


@pytest.mark.long
@pytest.mark.parametrize(
    ("recon", "spread_hu"),
    [(["recon.method=auto"], 15), (["recon.method=mltr", "recon.statistics=shifted-poisson"], 35)],
    ids=str,
)
def test_known_scatter_and_electronic_noise_leave_no_bias(recon, spread_hu):
    random = np.random.default_rng(0)
    counts = random.poisson(3e3 * np.exp(-line_integrals(CONE, SHAPES)) + 200) + random.normal(
        0, 12, CONE.shape
    )
    write(counts, data={"flat": 3e3, "scatter": 200}, calibrate={"electronic_noise": 12})
    assert_right(run(*recon, "recon.prior=elastic", "recon.iterations=4")[0], spread_hu, level_hu=3)


def test_metal_gets_patches_of_its_own_and_converges_sooner():
    geometry = GEOMETRIES["fan"]
    write(
        counts_of(geometry, (*SHAPES, solid("cylinder", (8, 8, 900), (-20, -12, 0), 20_000)), 1e6),
        geometry,
        {"flat": 1e6},
    )
    recon = "recon.method=mltr", "recon.start=contour", "recon.subsets=1", "recon.iterations=12"
    plain, patched = run(*recon)[0], run(*recon, "recon.metal_above=0.1")[0]
    assert abs(patched[6, 26, 25] - 21 * MU) < abs(plain[6, 26, 25] - 21 * MU) / 3


def test_hounsfield_units_on_request():
    write(counts_of(CONE), output={"hu": True, "water_per_mm": MU})
    done = flows.run("scan.toml", out="out", settings=["recon.method=fbp"])
    mu, hu = (nibabel.load(done.out / name).get_fdata() for name in ("image.nii", "image-hu.nii"))
    np.testing.assert_allclose(hu, 1000 * (mu / MU - 1), atol=0.01)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("data.counts=nothing.npy", ["data.counts", "nothing.npy", "does not exist"]),
        ("geometry.angles_deg=[0, 1, 2]", ["geometry.angles_deg", "3 entries", "120 views"]),
        ("data.flat=flat.npy", ["data.flat", "5 × 7", "24 × 104"]),
        ("geometry.chanel_mm=1", ["scan.toml", "chanel_mm", "Did you mean 'channel_mm'"]),
        ("geometry.beam=pencil", ["geometry.beam", "'cone'"]),
        ("geometry.channel_mm=-1", ["geometry.channel_mm", "greater than 0"]),
        ("geometry.channel_mm=320", ["geometry.channel_mm", "fan of"]),
        ("geometry.channel_offset=60", ["geometry.channel_offset", "misses"]),
        ("geometry.source_to_detector_mm=240", ["source_to_detector_mm", "from the source"]),
        ("image.centre_mm=[0, 0, 500]", ["image.centre_mm", "outside the scan"]),
        ("image.size=[9, 9]", ["image.size", "too short"]),
        ("recon.subsets=500", ["recon.subsets", "120 views"]),
        ("recon.method=lin180", ["recon.method", "one row"]),
    ],
)
def test_bad_input_is_named_before_any_work(setting, words, capsys, tmp_path):
    write(np.ones(CONE.shape))
    np.save("flat.npy", np.ones((2, 5, 7)))
    assert dispatch(["run", "scan.toml", "--set", setting]) == 2
    message = capsys.readouterr().err
    assert all(word in message for word in words), message
    assert not list(tmp_path.glob("sinoflow-store/artifacts/*"))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: ("\r\n\r\n" + text.replace("\n", "\r\n")).encode(),
        lambda text: (
            text.replace("[geometry]", "[Geometry]")
            .replace('"cone"', '"CONE"')
            .replace("beam", "Beam")
            .encode()
        ),
    ],
)
def test_a_spec_means_the_same_however_it_was_saved(save, tmp_path):
    write(np.ones(CONE.shape))
    (tmp_path / "other.toml").write_bytes(save((tmp_path / "scan.toml").read_text()))
    assert flows.plan("other.toml").stages == flows.plan("scan.toml").stages


def test_a_decimal_comma_in_a_spec_is_named(tmp_path, capsys):
    write(np.ones(CONE.shape))
    (tmp_path / "scan.toml").write_text(
        (tmp_path / "scan.toml").read_text().replace("= 3.2", "= 3,2")
    )
    assert dispatch(["plan", "scan.toml"]) == 2
    assert "decimal point" in capsys.readouterr().err


def test_the_measured_disc_matches_its_published_segmentation(shared_data):
    from PIL import Image

    folder = shared_data / "fan-htc2022"
    grid = "image.size=[512, 512, 1]", "image.voxel_mm=[0.148322, 0.148322, 0.148322]"
    image = run("recon.method=fbp", *grid, scan=folder / "htc2022_ta_full.mat")[0][0, ::-1]
    published = (
        np.asarray(Image.open(folder / "htc2022_ta_full_recon_fbp_seg.png").convert("L")) > 127
    )
    assert np.mean((image > 0.5 * np.median(image[published])) == published) > 0.98


def test_the_measured_tooth_is_sharpest_at_the_offset_that_is_found(shared_data):
    image, record = run("recon.method=fbp", scan=shared_data / "tooth" / "tooth.h5")
    assert record["findings"]["channel_offset"] == pytest.approx(23.6, abs=0.2)
    blurred = run(
        "recon.method=fbp", "geometry.channel_offset=14", scan=shared_data / "tooth" / "tooth.h5"
    )[0]
    sharp, doubled = (ndimage.gaussian_filter(one, 1.5).clip(max=0) for one in (image, blurred))
    assert rms(sharp) < 0.5 * rms(doubled)  # doubled edges undershoot
