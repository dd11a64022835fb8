"""Data terms that are no linear projector with a statistic, written here with dense matrices."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from sinoflow.pipeline import InputError
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.projector.scaled import ScaledModel
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.solve.checkpoint import Checkpoints
from sinoflow.pipeline.solve.data_term import DataTerm, EmissionTerm
from sinoflow.pipeline.solve.driver import solve
from sinoflow.pipeline.solve.linear_term import LinearTerm
from sinoflow.pipeline.solve.meter import Meter
from sinoflow.pipeline.solve.methods import filled
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.statistics import Emission
from sinoflow.pipeline.spec.recon import Recon
from sinoflow.pipeline.store.store import Store
from tests.pipeline.solve.dense import GEOMETRY, GRID, TRUTH, dense_matrix, posed, scipy_minimiser

SPACE = Space(Cluster(1), GRID)
VIEW_OF_RAY = np.repeat(np.arange(GEOMETRY.views), GEOMETRY.rows * GEOMETRY.channels)


def vector(image):
    return SPACE.join(image).reshape(-1).astype(float)


def image_of(values):
    return SPACE.split(values.reshape(GRID.shape))


def number(value):
    return Blocks(SPACE.cluster, (float(value),))


@dataclass(frozen=True)
class Toy:
    subsets: int = 4
    meter: Meter | None = None
    space = SPACE

    def view_count(self, subset):
        return GEOMETRY.views // self.subsets

    def with_subsets(self, count):
        return replace(self, subsets=count)

    def metered(self, meter):
        return replace(self, meter=meter)

    def value(self, image, subset):
        return self.gradient(image, subset)[1]


ACTIVITY, RANDOMS = 10 * TRUTH.reshape(-1) / 0.02, 2.0
DETECTED = 0.02  # of the decays, for each mm of a line


@cache
def list_of_events():
    """The line of each event, in the random order in which they arrived."""
    random = np.random.default_rng(5)
    counts = random.poisson(DETECTED * dense_matrix() @ ACTIVITY + RANDOMS)
    return random.permutation(np.repeat(np.arange(len(counts)), counts))


class ListMode(Toy, EmissionTerm):
    """L = sᵀx − Σ ln(a_eᵀx + r), summed over the events alone. It is far below zero."""

    def rows(self, subset):
        return DETECTED * dense_matrix()[list_of_events()[subset :: self.subsets]]

    def total_counts(self):
        return len(list_of_events())

    def sensitivity(self, subset):
        return image_of(DETECTED * dense_matrix().sum(axis=0) / self.subsets)

    def em_numerator(self, image, subset):
        with self.meter.projecting(1 / self.subsets):
            rows, x = self.rows(subset), vector(image)
            means = rows @ x + RANDOMS
            value = vector(self.sensitivity(subset)) @ x - np.log(means).sum()
            return image_of(rows.T @ (1 / means)), number(value)

    def gradient(self, image, subset):
        numerator, value = self.em_numerator(image, subset)
        return image_of(vector(self.sensitivity(subset)) - vector(numerator)), value

    def curvature(self, image, support):
        rows = replace(self, subsets=1).rows(0)
        means = rows @ vector(image) + RANDOMS
        return image_of(rows.T @ (rows @ vector(support) / means**2))

    def curvature_along(self, image, direction, subset):
        rows = self.rows(subset)
        return number(np.sum((rows @ vector(direction) / (rows @ vector(image) + RANDOMS)) ** 2))


def list_mode_cost(x):
    """The same likelihood, from the events' histogram."""
    matrix = DETECTED * dense_matrix()
    counts = np.bincount(list_of_events(), minlength=matrix.shape[0])
    means = matrix @ x + RANDOMS
    return np.sum(means - counts * np.log(means)), matrix.T @ (1 - counts / means)


# For two energies: the photons, and the attenuation of water and of bone over that at 70 keV.
PHOTONS, WATER, BONE = np.array([900.0, 600]), np.array([1.15, 0.85]), np.array([1.7, 0.6])


def materials(x):
    """Each voxel's attenuation as a part of water and a part of bone, and the bone's derivative."""
    bone = 0.004 * np.logaddexp(0, (x - 0.026) / 0.004)
    return x - bone, bone, 1 / (1 + np.exp((0.026 - x) / 0.004))


def spectra(rows, x):
    water, bone, _ = materials(x)
    return PHOTONS * np.exp(-np.outer(rows @ water, WATER) - np.outer(rows @ bone, BONE))


@cache
def polychromatic_counts():
    return np.random.default_rng(6).poisson(spectra(dense_matrix(), TRUTH.reshape(-1)).sum(axis=1))


def polychromatic_cost(x, rays=slice(None)):
    rows, counts = dense_matrix()[rays], polychromatic_counts()[rays]
    passed, bone_share = spectra(rows, x), materials(x)[2]
    means = passed.sum(axis=1)
    of_water, of_bone = (rows.T @ ((counts / means - 1) * (passed @ mu)) for mu in (WATER, BONE))
    value = np.sum(means - counts - counts * np.log(means / counts))
    return value, of_water * (1 - bone_share) + of_bone * bone_share


