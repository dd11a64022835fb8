"""Scans as (view, 4, 3) vectors, and slow obvious line integrals that share no product code."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from sinoflow.pipeline import Geometry, Shape


class Scan(NamedTuple):
    beam: str
    vectors: np.ndarray
    rows: int
    channels: int

    @property
    def geometry(self):
        return Geometry.from_vectors(self.beam, self.vectors.reshape(-1, 12), *self[2:])


def turned(pose, axes, *angles_deg):
    """One pose turned about some fixed axes in order, by each view's angles."""
    angles_deg = np.column_stack(np.broadcast_arrays(*angles_deg))
    return pose @ Rotation.from_euler(axes, angles_deg, degrees=True).as_matrix().transpose(0, 2, 1)


def facing(beam, channel_mm, row_mm, near_mm=150, beyond_mm=120):
    """The pose whose rays run along +y."""
    first = [0, -near_mm if beam == "cone" else 1, 0]
    return np.array([first, [0, beyond_mm, 0], [channel_mm, 0, 0], [0, 0, row_mm]], float)


def saddle(views=9):
    angles_deg, pose = np.arange(views) * 360 / views + 7, facing("cone", 2.1, 2.4)
    pose[2:] = turned(pose[2:], "xyz", 12, 20, -9)[0]
    vectors = turned(pose, "z", angles_deg)
    vectors[:, :2, 2] += np.cos(np.radians(2 * angles_deg))[:, None] * [60, -45]
    return Scan("cone", vectors, 44, 54)


def laminography(beam, views=9):
    pose = facing(beam, *((2.1, 2.4) if beam == "cone" else (1.2, 1.3)))
    return Scan(beam, turned(pose, "xz", 30, np.arange(views) * 360 / views + 5), 44, 54)


def tomosynthesis(views=7):
    vectors = np.tile([[0, 6, 260], [3, -2, -40], [1.5, 0, 0], [0, 1.3, 0]], (views, 1, 1))
    vectors[:, 0, 0] = np.linspace(-110, 90, views)
    return Scan("cone", vectors, 44, 58)


def rays_of(scan, count):
    """A point and the direction of count² rays a pixel, as (view, row, channel, ray, 3)."""
    first, centre, across, up = scan.vectors.transpose(1, 0, 2)[:, :, None, None, None]
    within = (np.indices((count, count)).reshape(2, -1, 1) + 0.5) / count
    rows = (np.arange(scan.rows) - scan.rows / 2)[:, None, None, None] + within[0]
    channels = (np.arange(scan.channels) - scan.channels / 2)[:, None, None] + within[1]
    points = centre + rows * up + channels * across
    directions = points - first if scan.beam == "cone" else first + 0 * points
    return points, directions / np.linalg.norm(directions, axis=-1, keepdims=True)


class Ellipsoid(NamedTuple):
    size_mm: tuple
    centre_mm: tuple
    rotation_deg: float
    mu_per_mm: float

    @property
    def shape(self):
        return Shape(shape="ellipsoid", **self._asdict())

    def integrals(self, points, directions):
        """It becomes the unit sphere, where a chord lies between the roots of a quadratic."""
        to_sphere = turned(np.eye(3), "z", self.rotation_deg)[0].T * 2 / self.size_mm
        start, run = (points - self.centre_mm) @ to_sphere, directions @ to_sphere
        a, b, c = (run * run).sum(-1), (start * run).sum(-1), (start * start).sum(-1) - 1
        return self.mu_per_mm * (2 * np.sqrt((b * b - a * c).clip(0)) / a).mean(axis=-1)
