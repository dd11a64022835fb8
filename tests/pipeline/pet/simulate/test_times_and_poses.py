"""Tests of the simulator's times of flight and of its rigid motion, against closed forms."""

import json
import tomllib

import h5py
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.simulate.events import DELAYED, RANDOM, Simulator
from sinoflow.pipeline.pet.simulate.files import names_of, write_simulation
from sinoflow.pipeline.spec.pet import PetSimulation, Simulation
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.spec.pet_series import DeadTime
from sinoflow.pipeline.spec.shapes import Shape
from tests.pipeline.pet.scanners import spec

LIGHT_MM_PER_PS = 0.299792458
# Two black panels of 1 mm crystals. That at x = +100 mm has the first 120 of each ring's 240.
PANELS = spec(
    {
        "blocks": [2, 1],
        "crystals": [120, 100],
        "crystal_mm": [1, 1, 0.01],
        "radius_mm": 100,
        "mu_per_mm": 1e4,
    },
    None,
)
PLACE_MM = (30, -11, 6)
POINT = Shape(shape="box", size_mm=(0.01,) * 3, centre_mm=PLACE_MM, bq_per_ml=1e14)  # 100 kBq
WATER = Shape(shape="ellipsoid", size_mm=(90, 90, 90), centre_mm=PLACE_MM, mu_per_mm=0.0096)


def scan(shapes, described=PANELS, duration_s=3, dead_time=None, where=(), **settings):
    simulator = Simulator(described, Simulation(**settings), dead_time)
    chunks, labels = zip(*simulator.scan(shapes, duration_s, **dict(where)), strict=True)
    return Events.joined(chunks), np.concatenate(labels)


def ends_mm(events, described=PANELS):
    positions_mm = build_scanner(described).table().positions_mm
    return positions_mm[events.crystal_a], positions_mm[events.crystal_b]


def excess_ps(events, described=PANELS, place_mm=PLACE_MM):
    """Return the times, less those of straight flights to the crystals' centres."""
    a_mm, b_mm = (np.linalg.norm(end - place_mm, axis=1) for end in ends_mm(events, described))
    return events.tof_ps - (a_mm - b_mm) / LIGHT_MM_PER_PS


def miss_mm(events, place_mm):
    a, b = ends_mm(events)
    return np.linalg.norm(np.cross(b - a, place_mm - a), axis=1) / np.linalg.norm(b - a, axis=1)


def test_times_have_the_mean_and_the_width_of_an_off_centre_point():
    events, _ = scan([POINT], tof_fwhm_ps=210)
    assert events.tof_ps.dtype == np.float32
    assert excess_ps(events).mean() == pytest.approx(0, abs=2)
    assert excess_ps(events).std() * 2.3548 == pytest.approx(210, rel=0.02)


def test_the_time_is_negative_where_crystal_a_is_the_nearer():
    events, _ = scan([POINT], tof_fwhm_ps=5)
    nearer = events.crystal_a % 240 < 120
    assert events.tof_ps[nearer].max() < -185  # 60 mm are 200 ps
    assert events.tof_ps[~nearer].min() > 185


def test_each_type_has_its_own_resolution():
    place_mm, widths_ps = (3, -5, 1), {"II": 300, "IS": 600, "SS": 1200}
    point = POINT.model_copy(update={"centre_mm": place_mm})
    events, _ = scan([point], spec(), 20, tof_fwhm_ps=widths_ps)
    kinds = build_scanner(spec()).type_of(events.crystal_a, events.crystal_b)
    for kind, width_ps in enumerate(widths_ps.values()):
        found_ps = excess_ps(events[kinds == kind], spec(), place_mm).std() * 2.3548
        assert found_ps == pytest.approx(width_ps, rel=0.1)


def test_the_path_ends_at_the_first_hit_inside_the_crystal():
    deep = spec({"blocks": [2, 1], "crystal_mm": [4, 4, 300], "radius_mm": 200}, None)
    point = POINT.model_copy(update={"centre_mm": (0, 0, 0)})
    events, _ = scan([point], deep, 20, tof_fwhm_ps=5)
    # The depths are exponential. Those that leave by the block's side narrow them a little.
    assert 0.85 < events.tof_ps.std() / (np.sqrt(2) / 0.087 / LIGHT_MM_PER_PS) < 1.02


def test_a_scattered_photon_is_late():
    settings = {"scatter": True, "energy_window_kev": (200, 650), "tof_fwhm_ps": 5}
    # A slab between the point and one panel scatters only the photons that fly that way.
    slab = Shape(shape="box", size_mm=(20, 200, 200), centre_mm=(-40, 0, 0), mu_per_mm=0.03)
    events, labels = scan([POINT, slab], duration_s=10, **settings)
    late_ps = excess_ps(events) * np.where(events.crystal_a % 240 < 120, -1, 1)
    assert late_ps[labels == 1].mean() > 20
    assert np.quantile(late_ps[labels == 1], 0.02) > -6


def test_randoms_and_delayeds_are_even_over_the_window():
    events, labels = scan([POINT], tof_fwhm_ps=210, coincidence_window_ns=4000)
    for label in RANDOM, DELAYED:
        assert (labels == label).sum() > 1000
        assert stats.kstest(events.tof_ps[labels == label], "uniform", (-2e6, 4e6)).pvalue > 0.01


def test_pairs_outside_the_window_are_lost():
    every, _ = scan([POINT], tof_fwhm_ps=210)
    some, labels = scan([POINT], tof_fwhm_ps=210, coincidence_window_ns=0.4)
    assert 0.3 < len(some) / len(every) < 0.6
    assert np.array_equal(
        np.sort(some.tof_ps[labels == 0]), np.sort(every.tof_ps[abs(every.tof_ps) <= 200])
    )


