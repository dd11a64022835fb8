"""Rigid motion, which list mode takes out of each event."""

import numpy as np
import pytest

from sinoflow.pipeline import fwhm_mm
from sinoflow.pipeline.errors import InputError
from tests.flows.test_pet import image_of, reconstruct, simulate
from tests.flows.test_pet_list_mode import QUICK, levels, simulate_water
from tests.pipeline.pet.accuracy import unevenness
from tests.pipeline.pet.scanners import RING, voxel_centres

POINT = {"shape": "ellipsoid", "size_mm": [3, 3, 3], "centre_mm": [9, -12, 2], "bq_per_ml": 2e7}
POSES = [[0, 0, 0, 0, 0, 0, 0], [0.6, 6, -8, 0, 0, 0, 12], [1.2, -4, 3, 9, 8, -6, -5]]
IMAGE = {"size": [36, 36, 26], "voxel_mm": [1, 1, 1], "centre_mm": [9, -12, 2]}


def point_scan(folder, **simulation):
    simulation = {"duration_s": 2} | simulation
    recon = {"method": "osem", "iterations": 2, "subsets": 6}
    return simulate(folder, {"arrays": [RING]}, [POINT], IMAGE, simulation=simulation, recon=recon)


def measures(result):
    image = image_of(result)
    return np.array(fwhm_mm(image.values, image.grid, POINT["centre_mm"])), image.values.sum()


@pytest.fixture(scope="module")
def moving(tmp_path_factory):
    return point_scan(tmp_path_factory.mktemp("moving"), poses=POSES)


@pytest.fixture(scope="module")
def still(tmp_path_factory):
    return measures(
        reconstruct(point_scan(tmp_path_factory.mktemp("still")), "recon.list_mode=true")
    )


def test_a_source_that_moves_and_turns_comes_back_as_it_is_at_rest(moving, still):
    found = reconstruct(moving)
    assert measures(found)[0] == pytest.approx(still[0], rel=0.1)
    assert measures(found)[1] == pytest.approx(still[1], rel=0.03)
    assert not found.record["warnings"]


@pytest.mark.long
def test_a_swing_that_a_tracker_sampled_is_taken_out(tmp_path, still):
    scan = point_scan(tmp_path, swing_mm=[0, 10, 0], swing_period_s=2)
    found = reconstruct(scan, f"data.motion={tmp_path / 'poses.csv'}")
    assert measures(found)[0] == pytest.approx(still[0], rel=0.1)


@pytest.mark.long
def test_a_moving_body_is_flat_in_every_frame_though_its_sensitivity_changes(tmp_path):
    scan = simulate_water(
        tmp_path, poses=[[0, 0, 0, 0, 0, 0, 0], [2, -12, 6, 14, 0, 0, 10]], duration_s=4
    )
    whole = reconstruct(scan)
    x, y, z = voxel_centres(image_of(whole).grid)
    water = (np.hypot(x - 9, y + 6) < 29) & (abs(z) < 24) & (np.hypot(x - 24, y + 6) > 21)
    assert levels(whole)[0] == pytest.approx(1, abs=0.03) and levels(whole)[1] < 0.08
    assert unevenness(image_of(whole).values, water, z // 16) < 0.04
    assert not whole.record["warnings"]
    framed = reconstruct(scan, "data.frames_s=[[0, 2], [2, 4]]", *QUICK)
    for frame in framed.artifacts["reconstruct"].read("frames"):
        assert levels(framed, frame)[0] == pytest.approx(1, abs=0.05)
        assert frame.max() < 3 * frame[water].mean(), "not where the pose leaves the field either"


@pytest.mark.long
def test_beds_turn_about_one_origin_and_keep_the_last_pose(tmp_path):
    simulation = {
        "duration_s": 1,
        "beds_mm": [15, 25],
        "poses": [[0] * 7, [0.1, 0, 0, 0, 15, 0, 0]],
    }
    source = POINT | {"centre_mm": [9, -12, 20]}
    grid = IMAGE | {"centre_mm": source["centre_mm"]}
    recon = {"method": "osem", "iterations": 2, "subsets": 6}
    scan = simulate(
        tmp_path, {"arrays": [RING]}, [source], grid, simulation=simulation, recon=recon
    )
    image = image_of(reconstruct(scan, until=None, out=tmp_path / "out"))
    centre_mm = [
        (own * image.values).sum() / image.values.sum() for own in voxel_centres(image.grid)
    ]
    assert centre_mm == pytest.approx(source["centre_mm"], abs=0.3)


@pytest.mark.long
def test_beds_work_in_list_mode(tmp_path):
    found = reconstruct(
        simulate_water(tmp_path, beds_mm=[-20, 20]), until=None, out=tmp_path / "out"
    )
    assert "listmode-bed2" in found.artifacts and not found.record["warnings"]
    assert levels(found)[0] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        ("3600,0,0,0,0,0,0\n3601,5,0,0,0,0,0", (), "from 3600 to 3601 s, .* on the events' clock"),
        ("0,0,0,0,0,0,0\n1500,5,0,0,0,0,0", (), "name its column time_ms"),
        ("0,0,0,0,0,0,0\n1,5000,0,0,0,0,0", (), "shifts the object by 5000 mm"),
        ("0,0,0,0,0,0,0", ["recon.method=fbp"], "data.motion needs list mode, and recon.method"),
        ("0,0,0,0,0,0,0", ["recon.list_mode=false"], "data.motion needs list mode"),
    ],
)
def test_poses_that_cannot_be_used_are_refused(moving, tmp_path, rows, settings, message):
    (tmp_path / "poses.csv").write_text(rows)
    with pytest.raises(InputError, match=message):
        reconstruct(moving, f"data.motion={tmp_path / 'poses.csv'}", *settings)