class TwoMaterials(Toy, DataTerm):
    """Two projections for each ray, summed over a spectrum."""

    def rays(self, subset):
        return np.flatnonzero(VIEW_OF_RAY % self.subsets == subset)

    def gradient(self, image, subset):
        with self.meter.projecting(2 / self.subsets):
            value, gradient = polychromatic_cost(vector(image), self.rays(subset))
            return image_of(gradient), number(value)

    def curvature(self, image, support):
        lengths = dense_matrix() @ vector(support)
        return image_of(dense_matrix().T @ (lengths * polychromatic_counts()) * BONE.max() ** 2)

    def curvature_along(self, image, direction, subset):
        rays = self.rays(subset)
        return number(
            polychromatic_counts()[rays] @ (dense_matrix()[rays] @ vector(direction)) ** 2
        )


PILOT = SPACE.split(1.1 * ndimage.gaussian_filter(TRUTH, 1))
TOYS = {
    "list mode": (Problem(ListMode(), "pet"), list_mode_cost, 10, 0.05),
    "two materials": (Problem(TwoMaterials(), "ct", pilot=PILOT), polychromatic_cost, 0.02, 8e4),
}


def test_the_two_material_gradient_is_that_of_its_value():
    x, direction = vector(PILOT), np.random.default_rng(0).normal(size=TRUTH.size)
    ahead, behind = (polychromatic_cost(x + step * direction)[0] for step in (1e-7, -1e-7))
    assert (ahead - behind) / 2e-7 == pytest.approx(polychromatic_cost(x)[1] @ direction, rel=1e-5)


@pytest.mark.parametrize(
    ("toy", "method", "more"),
    [
        ("list mode", "auto", {"iterations": 80}),
        ("list mode", "mlem", {"iterations": 900, "prior": "quadratic"}),
        ("two materials", "auto", {"iterations": 150}),
    ],
)
def test_the_solver_reaches_scipys_minimiser(toy, method, more):
    problem, cost, unit, beta = TOYS[toy]
    if method == "mlem":
        problem = replace(problem, term=problem.term.with_subsets(1))
    recon = Recon(method=method, beta=beta, delta=0.2 * unit, uniform_resolution=False, **more)
    result = solve(problem, recon)
    best = scipy_minimiser(cost, filled(recon, problem.modality), unit)
    assert abs(SPACE.join(result.image) - best).max() < 0.005 * unit
    assert result.warnings == [] and result.passes >= more["iterations"]


def test_list_mode_gives_by_default_what_the_sinogram_of_its_events_gives():
    model = CtModel(GEOMETRY, SPACE, 4)
    counts = np.bincount(list_of_events(), minlength=len(VIEW_OF_RAY)).reshape(GEOMETRY.shape)
    statistics = Emission(model.split(counts), model.split(np.full(counts.shape, RANDOMS)))
    binned = Problem(LinearTerm(ScaledModel(model, DETECTED), statistics), "pet")
    listed, summed = (vector(solve(p, Recon()).image) for p in (TOYS["list mode"][0], binned))
    assert abs(listed - summed).max() < 0.1  # of a level of 10


def test_two_materials_give_the_true_mass_by_default():
    result = solve(TOYS["two materials"][0], Recon())
    assert vector(result.image).sum() == pytest.approx(TRUTH.sum(), rel=0.02)


@pytest.mark.parametrize("toy", TOYS)
def test_the_defaults_converge_and_a_checkpoint_goes_on_to_the_same_image(toy, tmp_path):
    result = solve(problem := TOYS[toy][0], Recon())
    assert result.warnings == []
    checkpoints = Checkpoints(Store(tmp_path), "0" * 24)
    solve(problem, Recon(iterations=5), checkpoints=checkpoints)
    resumed = solve(problem, Recon(), checkpoints=checkpoints)
    assert resumed.settings["resumed_after"] == 5
    np.testing.assert_array_equal(SPACE.join(resumed.image), SPACE.join(result.image))


@pytest.mark.parametrize(
    ("toy", "recon", "words"),
    [
        *(
            ("two materials", {"method": name}, f"'{name}' needs a linear projector.*TwoMaterials")
            for name in ("am", "icd", "abcd", "ifbp", "pcg", "admm", "mltr")
        ),
        ("list mode", {"method": "negml"}, "'negml' needs a linear projector.*ListMode"),
        ("two materials", {"method": "mlem"}, "needs emission counts"),
        ("list mode", {"resolution_fwhm_mm": 4}, "resolution_fwhm_mm.*ListMode"),
    ],
)
def test_what_a_term_cannot_serve_is_refused_by_name(toy, recon, words):
    with pytest.raises(InputError, match=words):
        solve(TOYS[toy][0], Recon(**recon))


class Counting(Cluster):
    fetches = 0

    def fetch(self, parts):
        self.fetches += 1
        return super().fetch(parts)


@pytest.mark.parametrize(
    ("kind", "method"), [("wls", "auto"), ("poisson", "mltr"), ("emission", "auto")]
)
def test_no_subset_waits_for_a_number(kind, method):
    def fetches(subsets):
        space, seen = Space(cluster := Counting(1), GRID), []
        model = CtModel(GEOMETRY, space, subsets)
        pilot = None if kind == "emission" else space.split(ndimage.gaussian_filter(TRUTH, 1))
        term = LinearTerm(model, posed(kind, model)[0])
        problem = Problem(term, "pet" if kind == "emission" else "ct", pilot=pilot)
        recon = Recon(method=method, iterations=6)
        solve(problem, recon, watch=lambda _: seen.append(cluster.fetches))
        return np.diff(seen[:-1]).tolist()

    assert fetches(2) == fetches(4)
