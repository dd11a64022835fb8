"""From the scan's own views to parallel rays, row by row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import kernel
from sinoflow.pipeline.parallel.cores import spread_range


@dataclass(frozen=True, eq=False)
class Parallel:
    """Views every π / `per_half_turn` from the scan's lowest angle on, on a centred detector.

    The ray of view φ that misses the axis by p was measured at θ = φ + γ, with p = R sin γ.
    """

    geometry: Geometry

    @cached_property
    def turned_rad(self) -> Array:
        return np.unwrap(np.radians(self.geometry.angles_deg))

    @cached_property
    def per_half_turn(self) -> int:
        return max(round(np.pi * (self.geometry.views - 1) / np.ptp(self.turned_rad)), 1)

    @cached_property
    def miss_mm(self) -> Array:
        geometry = self.geometry
        count = 2 * int(np.ceil(geometry.field_radius_mm / geometry.axis_channel_mm))
        return (np.arange(count) - (count - 1) / 2) * geometry.axis_channel_mm

    @cached_property
    def fan_rad(self) -> Array:
        if self.geometry.beam == "parallel":
            return np.zeros(len(self.miss_mm))
        return np.arcsin(np.clip(self.miss_mm / self.geometry.source_to_axis_mm, -0.99, 0.99))

    @cached_property
    def channel(self) -> Array:
        """Where on the real detector each ray lies."""
        geometry = self.geometry
        if geometry.beam == "parallel":
            return (self.miss_mm - geometry.across_mm(0)) / geometry.channel_mm
        return geometry.channel_at(self.fan_rad)

    def angle_rad(self, views: Array) -> Array:
        return np.asarray(self.turned_rad.min() + np.pi * views / self.per_half_turn)

    def source_z_mm(self, views: Array) -> Array:
        """(view, ray); NaN where the scan did not reach the angle."""
        order = np.argsort(self.turned_rad)
        angles_rad = self.angle_rad(views)[:, None] + self.fan_rad
        known = self.turned_rad[order], self.geometry.z_mm[order]
        return np.asarray(np.interp(angles_rad + 1e-9, *known, left=np.nan, right=np.nan))

    def rebin(self, views: Array, real: Array, data: Array, ends: bool = False) -> Array:
        """(view, row, ray), from the (view, channel, row) `data` of the views `real`.

        Rays beside the detector are zero, or with `ends` take the outermost channel's value.
        """
        order = np.argsort(self.turned_rad[real])
        angles_rad = self.angle_rad(views)[:, None] + self.fan_rad
        place = np.interp(angles_rad, self.turned_rad[real][order], np.arange(len(real)))
        channel = np.clip(self.channel, 0, self.geometry.channels - 1)
        out = np.empty((len(views), self.geometry.rows, len(channel)), np.float32)
        spread_range(_sample, len(views), data, order, place, channel, out)
        return out if ends else out * (abs(channel - self.channel) <= 0.5)


@kernel
def _sample(
    first: int, last: int, data: Array, order: Array, place: Array, channel: Array, out: Array
) -> None:
    """Linear between views; cubic (Catmull and Rom) between channels, which keeps it sharp."""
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
