"""A survey sums up how each pixel behaves over a scan.

It holds the mean transmission of each of a few *segments*, which are the views in a range of
angles. A defect stays on its pixel in every segment, while the object moves.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.ct.preprocess.interpolation import interpolate_bad_pixels, interpolate_gaps
from sinoflow.pipeline.ct.preprocess.plausibility import holes_in
from sinoflow.pipeline.ct.preprocess.robust import differences, robust_sigma
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import spread

SEGMENTS = 12
SURVEY_PIXELS = 1 << 25  # a larger scan is surveyed in part
RUN_VIEWS, RUN_ROWS = 8, 32
RUN_PIXELS = 1 << 19
SAMPLE_PIXELS = 1 << 18  # of a segment's single views; a larger frame gives every few rows


@dataclass(frozen=True)
class Survey:
    """The arrays are (row, channel) unless said. Their values are transmissions."""

    means: Array  # (segment, row, channel), with unmeasured rays filled in
    views_in_mean: float
    spread: Array  # the range over the scan
    jitter: Array  # the size of the noise from one view to the next
    in_holes: Array  # the share of the views in which the pixel lies in a wide gap
    is_bad: Array  # known to be bad, or never measured
    samples: Array  # (view, row, channel): single views, spread over the scan, in the `sample_rows`
    sample_rows: slice
    runs: Array  # (run, view, row, channel): consecutive views, in the `run_rows`
    run_rows: slice

    @property
    def is_noisy(self) -> bool:
        """Return whether the pixels have noise, as all measured ones do."""
        if self.runs.shape[1] < 5:
            return False
        fine, coarse = (np.nan_to_num(differences(self.runs, n, axis=1)) for n in (4, 2))
        return robust_sigma(fine) > 0.75 * robust_sigma(coarse) > 0

    def line_integrals(self, is_bad: Array) -> Array:
        """Return the segments' line integrals, with the bad pixels interpolated."""
        return np.asarray(-np.log(interpolate_bad_pixels(self.means.copy(), is_bad).clip(1e-6)))


def survey_of(
    read: Callable[[Array], Array], views: Array, angles_deg: Array, is_bad: Array
) -> Survey:
    """Return the survey of some rising views at these angles. read(views) gives transmissions."""
    by_angle = views[np.argsort((angles_deg - angles_deg.min()) % 360, kind="stable")]
    most = max(SURVEY_PIXELS // is_bad.size // SEGMENTS, RUN_VIEWS)
    # Of a long helix, each segment takes other turns.
    segments = [
        np.sort(part)[max(len(part) - most, 0) * n // (SEGMENTS - 1) :][:most]
        for n, part in enumerate(np.array_split(by_angle, min(SEGMENTS, len(views))))
    ]
    first_row = max((len(is_bad) - RUN_ROWS) // 2, 0)
    rows, length = slice(first_row, first_row + RUN_ROWS), min(len(views), RUN_VIEWS)

    sample_rows = slice(None, None, -(-is_bad.size // SAMPLE_PIXELS))
    # Each segment adds to these as it ends, as twelve of each would take much memory.
    low, high = np.full((2, *is_bad.shape), np.nan, np.float32)
    in_holes, lock = np.zeros(is_bad.shape, np.float32), threading.Lock()
    means, jitters = np.empty((2, len(segments), *is_bad.shape), np.float32)

    def summarise(number: int, segment: Array) -> Array:
        transmission = read(segment)
        finite = np.isfinite(transmission)
        if finite.all():
            mean, holes = transmission.mean(axis=0), np.zeros(is_bad.shape, np.float32)
        else:
            transmission[~finite] = np.nan
            with np.errstate(invalid="ignore"):
                mean = transmission.sum(axis=0, where=finite) / finite.sum(0, dtype=np.float32)
            holes = holes_in(~finite).mean(axis=0, dtype=np.float32)
        steps = np.diff(transmission[:RUN_VIEWS], 4, axis=0)
        means[number], jitters[number] = mean, np.nan_to_num(abs(steps)).sum(axis=0)
        with lock:
            np.fmin(low, np.fmin.reduce(transmission), out=low)
            np.fmax(high, np.fmax.reduce(transmission), out=high)
            in_holes[:] += holes * len(segment) / sum(map(len, segments))
        count = int(np.clip(SAMPLE_PIXELS // is_bad.size, 1, 4))
        return transmission[:: max(len(transmission) // count, 1)][:count, sample_rows].copy()

    samples = spread(summarise, list(enumerate(segments)))
    count = int(np.clip(RUN_PIXELS // (length * is_bad[rows].size), 1, len(views) // length))
    count = min(count, max(SURVEY_PIXELS // (4 * length * is_bad.size), 1))
    starts = ((np.arange(count) + 0.5) * (len(views) - length) / count).astype(int)
    runs = np.array([read(views[start : start + length])[:, rows].copy() for start in starts])
    unseen = ~np.isfinite(means)
    is_bad = is_bad | unseen.all(axis=0)
    return Survey(
        np.where(is_bad, 1, interpolate_gaps(np.where(unseen, 1, means), unseen & ~is_bad)),
        float(np.mean([len(segment) for segment in segments])),
        np.nan_to_num(high - low),
        np.median(jitters, axis=0, overwrite_input=True),
        in_holes,
        is_bad,
        np.concatenate(samples),
        sample_rows,
        np.where(np.isfinite(runs), runs, np.nan),
        rows,
    )
