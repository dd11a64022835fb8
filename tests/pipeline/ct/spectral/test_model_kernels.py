from functools import cache
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinoflow.pipeline import Geometry, Grid, Projector, Shape, line_integrals
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.spectral.basis import Basis, Materials
from sinoflow.pipeline.ct.spectral.edges import edge_deficits
from sinoflow.pipeline.ct.spectral.parts import Parts
from sinoflow.pipeline.ct.spectral.response import Response
from sinoflow.pipeline.ct.spectral.term import PolychromaticTerm
from sinoflow.pipeline.ct.spectral.tube import Tube
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.solve.model import Patch, Space
from sinoflow.pipeline.solve.patches import disjoint, overlap
from sinoflow.pipeline.solve.pointwise import totals
from sinoflow.pipeline.solve.statistics import LeastSquares
from sinoflow.pipeline.spec.spectrum import Spectrum

CONE = Geometry("cone", np.arange(30) * 12.0, 5, 37, 3, 3, 300, 500, channel_offset=0.3)
GRID = Grid((30, 26, 8), (1.5, 1.5, 1.5))


@cache
def beam(kvp, metal):
    spectrum = Spectrum(kvp=kvp, metal=metal, bowtie_mm=(25, 2, 12))
    spectra, basis = (
        Tube.of(spectrum, CONE).stated_spectra(),
        Basis(Materials.of(spectrum), 0.6 * kvp),
    )
    shares = spectra.of_channels(CONE)

    def by_every_energy(paths):
        exponents = np.einsum("kvcr,ke->vcre", paths, basis.factors(spectra.energies_kev))
        return -np.log(np.einsum("ce,vcre->vcr", shares, np.exp(-exponents)))

    return basis, Response.of(spectra.energies_kev, shares, basis), by_every_energy


@given(
    st.sampled_from([(40, "titanium"), (120, "iron"), (140, "gold"), (450, "iron")]),
    st.sampled_from([1, 3, 16, 21]),
    st.integers(0, 99),
)
def test_a_few_energies_stand_for_all(tube, rows, seed):
    _, response, by_every_energy = beam(*tube)
    amounts = np.random.default_rng(seed).random((3, 2, CONE.channels, rows)) ** 3 * 4
    paths = np.cumsum(amounts, axis=0)[::-1]
    values, *slopes = response(*paths.astype(np.float32))
    exact = by_every_energy(paths)
    assert len(response.energies_kev) <= 16
    assert (abs(values - exact) < 5e-4 * np.maximum(exact, 1)).all()
    for slope, nudge in zip(slopes, 1e-6 * np.eye(3)[:, :, None, None, None], strict=True):
        assert slope == pytest.approx(
            (by_every_energy(paths + nudge) - exact) / 1e-6, abs=0.01, rel=0.01
        )
    assert response.linearised(values, paths[1:].astype(np.float32)) == pytest.approx(
        paths[0], abs=1e-4
    )


def lopsided(basis):
    """Every mixture, with metal in two corners alone."""
    random, (_, (start, _, metal)) = np.random.default_rng(0), basis.knots_per_mm
    image = random.uniform(0, 0.9 * start, GRID.shape)
    for box in np.s_[1:5, 2:4, 3:6], np.s_[3:7, 21:24, 24:26]:
        image[box] = random.uniform(start, 1.2 * metal, image[box].shape)
    return image.astype(np.float32)


def term_of(basis, response, image, slabs):
    space = Space(Cluster(), GRID, slabs)
    model, random = CtModel(CONE, space), np.random.default_rng(1)
    data, weights = (model.split(np.float32(random.random(CONE.shape))) for _ in range(2))
    parts = Parts.of(basis, space, space.split(image))
    assert len(parts.metal_patches) == 2
    more = {"parts": parts, "response": response, "parts_model": model}
    return PolychromaticTerm(model, LeastSquares(data, weights), **more), space, model


