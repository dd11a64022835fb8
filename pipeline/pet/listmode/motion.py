"""Rigid motion. In a pose, the point p of the image lies at R p + shift in the scanner."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import kmeans2
from scipy.spatial.transform import Rotation

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.poses import read_poses
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.cores import spread
from sinoflow.pipeline.pet.corrections.data_model import Decay, Timing
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.layout import Bounds

MOST_GROUPS = 48  # of like poses, for the smooth sensitivity and the map
LATE_SHARE = 0.1  # of the scan: what may lie before the table's first pose or after its last
MANY_POSES = 20  # so many are a tracker's samples, which should go on to the scan's end


@dataclass(frozen=True)
class Tracking:
    """A table of poses, and the bed position that reads it."""

    source: Source
    bed_mm: float = 0
    is_later_bed: bool = False
    """If so, the table's last pose may have been taken before the events began."""


@dataclass(frozen=True, eq=False)
class Motion:
    """Poses, each of which holds until the next one's time. The first holds before its own too."""

    time_s: Array
    """On the events' clock."""
    matrices: Array
    """From the image's frame to the scanner's, as (pose, 4, 4)."""
    first_s: float
    """The time of the scan's first event."""
    lever_mm: float
    """About how far the object reaches from the origin, by which turns are weighed."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def read(cls, tracking: Tracking, tally: Mapping[str, Any], scanner: Scanner) -> "Motion":
        """Return a table's motion, or raise an InputError if it cannot be that of these events."""
        source, bed_mm = tracking.source, np.array([0, 0, tracking.bed_mm])
        poses, bore_mm = read_poses(source), scanner.detectors[0].bore_mm
        if (far_mm := abs(poses.shifts_mm).max()) > bore_mm:
            raise InputError(
                f"data.motion: {source} shifts the object by {far_mm:g} mm, and the bore's radius "
                f"is {bore_mm:.0f} mm. Give shifts in mm, from where the map shows the object."
            )
        matrices = np.tile(np.eye(4), (len(poses.time_s), 1, 1))
        matrices[:, :3, :3] = Rotation.from_euler("xyz", poses.turns_deg, degrees=True).as_matrix()
        matrices[:, :3, 3] = poses.shifts_mm + matrices[:, :3, :3] @ bed_mm - bed_mm
        doubts = _checked_clock(tracking, poses.time_s, tally) if len(matrices) > 1 else ()
        return cls(poses.time_s, matrices, tally["first_s"], bore_mm / 3, doubts)

    def pose_at(self, time_ms: Array) -> Array:
        """Return the pose that holds at each time."""
        return np.searchsorted(np.round(1000 * self.time_s[1:], 6), time_ms, "right")

    @cached_property
    def undoing(self) -> Array:
        """The (pose, 3, 4) matrices from the scanner's frame to the image's."""
        return np.ascontiguousarray(np.linalg.inv(self.matrices)[:, :3])

    @property
    def summary(self) -> dict[str, float]:
        """The number of poses, and the largest shift and turn."""
        turns_rad = Rotation.from_matrix(self.matrices[:, :3, :3]).magnitude()
        shift_mm = np.linalg.norm(self.matrices[:, :3, 3], axis=1).max()
        return {
            "poses": len(self.time_s),
            "shift_mm": shift_mm,
            "turn_deg": np.degrees(turns_rad.max()),
        }

    def farthest_mm(self, grid: Grid) -> Array:
        """Return how far any corner of a grid moves along x, y and z."""
        corners = _corners(np.multiply(grid.size, grid.voxel_mm) / 2, grid.centre_mm)
        return np.asarray(abs((self.matrices - np.eye(4))[:, :3] @ corners).max(axis=(0, 2)))

    def around(self, bounds: Bounds) -> Bounds:
        """Return a box of the image that holds all that ever lay in a box of the scanner."""
        corners = _corners(np.diff(bounds)[:, 0] / 2, np.mean(bounds, axis=1))
        places_mm = self.undoing @ corners
        return list(zip(places_mm.min(axis=(0, 2)), places_mm.max(axis=(0, 2)), strict=True))

    def shares(self, timing: Timing, decay: Decay) -> Array:
        """Return the share of a scan's or a frame's decays that happened in each pose."""
        if len(self.time_s) == 1:
            return np.ones(1)
        rate = math.log(2) / (decay.half_life_s or np.inf)
        ends_s = np.ravel(timing.intervals_s)
        changes_s = (self.time_s[1:] - self.first_s).clip(ends_s[0], ends_s[-1])
        ends, changes = (
            -np.exp(-rate * (t - ends_s[0])) if rate else t for t in (ends_s, changes_s)
        )
        is_stop = np.arange(len(ends)) % 2  # between a stop and the next start nothing is counted
        counted = np.cumsum(np.diff(ends, prepend=ends[0]) * is_stop)
        return (
            np.diff(np.interp(changes, ends, counted), prepend=0, append=counted[-1]) / counted[-1]
        )

    def groups(self, shares: Array) -> list[tuple[float, Array]]:
        """Return a few poses that stand for all that have a share, each after its own share."""
        used = np.flatnonzero(shares > 0)
        corners = (self.matrices[used, :3] @ _corners([self.lever_mm] * 3)).reshape(len(used), -1)
        distinct, labels = np.unique(corners.round(2), axis=0, return_inverse=True)
        if len(distinct) > MOST_GROUPS:
            with warnings.catch_warnings(action="ignore"):  # of a group that is left empty
                labels = kmeans2(distinct, MOST_GROUPS, minit="++", seed=0)[1][labels]
        members = (used[labels == label] for label in np.unique(labels))
        return [
            (float(shares[own].sum()), np.average(self.matrices[own], axis=0, weights=shares[own]))
            for own in members
        ]

    def in_scanner(self, image: Map, shares: Array, grid: Grid) -> Array:
        """Return an image of the object as the scanner saw it on a grid, as a mean over time."""
        inverses = [(share, np.linalg.inv(matrix)) for share, matrix in self.groups(shares)]
        return _mean_at(image, inverses, grid)

    def on_object(self, field: Map, shares: Array, grid: Grid) -> Array:
        """Return the mean that each voxel of the object met of a field fixed in the scanner."""
        return _mean_at(field, self.groups(shares), grid)


