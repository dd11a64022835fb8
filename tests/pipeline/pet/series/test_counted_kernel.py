"""The model of the bins that counted, against that of the whole sinogram."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinoflow.pipeline.grid import Grid, to_columns
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.efficiency import Efficiency
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.model import load_model, sensitivity_images
from sinoflow.pipeline.pet.projector.choice import field_support, padded
from sinoflow.pipeline.pet.projector.factorised import Factorised
from sinoflow.pipeline.pet.series.counted import (
    CountedBins,
    CountedEmission,
    CountedProjector,
    load_counted,
)
from sinoflow.pipeline.progress import silent
from sinoflow.pipeline.solve.linear_term import LinearTerm
from sinoflow.pipeline.solve.model import Patch
from sinoflow.pipeline.solve.pointwise import totals
from sinoflow.pipeline.solve.statistics import Emission
from tests.pipeline.pet.scanners import scanner

GRID = Grid((22, 19, 13), (2.5, 3, 2.2), (3, -2, 1))
TILTED = scanner(pose={"shift_mm": [1, 0, 0.5], "rotation_deg": [1.5, -1, 3]})


@pytest.fixture(scope="module")
def projectors():
    support = field_support(TILTED, GRID, None)
    return {
        (kind, span): Factorised.build(lines, GRID, support)
        for span in (1, 3)
        for kind, lines in build_lines(TILTED, Binning(span=span)).items()
    }


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from(["II", "IS", "SS"]),
    st.sampled_from([1, 3]),
    st.sampled_from([0, 0.003, 0.3, 1]),
    st.integers(0, 99),
)
def test_the_listed_bins_get_the_whole_kernels_values_both_ways(
    projectors, kind, span, share, seed
):
    whole, random = projectors[kind, span], np.random.default_rng(seed)
    pairs = random.permutation(len(whole.lines.pairs))[:150]
    listed = random.random((len(pairs), whole.lines.planes)) < share
    starts = np.append(0, np.cumsum(listed.sum(axis=1)))
    bins = CountedBins(pairs, starts, np.nonzero(listed)[1].astype(np.uint32))
    image = padded(random.random(GRID.columns_shape, np.float32), whole.padding)
    own, patch = CountedProjector(whole), Patch(0, GRID.size[1], 0, GRID.size[0])
    expected = whole.forward(image, pairs, patch)
    np.testing.assert_allclose(own.forward(image, bins, patch), expected[listed], 1e-4, 1e-4)
    values, (found, wanted) = (
        random.random(listed.shape, np.float32) * listed,
        (0 * image, 0 * image),
    )
    own.back(values[listed], bins, patch, found)
    whole.back(values, pairs, patch, wanted)
    np.testing.assert_allclose(found, wanted, 1e-4, 1e-5 * wanted.max())


@pytest.mark.parametrize("cores", [1, 3])
def test_the_misfit_and_its_gradient_are_those_of_the_whole_sinogram(projectors, cores):
    random, data_models = np.random.default_rng(1), {}
    for kind in "IS", "SS":
        lines = projectors[kind, 1].lines
        shape = lines.views, lines.radial_bins, lines.planes
        prompts, randoms = random.poisson(0.02, shape), np.float32(0.01 * random.random(shape))
        efficiency = Efficiency(random.uniform(0.5, 1, TILTED.crystals))
        data_models[kind] = DataModel(
            TILTED,
            projectors[kind, 1],
            prompts.__getitem__,
            efficiency,
            randoms=randoms.__getitem__,
        )
    cluster, image = Cluster(cores), random.random(GRID.shape, np.float32)
    found = []
    for load, statistics in (load_model, Emission), (load_counted, CountedEmission):
        model = load(cluster, data_models, 2, silent)
        term = LinearTerm(model, statistics(model.data("counts"), model.data("background")))
        gradient, misfit = term.gradient(model.space.split(image), 1)
        found.append((gradient.parts[0], totals([misfit])[0], sensitivity_images(model)[0]))
    assert found[0][0].shape == to_columns(image).shape
    for whole, counted in zip(*found, strict=True):
        np.testing.assert_allclose(counted, whole, 1e-5, 1e-5 * np.abs(whole).max())
