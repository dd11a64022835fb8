"""Each flaw of a detector or a source, against the scan without it."""

import dataclasses
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from sinoflow.pipeline import Geometry, InputError, line_integrals, reconstruct_ct
from sinoflow.pipeline.ct.preprocess.flats import combined
from sinoflow.pipeline.ct.simulate.phantoms import solid
from tests.flawed import arrays_of, calibrated, harm_of, random_scan
from tests.scans import GEOMETRIES, GRID, HELIX, SHAPES, assert_right, counts_of, rms, scanner

RANDOM = np.random.default_rng
FLAT = 5e4
SCANS = {
    "parallel": Geometry("parallel", 20 + np.arange(180.0), 6, 160, 1.2, 2, channel_offset=1.7),
    "fan": Geometry("fan", -np.arange(200) * 1.8, 1, 150, 2.4, 2, 300, 540, "curved"),
    "cone": Geometry("cone", np.arange(144) * 2.5, 18, 128, 2.8, 3, 300, 540, channel_offset=-2),
    "helical": scanner("cone", HELIX, 8, 112, z_mm=(HELIX / 360 - 2) * 15),
}
each_scan = pytest.mark.parametrize("name", SCANS)


@cache
def truth(name):
    return line_integrals(SCANS[name], SHAPES, 2, transmitted=True)


def counted(name, output=1.0, seed=0):
    return RANDOM(seed).poisson(FLAT * output * np.exp(-truth(name))).astype(np.float32)


def error_over_noise(name, scan, output=1.0, rays=...):
    """It is 1 for a flawless scan."""
    variance = np.exp(truth(name)) / (FLAT * output)
    return rms(((arrays_of(scan) - truth(name)) / np.sqrt(variance))[rays])


def named(scan, *words):
    (warning,) = scan.warnings
    return all(word in warning for word in words)


@each_scan
@pytest.mark.parametrize("side", [1, 2])
def test_zingers_are_repaired_and_get_no_weight(name, side):
    counts = counted(name)
    is_hit = ndimage.maximum_filter(RANDOM(1).random(counts.shape) < 5e-4, (1, side, side))
    scan = calibrated(SCANS[name], np.where(is_hit, counts + 6e4, counts), FLAT)
    assert not scan.warnings
    assert np.isnan(arrays_of(scan, "counts"))[is_hit].mean() > 0.98
    assert np.isfinite(arrays_of(scan, "counts"))[~is_hit].all()
    assert np.percentile(abs(arrays_of(scan) - truth(name))[is_hit], 90) < 0.05


@given(st.integers(2, 14), st.sampled_from([30, 1e3, 1e6]), st.booleans(), st.integers(0, 99))
def test_frames_give_their_mean_whatever_zingers_they_hold(count, level, is_dark, seed):
    rng = RANDOM(seed)
    frames = rng.poisson(level * rng.uniform(0.7, 1.3, (12, 40)), (count, 12, 40)).astype(float)
    clean = combined(frames.__getitem__, count, is_dark)
    assert (clean.left_out, clean.zingers) == ((), 0)
    np.testing.assert_allclose(clean.frame, frames.mean(axis=0), rtol=1e-6)
    frames[count - 1, 3, 7] += 200 * np.sqrt(level)
    hit = combined(frames.__getitem__, count, is_dark)
    assert hit.zingers == 1
    assert hit.frame[3, 7] == pytest.approx(frames[:-1, 3, 7].mean(), rel=0.02)


@pytest.mark.parametrize(
    ("key", "count", "factor"), [("dark", 10, 1), ("dark", 2, 0.01), ("flat", 5, 0), ("flat", 7, 2)]
)
def test_a_flat_or_dark_that_is_unlike_the_others_is_left_out_and_named(key, count, factor):
    rng, shape = RANDOM(2), (count, *truth("cone").shape[1:])
    fields = {"dark": rng.normal(400, 3, shape), "flat": rng.normal(400 + FLAT, 20, shape)}
    fields[key][1] = 400 + FLAT * (np.exp(-truth("cone")[0]) if factor == 2 else factor)
    scan = calibrated(SCANS["cone"], counted("cone") + 400, **fields)
    assert named(scan, f"data.{key}: left out frame 1 of {count}")
    assert error_over_noise("cone", scan) < 1.05


