"""A framing relates the pixels that are reconstructed to the spec's whole detector."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.geometry import Geometry, geometry_with
from sinoflow.pipeline.grid import Array


@dataclass(frozen=True)
class Framing:
    """The effect of cropping, binning and tilt on the views and on the channel offset.

    Positions are (row, channel) among the binned pixels that are read. An *upright* view is one
    that has been resampled to undo the detector's tilt. More rows are read than it has.
    """

    bin: tuple[int, int] = (1, 1)
    crop_offset: float = 0.0  # the kept channels' offset, where the whole detector's is 0
    find_offset: bool = False
    tilt_deg: float = 0.0
    pivot: tuple[float, float] = (0.0, 0.0)  # the middle of the whole detector
    corner: tuple[int, int] = (0, 0)  # the first pixel of an upright view
    flips: tuple[bool, bool] = (False, False)  # whether the spec's vectors run the other way

    def spec_offset(self, offset: float) -> float:
        """Convert the kept channels' offset to `geometry.channel_offset` as a spec gives it."""
        return round((offset - self.crop_offset) * self.bin[1], 9) + 0.0

    def kept_offset(self, spec_offset: float) -> float:
        """Convert a spec's `geometry.channel_offset` to the offset of the kept channels."""
        return spec_offset / self.bin[1] + self.crop_offset

    def upright(self, frames: Array, geometry: Geometry) -> Array:
        """Resample (frame, row, channel) as the geometry's upright pixels would have seen it.

        A pixel beyond the rows that were read takes the nearest value in its upright column.
        """
        if not self.tilt_deg:
            return frames
        rows, channels = np.arange(geometry.rows)[:, None], np.arange(geometry.channels)
        ends = self._source(geometry, np.array([[0], [1]]), channels)[0]
        lowest, highest = (
            (row - ends[0]) / (ends[1] - ends[0]) for row in (0, frames.shape[1] - 1)
        )
        places = np.array(self._source(geometry, np.clip(rows, lowest, highest), channels))
        return np.array(
            [ndimage.map_coordinates(frame, places, order=1, mode="nearest") for frame in frames]
        )

    def axis_channels(self, geometry: Geometry, rows: int) -> Array:
        """Return the channel onto which the axis projects, in each of the rows that are read."""
        upright = np.array((geometry.channels - 1) / 2 - geometry.channel_offset)
        (low, high), (first, second) = self._source(geometry, np.arange(2), upright)
        return np.asarray(first + (np.arange(rows) - low) * (second - first) / (high - low))

    def source_rows(self, geometry: Geometry, rows: tuple[int, int]) -> tuple[int, int]:
        """Return the rows to read for a band of upright rows. They may pass the detector's ends."""
        if not self.tilt_deg:
            return rows
        corners = np.array([[rows[0]], [rows[1] - 1]]), np.array([0, geometry.channels - 1])
        places = self._source(geometry, *corners)[0]
        return math.floor(places.min()), math.ceil(places.max()) + 1

    def starting_at(self, read_row: int, upright_row: int) -> "Framing":
        """Return the framing of frames and of upright views that begin at other rows."""
        return replace(
            self,
            pivot=(self.pivot[0] - read_row, self.pivot[1]),
            corner=(self.corner[0] + upright_row - read_row, self.corner[1]),
        )

    def flipped(self, whole: Geometry) -> Geometry:
        """Return the spec's whole detector with its pixels in the order in which they are read."""
        return geometry_with(whole.poses.flipped(*self.flips)) if any(self.flips) else whole

    def to_whole(self, geometry: Geometry) -> Array:
        """Return the matrix from an upright view's four vectors to those of the whole detector."""
        pitches_mm = np.array([geometry.channel_mm, geometry.row_mm])
        cos, sin = np.cos(np.radians(self.tilt_deg)), np.sin(np.radians(self.tilt_deg))
        own_pitches_mm = pitches_mm / self.bin[::-1] * np.where(self.flips[::-1], -1, 1)
        matrix, middle = np.eye(4), np.subtract(self.pivot, self.corner)[::-1]
        matrix[1, 2:] = middle - (np.array([geometry.channels, geometry.rows]) - 1) / 2
        matrix[2:, 2:] = own_pitches_mm[:, None] * [[cos, sin], [-sin, cos]] / pitches_mm
        return matrix

    def whole_vectors(self, geometry: Geometry) -> Array:
        """Return the (view, 12) vectors of the spec's whole detector, from the upright views'."""
        return np.asarray(self.to_whole(geometry) @ geometry.poses.vectors).reshape(-1, 12)

    def _source(self, geometry: Geometry, row: Array, channel: Array) -> tuple[Array, Array]:
        """Return the row and the channel at which the tilted detector sees an upright pixel."""
        cos, sin = np.cos(np.radians(self.tilt_deg)), np.sin(np.radians(self.tilt_deg))
        up_mm = (row + self.corner[0] - self.pivot[0]) * geometry.row_mm
        across_mm = (channel + self.corner[1] - self.pivot[1]) * geometry.channel_mm
        return (
            self.pivot[0] + (cos * up_mm - sin * across_mm) / geometry.row_mm,
            self.pivot[1] + (sin * up_mm + cos * across_mm) / geometry.channel_mm,
        )


def framed(
    whole: Geometry, kept: list[tuple[int, int]], bin: tuple[int, int], tilt_deg: float
) -> tuple[Geometry, Framing]:
    """Return the geometry of the kept and binned pixels once they are upright, and their framing.

    A tilt carries a crop that is off centre sideways. The upright channels follow it, in whole
    steps, so that they cover what was kept.
    """
    centred = replace(whole, channel_offset=0.0, row_offset=0.0).cropped(*kept).binned(*bin)
    up_mm, across_mm = (
        centred.row_offset * centred.row_mm,
        centred.channel_offset * centred.channel_mm,
    )
    cos, sin = np.cos(np.radians(tilt_deg)), np.sin(np.radians(tilt_deg))
    shift = round(((cos - 1) * across_mm - sin * up_mm) / centred.channel_mm)
    pivot = (
        (centred.rows - 1) / 2 - centred.row_offset,
        (centred.channels - 1) / 2 - centred.channel_offset,
    )
    geometry = whole.cropped(*kept).binned(*bin)
    geometry = geometry.cropped((0, geometry.rows), (shift, geometry.channels + shift))
    crop_offset = centred.channel_offset + shift
    return geometry, Framing(bin, crop_offset, whole.offset_is_auto, tilt_deg, pivot, (0, shift))
