import numpy as np
import pytest
from scipy import special

from pipeline import (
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
