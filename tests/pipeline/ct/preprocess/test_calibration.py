import dataclasses

import numpy as np
import pytest

from sinoflow.pipeline import Geometry, line_integrals, reconstruct_ct, voxelise
from sinoflow.pipeline.ct.preprocess.calibrate import calibrate
from sinoflow.pipeline.ct.preprocess.offset import mismatch_of
from sinoflow.pipeline.ct.preprocess.raw import RawScan
from sinoflow.pipeline.ct.simulate.phantoms import PHANTOMS, solid
from sinoflow.pipeline.spec.ct import Calibration
from tests.scans import GEOMETRIES, GRID, HELIX, SHAPES, TURN, assert_right, counts_of, rms, scanner

CONE = GEOMETRIES["cone"]
RANDOM = np.random.default_rng


def corrector(counts, flat=1e5, **settings):
    air = np.broadcast_to(np.float32(flat), counts.shape[1:])
    return calibrate(RawScan.of(counts, air), Calibration(**settings)).corrector


def line_integrals_of(counts, flat=1e5, **settings):
    return corrector(counts, flat, **settings).corrected(np.arange(len(counts)))[0]


CENTRED = [
    solid("cylinder", (d, d, 900), (0, 0, 0), hu) for d, hu in ((150, 1000), (60, 800), (2, 9000))
]


@pytest.mark.parametrize("noisy", [True, False])
@pytest.mark.parametrize("shapes", [SHAPES, CENTRED], ids=["lopsided", "centred"])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_flawless_data_are_left_alone(name, shapes, noisy):
    geometry = GEOMETRIES[name]
    counts = (
        counts_of(geometry, shapes) if noisy else 1e5 * np.exp(-line_integrals(geometry, shapes))
    )
    assert not corrector(counts).bad.any()
    np.testing.assert_allclose(line_integrals_of(counts), np.log(1e5 / counts), atol=1e-5)


@pytest.mark.parametrize("channels", [32, 48, 64, 96, 128])
@pytest.mark.parametrize("phantom", [*PHANTOMS, "discs"])
def test_no_object_is_taken_for_stripes(phantom, channels):
    """Each just fills the detector, and is coarsely sampled."""
    discs = [
        solid("cylinder", (150 - 9 * n, 150 - 9 * n, 4), (0, 0, 7 * n - 40), 900) for n in range(12)
    ]
    geometry = Geometry("cone", TURN, 20, channels, 500 / channels, 7, 570, 1040)
    assert corrector(counts_of(geometry, PHANTOMS.get(phantom, discs), 1e6), 1e6).stripes is None


def test_dead_hot_and_stuck_pixels_cost_under_a_tenth_in_error():
    counts, truth = counts_of(CONE), voxelise(SHAPES, GRID, "mu_per_mm")
    kind = RANDOM(1).choice(4, counts.shape[1:], p=[0.984, 0.01, 0.003, 0.003])
    flawed = np.select([kind == 1, kind == 2, kind == 3], [0, 2e5, 5e4], counts)
    assert corrector(flawed).bad[kind > 0].mean() > 0.95
    clean, corrected = (
        rms(reconstruct_ct(CONE, GRID, c, 1e5).image - truth) for c in (counts, flawed)
    )
    assert corrected < 1.1 * clean


@pytest.mark.parametrize(("method", "spread_hu"), [("fbp", 14), ("auto", 2.5), ("am", 14)])
def test_zero_negative_and_missing_counts_and_a_zero_flat_leave_no_streak(method, spread_hu):
    counts, flat = counts_of(CONE), np.full(CONE.shape[1:], 1e5)
    for n, value in enumerate([0, -40, np.nan, np.inf]):
        counts[RANDOM(n).random(counts.shape) < 5e-4] = value
    flat[11, 40] = flat[:, 63] = 0
    image = reconstruct_ct(CONE, GRID, counts, flat, method=method, iterations=3).image
    assert_right(image, spread_hu, level_hu=1.3)


def test_the_sources_drift_is_followed():
    counts = counts_of(CONE)
    output = (
        0.97 + 0.04 * np.sin(np.arange(CONE.views) / 9) + 0.01 * RANDOM(0).normal(size=CONE.views)
    )
    assert rms(line_integrals_of(counts * output[:, None, None]) - line_integrals_of(counts)) < 1e-3


def test_stripes_are_mostly_removed():
    counts, gains = counts_of(CONE), 1 + 0.02 * RANDOM(0).normal(size=CONE.shape[1:])
    assert rms(line_integrals_of(counts * gains) - line_integrals_of(counts)) < 0.5 * 0.02


def test_a_polynomial_undoes_beam_hardening():
    true = line_integrals(CONE, SHAPES)
    hardened = (np.sqrt(1 + 0.4 * true) - 1) / 0.2  # true = p + 0.1 p²
    assert rms(line_integrals_of(1e5 * np.exp(-hardened), hardening=(1, 0.1)) - true) < 1e-5


@pytest.mark.parametrize("gain", [0.05, 1, 40])
def test_the_detectors_gain_is_estimated_from_the_noise(gain):
    found = corrector(counts_of(CONE, flat=1e4) * gain, 1e4 * gain).photons_per_count
    assert found == pytest.approx(1 / gain, rel=0.25)


def test_line_integrals_given_as_counts_are_named():
    assert (
        "look like line integrals" in corrector(line_integrals(CONE, SHAPES) + 0.01, 1).warnings[0]
    )


@pytest.mark.parametrize("offset", [-19.6, 0.0, 3.27, 20.0])
@pytest.mark.parametrize(
    "geometry",
    [
        scanner("parallel", np.arange(180.0), 6, 150),
        scanner("cone", -TURN, 16, 150),
        scanner("cone", 40 + TURN[:80], 16, 150),
        scanner("cone", HELIX, 10, 150, detector="curved", z_mm=(HELIX / 360 - 2) * 19),
    ],
    ids=["parallel", "cone", "short", "helical"],
)
def test_the_offset_is_found_within_a_tenth_of_a_channel(geometry, offset):
    counts = counts_of(dataclasses.replace(geometry, channel_offset=offset), flat=2e4)
    logs = np.log(2e4 / counts).transpose(0, 2, 1)
    found = mismatch_of(geometry, logs.__getitem__, logs.sum(axis=(1, 2))).best()
    assert found == pytest.approx(offset, abs=0.1)


def test_a_limited_arc_gives_no_offset():
    geometry = scanner("fan", TURN[:40], 1)
    logs = line_integrals(geometry, SHAPES).transpose(0, 2, 1)
    assert mismatch_of(geometry, logs.__getitem__, logs.sum(axis=(1, 2))).best() is None
