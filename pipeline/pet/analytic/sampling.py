"""Where a scanner's lines lie in a regular sinogram, and the interpolation onto that.

A line runs along (cos φ, sin φ) at the offset s = y cos φ − x sin φ from the axis, with 0 ≤ φ < π.
Lines of any type that fall into one *cell* of the sinogram are pooled. Their mean places are then
joined into triangles, which corrects the arc and bridges the gaps between blocks in one step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.checks.field import WIDEST_GAP_DEG
from sinoflow.pipeline.pet.geometry.boxes import DEPTH, HALF_DEPTH, box_vectors
from sinoflow.pipeline.pet.geometry.detector import Detector
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner

WIDE_GAP_DEG = 15  # wider ones leave streaks
LEVER = 0.5  # of the field's radius: a step of angle counts as the arc at this distance


class MissingAngles(InputError):
    """The lines leave out so many directions that FBP has no image."""


class Chords(NamedTuple):
    """The pairs of one type as seen along z. Each array is (pair,)."""

    angle_rad: Array
    offset_mm: Array
    length_mm: Array
    """From end a to end b, and negative if that is against the direction φ."""
    nearest: Array
    """The share of the way from a to b at which the line is nearest to the axis."""

    @classmethod
    def of(cls, ends: Array, centre_mm: Array, views: int) -> "Chords":
        """Return the chords between the apertures' mean points of interaction."""
        start, stop = ((ends[:, :, :2] - centre_mm[:2]) @ np.array([1, 1j])).T
        step, early_rad = stop - start, np.pi / views / 4  # a ring has lines at each half step
        angle_rad = (np.angle(step) + early_rad) % np.pi - early_rad
        turn = np.exp(-1j * angle_rad)
        return cls(angle_rad, (start * turn).imag, (step * turn).real, -(start / step).real)


