"""Self-calibration, on closed-form scans whose detector is not where it is said to be."""

from dataclasses import replace

import numpy as np
import pytest

from sinoflow.pipeline import Geometry, reconstruct_ct
from sinoflow.pipeline.ct.alignment.moves import Moves
from sinoflow.pipeline.ct.arrays import CalibratedScan
from tests import flawed, posed, scans
from tests.posed import GRID, SHAPES, geometry_of, orbit, shifted
from tests.scans import counts_of, rms


def calibrated(true, stated, beam="cone", **keys):
    counts = counts_of(geometry_of(true, beam), SHAPES)
    return CalibratedScan.of(geometry_of(stated, beam), GRID, counts, 1e5, **keys)


@pytest.mark.parametrize("beam", ["cone", pytest.param("parallel", marks=pytest.mark.long)])
def test_a_jitter_of_a_pixel_is_found_by_default_and_costs_the_image_little(beam):
    stated, true = orbit(beam), shifted(orbit(beam), posed.jitter())
    scan, steady = calibrated(true, stated, beam), calibrated(stated, stated, beam)
    assert ["the views shake" in text for text in scan.warnings] == [True]
    assert rms(posed.pixels_apart(true, scan.found.to_vectors())) < 0.15
    found, least = (posed.error_hu(own.prepare().solve().image) for own in (scan, steady))
    assert found < 1.2 * least
    ignored = calibrated(true, stated, beam, poses=False).prepare(iterations=3).solve()
    assert posed.error_hu(ignored.image) > 2 * least


def test_a_jitter_is_not_taken_for_a_blur_of_the_detector():
    true, stated = (
        geometry_of(own, fine=2) for own in (shifted(orbit(fine=2), posed.jitter()), orbit(fine=2))
    )
    findings = CalibratedScan.of(stated, GRID, counts_of(true, SHAPES), 1e5, poses=False).findings
    assert (findings["noise_blur"], findings["photons_per_count"]) == (1, 1)


def test_a_steady_scan_is_left_exactly_as_it_is():
    asked, unasked = (calibrated(orbit(), orbit(), poses=own) for own in (True, False))
    assert asked.findings["pose_channel_shifts"] == 0 and asked.warnings == ()
    np.testing.assert_array_equal(
        *(own.prepare(method="fbp").solve().image for own in (asked, unasked))
    )


@pytest.mark.long
@pytest.mark.parametrize("seed", [207, 213, 229])
def test_sharp_and_long_objects_on_few_rows_are_left_alone_too(seed):
    findings = flawed.calibrated(*flawed.random_scan(seed)[1:], poses=True).findings
    assert {key: value for key, value in findings.items() if "pose" in key and value} == {}


@pytest.mark.parametrize(
    "keys", [{}, {"bin": (1, 2), "crop_rows": (2, 45), "crop_channels": (1, 56)}]
)
def test_an_offset_a_lean_and_a_slant_are_found_in_the_terms_of_the_whole_detector(keys):
    true = shifted(orbit(lean_deg=2, slant_deg=5), [[1.7, 0]])
    scan = calibrated(true, orbit(), poses=True, **keys)
    assert scan.warnings == () and scan.findings["pose_channel_shifts"] == 0
    assert scan.findings["channel_offset"] == pytest.approx(1.7, abs=0.1)
    assert scan.findings["pose_lean_deg"] == pytest.approx(2, abs=0.15 * keys.get("bin", (1, 1))[1])
    assert scan.findings["pose_slant_deg"] == pytest.approx(5, abs=1)
    assert geometry_of(true).poses.apart_pixels(scan.found.poses.vectors) < 0.25


def test_rows_that_run_downward_keep_their_own_signs():
    down = np.c_[[1, 1, 1, -1]]
    true = shifted(orbit(lean_deg=2) * down, posed.jitter())
    scan = calibrated(true, orbit() * down)
    assert scan.findings["pose_lean_deg"] == pytest.approx(-2, abs=0.15)
    assert rms(posed.pixels_apart(true, scan.found.to_vectors())) < 0.15


def test_stated_poses_that_are_off_draw_a_warning_whose_cure_cures():
    stated = orbit(rise_mm=40)
    (warning,) = calibrated(true := shifted(stated, [[-1.5, 0]]), stated).warnings
    assert "an offset of -1.5 channels" in warning and "calibrate.poses=true" in warning
    cured = calibrated(true, stated, poses=True)
    assert cured.warnings == () and rms(posed.pixels_apart(true, cured.found.to_vectors())) < 0.1


@pytest.mark.long
def test_the_offset_of_a_laminography_is_found_far_from_the_middle():
    true = replace(geometry_of(orbit()), channel_offset=4.3, channels=66).tilted(30)
    unknown = replace(true, channel_offset="auto")
    found = reconstruct_ct(unknown, GRID, counts_of(true, SHAPES), 1e5, method="fbp")
    assert found.geometry.channel_offset == pytest.approx(4.3, abs=0.1)


@pytest.mark.parametrize("method", ["auto", "fbp"])
def test_a_curved_fan_is_steadied_by_resampling(method):
    stated = scans.scanner("fan", scans.TURN, 1, detector="curved")
    shake, grid = posed.jitter(stated.views)[:, 0], scans.GRID.part(2, 5, 6)
    views = (replace(stated.select([n]), channel_offset=own) for n, own in enumerate(shake))
    shaken = np.concatenate([counts_of(own, seed=n) for n, own in enumerate(views)])
    found, ignored = (
        reconstruct_ct(stated, grid, shaken, 1e5, method=method, poses=own).image
        for own in ("auto", False)
    )
    steady = reconstruct_ct(stated, grid, counts_of(stated), 1e5, method=method).image
    assert rms(found - steady) < 0.5 * rms(ignored - steady)


def test_a_lean_turns_the_channels_toward_the_rows_and_a_slant_moves_the_last_one_away():
    stated = Geometry("cone", [0, 90], 4, 6, 1, 1, 100, 200)
    leaning, slanted = (
        Moves(0.02 * np.eye(4)[n], np.zeros((2, 2))).applied(stated).to_vectors()[0, 6:9]
        for n in (2, 3)
    )
    np.testing.assert_allclose([leaning, slanted], [[1, 0, 0.02], [1, 0.02, 0]], atol=3e-4)


def test_the_wall_of_a_shaking_tube_is_no_fluctuating_column():
    assert (
        flawed.calibrated(*flawed.random_posed_scan(2)[1:], poses=False).findings["bad_pixels"] == 0
    )


@pytest.mark.long
def test_a_shake_on_a_saddle_is_not_taken_for_a_row_offset():
    stated = posed.turned(posed.facing("cone", 3, 3, 200, 170), "xz", *saddle_angles_deg())
    scan = calibrated(true := shifted(stated, posed.jitter()), stated)
    assert scan.findings["pose_row_offset"] == 0
    assert rms(posed.pixels_apart(true, scan.found.to_vectors())) < 0.15


def saddle_angles_deg():
    turned_deg = np.arange(posed.VIEWS) * 360 / posed.VIEWS
    return 11 * np.cos(np.radians(2 * turned_deg)), turned_deg