@each_scan
@pytest.mark.parametrize("exposure", [0.2, 0.9, 3])
def test_a_flat_of_another_exposure_is_rescaled_and_named(name, exposure):
    scan = calibrated(SCANS[name], counted(name), exposure * FLAT)
    assert named(scan, f"{exposure:g} times the exposure")
    assert error_over_noise(name, scan) < 1.02
    assert np.median(scan.sinogram.blank) == pytest.approx(FLAT, rel=0.01)


def test_air_that_only_some_views_see_gives_the_exposure_and_a_truncated_rim_does_not():
    narrow = dataclasses.replace(SCANS["parallel"], channels=100)
    scan = calibrated(narrow, counts_of(narrow, flat=FLAT), 0.6 * FLAT)
    assert scan.findings["flat_exposure"] == pytest.approx(0.6, rel=0.005)
    inside = dataclasses.replace(narrow, channels=60)
    assert calibrated(inside, counts_of(inside, flat=FLAT), FLAT).findings["flat_exposure"] == 1


@pytest.mark.parametrize("way", ["flats", "tube_ma", "air", "line integrals"])
def test_a_changing_source_enters_the_image_and_the_weights(way):
    output = (1 + 0.7 * np.sin(np.arange(144) * np.pi / 12))[:, None, None]
    data, flat, keys = counted("cone", output), FLAT, {"tube_ma": 310 * output.ravel()}
    if way == "line integrals":
        data, flat = np.log(FLAT * output / data), None
        keys["photons_per_count"] = FLAT
    elif way != "tube_ma":
        flat, keys = FLAT * output * np.ones(data.shape) if way == "flats" else FLAT, {}
    scan = calibrated(SCANS["cone"], data, flat, **keys, drift=way == "air")
    assert not scan.warnings
    assert error_over_noise("cone", scan, output) < 1.02
    np.testing.assert_allclose(arrays_of(scan, "counts"), counted("cone", output), rtol=0.01)


@pytest.mark.parametrize(("method", "spread_hu"), [("auto", 2.5), ("mltr", 14), ("am", 14)])
def test_solvers_model_each_views_own_blank(method, spread_hu):
    geometry = GEOMETRIES["cone"]
    output = 1 + 0.5 * np.cos(np.arange(geometry.views) * np.pi / 30)
    counts = counts_of(geometry, flat=1e5 * output[:, None, None])
    found = reconstruct_ct(geometry, GRID, counts, 1e5, tube_ma=output, method=method, iterations=3)
    assert_right(found.image, spread_hu, level_hu=1.3)


def test_a_bowtie_weighs_line_integrals_as_its_flat_weighs_counts():
    bowtie = 0.05 + np.exp(-((np.arange(128) - 50) ** 2) / 2000)
    counts, crop = counted("cone", bowtie), {"crop_channels": (4, 124), "flip_channels": True}
    by_flat = calibrated(SCANS["cone"], counts, FLAT * bowtie, **crop)
    by_key = calibrated(SCANS["cone"], np.log(FLAT * bowtie / counts), bowtie=7 * bowtie, **crop)
    assert not by_flat.findings["bad_pixels"]
    ratio = arrays_of(by_key, "counts") / arrays_of(by_flat, "counts")
    assert ratio.mean() == pytest.approx(1, abs=0.25)
    assert ratio.std() < 1e-4


@pytest.mark.parametrize("value", [0, 0.4, 3])
@pytest.mark.parametrize("size", [(3, 3), (5, 9), (18, 6)])
def test_clumps_of_dead_or_stuck_pixels_get_no_weight(size, value):
    counts, is_bad = counted("cone"), np.zeros(truth("cone").shape[1:], bool)
    is_bad[-size[0] :, 44 : 44 + size[1]] = True
    counts[:, is_bad] = value * FLAT
    assert ((calibrated(SCANS["cone"], counts, FLAT).sinogram.blank.T == 0) == is_bad).all()


