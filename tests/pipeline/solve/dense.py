"""A tiny scan as a matrix, and SciPy's minimiser of a cost that is written out again here."""

from functools import cache

import numpy as np
from scipy import ndimage, optimize, sparse

from sinoflow.pipeline import Geometry, Grid, Projector, voxelise
from sinoflow.pipeline.ct.simulate.phantoms import solid
from sinoflow.pipeline.solve.statistics import Emission, LeastSquares, Transmission
from tests.pipeline.solve.slow_priors import COSTS, pairs_of

GRID = Grid((9, 8, 3), (10, 11, 12))
GEOMETRY = Geometry("cone", np.arange(24) * 15.0 + 4, 5, 16, 14, 15, 300, 500, channel_offset=0.3)
SHAPES = [
    solid("cylinder", (70, 56, 99), (3, -2, 0), 1000, 20),
    solid("box", (22, 20, 14), (-9, 4, 5), 900),
]
TRUTH = voxelise(SHAPES, GRID, "mu_per_mm")
FLAT = 400.0


@cache
def dense_matrix():
    projector = Projector(GEOMETRY, GRID)
    units = np.eye(TRUTH.size, dtype=np.float32).reshape(-1, *GRID.shape)
    return sparse.csr_array(
        np.array([projector.forward(unit).reshape(-1) for unit in units], float).T
    )


def blur(views, sigma=(0, 0.6, 0.8)):
    return ndimage.gaussian_filter(views.reshape(GEOMETRY.shape), sigma, mode="reflect").reshape(-1)


def posed(kind, model):
    """The statistics, and the misfit with its derivative as a function of the projection."""
    exact, random = dense_matrix() @ TRUTH.reshape(-1), np.random.default_rng(3)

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

    blank = model.broadcast(lambda views, rows: np.full((1, 1, 1), FLAT))
    more = (blocks(extra), (0.8, 0.6)) if kind == "blurred" else ()
    return Transmission(blocks(counts), blank, *more), misfit


def scipy_minimiser(misfit, recon, unit, support=True, upper=None):
    """`misfit(x)` gives its value and its gradient for a flat image."""
    first, second, weights = pairs_of(GRID, recon.neighbours)
    is_free = np.broadcast_to(support, GRID.shape).reshape(-1)
    weights = weights * is_free[first] * is_free[second]  # the support's outline is no roughness
    potential, step = COSTS[recon.prior], 1e-7 * unit

    def cost(scaled):
        x = scaled * unit
        value, gradient = misfit(x)
        a, b = x[first], x[second]
        for index, (da, db) in (first, (step, 0)), (second, (0, step)):
            change = potential(a + da, b + db, recon.delta) - potential(a - da, b - db, recon.delta)
            gradient += recon.beta * np.bincount(index, weights * change / (2 * step), len(x))
        return value + recon.beta * weights @ potential(a, b, recon.delta), gradient * unit

    within = 0 if recon.nonnegative else None, upper and upper / unit
    bounds = [within if free else (0, 0) for free in is_free]
    options = {"maxiter": 20_000, "maxfun": 50_000, "ftol": 1e-16, "gtol": 1e-9, "maxcor": 30}
    found = optimize.minimize(
        cost, np.ones(TRUTH.size), jac=True, bounds=bounds, options=options, method="L-BFGS-B"
    )
    return found.x.reshape(GRID.shape) * unit
