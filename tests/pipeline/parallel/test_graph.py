"""Fused tasks must give what the calls give in turn, and store no more than passes between them."""

import operator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinoflow.pipeline.parallel.blocks import each, make
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.graph import fuse
from sinoflow.pipeline.parallel.lazy import LazyCluster
from sinoflow.pipeline.parallel.memory import Cap
from sinoflow.pipeline.parallel.program import Storage
from sinoflow.pipeline.parallel.spilling import SpillingCluster

LENGTH = 3000  # of 8 bytes each, so that an array goes to disk


class InTurn(LazyCluster):
    """Runs the tasks in the order that `fuse` gives, as a remote cluster would fuse them."""

    def mark_from_checkpoint(self, parts):
        for part in parts:
            part.node.is_from_checkpoint = True

    def _run(self, tasks, kept):
        made = {}
        for task in tasks:
            assert task.place.is_from_checkpoint or not any(
                node.is_from_checkpoint for node in task.inputs
            )
            assert not task.place.is_from_checkpoint or all(
                node.is_from_checkpoint for node in task.outputs
            )
            inputs = [node.value if node.is_done else made[node] for node in task.inputs]
            made.update(zip(task.outputs, task.program().run(Storage(), inputs), strict=True))
        return [made[node] for node in kept]

    def _gathered(self, held):
        return held


def source(seed):
    return np.random.default_rng(seed).integers(0, 99, LENGTH)


def mixed(a, b):
    return (3 * a + np.roll(b, 1)) % 1009


ACTIONS = st.tuples(
    st.sampled_from(["map", "map", "map", "cut", "pair", "read", "load", "drop", "fetch"]),
    st.integers(0, 50),
    st.integers(0, 50),
    st.integers(0, 3),
)


def performed(cluster, actions):
    parts, fetched = cluster.read(source, [(0,), (1,)]), []
    for action, one, other, home in actions:
        a, b = parts[-1 - one % len(parts)], parts[-1 - other % len(parts)]
        if action == "map":
            parts += cluster.map(mixed, [(a, b)], [home])
        elif action == "cut":
            parts += cluster.cut(np.flip, [(a,)])
        elif action == "pair":
            parts += cluster.unpack(cluster.map(np.divmod, [(a, 7)], [home])[0], 2)
        elif action == "read":
            parts += cluster.read(source, [(one,)], [home])
        elif action == "load":
            parts += cluster.map(source, [(one,)], [home])
            cluster.mark_from_checkpoint(parts[-1:])
        elif action == "drop" and len(parts) > 1:
            del parts[one % len(parts)]
        elif action == "fetch":
            fetched += cluster.fetch([a])
    return fetched + cluster.fetch(parts)


@given(st.lists(ACTIONS, max_size=40))
def test_any_calls_give_the_same_fused_as_in_turn(actions):
    expected = performed(Cluster(1), actions)
    np.testing.assert_array_equal(performed(InTurn(1), actions), expected)
    with TemporaryDirectory() as folder:
        spilling = SpillingCluster(1, Cap(10**9), Path(folder), 8 * LENGTH)
        np.testing.assert_array_equal(performed(spilling, actions), expected)


def test_a_chain_at_one_home_is_one_task_with_one_output():
    blocks = make(InTurn(1), source, [(0,), (1,), (2,)])
    for _ in range(10):
        blocks = each(operator.add, blocks, 1)
    tasks = fuse([part.node for part in blocks.parts], keeps_reads=True)
    assert [(len(task.nodes), len(task.outputs)) for task in tasks] == [(11, 1)] * 3


def test_a_file_lasts_as_long_as_its_block_and_a_read_gets_none(tmp_path):
    cluster = SpillingCluster(1, Cap(10**9), tmp_path, 8 * LENGTH)
    read = cluster.read(source, [(0,)])
    made = cluster.map(np.negative, [(read[0],)])
    cluster.wait(made)
    assert [file.stat().st_size for file in tmp_path.iterdir()] == [8 * LENGTH]
    del made
    assert not any(tmp_path.iterdir())


def test_every_reader_of_a_roundable_block_gets_the_same_rounded_values(tmp_path):
    cluster = SpillingCluster(1, Cap(10**9), tmp_path, 1 << 20)
    exact = np.random.default_rng(0).standard_normal(9999).astype(np.float32)
    rough = make(cluster, np.copy, [(exact,)]).roundable()
    (early,), (late,) = each(np.copy, rough).fetch(), rough.fetch()
    assert np.array_equal(early, late) and not np.array_equal(late, exact)
    assert late == pytest.approx(exact, rel=2**-11)
    assert [file.stat().st_size for file in tmp_path.iterdir()] == [2 * exact.size]
