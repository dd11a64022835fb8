"""Each solver against SciPy, on a cost that is written out again here with dense matrices."""

import numpy as np
import pytest
from scipy import ndimage

from sinoflow.pipeline import InputError
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.solve.driver import solve
from sinoflow.pipeline.solve.linear_term import LinearTerm
from sinoflow.pipeline.solve.methods import filled
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.statistics import Emission
from sinoflow.pipeline.spec.recon import Recon
from tests.pipeline.solve.dense import GEOMETRY, GRID, TRUTH, dense_matrix, posed, scipy_minimiser

CASES = [
    ("wls", "auto", "elastic", {"subsets": 4, "iterations": 60}),
    ("wls", "auto", "qggmrf", {"subsets": 5, "iterations": 60, "slabs": 3}),
    ("wls", "pwls", "log-cosh", {"subsets": 3, "iterations": 80, "neighbours": 26}),
    ("poisson", "auto", "huber", {"subsets": 4, "iterations": 80}),
    ("blurred", "auto", "hyperbola", {"subsets": 4, "iterations": 100}),
    ("wls", "svrg", "lange", {"subsets": 4, "iterations": 80}),
    ("wls", "os-lalm", "hyperbola", {"iterations": 300}),
    ("wls", "os-momentum", "quadratic", {"iterations": 300}),
    ("wls", "os-sqs", "huber", {"iterations": 900}),
    ("wls", "pcg", "hyperbola", {"iterations": 80, "slabs": 2}),
    ("poisson", "pcg", "lange", {"iterations": 80}),
    ("wls", "icd", "hyperbola", {"iterations": 50}),
    ("wls", "abcd", "quadratic", {"iterations": 40}),
    ("wls", "admm", "tv", {"iterations": 400, "slabs": 2}),
    ("poisson", "am", "lange", {"iterations": 900}),
    ("poisson", "mltr", "huber", {"iterations": 400, "patches": 4}),
    ("blurred", "mltr", "quadratic", {"iterations": 500}),
    ("poisson", "convex", "quadratic", {"iterations": 500}),
    ("emission", "auto", "relative-difference", {"subsets": 4, "iterations": 80}),
    ("emission", "mlem", "quadratic", {"iterations": 700}),
    ("emission", "patch-mlem", "hyperbola", {"iterations": 300, "patches": 4}),
    ("emission", "negml", "quadratic", {"iterations": 500, "patches": 4}),
]


@pytest.mark.parametrize(
    ("kind", "method", "prior", "more"), CASES, ids=[" ".join(c[:3]) for c in CASES]
)
def test_the_solver_reaches_scipys_minimiser(kind, method, prior, more):
    emission = kind == "emission"
    unit, beta = (0.6, 8.0) if emission else (0.02, 8e4)
    recon = Recon(
        method=method, prior=prior, beta=beta, delta=0.2 * unit, uniform_resolution=False, **more
    )
    recon = filled(recon, "pet" if emission else "ct")
    space = Space(Cluster(1), GRID, recon.slabs or 1)
    model = CtModel(GEOMETRY, space, recon.subsets or 1)
    statistics, misfit = posed(kind, model)
    pilot = None if emission else space.split(ndimage.gaussian_filter(TRUTH, 1))
    problem = Problem(LinearTerm(model, statistics), "pet" if emission else "ct", pilot=pilot)
    image = space.join(solve(problem, recon).image)

    def cost(x):
        value, derivative = misfit(dense_matrix() @ x)
        return value, dense_matrix().T @ derivative

    assert abs(image - scipy_minimiser(cost, recon, unit)).max() < 0.005 * unit


SUPPORT = np.fromfunction(lambda z, y, x: (x + y > 2 + z) & (x < 8 - z % 2), GRID.shape)
CONSTRAINED = [
    ("wls", "auto", "elastic", {"subsets": 4, "iterations": 60, "slabs": 3}),
    ("poisson", "svrg", "lange", {"subsets": 4, "iterations": 60}),
    ("wls", "os-lalm", "hyperbola", {"iterations": 150, "nonnegative": False}),
    ("wls", "os-momentum", "quadratic", {"iterations": 150}),
    ("wls", "os-sqs", "huber", {"iterations": 300}),
    ("wls", "pcg", "hyperbola", {"iterations": 60}),
    ("wls", "icd", "hyperbola", {"iterations": 30}),
    ("wls", "abcd", "quadratic", {"iterations": 25}),
    ("wls", "admm", "tv", {"iterations": 300}),
    ("poisson", "am", "lange", {"iterations": 400}),
    ("poisson", "mltr", "huber", {"iterations": 150, "patches": 4}),
    ("poisson", "convex", "quadratic", {"iterations": 300}),
    ("emission", "mlem", "quadratic", {"iterations": 700}),
]