def test_a_fluctuating_pixel_gets_no_weight():
    counts = counted("cone")
    counts[:, 5, 80] *= RANDOM(0).uniform(0.7, 1.3, len(counts))
    assert np.argwhere(calibrated(SCANS["cone"], counts, FLAT).sinogram.blank == 0).tolist() == [
        [80, 5]
    ]


@pytest.mark.parametrize(("leak", "has_frames"), [(0, True), (0.04, True), (0, False)])
def test_an_unlit_border_is_left_out_and_is_not_taken_for_the_object(leak, has_frames):
    is_lit = np.ones(truth("parallel").shape[1:], bool)
    is_lit[:, :7] = is_lit[:, -4:] = False
    counts = np.where(
        is_lit, counted("parallel"), RANDOM(0).poisson(1 + leak * FLAT / 3, is_lit.shape)
    )
    flat = np.where(is_lit, FLAT, 1 + leak * FLAT) if has_frames else FLAT
    scan = calibrated(SCANS["parallel"], counts, flat)
    assert ((scan.sinogram.blank.T > 0) == is_lit).all()
    assert not scan.prepare(method="fbp").solve().warnings


def test_corners_that_an_aperture_shades_are_left_out():
    geometry = Geometry("cone", np.arange(24) * 15.0, 64, 80, 4.5, 4.5, 300, 540)
    beyond = np.hypot(np.arange(64)[:, None] - 31.5, np.arange(80) - 39.5) - 46
    counts = counts_of(geometry) * np.exp(-0.3 * beyond.clip(0))
    is_used = calibrated(geometry, counts, 1e5).sinogram.blank.T > 0
    assert not is_used[beyond > 1].any()
    assert is_used[beyond < -1].all()


@each_scan
def test_saturation_is_named_and_the_true_flat_cures_it(name):
    counts = np.minimum(counted(name), 32_767)
    assert named(calibrated(SCANS[name], counts, 32_767), "saturated at 32,767", "data.flat")
    cured = calibrated(SCANS[name], counts, FLAT)
    assert named(cured, "saturated")
    assert error_over_noise(name, cured, rays=counts < 32_767) < 1.02
    assert rms((arrays_of(cured) - truth(name))[counts == 32_767]) < 0.04


@each_scan
@pytest.mark.parametrize("depth", [3, 9])
def test_blocked_views_are_named_and_count_as_skipped(name, depth):
    counts, output = counted(name), np.ones((SCANS[name].views, 1, 1))
    output[30:41] = np.exp(-depth)
    blocked = calibrated(SCANS[name], counted(name, output), FLAT)
    assert "30 to 40" in blocked.warnings[0]
    counts[30:41] = -1e9
    skipped = calibrated(SCANS[name], counts, FLAT, skip_views=[[30, 41]])
    assert blocked.warnings[1:] == skipped.warnings
    for scan in blocked, skipped:
        assert np.flatnonzero(scan.sinogram.output == 0).tolist() == list(range(30, 41))
        assert error_over_noise(name, scan, rays=output.ravel() == 1) < 1.02


def test_a_post_that_slides_across_the_detector_blocks_all_the_views_that_it_touches():
    edge = 13 * (np.arange(180) - 60.5)[:, None, None]
    is_hidden = (np.arange(160) < edge) & (np.arange(160) > edge - 260)
    scan = calibrated(SCANS["parallel"], counted("parallel", np.exp(-6.0 * is_hidden)), FLAT)
    assert ((scan.sinogram.output == 0) == is_hidden.any(axis=(1, 2))).all()


@pytest.mark.parametrize("method", ["fbp", "auto"])
def test_skipped_views_give_the_image_of_a_scan_without_them(method):
    geometry, kept = GEOMETRIES["cone"], np.r_[:40, 55:120]
    counts, keys = (
        counts_of(geometry),
        {"method": method, "subsets": 6 if method == "auto" else None},
    )
    skipped = reconstruct_ct(geometry, GRID, counts, 1e5, skip_views=[[40, 55]], **keys)
    without = reconstruct_ct(geometry.select(kept), GRID, counts[kept], 1e5, **keys)
    assert rms(skipped.image - without.image) < 1e-6


