"""Each solver against SciPy, on a cost that is written out again here with dense matrices."""

import numpy as np
import pytest
from scipy import ndimage, optimize, sparse

from sinoflow.pipeline import Geometry, Grid, InputError, Projector, voxelise
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.simulate.phantoms import solid
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.solve.driver import solve
from sinoflow.pipeline.solve.linear_term import LinearTerm
from sinoflow.pipeline.solve.methods import filled
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.statistics import Emission, LeastSquares, Transmission
from sinoflow.pipeline.spec.recon import Recon
from tests.pipeline.solve.slow_priors import COSTS, pairs_of

GRID = Grid((9, 8, 3), (10, 11, 12))
GEOMETRY = Geometry("cone", np.arange(24) * 15.0 + 4, 5, 16, 14, 15, 300, 500, channel_offset=0.3)
SHAPES = [
    solid("cylinder", (70, 56, 99), (3, -2, 0), 1000, 20),
    solid("box", (22, 20, 14), (-9, 4, 5), 900),
]
TRUTH = voxelise(SHAPES, GRID, "mu_per_mm")
FLAT = 400.0


@pytest.fixture(scope="module")
def matrix():
    projector = Projector(GEOMETRY, GRID)
    units = np.eye(TRUTH.size, dtype=np.float32).reshape(-1, *GRID.shape)
    return sparse.csr_array(
        np.array([projector.forward(unit).reshape(-1) for unit in units], float).T
    )


def blur(views, sigma=(0, 0.6, 0.8)):
    return ndimage.gaussian_filter(views.reshape(GEOMETRY.shape), sigma, mode="reflect").reshape(-1)


def posed(kind, matrix, model):
    """The statistics, and the misfit with its slope as a function of the projection."""
    exact, random = matrix @ TRUTH.reshape(-1), np.random.default_rng(3)

    def blocks(values):
        return model.split(np.broadcast_to(values, exact.shape).reshape(GEOMETRY.shape))

    def poisson(counts, mean):
        """Below one count, which only NEGML's trials reach, it goes on as a parabola."""
        held = np.maximum(mean, 1)
        beyond = (mean - held) * ((mean + held) / 2 - counts)
        return np.sum(held - counts * np.log(held) + beyond), (mean - counts) / held

    if kind == "emission":
        extra = 8.0
        counts = random.poisson(30 * exact + extra)
        return Emission(blocks(counts), blocks(extra)), lambda p: poisson(counts, p + extra)
    extra, smooth = (30.0, blur) if kind == "blurred" else (0.0, lambda views: views)
    counts = random.poisson(smooth(FLAT * np.exp(-exact)) + extra).astype(float)
    if kind == "wls":
        logs = np.log(FLAT / counts)
        return LeastSquares(blocks(logs), blocks(counts)), lambda p: (
            counts @ (p - logs) ** 2 / 2,
            counts * (p - logs),
        )

    def misfit(p):
        value, slope = poisson(counts, smooth(FLAT * np.exp(-p)) + extra)
        return value, -FLAT * np.exp(-p) * smooth(slope)

    blank = np.full((GEOMETRY.channels, GEOMETRY.rows), FLAT, np.float32)
    more = (blocks(extra), (0.8, 0.6)) if kind == "blurred" else ()
    return Transmission(blocks(counts), blank, *more), misfit


def scipy_minimiser(matrix, misfit, recon, unit):
    first, second, weights = pairs_of(GRID, recon.neighbours)
    potential, step = COSTS[recon.prior], 1e-7 * unit

    def cost(scaled):
        x = scaled * unit
        value, slope = misfit(matrix @ x)
        a, b = x[first], x[second]
        gradient = matrix.T @ slope
        for index, (da, db) in (first, (step, 0)), (second, (0, step)):
            change = potential(a + da, b + db, recon.delta) - potential(a - da, b - db, recon.delta)
            gradient += recon.beta * np.bincount(index, weights * change / (2 * step), len(x))
        return value + recon.beta * weights @ potential(a, b, recon.delta), gradient * unit

    bounds = [(0 if recon.nonnegative else None, None)] * TRUTH.size
    options = {"maxiter": 20_000, "maxfun": 50_000, "ftol": 1e-16, "gtol": 1e-9, "maxcor": 30}
    found = optimize.minimize(
        cost, np.ones(TRUTH.size), jac=True, bounds=bounds, options=options, method="L-BFGS-B"
    )
    return found.x.reshape(GRID.shape) * unit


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
def test_the_solver_reaches_scipys_minimiser(matrix, kind, method, prior, more):
    emission = kind == "emission"
    unit, beta = (0.6, 8.0) if emission else (0.02, 8e4)
    recon = Recon(
        method=method, prior=prior, beta=beta, delta=0.2 * unit, uniform_resolution=False, **more
    )
    recon = filled(recon, "pet" if emission else "ct")
    space = Space(Cluster(1), GRID, recon.slabs or 1)
    model = CtModel(GEOMETRY, space, recon.subsets or 1)
    statistics, misfit = posed(kind, matrix, model)
    pilot = None if emission else space.split(ndimage.gaussian_filter(TRUTH, 1))
    problem = Problem(LinearTerm(model, statistics), "pet" if emission else "ct", pilot=pilot)
    image = space.join(solve(problem, recon).image)
    assert abs(image - scipy_minimiser(matrix, misfit, recon, unit)).max() < 0.005 * unit


def test_mlem_keeps_the_counts_and_never_lowers_the_likelihood(matrix):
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
