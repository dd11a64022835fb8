"""PET from list mode to image, on scanners of several kinds."""

import json
import tomllib
from importlib.resources import files

import h5py
import numpy as np
import pytest
from scipy.optimize import curve_fit

from sinoflow import flows
from sinoflow.flows import pet
from sinoflow.flows.running import run
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.stored import read_map
from sinoflow.pipeline.pet.workload import workload
from sinoflow.pipeline.spec.pet import PetSimulation
from sinoflow.tasks.exporting import read_sections
from tests.pipeline.pet.scanners import INSERT, RING, box_of_panels, voxel_centres, write_table

OSEM = {"method": "osem", "iterations": 3, "subsets": 4, "compare": False}
IMAGE = {"size": [30, 28, 12], "voxel_mm": [2, 2, 3]}
LUMP = {"shape": "cylinder", "size_mm": [20, 16, 14], "centre_mm": [7, -9, 2], "bq_per_ml": 3e4}


def simulate(folder, scanner, shapes=(LUMP,), image=IMAGE, **tables):
    spec = {"simulation": {"duration_s": 10}, "recon": OSEM} | tables
    return pet.simulate(PetSimulation(scanner=scanner, shapes=shapes, image=image, **spec), folder)


def reconstruct(scan, *settings, store=None, until="reconstruct", **choices):
    store = store or scan.parent / "store"
    return run(scan, store=store, settings=settings, until=until, prefect=False, **choices)


def image_of(result, name="image"):
    return read_map(result.artifacts["reconstruct"], name)


def check_lump(result, rel):
    """In the right place, with the right activity: ideal crystals need no calibration."""
    image = image_of(result)
    centre_mm = [np.average(axis, weights=image.values) for axis in voxel_centres(image.grid)]
    assert centre_mm == pytest.approx(LUMP["centre_mm"], abs=0.3)
    assert image.values.sum() * image.grid.voxel_mm3 == pytest.approx(
        3e4 * np.pi * 80 * 14, rel=rel
    )