@each_scan
@pytest.mark.parametrize("spoilt", ["black", "flat", "flats"])
def test_a_frame_without_the_beam_or_without_the_object_is_left_out(name, spoilt):
    counts, views = counted(name), [77, 78, 79] if spoilt == "flats" and name != "helical" else [77]
    counts[views] = 0 if spoilt == "black" else RANDOM(0).poisson(FLAT, counts[views].shape)
    assert (
        np.flatnonzero(calibrated(SCANS[name], counts, FLAT).sinogram.output == 0).tolist() == views
    )


@each_scan
@pytest.mark.parametrize("fault", ["lost", "doubled", "replaced"])
def test_after_a_lost_or_doubled_frame_each_frame_is_at_its_true_angle(name, fault):
    views = SCANS[name].views
    frames, missing, words = {
        "lost": (np.r_[:50, 51:views, views - 1], [50], "lost after frame 49"),
        "doubled": (np.r_[:50, 49 : views - 1], [views - 1], "frame 50 repeats frame 49"),
        "replaced": (np.r_[:50, 49, 51:views], [50], "repeats frame 49, a frame was lost"),
    }[fault]
    scan = calibrated(SCANS[name], counted(name)[frames], FLAT)
    assert named(scan, words)
    assert np.flatnonzero(scan.sinogram.output == 0).tolist() == missing
    assert error_over_noise(name, scan, rays=scan.sinogram.output > 0) < 1.02


def stripes_left(name, gains, shapes=()):
    """What the rings' removal leaves of the stripes, over the noise's mean."""
    more = line_integrals(SCANS[name], shapes, 2) if shapes else 0
    counts = counted(name, np.exp(-more))
    scan = calibrated(SCANS[name], counts * gains, FLAT)
    assert not scan.warnings
    return (arrays_of(scan) - np.log(FLAT / counts)).mean(axis=0)


@each_scan
@pytest.mark.parametrize(("width", "height"), [(1, 0.03), (1, -0.1), (3, 0.02), (14, 0.04)])
def test_a_lone_stripe_of_any_width_is_removed(name, width, height):
    stripe = np.zeros(SCANS[name].channels)
    stripe[len(stripe) // 2 - 12 - width : len(stripe) // 2 - 12] = height
    assert abs(stripes_left(name, np.exp(-stripe)).mean(axis=0)).max() < 0.25 * abs(height)


def test_a_broad_soft_stripe_is_removed():
    geometry = Geometry("parallel", np.arange(120) * 1.5, 2, 500, 0.4, 2)
    counts, stripe = counts_of(geometry), 0.03 * np.exp(-0.5 * ((np.arange(500) - 205) / 3) ** 2)
    found = arrays_of(calibrated(geometry, counts * np.exp(-stripe), 1e5))
    assert rms((found - np.log(1e5 / counts)).mean(axis=0)) < 0.3 * rms(stripe)


@pytest.mark.parametrize("name", ["parallel", "cone"])
def test_dense_stripes_go_and_a_wire_and_a_tube_on_the_axis_stay(name):
    centred = [
        solid("cylinder", (d, d, 900), (0, 0, 0), hu)
        for d, hu in ((2.5, 3000), (40, 4000), (37, -4000))
    ]
    stripes = 0.01 * RANDOM(3).normal(size=truth(name).shape[1:])
    left = stripes_left(name, np.exp(-stripes), centred)
    assert rms(np.diff(left)) < 0.35 * rms(np.diff(stripes))
    axis = round((SCANS[name].channels - 1) / 2 - SCANS[name].channel_offset)
    wire = line_integrals(SCANS[name], centred[:1], 2)[0].mean(axis=0).sum()
    taken = (stripes - left).mean(axis=0)[axis - 3 : axis + 4].sum()
    assert abs(taken) < 0.05 * wire
    assert abs(left.mean(axis=0)).max() < 0.02  # the tube's wall peaks at 1.2


def test_a_nonlinear_column_is_straightened():
    power = np.where(np.arange(160) == 38, 1.06, 1)
    counts = counted("parallel")
    scan = calibrated(SCANS["parallel"], FLAT * (counts / FLAT) ** power, FLAT)
    flawed = 0.06 * truth("parallel")[:, :, 38]
    assert rms((arrays_of(scan) - np.log(FLAT / counts))[:, :, 38]) < 0.5 * flawed.std()


@pytest.mark.parametrize("name", ["parallel", "fan", "cone"])
@pytest.mark.parametrize("sigma", [0, 0.6, 1.2])
def test_the_photons_are_counted_through_the_detectors_blur(name, sigma):
    counts = ndimage.gaussian_filter(counted(name), (0, sigma * (name == "cone"), sigma))
    found = calibrated(SCANS[name], 40 * counts, 40 * FLAT).findings["photons_per_count"]
    assert 40 * found == pytest.approx(1, rel=0.4)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda p: -p, "change their sign"),
        (lambda p: FLAT * np.exp(-p), "data.counts"),
        (lambda p: np.where(np.arange(160) == 9, -9999, p), "Write NaN"),
    ],
)
def test_line_integrals_of_an_impossible_sign_or_size_are_refused(change, words):
    with pytest.raises(InputError, match=words):
        calibrated(SCANS["parallel"], change(truth("parallel")))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"skip_views": [[170, 181]]}, "within the 180 views"),
        ({"skip_views": [[0, 180]]}, "fewer than two"),
        ({"tube_ma": [1, 2]}, "2 entries, but there are 180 views"),
        ({"tube_ma": [1] * 179 + [0]}, "skip_views"),
        ({"bowtie": [1] * 160}, "the flat holds the bowtie"),
    ],
)
def test_wrong_lists_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        calibrated(SCANS["parallel"], counted("parallel"), FLAT, **keys)


