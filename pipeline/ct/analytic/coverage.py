"""This module finds the arc that a circular scan covers, and each ray's weight in FBP."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.vectors.directions import COMPLETE, Directions
from sinoflow.pipeline.grid import Array

TURN = 2 * np.pi
WIDE_GAP = np.radians(20)


@dataclass(frozen=True, eq=False)
class Coverage:
    """The coverage of the circle by a scan's angles, which may come in any order and repeat.

    If the widest gap between them stands out from the others, it is the part that was not scanned.
    Lesser gaps are bridged by the views next to them.
    """

    geometry: Geometry

    @cached_property
    def _sorted(self) -> tuple[Array, Array, Array]:
        """Return the distinct angles in radians, each view's index in them, and each one's gap."""
        turns = np.round(self.geometry.angles_deg / 360 % 1, 7) % 1
        angles, which = np.unique(turns * TURN, return_inverse=True)
        return angles, which, np.diff(angles, append=angles[0] + TURN)

    @cached_property
    def is_partial(self) -> bool:
        """Return whether a part of the circle was not scanned, as in a short scan."""
        gaps = np.sort(self._sorted[2])
        return bool(len(gaps) < 2 or gaps[-1] > max(WIDE_GAP, 2.5 * gaps[-2]))

    @cached_property
    def _gaps(self) -> Array:
        """Return the gap after each angle, with the unscanned part counted as one usual step."""
        gaps = self._sorted[2].copy()
        if self.is_partial and len(gaps) > 1:
            gaps[gaps.argmax()] = np.median(np.delete(gaps, gaps.argmax()))
        return gaps

    @property
    def arc_rad(self) -> float:
        """Return the arc that the views cover, which is 2π for a full scan."""
        return float(self._gaps.sum())

    @property
    def needed_rad(self) -> float:
        """Return the least arc that measures every line in the field: half a turn plus the fan."""
        ends = self.geometry.fan_rad(np.array([0, self.geometry.channels - 1]))
        return float(np.pi + 2 * abs(ends).min())

    @cached_property
    def view_rad(self) -> Array:
        """Return the angular interval Δθ that each view stands for."""
        which = self._sorted[1]
        return np.asarray(((self._gaps + np.roll(self._gaps, 1)) / 2 / np.bincount(which))[which])

    def along_rad(self, angles_rad: Array) -> Array:
        """Return the angles as measured from the scan's start.

        The start lies half a step before the first view after the widest gap.
        """
        angles, _, gaps = self._sorted
        widest = gaps.argmax()
        start_rad = angles[(widest + 1) % len(angles)] - self._gaps[widest] / 2
        return np.asarray((angles_rad - start_rad) % TURN)

    def _in_arc(self, angles_rad: Array) -> Array:
        """Return a window that is 1 within the scanned arc and falls smoothly to 0 at its ends."""
        if not self.is_partial:
            return np.ones(np.shape(angles_rad))
        into = self.along_rad(angles_rad)
        taper = np.clip((self.arc_rad - np.pi) / 2, np.radians(2), np.radians(30))
        return _smooth_step(np.minimum(into, self.arc_rad - into) / taper)

    def _on_detector(self, across_mm: Array) -> Array:
        """Return a window that falls smoothly to 0 at the short side of an offset detector."""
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
        """Return whether the detector is so far off centre that one side sees more than the other.

        A short scan never counts as a half fan, since it has no opposite views to fill in from.
        """
        return abs(self.geometry.channel_offset) > 1.5 and self.arc_rad > 1.8 * np.pi

    def redundancy_weights(self, views: Array, channels: Array) -> Array:
        """Return (view, channel) weights that add up to 1 over the measurements of each line.

        Each ray's smooth window is divided by the sum of its own and that of the conjugate ray,
        which runs the other way (Noo et al. 2002). This covers short scans and offset detectors
        alike.
        """
        geometry = self.geometry
        angle = np.radians(geometry.angles_deg[views])[:, None]
        across_mm = geometry.across_mm(channels)
        own = self._in_arc(angle) * self._on_detector(across_mm)
        other = self._in_arc(angle + np.pi - 2 * geometry.fan_rad(channels))
        return np.asarray(own / np.maximum(own + other * self._on_detector(-across_mm), 1e-30))


def _smooth_step(share: Array) -> Array:
    return np.asarray(np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2)


def is_limited_arc(geometry: Geometry) -> bool:
    """Return whether a circle's views span clearly less than 180°, or a path misses as much."""
    if geometry.is_free:
        return Directions.at(geometry.poses, geometry.poses.focus_mm).missed()[0] > COMPLETE
    return not geometry.is_helical and Coverage(geometry).arc_rad < 0.95 * np.pi
