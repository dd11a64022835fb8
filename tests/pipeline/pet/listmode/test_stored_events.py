"""Events on their way through the store, and the data term that reads them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.pet.blurring import mixture
from sinoflow.pipeline.pet.corrections.data_model import Decay, Timing
from sinoflow.pipeline.pet.listmode import records, stored
from sinoflow.pipeline.pet.listmode.motion import Motion
from sinoflow.pipeline.pet.listmode.projector import EventProjector
from sinoflow.pipeline.pet.listmode.term import EventTerm
from sinoflow.pipeline.pet.listmode.tracing import FIELDS
from sinoflow.pipeline.pet.listmode.workload import time_pass
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.pointwise import add, dot, totals
from sinoflow.pipeline.store.artifact import Artifact, Draft
from tests.pipeline.pet.listmode.test_event_kernel import UNIT_MM, rows_of, some_lines


@settings(max_examples=15)
@given(count=st.integers(0, 900), lost=st.integers(0, 300), subsets=st.integers(1, 7))
def test_every_event_is_stored_once_and_neighbours_in_other_subsets(
    tmp_path_factory, count, lost, subsets
):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored, "CHUNK_EVENTS", 100)
        draft, numbers = Draft(tmp_path_factory.mktemp("events")), np.arange(count)
        blocks = [
            (np.repeat(own, FIELDS).reshape(-1, FIELDS), own + 0.5)
            for own in np.array_split(numbers, 4)
        ]
        assert stored.write_events(draft, "IS", blocks, count + lost, subsets) == count
    draft.seal("key")
    for subset, chunks in enumerate(stored.stored_chunks(Artifact(draft.path), "IS")):
        found = [(row[5], value) for chunk in chunks for row, value in zip(*chunk(), strict=True)]
        assert found == [(n, n + 0.5) for n in numbers[subset::subsets]]


def test_a_pile_larger_than_memory_comes_back_whole_and_sorted(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "PIECE", 4000)
    pile, values = records.Pile(tmp_path / "pile"), np.zeros(30_000, records.RECORD)
    values["a"], values["b"] = np.random.default_rng(0).integers(0, 9999, 30_000), range(30_000)
    pile.add(values)
    pieces = list(pile.sorted(lambda own: own["a"]))
    assert max(map(len, pieces)) <= 4000 and not list(tmp_path.iterdir())
    assert np.array_equal(np.concatenate(pieces), values[np.argsort(values["a"], kind="stable")])


@pytest.mark.parametrize(("cores", "is_blurred"), [(1, False), (3, True)])
def test_the_terms_derivatives_are_those_of_its_value(cores, is_blurred):
    random, grid = np.random.default_rng(0), Grid((21, 18, 17), (3, 3, 3), (7, -9, 5))
    space, rows = Space(Cluster(cores), grid), rows_of(*some_lines(900), 7)
    chunks = [[stored.Chunk.of(rows[n::5], np.full(180, 0.3, np.float32))] for n in range(5)]
    x, anchor, way, seen = (space.split(0.5 + random.random(grid.shape)) for _ in range(4))
    whole = EventTerm.of(space, EventProjector((grid,), UNIT_MM, 1.0), chunks, seen)
    whole = whole.blurred(mixture(space, [2.0])) if is_blurred else whole
    term = whole.with_subsets(2)

    def value(step):
        moved = space.split(space.join(x) + step * space.join(way))
        return sum(totals([term.value(moved, n) for n in range(2)]))

    gradient = add(whole.gradient(x, n)[0] for n in range(5))
    curvature = sum(totals([term.curvature_along(x, way, n) for n in range(2)]))
    assert dot(gradient, way) == pytest.approx((value(0.05) - value(-0.05)) / 0.1, rel=1e-3)
    assert curvature == pytest.approx((value(0.1) + value(-0.1) - 2 * value(0)) / 0.01, rel=0.02)
    assert dot(term.curvature(x, way), way) == pytest.approx(curvature, rel=1e-4)
    memory, then, _ = term.snapshot(anchor, 1)
    change = space.join(term.gradient(x, 1)[0]) - space.join(then)
    assert memory is anchor
    assert space.join(term.gradient_change(x, 1, memory)[0]) == pytest.approx(change, abs=1e-4)


def test_a_poses_share_is_that_of_the_decays_while_the_scan_counted():
    motion = Motion(np.array([100.0, 101, 104, 200]), np.tile(np.eye(4), (4, 1, 1)), 100, 50)
    timing = Timing(0, 5, [[0, 2], [3, 6]])
    assert motion.shares(timing, Decay()) == pytest.approx([0.2, 0.4, 0.4, 0])
    decays = np.array([1 - 1 / 2, 1 / 2 - 1 / 4 + 1 / 8 - 1 / 16, 1 / 16 - 1 / 64, 0])
    assert motion.shares(timing, Decay(half_life_s=1)) == pytest.approx(decays / decays.sum())


@pytest.mark.long
def test_the_benchmark_reports_a_pass():
    found = time_pass(Cluster(2), 20_000)
    assert found["events_per_s"] == pytest.approx(20_000 / found["pass_s"])
