"""The public PET scanner and projectors, against closed forms and simulated photons."""

import numpy as np
import pytest
from scipy.special import erf

from sinoflow.pipeline import (
    Grid,
    InputError,
    ListModeProjector,
    PetScanner,
    Shape,
    SinogramProjector,
    voxelise,
)
from tests.pipeline.pet import scanners
from tests.pipeline.pet.scanners import INSERT, RING, simulated

GRID = Grid((40, 34, 19), (2, 2.2, 2), (2, -1, 0))
MM_PER_PS = 0.299792458 / 2
# So thin that a line joins the crystals' centres, and has no gap along z.
THIN = RING | {"crystal_mm": [4, 4, 1], "block_pitch_z_mm": 16}
BLOB_MM, SIGMA_MM = np.array([9.0, -5, 2]), np.array([7, 6, 4.5])


def blob(grid=GRID):
    x = (np.stack(scanners.voxel_centres(grid), axis=-1) - BLOB_MM) / SIGMA_MM
    return np.exp(-(x**2).sum(axis=-1) / 2)


def through_blob(scanner, lines, tof_ps=None, fwhm_ps=None):
    """The mean integral of rays between points of the two faces, for each ps if there are times."""
    ends, total = scanner.positions_mm[lines], 0
    side = (lines // 8 * 8)[..., None] + [0, 1]
    across = np.diff(scanner.positions_mm[side], axis=-2)[..., 0, :]
    for signs in np.indices((2,) * 4).reshape(4, -1).T * 2 - 1:  # Gauss' rule of two points
        u, z = signs.reshape(2, 2, 1) / np.sqrt(12)
        a, b = np.moveaxis(ends + u * across + z * [0, 0, 4], -2, 0)
        way = (b - a) / np.linalg.norm(b - a, axis=-1, keepdims=True)
        p, v = ((a + b) / 2 - BLOB_MM) / SIGMA_MM, way / SIGMA_MM
        width2, pv = 1 / (v * v).sum(-1), (p * v).sum(-1)
        own = np.sqrt(2 * np.pi * width2) * np.exp(-((p * p).sum(-1) - pv**2 * width2) / 2)
        if tof_ps is not None:  # a later arrival at a puts the decay nearer b
            blur2 = width2 + (MM_PER_PS * fwhm_ps / 2.3548) ** 2
            own *= np.exp(-((MM_PER_PS * tof_ps + pv * width2) ** 2) / blur2 / 2)
            own *= MM_PER_PS / np.sqrt(2 * np.pi * blur2)
        total += own / 16
    return total


def relative_error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def thin():
    return PetScanner(arrays=[THIN], tof_fwhm_ps=120)


@pytest.fixture(scope="module")
def sinograms(thin):
    return SinogramProjector(thin, GRID)


def some_lines(projector, count, seed=0):
    lines, random = projector.lines().reshape(-1, 2), np.random.default_rng(seed)
    return random.permuted(random.choice(lines[lines[:, 0] >= 0], count), axis=1)


@pytest.mark.parametrize("kernel", ["auto", "general"])
def test_each_bin_is_the_line_integral_between_its_crystals(thin, kernel):
    projector = SinogramProjector(thin, GRID, kernel=kernel, rays=32).subsets(8)[3]
    lines, found = projector.lines(), projector.forward(blob())
    is_used = lines[..., 0] >= 0
    assert relative_error(found[is_used], through_blob(thin, lines[is_used])) < 0.02
    assert not found[~is_used].any()


def test_each_event_gets_its_line_integral_in_the_users_order(thin, sinograms):
    events = some_lines(sinograms, 5000)
    projector = ListModeProjector(thin, GRID, events)
    assert relative_error(projector.forward(blob()), through_blob(thin, events)) < 0.02
    np.testing.assert_array_equal(projector.lines(), events)


def test_a_time_gives_the_share_of_the_integral_for_each_ps(thin, sinograms):
    events, tof_ps = some_lines(sinograms, 5000), np.random.default_rng(1).uniform(-250, 250, 5000)
    found = ListModeProjector(thin, GRID, events, tof_ps).forward(blob())
    assert relative_error(found, through_blob(thin, events, tof_ps, 120)) < 0.025
    assert relative_error(found, through_blob(thin, events, -tof_ps, 120)) > 0.5


def test_exchanging_an_events_crystals_and_negating_its_time_changes_nothing_with_an_insert():
    scanner = PetScanner(arrays=[RING, INSERT], tof_fwhm_ps={"II": 80, "IS": 120, "SS": 200})
    random = np.random.default_rng(2)
    events, tof_ps = random.integers(0, 1188, (4000, 2)), random.uniform(-150, 150, 4000)
    one = ListModeProjector(scanner, GRID, events, tof_ps).forward(blob())
    other = ListModeProjector(scanner, GRID, events[:, ::-1], -tof_ps).forward(blob())
    assert all(one[(events >= 768).sum(axis=1) == inside].any() for inside in range(3))
    np.testing.assert_allclose(one, other, atol=0.01 * one.max())


def test_events_on_no_line_project_to_nothing_and_enter_no_sinogram(thin, sinograms):
    events = [[5, 5], [5, 101], [5, 6], [0, 48]]  # one crystal, one column, one block, and a line
    found = ListModeProjector(thin, GRID, events).forward(np.ones(GRID.shape))
    assert not found[:3].any() and found[3] > 0
    assert sinograms.histogram(events).sum() == 1
    nothing = ListModeProjector(thin, GRID, np.zeros((0, 2), int))
    assert nothing.forward(blob()).shape == (0,) and not nothing.back([]).any()


@pytest.mark.parametrize("keys", [{}, {"span": 3, "max_ring_difference": 4}, {"merge": (2, 2)}])
def test_events_are_sorted_into_the_bins_whose_lines_they_are(keys):
    scanner, grid = PetScanner(arrays=[RING, INSERT], **keys), Grid((8, 6, 3), (8, 8, 8))
    assert scanner.types == ("II", "IS", "SS")
    for kind in scanner.types:
        lines = (projector := SinogramProjector(scanner, grid, kind)).lines()
        random = np.random.default_rng(3)
        counts = random.poisson(0.3, projector.data_shape) * (lines[..., 0] >= 0)
        events = random.permuted(np.repeat(lines.reshape(-1, 2), counts.ravel(), axis=0), axis=1)
        np.testing.assert_array_equal(projector.histogram(events), counts)
        part = projector.subsets(5)[2]
        np.testing.assert_array_equal(part.histogram(events), counts[part.indices])
        np.testing.assert_array_equal(part.lines(), lines[part.indices])


def test_the_factors_and_sensitivities_give_the_counts_of_simulated_photons():
    rod = Shape(
        shape="cylinder", size_mm=(44, 30, 38), centre_mm=(8, -4, 0), bq_per_ml=4e4, mu_per_mm=0.01
    )
    ring = RING | {"block_pitch_z_mm": 16}
    events, _, _ = simulated([rod], [ring], duration_s=2)
    scanner = PetScanner(arrays=[ring])
    image, mu = (voxelise([rod], GRID, name) for name in ("bq_per_ml", "mu_per_mm"))
    projector, listed = SinogramProjector(scanner, GRID), ListModeProjector(scanner, GRID, events)
    counts, factors = projector.histogram(events), projector.factors(mu_map=mu)
    mean = 2 * factors * projector.forward(image)
    assert mean.sum() == pytest.approx(counts.sum(), rel=0.015)
    for axes in (0, 1), (0, 2), (1, 2):
        found, expected = counts.sum(axes), mean.sum(axes)
        assert np.mean((found - expected) ** 2 / (expected + 1)) < 1.8
    merged = ListModeProjector(PetScanner(arrays=[ring], merge=(2, 2)), GRID, events)
    inner = image * (abs(GRID.axis_mm(2)) < 13)[:, None, None]  # as events' tubes pass the ends
    trues = (factors * projector.forward(inner)).sum()
    for own, tolerance in (projector, 1e-4), (listed, 1e-4), (merged, 0.02):
        assert (own.sensitivity(mu_map=mu) * inner).sum() == pytest.approx(trues, tolerance)
    of_events = listed.factors(mu_map=mu)
    assert of_events.sum() == pytest.approx((factors * counts).sum(), rel=1e-4)
    assert merged.factors(mu_map=mu).sum() == pytest.approx(of_events.sum(), rel=0.03)
    one = projector.histogram(events[7:8])
    assert of_events[7] == pytest.approx((factors * one).sum(), rel=1e-5)
    whole = listed.sensitivity(multiplicative=2 * factors)
    np.testing.assert_allclose(whole, 2 * listed.sensitivity(mu_map=mu), 1e-3, 1e-5 * whole.max())
    part = listed.subsets(4)[1].sensitivity(multiplicative=2 * factors)
    np.testing.assert_allclose(part, whole / 4, rtol=1e-5)


def test_a_map_on_a_grid_of_its_own_attenuates_by_its_chords(thin, sinograms):
    wide = Grid((45, 50, 24), (2, 2, 2), (3, 0, 1))
    ratios = sinograms.factors(mu_map=0.02 * blob(wide), mu_grid=wide) / (
        sinograms.factors() + 1e-30
    )
    is_used = (lines := sinograms.lines())[..., 0] >= 0
    is_used[1:] = False
    truth = 0.02 * through_blob(thin, lines[is_used])
    assert relative_error(-np.log(ratios[is_used]), truth) < 0.03


def test_a_table_may_be_a_file_an_array_or_columns(tmp_path):
    positions_mm = np.random.default_rng(4).permutation(scanners.box_of_panels())
    x, y, z = positions_mm.T
    sizes = {
        name: np.full(len(x), mm)
        for name, mm in zip(("width", "height", "depth"), (4, 4, 9), strict=True)
    }
    scanners.write_table(tmp_path / "crystals.csv", positions_mm)
    found = []
    for keys in (
        {"table": tmp_path / "crystals.csv", "crystal_mm": (4, 4, 9)},
        {"table": positions_mm, "crystal_mm": (4, 4, 9)},
        {"table": {"x_cm": x / 10, "y_cm": y / 10, "z_cm": z / 10, **sizes}},
    ):
        np.testing.assert_allclose(
            (own := PetScanner(**keys)).positions_mm, positions_mm, atol=1e-6
        )
        found.append(ListModeProjector(own, GRID, np.arange(640).reshape(-1, 2)).forward(blob()))
    assert found[0].any()
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-4)


