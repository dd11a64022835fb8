"""This module tells which spatial frequencies a set of ray directions measures, and how often.

A view measures the frequencies that lie at right angles to its rays (the Fourier slice theorem).
"""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.ct.vectors.poses import Poses
from sinoflow.pipeline.grid import Array

MOST_VIEWS = 720  # an even sample of so many stands for all
NARROWEST_RAD, WIDEST_RAD = np.radians([1.5, 12])  # of the band that one view is taken to measure
NORMALS = 2000  # the directions of frequencies that are tested
COMPLETE = 0.01  # the share of the frequencies that a scan may miss


@dataclass(frozen=True, eq=False)
class Directions:
    """The (ray, 3) unit directions of the rays through one point.

    Each stands for `views_each` views, and measures the frequencies within `band_rad` of its plane.
    """

    units: Array
    views_each: float
    band_rad: float

    @classmethod
    def at(cls, poses: Poses, point_mm: Array, band_rad: float | None = None) -> "Directions":
        """Return the directions of the views that see a point, or of all if none does."""
        sample = poses.sample(MOST_VIEWS)
        sees = sample.sees(point_mm[None])[:, 0]
        units = sample.directions_at(point_mm)[sees | ~sees.any()]
        return cls(units, len(poses) / len(sample), band_rad or _band_rad(units))

    def density(self, frequencies: Array) -> Array:
        """Return the density of views at each of some (n, 3) unit frequencies, per radian."""
        off = np.arcsin((frequencies @ self.units.T).clip(-1, 1).astype(np.float32)) / self.band_rad
        total = np.exp(-0.5 * off**2).sum(axis=-1)
        return np.asarray(total * self.views_each / (np.sqrt(2 * np.pi) * self.band_rad))

    def missed(self) -> tuple[float, int]:
        """Return the share of the frequencies that no view measures, and their nearest axis."""
        # A Fibonacci spiral spreads the frequencies evenly over half of the sphere.
        heights = (np.arange(NORMALS) + 0.5) / NORMALS
        turns = np.arange(NORMALS) * np.pi * (3 - 5**0.5)
        radii = np.sqrt(1 - heights**2)
        normals = np.column_stack([radii * np.cos(turns), radii * np.sin(turns), heights])
        lacking = normals[abs(normals @ self.units.T).min(axis=1) > np.sin(self.band_rad)]
        return len(lacking) / NORMALS, int(np.square(lacking).sum(axis=0).argmax())


def _band_rad(units: Array) -> float:
    """Return a band that bridges the usual gap from a direction to the nearest other one."""
    apart_rad = np.arccos((units @ units.T).clip(-1, 1))
    nearest_rad = np.where(apart_rad > 1e-3, apart_rad, WIDEST_RAD).min(axis=1)
    return float(np.clip(0.75 * np.percentile(nearest_rad, 90), NARROWEST_RAD, WIDEST_RAD))
