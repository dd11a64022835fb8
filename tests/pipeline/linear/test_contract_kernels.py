"""What every public projector promises, on any grid."""

import multiprocessing
import os
import pickle
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinoflow.pipeline import Grid, InputError, SinoflowError
from sinoflow.pipeline.parallel.cores import using_cores
from tests.pipeline.linear.projectors import KINDS, projector

each_kind = pytest.mark.parametrize("kind", KINDS)
few = settings(max_examples=max(settings().max_examples // 4, 1))
grids = st.builds(
    Grid,
    st.tuples(st.integers(1, 19), st.integers(1, 19), st.integers(1, 18)),
    st.tuples(*[st.floats(0.7, 7)] * 3),
    st.tuples(*[st.floats(-4, 4)] * 3),
)
seeds, core_counts = st.integers(0, 999), st.integers(1, 3)


def random_pair(own, seed):
    random = np.random.default_rng(seed)
    return random.uniform(-0.5, 1, own.grid.shape), random.uniform(-0.5, 1, own.data_shape)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=2e-5 * abs(expected).max())


@each_kind
@few
@given(grid=grids, seed=seeds, cores=core_counts)
def test_back_is_the_transpose_of_forward(kind, grid, seed, cores):
    image, data = random_pair(own := projector(kind, grid, seed), seed)
    with using_cores(cores):
        forward, back = own.forward(image), own.back(data)
    assert forward.dtype == back.dtype == np.float32
    size = np.abs(forward * data).sum() + np.abs(back * image).sum()
    assert abs((forward * data).sum() - (back * image).sum()) <= 1e-5 * size


@each_kind
@few
@given(grid=grids, seed=seeds, count=st.integers(1, 12))
def test_subsets_share_out_the_data_and_the_back_projection(kind, grid, seed, count):
    image, data = random_pair(own := projector(kind, grid, seed), seed)
    parts, whole = own.subsets(count), own.forward(image)
    assert sorted(np.concatenate([part.indices for part in parts])) == list(own.indices)
    assert len(parts) == count and all(len(part.indices) for part in parts)
    found = np.zeros_like(whole)
    for part in parts:
        found[part.indices] = part.forward(image)
    assert_close(found, whole)
    assert_close(sum(part.back(data[part.indices]) for part in parts), own.back(data))


@each_kind
def test_a_subset_has_subsets_an_operator_and_a_pickle(kind):
    image, data = random_pair(own := projector(kind), 0)
    half = own.subsets(2)[1]
    part = pickle.loads(pickle.dumps(half.subsets(2)[0]))
    chosen, operator = half.indices[part.indices], part.operator()
    expected = own.forward(image)[chosen]
    assert expected.any()
    assert_close(operator @ image.ravel(), expected.ravel())
    others = np.isin(own.indices, chosen, invert=True)
    data[others] = np.nan  # which counts as 0
    assert_close(operator.T @ data[chosen].ravel(), own.back(data).ravel())
    with pytest.raises(InputError, match="Give a whole number from 1"):
        own.subsets(0)


def test_without_pytorch_the_message_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "sinoflow.pipeline.linear.torch_module", raising=False)
    with pytest.raises(ImportError, match=r"pip install 'sinoflow\[torch\]'") as caught:
        projector("cone").torch()
    assert isinstance(caught.value, SinoflowError)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_can_project_as_a_data_loaders_does():
    own, context = projector("cone"), multiprocessing.get_context("fork")
    image, (ours, theirs) = random_pair(own, 0)[0], context.Pipe()
    with using_cores(2):
        expected = own.forward(image)  # which starts the threads
        child = context.Process(target=lambda: theirs.send(own.forward(image)))
        child.start()
    has_answered = ours.poll(60)
    found = ours.recv() if has_answered else None
    child.kill()
    np.testing.assert_array_equal(found, expected)
