"""This module relates vectors to the regular scan that lies nearest to them."""

from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.ct.vectors.poses import Poses
from sinoflow.pipeline.grid import Array

PLAIN_PIXELS = 0.05  # vectors whose rays all lie this close to a regular scan's are taken as that
#: A nearly regular scan keeps within these limits.
NEAR_SHARE = 0.03  # the source strays by this share of its distance from the axis
NEAR_TURN_RAD = 0.1  # the detector turns by this angle
NEAR_SHIFT_SHARE = 0.1  # and it shifts by this share of its width


@dataclass(frozen=True, eq=False)
class Regular:
    """The numbers of a circle or a helix with a flat detector. They are those of a `Geometry`."""

    angles_deg: Array
    channel_mm: float
    row_mm: float
    source_to_axis_mm: float  # 0 for a parallel beam
    source_to_detector_mm: float
    channel_offset: float
    row_offset: float
    z_mm: Array
    source_shift_mm: Array

    def vectors(self, deviations: Array | None = None) -> Array:
        """Return the vectors of the scan with these deviations.

        A deviation is (4, 3), along the channels, the central ray and z of its regular view. It is
        added to the source, to where the central ray meets the detector, and to the two unit steps.
        """
        own = self.in_own_frames() + (0 if deviations is None else deviations)
        own[:, 2:] *= [[self.channel_mm], [self.row_mm]]
        own[:, 1] += self.channel_offset * own[:, 2] + self.row_offset * own[:, 3]
        vectors = own @ self._frames()
        vectors[:, self._first_place : 2, 2] += self.z_mm[:, None]
        return np.asarray(vectors)

    def deviations(self, vectors: Array) -> Array:
        """Return the deviations that give these vectors."""
        vectors = vectors.copy()
        vectors[:, self._first_place : 2, 2] -= self.z_mm[:, None]
        own = vectors @ self._frames().transpose(0, 2, 1)
        own[:, 1] -= self.channel_offset * own[:, 2] + self.row_offset * own[:, 3]
        own[:, 2:] /= [[self.channel_mm], [self.row_mm]]
        return np.asarray(own - self.in_own_frames())

    def in_own_frames(self) -> Array:
        """Return the (view, 4, 3) poses to which deviations are added, each in its view's frame."""
        own = np.tile(np.eye(3)[[1, 1, 0, 2]], (len(self.angles_deg), 1, 1))
        own[:, 1] *= self.source_to_detector_mm - self.source_to_axis_mm
        if self.source_to_axis_mm:
            own[:, 0] = self.source_shift_mm - self.source_to_axis_mm * own[:, 0]
        return own

    def tilted(self, deviations: Array | None, tilt_deg: float) -> Array:
        """Return the deviations with which the beam rises by an angle, about the axis's point."""
        cos, sin = np.cos(np.radians(tilt_deg)), np.sin(np.radians(tilt_deg))
        own = self.in_own_frames() + (0 if deviations is None else deviations)
        return np.asarray(own @ [[1, 0, 0], [0, cos, sin], [0, -sin, cos]] - self.in_own_frames())

    def is_near(self, deviations: Array, channels: int) -> bool:
        """Return whether the deviations are so small that the regular scan's formulas hold."""
        source, centre, across, up = np.linalg.norm(deviations, axis=2).max(axis=0, initial=0)
        most = NEAR_SHARE * self.source_to_axis_mm or 1 / channels
        is_placed = centre <= NEAR_SHIFT_SHARE * channels * self.channel_mm
        return bool(source <= most and is_placed and max(across, up) <= NEAR_TURN_RAD)

    @property
    def _first_place(self) -> int:
        """Return the index of a pose's first place. A parallel beam begins with a direction."""
        return 0 if self.source_to_axis_mm else 1

    def _frames(self) -> Array:
        """Return the (view, 3, 3) unit vectors along the channels, the central ray and z."""
        cos, sin = np.cos(np.radians(self.angles_deg)), np.sin(np.radians(self.angles_deg))
        zero = 0 * cos
        frames = np.array([[cos, sin, zero], [-sin, cos, zero], [zero, zero, zero + 1]])
        return np.moveaxis(frames, 2, 0)


