"""Scans on any path, from their vectors to their image."""

from functools import cache

import numpy as np
import pytest

from sinoflow.pipeline import Geometry, Grid, InputError, reconstruct_ct, voxelise
from sinoflow.pipeline.ct.arrays import CalibratedScan
from sinoflow.pipeline.ct.calibrator import Calibrator
from sinoflow.pipeline.ct.preprocess.from_arrays import frames_of
from sinoflow.pipeline.ct.preprocess.raw import raw_scan_of
from sinoflow.pipeline.ct.simulate.phantoms import solid
from sinoflow.pipeline.spec.ct import Calibration
from tests import posed, scans
from tests.posed import GRID, SHAPES, geometry_of, orbit
from tests.scans import MU, counts_of, rms

SADDLE = orbit(rise_mm=40, lean_deg=4, slant_deg=6)


@cache
def saddle():
    geometry = geometry_of(SADDLE)
    return CalibratedScan.of(geometry, GRID, counts_of(geometry, SHAPES), 1e5)


@pytest.mark.parametrize(("method", "share"), [("auto", 0.005), ("fbp", 0.01)])
def test_a_saddle_with_a_leaning_detector_gives_true_values_in_the_true_place(method, share):
    found = saddle().prepare(method=method).solve()
    assert ["only approximate" in text for text in found.warnings] == [True] * (method == "fbp")
    assert abs(posed.uniform_errors(found.image)).max() < share
    assert abs(posed.bead_off_voxels(found.image)).max() < 0.1


@pytest.mark.parametrize("method", ["fbp", "auto"])
def test_the_image_does_not_depend_on_the_slabs(method):
    keys = {"method": method} | ({"iterations": 2} if method == "auto" else {})
    whole, cut = (saddle().prepare(**keys, slabs=count).solve().image for count in (1, 4))
    assert abs(cut - whole).max() < 1e-3 * MU


def test_the_views_may_come_in_any_order():
    order = np.random.default_rng(0).permutation(len(SADDLE))
    counts = counts_of(geometry_of(SADDLE), SHAPES)[order]
    found = reconstruct_ct(geometry_of(SADDLE[order]), GRID, counts, 1e5, iterations=4)
    assert found.findings["bad_views"] == 0
    assert abs(posed.uniform_errors(found.image)).max() < 0.005


def test_a_part_of_the_object_has_the_values_of_the_whole():
    part = GRID.part(0, 24, 44).part(1, 20, 40).part(2, 20, 34)
    counts = counts_of(geometry_of(SADDLE), SHAPES)
    found = reconstruct_ct(geometry_of(SADDLE), part, counts, 1e5, iterations=5).image
    assert (
        rms(found - saddle().prepare(iterations=5).solve().image[20:34, 20:40, 24:44]) < 0.01 * MU
    )


@pytest.mark.parametrize(
    ("path", "pixels", "keys", "share"),
    [
        (SADDLE, 12, {"iterations": 8}, 0.01),
        (orbit(tilt_deg=7, lean_deg=4), -12, {"method": "fbp"}, 0.03),  # opposite rays nearly meet
    ],
)
def test_an_offset_detector_covers_twice_its_longer_side(path, pixels, keys, share):
    vectors = posed.shifted(path, [[pixels, 0]]).reshape(-1, 12)
    geometry = Geometry.from_vectors("cone", vectors, posed.ROWS, 36)
    field = geometry.field_grid()
    assert geometry.is_free and min(np.multiply(field.size, field.voxel_mm)[:2]) > 85
    found = reconstruct_ct(geometry, GRID, counts_of(geometry, SHAPES), 1e5, **keys)
    assert not any("truncated" in text for text in found.warnings)
    assert abs(posed.uniform_errors(found.image)).max() < share


def test_an_object_that_is_only_long_is_not_called_truncated():
    geometry, rod = geometry_of(SADDLE), [solid("cylinder", (60, 50, 600), (2, -3, 0), 1000)]
    scan = CalibratedScan.of(geometry, GRID, counts_of(geometry, rod), 1e5, poses=False)
    layout = scan.prepare(method="fbp").layout
    assert not layout.truncated and layout.grid.size[2] > 1.5 * GRID.size[2]


def test_a_tilt_that_was_measured_from_the_axis_is_found_out():
    circle = geometry_of(orbit())
    counts, settings = counts_of(circle.tilted(30), SHAPES), Calibration(poses=False)
    frames, geometry, framing = frames_of(circle, counts, {"flat": 1e5}).framed(
        circle.tilted(60), 0
    )
    found = Calibrator(settings, ["axis_tilt_deg"]).calibrated(
        raw_scan_of(frames)[0], geometry, framing
    )
    assert "give 90° less" in found.warnings[-1]


@pytest.mark.parametrize("keys", [{"method": "icd"}, {"method": "ifbp"}])
def test_a_method_that_needs_a_circle_is_refused_by_name(keys):
    with pytest.raises(InputError, match=f"'{keys['method']}' needs a circle or a helix"):
        saddle().prepare(**keys)


@pytest.mark.parametrize("beam", ["cone", "parallel"])
def test_a_tilt_is_the_laminography_that_vectors_describe(beam):
    tilted = geometry_of(orbit(beam), beam).tilted(30).to_vectors().reshape(-1, 4, 3)
    wanted = orbit(beam, tilt_deg=30)
    np.testing.assert_allclose(tilted[:, [0, 2, 3]], wanted[:, [0, 2, 3]], atol=1e-6)
    assert abs(posed.pixels_apart(wanted, tilted)).max() < 1e-6


@pytest.mark.long
def test_laminography_of_a_plate_is_right_if_the_image_is_just_as_thick():
    plate = [
        solid("box", (60, 50, 12.8), (2, -3, 0), 1000, 20),
        solid("box", (8, 6, 6.4), (9, 4, 0), 900),
    ]
    geometry, grid = geometry_of(orbit(tilt_deg=30)), Grid((56, 52, 8), (1.6, 1.6, 1.6))
    counts, truth = counts_of(geometry, plate), voxelise(plate, grid, "mu_per_mm")
    found = reconstruct_ct(geometry, grid, counts, 1e5, iterations=12)
    assert ["of all directions of edges unmeasured" in text for text in found.warnings] == [True]
    assert abs(found.image[truth > 0.99 * MU].mean() / truth[truth > 0.99 * MU].mean() - 1) < 0.02


@pytest.mark.long
def test_an_image_that_is_thinner_than_its_object_draws_a_warning_whose_cure_cures():
    geometry = scans.GEOMETRIES["cone"].tilted(25)
    scan = CalibratedScan.of(geometry, scans.GRID, counts_of(geometry), 1e5)
    assert "recon.extend=fine" in scan.prepare(iterations=3).solve().warnings[-1]
    cured = scan.prepare(iterations=4, extend="fine").solve().image
    assert cured[scans.uniform_region()].mean() == pytest.approx(MU, rel=0.02)