def test_a_preset_brings_its_crystals_and_its_resolution_in_time():
    scanner, grid = PetScanner("vision"), Grid((101, 3, 3), (2, 30, 4))
    assert scanner.positions_mm.shape == (760 * 80, 3) and scanner.grid.voxel_mm[0] == 1.6
    half = np.zeros(grid.shape)
    half[..., 51:] = 1
    line, tof_ps = [40 * 760 + 390, 40 * 760 + 10], np.array([-90.0, 0, 60, 150])
    whole, found = map(
        ListModeProjector(scanner, Grid(grid.size, (2, 30, 40)), [line] * 4, tof_ps).forward,
        (np.ones(grid.shape), half),
    )
    share = (1 + erf((tof_ps - 1 / MM_PER_PS) / (210 / 2.3548 * np.sqrt(2)))) / 2
    np.testing.assert_allclose(found / whole, share, atol=0.005)


NAN = float("nan")
FAR = Grid((4, 4, 4), (2, 2, 2), (0, 0, 500))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s, p: PetScanner(), "exactly one of preset"),
        (lambda s, p: PetScanner("visoin"), "Did you mean 'vision'"),
        (lambda s, p: PetScanner("vision", spam=3), "Did you mean 'span'"),
        (lambda s, p: PetScanner("vision", span=2), "odd span"),
        (lambda s, p: PetScanner("vision", tof_fwhm_ps=0.21), "nanoseconds"),
        (lambda s, p: PetScanner(arrays=[RING | {"radius_mm": 20}]), "overlap"),
        (lambda s, p: PetScanner(table=np.zeros((3, 90))), r"\(crystal, 3\)"),
        (lambda s, p: PetScanner(table=s.positions_mm * NAN), "table .* NaN"),
        (lambda s, p: PetScanner(table=s.positions_mm), "^table gives no crystal size"),
        (lambda s, p: PetScanner(table={"x": [1, 2], "y": [1]}), "table: its columns"),
        (lambda s, p: PetScanner(table={"x": [1, 2]}), "x, y and z"),
        (lambda s, p: SinogramProjector(GRID, s), "scanner must be a PetScanner"),
        (lambda s, p: SinogramProjector(s, GRID, "IS"), "type is 'IS'"),
        (lambda s, p: SinogramProjector(PetScanner(arrays=[RING, INSERT]), GRID), "type is None"),
        (lambda s, p: SinogramProjector(s, GRID, kernel="fast"), "kernel"),
        (lambda s, p: SinogramProjector(s, FAR), "grid lies outside"),
        (lambda s, p: SinogramProjector(s, Grid((9000,) * 3, (1, 1, 1))), "memory"),
        (lambda s, p: p.forward(blob().T), "image has shape"),
        (lambda s, p: p.back(np.ones(5)), "data has shape"),
        (lambda s, p: p.subsets(49), "48 views"),
        (lambda s, p: p.subsets(2.0), "whole number"),
        (lambda s, p: p.histogram([[0, 768]]), r"event 0 has the crystals \[0, 768\]"),
        (lambda s, p: p.factors(mu_map=0.096 * (blob() > 0.5)), "1/cm"),
        (lambda s, p: p.factors(mu_map=blob() * NAN), "mu_map holds NaN"),
        (lambda s, p: p.factors(mu_map=np.full(FAR.shape, 0.01), mu_grid=FAR), "outside"),
        (lambda s, p: p.factors(mu_grid=GRID), "mu_grid"),
        (lambda s, p: p.sensitivity(multiplicative=-1), "multiplicative holds -1"),
        (lambda s, p: ListModeProjector(s, GRID, [[0, 1, 2], [3, 4, 5]]), r"\(event, 2\)"),
        (lambda s, p: ListModeProjector(s, GRID, [[0, 48], [-1, 4]]), "event 1 has"),
        (lambda s, p: ListModeProjector(s, GRID, [[0, 2**32 + 48]]), "event 0 has"),
        (lambda s, p: ListModeProjector(s, GRID, [[0.5, 48]]), "whole numbers"),
        (lambda s, p: ListModeProjector(s, GRID, [[NAN, 48]]), "whole numbers"),
        (lambda s, p: ListModeProjector(s, GRID, [[0, 48]], [NAN]), "tof_ps: that of event 0"),
        (lambda s, p: ListModeProjector(s, GRID, [[0, 48]], [1, 2]), "tof_ps has shape"),
        (lambda s, p: ListModeProjector(PetScanner(arrays=[RING]), GRID, [[0, 48]], [1]), "fwhm"),
        (lambda s, p: ListModeProjector(s, Grid((1100,) * 3, (1, 1, 1)), [[0, 48]]), "voxels"),
        (lambda s, p: ListModeProjector(s, GRID, [[0, 48]]).back([1, 2]), "data has shape"),
    ],
)
def test_a_bad_argument_is_named(thin, sinograms, call, words):
    with pytest.raises(InputError, match=words):
        call(thin, sinograms)
