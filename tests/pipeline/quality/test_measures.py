import numpy as np
import pytest
from scipy import special

from sinoflow.pipeline import (
    Grid,
    InputError,
    contrast_recovery,
    fwhm_mm,
    mtf,
    noise,
    region_statistics,
    sphere,
)

GRID = Grid((120, 100, 40), (0.5, 0.6, 0.8), (3, -2, 1))
Z, Y, X = np.meshgrid(*(GRID.axis_mm(axis) for axis in (2, 1, 0)), indexing="ij")


def test_the_widths_of_a_gaussian():
    place, widths = (7.1, -9.3, 2.2), (3, 4.5, 6)
    image = 0.5 ** sum(
        (2 * (p - c) / w) ** 2 for p, c, w in zip((X, Y, Z), place, widths, strict=True)
    )
    assert fwhm_mm(image + 9 * (X < -20), GRID, (6, -8, 2)) == pytest.approx(widths, rel=0.015)


def test_a_peak_with_no_flank_has_no_width():
    assert np.isnan(fwhm_mm(np.exp(-(X**2) - Y**2), GRID, (0, 0, 0))[2])


def test_the_mtf_of_a_gaussian_edge():
    image = special.ndtr((20 - np.hypot(X - 4, Y + 1)) / 0.9)
    cycles, modulation = mtf(image, GRID, (4, -1, 0), 20, 6)
    np.testing.assert_allclose(modulation, np.exp(-2 * (np.pi * 0.9 * cycles) ** 2), atol=0.01)


def test_noise_and_region_statistics():
    region, random = sphere(GRID, (5, 0, 0), 24), np.random.default_rng(0)
    one, other = (X + random.normal(0, 2, GRID.shape) for _ in range(2))
    found = region_statistics(one, region)
    assert found.voxels * GRID.voxel_mm3 == pytest.approx(np.pi / 6 * 24**3, rel=0.01)
    assert found.mean == pytest.approx(5, abs=0.05)
    assert noise(one, region) == pytest.approx(np.sqrt(4 + 12**2 / 5), rel=0.02)
    assert noise(one, region, other) == pytest.approx(2, rel=0.02)
    with pytest.raises(InputError, match="no voxel"):
        noise(one, sphere(GRID, (900, 0, 0), 5))


def test_contrast_recovery_of_hot_and_cold_spots():
    spot = sphere(GRID, (5, 0, 0), 8)
    assert contrast_recovery(np.where(spot, 5.0, 2), spot, ~spot, 4) == pytest.approx(0.5)
    assert contrast_recovery(np.where(spot, 0.4, 2), spot, ~spot, 0) == pytest.approx(0.8)


@pytest.mark.parametrize("dtype", ["uint16", ">i2", "uint8"])
def test_integer_images_and_masks_are_measured_as_numbers(dtype):
    random, region = np.random.default_rng(0), sphere(GRID, (5, 0, 0), 24)
    one, other = (random.normal(120, 8.7, GRID.shape).round().astype(dtype) for _ in range(2))
    for mask in region, region.astype(dtype), region * 255, region.astype(float).tolist():
        assert noise(one, mask, other) == pytest.approx(8.7, rel=0.02)
        assert region_statistics(one, mask).voxels == region.sum()
    peak = (250 * 0.5 ** ((X / 2) ** 2 + (Y / 3) ** 2 + (Z / 4) ** 2)).round().astype(dtype)
    assert fwhm_mm(peak, GRID, (0, 0, 0)) == pytest.approx((4, 6, 8), rel=0.02)


def test_masked_voxels_are_left_out():
    edge = special.ndtr((20 - np.hypot(X - 4, Y + 1)) / 0.9)
    image = np.ma.masked_array(np.where(X > 9, 99, edge), X > 9)
    assert region_statistics(image, sphere(GRID, (4, -1, 0), 24)).maximum == pytest.approx(1)
    cycles, modulation = mtf(image, GRID, (4, -1, 0), 20, 6)
    np.testing.assert_allclose(modulation, np.exp(-2 * (np.pi * 0.9 * cycles) ** 2), atol=0.01)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: noise(X, (X > 0).T), "region has shape"),
        (lambda: noise(X, X > 0, Y[:1]), "other has shape"),
        (lambda: region_statistics(X, X.round()), "several labels"),
        (lambda: fwhm_mm(X.T, GRID, (0, 0, 0)), r"\(z, y, x\)"),
        (lambda: fwhm_mm(X, GRID, (900, 0, 0)), "near_mm"),
        (lambda: mtf(X[1:], GRID, (0, 0, 0), 20, 6), "image has shape"),
        (lambda: mtf(X, GRID, (0, 0, 0), 20, -6), "reach_mm"),
        (lambda: sphere(GRID, (0, 0), 5), "centre_mm"),
        (lambda: contrast_recovery(X, X > 0, X < 0, 1), "true_ratio"),
        (lambda: contrast_recovery(0 * X, X > 0, X < 0, 4), "background"),
    ],
)
def test_what_cannot_be_measured_is_refused_by_name(call, words):
    with pytest.raises(InputError, match=words):
        call()
