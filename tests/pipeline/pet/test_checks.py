"""The checks of a finished image, on images that are made by hand."""

import numpy as np

from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.pet.checks.evidence import Evidence
from sinoflow.pipeline.pet.checks.fit import about_absurd_image, about_lost_voxels
from sinoflow.pipeline.pet.corrections.maps import Map

GRID = Grid((12, 10, 6), (2, 2, 3))
FITTING = np.array([1000, 900, 100, 0])[:, None] * np.ones(96)


def doubts(values, sensitivity, profile=FITTING):
    evidence = Evidence(values, values * sensitivity, GRID, 4)
    return about_absurd_image(Map(values, GRID), sensitivity, evidence, {"SS": profile}, False)


def test_voxels_that_are_not_finite_are_counted():
    assert about_lost_voxels([np.ones(5)]) == []
    assert "3 voxels" in about_lost_voxels([np.array([1, np.nan, np.inf]), np.array([-np.inf])])[0]


def test_one_bright_voxel_is_a_source_only_if_counts_bear_it_out():
    values, sensitivity = np.ones(GRID.shape), np.full(GRID.shape, 100.0)
    values[0, 2, 9] = 1e4
    assert doubts(values, sensitivity) == []
    sensitivity[0, 2, 9] = 1e-3
    assert "93% of the image's activity lies in voxels" in doubts(values, sensitivity)[0]


def test_an_image_that_has_collapsed_onto_a_few_lines_does_not_explain_the_prompts():
    profile = FITTING.copy()
    profile[1] = np.where(np.arange(96) < 4, 900 * 24, 0)
    (warning,) = doubts(np.ones(GRID.shape), np.full(GRID.shape, 100.0), profile)
    assert "puts 86% of their counts on other lines" in warning
