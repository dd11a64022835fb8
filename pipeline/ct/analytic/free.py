"""This is an approximate filtered back-projection for views on any path, in any order.

Each view is filtered in two dimensions, by one over the number of views that measure each of its
frequencies. On a circle that is the ramp, and in laminography the ramp times the tilt's cosine. The
number is worked out at one point, and a cone beam gets FDK's weights about the ray through it.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from sinoflow.pipeline.ct.analytic.filtering import BATCH_VALUES, Filtering, Reader
from sinoflow.pipeline.ct.batches import gathered
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.projector.model import rays_through
from sinoflow.pipeline.ct.projector.posed.pair import PosedProjector
from sinoflow.pipeline.ct.vectors.directions import Directions
from sinoflow.pipeline.ct.vectors.poses import Poses, dot, unit
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import full
from sinoflow.pipeline.progress import Progress
from sinoflow.pipeline.solve.ramp import window_at

ANGLES = 180  # at which a view's filter is tabulated, over half a turn
# A ramp that is sampled in space has this share of a step at frequency 0, and so leaves no offset.
AT_ZERO = 2 / np.pi**2


def free_slab(
    geometry: Geometry,
    read: Reader,
    filtering: Filtering,
    progress: Progress,
    grid: Grid,
    whole: Grid,
) -> Array:
    """Return the (y, x, z) image of one slab of the `whole` grid, in 1/mm."""
    if (span := geometry.poses.mirrored_span) != (0, geometry.channels):
        read = partial(_read_widened, read, geometry.poses)
        geometry = geometry.cropped((0, geometry.rows), span)
    views, band = rays_through(geometry, np.arange(geometry.views), grid, np.inf)
    filters = _Filters.of(geometry.poses, filtering)

    def filtered(some: Array) -> Array:
        frames = read(some, slice(0, geometry.rows))
        own = list(map(filters.applied, frames, some.tolist()))
        return np.array(own)[:, :, slice(*band)] / np.float32(grid.voxel_mm3)

    image, shape = full(grid.columns_shape, 0), (geometry.channels, band[1] - band[0])
    batches = np.array_split(views, math.ceil(len(views) * math.prod(shape) / BATCH_VALUES))
    for n, batch in enumerate(own for own in batches if len(own)):
        progress(n, len(batches))
        poses = geometry.select(batch).cropped(band, (0, geometry.channels)).poses
        data = gathered(filtered, batch, shape, 8 * geometry.rows * geometry.channels)
        image += PosedProjector(poses, grid, whole).back(data)
        del data  # before the next batch is made
    return image


def _read_widened(read: Reader, poses: Poses, views: Array, rows: slice) -> Array:
    """Read an offset detector's views over their `mirrored_span`, weighted for the overlap.

    A ray counts twice, but shares that with the opposite view where both measure it.
    """
    (start, stop), own = poses.mirrored_span, poses.select(views)
    across = unit(poses.vectors[:, 2])
    axis = np.linalg.svd(across - across.mean(axis=0), full_matrices=False)[2][2]
    low, high = np.moveaxis(own.pixels_of(poses.focus_mm + np.outer([0, 1e-3], axis)), 1, 0)
    slopes = (high - low)[:, :1] / (high - low)[:, 1:]
    on_axis = low[:, :1] + slopes * (np.arange(poses.rows)[rows] + 0.5 - low[:, 1:])
    overlaps = on_axis.clip(0.5) if start < 0 else (on_axis - poses.channels).clip(None, -0.5)
    shares = (np.arange(poses.channels)[:, None] + 0.5 - on_axis[:, None]) / overlaps[:, None]
    weights = 1 + np.sin(np.pi / 2 * shares.clip(-1, 1), dtype=np.float32)
    return np.pad(read(views, rows) * weights, ((0, 0), (-start, stop - poses.channels), (0, 0)))


@dataclass(frozen=True)
class _Filters:
    """The filters of all views. Frequencies are in cycles a pixel, along channels and rows."""

    poses: Poses
    points_mm: Array  # at which each view's filter is worked out
    of_focus: Directions
    size: tuple[int, int]  # of a padded view
    #: Each frequency's angle, as an index, and half of its windowed length. There are two of each,
    #: as a frequency on an axis takes the mean of the filter on either side of it.
    angles: Array
    lengths: Array

    @classmethod
    def of(cls, poses: Poses, filtering: Filtering) -> "_Filters":
        from scipy.fft import fftfreq, next_fast_len, rfftfreq

        size = next_fast_len(2 * poses.channels, True), next_fast_len(2 * poses.rows, True)
        across, along = np.meshgrid(fftfreq(size[0]), rfftfreq(size[1]), indexing="ij")
        window = window_at(2 * np.maximum(abs(across), along), filtering.window, filtering.cutoff)
        sides = np.array([-AT_ZERO, AT_ZERO])[:, None, None]
        across = across + sides * (across == 0) / size[0]
        along_sides = np.where(abs(across) < 0.5 / size[0], AT_ZERO, sides)
        along = along + along_sides * (along == 0) / size[1]
        angles = np.round(np.arctan2(along, across) / np.pi * ANGLES).astype(np.int16) % ANGLES
        lengths = (np.hypot(across, along) * window / 2).astype(np.float32)
        focus_mm = poses.focus_mm
        points_mm, of_focus = poses.nearest_mm(focus_mm), Directions.at(poses, focus_mm)
        return cls(poses, points_mm, of_focus, size, angles, lengths)

    def applied(self, frame: Array, view: int) -> Array:
        """Return a (channel, row) view as it is to be projected back, times a voxel's volume."""
        from scipy.fft import irfft2, rfft2

        own, point_mm = self.poses.select(slice(view, view + 1)), self.points_mm[view]
        first, _, across, up = own.vectors[0]
        middle, area = own.directions_at(point_mm)[0], np.cross(across, up)
        # The weights before and after the filter, and a pixel's size at the point over its own.
        before, after, scale = 1.0, abs(area @ middle), 1.0
        if own.is_cone:
            corner = own.places_mm(np.full((1, 2), 0.5))[0, 0] - first
            channel, row = np.ix_(*(np.arange(n, dtype=np.float32) for n in frame.shape))
            rays = [
                float(corner[n]) + float(across[n]) * channel + float(up[n]) * row for n in range(3)
            ]
            ahead_mm = sum(rays[n] * float(middle[n]) for n in range(3))
            reach_mm = np.sqrt(sum(np.square(part) for part in rays))
            near_mm, before = float(np.linalg.norm(point_mm - first)), ahead_mm / reach_mm
            after = near_mm**2 * abs(float(area @ corner)) / (reach_mm * ahead_mm**2)
            scale = near_mm * abs(area @ middle / (area @ corner))
        spectrum = rfft2(self._padded(frame * before))
        gains = self._gains(view, scale * np.array([across, up]), middle)
        spectrum *= (self.lengths * gains[self.angles]).sum(axis=0)
        filtered = irfft2(spectrum, self.size, overwrite_x=True)[: frame.shape[0], : frame.shape[1]]
        return np.asarray(filtered * after, np.float32)

    def _gains(self, view: int, steps_mm: Array, middle: Array) -> Array:
        """Return the filter at each of the `ANGLES`, for a frequency of one cycle a pixel.

        `steps_mm` has the two steps between pixels, scaled to the view's point, and `middle` is the
        direction of the ray through that.
        """
        turns = np.arange(ANGLES) * np.pi / ANGLES
        on_detector = np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
        in_space = on_detector @ np.linalg.inv(np.vstack([steps_mm, middle])).T
        seen, point_mm = self.of_focus, self.points_mm[view]
        if (point_mm != self.poses.focus_mm).any():
            seen = Directions.at(self.poses, point_mm, seen.band_rad)
        least = 1 / (np.sqrt(2 * np.pi) * seen.band_rad)  # the view's own share
        density = np.maximum(seen.density(unit(in_space)), least)
        return np.asarray(np.sqrt(dot(in_space, in_space)) / density, np.float32)

    def _padded(self, frame: Array) -> Array:
        """Return a view that fades to 0 beyond its edges, so that a cut object leaves no rim."""
        padded = np.zeros(self.size, np.float32)
        channels, rows = frame.shape
        padded[:channels, :rows] = frame
        for values, count in (padded[:, :rows], channels), (padded.T, rows):
            spare = (len(values) - count) // 2
            angles = np.pi / 2 * (np.arange(spare, dtype=np.float32) + 1) / (spare + 1)
            fading = np.square(np.cos(angles))[:, None]
            values[count : count + spare] = values[count - 1] * fading
            values[len(values) - spare :] = values[0] * fading[::-1]
        return padded