@dataclass(frozen=True)
class Sampling:
    """The regular sinograms: their views, their radial bins, and their slices along z."""

    views: int
    step_mm: float
    """From one radial bin to the next. The middle bin lies on the axis."""
    radius_mm: float
    first_z_mm: float
    slice_mm: float
    slices: int

    @classmethod
    def of(cls, lines: Sequence[Lines], radius_mm: float) -> "Sampling":
        """Return samples half a pitch apart, of the coarsest crystals that the lines join."""
        arrays = [d for own in lines for d in (own.b, own.a)]
        step_mm, slice_mm = (max(d.crystal_mm[axis] for d in arrays) / 2 for axis in (0, 1))
        z_mm = np.concatenate([d.rings_z_mm for d in arrays])
        ring_mm = max(arrays, key=lambda d: d.crystal_mm[1]).rings_z_mm[0]
        first_mm = ring_mm - slice_mm * round((ring_mm - z_mm.min()) / slice_mm)
        slices = round((z_mm.max() - first_mm) / slice_mm) + 1
        return cls(lines[0].views, step_mm, radius_mm, float(first_mm), slice_mm, slices)

    @property
    def bins(self) -> int:
        """The number of radial bins, which is odd."""
        return 2 * math.ceil(self.radius_mm / self.step_mm) + 1

    @property
    def angles_rad(self) -> Array:
        """The direction of each view."""
        return (np.arange(self.views) + 0.25) * np.pi / self.views

    @property
    def offsets_mm(self) -> Array:
        """The offset of each radial bin."""
        return (np.arange(self.bins) - self.bins // 2) * self.step_mm

    @property
    def z_mm(self) -> Array:
        """The z of each slice."""
        return self.first_z_mm + np.arange(self.slices) * self.slice_mm

    def cells(self, chords: Chords) -> Array:
        """Return the cell of each chord as view × bins + bin, or −1 if it does not cross."""
        view = (chords.angle_rad / np.pi * self.views + 0.25).astype(int).clip(0, self.views - 1)
        at = np.rint(chords.offset_mm / self.step_mm).astype(int) + self.bins // 2
        crosses = (at >= 0) & (at < self.bins) & (chords.nearest > 0) & (chords.nearest < 1)
        return np.where(crosses, view * self.bins + at, -1)


def is_enclosed(detector: Detector, scanner: Scanner) -> bool:
    """Return whether an array lies mostly inside the others, where activity can be behind it."""

    def faces_mm(array: Detector, side: int) -> Array:
        outward_mm = box_vectors(array.columns, DEPTH) * array.columns[:, [HALF_DEPTH]]
        return (array.columns[:, :3] + side * outward_mm)[:, :2]

    others = [faces_mm(other, -1) for other in scanner.detectors if other is not detector]
    if not others:
        return False
    try:
        walls = ConvexHull(np.concatenate(others)).equations
    except QhullError:  # one flat panel encloses nothing
        return False
    outside_mm = (faces_mm(detector, 1) @ walls[:, :2].T + walls[:, 2]).max(axis=1)
    return bool(np.median(outside_mm) < -detector.crystal_mm[2])


def interpolation(
    sampling: Sampling, angle_rad: Array, offset_mm: Array, named: str
) -> tuple[csr_array, list[str]]:
    """Return the (view × bin, sample) matrix of linear interpolation, and warnings about gaps.

    Raise an InputError if the samples leave out too many angles. `named` names their types.
    """
    lever_mm, count = LEVER * sampling.radius_mm, len(angle_rad)
    # Half a turn on, a line comes again with its offset reversed.
    points = np.concatenate(
        [
            np.stack([lever_mm * (angle_rad + n * np.pi), (-1) ** n * offset_mm], 1)
            for n in (0, -1, 1)
        ]
    )
    wanted = np.stack(
        np.meshgrid(lever_mm * sampling.angles_rad, sampling.offsets_mm, indexing="ij"), axis=-1
    ).reshape(-1, 2)
    apart_mm, nearest = KDTree(points).query(wanted)
    # A sample at the opposite offset is one at this offset, half a turn on.
    turn_rad, gaps_deg = angle_rad + np.pi * (offset_mm < 0), np.empty(sampling.bins)
    for n, at_mm in enumerate(abs(sampling.offsets_mm)):
        near_rad = turn_rad[abs(abs(offset_mm) - at_mm) <= sampling.step_mm]
        period = 2 * np.pi if at_mm > sampling.step_mm else np.pi
        near_rad = np.sort(near_rad % period) if len(near_rad) else np.zeros(1)
        gaps_deg[n] = np.degrees(np.diff(near_rad, append=near_rad[0] + period).max())
    warnings = _about_gaps(gaps_deg, abs(sampling.offsets_mm), sampling.radius_mm, named)
    is_near = abs(points[:, 0] / lever_mm - np.pi / 2) < np.radians(90 + 2 * WIDEST_GAP_DEG)
    triangles = Delaunay(points[is_near])
    found = triangles.find_simplex(wanted)
    transforms = triangles.transform[found]
    two = np.einsum("nij,nj->ni", transforms[:, :2], wanted - transforms[:, 2])
    weights = np.column_stack([two, 1 - two.sum(axis=1)])
    corners = np.flatnonzero(is_near)[triangles.simplices[found]]
    beyond = (found < 0) | ~np.isfinite(weights).all(axis=1)
    corners[beyond], weights[beyond] = nearest[beyond, None], 0
    weights[beyond & (apart_mm < 2 * sampling.step_mm), 0] = 1
    places = np.repeat(np.arange(len(wanted)), 3), corners.ravel() % count
    return csr_array((weights.ravel().astype(np.float32), places), (len(wanted), count)), warnings


def _about_gaps(gaps_deg: Array, offsets_mm: Array, radius_mm: float, named: str) -> list[str]:
    """Return a warning of the widest gap at each offset. Refuse a wide one near the axis."""
    if (central_deg := gaps_deg[offsets_mm < radius_mm / 4].max()) > WIDEST_GAP_DEG:
        raise MissingAngles(
            f"recon.method: 'fbp' needs lines in all directions, and near the axis those of "
            f"{named} miss {min(central_deg, 180):.0f}° of 180°, as with two panels or a part of a "
            "ring. Use method 'auto', or more recon.types."
        )
    is_wide = (gaps_deg > WIDE_GAP_DEG) & (offsets_mm < 0.95 * radius_mm)
    if not is_wide.any():
        return []
    return [
        f"Angles are missing for FBP: from {offsets_mm[is_wide].min():.0f} mm off the axis, the "
        f"lines of {named} leave gaps of up to {min(gaps_deg[is_wide].max(), 180):.0f}°. Those are "
        "interpolated, which leaves streaks and wrong values if activity lies so far out. Method "
        "'auto' needs no such lines."
    ]