@pytest.mark.parametrize(
    ("kind", "method", "prior", "more"), CONSTRAINED, ids=[c[1] for c in CONSTRAINED]
)
def test_a_support_and_a_bound_give_scipys_constrained_minimiser(kind, method, prior, more):
    modality, unit, beta = ("pet", 0.6, 8.0) if kind == "emission" else ("ct", 0.02, 8e4)
    recon = Recon(
        method=method, prior=prior, beta=beta, delta=0.2 * unit, uniform_resolution=False, **more
    )
    recon, upper = filled(recon, modality), None if method in ("pcg", "admm") else 1.05 * unit
    space = Space(Cluster(1), GRID, recon.slabs or 1)
    model = CtModel(GEOMETRY, space, recon.subsets or 1)
    statistics, misfit = posed(kind, model)
    problem = Problem(
        LinearTerm(model, statistics),
        modality,
        pilot=space.split(ndimage.gaussian_filter(TRUTH, 1) * unit / 0.02),
        allowed=space.split(SUPPORT),
        upper_bound=upper or np.inf,
    )
    image = space.join(solve(problem, recon).image)

    def cost(x):
        value, derivative = misfit(dense_matrix() @ x)
        return value, dense_matrix().T @ derivative

    assert abs(image - scipy_minimiser(cost, recon, unit, SUPPORT, upper)).max() < 0.005 * unit
    if method == "auto":  # a clip at the end would be another image
        clipped = scipy_minimiser(cost, recon, unit).clip(max=upper) * SUPPORT
        assert abs(image - clipped).max() > 0.05 * unit


def test_mlem_keeps_the_counts_and_never_lowers_the_likelihood():
    matrix = dense_matrix()
    model = CtModel(GEOMETRY, Space(Cluster(1), GRID))
    counts = np.random.default_rng(0).poisson(matrix @ TRUTH.reshape(-1)).reshape(GEOMETRY.shape)
    result = solve(
        Problem(LinearTerm(model, Emission(model.split(counts))), "pet"),
        Recon(method="mlem", iterations=30),
    )
    assert (matrix @ model.space.join(result.image).reshape(-1)).sum() == pytest.approx(
        counts.sum(), rel=1e-5
    )
    assert (np.diff(result.costs) < 0).all()


@pytest.mark.parametrize("method", ["auto", "osem", "negml", "patch-mlem"])
def test_no_counts_give_an_empty_image(method):
    model = CtModel(GEOMETRY, Space(Cluster(1), GRID), 5)
    result = solve(
        Problem(LinearTerm(model, Emission(model.split(np.zeros(GEOMETRY.shape)))), "pet"),
        Recon(method=method),
    )
    assert abs(model.space.join(result.image)).max() < 1e-6


@pytest.mark.parametrize(
    ("modality", "recon", "reason"),
    [
        ("ct", {"method": "pcg", "prior": "tv"}, "no gradient"),
        ("pet", {"prior": "tv"}, "no gradient"),
        ("ct", {"prior": "median-root"}, "no cost"),
        ("ct", {"method": "fbp", "prior": "huber"}, "no place for a prior"),
        ("ct", {"method": "admm", "prior": "huber"}, "total variation"),
        ("ct", {"method": "am", "statistics": "wls"}, "derived for poisson"),
        ("ct", {"method": "pcg", "nonnegative": True}, "bound"),
        ("ct", {"patches": 4}, "whole image"),
        ("pet", {"method": "negml", "prior": "relative-difference"}, "may be negative"),
        ("pet", {"method": "osem", "start": "zero"}, "zero stays zero"),
        ("pet", {"method": "osme"}, "Did you mean 'osem'"),
        ("ct", {"prior": "hubert"}, "Did you mean 'huber'"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(modality, recon, reason):
    with pytest.raises(InputError, match=reason):
        filled(Recon(**recon), modality)
