import dataclasses

import numpy as np
import pytest

from sinoflow.pipeline import Grid, line_integrals, reconstruct_ct, voxelise
from sinoflow.pipeline.ct.arrays import CalibratedScan
from sinoflow.pipeline.ct.simulate.phantoms import LESION_MM, PHANTOMS, solid
from sinoflow.pipeline.quality.measures import sphere
from tests.scans import (
    GEOMETRIES,
    GRID,
    MU,
    SHAPES,
    TURN,
    assert_right,
    counts_of,
    rms,
    scanner,
    uniform_region,
)


def measured(name):
    return CalibratedScan.of(GEOMETRIES[name], GRID, counts_of(GEOMETRIES[name]), 1e5)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_auto_gives_the_true_level_and_place_in_few_passes(name):
    result = measured(name).prepare().solve()
    assert_right(result.image)
    assert result.passes <= 20
    assert result.warnings == []


@pytest.mark.long
@pytest.mark.parametrize("name", ["cone", "helical"])
def test_auto_stops_within_1_hu_of_the_minimiser(name):
    scan = measured(name)
    limit = scan.prepare(method="svrg", subsets=6, iterations=60, **pinned(scan)).solve().image
    body = voxelise(SHAPES, GRID, "mu_per_mm") > MU / 2
    assert rms((scan.prepare().solve().image - limit)[body]) < MU / 1000


def pinned(scan):
    settings = scan.prepare(iterations=0).solve().settings
    return {"beta": settings["beta"], "delta": settings["delta"]}


# The settings, and three bounds in HU: on the rms error of the whole image, on the water's spread
# and on each slice's level. Without a prior the spread is noise, which grows with convergence.
FROM_A_POOR_START = [
    ({"method": "auto", "iterations": 8}, 14, 2.5, 0.8),
    ({"method": "pwls", "iterations": 8}, 26, 2.8, 0.8),
    ({"method": "svrg", "iterations": 8}, 14, 2.5, 0.8),
    ({"method": "os-sqs", "iterations": 20}, 14, 2.5, 1.3),
    ({"method": "os-momentum", "iterations": 10}, 14, 3, 0.8),
    ({"method": "os-lalm", "iterations": 8}, 14, 2.5, 0.8),
    ({"method": "pcg", "iterations": 60}, 14, 2.5, 1.2),
    ({"prior": "tv", "iterations": 40}, 25, 1.5, 1),
    ({"method": "am", "iterations": 10}, 25, 12, 8),
    ({"method": "am", "strength": 2, "iterations": 10}, 23, 2.8, 1.5),
    ({"method": "mltr", "patches": 4, "subsets": 7, "iterations": 10}, 33, 19, 8),
    ({"method": "convex", "iterations": 10}, 60, 23, 9),
    ({"method": "ml-trans", "iterations": 10}, 25, 12, 8),
    ({"method": "mlem", "subsets": 12, "iterations": 10}, 70, 22, 9),
    ({"method": "os-sqs", "prior": "median-root", "iterations": 6}, 18, 8, 4),
    ({"method": "ifbp", "iterations": 2}, 45, 22, 1.5),
]


@pytest.mark.long
@pytest.mark.parametrize(("recon", "rms_hu", "spread_hu", "level_hu"), FROM_A_POOR_START, ids=str)
def test_each_method_finds_the_image_from_a_uniform_start(recon, rms_hu, spread_hu, level_hu):
    """`icd` and `abcd` are too slow for this scan, and meet SciPy's minimiser on a smaller one."""
    scan, truth = measured("cone"), voxelise(SHAPES, GRID, "mu_per_mm")
    start = scan.prepare(start="uniform", **recon | {"iterations": 0}).solve().image
    result = scan.prepare(start="uniform", **recon).solve()
    assert 1000 * rms(start - truth) / MU > 450
    assert 1000 * rms(result.image - truth) / MU < rms_hu
    assert_right(result.image, spread_hu, level_hu)
    assert result.warnings == []


@pytest.mark.long
@pytest.mark.parametrize("name", ["cone", "helical", "parallel"])
@pytest.mark.parametrize(
    "recon", [{"iterations": 5}, {"method": "am", "prior": "lange", "iterations": 2}], ids=str
)
def test_one_two_and_five_slabs_give_the_same_image(name, recon):
    scan = measured(name)
    one, *others = (scan.prepare(slabs=slabs, **recon).solve().image for slabs in (1, 2, 5))
    for image in others:
        assert rms(image - one) < 1e-5 * rms(one)


@pytest.mark.parametrize("prior", ["none", "lange"])
def test_without_subsets_the_cost_never_rises(prior):
    recon = {"method": "am", "subsets": 1, "start": "zero", "iterations": 25, "prior": prior}
    costs = measured("helical").prepare(**recon).solve().costs
    assert (np.diff(costs) < 0).all()


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_micrometres_and_metres_give_the_same_image_scaled(scale):
    geometry, counts = GEOMETRIES["helical"], counts_of(GEOMETRIES["helical"])
    names = "channel_mm", "row_mm", "source_to_axis_mm", "source_to_detector_mm", "z_mm"
    scaled = dataclasses.replace(geometry, **{n: getattr(geometry, n) * scale for n in names})
    grid = Grid(GRID.size, np.multiply(GRID.voxel_mm, scale), np.multiply(GRID.centre_mm, scale))
    usual, other = (
        reconstruct_ct(geometry, GRID, counts, 1e5),
        reconstruct_ct(scaled, grid, counts, 1e5),
    )
    assert other.passes == pytest.approx(usual.passes)
    assert rms(other.image * scale - usual.image) < 1e-4 * rms(usual.image)


