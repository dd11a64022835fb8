"""This module resamples views as another detector would have seen them, from the same source.

To *straighten* a nearly regular scan is to resample it onto its own circle or helix. That serves
FBP, and the methods and detectors that the posed kernels do not.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry, fits_vectors
from sinoflow.pipeline.ct.vectors.poses import Poses
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import inline, kernel
from sinoflow.pipeline.parallel.cores import spread_range

REACH = 2  # pixels on each side that the interpolation reads


def straight(geometry: Geometry) -> Geometry:
    """Return a posed scan's circle or helix, with the sources where they really are."""
    if geometry.deviations is None:
        return geometry
    shifts_mm = geometry.deviations[:, 0] * (geometry.beam != "parallel")
    return replace(
        geometry, source_shift_mm=(geometry.source_shift_mm + shifts_mm).round(9), deviations=None
    )


def projectable(geometry: Geometry) -> Geometry:
    """Return a scan with its poses if vectors can describe them, and else `straight`."""
    return geometry if fits_vectors(geometry) else straight(geometry)


def homographies(measured: Poses, wanted: Poses) -> Array:
    """Return the (view, 3, 3) matrices from a wanted pixel (channel, row, 1) to a measured one."""
    corner = wanted.places_mm(np.zeros((1, 2)))
    plane = np.concatenate([wanted.vectors[:, 2:], corner], axis=1).transpose(0, 2, 1)
    matrices = measured.matrices[:, :, :3] @ plane
    matrices[:, :, 2] += measured.matrices[:, :, 3]
    return np.asarray(matrices)


def resampled(views: Array, matrices: Array, shape: tuple[int, int] | None = None) -> Array:
    """Return (view, channel, row) data at the wanted pixels, by cubic convolution (Keys 1981).

    `shape` is the wanted channels and rows. Beyond the detector's edges, the nearest value holds.
    """
    views = np.ascontiguousarray(views, np.float32)
    out = np.empty((len(views), *(shape or views.shape[1:])), np.float32)
    spread_range(_resample, len(views), views, np.ascontiguousarray(matrices[: len(views)]), out)
    return out


def straightened_rays(
    geometry: Geometry, read: Callable[[Array, slice], Array], views: Array, rows: slice
) -> Array:
    """Return (view, channel, row) rays of `straight(geometry)`, from the posed scan's `read`."""
    own, channels = geometry.select(views), (0, geometry.channels)
    wanted = straight(own).cropped((rows.start, rows.stop), channels).poses
    heights = own.poses.pixels_of(wanted.places_mm(wanted.corners))[:, :, 1]
    first = int(np.clip(heights.min() - REACH - 1, 0, geometry.rows - 1))
    stop = int(np.clip(heights.max() + REACH + 2, first + 1, geometry.rows))
    matrices = homographies(own.cropped((first, stop), channels).poses, wanted)
    return resampled(read(views, slice(first, stop)), matrices, (wanted.channels, wanted.rows))


@inline
def _taps(place: float, size: int) -> tuple[int, tuple[float, float, float, float]]:
    """Return the pixel before a place, and the weights of the four around it."""
    place = min(max(place - 0.5, 0.0), size - 1.0) if place == place else 0.0
    t = place - int(place)
    s = 1 - t
    weights = (
        -0.5 * t * s * s,
        1 + t * t * (1.5 * t - 2.5),
        1 + s * s * (1.5 * s - 2.5),
        -0.5 * s * t * t,
    )
    return int(place), weights


@kernel
def _resample(first: int, stop: int, views: Array, matrices: Array, out: Array) -> None:
    """Fill views `first` up to `stop` of `out`. Both arrays are contiguous (view, channel, row)."""
    _, channels, rows = views.shape
    for view in range(first, stop):
        m, own = matrices[view], views[view]
        for channel in range(out.shape[1]):
            for row in range(out.shape[2]):
                u, v = channel + 0.5, row + 0.5
                depth = m[2, 0] * u + m[2, 1] * v + m[2, 2]
                c, across = _taps((m[0, 0] * u + m[0, 1] * v + m[0, 2]) / depth, channels)
                r, along = _taps((m[1, 0] * u + m[1, 1] * v + m[1, 2]) / depth, rows)
                below, above, top = max(r - 1, 0), min(r + 1, rows - 1), min(r + 2, rows - 1)
                total = 0.0
                for n in range(4):
                    line = min(max(c + n - 1, 0), channels - 1)
                    value = along[0] * own[line, below] + along[1] * own[line, r]
                    total += across[n] * (
                        value + along[2] * own[line, above] + along[3] * own[line, top]
                    )
                out[view, channel, row] = total
