"""`data.weights`, on arrays."""

import numpy as np
import pytest

from sinoflow.pipeline import Grid, InputError, reconstruct_ct
from sinoflow.pipeline.ct.arrays import CalibratedScan
from tests.scans import MU, TURN, counts_of, rms, scanner, uniform_region

GEOMETRY = scanner("cone", TURN[::2] + 7, 4, channel_offset=0.25)
GRID = Grid((38, 30, 2), (4, 4.4, 2.5), (6, -4, 0))
COUNTS = counts_of(GEOMETRY)
PLAIN = dict.fromkeys(["bad_pixels", "zingers", "bad_views", "drift", "rings"], False)


def left_out():
    weights = np.ones(GEOMETRY.shape, np.float32)
    weights[:, 1, 40] = weights[11] = weights[0, :, :30] = weights[20:26, :3, 55:63] = 0
    return weights


@pytest.mark.parametrize(
    "keys",
    [
        {"iterations": 4},
        {"method": "fbp", "flat": "auto"},
        {"statistics": "poisson", "iterations": 4, "bin": (2, 2), "scatter": 20.0},
        {"method": "am", "iterations": 3, "missing": "estimate", "detector_tilt_deg": 0.3},
        {"statistics": "shifted-poisson", "electronic_noise": 5, "iterations": 4, "flat": "own"},
        {"iterations": 3, "spectrum": {"kvp": 120, "filters_mm": {"Al": 30}}},
    ],
    ids=["wls", "fbp", "binned", "tilted", "own flats", "spectrum"],
)
def test_what_a_ray_of_weight_0_holds_has_no_effect(keys):
    weights, images = left_out(), []
    garbage = np.random.default_rng(1).choice([np.nan, np.inf, -5, 0, 1e30], GEOMETRY.shape)
    for is_kept in True, weights > 0:
        flats = np.where(is_kept, np.full(GEOMETRY.shape, 1e5), garbage)
        flat = {None: flats[5], "own": flats, "auto": "auto"}[keys.get("flat")]
        own = keys | {"flat": flat, "weights": weights}
        images.append(reconstruct_ct(GEOMETRY, GRID, np.where(is_kept, COUNTS, garbage), **own))
    np.testing.assert_array_equal(images[0].image, images[1].image)
    assert images[0].findings == images[1].findings
    level = images[0].image[uniform_region(GRID)].mean()
    assert level == pytest.approx(MU, rel=0.1 if "spectrum" in keys else 0.02)


@pytest.mark.parametrize("statistics", ["wls", "poisson", "shifted-poisson"])
def test_a_weight_multiplies_the_rays_misfit_and_follows_the_frames(statistics):
    weights = np.random.default_rng(2).uniform(0.2, 3, GEOMETRY.shape)
    recon = {"statistics": statistics, "subsets": 1, "method": "auto"}
    keys = PLAIN | {"electronic_noise": 30, "photons_per_count": 1}

    def derivative(counts, **more):
        problem = CalibratedScan.of(GEOMETRY, GRID, counts, 1e5, **keys, **more).prepare(**recon)
        term = problem.problem().term
        projection = term.model.split(np.full(GEOMETRY.shape, 0.7))[0]
        return term.model.join([term.statistics.derivative(projection, 0)])

    def stored(views):
        return views[:, ::-1, ::-1].transpose(0, 2, 1)

    turned = {"transpose": True, "flip_rows": True, "flip_channels": True}
    plain = derivative(COUNTS)
    weighted = derivative(stored(COUNTS), weights=stored(weights), **turned)
    np.testing.assert_allclose(weighted, weights * plain, rtol=1e-3, atol=1e-5 * abs(plain).max())


@pytest.mark.parametrize("keys", [{}, {"spectrum": {"kvp": 120, "filters_mm": {"Al": 30}}}])
def test_views_of_little_weight_hardly_count(keys):
    weights, spoilt = np.ones((GEOMETRY.views, 1, 1)), COUNTS.copy()
    weights[3::7], spoilt[3::7, :, 45:52] = 1e-4, 0.6 * spoilt[3::7, :, 45:52]
    sound, trusting, wary = (
        reconstruct_ct(GEOMETRY, GRID, counts, 1e5, iterations=15, **PLAIN, **keys, **more).image
        for counts, more in [
            (COUNTS, {"weights": weights}),
            (spoilt, {}),
            (spoilt, {"weights": weights}),
        ]
    )
    assert rms(wary - sound) < 0.1 * rms(trusting - sound)


def test_a_bin_has_the_harmonic_mean_of_its_pixels_weights():
    weights = np.ones(GEOMETRY.shape[1:])
    weights[1, 12], weights[3, 31] = 0.2, 0
    scan = CalibratedScan.of(
        GEOMETRY, GRID, COUNTS, 1e5, weights=weights, bin=(2, 2), crop_channels=(4, 104)
    )
    expected = np.ones((50, 2))
    expected[4, 0], expected[13, 1] = 4 / (3 + 5), 0
    np.testing.assert_allclose(
        scan.sinogram.read(["factors"], np.array([9]), slice(0, 2))[0][0], expected
    )


@pytest.mark.parametrize(
    ("weights", "keys", "message"),
    [
        (-left_out(), {}, "holds -1"),
        (np.where(left_out(), 1, np.nan), {}, "holds nan"),
        (np.zeros(104), {}, "leaves out every ray"),
        (np.ones((4, 103)), {}, r"has shape \(4, 103\)"),
        (np.ones((7, 4, 104)), {}, r"the views have \(60, 4, 104\)"),
        (np.arange(104) == 50, {}, "is 0 only for the rays to leave out"),
        ("nowhere.npy", {}, "nowhere.npy does not exist"),
        (left_out(), {"method": "mlem"}, "'mlem' has no weights"),
        (left_out(), {"detector_blur_mm": 2}, "detector_blur_mm mixes"),
    ],
)
def test_bad_weights_are_refused(weights, keys, message):
    with pytest.raises(InputError, match=f"weights.*{message}"):
        reconstruct_ct(GEOMETRY, GRID, COUNTS, 1e5, weights=weights, **keys)


def test_weights_that_fbp_cannot_use_or_in_grey_values_are_told_of():
    def warnings(weights):
        found = reconstruct_ct(GEOMETRY, GRID, COUNTS, 1e5, weights=weights, method="fbp").warnings
        return " ".join(text for text in found if "data.weights" in text)

    assert not warnings(left_out())
    assert "takes all others in full" in warnings(np.linspace(0.5, 1, 104))
    assert "a mean of 255" in warnings(255 * left_out())