@pytest.mark.parametrize("slabs", [1, 3])
def test_the_term_is_the_sum_over_energies_and_its_gradient_is_its_own(slabs):
    basis, response, by_every_energy = beam(120, "iron")
    image, projector = lopsided(basis), Projector(CONE, GRID)
    term, space, model = term_of(basis, response, image, slabs)

    def slowly(x):
        parts = basis.parts(x.reshape(-1)).reshape(3, *GRID.shape)
        paths = np.array([projector.forward(part).transpose(0, 2, 1) for part in parts], float)
        return by_every_energy(paths).transpose(0, 2, 1)

    assert model.join([term.trace(space.split(image), 0).projection]) == pytest.approx(
        slowly(image), abs=2e-3
    )
    gradient = space.join(term.gradient(space.split(image), 0)[0])
    low, start = basis.knots_per_mm[:, 0]
    for region in image < low, (image > low) & (image < start), image > start:
        step = np.float32(3e-3 * image * region)
        above, below = totals([term.value(space.split(image + s * step), 0) for s in (1, -1)])
        assert (above - below) / 2 == pytest.approx(np.sum(gradient * step), rel=5e-3)


@pytest.mark.parametrize("patch", [Patch(0, 3, 4, 20), Patch(8, 15, 8, 15), Patch(0, 26, 0, 30)])
def test_a_patch_is_that_part_of_the_whole(patch):
    basis, response, _ = beam(120, "iron")
    term, space, model = term_of(basis, response, image := lopsided(basis), 2)
    old = space.split(image)
    trace, data = term.trace(old, 0), term.statistics.measured[0]
    whole = space.cut(term.back(data, trace, old, 0), patch)
    assert space.join(term.back(data, trace, space.cut(old, patch), 0, patch)) == pytest.approx(
        space.join(whole), rel=1e-4
    )
    new = space.paste(old, patch, space.cut(space.split(0.8 * image), patch))
    moved = term.retrace(trace, space.cut(old, patch), space.cut(new, patch), 0, patch)
    assert model.join([moved.projection]) == pytest.approx(
        model.join([term.trace(new, 0).projection]), abs=1e-4
    )


@given(
    st.lists(st.tuples(*[st.integers(0, 40)] * 2, *[st.integers(1, 9)] * 2), max_size=12),
    st.integers(1, 5),
)
def test_merged_patches_cover_all_and_never_overlap(boxes, most):
    patches = [Patch(y, y + height, x, x + width) for y, x, height, width in boxes]
    merged = disjoint(patches, most)
    assert len(merged) <= most and not any(overlap(*pair) for pair in combinations(merged, 2))
    assert all(any(overlap(own, other) == own for other in merged) for own in patches)


@pytest.mark.parametrize("share", [0.125, 0.5, 0.875])
def test_a_flat_face_within_a_row_gets_its_mean_line_integral_back(share):
    geometry = Geometry("parallel", np.zeros(1), 8, 20, 1, 2)
    block = Shape(
        shape="box", size_mm=(99, 40, 50), centre_mm=(0, 0, 2 * share - 25), mu_per_mm=0.08
    )
    measured, mean = (
        line_integrals(geometry, block, 8, own).transpose(0, 2, 1) for own in (True, False)
    )
    assert abs(measured - mean).max() > 0.25
    assert measured + edge_deficits(measured) == pytest.approx(mean, abs=1e-4)


def test_a_ramp_gets_its_closed_form_and_a_peak_nothing():
    ramp = np.arange(9, dtype=np.float32).reshape(1, -1, 1) * 1.5
    assert edge_deficits(ramp)[0, 2:-2] == pytest.approx(np.log(np.sinh(0.75) / 0.75), rel=2e-3)
    assert not edge_deficits(np.float32(ramp == 6)).any()


@given(st.integers(0, 999))
def test_a_mirrored_view_has_mirrored_deficits(seed):
    values = np.random.default_rng(seed).exponential(1, (1, 9, 7)).astype(np.float32)
    mirrored = edge_deficits(values[:, ::-1, ::-1])[:, ::-1, ::-1]
    assert mirrored == pytest.approx(edge_deficits(values), abs=1e-5) and mirrored.min() >= 0
