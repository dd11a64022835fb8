"""The list-mode kernel, against closed forms and against the ring kernel."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinoflow.pipeline.grid import Grid, from_columns, to_columns
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.listmode import kernel, tracing
from sinoflow.pipeline.pet.listmode.projector import EventProjector
from sinoflow.pipeline.pet.listmode.rows import Tubes, widest_mm
from sinoflow.pipeline.pet.projector.choice import Projection
from sinoflow.pipeline.pet.projector.general import General
from tests.pipeline.pet.scanners import crystals_of, scanner, voxel_centres

GRID, UNIT_MM = Grid((70, 61, 83), (1.5, 1.7, 1.3), (4, -6, 3)), 0.02
BLOB_MM, BLOB_SIGMA_MM = np.array([7.0, -9, 5]), 8.0


def rows_of(centres_mm, ways, sigma_mm=0.0, across_mm=1.0, axial_mm=1.0, reach_mm=(200, 200)):
    rows = np.zeros((len(ways), tracing.FIELDS))
    rows[:, :3] = centres_mm / np.float64(UNIT_MM)
    rows[:, 3:6] = tracing.WHOLE * ways / np.linalg.norm(ways, axis=1, keepdims=True)
    rows[:, 6:8] = np.divide(reach_mm, UNIT_MM)
    rows[:, 8:10], rows[:, 10:12] = (16 * np.divide(own, UNIT_MM) for own in (across_mm, axial_mm))
    rows[:, 12] = sigma_mm / UNIT_MM
    return np.rint(rows).astype(np.int16)


def some_lines(count, steepest=1.5, seed=0):
    random = np.random.default_rng(seed)
    angle, slope = random.uniform(0, 2 * np.pi, count), random.uniform(-steepest, steepest, count)
    ways = np.column_stack([np.cos(angle), np.sin(angle), slope])
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    return BLOB_MM + random.normal(0, 6, (count, 3)), ways


def blob(grid=GRID, sigma_mm=BLOB_SIGMA_MM, centre_mm=BLOB_MM):
    apart2 = sum((own - at) ** 2 for own, at in zip(voxel_centres(grid), centre_mm, strict=True))
    return np.exp(-apart2 / (2 * sigma_mm**2))


@pytest.mark.parametrize("sigma_mm", [0, 6, 13])
def test_a_gaussian_projects_as_its_closed_form(sigma_mm):
    centres_mm, ways = some_lines(500)
    projector = EventProjector((GRID,), UNIT_MM, 1.0)
    rows = rows_of(centres_mm, ways, sigma_mm)
    found = projector.forward(projector.tiled(blob()), rows)
    along = ((BLOB_MM - centres_mm) * ways).sum(axis=1)
    aside2, whole2 = ((BLOB_MM - centres_mm) ** 2).sum(axis=1) - along**2, 64 + sigma_mm**2
    across2 = 64 + 0.5 + 1.5**2 / 12  # the blob's, the tube's in its middle, and a voxel's
    truth = 64 / across2 * np.exp(-aside2 / (2 * across2)) * 8 * np.sqrt(2 * np.pi)
    if sigma_mm:
        truth *= np.exp(-(along**2) / (2 * whole2)) / np.sqrt(2 * np.pi * whole2)
    assert abs(found - truth).max() < 0.01 * truth.max()


@pytest.mark.parametrize(("across_mm", "axial_mm"), [(1, 1), (2.5, 1), (1, 2.5), (5, 4)])
def test_a_footprint_has_its_tubes_variance_and_widens_from_end_to_end(across_mm, axial_mm):
    projector = EventProjector((GRID,), UNIT_MM, 5.0)
    centre_mm, image = np.array([[0, -5.3, 2.2]]), projector.tiling.zeros()
    rows = rows_of(centre_mm, np.array([[1.0, 0, 0]]), 0, (across_mm, 1), (axial_mm, 2), (40, 60))
    projector.back(np.ones(1), rows, image)
    weights, (x, y, z) = from_columns(projector.tiling.summed(0, image)), voxel_centres(GRID)
    inside = (GRID.axis_mm(0) > -40) & (GRID.axis_mm(0) < 60)
    assert weights.sum(axis=(0, 1)) == pytest.approx(1.5 * inside, abs=1e-4)
    for plane in 8, 20, 35, 60:
        t, own = (x[0, 0, plane] + 40) / 100, weights[..., plane] / 1.5
        for places, middle, a, b, side in (y, -5.3, across_mm, 1, 1.7), (z, 2.2, axial_mm, 2, 1.3):
            offsets = places[..., plane] - middle
            sigma = np.sqrt((1 - t) ** 2 * a**2 + t**2 * b**2 + side**2 / 12)
            assert abs((own * offsets).sum()) < side / 30
            assert np.sqrt((own * offsets**2).sum()) == pytest.approx(sigma, abs=side / 20)


def test_summed_over_time_the_kernel_is_the_one_without():
    centres_mm, ways = some_lines(200)
    projector = EventProjector((GRID,), UNIT_MM, 2.0)
    image = projector.tiled(np.random.default_rng(1).random(GRID.shape) ** 4)
    widths = (2.0, 0.6), (0.8, 1.5)
    plain = projector.forward(image, rows_of(centres_mm, ways, 0, *widths, (150, 150)))
    summed = sum(
        projector.forward(
            image, rows_of(centres_mm + at * ways, ways, 9, *widths, (150 + at, 150 - at))
        ).astype(float)
        for at in np.arange(-149.0, 150)
    )
    assert np.sqrt(np.mean((summed / plain - 1) ** 2)) < 1e-3  # places are rounded to 1/32 voxel


def test_acolinearity_widens_the_middle_of_a_line_by_its_closed_form():
    projector = EventProjector((GRID,), UNIT_MM, 3.0, acolinearity_rad=0.02)
    image, (_, y, _) = projector.tiling.zeros(), voxel_centres(GRID)
    projector.back(np.ones(1), rows_of(np.zeros((1, 3)), np.array([[1.0, 0, 0]]), 3, 0, 0), image)
    weights = from_columns(projector.tiling.summed(0, image))
    assert np.average(y**2, weights=weights) == pytest.approx((0.02 * 100) ** 2 + 1.7**2 / 12, 0.05)


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32 - 1),
    size=st.tuples(*[st.integers(1, 23)] * 3),
    voxel_mm=st.tuples(*[st.floats(0.5, 6)] * 3),
    widest=st.floats(0, 12),
    has_outer=st.booleans(),
    is_garbage=st.booleans(),
)
def test_the_pair_is_adjoint_for_any_rows(seed, size, voxel_mm, widest, has_outer, is_garbage):
    random = np.random.default_rng(seed)
    grids = (Grid(size, voxel_mm, (3, -2, 1)), Grid((9, 7, size[2]), (9, 9, voxel_mm[2])))
    projector = EventProjector(grids[: 1 + has_outer], UNIT_MM, widest, 0.004)
    count = int(random.integers(0, 70))
    rows = rows_of(
        random.normal(0, 8, (count, 3)),
        random.normal(0, 1, (count, 3)),
        random.choice([0, 2, 15]),
        *random.uniform(0, 8, (2, count, 2)),
        random.uniform(-10, 100, (count, 2)),
    )
    if is_garbage:
        rows = np.where(random.random(rows.shape) < 0.2, random.integers(0, 3, rows.shape), rows)
        rows = rows.astype(np.int16)
    images = [random.random(grid.columns_shape, np.float32) for grid in projector.grids]
    values, back = random.random(count, np.float32), projector.tiling.zeros()
    projector.back(values, rows, back)
    one = projector.forward(projector.tiling.tiled(*images), rows).astype(float) @ values
    other = sum(
        (projector.tiling.summed(n, back) * own).sum(dtype=float) for n, own in enumerate(images)
    )
    assert one == pytest.approx(other, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("job", ["VALUE", "RATIO", "CHANGE", "CURVATURE", "ALONG"])
def test_a_fused_job_is_its_two_projections(job):
    random, projector = np.random.default_rng(2), EventProjector((GRID,), UNIT_MM, 2.0)
    rows, background = rows_of(*some_lines(101), 7), random.random(101, np.float32)
    images = [projector.tiled(random.random(GRID.shape)) for _ in range(2)]
    p, q = projector.forward(images[0], rows) + background, projector.forward(images[1], rows)
    found, expected = projector.tiling.zeros(), projector.tiling.zeros()
    total = projector.run(getattr(kernel, job), rows, background, *images, found)
    values = {"RATIO": 1 / p, "CHANGE": 1 / (q + background) - 1 / p, "CURVATURE": q / p**2}
    projector.back(values.get(job, 0 * p), rows, expected)
    assert total == pytest.approx(((q / p) ** 2 if job == "ALONG" else np.log(p)).sum(), abs=1e-4)
    assert abs(found - expected).max() <= 1e-5 * abs(expected).max()


def test_images_and_rows_of_the_wrong_size_are_refused_at_the_door():
    projector, rows = EventProjector((GRID,), UNIT_MM, 1.0), rows_of(*some_lines(5))
    with pytest.raises(ValueError, match="does not fit"):
        projector.forward(to_columns(blob()).ravel(), rows)
    with pytest.raises(ValueError, match="do not fit"):
        projector.back(np.ones(4), rows, projector.tiling.zeros())


@pytest.mark.parametrize("kind", ["SS", "IS", "II"])
@pytest.mark.parametrize("changes", [{}, {"pose": {"rotation_deg": [3, -2, 5]}}])
def test_the_tubes_are_those_of_many_rays_traced_into_the_crystals(kind, changes):
    """The source is about as wide as a crystal, and far enough out for photons to penetrate."""
    own = scanner(ring={"layers": 2} if changes else {}, **changes)
    lines, grid = build_lines(own, Binning())[kind], Grid((40, 44, 30), (1, 1, 1), (8, -12, 1))
    centre_mm = (6, -18, 2) if kind != "SS" else (18, -22, 2)
    image, pairs = blob(grid, 1.8, centre_mm).astype(np.float32), np.arange(0, len(lines.pairs), 5)
    a, b = (crystals[pairs] for crystals in crystals_of(lines))
    tubes = Tubes(own, kind)
    rows = tubes.rows(a.ravel(), b.ravel())
    projector = EventProjector((grid,), tubes.unit_mm, widest_mm(rows, tubes.unit_mm))
    found = projector.forward(projector.tiled(image), rows).reshape(a.shape)
    lit = np.argsort(-found.sum(axis=1))[:60:4]
    truth = Projection.of(General(lines, grid, 128), image)(pairs[lit])
    thin = rows.copy()
    thin[:, tracing.ACROSS : tracing.SIGMA] = 0
    rays = projector.forward(projector.tiled(image), thin).reshape(a.shape)
    error, thin_error = (
        np.linalg.norm(v[lit] - truth) / np.linalg.norm(truth) for v in (found, rays)
    )
    assert error < min(0.08, thin_error / 2)
