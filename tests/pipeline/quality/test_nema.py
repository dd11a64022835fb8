"""NEMA's measures, on images whose figures are known in closed form."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.stats import chi2

from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.quality import nema
from sinoflow.pipeline.quality.phantom import voxelise
from tests.pipeline.pet.scanners import voxel_centres

CENTRE = 3.0, -2.0, 5.0


def test_a_gaussian_has_its_widths_at_a_half_and_at_a_tenth():
    grid, sigmas_mm = Grid((50, 44, 40), (0.3, 0.25, 0.4)), np.array([1.4, 0.8, 1.1])
    axes = zip(voxel_centres(grid), (1.07, -0.6, 0.9), sigmas_mm, strict=True)
    image = np.exp(-sum(((at - mm) / sigma) ** 2 for at, mm, sigma in axes) / 2)
    expected = np.outer(np.sqrt(8 * np.log([2, 10])), sigmas_mm)
    assert nema.point_widths_mm(image, grid) == pytest.approx(expected, rel=0.01)


def test_the_body_phantoms_figures_follow_a_known_haze_and_noise():
    grid = Grid((310, 240, 23), (1, 1, 2), CENTRE)
    truth = voxelise(nema.body_phantom(CENTRE, 10), grid, "bq_per_ml")
    exact, hazy = (nema.body_quality(truth + haze, grid, CENTRE) for haze in (0, 2.5))
    # The voxels at a sphere's edge are partly outside it.
    assert exact.contrast_recovery == pytest.approx([0.96] * 6, abs=0.04)
    assert max(*exact.background_variability, exact.lung_residual) < 1e-5
    assert hazy.contrast_recovery == pytest.approx(0.8 * np.array(exact.contrast_recovery), 1e-4)
    assert hazy.lung_residual == pytest.approx(0.2, rel=1e-4)
    noisy = truth + np.random.default_rng(0).standard_normal(grid.shape)
    expected = 0.1 / np.sqrt(np.pi / 4 * np.square(nema.SPHERES_MM))
    found = nema.body_quality(noisy, grid, CENTRE).background_variability
    assert found == pytest.approx(expected, rel=0.25)


def test_blurred_rods_recover_what_a_disc_holds_of_a_gaussian():
    grid = Grid((180, 170, 26), (0.2, 0.2, 2), CENTRE)
    truth = voxelise(nema.mouse_phantom(CENTRE, 10), grid, "bq_per_ml")
    found = nema.mouse_quality(gaussian_filter(truth, (0, 4, 4)), grid, CENTRE)
    expected = chi2.cdf(np.square(np.divide(nema.RODS_MM, 2 * 0.8)), 2)
    assert found.recovery == pytest.approx(expected, abs=0.015)
    noise = np.random.default_rng(0).standard_normal(grid.shape)
    found = nema.mouse_quality(truth + 2.5 + noise, grid, CENTRE)
    assert found.uniformity == pytest.approx(0.08, rel=0.02)
    assert found.spill_over == pytest.approx({"water": 0.2, "air": 0.2}, abs=0.01)
