"""A ray must be corrected alike, whichever other rays are read with it."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sinoflow.pipeline import Geometry, line_integrals
from sinoflow.pipeline.ct import stored
from sinoflow.pipeline.ct.calibrator import Calibrator
from sinoflow.pipeline.ct.preprocess import corrector
from sinoflow.pipeline.ct.preprocess.framing import framed
from sinoflow.pipeline.ct.preprocess.raw import Beam, RawScan
from sinoflow.pipeline.ct.simulate.phantoms import PHANTOMS
from sinoflow.pipeline.spec.ct import Calibration

VIEWS, ROWS, CHANNELS = 60, 40, 72
NAMES = "line_integrals", "counts", "scatter"


@pytest.fixture(autouse=True, scope="module")
def small_tiles():
    with pytest.MonkeyPatch.context() as patch:
        for name, size in ("TILE_ROWS", 12), ("TILE_MARGIN", 3), ("TILE_PIXELS", 9000):
            patch.setattr(corrector, name, size)
        yield


@cache
def flawed(tilt_deg):
    """A scan with zingers, dead pixels and rows, gaps, zeros, skipped views and scatter."""
    whole = Geometry("cone", np.arange(VIEWS) * 6.0, ROWS, CHANNELS, 7, 4, 500, 900)
    random, flat = np.random.default_rng(1), np.full((ROWS, CHANNELS), 3e4, np.float32)
    counts = random.poisson(flat * np.exp(-line_integrals(whole, PHANTOMS["chest"]))).astype("f4")
    for value, share in (9e4, 1e-3), (0, 1e-3), (np.nan, 3e-3):
        counts[random.random(counts.shape) < share] = value
    counts[20:23, 10:19, 30:36] = np.nan
    flat[[0, 17, 18, 19, 20, 21, 30]] = flat[5, 5] = 0
    scatter = random.uniform(0, 9, counts.shape).astype(np.float32)
    read = RawScan.of(counts).read, RawScan.of(scatter).read
    beam = Beam(skipped=((0, 2), (40, 43)))
    raw = RawScan(read[0], VIEWS, flat, scatter=read[1], beam=beam)
    geometry, framing = framed(whole, [(0, ROWS), (0, CHANNELS)], (1, 1), tilt_deg)
    views = Calibrator(Calibration(hardening=(1, 0.02))).calibrated(raw, geometry, framing).views
    assert len(views.corrector.zingers.places) > 50
    return views, views.read(NAMES, np.arange(VIEWS), slice(0, ROWS))


@settings(deadline=None)
@given(
    st.sampled_from([0, 4.0]),
    st.sets(st.integers(0, VIEWS - 1), min_size=1, max_size=9),
    st.sets(st.integers(0, ROWS), min_size=2, max_size=2),
)
def test_any_views_and_rows_read_as_they_do_in_the_whole_scan(tilt_deg, views, ends):
    (corrected, whole), views, rows = flawed(tilt_deg), sorted(views), slice(*sorted(ends))
    parts = corrected.read(NAMES, np.array(views), rows)
    assert np.isfinite(parts[0]).all()
    for part, everything in zip(parts, whole, strict=True):
        np.testing.assert_allclose(part, everything[views, :, rows], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("shape", [(1500, 2000, 2000), (384, 384, 384), (720, 1, 40000)])
def test_a_subsets_band_of_a_large_detector_lies_in_chunks_of_its_own(shape):
    views, rows, channels = stored.chunks_of_frames(shape)
    assert views == 1 and rows <= 128 and rows * channels >= 30_000
