"""Tests of the Monte Carlo scanner."""

import numpy as np
import pytest

from sinoflow.pipeline.parallel.cores import using_cores
from sinoflow.pipeline.pet.simulate.events import DELAYED, RANDOM, Simulator
from sinoflow.pipeline.spec.pet import Simulation
from sinoflow.pipeline.spec.shapes import Shape
from tests.pipeline.pet.scanners import scanner, spec

# Two black panels of 80 × 60 mm, 50 mm either side of the origin.
PANELS = {
    "blocks": [2, 1],
    "crystals": [20, 15],
    "crystal_mm": [4, 4, 0.01],
    "radius_mm": 50,
    "mu_per_mm": 1e4,
}
SOLID_ANGLE_SHARE = 2 * np.arcsin(40 * 30 / np.hypot(40, 50) / np.hypot(30, 50)) / np.pi
POINT = Shape(shape="box", size_mm=(0.01, 0.01, 0.01), bq_per_ml=1e14)  # 100 kBq


def scan(shapes, duration_s=2, described=None, **settings):
    simulator = Simulator(described or spec(PANELS, None), Simulation(**settings))
    chunks, labels = zip(*simulator.scan(shapes, duration_s), strict=True)
    fields = ("crystal_a", "crystal_b", "time_ms")
    return *(np.concatenate([getattr(c, f) for c in chunks]) for f in fields), np.concatenate(
        labels
    )


def water(diameter_mm):
    return Shape(shape="ellipsoid", size_mm=(diameter_mm,) * 3, mu_per_mm=0.0096)


def test_counts_follow_the_solid_angle_and_the_attenuation():
    assert len(scan([POINT])[0]) == pytest.approx(2e5 * SOLID_ANGLE_SHARE, rel=0.015)
    survivors = 2e5 * SOLID_ANGLE_SHARE * np.exp(-0.0096 * 60)
    assert len(scan([POINT, water(60)])[0]) == pytest.approx(survivors, rel=0.02)


def test_scatter_adds_labelled_events_and_leaves_the_unscattered_alone():
    thick = spec(PANELS | {"crystal_mm": [4, 4, 20], "mu_per_mm": 0.087}, None)
    in_air = scan([POINT], 8, thick, scatter=True)[3]
    in_water = scan([POINT, water(60)], 8, thick, scatter=True)[3]
    assert not (in_air == 1).any()
    assert (in_water == 0).sum() == pytest.approx((in_air == 0).sum() * np.exp(-0.576), rel=0.03)
    assert 0.05 < (in_water == 1).mean() < 0.25


def test_randoms_and_delayeds_go_with_the_square_of_the_singles():
    labels = scan([POINT], coincidence_window_ns=4000)[3]
    singles_per_s = 2e5 * SOLID_ANGLE_SHARE
    for label in RANDOM, DELAYED:
        assert (labels == label).sum() == pytest.approx(singles_per_s**2 * 4e-6 / 2 * 2, rel=0.05)


def test_times_rise_and_thin_out_with_the_half_life():
    time_ms = scan([POINT], 4, half_life_s=2)[2]
    assert (np.diff(time_ms) >= 0).all()
    assert (time_ms < 2000).mean() == pytest.approx(2 / 3, abs=0.01)
    assert len(time_ms) == pytest.approx(1e5 * 1.5 / np.log(2) * SOLID_ANGLE_SHARE, rel=0.02)


def test_lines_pass_through_the_source_as_the_scanner_numbers_its_crystals():
    changes = {
        "ring": {"layers": 4},
        "insert": {"layers": 2},
        "pose": {"shift_mm": [2, 1, 3], "rotation_deg": [4, -6, 9]},
    }
    source = POINT.model_copy(update={"centre_mm": (7, -11, 3)})
    a, b, *_ = scan([source], 1, spec(**changes))
    positions = scanner(**changes).table().positions_mm
    way = positions[b] - positions[a]
    miss_mm = np.linalg.norm(
        np.cross(way, source.centre_mm - positions[a]), axis=1
    ) / np.linalg.norm(way, axis=1)
    assert (a >= 4 * 768).mean() > 0.03
    assert miss_mm.max() < 3.8  # half the diagonal of a 4 × 4 × 5 mm crystal


def test_dead_blocks_count_nothing_and_cores_change_nothing():
    runs, source = [], Shape(shape="cylinder", size_mm=(30, 30, 40), bq_per_ml=4000)
    for count in 1, 2:
        with using_cores(count):
            runs.append(scan([source], 10, spec(), dead_blocks=[(0, 2, 1)], efficiency_spread=0.1))
    assert all(np.array_equal(*fields) for fields in zip(*runs, strict=True))
    fan_sums = np.bincount(np.concatenate(runs[0][:2]))[:768].reshape(8, 96)
    assert np.array_equal(
        np.argwhere(fan_sums == 0), np.argwhere(np.pad(np.ones((4, 8)), ((4, 0), (16, 72))))
    )
