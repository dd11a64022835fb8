"""FBP of exact line integrals through balls, which owe nothing to the projector's tubes."""

from dataclasses import replace

import numpy as np
import pytest

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.pet.analytic.fbp import filtered_back_projection
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.efficiency import Efficiency
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.projector.apertures import measure_apertures
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings, build_projector
from sinoflow.pipeline.pet.projector.general import General
from sinoflow.pipeline.quality.measures import sphere
from sinoflow.pipeline.spec.pet import PetRecon
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from tests.pipeline.pet.scanners import voxel_centres

RING = {"blocks": [14, 1], "crystals": [8, 16], "crystal_mm": [3, 3, 8], "radius_mm": 56}
GAPPED = RING | {"blocks": [14, 2], "crystals": [8, 7], "block_pitch_z_mm": 26}
PANEL = RING | {"blocks": [4, 1], "panels": 1, "radius_mm": 49}
GRID = Grid((44, 40, 31), (1.5, 1.5, 1.5), (2, -1, 0))
BALLS = [((4, -3, 1), 21, 100), ((-5, 2, 5), 7, 300), ((13, -8, -4), 7, -100)]


def models_of(arrays, balls=BALLS, binning=Binning(), dead=(), kernel="auto"):  # noqa: B008
    """Return data models whose prompts are exact, with 7 randoms on each line."""
    scanner, models = build_scanner(ScannerSpec(arrays=arrays)), {}
    crystals = np.random.default_rng(0).uniform(0.5, 1.5, scanner.crystals)
    crystals[list(dead)] = 0
    efficiency, unused = Efficiency(crystals), Grid((2, 2, 1), (1, 1, 1))
    for kind, lines in build_lines(scanner, binning).items():
        settings = ProjectorSettings(kernel=kernel, rays=2)
        projector = build_projector(lines, unused, np.ones((2, 2), bool), settings)
        pairs, ends = np.arange(len(lines.pairs)), measure_apertures(lines).astype(np.float32)
        p, q = (
            np.stack(np.broadcast_arrays(ends[:, [n], 0], ends[:, [n], 1], z.astype("f4")))
            for n, z in enumerate(lines.rings_z_mm.T)
        )
        way, integrals = (q - p) / np.linalg.norm(q - p, axis=0), 0
        for centre_mm, radius_mm, value in balls:
            apart = np.float32(centre_mm)[:, None, None] - p
            miss2 = (apart**2).sum(axis=0) - (apart * way).sum(axis=0) ** 2
            integrals += value * 2 * np.sqrt(np.maximum(radius_mm**2 - miss2, 0))
        if not isinstance(projector, General):
            integrals *= np.hypot(*way[:2])
        trues = integrals * projector.factors(pairs) * efficiency.of_lines(lines, pairs)
        prompts = np.zeros((lines.views, lines.radial_bins, lines.planes), np.float32)
        prompts[lines.has_pair(np.arange(lines.views))] = lines.summed(trues) + 7
        randoms = np.full_like(prompts, 7).__getitem__
        models[kind] = DataModel(
            scanner, projector, prompts.__getitem__, efficiency, randoms=randoms
        )
    return models


def fbp(models, grid=GRID, **keys):
    return filtered_back_projection(models, grid, PetRecon(method="fbp", **keys))


CASES = {
    "ring": {"arrays": [RING]},
    "gaps and dead crystals": {
        "arrays": [GAPPED],
        "dead": [3, 700, *(112 * ring + k for ring in range(7) for k in range(16, 24))],
    },
    "span": {"arrays": [RING], "binning": Binning(span=5)},
    "general kernel": {"arrays": [RING], "kernel": "general"},
    "four panels, each an array": {
        "arrays": [PANEL | {"first_angle_deg": 90 * n + 10} for n in range(4)]
    },
    "shifted modules": {
        "arrays": [
            GAPPED | {"blocks": [7, 2], "first_angle_deg": n * 180 / 7, "centre_mm": [0, 0, z]}
            for n, z in enumerate((-3, 3))
        ]
    },
}


@pytest.mark.parametrize("case", CASES)
def test_each_ball_has_its_activity_and_its_place(case):
    image, warnings = fbp(models_of(**CASES[case]))
    assert not warnings
    places = (6, 6, -6), (-5, 2, 5), (13, -8, -4), (-22, 10, 0)
    means = [image[sphere(GRID, place, 7)].mean() for place in places]
    assert means == pytest.approx([100, 400, 0, 0], rel=0.02, abs=3)
    hot = (image - 100) * sphere(GRID, (-5, 2, 5), 20)
    centre_mm = [(hot * at).sum() / hot.sum() for at in voxel_centres(GRID)]
    assert centre_mm == pytest.approx([-5, 2, 5], abs=0.2)


def test_oblique_planes_lower_the_noise_and_keep_a_ball_off_the_axis_in_its_slices():
    ball, noises = [((-20, 17, 1.5), 4, 100)], []
    for most in 1, None:
        (model,) = models_of([RING], ball, Binning(None, (most,) * 3)).values()
        # Single-slice rebinning would draw the ball out along z, and leave 64 in its core.
        assert fbp({"SS": model})[0][sphere(GRID, ball[0][0], 4)].mean() == pytest.approx(
            100, abs=8
        )
        exact = model.prompts(slice(None))
        noise = np.random.default_rng(0).standard_normal(exact.shape, np.float32)
        noisy = replace(model, prompts=noise.__getitem__, randoms=None)
        noises.append(fbp({"SS": noisy})[0][12:19].std())
    assert noises[1] < 0.55 * noises[0]


def test_the_image_is_linear_and_a_window_lowers_its_noise():
    (model,) = models_of([GAPPED], dead=[5]).values()
    exact = model.prompts(slice(None))
    noise = np.random.default_rng(0).standard_normal(exact.shape, np.float32)

    def of(prompts, **keys):
        return fbp({"SS": replace(model, prompts=prompts.__getitem__, randoms=None)}, **keys)[0]

    of_noise = of(noise)
    assert of(exact - 3 * noise) == pytest.approx(
        of(exact) - 3 * of_noise, abs=0.05 * float(of_noise.std())
    )
    assert of(noise, filter="hann", cutoff=0.6).std() < 0.4 * of_noise.std()


def test_two_panels_are_refused_and_slices_without_lines_are_named():
    with pytest.raises(InputError, match=r"all directions.* IS miss \d+° of 180°"):
        fbp(models_of([PANEL | {"first_angle_deg": 180 * n} for n in range(2)]))
    wide = PANEL | {"blocks": [6, 1], "radius_mm": 30}  # their edges are 50° apart
    with pytest.raises(InputError, match=r"miss (4[5-9]|5\d)° of 180°"):
        fbp(models_of([wide | {"first_angle_deg": 180 * n} for n in range(2)]))
    block = [112 * ring + k for ring in range(16) for k in range(16, 21)]  # 16° of the ring
    assert "Angles are missing for FBP" in fbp(models_of([RING], dead=block))[1][0]
    beyond = PANEL | {"blocks": [2, 1], "centre_mm": [0, 0, 50]}
    image, warnings = fbp(models_of([RING, beyond]), Grid((20, 20, 40), (3, 3, 3)))
    assert "so its image is 0 beyond" in warnings[-1]
    assert not image[-4:].any()