def grown(grid: Grid, margins_mm: Array) -> Grid:
    """Return a grid with whole voxels added on all sides."""
    margins = np.ceil(margins_mm / grid.voxel_mm - 1e-6).astype(int)
    return replace(grid, size=tuple((grid.size + 2 * margins).tolist()))


def _corners(halves_mm: Any, centre_mm: Any = (0, 0, 0)) -> Array:
    signs = np.array(list(product((-1, 1), repeat=3)))
    return np.column_stack([centre_mm + signs * halves_mm, np.ones(8)]).T


def _mean_at(image: Map, groups: list[tuple[float, Array]], grid: Grid) -> Array:
    """Return the weighted sum of an image's values at the moved places of a grid's voxels."""

    def add(some: list[tuple[float, Array]]) -> Array:
        total = np.zeros(grid.shape, np.float32)
        for share, matrix in some:
            indices = np.linalg.inv(image.grid.affine) @ matrix @ grid.affine
            total += np.float32(share) * ndimage.affine_transform(
                image.values,
                indices[np.ix_([2, 1, 0], [2, 1, 0, 3])],
                output_shape=grid.shape,
                order=1,
                mode="grid-constant",
            )
        return total

    return np.asarray(sum(spread(add, [(groups[n::2],) for n in range(2)])), np.float32)


def _checked_clock(tracking: Tracking, time_s: Array, tally: Mapping[str, Any]) -> tuple[str, ...]:
    """Refuse poses on another clock than the events', and return a warning if they end early."""
    source = tracking.source
    if not tally["duration_s"]:
        raise InputError(
            f"data.motion: the events have no times, so the poses of {source} cannot be matched to "
            "them. Give the file a time_ms for each event."
        )
    start_s, stop_s = tally["first_s"] + np.ravel(tally["intervals_s"])[[0, -1]]
    slack_s = LATE_SHARE * (stop_s - start_s)
    spans = (
        f"{source} runs from {time_s[0]:.10g} to {time_s[-1]:.10g} s, and the events from "
        f"{start_s:.10g} to {stop_s:.10g} s."
    )
    is_tracked, is_whole = (
        len(time_s) >= MANY_POSES,
        not tally["dropped"]["outside the time window"],
    )
    if is_whole and 300 < np.ptp(time_s) / (stop_s - start_s) < 1500:
        raise InputError(f"data.motion: {spans} If it has milliseconds, name its column time_ms.")
    is_over = time_s[-1] < tally["first_s"] - slack_s and not tracking.is_later_bed
    if time_s[0] > start_s + slack_s or is_over:
        raise InputError(
            f"data.motion: {spans} Give the poses on the events' clock, with a row for the start."
        )
    if is_tracked and time_s[-1] + max(slack_s, 2 * np.diff(time_s).max()) < stop_s:
        return (f"data.motion: {spans} Its last pose is taken to hold to the end.",)
    return ()
