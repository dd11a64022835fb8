"""A trial is a tiny least-squares reconstruction, which shows whether any image explains the data.

It has no prior and does not depend on `[recon]`, so its verdict holds for every method.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.preprocess.offset import ConjugateMismatch
from sinoflow.pipeline.ct.projector.slab import SlabProjector, max_radius_mm
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.cores import using_cores

CHANNELS, VIEWS, ROWS = 36, 60, 4
ITERATIONS = 16
FEWEST_VIEWS, FEWEST_CHANNELS = 8, 24
STEEPEST_CONE_RAD = np.radians(2)


@dataclass(frozen=True)
class Trial:
    """A few of a scan's views in coarse pixels: one slice of a circle, or a piece of a helix."""

    views: Array  # among those of the mismatch that it was made from
    merged: tuple[int, int]  # rows and channels in each pixel
    data: Array  # line integrals, as (view, channel, row)
    is_truncated: bool

    @classmethod
    def of(cls, mismatch: ConjugateMismatch) -> "Trial | None":
        """Return the trial of the mismatch's data, or None if they are too few or too steep."""
        geometry, data = mismatch.geometry, mismatch.data
        if geometry.views < FEWEST_VIEWS or geometry.channels < FEWEST_CHANNELS:
            return None
        merged = max(geometry.rows // ROWS, 1), max(round(geometry.channels / CHANNELS), 1)
        if geometry.is_helical:
            views = np.arange(0, geometry.views, -(-geometry.views // (3 * VIEWS // 2)))
            data = _binned(data[views], 1, merged[0])
        else:
            views = np.argsort(np.unwrap(geometry.angles_deg, period=360))
            views = views[np.unique(np.linspace(0, len(views) - 1, VIEWS).astype(int))]
            data = data[views]
            if geometry.beam == "cone":
                nearest_mm = abs(geometry.height_mm(np.arange(geometry.rows))).min()
                if nearest_mm > STEEPEST_CONE_RAD * geometry.source_to_detector_mm:
                    return None
            data = data.mean(axis=1, keepdims=True)
        ends = ndimage.uniform_filter1d(data[:, :, [0, -1]], 5, axis=0)
        is_truncated = bool(ends.max() > 0.05 * data.max())
        data = ndimage.gaussian_filter1d(_binned(data, 2, merged[1]), 1, axis=2, mode="nearest")
        return cls(views, merged, np.ascontiguousarray(data.transpose(0, 2, 1)), is_truncated)

    def unexplained(self, geometry: Geometry, data: Array | None = None) -> float:
        """Return the rms of the residual, without its noise, over that of the line integrals.

        `geometry` has the mismatch's views. `data` takes the place of the trial's own.
        """
        data = self.data if data is None else data.astype(np.float32)
        with using_cores(1):  # the problem is too small to share
            residual = _residual(self._projector(geometry), data)
        # Noise is unlike from one view to the next, so it drops out of this product.
        # The median passes over the few views in which a dense plate lets nothing through.
        power = np.median(np.mean(residual[1:] * residual[:-1], axis=(1, 2), dtype=float))
        return float(np.sqrt(max(power, 0) / (np.mean(np.square(data, dtype=float)) + 1e-300)))

    def _projector(self, whole: Geometry) -> SlabProjector:
        geometry = whole.select(self.views).binned(*self.merged)
        geometry = replace(
            geometry, source_shift_mm=whole.source_shift_mm.mean(axis=0) * [[1, 1, 0]]
        )
        if not whole.is_helical:
            geometry = replace(geometry, rows=1, row_offset=0, z_mm=np.zeros(1))
            geometry = replace(geometry, beam="fan") if whole.beam == "cone" else geometry
        radius_mm = geometry.field_radius_mm * (2 if self.is_truncated else 1.05)
        radius_mm = min(radius_mm, max_radius_mm(geometry))
        side = min(round(2 * radius_mm / geometry.axis_channel_mm), 2 * CHANNELS)
        low_mm, high_mm = geometry.z_span_mm(radius_mm)
        low, high = float(low_mm.min()), float(high_mm.max())
        slices = int(np.clip(round((high - low) / geometry.axis_row_mm), 1, 16))
        voxel_mm = 2 * radius_mm / side, 2 * radius_mm / side, (high - low) / slices
        grid = Grid((side, side, slices), voxel_mm, (0, 0, (low + high) / 2))
        return SlabProjector.whole(geometry, grid)


def _binned(data: Array, axis: int, size: int) -> Array:
    count = data.shape[axis] // size
    kept = data.take(np.arange(count * size), axis)
    return np.asarray(
        kept.reshape(*data.shape[:axis], count, size, *data.shape[axis + 1 :]).mean(axis + 1)
    )


def _residual(projector: SlabProjector, data: Array) -> Array:
    """Return what conjugate gradients leave of the data (CGLS; Hestenes and Stiefel 1952)."""
    residual = data / np.float32(max(float(abs(data).max()), 1e-30))
    scale = np.float32(1 / projector.grid.voxel_mm[0])
    direction, last = np.zeros(projector.grid.columns_shape, np.float32), 1.0
    for _ in range(ITERATIONS):
        gradient = projector.back(residual) * scale
        power = float(np.square(gradient, dtype=float).sum())
        direction, last = gradient + np.float32(power / last) * direction, power
        change = projector.forward(direction) * scale
        if not (power > 0 and change.any()):
            break
        residual -= np.float32(power / np.square(change, dtype=float).sum()) * change
    return np.asarray(residual * abs(data).max())
