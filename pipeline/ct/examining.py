"""This module reads every corrected view once, for its outline and for its conjugate rays."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sinoflow.pipeline.ct.batches import in_batches
from sinoflow.pipeline.ct.checks import axis
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import Outline
from sinoflow.pipeline.ct.preprocess.offset import (
    ConjugateMismatch,
    mismatch_of,
    mismatches_of,
    row_bands,
)
from sinoflow.pipeline.ct.sinogram import Reader
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.progress import Progress


@dataclass(frozen=True)
class Examined:
    """The outline of a circle's or a helix's views, and where their conjugate rays put the axis."""

    outline: Outline
    mismatch: ConjugateMismatch
    bands: list[tuple[float, ConjugateMismatch]]  # the same for bands of rows, to show a lean
    best: float | None  # the channel offset at which the rays agree best, if one stands out

    @classmethod
    def of(
        cls, geometry: Geometry, read: Reader, is_measured: Array, progress: Progress
    ) -> "Examined":
        """Read every view once. Those outside the mask `is_measured` count only in the outline."""
        weights = row_bands(geometry)[:, : 0 if geometry.is_helical else None]
        outline, means = _summaries(geometry, read, weights, progress)
        bands: list[tuple[float, ConjugateMismatch]] = []
        if geometry.is_helical:
            whole, sums = partial(whole_views, geometry, read), outline.by_channel.sum(axis=1)
            mismatch = mismatch_of(geometry, whole, sums, is_measured)
        else:
            means = means if is_measured.all() else means[is_measured]
            mismatch, bands = mismatches_of(geometry.select(np.flatnonzero(is_measured)), means)
        return cls(outline, mismatch, bands, axis.found_offset(mismatch))

    def lean_deg(self) -> tuple[float, float]:
        """Return the tilt that sets the axis upright, and the channels by which it moves an end."""
        if self.best is None:
            return 0.0, 0.0
        return axis.found_lean_deg(self.mismatch.geometry, self.bands, self.best)


def whole_views(geometry: Geometry, read: Reader, views: Array) -> Array:
    """Return the (view, channel, row) line integrals of some views."""
    return read(["line_integrals"], views, slice(0, geometry.rows))[0]


def outline_of(geometry: Geometry, read: Reader, progress: Progress) -> Outline:
    """Return the outline alone, of a scan on any path."""
    return _summaries(geometry, read, np.zeros((geometry.rows, 0), np.float32), progress)[0]


def _summaries(
    geometry: Geometry, read: Reader, weights: Array, progress: Progress
) -> tuple[Outline, Array]:
    """Return the outline, and the (view, channel, band) means under (row, band) weights."""
    count, rows, channels = geometry.shape
    outline = Outline(np.empty((count, channels), np.float32), np.empty((count, rows), np.float32))
    means, done = np.empty((count, channels, weights.shape[1]), np.float32), [0]

    def summarise(some: slice) -> None:
        progress(count / 2 + done[0], 1.5 * count)
        line_integrals = whole_views(geometry, read, np.arange(count)[some])
        own = Outline.of(line_integrals.transpose(0, 2, 1))
        outline.by_channel[some], outline.by_row[some] = own.by_channel, own.by_row
        means[some] = line_integrals @ weights
        done[0] += len(line_integrals)

    in_batches(summarise, count, rows * channels)
    return outline, means