def fitted(poses: Poses) -> tuple[Regular, Array | None]:
    """Return the regular scan that fits the poses, and their (view, 4, 3) deviations from it.

    The deviations are None if all rays lie within `PLAIN_PIXELS` of that scan's.
    """
    poses = poses if poses.is_cone else poses.through(np.zeros(3))
    first, _, across, _ = np.moveaxis(poses.vectors, 1, 0)
    of_beam = _azimuths_deg(first * (-1 if poses.is_cone else 1)) - 90
    nearest = _nearest(poses, of_beam)
    plain = [_nearest(poses, even) for even in _evened(of_beam)] + [nearest]
    if poses.is_cone:
        shifted = _nearest(poses, _azimuths_deg(across))
        shifts_mm = shifted.deviations(poses.vectors)[:, 0]
        if abs(shifts_mm).max() <= NEAR_SHARE * shifted.source_to_axis_mm:
            plain.append(replace(shifted, source_shift_mm=shifts_mm.round(9)))
    for regular in plain:
        if poses.apart_pixels(regular.vectors()) < PLAIN_PIXELS:
            return regular, None
    if not nearest.is_near(nearest.deviations(poses.vectors), poses.channels):
        # No circle fits. This one only has the right magnification, for the grid and the prior.
        near_mm, far_mm = poses.distances_mm() if poses.is_cone else (0.0, 0.0)
        nearest = replace(
            nearest,
            source_to_axis_mm=near_mm,
            source_to_detector_mm=max(far_mm, near_mm),
            channel_offset=0.0,
            row_offset=0.0,
            z_mm=np.full(len(of_beam), poses.focus_mm[2]),
        )
    return nearest, nearest.deviations(poses.vectors)


def upright_flips(poses: Poses) -> tuple[bool, bool]:
    """Return whether to reverse the rows and the channels, for a circle or a helix to fit.

    Many detectors count their rows downward. A path that is free either way is left as it is.
    """
    first, _, across, up = np.moveaxis(poses.vectors, 1, 0)
    rows_run_down = bool(up[:, 2].mean() < 0)
    channels_run_back = poses.is_cone and bool(np.cross(first, across)[:, 2].mean() < 0)
    flips = rows_run_down, channels_run_back
    if not any(flips):
        return False, False
    regular, deviations = fitted(poses.flipped(*flips))
    is_near = deviations is None or regular.is_near(deviations, poses.channels)
    return flips if is_near else (False, False)


def _azimuths_deg(directions: Array) -> Array:
    """Return the angles of (view, 3) directions about z, without jumps of a turn."""
    return np.unwrap(np.degrees(np.arctan2(directions[:, 1], directions[:, 0])), period=360)


def _evened(angles_deg: Array) -> list[Array]:
    """Return the angles in even steps: those of a whole number of views a turn, and the best.

    Views share their weights only if their angles agree to more digits than a text file keeps.
    """
    views = np.arange(len(angles_deg))
    if len(views) < 3 or abs(step_deg := np.polyfit(views, angles_deg, 1)[0]) < 1e-6:
        return []
    steps_deg = 360 / (round(360 / step_deg) or 1), step_deg
    return [round(np.mean(angles_deg - own * views), 6) + own * views for own in steps_deg]


def _nearest(poses: Poses, angles_deg: Array) -> Regular:
    """Return the circle or the helix with these angles that fits the poses best."""
    views, is_cone = len(angles_deg), poses.is_cone
    zeros = np.zeros(views)
    bare = Regular(angles_deg, 1, 1, 0, 0, 0, 0, zeros, np.zeros((views, 3)))
    in_own_frames = bare.deviations(poses.vectors) + bare.in_own_frames()
    source, centre, across, up = np.moveaxis(in_own_frames, 1, 0)

    def mean(values: Array) -> float:
        """Return the mean, without the digits that only rounding gave it."""
        return float(f"{np.mean(values):.9g}") if abs(np.mean(values)) > 1e-9 else 0.0

    channel_mm, row_mm = (mean(np.linalg.norm(own, axis=1)) for own in (across, up))
    near_mm = max(mean(-source[:, 1]), 1e-6) if is_cone else 0.0
    far_mm = max(near_mm + mean(centre[:, 1]), near_mm) if is_cone else 0.0
    heights_mm = (source if is_cone else centre)[:, 2]
    z_mm, steps = zeros + mean(heights_mm), np.diff(angles_deg)
    if views > 2 and np.ptp(angles_deg) > 180 and ((steps > 0).all() or (steps < 0).all()):
        line = np.polyval(np.polyfit(angles_deg, heights_mm, 1), angles_deg)
        if np.ptp(line) > max(10 * np.std(heights_mm - line), 0.01 * row_mm):
            z_mm = np.asarray(line, float)
    offsets = mean(centre[:, 0] / channel_mm), mean((centre[:, 2] - z_mm) / row_mm)
    return Regular(
        angles_deg, channel_mm, row_mm, near_mm, far_mm, *offsets, z_mm, bare.source_shift_mm
    )