def test_the_unit_of_the_counts_does_not_matter():
    geometry, counts = GEOMETRIES["fan"], counts_of(GEOMETRIES["fan"], flat=1e4)
    usual, other = (reconstruct_ct(geometry, GRID, counts * k, 1e4 * k).image for k in (1, 1e-4))
    assert rms(other - usual) < 0.003 * MU


def test_more_strength_means_less_noise():
    scan = CalibratedScan.of(GEOMETRIES["fan"], GRID, counts_of(GEOMETRIES["fan"], flat=3e3), 3e3)
    weak, usual, strong = (
        scan.prepare(strength=s).solve().image[uniform_region()].std() for s in (0.3, 1, 3)
    )
    assert weak > 1.5 * usual > 2.25 * strong


def test_auto_beats_the_best_filtered_fbp_and_keeps_a_faint_lesion():
    from scipy.ndimage import gaussian_filter

    geometry = dataclasses.replace(
        scanner("cone", TURN, 14, 150), source_to_axis_mm=570, source_to_detector_mm=1040
    )
    grid, shapes = Grid((136, 104, 10), (1.8, 1.8, 1.8)), PHANTOMS["chest"]
    truth, scan = (
        voxelise(shapes, grid, "mu_per_mm"),
        CalibratedScan.of(geometry, grid, counts_of(geometry, shapes, 2e5), 2e5),
    )
    auto, fbp = (scan.prepare(method=method).solve().image for method in ("auto", "fbp"))
    best = min(rms((gaussian_filter(fbp, s) - truth)[truth > 0]) for s in (0, 0.4, 0.6, 0.8))
    assert rms((auto - truth)[truth > 0]) < 0.6 * best
    around = sphere(grid, LESION_MM, 24) & ~sphere(grid, LESION_MM, 15)
    assert auto[sphere(grid, LESION_MM, 7)].mean() - auto[around].mean() == pytest.approx(
        4e-4, rel=0.2
    )


@pytest.mark.parametrize("extend", ["coarse", "fine"])
def test_an_object_larger_than_the_grid_leaves_no_rim(extend):
    grid, geometry = Grid((24, 20, 6), (2, 2, 2.5), (-12, -8, 0)), GEOMETRIES["cone"]
    prepared = CalibratedScan.of(geometry, grid, counts_of(geometry), 1e5).prepare(extend=extend)
    assert (prepared.layout.outer is not None) == (extend == "coarse")
    error = prepared.solve().image / MU - 1
    assert rms(error) < 0.01
    assert (
        max(abs(side.mean()) for side in (error[:, 0], error[:, -1], error[..., 0], error[..., -1]))
        < 0.01
    )


def test_without_the_extension_there_is_a_rim():
    grid, geometry = Grid((24, 20, 6), (2, 2, 2.5), (-12, -8, 0)), GEOMETRIES["cone"]
    assert (
        reconstruct_ct(
            geometry, grid, counts_of(geometry), 1e5, extend="none", iterations=3
        ).image.max()
        > 2 * MU
    )


TRUNCATED = scanner("fan", TURN, 1, 168).cropped((0, 1), (30, 138))
WIDE = (
    solid("cylinder", (250, 170, 99), (4, -3, 0), 1000, 10),
    solid("cylinder", (30, 30, 99), (-40, 9, 0), 500),
)


@pytest.mark.long
@pytest.mark.parametrize(
    "recon", [{}, {"method": "am"}, {"method": "am", "missing": "estimate"}], ids=str
)
def test_the_measured_field_of_a_truncated_scan_is_within_2_percent(recon):
    grid = Grid((92, 92, 1), (2, 2, 2.1))
    result = reconstruct_ct(TRUNCATED, grid, counts_of(TRUNCATED, WIDE, 1e6), 1e6, **recon)
    field = uniform_region(grid, WIDE) & sphere(grid, (0, 0, 0), 2 * TRUNCATED.field_radius_mm - 4)
    assert abs(result.image[field].mean() / MU - 1) < 0.02
    assert "truncated" in result.warnings[0]


def test_the_end_slices_of_a_long_object_are_within_3_percent():
    geometry = GEOMETRIES["helical"]
    grid = Grid((76, 60, 30), GRID.voxel_mm, (6, -4, 0))  # as long as the source's path
    image, inside = (
        reconstruct_ct(geometry, grid, counts_of(geometry), 1e5).image,
        uniform_region(grid),
    )
    for z in 0, -1:
        assert rms(image[z][inside[z]] - MU) < 0.03 * MU


@pytest.mark.parametrize("method", ["auto", "am", "mltr", "convex", "pcg", "ifbp"])
def test_an_empty_scan_stops_at_an_empty_image(method):
    geometry = GEOMETRIES["fan"]
    result = reconstruct_ct(geometry, GRID, np.full(geometry.shape, 1e4), 1e4, method=method)
    assert abs(result.image).max() < 1e-4 * MU
    assert len(result.costs) < 6


def test_noiseless_line_integrals_converge():
    result = reconstruct_ct(GEOMETRIES["cone"], GRID, line_integrals(GEOMETRIES["cone"], SHAPES))
    assert_right(result.image, spread_hu=4)
    assert result.passes <= 20


def test_a_wrong_geometry_is_warned_about():
    geometry = GEOMETRIES["fan"]
    wrong = dataclasses.replace(geometry, angles_deg=geometry.angles_deg * 0.8)
    (warning,) = reconstruct_ct(wrong, GRID, counts_of(geometry), 1e5).warnings
    assert "an angle step of 3°, not 2.4°" in warning
