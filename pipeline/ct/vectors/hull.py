"""This module finds the box that an object fills, from its shadows on a free path's detectors.

Boxes are (axis, low or high) in mm, and shadows (view, channel or row, low or high) in pixels.
"""

import math

import numpy as np

from sinoflow.pipeline.ct.vectors.directions import COMPLETE, Directions
from sinoflow.pipeline.ct.vectors.poses import LATTICE, Poses, box_of, dot, is_inside, unit
from sinoflow.pipeline.grid import Array, Grid

MARGIN = 2  # pixels around a shadow
MOST_VIEWS = 90  # whose shadows bound the box
CUT_SHARE = 0.01  # of the views, whose shadows may reach an edge in a scan that is not truncated
CLEARANCE = 1.25  # a box could grow so many times as far, and still hold no source


def shadows_in(by_channel: Array, by_row: Array) -> Array:
    """Return the shadows that (view, channel) and (view, row) masks mark. An empty one is NaN."""
    ends = [
        np.column_stack([mask.argmax(axis=1), mask.shape[1] - mask[:, ::-1].argmax(axis=1)])
        for mask in (by_channel, by_row)
    ]
    is_empty = np.asarray(~(by_channel.any(axis=1) & by_row.any(axis=1)))
    return np.where(is_empty[:, None, None], np.nan, np.stack(ends, axis=1))


def filled_box_mm(
    poses: Poses, shadows: Array, grid: Grid, side_mm: float, is_trusted: bool
) -> tuple[Array, bool]:
    """Return the box to which a grid must grow, and whether the object is truncated.

    `side_mm` is the detector's longer side at the object, which limits the growth. Along an axis
    that the scan hardly resolves, the shadows leave far more room than the object needs. There a
    grid that `is_trusted` stays as thick as it is, unless the shadows rule that out.
    """
    has_object = np.flatnonzero(np.isfinite(shadows[:, 0, 0]))
    own_mm, (start, stop) = box_of(grid), poses.mirrored_span
    turning = _turning_axis(poses)
    is_outer = np.array([[start == 0, stop == poses.channels], [True, True]])  # of the four edges
    if not len(has_object):
        return own_mm, False
    missed, axis = Directions.at(poses, np.array(grid.centre_mm, float)).missed()
    views = has_object[:: math.ceil(len(has_object) / MOST_VIEWS)]
    poses, shadows = poses.select(views), shadows[views]
    last_pixels = [poses.channels - 1, poses.rows - 1]
    is_cut = np.stack([shadows[:, :, 0] < 1, shadows[:, :, 1] > last_pixels], axis=2)
    is_left = (is_cut & is_outer).any(axis=2).mean(axis=0) > CUT_SHARE  # along channels and rows

    def covers(box_mm: Array) -> bool:
        spare = (poses.shadows(box_mm) - shadows) * [-1, 1]
        return bool((spare > -MARGIN).all())

    if not is_left.any() and covers(own_mm) and (is_trusted or missed <= COMPLETE):
        return own_mm, False
    around_mm = poses.focus_mm[:, None] + side_mm * np.array([-1, 1])
    limits_mm = _joined(own_mm + side_mm * np.array([-0.5, 0.5]), around_mm)
    thin_mm = np.where(np.arange(3)[:, None] == axis, own_mm, limits_mm)
    may_stay_thin = is_trusted and missed > COMPLETE
    for bounds_mm in (thin_mm, limits_mm) if may_stay_thin else (limits_mm,):
        box_mm = _joined(own_mm, _seen(poses, _hull(poses, shadows, is_cut, bounds_mm)))
        if covers(box_mm):
            break
    return _clear_of_sources(poses, own_mm, box_mm), bool(is_left[turning])


def _turning_axis(poses: Poses) -> int:
    """Return 0 if the beam turns mostly along the channels, and 1 if along the rows.

    An object that leaves the detector along the other one is only long, and not truncated.
    """
    path = poses.select(poses.path_order())
    turns = np.diff(path.directions_at(poses.focus_mm), axis=0)
    return int(abs(dot(turns[:, None], unit(path.vectors[1:, 2:]))).sum(axis=0).argmax())


def _joined(one: Array, other: Array) -> Array:
    """Return the smallest box that holds both."""
    return np.column_stack([np.minimum(one, other)[:, 0], np.maximum(one, other)[:, 1]])


def _hull(poses: Poses, shadows: Array, is_cut: Array, bounds_mm: Array) -> Array:
    """Return the box of the points that lie within every shadow. A side that is cut is open."""
    from scipy.optimize import linprog

    ends = shadows + np.array([-MARGIN, MARGIN])
    planes = poses.matrices[:, :2, None] - ends[..., None] * poses.matrices[:, 2:, None]
    planes = (planes * [[-1], [1]])[~is_cut]
    box_mm = bounds_mm.copy()
    if not len(planes):
        return box_mm
    for axis, end in np.ndindex(3, 2):
        aim = np.eye(3)[axis] * (1 - 2 * end)
        found = linprog(aim, planes[:, :3], -planes[:, 3], bounds=bounds_mm.tolist())
        if found.success:  # else the shadows contradict each other, and rule nothing out
            box_mm[axis, end] = found.x[axis]
    return box_mm


def _seen(poses: Poses, box_mm: Array) -> Array:
    """Return the part of a box that any view sees."""
    steps_mm = np.diff(box_mm).clip(1e-9) / LATTICE
    lattice = Grid((LATTICE,) * 3, tuple(steps_mm[:, 0]), tuple(box_mm.mean(axis=1)))
    places = np.array(np.nonzero(poses.seen_share(lattice)))[::-1]
    if not places.size:
        return box_mm
    ends = np.column_stack([places.min(axis=1) - 1, places.max(axis=1) + 2]).clip(0, LATTICE)
    return np.asarray(box_mm[:, :1] + ends * steps_mm)


def _clear_of_sources(poses: Poses, own_mm: Array, box_mm: Array) -> Array:
    """Return as much of the growth from one box to the other as stays clear of the sources."""
    for share in 1, 0.75, 0.5, 0.25:
        wider_mm = own_mm + CLEARANCE * share * (box_mm - own_mm)
        if not (poses.is_cone and is_inside(poses.vectors[:, 0], wider_mm).any()):
            return np.asarray(own_mm + share * (box_mm - own_mm))
    return own_mm
