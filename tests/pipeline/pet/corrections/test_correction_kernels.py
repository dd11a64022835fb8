"""Tests of PET's corrections: attenuation, randoms, normalisation and scatter."""

import numpy as np
import pytest

from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.pet.corrections.attenuation import Attenuation
from sinoflow.pipeline.pet.corrections.components import SourceBlock, fit_components
from sinoflow.pipeline.pet.corrections.efficiency import find_dead_crystals, intrinsic_efficiencies
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.corrections.randoms import fit_singles
from sinoflow.pipeline.pet.corrections.scatter import ScatterModel, scatter_on_lines
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.projector.apertures import SPREAD, measure_apertures
from sinoflow.pipeline.pet.simulate.events import Simulator
from sinoflow.pipeline.quality.phantom import voxelise
from sinoflow.pipeline.spec.pet import Energy, Simulation
from sinoflow.pipeline.spec.shapes import Shape
from tests.pipeline.pet.scanners import crystals_of, scanner, spec

SCANNER = scanner()
LINES = build_lines(SCANNER, Binning())


def everything(lines):
    return np.arange(len(lines.pairs))


def fan_sums_of(counts):
    return sum(
        np.bincount(end.ravel(), counts[kind].ravel(), SCANNER.crystals)
        for kind, lines in LINES.items()
        for end in crystals_of(lines)
    )


def test_a_water_cylinder_attenuates_by_its_chord():
    ring = scanner({"radius_mm": 120, "blocks": [20, 2]}, None)
    (lines,) = build_lines(ring, Binning(30)).values()
    grid = Grid((70, 66, 20), (2, 2, 2))
    water = Shape(shape="cylinder", size_mm=(100, 100, 60), centre_mm=(9, -5, 0), mu_per_mm=0.0096)
    factors = Attenuation.of(lines, ring, Map(voxelise([water], grid, "mu_per_mm"), grid))(
        everything(lines)
    )
    start, stop = (measure_apertures(lines)[:, :, :2] @ [1, 1j] - (9 - 5j)).T
    offset_mm = (start * np.conj(stop - start)).imag / abs(stop - start)
    secant = np.hypot(1, np.diff(lines.rings_z_mm).T / abs(stop - start)[:, None])
    assert factors == pytest.approx(
        np.exp(-0.0096 * 2 * np.sqrt(50**2 - offset_mm**2)[:, None] * secant), rel=5e-3
    )


def test_lines_that_graze_the_insert_get_the_mean_survival_of_their_rays():
    made = scanner(insert={"housing_mm": [1, 0]}, pose={"rotation_deg": [3, 0, 5]})
    lines, insert, random = (
        build_lines(made, Binning())["SS"],
        made.insert,
        np.random.default_rng(0),
    )
    factors = Attenuation.of(lines, made, None)(everything(lines))
    ends, plane = measure_apertures(lines), lines.rings.tolist().index([2, 4])
    start, stop = (ends[:, :, :2] @ [1, 1j]).T
    nearest = start - (stop - start) * (start / (stop - start)).real
    grazing = np.flatnonzero((abs(abs(nearest) - 33) < 1) & (nearest.imag < -10))
    errors, naive = [], []
    for pair in grazing[::2]:
        way = np.diff(ends[pair, :, :2], axis=0)[0]
        sideways = np.array([-way[1], way[0]]) / np.linalg.norm(way)
        u, v = random.uniform(-0.5, 0.5, (2, 600, 2, 1))
        xy = ends[pair, :, :2] + u * np.sqrt(12) * ends[pair, :, SPREAD, None] * sideways
        p, q = np.concatenate([xy, lines.rings_z_mm[plane, :, None] + 4 * v], axis=2).swapaxes(0, 1)
        points = p + ((np.arange(200)[:, None] + random.random(600)) / 200)[..., None] * (q - p)
        depth = np.zeros(600)
        for boxes, mu in (insert.blocks, 0.087), (insert.plates, 0.0226):
            for box in boxes:
                across, along, deep = abs(
                    np.moveaxis((points - box[:3]) @ box[3:12].reshape(3, 3).T, 2, 0)
                )
                inside = (across < box[12]) & (deep < box[13]) & (along > 1) & (along < 11)
                depth += mu * inside.mean(axis=0) * np.linalg.norm(q - p, axis=1)
        errors.append(factors[pair, plane] / np.exp(-depth).mean() - 1)
        naive.append(np.exp(-depth.mean()) / np.exp(-depth).mean() - 1)
    assert np.sqrt(np.mean(np.square(errors))) < 0.05
    assert np.linalg.norm(errors) < 0.4 * np.linalg.norm(naive)  # as from the mean integral


def test_a_detecting_crystal_is_not_its_own_absorber():
    assert Attenuation.of(LINES["II"], SCANNER, None)(everything(LINES["II"])).min() == 1
    lines = LINES["IS"]
    factors = Attenuation.of(lines, SCANNER, None)(everything(lines))
    assert (
        factors[
            (lines.a.columns[lines.pairs[:, 0], 1] < -20)
            & (lines.b.columns[lines.pairs[:, 1], 1] > 60)
        ].min()
        == 1
    )
    assert factors.min() < 0.6  # other blocks of the insert do absorb