@pytest.fixture(scope="module")
def lump(tmp_path_factory):
    """With two broken files beside it."""
    scan = simulate(tmp_path_factory.mktemp("lump"), {"arrays": [RING, INSERT]})
    whole = (scan.parent / "events.h5").read_bytes()
    (scan.parent / "cut.h5").write_bytes(whole[: len(whole) // 2])
    with h5py.File(scan.parent / "wrong.h5", "w") as file:
        file["crystal_a"], file["crystal_b"], file["time_ms"] = [3], [5000], [0]
    return scan


@pytest.mark.long
def test_a_uniform_cylinder_is_flat_across_the_inserts_edge(tmp_path):
    cylinder = {
        "shape": "cylinder",
        "size_mm": [50, 50, 40],
        "centre_mm": [1, 1, 0],
        "bq_per_ml": 2e4,
    }
    # Long enough that the noise in the narrowest band stays well under the 5% that is tested.
    scan = simulate(tmp_path, {"arrays": [RING, INSERT]}, [cylinder], simulation={"duration_s": 60})
    result = reconstruct(scan, "recon.iterations=8")
    image = image_of(result)
    x, y, z = voxel_centres(image.grid)
    radius_mm = np.hypot(x - 1, y - 1)
    inside = (radius_mm < 21) & (abs(z) < 14)
    for bands in radius_mm // 7, y // 6, x // 8, z // 3:  # the insert ends at y = 0 and z = ±11
        means = [image.values[inside & (bands == band)].mean() for band in np.unique(bands[inside])]
        assert means == pytest.approx([2e4] * len(means), rel=0.05)
    assert result.record["warnings"] == []
    assert result.artifacts["reconstruct"].attrs["unit"] == "relative"


def test_mlem_keeps_the_counts_and_never_lowers_the_likelihood(lump):
    result = reconstruct(lump, "recon.method=mlem", "recon.subsets=1", "recon.iterations=8")
    kept = sum(tally["prompts"] for tally in result.artifacts["ingest"].attrs["kept"].values())
    modelled = (image_of(result).values * image_of(result, "sensitivity").values).sum(dtype=float)
    assert modelled == pytest.approx(kept, rel=1e-4)
    assert (np.diff(result.record["costs"]) < 0).all()
    assert result.record["passes"] == pytest.approx(8.5)


@pytest.mark.parametrize(
    "settings",
    [
        ['recon.types=["IS"]'],
        ['recon.first=[{types = ["SS"], iterations = 1}]', "recon.subsets=7"],
        ["data.span=3", "data.max_ring_difference={SS = 4}"],
        ["data.time_window_s=[2.5, 99]"],
        ["recon.method=patch-mlem", "recon.patches=4"],
    ],
    ids=["one type", "stages", "compressed", "late window", "patches"],
)
def test_any_part_of_the_data_gives_the_same_object(lump, settings):
    check_lump(reconstruct(lump, *settings), 0.03)


@pytest.mark.long
def test_auto_settles_on_sparse_counts_that_the_model_cannot_explain(tmp_path):
    """Photons that scatter between crystals land on lines that miss the source."""
    point = LUMP | {"size_mm": [1, 1, 1], "bq_per_ml": 2e7}
    exposure = {"duration_s": 10, "scatter": True}
    scan = simulate(
        tmp_path, {"arrays": [RING, INSERT]}, [point], simulation=exposure, recon={"compare": False}
    )
    record = reconstruct(scan).record
    assert record["warnings"] == []
    assert max(record["costs"][2:]) < 1.05 * min(record["costs"])


@pytest.mark.long
def test_the_image_does_not_depend_on_the_workers(lump, tmp_path):
    one, three = (
        image_of(reconstruct(lump, store=tmp_path / f"{n}", workers=n)).values for n in (1, 3)
    )
    assert abs(one - three).max() < 1e-4 * one.max()


def test_the_report_shows_the_scanner_the_data_and_ss_alone(lump, tmp_path):
    result = reconstruct(lump, "recon.compare=true", until=None, out=tmp_path)
    pictured = {
        section.title for section in read_sections(result.artifacts["export"]) if section.plots
    }
    assert {"Scanner", "Sinograms", "Sensitivity"} <= pictured
    assert read_sections(result.artifacts["export"])[0].viewer["images"][1]["name"] == "SS alone"
    assert image_of(result, "ss_alone").values.sum() == pytest.approx(
        image_of(result).values.sum(), rel=0.03
    )
    assert json.loads((tmp_path / "run.json").read_text())["spec"]["recon"]["types"] == [
        "II",
        "IS",
        "SS",
    ]


def test_one_ring_with_two_layers_is_the_two_dimensional_case(tmp_path):
    ring = RING | {"blocks": [12, 1], "crystals": [8, 1], "layers": 2}
    rod = LUMP | {"size_mm": [20, 16, 6], "centre_mm": [7, -9, 0], "bq_per_ml": 2e5}
    image = image_of(reconstruct(simulate(tmp_path, {"arrays": [ring]}, [rod], {})))
    x, y, _ = voxel_centres(image.grid)
    assert image.grid.size[2] == 1
    assert image.values[np.hypot(x - 7, y + 9) < 5].mean() == pytest.approx(2e5, rel=0.06)


@pytest.mark.long
def test_crystals_that_form_no_rings_take_the_general_kernel(tmp_path):
    angle = 2 * np.pi * (np.arange(48) + np.arange(4)[:, None] / 2).ravel() / 48  # staggered rings
    positions = np.column_stack(
        [62 * np.cos(angle), 62 * np.sin(angle), np.repeat([-12, -4, 4, 12], 48)]
    )
    scanner = {"table": write_table(tmp_path / "t.csv", positions), "crystal_mm": [7, 8, 10]}
    result = reconstruct(simulate(tmp_path, scanner))
    assert result.artifacts["lut"].attrs["kernels"] == {"SS": "general"}
    check_lump(result, 0.04)


@pytest.mark.long
def test_normalisation_and_scatter_work_on_a_box_of_flat_panels(tmp_path):
    scanner = {"table": write_table(tmp_path / "t.csv", box_of_panels()), "crystal_mm": [4, 4, 20]}
    water = {"shape": "cylinder", "size_mm": [50, 50, 32], "mu_per_mm": 0.0096}
    scan = simulate(
        tmp_path,
        scanner,
        [LUMP, water],
        simulation={"duration_s": 30, "scatter": True, "efficiency_spread": 0.1},
        normalisation={"shapes": [water | {"bq_per_ml": 1e4}], "duration_s": 15},
    )
    check_lump(reconstruct(scan), 0.05)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("data.time_window_s=[20, 30]", "holds no events"),
        ("data.time_window_s=[3, 3]", "empty time window"),
        ("data.events=wrong.h5", "out of range"),
        ("data.events=cut.h5", r"cut\.h5"),
        ("image.centre_mm=[0, 0, 400]", "outside the scanner's field"),
        ("recon.scatter=tails", "attenuation map"),
        ("recon.subsets=49", "48 views"),
    ],
)
def test_bad_input_gets_a_clear_error(lump, setting, message):
    with pytest.raises(InputError, match=message):
        reconstruct(lump, setting)


