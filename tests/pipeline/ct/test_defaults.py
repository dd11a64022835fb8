"""What `auto` does by itself on scans that are incomplete, or short of photons."""

from dataclasses import replace

import numpy as np
import pytest

from sinoflow.pipeline import Geometry, Grid, Projector, voxelise
from sinoflow.pipeline.ct.arrays import CalibratedScan
from sinoflow.pipeline.ct.reconstruct import resolved_recon
from sinoflow.pipeline.ct.simulate.phantoms import solid
from sinoflow.pipeline.solve.priors.detail import drowned_stretch
from sinoflow.pipeline.spec.ct import CtRecon
from tests.scans import MU, counts_of, rms

GRID = Grid((96, 96, 1), (1, 1, 1))
BODY = (
    solid("cylinder", (88, 66, 99), (1, -2, 0), 1000),
    solid("box", (20, 14, 99), (9, 4, 0), -600),
)
RADIUS_MM = np.hypot(GRID.axis_mm(1)[:, None], GRID.axis_mm(0))[None]


def scan_of(angles_deg, channels=96, flat=3e4):
    geometry = Geometry("parallel", angles_deg, 1, channels, 1, 1, channel_offset=0.25)
    return CalibratedScan.of(geometry, GRID, counts_of(geometry, BODY, flat), flat)


@pytest.mark.long
@pytest.mark.parametrize(
    ("angles_deg", "channels"),
    [(np.arange(240) * 0.75, 72), (np.arange(240) * 0.5, 96)],
    ids=["truncated", "short arc"],
)
def test_an_incomplete_scan_nears_its_limit_far_sooner_than_by_plain_lalm(angles_deg, channels):
    scan = scan_of(angles_deg, channels)
    limit = scan.prepare(iterations=90).solve()
    ours, plain = (scan.prepare(method=m, iterations=24).solve() for m in ("auto", "os-lalm"))
    ours_hu, plain_hu = (
        rms((result.image - limit.image)[RADIUS_MM < 32]) * 1000 / MU for result in (ours, plain)
    )
    assert not any("diverged" in warning for warning in limit.warnings)
    assert ours_hu < min(1.5, plain_hu / 4)


def test_convergence_is_judged_where_the_image_was_asked_for_and_measured():
    scan = scan_of(np.arange(120) * 1.5, 60)
    prepared = scan.prepare()
    problem, grid = prepared.problem(), prepared.layout.grid
    radius_mm = np.hypot(grid.axis_mm(1)[:, None], grid.axis_mm(0))
    assert problem.judged_columns[radius_mm < 29].all()
    assert not problem.judged_columns[radius_mm > 31].any()
    assert 2000 < problem.watched_body.voxel_count < 2900 < problem.body.voxel_count


def test_with_few_photons_the_default_strength_is_near_the_best():
    scan, truth = scan_of(np.arange(150) * 1.2, flat=60), voxelise(BODY, GRID, "mu_per_mm")
    default, *others = (
        rms((scan.prepare(strength=strength).solve().image - truth)[truth > 0])
        for strength in (1, 0.25, 0.5, 2, 4)
    )
    assert default < 1.15 * min(others)


def test_a_foam_is_not_smoothed_as_a_plain_body_at_the_same_dose_is():
    geometry = Geometry("parallel", np.arange(150) * 1.2, 1, 96, 1, 1)
    random, disc = np.random.default_rng(0), (RADIUS_MM < 44) * MU
    cells = np.kron(random.integers(0, 2, (1, 32, 32)) * 2, np.ones((1, 3, 3)))

    def stretch(image):
        counts = random.poisson(1000 * np.exp(-Projector(geometry, GRID).forward(image)))
        return drowned_stretch(CalibratedScan.of(geometry, GRID, counts, 1000).prepare().problem())

    assert stretch(disc * cells) < 1.2 < 2 < stretch(disc)


@pytest.mark.parametrize(
    ("views", "method", "subsets"),
    [(60, "auto", 6), (900, "auto", 12), (1160, "auto", 24), (1160, "os-lalm", 12)],
)
def test_plenty_of_views_get_more_subsets(views, method, subsets):
    geometry = Geometry("fan", np.arange(views) * 360 / views, 1, 672, 1, 1, 570, 1040)
    assert resolved_recon(CtRecon(method=method), geometry, False, False).subsets == subsets


def test_a_share_of_many_views_gives_the_curvature_of_all():
    problem = scan_of(np.arange(900) * 0.2).prepare().problem()
    assert problem.term.curvature_share < 0.3
    whole = replace(problem, term=replace(problem.term, curvature_share=1.0))
    ours, exact = (own.space.join(own.curvature)[RADIUS_MM < 46] for own in (problem, whole))
    assert ours == pytest.approx(exact, rel=0.02)
