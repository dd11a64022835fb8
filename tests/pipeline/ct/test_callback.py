"""The callback of `reconstruct_ct`."""

import dataclasses

import numpy as np
import pytest

from sinoflow.pipeline import Geometry, Grid, InputError, Shape, line_integrals, reconstruct_ct
from sinoflow.pipeline.solve import divergence

GEOMETRY = Geometry("cone", np.arange(60) * 6.0, 8, 48, 3, 3, 200, 400)
GRID = Grid((20, 14, 7), (2, 2, 2), (4, -2, 0))  # smaller than the rod, so that the solver's grows
ROD = Shape(shape="cylinder", size_mm=(48, 36, 200), centre_mm=(5, -3, 0), mu_per_mm=0.02)
COUNTS = np.random.default_rng(0).poisson(1e4 * np.exp(-line_integrals(GEOMETRY, [ROD])))
SIEVE, SPECTRUM = (
    {"resolution_fwhm_mm": 3, "sieve": True},
    {"spectrum": {"kvp": 80, "energy_kev": 50}},
)
KNOWN = {"support": np.tri(14, 20, 14), "upper_per_mm": 0.017, "start": np.full(GRID.shape, 0.01)}


def run(**keys):
    return reconstruct_ct(GEOMETRY, GRID, COUNTS, 1e4, **keys)


@pytest.mark.parametrize(
    "keys",
    [{}, SIEVE, SPECTRUM, SIEVE | SPECTRUM | KNOWN],
)
def test_it_sees_what_shorter_runs_give_and_true_stops_the_run(keys):
    seen = []

    def callback(now):
        seen.append(dataclasses.replace(now, image=now.image.copy()))
        now.image[:] = 7  # its own, so that the run is none the worse
        return np.bool_(now.number == 2)

    result, short = run(callback=callback, tolerance=1e-9, **keys), run(iterations=2, **keys)
    assert [(now.number, now.cost) for now in seen] == list(enumerate(short.costs, 1))
    for image in seen[1].image, result.image:
        np.testing.assert_array_equal(image, short.image)
    assert (result.passes, result.warnings) == (short.passes, short.warnings)
    with pytest.raises(dataclasses.FrozenInstanceError):
        seen[0].cost = 0


def test_no_other_answer_stops_the_run():
    answers = [None, False, 1, "yes", np.ones((2, 2), bool), None]
    assert len(run(iterations=6, callback=lambda now: answers[now.number - 1]).costs) == 6


def test_a_run_that_has_diverged_where_it_is_stopped_begins_again(monkeypatch):
    """Only the check of a last iteration sees the fault here."""
    numbers, faults = [], [True]
    monkeypatch.setattr(divergence, "may_have_risen", lambda *_: True)
    monkeypatch.setattr(divergence, "has_risen", lambda costs: len(costs) > 2 and any(faults))
    monkeypatch.setattr(divergence, "is_real", lambda *_: faults.pop())
    result = run(callback=lambda now: numbers.append(now.number) or now.number == 2)
    assert numbers == [1, 2, 1, 2] and len(result.costs) == 2
    assert result.settings["subsets"] < run(iterations=0).settings["subsets"]


def test_its_own_error_comes_through_and_a_bad_one_is_named():
    with pytest.raises(ZeroDivisionError):
        run(callback=lambda now: 1 / 0)
    with pytest.raises(InputError, match="callback must be a function"):
        run(callback=[])
    with pytest.raises(InputError, match=r"callback takes \(number, image\)"):
        run(callback=lambda number, image: None)
