import dataclasses
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinoflow.pipeline import Grid, Projector, voxelise
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.projector.posed import pair
from sinoflow.pipeline.ct.projector.posed.pair import PosedProjector
from sinoflow.pipeline.ct.vectors.poses import Poses
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import using_cores
from sinoflow.pipeline.solve.model import Patch, Space
from tests.pipeline.ct.projector.trajectories import (
    Ellipsoid,
    Scan,
    facing,
    laminography,
    rays_of,
    saddle,
    tomosynthesis,
    turned,
)
from tests.scans import rms

SCANS = {
    "saddle": saddle(),
    "cone-laminography": laminography("cone"),
    "parallel-laminography": laminography("parallel"),
    "tomosynthesis": tomosynthesis(),
}
GRID = Grid((92, 70, 52), (0.6, 0.7, 0.8), (2, -1.5, 1))
BODY = [
    Ellipsoid((46, 34, 30), (4, -3, 2), 25, 0.02),
    Ellipsoid((18, 10, 12), (12, 1, 6), -40, 0.02),
]
each_scan = pytest.mark.parametrize("scan", SCANS.values(), ids=SCANS)


def noise(shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


def posed(scan, grid, whole=None, radius_mm=np.inf):
    """The posed pair, even where a regular scan's would do."""
    poses = Poses(scan.vectors, scan.beam == "cone", scan.rows, scan.channels)
    return PosedProjector(poses, grid, whole or grid, radius_mm)


def assert_same(got, expected):
    np.testing.assert_allclose(got, expected, rtol=0, atol=1e-4 * abs(expected).max() + 1e-5)


@st.composite
def cases(draw):
    """Any poses around any grid. A source may all but touch the grid."""
    rng = np.random.default_rng(draw(st.integers(0, 1 << 30)))
    size = [draw(st.sampled_from([1, 2, 9, 17, 35, 70])) for _ in range(3)]
    voxel_mm = rng.uniform(0.4, 2.5, 3) if draw(st.booleans()) else np.ones(3)
    grid = Grid(size, voxel_mm, rng.uniform(-20, 20, 3))
    beam, views = draw(st.sampled_from(["cone", "parallel"])), draw(st.integers(1, 4))
    rows, channels = (draw(st.sampled_from([1, 2, 15, 40])) for _ in range(2))
    pixel_mm = draw(st.sampled_from([0.05, 1, 2, 12])) * rng.uniform(0.6, 1.6, 2)
    far_mm = max(np.linalg.norm(size * voxel_mm), np.hypot(*pixel_mm * (channels, rows)))
    pose = facing(beam, *pixel_mm * rng.choice([-1, 1], 2), near_mm=1, beyond_mm=far_mm)
    if draw(st.booleans()):  # along the axes, and the diagonals of the faces and of the cube
        tilts_deg = rng.choice([0, 45, 90, -90, np.degrees(np.arctan(0.5**0.5))], views)
        angles_deg = rng.choice([0, 45, 90], views), tilts_deg, 45 * rng.integers(0, 8, views)
    else:
        angles_deg = rng.uniform(0, 360, (3, views))
        pose[2:] = turned(pose[2:], "xz", *rng.uniform(-30, 30, 2))[0]
    vectors = turned(pose, "yxz", *angles_deg)
    if beam == "cone":
        outside = draw(st.sampled_from([1.001, 1.2, 3, 50]))
        vectors[:, 0] *= outside / abs(vectors[:, 0] / (size * voxel_mm / 2)).max(axis=1)[:, None]
    vectors[:, int(beam == "parallel") : 2] += grid.centre_mm
    return Scan(beam, vectors, rows, channels), grid


@each_scan
def test_a_lopsided_body_projects_to_its_closed_form(scan):
    grid = Grid((110, 90, 64), (0.45, 0.5, 0.55), (3, -2, 1))
    projector, rays = Projector(scan.geometry, grid), rays_of(scan, 3)
    assert projector.geometry.is_posed
    exact = sum(own.integrals(*rays) for own in BODY)
    got = projector.forward(voxelise([own.shape for own in BODY], grid, "mu_per_mm"))
    assert rms(got - exact) < 0.01 * rms(exact)


@given(st.integers(0, 1 << 30), st.sampled_from(["cone", "parallel"]), st.sampled_from([45, 300]))
def test_a_blob_projects_to_its_closed_form_from_any_pose(seed, beam, near_mm):
    """The nearer source makes a cone of ±30°."""
    rng, sigma_mm = np.random.default_rng(seed), 6
    voxel_mm, centre_mm = rng.uniform(0.5, 1.2, 3), rng.uniform(-2, 2, 3)
    grid = Grid(np.ceil(48 / voxel_mm).astype(int), voxel_mm)
    pixel_mm = rng.uniform(1, 1.6, 2) * rng.choice([-1, 1], 2) * (2 if beam == "cone" else 1)
    pose = facing(beam, *pixel_mm, near_mm, near_mm)
    pose[2:] = turned(pose[2:], "xz", *rng.uniform(-15, 15, 2))[0]
    scan = Scan(beam, turned(pose, "yxz", *rng.uniform(0, 360, (3, 2))), 30, 34)
    x, y, z = (np.exp(-0.5 * ((grid.axis_mm(n) - centre_mm[n]) / sigma_mm) ** 2) for n in range(3))
    points_mm, directions = rays_of(scan, 3)
    misses_mm = np.linalg.norm(np.cross(points_mm - centre_mm, directions), axis=-1)
    exact = np.sqrt(2 * np.pi) * sigma_mm * np.exp(-0.5 * (misses_mm / sigma_mm) ** 2).mean(axis=-1)
    got = posed(scan, grid).forward(np.einsum("x,y,z->yxz", x, y, z)).transpose(0, 2, 1)
    assert rms(got - exact) < 0.01 * rms(exact)


@each_scan
def test_the_pair_is_adjoint(scan):
    projector = Projector(scan.geometry, GRID)
    x, y = noise(GRID.shape) - 0.4, noise(projector.data_shape, 1) - 0.4
    left = np.sum(projector.forward(x) * y, dtype=float)
    assert left == pytest.approx(np.sum(x * projector.back(y), dtype=float), rel=1e-5)


def ripple(beam, pixel_mm, *angles_deg):
    """How far the back projection of ones strays from the density of the rays, at the most."""
    grid, pixels = Grid((70, 36, 40), (1, 1, 1), (2, -1, 3)), int(200 / pixel_mm)
    vectors = turned(facing(beam, pixel_mm, pixel_mm, 250, 150), "yxz", *angles_deg)
    centres_mm, density = np.stack(np.meshgrid(*map(grid.axis_mm, range(3))), axis=-1), 0
    for first, centre, _, _ in vectors:
        runs_mm = centres_mm - first
        depths_mm = runs_mm @ (centre - first) / 400
        cone = 400**2 * np.linalg.norm(runs_mm, axis=-1) / depths_mm**3 if beam == "cone" else 1
        density += cone / pixel_mm**2
    projector = posed(Scan(beam, vectors, pixels, pixels), grid)
    return abs(projector.back(np.ones(projector.data_shape)) / density - 1).max()


@pytest.mark.parametrize("beam", ["cone", "parallel"])
@pytest.mark.parametrize("pixel_mm", [0.7, 1.9, 5])
def test_one_view_projects_back_without_moire_or_seams_between_tiles(beam, pixel_mm):
    assert ripple(beam, pixel_mm, 0, 0, 10) < 0.003
    assert ripple(beam, pixel_mm, 70, 80, 200) < 0.003


@pytest.mark.parametrize("beam", ["cone", "parallel"])
def test_faces_meet_without_a_seam(beam):
    assert ripple(beam, 0.7, 25, 35, 45) < 0.01  # along the cube's diagonal, where three meet
    assert ripple(beam, 1.9, 0, 30, np.arange(24) * 15) < 0.003


def test_a_fan_within_one_slice_loses_nothing_beside_it():
    scan = Scan("cone", turned(facing("cone", 1.3, 1), "z", [3, 50, 170]), 1, 70)
    scan.vectors[:, 0, :2] += [[9, -4], [-12, 7], [5, 20]]
    grid, disc = Grid((92, 70, 1), (0.6, 0.7, 1)), Ellipsoid((46, 34, 1e4), (4, -3, 0), 25, 0.02)
    exact = disc.integrals(*rays_of(scan, 4))
    got = Projector(scan.geometry, grid).forward(voxelise([disc.shape], grid, "mu_per_mm"))
    assert rms(got - exact) < 0.01 * rms(exact)


def test_a_grid_taller_than_a_tile_projects_along_each_axis():
    for size in (300, 20, 19), (20, 19, 300):
        grid, x = Grid(size, (1, 1, 1)), noise((size[1], size[0], size[2]))
        for summed, steps in (0, [0, 2]), (1, [1, 2]), (2, [1, 0]):
            vectors = np.eye(3)[None, [[1, 0, 2][summed], 0, *steps]] * np.c_[[1, 0, 1, 1]]
            projector = posed(Scan("parallel", vectors, size[steps[1]], size[steps[0]]), grid)
            y = x.sum(axis=summed)
            assert_same(projector.forward(x)[0], y)
            assert_same(projector.back(y[None]), np.expand_dims(y, summed) + 0 * x)


@given(cases())
def test_any_pair_is_adjoint_finite_and_not_negative(case):
    projector = posed(*case)
    x, y = noise(case[1].columns_shape), noise(projector.data_shape, 1)
    x, y = x * (x > 0.7), y * (y > 0.3)  # beside zeros, a negative weight shows
    forward, back = projector.forward(x), projector.back(y)
    for values in forward, back:
        assert np.isfinite(values).all()
        assert values.min() >= 0
    left = np.sum(forward * y, dtype=float)
    assert left == pytest.approx(np.sum(x * back, dtype=float), rel=1e-5, abs=1e-6)


@given(cases(), st.floats(0.2, 0.8), st.floats(0.2, 0.8))
def test_any_slabs_and_crops_add_up_to_the_whole(case, height, width):
    scan, grid = case
    whole = posed(scan, grid)
    x, y = noise(grid.columns_shape), noise(whole.data_shape, 1)
    forward, back = np.zeros_like(y), np.zeros_like(x)

    def halves(count, share):
        cut = round(share * count)
        return [slice(*own) for own in ((0, cut), (cut, count)) if own[0] < own[1]]

    parts = halves(grid.size[2], height), halves(scan.rows, width), halves(scan.channels, height)
    for slices, rows, channels in product(*parts):
        vectors = scan.vectors.copy()
        vectors[:, 1] += vectors[:, 2] * (channels.start + channels.stop - scan.channels) / 2
        vectors[:, 1] += vectors[:, 3] * (rows.start + rows.stop - scan.rows) / 2
        crop = Scan(scan.beam, vectors, rows.stop - rows.start, channels.stop - channels.start)
        part = posed(crop, grid.part(2, slices.start, slices.stop), grid)
        forward[:, channels, rows] += part.forward(x[:, :, slices])
        back[:, :, slices] += part.back(y[:, channels, rows])
    assert_same(forward, whole.forward(x))
    assert_same(back, whole.back(y))


@each_scan
def test_patches_add_up_to_the_whole(scan):
    projector = posed(scan, GRID)
    x, y = noise(GRID.columns_shape), noise(projector.data_shape, 1)
    forward, back = np.zeros_like(y), np.zeros_like(x)
    for patch in Patch(0, 23, 0, 92), Patch(23, 70, 0, 5), Patch(23, 70, 5, 92):
        area = np.s_[patch.y0 : patch.y1, patch.x0 : patch.x1]
        forward += projector.forward(x[area], patch)
        back[area] = projector.back(y, patch)
    assert_same(forward, projector.forward(x))
    assert_same(back, projector.back(y))


@each_scan
def test_the_models_slabs_and_subsets_give_what_the_whole_does(scan):
    geometry, space = scan.geometry, Space(Cluster(1), GRID, 3)
    model, whole = CtModel(geometry, space, subsets=2), Projector(geometry, GRID)
    x, y = noise(GRID.shape), noise(geometry.shape, 1)
    assert_same(model.join([model.forward(space.split(x), n) for n in range(2)]), whole.forward(x))
    back = sum(space.join(model.back(own, n)) for n, own in enumerate(model.split(y)))
    assert_same(back, whole.back(y))


def test_threads_and_batches_change_nothing(monkeypatch):
    projector = posed(SCANS["saddle"], GRID)
    x, y = noise(GRID.columns_shape), noise(projector.data_shape, 1)
    with using_cores(1):
        expected = projector.forward(x), projector.back(y)
    monkeypatch.setattr(pair, "BATCH_CELLS", 50_000)
    with using_cores(3):
        assert_same(projector.forward(x), expected[0])
        assert_same(projector.back(y), expected[1])


def test_a_radius_leaves_out_only_voxels_beyond_it():
    whole, inner = (posed(SCANS["saddle"], GRID, radius_mm=own) for own in (np.inf, 9))
    is_within = np.hypot(*np.meshgrid(GRID.axis_mm(0), GRID.axis_mm(1))) < 9
    x, y = noise(GRID.columns_shape) * is_within[:, :, None], noise(whole.data_shape, 1)
    assert_same(inner.forward(x), whole.forward(x))
    assert_same(inner.back(y)[is_within], whole.back(y)[is_within])
    assert not inner.back(y)[0, 0].any()


@each_scan
def test_a_grid_that_no_ray_meets_projects_to_nothing(scan):
    projector = posed(scan, dataclasses.replace(GRID, centre_mm=(0, 0, 900)))
    assert not projector.forward(np.ones(GRID.columns_shape)).any()
    assert not projector.back(np.ones(projector.data_shape)).any()
