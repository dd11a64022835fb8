"""Tests of PET's two projectors."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.model import LineBlock, PetModel
from sinoflow.pipeline.pet.projector.apertures import AREA, measure_apertures
from sinoflow.pipeline.pet.projector.choice import Projection, ProjectorSettings, build_projector
from sinoflow.pipeline.pet.projector.factorised import Factorised
from sinoflow.pipeline.pet.projector.general import General
from sinoflow.pipeline.solve.model import Patch
from tests.pipeline.pet.scanners import scanner, voxel_centres

GRID = Grid((30, 26, 25), (1.5, 1.5, 1.5), (1, -2, 0.4))
TILT = {"shift_mm": [1, -0.5, 1.3], "rotation_deg": [1, -1, 2]}


def everywhere(grid):
    return np.full(grid.shape[1:], True)


def blob(grid, sigma_mm, centre_mm=(4, -7, 2)):
    square = sum((axis - at) ** 2 for axis, at in zip(voxel_centres(grid), centre_mm, strict=True))
    return np.exp(-square / (2 * sigma_mm**2)).astype(np.float32)


def counts(projector, image, pairs):
    return Projection.of(projector, image)(pairs) * projector.lines.summed(projector.factors(pairs))


@settings(max_examples=12)
@given(
    size=st.tuples(st.integers(1, 14), st.integers(1, 14), st.integers(1, 40)),
    kernel=st.sampled_from(["factorised", "general"]),
    span=st.sampled_from([1, 3]),
    layers=st.integers(1, 2),
    tilted=st.booleans(),
    seed=st.integers(0, 99),
)
def test_forward_and_back_are_adjoint_and_a_patch_is_its_part(
    size, kernel, span, layers, tilted, seed
):
    random = np.random.default_rng(seed)
    made = scanner(
        {"crystals": [4, 2], "crystal_mm": [8, 8, 20]},
        {"layers": layers, "crystals": [3, 2], "crystal_mm": [4, 4, 5]},
        pose=TILT if tilted else {},
    )
    grid = Grid(size, (4, 3, 30 / size[2]), (2, -9, 1))
    projectors, line_blocks = {}, []
    for kind, lines in build_lines(made, Binning(span=span)).items():
        projectors[kind] = build_projector(
            lines, grid, everywhere(grid), ProjectorSettings(kernel=kernel, rays=2)
        )
        pairs = random.permutation(len(lines.pairs))[:150]
        line_blocks.append(
            LineBlock(
                kind, len(pairs), pairs, random.random((len(pairs), lines.planes), np.float32)
            )
        )
    model = PetModel.of(Cluster(2), projectors, [line_blocks])
    patch = Patch(size[1] // 3, size[1], 0, size[0] // 2 + 1)
    image = np.zeros(grid.columns_shape, np.float32)
    image[patch.index] = random.random((*patch.shape, size[2]))
    data = [random.random(line_block.factors.shape, np.float32) for line_block in line_blocks]
    results = []
    for columns, part in (image, None), (image[patch.index].copy(), patch):
        forward = model.forward(Blocks(model.space.cluster, (columns,)), 0, part).parts
        (back,) = model.back(Blocks(model.space.cluster, tuple(data)), 0, part).parts
        inner = sum(np.sum(f * d, dtype=float) for f, d in zip(forward, data, strict=True))
        assert inner == pytest.approx(np.sum(back * columns, dtype=float), rel=1e-5)
        results.append(inner)
    assert results[0] == pytest.approx(results[1], rel=1e-5)
    assert results[0] > 0


@pytest.mark.parametrize("kind", ["II", "IS", "SS"])
@pytest.mark.parametrize(
    "made",
    [scanner(), scanner({"block_pitch_z_mm": 17.3}, {"layers": 2}, pose=TILT)],
    ids=["plain", "odd gap, layers, tilt"],
)
def test_the_factorised_kernel_agrees_with_many_rays(made, kind):
    lines, image = build_lines(made, Binning())[kind], blob(GRID, 8)
    fast = counts(
        Factorised.build(lines, GRID, everywhere(GRID)), image, np.arange(len(lines.pairs))
    )
    weights = fast.sum(axis=1, dtype=float)
    pairs = np.random.default_rng(1).choice(len(weights), 12, p=weights / weights.sum())
    slow = counts(General(lines, GRID, 512), image, pairs)
    assert np.linalg.norm(fast[pairs] - slow) < 0.02 * np.linalg.norm(slow)


@pytest.mark.parametrize("kernel", ["factorised", "general"])
def test_two_facing_crystals_count_as_the_closed_form_says(kernel):
    """Keesing eq. 5.10, for a slab of unit activity 24 mm thick."""
    ring = {"blocks": [2, 1], "crystals": [1, 1], "crystal_mm": [3, 4, 20], "radius_mm": 400}
    (lines,) = build_lines(scanner(ring, None), Binning()).values()
    grid = Grid((12, 9, 7), (2, 2, 2))
    projector = build_projector(
        lines, grid, everywhere(grid), ProjectorSettings(kernel=kernel, rays=512)
    )
    stopped = 1 - np.exp(-0.087 * 20)
    depth_mm = 1 / 0.087 - 20 * (1 - stopped) / stopped
    expected = (12 * stopped) ** 2 / (2 * np.pi * (800 + 2 * depth_mm) ** 2) * 24
    assert counts(projector, np.ones(grid.shape), np.arange(1)) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(("kind", "fold"), [("II", 1.9), ("IS", 1.9), ("SS", 7)])
def test_symmetry_shrinks_the_tables_and_changes_nothing(kind, fold):
    lines, centred = build_lines(scanner(), Binning())[kind], Grid((24, 24, 9), (2, 2, 4))
    lopsided = centred.part(0, 0, 25).part(1, -2, 24)
    image, pairs = np.random.default_rng(0).random(centred.shape), np.arange(len(lines.pairs))
    folded, plain = (Factorised.build(lines, g, everywhere(g)) for g in (centred, lopsided))
    assert len(plain.tubes.starts) == len(pairs) > fold * len(folded.tubes.starts)
    one, other = (
        counts(folded, image, pairs),
        counts(plain, np.pad(image, ((0, 0), (2, 0), (0, 1))), pairs),
    )
    assert abs(one - other).max() < 2e-3 * other.max()
    assert one.sum(axis=1) == pytest.approx(other.sum(axis=1), rel=0.01, abs=1e-6)


def test_the_sub_face_model_sees_the_scanners_front_and_the_inserts_whole_outline():
    lines = build_lines(scanner(), Binning())["IS"]
    ends = measure_apertures(lines, "sub-face")
    one, other = lines.a.columns[lines.pairs[:, 0]], lines.b.columns[lines.pairs[:, 1]]
    way = (other - one)[:, :2] / np.linalg.norm((other - one)[:, :2], axis=1, keepdims=True)
    cos_a, cos_b = (abs((way * box[:, 9:11]).sum(axis=1)) for box in (one, other))
    assert ends[:, 1, AREA] == pytest.approx(4 * cos_b)
    assert ends[:, 0, AREA] == pytest.approx(2 * cos_a + 5 * np.sqrt(abs(1 - cos_a**2)), abs=1e-5)


def test_a_strong_tilt_takes_the_general_kernel_for_the_inserts_lines_only():
    lines = build_lines(scanner(pose={"rotation_deg": [8, 0, 0]}), Binning())
    made = {
        k: type(build_projector(v, GRID, everywhere(GRID), ProjectorSettings()))
        for k, v in lines.items()
    }
    assert made == {"II": General, "IS": General, "SS": Factorised}


def test_arrays_of_the_wrong_shape_never_reach_a_kernel():
    lines = build_lines(scanner(), Binning())["II"]
    fast, whole = Factorised.build(lines, GRID, everywhere(GRID)), Patch(0, 26, 0, 30)
    for projector in fast, General(lines, GRID):
        with pytest.raises(ValueError, match="columns of"):
            projector.forward(np.zeros((26, 30, 3), np.float32), np.arange(2), whole)
    with pytest.raises(ValueError, match="not made for"):
        replace(fast, lines=build_lines(scanner(), Binning())["SS"])


@pytest.mark.parametrize("rings", [(0, 7), (6, 2), (3, 5)], ids=["steep", "falling", "shallow"])
@pytest.mark.parametrize("view", [3, 20, 41])
def test_a_lines_height_rises_evenly_from_pixel_to_pixel(view, rings):
    """Each column's centre of mass lies on the straight line between the two crystals."""
    (lines,) = build_lines(scanner(insert=None), Binning()).values()
    grid = Grid((120, 110, 44), (0.5, 0.5, 1))
    projector = Factorised.build(lines, grid, everywhere(grid))
    pair = lines.view_starts[view : view + 2].sum() // 2 + 3
    plane = np.flatnonzero((lines.rings == rings).all(axis=1))[0]
    image = np.zeros((*grid.shape[1:], projector.padding[1]), np.float32)
    values = np.eye(lines.planes, dtype=np.float32)[[plane]]
    projector.back(values, np.array([pair]), Patch(0, 110, 0, 120), image)
    y, x = np.nonzero(image.any(axis=2))
    found_mm = image[y, x, :44] @ grid.axis_mm(2) / image[y, x].sum(axis=1)
    start, stop = projector.ends[pair, :, :2] @ np.array([1, 1j])
    along = ((grid.axis_mm(0)[x] + 1j * grid.axis_mm(1)[y] - start) / (stop - start)).real
    exact_mm = np.interp(along, [0, 1], lines.rings_z_mm[plane])
    assert len(x) > 1000
    assert abs(found_mm - exact_mm).max() < 0.01  # one height for each bin is 0.3 to 0.5 off