def test_fitted_singles_give_the_randoms_with_far_less_noise_than_the_delayeds():
    random = np.random.default_rng(0)
    rates = random.uniform(0.5, 1.5, SCANNER.crystals) * (np.arange(SCANNER.crystals) != 7)
    windows = {"II": 0.7, "IS": 1.0, "SS": 2.0}
    means = {
        k: windows[k] * np.prod([rates[end] for end in crystals_of(v)], axis=0)
        for k, v in LINES.items()
    }
    means["IS"][:, 5] = 0  # a sinogram that the electronics drop
    delayeds = {kind: random.poisson(mean) for kind, mean in means.items()}
    singles = fit_singles(
        LINES, fan_sums_of(delayeds), {k: v.sum(axis=0) for k, v in delayeds.items()}
    )
    for kind, mean in means.items():
        fitted = singles.randoms(LINES[kind], everything(LINES[kind]))
        assert np.array_equal(fitted == 0, mean == 0)
        assert fitted.sum() == pytest.approx(delayeds[kind].sum(), rel=1e-3)
        assert np.linalg.norm(fitted - mean) < 0.08 * np.linalg.norm(delayeds[kind] - mean)


@pytest.mark.parametrize("optimiser", ["lbfgs", "steepest"])
def test_components_come_back_to_the_counting_limit(optimiser):
    random = np.random.default_rng(0)
    truth = 1 + 0.1 * random.standard_normal(SCANNER.crystals)
    truth[[7, 900]] = 0
    blocks, counts, means = [], {}, {}
    for (kind, lines), scale in zip(LINES.items(), (0.4, 0.6, 0.9), strict=True):
        shape = len(lines.pairs), len(lines.rings)
        trues = np.broadcast_to(20 * random.random((shape[0], 1)) ** 2, shape).astype(np.float32)
        scatter, planes = np.ones(shape, np.float32), np.ones(shape[1])
        planes[[3, 11]] = 0, 1.2
        means[kind] = (
            scale
            * planes
            * np.prod([truth[end] for end in crystals_of(lines)], axis=0)
            * (trues + 1.5)
        )
        counts[kind] = random.poisson(means[kind]).astype(np.uint16)
        blocks.append(SourceBlock(lines, everything(lines), counts[kind], trues, scatter))
    fit = fit_components(blocks, np.zeros(SCANNER.crystals, bool), optimiser=optimiser)
    found, alive = fit.efficiency, truth > 0
    assert np.array_equal(found.crystals > 0, alive)
    for array in 0, 1:
        own = alive & (SCANNER.places[:, 0] == array)
        ratio = found.crystals[own] / truth[own]
        assert ratio.std() / ratio.mean() < 1.3 * np.sqrt(np.mean(1 / fan_sums_of(counts)[own]))
    assert list(fit.scatter_scales.values()) == pytest.approx([1.5] * 3, rel=0.03)
    for lines, pairs, _, trues, *_ in blocks:
        fitted = found.of_lines(lines, pairs) * (
            found.of_pairs(lines, pairs)[:, None] * trues + 1.5
        )
        assert fitted.sum(axis=0) == pytest.approx(means[lines.kind].sum(axis=0), rel=0.1)
        assert not fitted[:, 3].any()


def test_a_blocks_profile_is_not_taken_for_the_crystals_own_efficiency():
    own = 1 + 0.1 * np.random.default_rng(0).standard_normal(SCANNER.crystals)
    ring = SCANNER.detectors[0].numbers
    measured = own.copy()
    measured[ring] *= np.where(np.arange(96) % 8 % 7 == 0, 0.35, 0.5)
    assert intrinsic_efficiencies(SCANNER, measured)[ring] == pytest.approx(own[ring], rel=0.03)


def test_silence_is_death_only_where_counts_were_due():
    random = np.random.default_rng(0)
    plenty, few = random.poisson(60, SCANNER.crystals), random.poisson(2, SCANNER.crystals)
    block = SCANNER.detectors[0].numbers[4:, 16:24].ravel()
    plenty[800] = few[block] = 0
    assert np.flatnonzero(find_dead_crystals(SCANNER, plenty)).tolist() == [800]
    assert np.flatnonzero(find_dead_crystals(SCANNER, few)).tolist() == sorted(block)


def test_simulated_single_scatter_is_that_of_traced_photons():
    """Scatter over trues, for a thin object, in which few photons scatter twice."""
    changes = {"radius_mm": 120, "blocks": [23, 1], "crystals": [8, 16], "block_pitch_z_mm": 64}
    ring, grid = scanner(changes, None), Grid((30, 30, 24), (2, 2, 2))
    shapes = [
        Shape(shape="cylinder", size_mm=(40, 50, 40), centre_mm=(5, 0, 0), mu_per_mm=0.0096),
        Shape(shape="box", size_mm=(12, 12, 12), centre_mm=(10, 8, 4), bq_per_ml=1e6),
    ]
    chunks = Simulator(spec(changes, None), Simulation(scatter=True)).scan(shapes, 1)
    traced = np.bincount(np.concatenate([labels for _, labels in chunks]))
    ideal = sum(
        len(chunk) for chunk, _ in Simulator(spec(changes, None), Simulation()).scan(shapes, 1)
    )
    (lines,) = build_lines(ring, Binning()).values()
    mu, activity = (Map(voxelise(shapes, grid, name), grid) for name in ("mu_per_mm", "bq_per_ml"))
    table = ScatterModel(ring, mu, Energy())(activity, ["SS"])["SS"]
    simulated = scatter_on_lines(ring, lines, table, everything(lines)).sum() / 1000
    assert simulated / ideal == pytest.approx(traced[1] / traced[0], rel=0.15)