def rod(width_mm, hu, centre_mm=(0, 0, 0)):
    return solid("cylinder", (width_mm, width_mm, 900), centre_mm, hu)


SLITS = [solid("box", (0.8, 80, 900), (x, 0, 0), -3000) for x in (-23, -4, 9, 17)]
SOUND = {
    "an opaque rod on the axis": ("parallel", 160, [SHAPES[0], rod(10, 60_000)]),
    "slits": ("fan", 150, [solid("box", (90, 90, 900), (0, 0, 0), 3000), *SLITS]),
    "an interior scan": ("parallel", 24, [SHAPES[0], solid("box", (4, 4, 2), (3, 0, 0), 30_000)]),
    "a long plate": ("parallel", 160, [solid("box", (900, 8, 900), (0, 0, 0), 1000)]),
}


@pytest.mark.parametrize("kind", SOUND)
def test_what_only_looks_like_a_flaw_is_left_alone(kind):
    name, channels, shapes = SOUND[kind]
    geometry = dataclasses.replace(SCANS[name], channels=channels)
    counts = counts_of(geometry, shapes)
    scan = calibrated(dataclasses.replace(geometry, channel_offset="auto"), counts, 1e5)
    is_lit = counts > 10
    assert scan.sinogram.blank.all()
    np.testing.assert_allclose(arrays_of(scan)[is_lit], np.log(1e5 / counts[is_lit]), atol=1e-4)


@pytest.mark.parametrize("more", ["a stuck pixel", "a dark that was subtracted", "binning"])
def test_saturation_is_found_behind_other_things(more):
    counts = np.minimum(counted("cone"), 32_767)
    counts[:, 3, 60] = 65_535 if "stuck" in more else counts[:, 3, 60]
    counts -= RANDOM(0).integers(0, 200, counts.shape[1:]) * ("dark" in more)
    scan = calibrated(SCANS["cone"], counts, counts[0].max(), bin=(1 + (more == "binning"),) * 2)
    assert "saturated" in scan.warnings[0]


@pytest.mark.long
@pytest.mark.parametrize("seed", [7, 8, 15, 23, 26, 28, 105])
def test_sound_scans_of_fine_structure_come_through_unchanged(seed):
    warnings, harm_hu, _ = harm_of(*random_scan(seed)[1:])
    assert not warnings
    assert harm_hu < 1
