"""Scanners as builders make them, from Monte Carlo events to the image."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

from sinoflow import flows
from sinoflow.flows import pet
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.nifti import write_nifti
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.pet.checks.settings import about_slow_kernel
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.quality.measures import sphere
from sinoflow.pipeline.quality.phantom import voxelise
from sinoflow.pipeline.spec.pet import PetScan
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from tests.flows import test_pet_quantitative as quantitative
from tests.flows.test_pet import OSEM, check_lump, image_of, reconstruct, simulate
from tests.pipeline.pet.scanners import INSERT, RING, voxel_centres, write_table

pytestmark = pytest.mark.long

PHOSWICH = {"layers_mm": [4, 8], "mu_per_mm": [0.087, 0.05], "housing_mm": [1, 0]}
PANEL = {"blocks": [2, 1], "panels": 1, "crystals": [7, 9], "crystal_mm": [2.5, 2.5, 12]}
PANEL |= {"radius_mm": 36, "first_angle_deg": 80, "block_pitch_mm": 18.5} | PHOSWICH
PANEL |= {"pose": {"shift_mm": [2, 0, 3], "rotation_deg": [0, 0, 6]}}
THREE = {"arrays": [RING, INSERT, PANEL]}
POINTS = (3.3, -17.2, -4.4), (-14.6, 9.7, 6.2), (12.4, 19.9, 1.6), (-1.7, 0.3, -8.8)
HEAD = {
    "blocks": [3, 2],
    "panels": 1,
    "crystals": [6, 5],
    "crystal_mm": [4, 4, 15],
    "radius_mm": 38,
}
HEADS = [HEAD | {"first_angle_deg": 90 * n} for n in range(4)]


def centroid_mm(image, near_mm):
    weights = image.values * sphere(image.grid, near_mm, 10)
    return [np.average(axis, weights=weights) for axis in voxel_centres(image.grid)]


@pytest.fixture(scope="module")
def points(tmp_path_factory):
    dot = {"shape": "ellipsoid", "size_mm": [0.5] * 3, "bq_per_ml": 4e8}
    shapes = [dot | {"centre_mm": place} for place in POINTS]
    image = {"size": [46, 54, 28], "voxel_mm": [1, 1, 1]}
    return simulate(tmp_path_factory.mktemp("points"), THREE, shapes, image)


@pytest.mark.parametrize("types", ["JJ JI JS II IS SS", "JI JS"])
def test_three_arrays_put_point_sources_within_half_a_millimetre(points, types):
    result = reconstruct(points, f"recon.types={types.split()}")
    image = image_of(result)
    errors_mm = [np.linalg.norm(np.subtract(centroid_mm(image, at), at)) for at in POINTS]
    print(f"{types}: errors of {np.round(errors_mm, 3)} mm")
    assert max(errors_mm) < 0.5
    assert set(result.artifacts["lut"].attrs["kernels"].values()) == {"factorised"}
    activities = [image.values[sphere(image.grid, at, 14)].sum() for at in POINTS]
    assert activities == pytest.approx([4e8 * np.pi / 48] * 4, rel=0.1)


def test_what_three_arrays_cannot_take_is_refused_by_name(points):
    for setting, words in {
        "alignment.events=events.h5": "alignment: it finds the pose of one insert",
        "recon.types=['KS']": "KS needs a further array",
        "recon.types=['SJ']": "Write 'SJ' as 'JS'",
        "scanner.fit_attenuation=true": "needs the scan of a known source",
    }.items():
        with pytest.raises(InputError, match=words):
            reconstruct(points, setting.replace("events.h5", str(points.parent / "events.h5")))


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    body = {"shape": "cylinder", "mu_per_mm": 0.0096}
    faults = {"scatter": True, "coincidence_window_ns": 60, "efficiency_spread": 0.1}
    panel = PANEL | {"crystal_mm": [4, 4, 12], "block_pitch_mm": 29, "radius_mm": 58}
    return simulate(
        tmp_path_factory.mktemp("water"),
        {"arrays": [quantitative.RING, quantitative.INSERT, panel]},
        [body | {"size_mm": [90, 84, 64], "centre_mm": [2, 3, 1], "bq_per_ml": 3000}],
        {"size": [30, 32, 20], "voxel_mm": [3.5, 3.5, 3.5]},
        simulation=faults | {"duration_s": 14},
        normalisation={
            "shapes": [body | {"size_mm": [98, 98, 80], "bq_per_ml": 2000}],
            "duration_s": 16,
        },
        recon=OSEM | {"iterations": 6, "subsets": 7},
    )


def level(result):
    image = image_of(result)
    x, y, z = voxel_centres(image.grid)
    return image.values[(np.hypot(x - 2, y - 3) < 34) & (abs(z - 1) < 24)].mean() / 3000


@pytest.mark.parametrize("method", ["osem", "fbp"])
def test_a_uniform_body_in_three_arrays_has_its_activity(water, method):
    result = reconstruct(water, f"recon.method={method}", until="export")
    print(f"{method}: {level(result):.3f} of the truth")
    assert level(result) == pytest.approx(1, abs=0.03)
    warnings = result.record["warnings"]
    assert ["FBP leaves them out" in text for text in warnings] == [True] * (method == "fbp")


def test_the_stages_of_three_arrays_can_be_saved_and_given_back(water, tmp_path):
    first, settings = reconstruct(water), []
    for stage in "ingest", "lut", "attenuation", "randoms", "normalise":
        settings.append(
            f"given.{stage}={flows.save(stage, tmp_path / f'{stage}.zarr', result=first)}"
        )
    assert level(reconstruct(water, *settings)) == pytest.approx(level(first), rel=1e-4)


WIDE = [HEAD | {"blocks": [6, 2], "radius_mm": 26, "first_angle_deg": 180 * n} for n in (0, 1)]


@pytest.mark.parametrize("heads", [HEADS, WIDE], ids=["four", "two"])
def test_heads_that_are_each_an_array_need_no_lines_within_the_first(heads, tmp_path):
    scan = simulate(tmp_path, {"arrays": heads}, recon=OSEM | {"compare": True, "iterations": 6})
    result = reconstruct(scan, until="export")
    assert "SS" not in result.artifacts["ingest"].attrs["kept"]
    check_lump(result, 0.02)


def test_a_table_of_shifted_modules_is_split_for_the_fast_kernel(tmp_path):
    module = RING | {"blocks": [6, 2], "layers_mm": [8, 12], "mu_per_mm": [0.087, 0.06]}
    arrays = [module | {"first_angle_deg": 30 * n, "centre_mm": [0, 0, 6 * n - 3]} for n in (0, 1)]
    scan = simulate(tmp_path, {"arrays": arrays})
    table = build_scanner(ScannerSpec(arrays=arrays)).table()
    sizes = dict(zip(("width", "height", "depth"), table.size_mm.T, strict=True))
    path = write_table(tmp_path / "crystals.csv", table.positions_mm, layer=table.layer, **sizes)
    described = ["scanner.arrays=[]", f"scanner.table={path}", "scanner.mu_per_mm=[0.087, 0.06]"]
    result = reconstruct(scan, *described, "scanner.split=true")
    assert set(result.artifacts["lut"].attrs["kernels"].values()) == {"factorised"}
    check_lump(result, 0.03)
    with pytest.raises(InputError, match=r"'fbp' needs crystals in rings\. Set scanner\.split"):
        reconstruct(scan, *described, "recon.method=fbp")


def test_the_estimate_for_a_table_without_rings_counts_no_tubes(tmp_path):
    """A ClearPET that is one module long. Tubes for its 1.5 million pairs would take 1.8 GB."""
    module = {"blocks": [10, 1], "crystals": [8, 8], "crystal_mm": [2.3, 2.3, 20], "layers": 2}
    arrays = [
        module | {"radius_mm": 67.5, "first_angle_deg": 18 * n, "centre_mm": [0, 0, 9.2 * n]}
        for n in (0, 1)
    ]
    table = build_scanner(ScannerSpec(arrays=arrays)).table()
    path = write_table(tmp_path / "crystals.csv", table.positions_mm, layer=table.layer)
    spec = ScannerSpec(table=path, crystal_mm=(2, 2, 10))
    needs = pet.needs(PetScan(data={"events": "none.h5"}, scanner=spec))
    assert 3e8 < needs.whole_bytes < 7e8 and needs.disk_bytes < 1e8
    assert "scanner.split=true" in about_slow_kernel(spec)[0]
    assert not about_slow_kernel(spec.model_copy(update={"split": True}))


@pytest.fixture(scope="module")
def housed(tmp_path_factory):
    """The scanner's description has lost the steel plates around the insert's crystals."""
    steel = {"housing_mm": [1, 3], "housing_mu_per_mm": 0.066}
    source = {"shape": "cylinder", "size_mm": [50, 50, 44], "bq_per_ml": 1e4}
    scan = simulate(
        tmp_path_factory.mktemp("housed"),
        {"arrays": [RING, INSERT | steel]},
        normalisation={"shapes": [source], "duration_s": 20},
    )
    shutil.copy(scan, scan.with_name("true.toml"))
    kept = [line for line in scan.read_text().splitlines() if not line.startswith("housing")]
    scan.write_text("\n".join(kept))
    return scan


def survival(result):
    return result.artifacts["attenuation"].read("SS")


def test_a_measured_map_gives_the_attenuation_of_the_inserts_housing(housed):
    shapes = [
        {"shape": "box", "size_mm": [thick, 14, 10], "rotation_deg": angle, "mu_per_mm": mu}
        | {"centre_mm": [radius * np.cos(np.radians(angle)), radius * np.sin(np.radians(angle)), z]}
        for radius, thick, mu in ((27.5, 1, 0.066), (30.5, 5, 0.07), (34.5, 3, 0.066))
        for angle in range(195, 360, 30)
        for z in (-6, 6)
    ]
    grid = Grid((160, 90, 50), (0.5, 0.5, 0.5), (0, -18, 0))
    image = voxelise(shapes, grid, "mu_per_mm")
    write_nifti(housed.with_name("insert.nii"), image, grid, "1/mm")
    pose = "scanner.pose={shift_mm=[3, -2, 1], rotation_deg=[0, 0, 20]}"
    true, bare, mapped = (
        1 - survival(reconstruct(scan, pose, *more, until="attenuation"))
        for scan, *more in (
            [housed.with_name("true.toml")],
            [housed],
            [housed, f"scanner.insert_map={housed.with_name('insert.nii')}"],
        )
    )
    assert mapped.sum() == pytest.approx(true.sum(), rel=0.03)
    assert abs(mapped - true).sum() < 0.2 * abs(bare - true).sum()
    for words, values, y_mm in (
        ("is empty or in the wrong unit", 10 * image, -18),
        ("misses the insert", image, 60),
        ("shows no crystals where", image, -13),
    ):
        write_nifti(
            housed.with_name("bad.nii"), values, replace(grid, centre_mm=(0, y_mm, 0)), "1/mm"
        )
        with pytest.raises(InputError, match=f"insert_map: .*bad.nii {words}"):
            reconstruct(housed, f"scanner.insert_map={housed.with_name('bad.nii')}")


def test_the_inserts_attenuation_is_fitted_to_the_normalisation_scan(housed, tmp_path):
    true = survival(reconstruct(housed.with_name("true.toml")))
    guess = housed.with_name("guess.toml")  # which takes the steel for aluminium
    guess.write_text(housed.with_name("true.toml").read_text().replace("0.066", "0.0226"))
    fitted = reconstruct(guess, "scanner.fit_attenuation=true")
    errors = [abs(survival(result) - true).sum() for result in (fitted, reconstruct(guess))]
    print(f"the fit leaves {errors[0] / errors[1]:.0%} of the error")
    assert errors[0] < 0.25 * errors[1]
    check_lump(fitted, 0.02)
    given = f"given.normalise={flows.save('normalise', tmp_path / 'n.zarr', result=fitted)}"
    assert np.array_equal(
        survival(reconstruct(guess, "scanner.fit_attenuation=true", given)), survival(fitted)
    )
    with pytest.raises(InputError, match="made with a fit of the arrays' attenuation"):
        reconstruct(guess, given)
