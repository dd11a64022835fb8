import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinoflow.pipeline import Geometry, Grid, InputError, Projector, line_integrals, voxelise
from sinoflow.pipeline.ct.projector import parallel
from sinoflow.pipeline.ct.projector.columns import column_entries
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.projector.slab import SlabProjector
from sinoflow.pipeline.ct.projector.views import kernel_name, subset_views
from sinoflow.pipeline.ct.simulate.phantoms import solid
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import using_cores
from sinoflow.pipeline.solve.model import Patch, Space
from tests.scans import GEOMETRIES, GRID, HELIX, TURN, rms, scanner

FOLDED = Grid((70, 70, 6), (2, 2, 0.7))
WOBBLE = np.array([[0.9, -1.5, 0.7], [-0.9, 1.5, -0.7]])
ALL = {name: (geometry, GRID) for name, geometry in GEOMETRIES.items()} | {
    "folded": (scanner("fan", TURN, 2, channel_offset=0.3), FOLDED),
    "one-slice": (scanner("fan", TURN, 1, channel_offset=0.3), Grid((140, 140, 1), (1, 1, 2.1))),
    "flying-spot": (dataclasses.replace(GEOMETRIES["helical"], source_shift_mm=WOBBLE), GRID),
    "single-row": (scanner("fan", HELIX, 1, z_mm=(HELIX / 360 - 2) * 6), GRID),
}
each_scan = pytest.mark.parametrize(("geometry", "grid"), ALL.values(), ids=ALL)


def noise(shape, seed=0):
    return np.random.default_rng(seed).random(shape, np.float32)


@st.composite
def scans(draw):
    sizes = st.floats(0.3, 4)
    views = draw(st.integers(1, 9))
    angles = np.array(
        draw(
            st.lists(st.sampled_from([0, 45, 90, 13.7, 200, 373.7]), min_size=views, max_size=views)
        )
    )
    geometry = Geometry(
        draw(st.sampled_from(["parallel", "fan", "cone"])),
        angles,
        draw(st.integers(1, 37)),
        draw(st.integers(2, 40)),
        draw(sizes),
        draw(sizes),
        draw(st.floats(30, 400)),  # also with the source inside the grid
        600,
        channel_offset=draw(st.floats(-0.9, 0.9)),
        row_offset=draw(st.floats(-3, 3)),
        z_mm=angles * draw(st.floats(-0.05, 0.05)),
    )
    size = draw(st.tuples(st.integers(1, 40), st.integers(1, 40), st.integers(1, 70)))
    return geometry, Grid(
        size, draw(st.tuples(sizes, sizes, sizes)), (0.2, -0.1, draw(st.floats(-5, 5)))
    )


