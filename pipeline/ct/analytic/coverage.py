"""What a circular scan's angles cover, and how much each ray counts in FBP."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.grid import Array

TURN = 2 * np.pi
WIDE_GAP = np.radians(20)


@dataclass(frozen=True, eq=False)
class Coverage:
    """The angles on the circle, in any order and with repeats.

    The widest gap between them is the scan's open side if it stands out from the others. Lesser
    gaps are bridged by the views next to them.
    """

    geometry: Geometry

    @cached_property
    def _sorted(self) -> tuple[Array, Array, Array]:
        """The distinct angles, which of them each view has, and the gap after each."""
        turns = np.round(self.geometry.angles_deg / 360 % 1, 7) % 1
        angles, which = np.unique(turns * TURN, return_inverse=True)
        return angles, which, np.diff(angles, append=angles[0] + TURN)

    @cached_property
    def is_open(self) -> bool:
        gaps = np.sort(self._sorted[2])
        return bool(len(gaps) < 2 or gaps[-1] > max(WIDE_GAP, 2.5 * gaps[-2]))

    @cached_property
    def _gaps(self) -> Array:
        """The gaps, with the open side counted as one usual step."""
        gaps = self._sorted[2].copy()
        if self.is_open and len(gaps) > 1:
            gaps[gaps.argmax()] = np.median(np.delete(gaps, gaps.argmax()))
        return gaps

    @property
    def arc_rad(self) -> float:
        return float(self._gaps.sum())

    @property
    def needed_rad(self) -> float:
        """The least arc that measures every line in the field: half a turn plus the fan."""
        ends = self.geometry.fan_rad(np.array([0, self.geometry.channels - 1]))
        return float(np.pi + 2 * abs(ends).min())

    @cached_property
    def view_rad(self) -> Array:
        """The angle that each view stands for."""
        which = self._sorted[1]
        return np.asarray(((self._gaps + np.roll(self._gaps, 1)) / 2 / np.bincount(which))[which])

    def along_rad(self, angles_rad: Array) -> Array:
        """From the scan's start, half a step before the first view after the widest gap."""
        angles, _, gaps = self._sorted
        widest = gaps.argmax()
        start_rad = angles[(widest + 1) % len(angles)] - self._gaps[widest] / 2
        return np.asarray((angles_rad - start_rad) % TURN)

    def _in_arc(self, angles_rad: Array) -> Array:
        """1 within the scan, falling smoothly to 0 at its ends."""
        if not self.is_open:
            return np.ones(np.shape(angles_rad))
        into = self.along_rad(angles_rad)
        taper = np.clip((self.arc_rad - np.pi) / 2, np.radians(2), np.radians(30))
        return _smooth_step(np.minimum(into, self.arc_rad - into) / taper)

    def _on_detector(self, across_mm: Array) -> Array:
        """Likewise across a detector so far off centre that one side sees what the other cannot."""
        geometry = self.geometry
        if not self.is_half_fan:
            return np.ones(np.shape(across_mm))
        low_mm, high_mm = geometry.across_mm(np.array([-0.5, geometry.channels - 0.5]))
        short_mm = max(min(-low_mm, high_mm), 1e-6 * geometry.channel_mm)
        taper_mm = min(2 * short_mm, max(2 * abs(low_mm + high_mm), 16 * geometry.channel_mm))
        inward_mm = across_mm - low_mm if -low_mm < high_mm else high_mm - across_mm
        return _smooth_step(inward_mm / taper_mm)

    @property
    def is_half_fan(self) -> bool:
        """A short scan is never one: it has no opposite views to fill in from."""
        return abs(self.geometry.channel_offset) > 1.5 and self.arc_rad > 1.8 * np.pi

    def redundancy(self, views: Array, channels: Array) -> Array:
        """(view, channel) weights that add up to 1 over the measurements of each line.

        Each ray's smooth window is divided by the sum of its own and that of the ray that runs
        the other way (Noo et al. 2002). This covers short scans and offset detectors alike.
        """
        geometry = self.geometry
        angle = np.radians(geometry.angles_deg[views])[:, None]
        across_mm = geometry.across_mm(channels)
        own = self._in_arc(angle) * self._on_detector(across_mm)
        other = self._in_arc(angle + np.pi - 2 * geometry.fan_rad(channels))
        return np.asarray(own / np.maximum(own + other * self._on_detector(-across_mm), 1e-30))


def _smooth_step(share: Array) -> Array:
    return np.asarray(np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2)