def test_times_leave_the_pairs_of_a_seed_as_they_are():
    settings = {"scatter": True, "coincidence_window_ns": 1000, "efficiency_spread": 0.1}
    settings["dead_time"] = DeadTime(tau_ns=3000, coincidence_window_ns=1000)
    plain, _ = scan([POINT, WATER], **settings)
    timed, _ = scan([POINT, WATER], tof_fwhm_ps=5, tof_offset_spread_ps=50, **settings)
    assert plain.tof_ps is None
    assert all(map(np.array_equal, plain.arrays, timed.arrays))


def test_settings_that_cannot_be_met_are_refused():
    with pytest.raises(InputError, match="no resolution for II, IS"):
        Simulator(spec(), Simulation(tof_fwhm_ps={"ss": 200}))
    with pytest.raises(InputError, match="tof_fwhm_ps too"):
        Simulator(spec(), Simulation(tof_offset_spread_ps=50))
    with pytest.raises(ValueError, match="poses or swing_mm"):
        Simulation(poses=[[0] * 7], swing_mm=(0, 1, 0))
    with pytest.raises(ValueError, match="must rise"):
        Simulation(poses=[[1] * 7, [0] * 7])


def test_a_preset_gives_what_the_settings_leave_out():
    settings = Simulation(energy_resolution=0.12).on(ScannerSpec(preset="uexplorer"))
    assert (settings.tof_fwhm_ps, settings.energy_window_kev) == (505, (430, 645))
    assert settings.energy_resolution == 0.12
    assert Simulation().on(ScannerSpec(preset="biograph40")) == Simulation()


def test_a_turned_and_shifted_point_lies_on_its_lines():
    poses = [[0.5, 4, -3, 2, 20, -35, 50], [1.3, -9, 5, -7, -40, 10, 170]]
    events, _ = scan([POINT], where={"bed_mm": 5}, poses=poses, tof_fwhm_ps=5)
    later = events.time_ms >= 1300
    for part, pose in zip((events[~later], events[later]), poses, strict=True):
        turn = Rotation.from_euler("xyz", pose[4:], degrees=True)
        place_mm = turn.apply(PLACE_MM) + pose[1:4] - (0, 0, 5)
        assert len(part) > 3000
        assert miss_mm(part, place_mm).max() < 0.75  # half a crystal's diagonal
        assert abs(excess_ps(part, place_mm=place_mm)).max() < 15
    assert (np.diff(events.time_ms) >= 0).all()
    assert miss_mm(scan([POINT], where={"is_still": True}, poses=poses)[0], PLACE_MM).max() < 0.75


def test_the_attenuation_moves_with_the_activity():
    point = POINT.model_copy(update={"centre_mm": (0, 0, 0)})
    slab = Shape(shape="box", size_mm=(150, 150, 10), centre_mm=(0, 0, 20), mu_per_mm=0.05)
    pose = [[0, 12, 0, 0, 90, 0, 90]]  # it takes the slab's normal from z to x
    bare, shielded = (scan(shapes, poses=pose)[0] for shapes in ([point], [point, slab]))
    way = np.subtract(*ends_mm(bare))
    survivors = np.exp(-0.5 * np.linalg.norm(way, axis=1) / abs(way[:, 0])).sum()
    assert len(shielded) == pytest.approx(survivors, rel=0.025)


def written(folder, **settings):
    simulation = PetSimulation(
        scanner=PANELS,
        shapes=[POINT],
        simulation={"duration_s": 1, **settings},
        normalisation={"shapes": [POINT], "duration_s": 1},
        image={"size": (8, 6, 4), "voxel_mm": (10, 10, 10)},
    )
    data = tomllib.loads(write_simulation(simulation, folder).read_text())["data"]
    assert sorted(names_of(simulation)) == sorted(file.name for file in folder.iterdir())
    return data


def test_both_scans_have_the_offsets_of_the_truth_and_the_spec_has_none(tmp_path):
    data = written(tmp_path, tof_fwhm_ps={"SS": 5}, tof_offset_spread_ps=80)
    assert data["tof_fwhm_ps"] == {"SS": 5}
    assert "tof_offsets" not in data
    offsets_ps = np.array(json.loads((tmp_path / "truth.json").read_text())["tof_offsets_ps"])
    assert offsets_ps.std() == pytest.approx(80, rel=0.03)
    for name in "events.h5", "norm.h5":
        with h5py.File(tmp_path / name) as file:
            events = Events(**{key: column[:] for key, column in file.items()})
        late_ps = offsets_ps[events.crystal_a] - offsets_ps[events.crystal_b]
        assert abs(excess_ps(events) - late_ps).max() < 15


def test_poses_are_written_and_named_unless_they_are_a_swing(tmp_path):
    poses = [[0, 1, 2, 3, 4, 5, 6], [0.5, 0, 0, 0, 0, 0, -7]]
    assert written(tmp_path / "posed", poses=poses)["motion"] == "poses.csv"
    header, *rows = (tmp_path / "posed/poses.csv").read_text().splitlines()
    assert header == "time_s,x_mm,y_mm,z_mm,rx_deg,ry_deg,rz_deg"
    assert np.loadtxt(rows, delimiter=",").tolist() == poses

    assert "motion" not in written(tmp_path / "swung", swing_mm=(0, 10, 4))
    table = np.loadtxt(tmp_path / "swung/poses.csv", delimiter=",", skiprows=1)
    shifts_mm = np.outer(np.sin(2 * np.pi * (table[:, 0] + 0.01) / 4), (0, 5, 2, 0, 0, 0))
    assert table[:, 1:] == pytest.approx(shifts_mm, abs=1e-6)