@given(scans())
def test_any_pair_is_adjoint(scan):
    projector = Projector(*scan)
    x, y = noise(scan[1].shape), noise(scan[0].shape, 1)
    left = np.sum(projector.forward(x) * y, dtype=float)
    assert left == pytest.approx(np.sum(x * projector.back(y), dtype=float), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("slices", [1, 4, 8, 16, 20])
@pytest.mark.parametrize("beam", ["parallel", "fan", "cone"])
def test_views_that_pass_above_or_below_the_image_add_nothing(beam, slices):
    z_mm = np.array([0, 90, 0.3, -90, 0, 90])
    geometry = Geometry(beam, np.arange(6) * 50.0, 2, 60, 2, 1, 300, 600, z_mm=z_mm)
    grid, y = Grid((130, 70, slices), (0.5, 0.5, 1)), noise(geometry.shape)
    near = abs(z_mm) < 1
    np.testing.assert_allclose(
        Projector(geometry, grid).back(y),
        Projector(geometry.select(near), grid).back(y[near]),
        atol=1e-5,
    )


@each_scan
def test_the_pair_is_adjoint(geometry, grid):
    operator = Projector(geometry, grid).operator()
    x, y = noise(operator.shape[1]), noise(operator.shape[0], 1) - 0.4
    left = np.sum(operator.matvec(x) * y, dtype=float)
    assert left == pytest.approx(np.sum(x * operator.rmatvec(y), dtype=float), rel=1e-5)


@each_scan
def test_a_smooth_phantom_projects_to_its_closed_form(geometry, grid):
    tall_mm = 28 if grid is GRID else 4000
    shapes = [
        solid("ellipsoid", (s, 0.8 * s, tall_mm * s / 110), (6, -5, 1), 100, 25)
        for s in range(30, 111, 4)
    ]
    fine = Grid(
        np.multiply(grid.size, (2, 2, 3)), np.divide(grid.voxel_mm, (2, 2, 3)), grid.centre_mm
    )
    got = Projector(geometry, fine).forward(voxelise(shapes, fine, "mu_per_mm"))
    exact = line_integrals(geometry, shapes, rays=4)
    assert rms(got - exact) < 0.01 * rms(exact)


@pytest.mark.parametrize("name", ["helical", "folded", "flying-spot"])
def test_the_periodic_and_the_general_kernel_agree(name):
    geometry, grid = ALL[name]
    assert kernel_name(geometry, grid.size[2], "auto") == "periodic"
    periodic, general = (SlabProjector.whole(geometry, grid, k) for k in ("auto", "general"))
    assert periodic._stacks_quarter_turns == (grid is not GRID)
    x, y = noise(grid.columns_shape), noise(periodic.data_shape)
    assert rms(periodic.forward(x) - general.forward(x)) < 1e-5 * rms(general.forward(x))
    assert rms(periodic.back(y) - general.back(y)) < 1e-5 * rms(general.back(y))


@given(
    st.sampled_from(["fan", "cone"]),
    st.integers(1, 40),
    st.floats(0.3, 5),
    st.integers(-30, 30).filter(bool),
    st.integers(1, 70),
)
def test_turns_whole_slices_apart_may_share_their_axial_weights(beam, rows, row_mm, rise, slices):
    angles_deg = np.arange(25) * 72.0
    z_mm = (angles_deg / 360 - 2.3) * rise
    geometry = Geometry(beam, angles_deg, rows, 30, 3, row_mm, 60, 120, z_mm=z_mm)
    grid = Grid((34, 20, slices), (1, 1, 1))
    periodic, general = (SlabProjector.whole(geometry, grid, k) for k in ("auto", "general"))
    assert (periodic.tables[1].group_rise == abs(rise)).all()
    x, y = noise(grid.columns_shape), noise(periodic.data_shape)
    for ours, plain in (
        (periodic.forward(x), general.forward(x)),
        (periodic.back(y), general.back(y)),
    ):
        assert rms(ours - plain) <= 1e-5 * (rms(plain) + 1)


@given(scans(), st.integers(1, 3))
def test_the_parallel_and_the_general_kernel_agree(scan, threads):
    geometry, grid = dataclasses.replace(scan[0], beam="parallel", z_mm=scan[0].z_mm[0]), scan[1]
    grid = dataclasses.replace(grid, size=(*grid.size[:2], max(grid.size[2], 5)))
    assert kernel_name(geometry, grid.size[2], "auto") == "parallel"
    own, general = (SlabProjector.whole(geometry, grid, k) for k in ("auto", "general"))
    x, y = noise(grid.columns_shape), noise(own.data_shape)
    with using_cores(threads):
        for ours, plain in (own.forward(x), general.forward(x)), (own.back(y), general.back(y)):
            assert ours.min() >= 0
            assert abs(ours - plain).max() <= 1e-4 * (plain.max() + 1)


@st.composite
def thin_scans(draw):
    """Beams from a tenth of a voxel wide to many voxels, in fans of up to 120°."""
    beam, channels = draw(st.sampled_from(["fan", "parallel"])), draw(st.integers(2, 500))
    sizes, views = st.floats(0.3, 4), draw(st.integers(1, 5))
    angles = st.one_of(st.sampled_from([0.0, 90.0, 180.0]), st.floats(0, 360))
    shift_mm = draw(st.floats(-2, 2)), draw(st.floats(-2, 2))
    geometry = Geometry(
        beam,
        np.array(draw(st.lists(angles, min_size=views, max_size=views))),
        draw(st.integers(1, 5)),
        channels,
        min(draw(st.sampled_from([0.4, 1, 1.7, 2.5, 9, 30])), 1250 / channels),
        draw(sizes),
        draw(st.floats(30, 400)),
        600,
        draw(st.sampled_from(["flat", "curved"])) if beam == "fan" else "flat",
        channel_offset=draw(st.floats(0.1, 0.4)),
        source_shift_mm=np.array([[*shift_mm, 0]]) * (beam == "fan"),
    )
    size = draw(st.tuples(st.integers(1, 200), st.integers(1, 200), st.integers(1, 4)))
    return geometry, Grid(size, draw(st.tuples(sizes, sizes, sizes)), (0.2, -0.1, 0.3))


@given(thin_scans(), st.integers(1, 3))
def test_the_thin_and_the_general_kernel_agree(scan, threads):
    geometry, grid = scan
    assert kernel_name(geometry, grid.size[2], "auto") == "thin"
    own, general = (SlabProjector.whole(geometry, grid, k) for k in ("auto", "general"))
    x, y = noise(grid.columns_shape), noise(own.data_shape)
    by_depth = geometry.beam == "fan"
    with using_cores(threads):
        for ours, plain in (
            (own.forward(x), general.forward(x)),
            (own.back(y), general.back(y)),
            (own.back(y, by_depth=by_depth), general.back(y, by_depth=by_depth)),
        ):
            assert ours.min() >= 0
            assert abs(ours - plain).max() <= 1e-4 * (plain.max() + 1)


@pytest.mark.parametrize("slices", [5, 16, 37])
def test_a_parallel_beams_views_may_come_in_batches(slices, monkeypatch):
    geometry, grid = scanner("parallel", TURN[:41], 40), Grid((70, 33, slices), (1.8, 1.7, 2.1))
    monkeypatch.setattr(parallel, "RAYS_VALUES", 1)
    own, general = (SlabProjector.whole(geometry, grid, k) for k in ("auto", "general"))
    x, y = noise(grid.columns_shape), noise(own.data_shape)
    np.testing.assert_allclose(own.forward(x), general.forward(x), atol=1e-3)
    np.testing.assert_allclose(own.back(y), general.back(y), atol=1e-3)


@each_scan
@pytest.mark.parametrize("slabs", [2, 5])
def test_slabs_subsets_and_cores_change_nothing(geometry, grid, slabs):
    x, y, whole = noise(grid.shape), noise(geometry.shape), Projector(geometry, grid)
    model = CtModel(geometry, Space(Cluster(3), grid, slabs), subsets=7)
    image, data = model.space.split(x), model.split(y)
    forward = model.join([model.forward(image, n) for n in range(7)])
    back = sum(model.space.join(model.back(data[n], n)) for n in range(7))
    with using_cores(1):
        np.testing.assert_allclose(forward, whole.forward(x), atol=1e-5 * forward.max())
        np.testing.assert_allclose(back, whole.back(y), atol=1e-5 * back.max())


@each_scan
def test_a_patch_projects_as_the_image_that_is_empty_elsewhere(geometry, grid):
    projector, patch = SlabProjector.whole(geometry, grid), Patch(13, 41, 29, 66)
    x, y = np.zeros(grid.columns_shape, np.float32), noise(projector.data_shape)
    x[patch.index] = noise((*patch.shape, grid.size[2]))
    np.testing.assert_allclose(
        projector.forward(x[patch.index], patch), projector.forward(x), atol=1e-3
    )
    np.testing.assert_allclose(
        projector.back(y, patch), projector.back(y)[patch.index], rtol=1e-4, atol=1e-4
    )


@each_scan
def test_the_vector_kernel_matches_the_matrix_entry_by_entry(geometry, grid):
    projector, column = SlabProjector.whole(geometry, grid), noise(grid.size[2])
    rays, slices, weights = column_entries(projector, 40, 17)
    slow = np.bincount(rays, weights * column[slices], np.prod(projector.data_shape))
    fast = projector.forward(column[None, None], Patch(40, 41, 17, 18))
    np.testing.assert_allclose(fast.reshape(-1), slow, atol=1e-4)


def test_the_frame_is_the_contracts():
    """At 90° the source is at +x, and channels grow along +y."""
    geometry = Geometry("cone", np.array([0, 90.0]), 41, 61, 1, 1, 100, 200, channel_offset=2)
    grid, image = Grid((21, 21, 21), (1, 1, 1)), np.zeros((21, 21, 21))
    image[10 + 5, 10 - 4, 10 + 8] = 1
    for view, (across_mm, depth_mm) in zip(
        Projector(geometry, grid).forward(image), [(8, 96), (-4, 92)], strict=True
    ):
        rows, channels = np.indices(view.shape)
        assert np.average(channels, weights=view) == pytest.approx(
            30 - 2 + across_mm * 200 / depth_mm, abs=0.05
        )
        assert np.average(rows, weights=view) == pytest.approx(20 + 5 * 200 / depth_mm, abs=0.05)


@pytest.mark.parametrize("subsets", [1, 7, 13, 119])
@pytest.mark.parametrize("name", ["helical", "folded", "helical-back"])
def test_subsets_use_every_view_once(name, subsets):
    dealt = subset_views(ALL[name][0], subsets)
    assert sorted(np.concatenate(dealt)) == list(range(ALL[name][0].views))
    assert min(map(len, dealt)) > 0


def test_a_wrong_shape_stops_at_the_door():
    with pytest.raises(InputError, match="shape"):
        Projector(*ALL["cone"]).forward(np.zeros((3, 4, 5)))
    with pytest.raises(ValueError, match="shape"):
        SlabProjector.whole(*ALL["cone"]).back(np.zeros((3, 4, 5)))


@pytest.mark.parametrize("rows", [16, 40, 200], ids=["2 knots", "4 knots", "many knots"])
def test_a_voxels_height_on_the_detector_is_right_all_along_the_beam(rows):
    """The back projection of the rows' heights, over that of ones, is z · 600 / its depth."""
    geometry = Geometry("cone", np.array([0.0]), rows, 9, 2, 1, 300, 600)
    grid = Grid((3, 150, 2), (1, 1, 1), (0, 0, rows / 12))
    heights_mm = np.broadcast_to(geometry.height_mm(np.arange(rows))[:, None], geometry.shape)
    projector = Projector(geometry, grid)
    found_mm = (projector.back(heights_mm) / projector.back(np.ones(geometry.shape)))[..., 1]
    exact_mm = grid.axis_mm(2)[:, None] * 600 / (300 + grid.axis_mm(1))
    assert abs(found_mm - exact_mm).max() < 0.08  # one height for each stretch is 0.3 off
    assert abs(np.diff(found_mm - exact_mm)).max() < 0.05  # and jumps by 0.5
