"""Tests of the estimate of the insert's pose."""

import numpy as np
import pytest

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import read_events
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.pose import estimate_pose
from sinoflow.pipeline.pet.simulate.events import Simulator
from sinoflow.pipeline.spec.pet import Alignment, Simulation
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.spec.shapes import Shape
from tests.pipeline.pet.scanners import events

RING = {
    "blocks": [24, 2],
    "crystals": [13, 13],
    "crystal_mm": [4, 4, 20],
    "radius_mm": 214,
    "block_pitch_z_mm": 56,
}
INSERT = {
    "blocks": [8, 2],
    "crystals": [13, 13],
    "crystal_mm": [2, 2, 5],
    "radius_mm": 70,
    "block_pitch_z_mm": 28,
}
INSERT |= {"first_angle_deg": 191.25, "angle_step_deg": 22.5}
NOMINAL = build_scanner(ScannerSpec(arrays=[RING, INSERT]))
PLACES = (5, -50, -9), (-40, -25, 12), (42, -20, 6), (-10, 15, -14)


def estimate(pose, length_mm):
    shapes = [
        Shape(shape="cylinder", size_mm=(1, 1, length_mm), centre_mm=at, bq_per_ml=4e8 / length_mm)
        for at in PLACES
    ]
    chunks = Simulator(ScannerSpec(arrays=[RING, INSERT], pose=pose), Simulation()).scan(shapes, 1)
    return estimate_pose((chunk for chunk, _ in chunks), NOMINAL, length_mm > 1, "events.h5")


def test_point_sources_give_all_six_degrees_of_freedom():
    pose = {"shift_mm": (2, -1.5, 2), "rotation_deg": (1, -0.8, -1)}
    fit = estimate(pose, 1)
    assert (fit.sources, fit.undetermined) == (4, [])
    assert fit.pose.shift_mm == pytest.approx(pose["shift_mm"], abs=0.2)
    assert fit.pose.rotation_deg == pytest.approx(pose["rotation_deg"], abs=0.1)


def test_parallel_line_sources_give_all_but_the_shift_along_them():
    pose = {"shift_mm": (2, -1.5, 0), "rotation_deg": (1, -0.8, -1)}
    fit = estimate(pose, 80)
    assert (fit.sources, fit.undetermined) == (4, ["shift z"])
    assert fit.pose.shift_mm == pytest.approx(pose["shift_mm"], abs=0.2)
    assert fit.pose.rotation_deg == pytest.approx(pose["rotation_deg"], abs=0.25)


def test_the_geant4_insert_is_found_where_it_was(shared_data):
    """The insert is described 2 mm and 1° off, and the estimate must undo that."""
    described = INSERT | {"centre_mm": [1.2, -1.2, 1.1], "first_angle_deg": 192.25}
    source = Alignment(events=str(shared_data / "pet-montecarlo" / "points" / "events.h5")).events
    fit = estimate_pose(
        read_events(source), build_scanner(ScannerSpec(arrays=[RING, described])), False, source
    )
    assert fit.sources == 7
    assert np.linalg.norm(np.add(fit.pose.shift_mm, described["centre_mm"])) < 0.2
    assert fit.pose.rotation_deg == pytest.approx((0, 0, -1), abs=0.1)


def test_a_scan_without_sources_is_refused():
    noise = events(*np.random.default_rng(0).integers(NOMINAL.crystals, size=(2, 20_000)))
    with pytest.raises(InputError, match=r"events\.h5"):
        estimate_pose([noise], NOMINAL, False, "events.h5")
