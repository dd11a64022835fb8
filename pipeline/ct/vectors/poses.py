"""`Poses` tell where points fall on each view's detector, and so what a scan sees."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from sinoflow.pipeline.grid import Array, Grid

SAMPLE_VIEWS = 48  # so many are enough to tell how well a point is seen
WELL_SEEN = 0.9  # of the views that see the focus
OFFSET_SHARE = 0.2  # of the channels, by which one side of an offset detector is the longer
MOST_OPEN = 0.12  # the mean of the unit steps along the channels, on a path that goes all round
LATTICE = 41  # points along each side of the cube in which the field is looked for
FIELD_SHARE = 0.8  # a point in the field has this share of the views that see the best-seen one
LONGEST_TURN_DEG = 30  # from one view to the next, on a gradual path
ORDERED_TURN_DEG = 20  # views that usually turn by less are taken to be in the order of their path
OBJECT_SHARE = 0.7  # of the way from the source to the axis, where an object is taken to begin


@dataclass(frozen=True, eq=False)
class Poses:
    """The (view, 4, 3) vectors of a flat detector, in mm.

    A place on it is (channel, row) in pixels from its corner, so the first centre is (0.5, 0.5).
    """

    vectors: Array
    is_cone: bool
    rows: int
    channels: int

    def __len__(self) -> int:
        return len(self.vectors)

    def select(self, views: slice | Array) -> "Poses":
        """Return only these views."""
        return replace(self, vectors=self.vectors[views])

    def sample(self, most: int = SAMPLE_VIEWS) -> "Poses":
        """Return at most so many views, spread over the scan."""
        return self.select(spread_views(np.arange(len(self)), most))

    def flipped(self, rows: bool, channels: bool) -> "Poses":
        """Return the poses of the same pixels, with the rows or the channels in reverse."""
        signs = np.array([1, 1, -1 if channels else 1, -1 if rows else 1])
        return replace(self, vectors=self.vectors * signs[:, None])

    def through(self, point_mm: Array) -> "Poses":
        """Return the same parallel rays with unit directions, and the detectors beside a point.

        A direction may have either sense. The one that makes the frame right-handed is taken.
        """
        direction, centre, across, up = np.moveaxis(self.vectors, 1, 0)
        senses = np.where(dot(direction, np.cross(up, across)) < 0, -1, 1)
        direction = unit(direction) * senses[:, None]
        centre = centre - direction * dot(centre - point_mm, direction)[:, None]
        return replace(self, vectors=np.stack([direction, centre, across, up], axis=1))

    def places_mm(self, pixels: Array) -> Array:
        """Return where points (channel, row) of each view's detector lie, as (view, point, 3)."""
        from_middle = pixels - np.array([self.channels, self.rows]) / 2
        return np.asarray(self.vectors[:, 1:2] + from_middle @ self.vectors[:, 2:])

    @property
    def corners(self) -> Array:
        """Return the detector's four corners, as (channel, row)."""
        return np.array(list(product((0, self.channels), (0, self.rows))), float)

    @cached_property
    def matrices(self) -> Array:
        """Return the (view, 3, 4) matrices from (x, y, z, 1) to (channel, row, 1) times a depth.

        The depth is 0 at the source and 1 on the detector. In a parallel beam it is always 1.
        """
        first, _, across, up = np.moveaxis(self.vectors, 1, 0)
        corner = self.places_mm(np.zeros((1, 2)))[:, 0]
        origin, ahead = (first, corner - first) if self.is_cone else (corner, first)
        inverse = np.linalg.inv(np.stack([across, up, ahead], axis=2))
        matrices = np.concatenate([inverse, -inverse @ origin[:, :, None]], axis=2)
        if not self.is_cone:
            matrices[:, 2] = 0, 0, 0, 1
        return np.asarray(matrices)

    def pixels_of(self, points_mm: Array) -> Array:
        """Return where (point, 3) or (view, point, 3) fall, as (view, point, channel or row).

        A point that is not before the source gives NaN.
        """
        cast = points_mm @ self.matrices[:, :, :3].transpose(0, 2, 1) + self.matrices[:, None, :, 3]
        return np.asarray(cast[..., :2] / np.where(cast[..., 2:] > 1e-9, cast[..., 2:], np.nan))

    def sees(self, points_mm: Array) -> Array:
        """Return a (view, point) mask of the points that fall on the detector."""
        pixels = self.pixels_of(points_mm)
        return np.asarray(((pixels >= 0) & (pixels <= [self.channels, self.rows])).all(axis=2))

    def shadows(self, box_mm: Array) -> Array:
        """Return the pixels behind a box of (axis, low or high), as (view, channel or row, end).

        They may lie beyond the detector, and have no bounds if the box reaches behind the source.
        """
        pixels = self.pixels_of(np.array(list(product(*box_mm))))
        low, high = pixels.min(axis=1), pixels.max(axis=1)
        return np.stack([np.nan_to_num(low, nan=-1e9), np.nan_to_num(high, nan=1e9)], axis=2)

    @cached_property
    def mirrored_span(self) -> tuple[int, int]:
        """Return the start and the stop of the channels, with those that opposite views stand for.

        They pass one end of a detector that is set off to one side, and goes all the way round.
        """
        channels = self.pixels_of(self.focus_mm[None])[:, 0, 0]
        excess = 2 * np.median(channels) - self.channels
        is_closed = np.linalg.norm(unit(self.vectors[:, 2]).mean(axis=0)) < MOST_OPEN
        is_steady = np.ptp(channels) < OFFSET_SHARE * self.channels
        if not (is_closed and is_steady and OFFSET_SHARE < abs(excess) / self.channels < 1):
            return 0, self.channels
        return min(round(excess), 0), self.channels + max(round(excess), 0)

    @cached_property
    def widened(self) -> "Poses":
        """Return the poses of the detector that `mirrored_span` describes."""
        (start, stop), vectors = self.mirrored_span, self.vectors.copy()
        vectors[:, 1] += (start + stop - self.channels) / 2 * vectors[:, 2]
        return replace(self, vectors=vectors, channels=stop - start)

    def partly_seen(self, grid: Grid) -> Array:
        """Return a (z, y, x) mask of the voxels that clearly fewer views see than see the focus."""
        return np.asarray(self.widened.seen_share(grid) < WELL_SEEN * self.widened.usual_share)

    def seen_share(self, grid: Grid) -> Array:
        """Return the share of the views that see each (z, y, x) voxel's centre."""
        z, y, x = np.ix_(*(grid.axis_mm(axis).astype(np.float32) for axis in (2, 1, 0)))
        seen, sample = np.zeros(grid.shape, np.float32), self.sample()
        for matrix in sample.matrices.astype(np.float32):
            channel, row, depth = (a * x + b * y + (c * z + d) for a, b, c, d in matrix)
            is_across = (channel >= 0) & (channel <= self.channels * depth)
            seen += is_across & (row >= 0) & (row <= self.rows * depth)
        return seen / len(sample)

    @cached_property
    def usual_share(self) -> float:
        """Return the share of the views that see the focus."""
        return float(self.sample().sees(self.focus_mm[None]).mean())

    def directions_at(self, point_mm: Array) -> Array:
        """Return the (view, 3) unit directions of the rays through one point, or one a view."""
        return unit(point_mm - self.vectors[:, 0] if self.is_cone else self.vectors[:, 0])

    @cached_property
    def focus_mm(self) -> Array:
        """Return the point that the rays through the detectors' centres pass most closely.

        Along rays that hardly cross, it is the point beside the origin.
        """
        directions = self.directions_at(self.vectors[:, 1])
        across = np.eye(3) - directions[:, :, None] * directions[:, None]
        target = (across @ self.vectors[:, 1, :, None]).mean(axis=0)[:, 0]
        return np.asarray(np.linalg.lstsq(across.mean(axis=0), target, rcond=1e-3)[0].round(9))

    def turns_deg(self) -> Array:
        """Return the angle by which the beam turns from each view to the next, at the focus."""
        directions = self.directions_at(self.nearest_mm(self.focus_mm))
        chords = np.linalg.norm(np.diff(directions, axis=0), axis=1).clip(0, 2)
        return np.degrees(2 * np.arcsin(chords / 2))

    @property
    def is_gradual(self) -> bool:
        """Return whether the views follow a path, so that each is much like the one before it."""
        turns_deg = self.turns_deg()
        rolls = np.linalg.norm(np.diff(unit(self.vectors[:, 2:]), axis=0), axis=2)
        most_deg = min(3 * np.median(turns_deg) + 1, LONGEST_TURN_DEG) if len(turns_deg) else 0
        return bool((turns_deg <= most_deg).all() and (rolls <= np.radians(LONGEST_TURN_DEG)).all())

    def path_order(self) -> Array:
        """Return the views in an order in which most lie next to similar ones."""
        if len(self) < 3 or np.median(self.turns_deg()) < ORDERED_TURN_DEG:
            return np.arange(len(self))
        return self.sorted_order()

    def sorted_order(self) -> Array:
        """Return the views by their angle in the plane in which the beam turns most."""
        directions = self.directions_at(self.focus_mm)
        plane = directions @ np.linalg.svd(directions, full_matrices=False)[2][:2].T
        return np.argsort(np.arctan2(*plane.T), kind="stable")

    def distances_mm(self) -> tuple[float, float]:
        """Return the median distances from the source to the focus, and to the detector."""
        source, centre = self.vectors[:, 0], self.vectors[:, 1]
        near_mm = dot(self.focus_mm - source, self.directions_at(centre))
        far_mm = float(np.median(np.linalg.norm(centre - source, axis=1)))
        return max(float(np.median(near_mm)), 1e-4 * far_mm), far_mm

    def apart_pixels(self, vectors: Array) -> float:
        """Return by how many pixels, at the most, the rays of other vectors miss these ones'."""
        ends_mm = replace(self, vectors=vectors).places_mm(self.corners)
        first, centre, across, _ = np.moveaxis(vectors, 1, 0)
        # Each corner's ray is compared on the detector, and at a second point along it.
        if self.is_cone:
            axis_share = np.hypot(*first[:, :2].T) / np.linalg.norm(centre - first, axis=1)
            back_share = 1 - OBJECT_SHARE * axis_share.clip(1e-6, 1)
            runs_mm = (first[:, None] - ends_mm) * back_share[:, None, None]
        else:
            width_mm = np.linalg.norm(across[0]) * self.channels
            runs_mm = unit(first[:, None]) * width_mm
        misses = [self.pixels_of(own) - self.corners for own in (ends_mm, ends_mm + runs_mm)]
        return float(np.nan_to_num(abs(np.array(misses)), nan=np.inf).max())

    def field_mm(self, side_mm: float) -> Array:
        """Return the box, as (axis, low or high), of what nearly all views see that see anything.

        `side_mm` is the detector's longer side at the focus, which the box exceeds only as far as
        the views travel.
        """
        middles_mm = self.nearest_mm(self.focus_mm)
        sizes_mm = side_mm + np.ptp(middles_mm, axis=0)
        cube = Grid((LATTICE,) * 3, tuple(sizes_mm / LATTICE), tuple(self.focus_mm))
        share = self.seen_share(cube)
        places = np.array(np.nonzero(share >= FIELD_SHARE * share.max()))[::-1]
        ends = np.column_stack([places.min(axis=1), places.max(axis=1) + 1])
        return np.asarray(box_of(cube)[:, :1] + ends * sizes_mm[:, None] / LATTICE)

    def nearest_mm(self, point_mm: Array) -> Array:
        """Return (view, 3) points: this one where it is seen, else the middle ray's closest."""
        centre = self.vectors[:, 1]
        directions = self.directions_at(centre)
        nearest_mm = centre + directions * dot(point_mm - centre, directions)[:, None]
        return np.where(self.sees(point_mm[None]), point_mm, nearest_mm)


def spread_views(views: Array, most: int) -> Array:
    """Return at most so many of the views' numbers, evenly spread from the first to the last."""
    return views[np.unique(np.linspace(0, len(views) - 1, most).round().astype(int))]


def is_inside(points_mm: Array, box_mm: Array) -> Array:
    """Return which of the (point, 3) places lie strictly within a box of (axis, low or high)."""
    return np.asarray(((points_mm > box_mm[:, 0]) & (points_mm < box_mm[:, 1])).all(axis=1))


def box_of(grid: Grid, margin: float = 0.0) -> Array:
    """Return a grid's bounds as (axis, low or high), with a margin of so many voxels."""
    half_mm = (np.array(grid.size) / 2 + margin) * grid.voxel_mm
    return np.column_stack([grid.centre_mm - half_mm, grid.centre_mm + half_mm])


def dot(one: Array, other: Array) -> Array:
    """Return the scalar products along the last axis."""
    return np.asarray((one * other).sum(axis=-1))


def unit(vectors: Array) -> Array:
    """Return the vectors along the last axis with a length of 1, or as they are if they are 0."""
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-300))
