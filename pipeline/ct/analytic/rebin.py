"""This module rebins a scan's fan-beam views to parallel rays, row by row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import kernel
from sinoflow.pipeline.parallel.cores import spread_range


@dataclass(frozen=True, eq=False)
class ParallelRebinning:
    """Parallel views every π / `per_half_turn` from the lowest angle on, on a centred detector.

    The ray of view φ at the distance p from the axis was measured at the source angle θ = φ + γ,
    where p = R sin γ.
    """

    geometry: Geometry

    @cached_property
    def unwrapped_rad(self) -> Array:
        """Return the source angle θ of each measured view, without jumps of 2π."""
        return np.unwrap(np.radians(self.geometry.angles_deg))

    @cached_property
    def per_half_turn(self) -> int:
        """Return the number of parallel views in 180°, at about the scan's own angular step."""
        return max(round(np.pi * (self.geometry.views - 1) / np.ptp(self.unwrapped_rad)), 1)

    @cached_property
    def radial_mm(self) -> Array:
        """Return the signed distance p of each parallel ray from the axis."""
        geometry = self.geometry
        count = 2 * int(np.ceil(geometry.field_radius_mm / geometry.axis_channel_mm))
        return (np.arange(count) - (count - 1) / 2) * geometry.axis_channel_mm

    @cached_property
    def fan_rad(self) -> Array:
        """Return the fan angle γ at which each parallel ray was measured."""
        if self.geometry.beam == "parallel":
            return np.zeros(len(self.radial_mm))
        return np.arcsin(np.clip(self.radial_mm / self.geometry.source_to_axis_mm, -0.99, 0.99))

    @cached_property
    def channel(self) -> Array:
        """Return the fractional channel on which each parallel ray was measured."""
        geometry = self.geometry
        if geometry.beam == "parallel":
            return (self.radial_mm - geometry.across_mm(0)) / geometry.channel_mm
        return geometry.channel_at(self.fan_rad)

    def angle_rad(self, views: Array) -> Array:
        """Return the angle φ of the parallel views with these numbers."""
        return np.asarray(self.unwrapped_rad.min() + np.pi * views / self.per_half_turn)

    def source_z_mm(self, views: Array) -> Array:
        """Return the source's z for each (view, ray), or NaN where the scan lacks that angle."""
        order = np.argsort(self.unwrapped_rad)
        angles_rad = self.angle_rad(views)[:, None] + self.fan_rad
        known = self.unwrapped_rad[order], self.geometry.z_mm[order]
        return np.asarray(np.interp(angles_rad + 1e-9, *known, left=np.nan, right=np.nan))

    def rebin(self, views: Array, measured: Array, data: Array, ends: bool = False) -> Array:
        """Return parallel views as (view, row, ray).

        `data` is (view, channel, row), and holds the scan's views with the numbers `measured`. Rays
        beside the detector are zero, or with `ends` take the outermost channel's value.
        """
        order = np.argsort(self.unwrapped_rad[measured])
        angles_rad = self.angle_rad(views)[:, None] + self.fan_rad
        place = np.interp(angles_rad, self.unwrapped_rad[measured][order], np.arange(len(measured)))
        channel = np.clip(self.channel, 0, self.geometry.channels - 1)
        out = np.empty((len(views), self.geometry.rows, len(channel)), np.float32)
        spread_range(_sample, len(views), data, order, place, channel, out)
        return out if ends else out * (abs(channel - self.channel) <= 0.5)


@kernel
def _sample(
    first: int, last: int, data: Array, order: Array, place: Array, channel: Array, out: Array
) -> None:
    """Interpolate linearly between views, and cubically (Catmull and Rom) between channels.

    The cubic keeps the image sharp. `out` is (view, row, ray), of which the views from `first` up
    to `last` are written.
    """
    top = data.shape[1] - 1
    for view in range(first, last):
        for ray in range(len(channel)):
            v, c = int(place[view, ray]), int(channel[ray])
            s, t = np.float32(place[view, ray] - v), np.float32(channel[ray] - c)
            one, two = order[v], order[min(v + 1, len(order) - 1)]
            near = max(c - 1, 0), c, min(c + 1, top), min(c + 2, top)
            shares = (
                t * (t * (2 - t) - 1) / 2,
                (t * t * (3 * t - 5) + 2) / 2,
                t * (t * (4 - 3 * t) + 1) / 2,
                t * t * (t - 1) / 2,
            )
            for row in range(data.shape[2]):
                value = 0.0
                for k in range(4):
                    early = data[one, near[k], row]
                    value += shares[k] * (early + s * (data[two, near[k], row] - early))
                out[view, row, ray] = value
