"""These checks refuse vectors that describe no scanner. Each names the first row that fails."""

from collections.abc import Callable

import numpy as np

from sinoflow.pipeline.ct.vectors.poses import Poses, box_of, dot, is_inside, unit
from sinoflow.pipeline.errors import InputError, InvalidValue
from sinoflow.pipeline.grid import Array, Grid

MOST_SKEW_DEG = 20  # of the two steps, from a right angle
WIDEST_CONE_DEG = 70  # between the rays to the detector's centre and to a corner
STEEPEST_DEG = 80  # between the ray to its centre and its normal
MOST_RATIO = 5  # between one row's length and the usual one
SHORTEST_MM, FINEST_MM = 5, 0.005  # a bench that is below both is in metres
LONGEST_MM, COARSEST_MM = 2e4, 20  # and one that is above both in micrometres
LONGEST_DIRECTION = 10
ORDER = (
    "Each row holds x, y, z of the source (for a parallel beam, of the rays' direction), then of "
    "the detector's centre, of the step to the next channel, and of the step to the next row."
)
_UNITS = "Check that the places and the steps are all in mm."


def row_named(view: int) -> str:
    """Return how a message names the row of a view."""
    return f"row {view + 1} (view {view}, counted from 0)"


def checked_poses(table: Array, is_cone: bool, rows: int, channels: int, name: str) -> Poses:
    """Return the poses of a (view, 12) table. `name` is what gave it."""
    table = table.reshape(-1, 12) if table.shape[1:] == (4, 3) else table
    if table.ndim != 2 or table.shape[1] != 12 or not len(table):
        is_transposed = table.ndim == 2 and len(table) == 12
        cure = "It seems to be transposed." if is_transposed else ORDER
        raise InvalidValue(
            f"{name} has shape {table.shape}, but needs a row of 12 numbers for each view. {cure}"
        )
    is_finite = np.isfinite(table).all(axis=1)
    _refuse(name, ~is_finite, lambda n: "an entry is no finite number. Correct it.")
    poses = Poses(np.array(table, float).reshape(-1, 4, 3), is_cone, rows, channels)
    _check_steps(poses, name)
    _check_beam(poses, name)
    return poses


def _refuse(name: str, is_bad: Array | np.bool_, cause: Callable[[int], str]) -> None:
    """Raise an error if any view is bad. `cause` gives the message for the first such view."""
    if is_bad.any():
        view, count = int(is_bad.argmax()), int(is_bad.sum())
        others = f", and {count - 1} more" if count > 1 else ""
        raise InvalidValue(f"{name}, {row_named(view)}{others}: {cause(view)}")


def _check_length(name: str, what: str, lengths_mm: Array) -> None:
    """Refuse a length that is 0, or far from that of most views."""
    _refuse(name, lengths_mm == 0, lambda n: f"{what} is 0. {ORDER}")
    usual_mm = np.median(lengths_mm)
    _refuse(
        name,
        abs(np.log(lengths_mm / usual_mm)) > np.log(MOST_RATIO),
        lambda n: (
            f"{what} is {lengths_mm[n]:.4g} mm, but in most rows {usual_mm:.4g} mm. Check "
            f"the row's unit and order. {ORDER}"
        ),
    )


def _check_steps(poses: Poses, name: str) -> None:
    """Refuse steps between pixels that are not near a right angle, or of odd lengths."""
    _, _, across, up = np.moveaxis(poses.vectors, 1, 0)
    apart_deg = _apart_deg(across, up)
    _refuse(
        name,
        abs(apart_deg - 90) > MOST_SKEW_DEG,
        lambda n: (
            f"the steps to the next channel and to the next row are {apart_deg[n]:.0f}° "
            f"apart, and not at right angles, so the columns are probably in another order. {ORDER}"
        ),
    )
    _check_length(name, "the step to the next channel", np.linalg.norm(across, axis=1))
    _check_length(name, "the step to the next row", np.linalg.norm(up, axis=1))


def _check_beam(poses: Poses, name: str) -> None:
    """Refuse rays that graze the detector, and a cone that is too wide."""
    first, centre, across, up = np.moveaxis(poses.vectors, 1, 0)
    ahead = centre - first if poses.is_cone else first
    lengths_mm = np.linalg.norm(ahead, axis=1)
    if poses.is_cone:
        _check_length(name, "the distance from the source to the detector", lengths_mm)
    _refuse(name, lengths_mm == 0, lambda n: f"the rays' direction is 0. {ORDER}")
    _refuse(
        name,
        abs(_apart_deg(ahead, np.cross(across, up)) - 90) < 90 - STEEPEST_DEG,
        lambda n: (
            "the rays run along the detector and not onto it, so the columns are probably "
            f"in another order. {ORDER}"
        ),
    )
    if not poses.is_cone:
        return
    to_corners = poses.places_mm(poses.corners) - first[:, None]
    wide_deg = _apart_deg(to_corners, ahead[:, None]).max(axis=1)
    sides_mm = np.linalg.norm(poses.vectors[:, 2:], axis=2) * [poses.channels, poses.rows]
    _refuse(
        name,
        wide_deg > WIDEST_CONE_DEG,
        lambda n: (
            f"a detector of {sides_mm[n, 0]:.4g} × {sides_mm[n, 1]:.4g} mm lies "
            f"{lengths_mm[n]:.4g} mm from the source, which makes a cone of ±{wide_deg[n]:.0f}°; "
            f"the limit is ±{WIDEST_CONE_DEG}°. {_UNITS} {ORDER}"
        ),
    )


