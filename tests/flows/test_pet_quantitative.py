"""One scan with every fault: attenuation, scatter, randoms, decay and uneven crystals."""

import json

import numpy as np
import pytest

from sinoflow.tasks.exporting import read_sections
from tests.flows.test_pet import image_of, reconstruct, simulate
from tests.pipeline.pet.accuracy import efficiency_errors, unevenness
from tests.pipeline.pet.scanners import voxel_centres

pytestmark = pytest.mark.long

RING = {
    "blocks": [14, 2],
    "crystals": [6, 5],
    "crystal_mm": [7, 7, 20],
    "radius_mm": 94,
    "block_pitch_z_mm": 38,
}
INSERT = {"blocks": [6, 1], "crystals": [8, 10], "crystal_mm": [3.5, 3.5, 5], "radius_mm": 54}
INSERT |= {"first_angle_deg": 195, "angle_step_deg": 30}
WATER = {"shape": "cylinder", "size_mm": [90, 90, 64], "centre_mm": [2, 3, 0], "mu_per_mm": 0.0096}
COLD = {"shape": "ellipsoid", "size_mm": [34, 34, 34], "centre_mm": [17, -9, 4], "bq_per_ml": -5000}
BESIDE = "data.mu_shift_mm=[-35, 0, 0]"


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    settings = {"duration_s": 14, "half_life_s": 20, "scatter": True, "coincidence_window_ns": 60}
    return simulate(
        tmp_path_factory.mktemp("water"),
        {"arrays": [RING, INSERT]},
        [WATER | {"bq_per_ml": 5000}, COLD],
        {"size": [30, 32, 20], "voxel_mm": [3.5, 3.5, 3.5]},
        simulation=settings | {"efficiency_spread": 0.1, "dead_blocks": [[0, 4, 1]]},
        normalisation={
            "shapes": [WATER | {"size_mm": [98, 98, 80], "bq_per_ml": 3000}],
            "duration_s": 14,
        },
        recon={"method": "osem", "iterations": 8, "subsets": 7, "compare": False},
    )


@pytest.fixture(scope="module")
def truth(scan):
    return json.loads((scan.parent / "truth.json").read_text())


def measure(result):
    """The background over the truth, its bands' worst departure from that, and the cold sphere."""
    image = image_of(result)
    x, y, z = voxel_centres(image.grid)
    radius_mm, to_cold_mm = (
        np.hypot(x - 2, y - 3),
        np.sqrt((x - 17) ** 2 + (y + 9) ** 2 + (z - 4) ** 2),
    )
    warm = (radius_mm < 36) & (abs(z) < 25) & (to_cold_mm > 24)
    level = image.values[warm].mean()
    bandings = (
        np.digitize(radius_mm, [20, 29]),
        np.digitize(z, [-14, 0, 14]),
        np.digitize(y, [-5, 15]),
    )
    worst = max(unevenness(image.values, warm, bands) for bands in bandings)
    return level / 5000, worst, image.values[to_cold_mm < 10].mean() / level


def test_the_cylinder_is_flat_at_its_true_activity_and_the_sphere_is_cold(scan):
    result = reconstruct(scan, until=None)
    level, worst, cold = measure(result)
    assert level == pytest.approx(1, abs=0.05)
    assert worst < 0.05
    assert cold < 0.15
    assert np.isfinite(image_of(result).values).all()
    assert result.artifacts["export"].attrs["unit"] == "Bq/mL"
    assert all("dead" in warning for warning in result.record["warnings"])
    assert read_sections(result.artifacts["export"])[0].viewer["map"]["name"] == "Attenuation map"
    pictured = {s.title for s in read_sections(result.artifacts["export"]) if s.plots}
    assert {
        "Efficiencies",
        "Prompts against the fitted model",
    } <= pictured


@pytest.mark.parametrize("correction", ["attenuation", "normalisation", "randoms", "scatter"])
def test_leaving_out_a_correction_spoils_the_number(scan, correction):
    # Fitted scatter would stand in for missing randoms.
    others = ["recon.scatter=false"] if correction == "randoms" else []
    settings = "recon.iterations=2", *others
    level = measure(reconstruct(scan, *settings))[0]
    without = measure(reconstruct(scan, *settings, f"recon.{correction}=false"))[0]
    assert abs(without - 1) > abs(level - 1) + 0.03


@pytest.mark.parametrize(
    "setting", ["recon.scatter=true", "recon.scatter=ml", "recon.randoms=delayeds"]
)
def test_each_types_scatter_is_that_of_the_simulation(scan, truth, setting):
    fits = reconstruct(scan, setting, until="scatter").artifacts["scatter"].attrs["fits"]
    for kind, counts in truth["counts"].items():
        scattered = counts["object_scatter"] + counts["hardware_scatter"]
        assert fits[kind]["scatter"] == pytest.approx(scattered, rel=0.15)
    assert fits["II"]["method"] == "ml"


def test_efficiencies_come_back_and_the_dead_block_is_reported(scan, truth):
    artifacts = reconstruct(scan).artifacts
    true, found = np.array(truth["efficiencies"]), artifacts["normalise"].read("efficiency")
    assert artifacts["normalise"].attrs["dead_crystals"] == np.flatnonzero(true == 0).tolist()
    fan_sums = (
        reconstruct(scan, "data.events=norm.h5", until="ingest").artifacts["ingest"].read("fans")
    )
    for error, limit in efficiency_errors(found, true, fan_sums, 14 * 6 * 10):
        assert error < max(0.02, 1.3 * limit)


def test_direct_normalisation_gives_the_level_and_warns_of_its_noise(scan):
    result = reconstruct(scan, "normalisation.method=direct", "recon.iterations=2")
    assert measure(result)[0] == pytest.approx(1, abs=0.1)
    assert any("too few for direct" in warning for warning in result.record["warnings"])


def test_only_what_depends_on_a_change_runs_again(scan):
    def rerun(*settings):
        return {
            s["name"]
            for s in reconstruct(scan, "recon.iterations=2", *settings).record["stages"]
            if not s["cached"]
        }

    rerun()
    assert rerun("data.events=norm.h5") & {"lut", "normalise", "attenuation", "reconstruct"} == {
        "reconstruct"
    }
    assert rerun(BESIDE) == {"mumap", "attenuation", "scatter", "reconstruct"}


def test_a_map_beside_the_activity_gets_a_warning(scan):
    result = reconstruct(scan, BESIDE, "recon.iterations=2")
    assert any("misses the activity" in warning for warning in result.record["warnings"])