@pytest.mark.long
def test_an_alignment_scan_sets_the_pose_of_every_stage(tmp_path):
    pose = {"shift_mm": [1.5, -1, 1], "rotation_deg": [0, 0, 2]}
    points = [
        LUMP | {"size_mm": [1, 1, 1], "centre_mm": at, "bq_per_ml": 4e7}
        for at in ([-12, -12, -4], [13, -9, 5], [0, 12, 0])
    ]
    scan = simulate(tmp_path, {"arrays": [RING, INSERT], "pose": pose}, points)
    settings = "scanner.pose={}", "alignment.events=events.h5"
    with pytest.MonkeyPatch.context() as patch:  # planning computes nothing
        patch.delattr("sinoflow.tasks.pet.align.estimate_pose")
        assert flows.plan(scan, settings=settings).stages[0]["name"] == "align"
    found = (aligned := reconstruct(scan, *settings)).record
    assert found["spec"]["scanner"]["pose"]["shift_mm"] == pytest.approx(pose["shift_mm"], abs=0.2)
    numbers = ", ".join(
        f"{key} = {value}" for key, value in found["spec"]["scanner"]["pose"].items()
    )
    again = reconstruct(scan, f"scanner.pose={{{numbers}}}")
    assert image_of(again).grid == image_of(aligned).grid
    np.testing.assert_array_equal(image_of(again).values, image_of(aligned).values)


def test_the_demo_spec_and_the_benchmarks_lines_are_as_described():
    text = (files("sinoflow.data_specs") / "examples" / "pet-demo.toml").read_text()
    demo = PetSimulation(**tomllib.loads(text))
    assert set(build_lines(build_scanner(demo.scanner), Binning())) == {"II", "IS", "SS"}
    lines = workload()[1]
    assert (lines.views, lines.radial_bins, lines.planes, lines.size) == (
        312,
        336,
        751,
        312 * 336 * 751,
    )


def width_mm(image, centre_mm, axis):
    """A Gaussian's FWHM, fitted to the sums across a box round the source; and its offset."""
    near = [abs(image.grid.axis_mm(n) - centre_mm[n]) < 5.5 for n in range(3)]
    profile = image.values[np.ix_(*near[::-1])].sum(axis=tuple({0, 1, 2} - {2 - axis}))
    at_mm = image.grid.axis_mm(axis)[near[axis]] - centre_mm[axis]
    fit = curve_fit(
        lambda x, h, m, s: h * np.exp(-(((x - m) / s) ** 2) / 2),
        at_mm,
        profile / profile.max(),
        [1, 0, 1],
    )[0]
    return 2.355 * abs(fit[2]), fit[1]


@pytest.mark.long
def test_geant4_point_sources_land_in_place_and_are_sharper_near_the_insert(shared_data, tmp_path):
    folder = shared_data / "pet-montecarlo" / "points"
    settings = (
        "recon.method=osem",
        "recon.iterations=1",
        "recon.subsets=13",
        "data.max_ring_difference=12",
    )
    result = reconstruct(folder / "scan.toml", *settings, store=tmp_path)
    for source in json.loads((folder / "truth.json").read_text())["sources"]:
        joint, alone = (
            np.array(
                [width_mm(image_of(result, name), source["centre_mm"], axis) for axis in range(3)]
            )
            for name in ("image", "ss_alone")
        )
        assert np.linalg.norm(joint[:, 1]) < 0.5
        if source["centre_mm"][1] < 0:
            assert (joint[:, 0] < 0.9 * alone[:, 0]).all()
