"""Runs whose cost rises, on a scan of few views."""

import numpy as np
import pytest

from sinoflow.pipeline import Geometry, Grid, SinoflowError, voxelise
from sinoflow.pipeline.ct.arrays import CalibratedScan
from sinoflow.pipeline.parallel.blocks import each
from sinoflow.pipeline.solve.algorithms.surrogate import OrderedSubsets
from sinoflow.pipeline.solve.checkpoint import Checkpoints
from sinoflow.pipeline.solve.divergence import has_risen
from sinoflow.pipeline.solve.driver import solve
from sinoflow.pipeline.store.store import Store
from tests.scans import MU, SHAPES, counts_of, rms, uniform_region

GRID = Grid((52, 42, 2), (3, 3, 2.1), (6, -4, 0))
FAN = Geometry("fan", np.arange(72) * 5.0, 2, 80, 4.2, 2.1, 300, 540)


def measured(geometry=FAN):
    return CalibratedScan.of(geometry, GRID, counts_of(geometry, flat=2e4), 2e4)


def error_hu(image):
    return 1000 * rms(image[uniform_region(GRID)] - MU) / MU


@pytest.mark.long
@pytest.mark.parametrize(
    ("recon", "most_hu"),
    [
        ({"subsets": 72}, 6.5),
        ({"subsets": 72, "start": "uniform"}, 6.5),
        ({"subsets": 37, "statistics": "poisson", "start": "zero", "slabs": 2}, 6.5),
        ({"method": "svrg", "subsets": 36}, 6.5),
        ({"method": "os-momentum", "subsets": 36}, 9),  # it circles the minimiser with any subsets
    ],
    ids=str,
)
def test_too_many_subsets_give_the_image_of_fewer(recon, most_hu):
    """Left to themselves, these end hundreds of HU off. `auto` on seven subsets gives 5 HU."""
    result = measured().prepare(iterations=20, **recon).solve()
    assert error_hu(result.image) < most_hu
    assert len(result.costs) == 20 < result.passes
    (warning,) = result.warnings
    assert f"diverged with {recon['subsets']} subsets" in warning
    assert f"recon.subsets = {result.settings['subsets']} " in warning


def test_a_recovery_gives_what_its_number_of_subsets_would_have():
    scan = measured()
    recovered = scan.prepare(method="svrg", subsets=36, iterations=12).solve()
    pinned = {key: recovered.settings[key] for key in ("subsets", "beta", "delta")}
    direct = scan.prepare(method="svrg", iterations=12, **pinned).solve()
    assert direct.warnings == []
    assert rms(recovered.image - direct.image) < 2e-4 * MU


@pytest.mark.parametrize("method", ["os-momentum", "pwls"])
def test_a_rise_within_the_only_iteration_is_noticed(method):
    result = measured().prepare(method=method, subsets=72, iterations=1).solve()
    assert "diverged" in result.warnings[0]
    assert error_hu(result.image) < 15


def test_a_strength_that_shifts_the_level_is_named():
    assert "recon.strength" in measured().prepare(strength=1000, iterations=3).solve().warnings[0]


@pytest.mark.parametrize("iterations", [None, 1, 2])
@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_iterated_fbp_of_few_views_is_no_worse_than_fbp(beam, iterations):
    few = Geometry("parallel", np.arange(12) * 15.0, 2, 80, 2.3, 2.1)
    scan = measured(few if beam == "parallel" else FAN.select(slice(None, None, 5)))
    result = scan.prepare(method="ifbp", iterations=iterations).solve()
    assert (np.diff(result.costs) <= 0).all()
    truth, plain = voxelise(SHAPES, GRID, "mu_per_mm"), scan.prepare(method="fbp").solve().image
    assert rms((result.image - truth)[truth > 0]) < rms((plain - truth)[truth > 0])


def test_a_solver_that_cannot_be_steadied_stops_with_the_cause(monkeypatch):
    def uphill(self, image, subset):
        return each(np.add, image, 1e-3), self.problem.term.gradient(image, subset)[1]

    monkeypatch.setattr(OrderedSubsets, "descend", uphill)
    with pytest.raises(SinoflowError, match=r"'os-sqs' diverged.*1/32 of its usual step"):
        measured().prepare(method="os-sqs").solve()


def test_a_recovered_run_goes_on_from_its_checkpoint_to_the_same_image(tmp_path):
    def run(iterations, checkpoints):
        prepared = measured().prepare(method="os-momentum", subsets=36, iterations=iterations)
        return solve(prepared.problem(), prepared.recon, checkpoints=checkpoints)

    checkpoints = Checkpoints(Store(tmp_path), "0" * 24)
    run(4, checkpoints)
    longer, fresh = run(6, checkpoints), run(6, None)
    assert longer.settings["resumed_after"] == 4
    np.testing.assert_array_equal(longer.image.parts[0], fresh.image.parts[0])


def test_a_run_that_has_not_caught_up_with_fbp_says_so():
    scan = measured()
    early, late = (
        scan.prepare(method="os-sqs", start="zero", iterations=n).solve() for n in (1, 20)
    )
    assert "not converged" in early.warnings[0] and error_hu(early.image) > 20
    assert late.warnings == [] and error_hu(late.image) < 7


def test_the_strength_does_not_follow_the_number_of_subsets():
    scan = measured()
    betas = [scan.prepare(subsets=n, iterations=0).solve().settings["beta"] for n in (1, 7, 36, 72)]
    assert betas == pytest.approx([betas[0]] * 4, rel=0.08)


def test_total_variation_of_no_strength_is_least_squares():
    scan = measured()
    plain = scan.prepare(method="pcg", prior="none", iterations=1).solve()
    result = scan.prepare(prior="tv", strength=0, iterations=6).solve()
    assert result.costs[0] == pytest.approx(plain.costs[0], rel=1e-5)
    assert (np.diff(result.costs) < 0).all() and result.costs[-1] < 0.6 * result.costs[0]


@pytest.mark.parametrize(
    ("costs", "risen"),
    [
        ([9, 5, 5.1], False),
        ([9, 5, 5.3], True),
        ([9, 5, 5.2, 5.4], True),
        ([1e6, 1e-3, 4e-3], False),
        ([np.nan], True),
        ([3, np.inf], True),
    ],
)
def test_ripple_and_rounding_are_no_rise(costs, risen):
    assert has_risen(costs) == risen
