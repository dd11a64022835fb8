"""The blurs of the model, and the same physics in the simulator."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.pet.blurring import acolinear_sigma_mm, mixture
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.positrons import sigmas_mm
from sinoflow.pipeline.pet.simulate.events import Simulator
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.spec.pet import Simulation
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.spec.shapes import Shape
from tests.pipeline.pet.scanners import voxel_centres

WIDE = {"blocks": [100, 1], "crystals": [50, 1], "crystal_mm": [0.5, 200, 0.5], "radius_mm": 400}


def blurred(image, grid, sigmas):
    space = Space(Cluster(1), grid)
    return space.join(mixture(space, sigmas)(space.split(image)))


# The mean distances in water, as Monte Carlo codes give them. These differ by about 10%.
@pytest.mark.parametrize(
    ("nuclide", "mean_mm"),
    [("F-18", 0.57), ("C-11", 1.02), ("O-15", 2.34), ("Ga-68", 2.69), ("Rb-82", 5.33)],
)
def test_the_mean_range_is_near_the_published_one(nuclide, mean_mm):
    assert sigmas_mm(nuclide).mean() * np.sqrt(8 / np.pi) == pytest.approx(mean_mm, rel=0.17)


@pytest.mark.parametrize("sigmas", [[0.3], [0.2, 0.4], [0.5, 1.5, 3]])
def test_a_point_keeps_its_sum_and_gets_the_variance_even_below_a_voxel(sigmas):
    grid, image = Grid((25, 21, 15), (1, 1.3, 2)), np.zeros((15, 21, 25), np.float32)
    image[7, 10, 12] = 1
    found = blurred(image, grid, sigmas)
    assert found.sum() == pytest.approx(1, abs=1e-5)
    for places_mm in voxel_centres(grid):
        assert (found * places_mm**2).sum() == pytest.approx(np.mean(np.square(sigmas)), rel=0.01)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.tuples(*[st.integers(1, 9)] * 3), st.lists(st.floats(0.1, 6), min_size=1, max_size=3))
def test_the_blur_is_its_own_adjoint_and_keeps_a_level(size, sigmas):
    grid = Grid(size, (1, 2, 1.5))
    one, other = np.random.default_rng(0).random((2, *grid.shape), np.float32)
    assert np.vdot(blurred(one, grid, sigmas), other) == pytest.approx(
        np.vdot(one, blurred(other, grid, sigmas)), rel=1e-5
    )
    np.testing.assert_allclose(blurred(np.ones_like(one), grid, sigmas), 1, rtol=1e-5)


def misses_mm(**settings):
    """By how far the lines of a point source on the axis pass it, in a ring of fine crystals."""
    spec = ScannerSpec(arrays=[WIDE | {"mu_per_mm": 20}])
    point = Shape(shape="box", size_mm=[0.01] * 3, bq_per_ml=1e14)
    events = next(Simulator(spec, Simulation(**settings)).scan([point], 1))[0]
    places = build_scanner(spec).table().positions_mm[:, :2] @ [1, 1j]
    one, other = places[events.crystal_a], places[events.crystal_b]
    return (one * np.conj(other - one) / abs(other - one)).imag, build_scanner(spec)


def test_acolinearity_blurs_by_0_0022_of_the_diameter_in_simulator_and_model():
    (plain, _), (bent, scanner) = misses_mm(), misses_mm(acolinearity=True)
    assert 2.355 * np.sqrt(bent.var() - plain.var()) == pytest.approx(0.0022 * 800, rel=0.04)
    lines = build_lines(scanner, Binning(field_radius_mm=1))["SS"]
    assert 2.355 * acolinear_sigma_mm(lines) == pytest.approx(0.0022 * 800, rel=0.02)


def test_simulated_positrons_fly_and_only_some_decays_give_one():
    plain, gallium, copper = (misses_mm(nuclide=name)[0] for name in (None, "Ga-68", "Cu-64"))
    assert gallium.var() - plain.var() == pytest.approx(np.mean(sigmas_mm("Ga-68") ** 2), rel=0.05)
    assert len(copper) / len(plain) == pytest.approx(0.175, rel=0.05)
