"""The unit of the data, and what is stated about their noise, must not change the image."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from sinoflow.pipeline import (
    Geometry,
    Grid,
    InputError,
    Shape,
    line_integrals,
    reconstruct_ct,
    voxelise,
)
from tests.scans import rms

MU = 0.02
FAN = Geometry("fan", np.arange(90) * 4.0, 2, 72, 4, 3, 300, 500, "curved", 0.3)
GRID = Grid((56, 48, 2), (2.5, 2.5, 3), (4, -3, 0))
SHAPES = (
    Shape(shape="cylinder", size_mm=(120, 92, 900), centre_mm=(6, -4, 0), mu_per_mm=MU),
    Shape(shape="cylinder", size_mm=(24, 24, 900), centre_mm=(28, 10, 0), mu_per_mm=MU / 2),
)
LOGS = line_integrals(FAN, SHAPES, 4).astype(float)  # up to 2.6
TRUTH = voxelise(SHAPES, GRID, "mu_per_mm")
INSIDE = ndimage.binary_erosion(abs(TRUTH - MU) < 1e-6, iterations=2, border_value=1)
COUNTS = np.random.default_rng(0).poisson(3e4 * np.exp(-LOGS))


def error(result, factor=1):
    """The rms error in the uniform part, as a share of its value."""
    return rms(result.image[INSIDE] / factor / MU - 1)


def level(result, factor=1):
    return result.image[INSIDE].mean() / factor / MU


@pytest.mark.parametrize("factor", [1e-6, 7.3, 2000])
@pytest.mark.parametrize(
    "recon",
    [
        {"method": "auto", "start": "zero"},
        {"method": "auto", "statistics": "poisson"},
        {"method": "mltr", "start": "zero"},
        {"method": "am", "start": "zero"},
        {"method": "mlem", "start": "uniform", "subsets": 9, "iterations": 8},
        {"method": "fbp"},
    ],
    ids=lambda recon: "-".join(map(str, recon.values())),
)
def test_line_integrals_of_any_size_serve_every_model(recon, factor):
    result = reconstruct_ct(FAN, GRID, factor * LOGS, **recon)
    assert level(result, factor) == pytest.approx(1, abs=0.005)
    assert error(result, factor) < 0.02
    assert not result.warnings


def test_the_prior_follows_the_noise_of_line_integrals_in_any_unit():
    noisy = LOGS + np.random.default_rng(0).normal(0, 0.03, LOGS.shape)
    usual, large = (reconstruct_ct(FAN, GRID, k * noisy, iterations=0).settings for k in (0.2, 900))
    assert large["delta"] / 900 == pytest.approx(usual["delta"] / 0.2, rel=0.05)


@pytest.mark.parametrize("method", ["fbp", "mltr"])
def test_deep_and_noisy_line_integrals_are_not_clipped(method):
    noisy = 4.5 * LOGS + np.random.default_rng(0).normal(0, 0.1, LOGS.shape)
    result = reconstruct_ct(FAN, GRID, noisy, method=method)
    assert level(result, 4.5) == pytest.approx(1, abs=0.01)


def test_noiseless_counts_behind_a_dense_object_are_not_clipped():
    result = reconstruct_ct(FAN, GRID, np.exp(-9 * LOGS), 1, method="fbp")
    assert error(result, 9) < 0.015


@pytest.mark.parametrize("c1", [0.001, 50])
def test_a_hardening_polynomial_may_change_the_unit(c1):
    result = reconstruct_ct(FAN, GRID, COUNTS, 3e4, hardening=[c1], statistics="poisson")
    assert error(result, c1) < 0.006


def test_a_hardening_polynomial_that_falls_is_named():
    result = reconstruct_ct(FAN, GRID, COUNTS, 3e4, hardening=[1, -0.4], method="fbp")
    assert "calibrate.hardening" in result.warnings[0]


@pytest.mark.parametrize(("flat", "gain"), [(1, 1), (100, 1), (3e4, 1e-4), (3e4, 500)])
def test_a_gain_that_the_noise_contradicts_is_replaced_and_named(flat, gain):
    result = reconstruct_ct(FAN, GRID, COUNTS * flat / 3e4, flat, photons_per_count=gain)
    assert error(result) < 0.006
    assert result.findings["photons_per_count"] * flat == pytest.approx(3e4, rel=0.4)
    assert [warning.split(":")[0] for warning in result.warnings] == ["calibrate.photons_per_count"]


def test_a_true_gain_is_kept_though_blur_or_binning_hides_the_noise():
    faint = np.random.default_rng(0).poisson(300 * np.exp(-LOGS)).astype(float)
    blurred = ndimage.gaussian_filter(faint, (0, 1, 1))
    for counts, more in (blurred, {}), (faint, {"bin": (2, 2)}):
        result = reconstruct_ct(FAN, GRID, counts, 300, photons_per_count=1, method="fbp", **more)
        assert result.findings["photons_per_count"] == 1
    # A binned pixel has counted the photons of all four.
    assert result.findings["typical_photons"] == pytest.approx(4 * 300 * np.exp(-1.9), rel=0.15)


@pytest.mark.parametrize("data", [(COUNTS / 3e4, 1), (np.log(3e4 / COUNTS), None)])
def test_electronic_noise_in_another_unit_than_the_data_does_not_drown_them(data):
    recon = {"method": "mltr", "statistics": "shifted-poisson", "start": "zero"}
    result = reconstruct_ct(FAN, GRID, *data, electronic_noise=10, **recon)
    assert level(result) == pytest.approx(1, abs=0.005)
    assert "calibrate.electronic_noise" in result.warnings[0]


def test_faint_normalised_data_are_not_taken_for_single_photons():
    faint = np.random.default_rng(0).poisson(35 * np.exp(-LOGS)) / 35
    result = reconstruct_ct(FAN, GRID, faint, 1, photons_per_count=1)
    assert level(result) == pytest.approx(1, abs=0.03)


def test_starved_rays_are_named_and_the_poisson_model_cures_them():
    starved = np.random.default_rng(0).poisson(5 * np.exp(-LOGS))
    result = reconstruct_ct(FAN, GRID, starved, 5, photons_per_count=1, statistics="poisson")
    assert "counted no photon" in result.warnings[0]
    assert level(result) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("factor", [1e-4, 1, 500])
def test_line_integrals_of_the_wrong_sign_are_refused(factor):
    with pytest.raises(InputError, match="their sign"):
        reconstruct_ct(FAN, GRID, -factor * LOGS, method="fbp")


def test_counts_above_their_flat_are_refused_but_an_empty_scan_is_not():
    with pytest.raises(InputError, match=r"above data\.flat"):
        reconstruct_ct(FAN, GRID, COUNTS, 300, method="fbp", drift=False)
    air = np.random.default_rng(0).poisson(100, FAN.shape)
    assert not any("data.flat" in w[:45] for w in reconstruct_ct(FAN, GRID, air, 100).warnings)


@pytest.mark.parametrize(
    ("rays", "words"),
    [(np.s_[45:], "cover 180°"), (np.s_[..., 30:44], "19% of the rays are masked")],
)
def test_many_masked_rays_are_named(rays, words):
    counts = np.ma.masked_array(COUNTS)
    counts[rays] = np.ma.masked
    warnings = reconstruct_ct(FAN, GRID, counts, 3e4, method="fbp").warnings
    assert words in warnings[0]


@pytest.mark.parametrize("voxel_mm", [(0.0025, 0.0025, 3), (2.5, 2.5, 0.003)])
def test_any_side_of_the_voxel_in_metres_is_refused(voxel_mm):
    with pytest.raises(InputError, match="not in metres"):
        reconstruct_ct(FAN, Grid((56, 48, 2), voxel_mm), LOGS)


def test_a_circular_scan_can_be_given_other_angles():
    assert replace(FAN, angles_deg=np.arange(60) * 6.0).z_mm.shape == (60,)
