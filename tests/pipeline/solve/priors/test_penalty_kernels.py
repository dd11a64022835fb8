from typing import NamedTuple

import numpy as np
import pytest

from sinoflow.pipeline import Grid, reconstruct_ct
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.jit.simd import splat
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.solve.blur import Blur, BlurredModel
from sinoflow.pipeline.solve.model import Patch, Space
from sinoflow.pipeline.solve.pointwise import dot
from sinoflow.pipeline.solve.priors.choice import POTENTIALS
from sinoflow.pipeline.solve.priors.median import MedianRoot
from sinoflow.pipeline.solve.priors.penalty import Penalty
from tests.pipeline.solve.slow_priors import COSTS, pairs_of
from tests.scans import GEOMETRIES, GRID, counts_of

SMOOTH = [name for name in POTENTIALS if name != "tv"]
BETA, DELTA = 1.7, 0.3


def case(name, size=(7, 5, 4), slabs=2, neighbours=26):
    grid, random = Grid(size, (1, 1.3, 2)), np.random.default_rng(0)
    x, kappa = random.random((2, *grid.shape)).astype(np.float32) ** 3
    space, (j, k, w) = Space(Cluster(2), grid, slabs), pairs_of(grid, neighbours)
    w = BETA * w * kappa.flat[j] * kappa.flat[k]
    penalty = Penalty(space, POTENTIALS[name](DELTA), BETA, space.split(kappa), neighbours)
    return space, x.astype(float), penalty, lambda x: w @ COSTS[name](x.flat[j], x.flat[k], DELTA)


@pytest.mark.parametrize(
    "layout", [{}, {"size": (9, 6, 1)}, {"slabs": 4, "neighbours": 6}], ids=str
)
@pytest.mark.parametrize("name", SMOOTH)
def test_the_value_is_the_formulas_and_the_gradient_its_finite_difference(name, layout):
    space, x, penalty, cost = case(name, **layout)
    steps = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    differences = np.reshape([(cost(x + step) - cost(x - step)) / 2e-6 for step in steps], x.shape)
    assert sum(penalty.value(space.split(x)).fetch()) == pytest.approx(cost(x), rel=2e-5)
    np.testing.assert_allclose(
        space.join(penalty.derivatives(space.split(x))[0]), differences, atol=2e-5
    )


@pytest.mark.parametrize("name", [name for name in SMOOTH if name != "relative-difference"])
def test_the_parabola_lies_above_the_penalty(name):
    space, x, penalty, cost = case(name)
    slope, bend = map(space.join, penalty.derivatives(space.split(x)))
    for size in 0.01, 0.3, 3:
        step = size * (-1.0) ** np.indices(x.shape).sum(axis=0)
        assert cost(x + step) <= cost(x) + np.sum(slope * step + bend * step**2 / 2) + 1e-6


def test_a_patch_has_the_whole_images_gradient():
    space, x, penalty, _ = case("huber")
    whole, part = (
        space.join(penalty.derivatives(space.split(x), p)[0]) for p in (None, Patch(1, 4, 2, 7))
    )
    np.testing.assert_array_equal(part, whole[:, 1:4, 2:7])


def test_the_median_root_prior_pulls_at_a_spike_and_spares_an_edge():
    space, x = Space(Cluster(1), Grid((8, 7, 6), (1, 1, 1)), 3), np.ones((6, 7, 8))
    x[:, :, 5:], x[2, 3, 1] = 4, 3
    pull = space.join(MedianRoot(space, 0.5, 1).derivatives(space.split(x))[0])
    assert pull[2, 3, 1] == pytest.approx(0.5 * (3 - 1) / 1)
    assert np.count_nonzero(pull) == 1


@pytest.mark.parametrize("patch", [None, Patch(0, 21, 30, 50)])
def test_the_resolution_model_is_matched_and_as_wide_as_asked(patch):
    space, random = Space(Cluster(1), GRID, 2), np.random.default_rng(0)
    plain = CtModel(GEOMETRIES["cone"], space)
    model = BlurredModel(plain, Blur(space, (9, 6, 7)))
    x, y = (
        space.cut(space.split(random.random(GRID.shape)), patch),
        plain.split(random.random(plain.geometry.shape))[0],
    )
    assert dot(model.forward(x, 0, patch), y) == pytest.approx(
        dot(x, model.back(y, 0, patch)), rel=1e-5
    )
    point = np.zeros(GRID.shape)
    point[6, 30, 40] = 1
    spread = space.join(model.blur(space.split(point)))
    for axis, fwhm_mm in enumerate((9, 6, 7)):
        profile = spread.sum(axis=tuple({0, 1, 2} - {2 - axis}))
        sigma_mm = np.sqrt(np.cov(GRID.axis_mm(axis), aweights=profile, ddof=0))
        assert 2.355 * sigma_mm == pytest.approx(fwhm_mm, rel=0.01)


class Parabola(NamedTuple):
    delta: float

    def pair(self, a, b):
        return (a - b) * (a - b) / 2, a - b, splat(1)


def test_a_prior_of_ones_own_acts_as_the_built_in_one():
    scan = GEOMETRIES["fan"], GRID, counts_of(GEOMETRIES["fan"]), 1e5
    own = reconstruct_ct(*scan, potential=Parabola, beta=1e6, iterations=2).image
    np.testing.assert_allclose(
        own, reconstruct_ct(*scan, prior="quadratic", beta=1e6, iterations=2).image, atol=1e-6
    )
