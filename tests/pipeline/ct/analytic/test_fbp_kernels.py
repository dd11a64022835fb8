import dataclasses

import numpy as np
import pytest

from sinoflow.pipeline import Geometry, Grid, Shape, line_integrals, reconstruct_ct
from sinoflow.pipeline.ct.advice import about_angles
from tests.scans import GEOMETRIES, GRID, MU, SHAPES, assert_right, rms, scanner, uniform_region

FINE = np.arange(240) * 1.5
BURSTS = np.concatenate([start + np.arange(8) * 0.5 for start in np.arange(0, 360, 7.5)])
THIN = np.arange(3600) * 2.0
SCANS = GEOMETRIES | {
    "short, from 100°": scanner("cone", 100 + FINE[:150], 24),
    "short, turning back": scanner("cone", -FINE[:150], 24),
    "short, with a small offset": scanner("fan", FINE[:150], 18, channel_offset=0.3),
    "a turn with views left out": scanner("fan", np.delete(FINE, np.r_[20:24, 100:103, 171]), 18),
    "offset by a third": scanner("cone", FINE, 24, channels=66, channel_offset=-22.2),
    "in bursts": scanner("fan", np.sort(np.r_[BURSTS, FINE[:60] + 0.2]), 18),
    "repeated and unordered": scanner(
        "fan", np.random.default_rng(0).permutation(np.r_[FINE, FINE[:90]]), 18
    ),
    "one row on a helix": scanner("fan", THIN, 1, z_mm=(THIN / 360 - 10) * 3),
}


def fbp(geometry, grid=GRID, shapes=SHAPES, method="fbp", **recon):
    return reconstruct_ct(geometry, grid, line_integrals(geometry, shapes), method=method, **recon)


@pytest.mark.parametrize("geometry", SCANS.values(), ids=SCANS)
def test_fbp_gives_the_true_level_and_place(geometry):
    result = fbp(geometry)
    assert_right(result.image, spread_hu=3.5 if geometry is SCANS["in bursts"] else 2.5, level_hu=1)
    assert result.warnings == []


def test_a_narrow_cone_in_large_voxels_has_the_true_level():
    """A tile then spans much of the orbit, over which FDK's weight is far from linear."""
    geometry = Geometry("cone", np.arange(90) * 4.0, 6, 64, 4, 4, 300, 600)
    rod = Shape(shape="cylinder", size_mm=(76, 60, 900), mu_per_mm=MU)
    image = fbp(geometry, Grid((44, 40, 4), (2, 2, 2)), [rod]).image
    assert image[:, 11:29, 10:34].mean() == pytest.approx(MU, rel=5e-4)


@pytest.mark.parametrize("method", ["nn180", "lin180"])
def test_the_interpolation_methods_do_too(method):
    assert_right(fbp(SCANS["one row on a helix"], method=method).image, spread_hu=3.5, level_hu=0.3)


def test_a_short_scan_gives_the_same_image_from_any_start():
    one, other = (fbp(scanner("fan", start + FINE[:150], 18)).image for start in (0, 100))
    assert rms((one - other)[uniform_region()]) < 0.01 * MU


def test_half_a_turn_of_fan_data_is_finite_and_warned_about():
    result = fbp(scanner("fan", FINE[:120], 18))
    assert np.isfinite(result.image).all()
    assert "needs 214°" in result.warnings[0]


def test_angles_in_radians_are_named():
    geometry = GEOMETRIES["fan"]
    wrong = dataclasses.replace(geometry, angles_deg=np.radians(geometry.angles_deg))
    result = reconstruct_ct(wrong, GRID, line_integrals(geometry, SHAPES), method="fbp")
    assert "radians" in result.warnings[0]


@pytest.mark.parametrize(
    ("step_deg", "named"), [(0.3103, True), (-0.31034, True), (360 / 1160, False), (0.3102, False)]
)
def test_a_helixs_rounded_angle_step_is_named(step_deg, named):
    views = np.arange(4640)
    geometry = dataclasses.replace(
        GEOMETRIES["helical"], angles_deg=views * step_deg, z_mm=views / 50
    )
    assert ["write 0.310344827586" in text for text in about_angles(geometry)] == [True] * named


def test_slices_beyond_the_scan_are_zero_and_warned_about():
    result = fbp(GEOMETRIES["parallel"], Grid((76, 60, 30), GRID.voxel_mm, GRID.centre_mm))
    assert not result.image[:6].any()
    assert result.image[15].max() > MU
    assert "beyond the scan's ends" in result.warnings[0]