def _apart_deg(one: Array, other: Array) -> Array:
    """Return the angles between vectors along the last axis."""
    return np.asarray(np.degrees(np.arccos(dot(unit(one), unit(other)).clip(-1, 1))))


def check_unit(poses: Poses, name: str) -> None:
    """Refuse a cone beam whose lengths fit no scanner, unless they are in another unit than mm.

    Refuse also a parallel beam whose directions look like the places of a source.
    """
    if not poses.is_cone:
        first, centre = poses.vectors[:, 0], poses.vectors[:, 1]
        lengths = np.linalg.norm(first, axis=1)
        if (lengths > LONGEST_DIRECTION).all() and (dot(unit(first), centre) < 1e-3).all():
            raise InvalidValue(
                f"{name}, {row_named(0)}, and all others: the rays' direction is {lengths[0]:.4g} "
                'long, like the place of a source. Set geometry.beam = "cone", or give directions '
                "of length 1."
            )
        return
    far_mm = np.linalg.norm(poses.vectors[:, 1] - poses.vectors[:, 0], axis=1)
    pitch_mm = np.linalg.norm(poses.vectors[:, 2], axis=1)
    for is_odd, unit_name, cure in (
        ((far_mm < SHORTEST_MM) & (pitch_mm < FINEST_MM), "metres", "multiply"),
        ((far_mm > LONGEST_MM) & (pitch_mm > COARSEST_MM), "micrometres", "divide"),
    ):
        if is_odd.all():
            raise InvalidValue(
                f"{name}, {row_named(0)}, and all others: pixels of {pitch_mm[0]:.3g} mm lie "
                f"{far_mm[0]:.4g} mm from the source, so the unit seems to be {unit_name}. Give "
                f"mm: {cure} all numbers by 1,000."
            )


def check_path(poses: Poses, name: str) -> None:
    """Refuse views that all look from one side, and detectors that are mirror images."""
    first = poses.vectors[:, 0] if poses.is_cone else unit(poses.vectors[:, 0])
    if np.ptp(first, axis=0).max() <= 1e-9 * abs(poses.vectors).max():
        what = "source is at the same place" if poses.is_cone else "rays have the same direction"
        raise InputError(
            f"{name}, {row_named(0)}, and all others: the {what}, which shows no depth. Give the "
            f"vectors in the object's own frame, in which a turning object stands still. {ORDER}"
        )
    if poses.is_cone:
        _, centre, across, up = np.moveaxis(poses.vectors, 1, 0)
        hands = np.sign(dot(centre - first, np.cross(across, up)))
        _refuse(
            name,
            hands != (np.sign(hands.sum()) or hands[0]),
            lambda n: (
                "the detector is the mirror image of that in the other rows. Check the signs "
                "of the two steps, and their order."
            ),
        )


def check_grid(poses: Poses, grid: Grid, name: str) -> None:
    """Refuse a source within the grid, and a grid that no view sees."""
    box_mm, sources_mm = box_of(grid), poses.vectors[:, 0]
    if poses.is_cone:
        _refuse(
            name,
            is_inside(sources_mm, box_mm),
            lambda n: (
                f"the source, at {_point(sources_mm[n])}, lies inside the grid, which runs from "
                f"{_point(box_mm[:, 0])} to {_point(box_mm[:, 1])}. Check that the unit is mm and "
                "not metres or cm, that the source comes first in the row and is no parallel "
                "beam's direction, and the grid's size."
            ),
        )
    shadows, size = poses.shadows(box_mm), [poses.channels, poses.rows]
    is_missed = ((shadows[:, :, 1] < 0) | (shadows[:, :, 0] > size)).any(axis=1)
    is_missed |= np.isnan(poses.pixels_of(np.array([grid.centre_mm]))[:, 0, 0])
    _refuse(
        name,
        is_missed & is_missed.all(),
        lambda n: (
            "the rays miss the grid. Those through the detectors' centres meet near "
            f"{_point(poses.focus_mm)}. Move the grid there with its centre_mm, or check the "
            f"columns' order. {ORDER}"
        ),
    )


def _point(place_mm: Array) -> str:
    return "({:.4g}, {:.4g}, {:.4g}) mm".format(*place_mm.round(9) + 0.0)
