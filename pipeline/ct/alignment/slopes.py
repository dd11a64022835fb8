"""This module tells which moves a scan can show, and how each would change its views."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.alignment.coarse import FEWEST_ROWS, Coarse
from sinoflow.pipeline.ct.alignment.fitting import Shifting, Weighting, product
from sinoflow.pipeline.ct.alignment.moves import (
    LEAN,
    ROW_OFFSET,
    SLANT,
    Moves,
    lifted,
    unseen_shifts,
)
from sinoflow.pipeline.ct.geometry import Geometry, fits_vectors
from sinoflow.pipeline.ct.straightening import homographies, resampled
from sinoflow.pipeline.ct.vectors.poses import unit
from sinoflow.pipeline.grid import Array

OWN_SHARE = 0.05  # of an offset's power, that moving the whole object must leave
LEAST_CONE_RAD = np.radians(5)  # across the rows, for a row offset to show in the perspective
LEAST_DETAIL = 0.1  # along the rows, of the power along the channels, for a row offset
MOST_FACING = 0.7  # the squared mean of the detector's normals, which an arc of 115° has
LEAST_SLOPE = 1e-4  # of a view's power, as the least stiffness
SHIFTED, LIFTED = 0.25, 2  # merged pixels, for a slope


def free_moves(coarse: Coarse) -> list[int]:
    """Return the shared moves that a scan can show."""
    geometry = coarse.geometry
    is_own, has_rows = _own_shares(geometry) > OWN_SHARE, geometry.rows >= FEWEST_ROWS
    across, along = (
        np.square(
            ndimage.gaussian_filter(coarse.data, 1.5, order, mode="nearest", axes=(1, 2))
        ).sum()
        for order in ((1, 0), (0, 1))
    )
    is_round = _goes_round(geometry)
    is_free = (
        is_own[0],
        along > LEAST_DETAIL * across and (is_own[1] or shows_lift(geometry)),
        is_round and has_rows,
        is_round and geometry.beam == "cone" and fits_vectors(geometry),
    )
    return [move for move in range(SLANT + 1) if is_free[move]]


def shows_drift(coarse: Coarse) -> Array:
    """Return whether slow shifts show, along the channels and along the rows.

    Along the rows that takes an object with an end. A long one could as well be sheared.
    """
    ends = coarse.data[:, :, [0, -1]].mean(axis=(0, 1))
    has_end = ends.min() < LEAST_DETAIL * coarse.data.mean(axis=(0, 1)).max()
    return np.array([True, has_end]) & _goes_round(coarse.geometry)


def _goes_round(geometry: Geometry) -> bool:
    """Return whether the detector faces many ways.

    If not, its turns and slow shifts are much like turning and shearing the object.
    """
    normals = unit(np.cross(*np.moveaxis(geometry.poses.vectors[:, 2:], 1, 0)))
    return bool(np.square(normals.mean(axis=0)).sum() < MOST_FACING)


def shows_lift(geometry: Geometry) -> bool:
    """Return whether a row offset differs from a lifted object, but only by the perspective."""
    if geometry.beam != "cone" or geometry.is_helical:
        return False
    rising = unseen_shifts(geometry)[2]
    mimicked = rising[:, 1].sum() ** 2 / (geometry.views * np.square(rising).sum() + 1e-30)
    cone_rad = geometry.rows * geometry.row_mm / geometry.source_to_detector_mm
    return bool(mimicked > 1 - OWN_SHARE and cone_rad > LEAST_CONE_RAD)


def shifting_of(data: Array, weighting: Weighting, fixed: Array) -> Shifting:
    """Return what shifting each of the (view, channel, row) views can explain, at next to no cost.

    The slopes are the data's own. A model's would push on and on where only the model has an edge.
    """
    slopes = np.zeros((len(data), 2, data[0].size), np.float32)
    for axis in range(1 + (data.shape[2] >= FEWEST_ROWS)):
        there = np.tile(np.eye(3), (len(data), 1, 1))
        there[:, axis, 2] = SHIFTED
        slopes[:, axis] = weighting(_difference(data, there) / SHIFTED).reshape(len(data), -1)
    return Shifting(slopes, fixed, np.full(2, LEAST_SLOPE * product(slopes, slopes) / len(data)))


def slope_of(coarse: Coarse, image: Array, model: Array, move: int) -> Array:
    """Return the change of `model`, which is the image's views, for a unit of one shared move."""
    if move == ROW_OFFSET and shows_lift(coarse.geometry):
        return _slope_of_lift(coarse, image)
    size = SHIFTED * (coarse.merged[1 - move] if move < LEAN else 4 / coarse.geometry.channels)
    moves = replace(Moves.none(coarse.stated.views), shared=size * np.eye(4)[move])
    stated, moved = (coarse.alike(g).poses for g in (coarse.stated, moves.applied(coarse.stated)))
    return _difference(model, homographies(stated, moved)) / np.float32(size)


def _slope_of_lift(coarse: Coarse, image: Array) -> Array:
    """Return the change of an image's views as the scan is `lifted` by a row."""
    rows = LIFTED * coarse.merged[0]
    up, down = (replace(coarse, stated=lifted(coarse.stated, own)) for own in (rows, -rows))
    return (up.projector.forward(image) - down.projector.forward(image)) / np.float32(2 * rows)


def _difference(model: Array, matrices: Array) -> Array:
    """Return how the views change under homographies, as a central difference."""
    return (resampled(model, matrices) - resampled(model, np.linalg.inv(matrices))) / 2


def fixed_patterns(geometry: Geometry) -> Array:
    """Return the shifts that are no view's own: the two offsets, and those that no data show."""
    offsets = np.broadcast_to(np.eye(2)[:, None], (2, geometry.views, 2))
    return np.concatenate([offsets, unseen_shifts(geometry)])


def centred(geometry: Geometry, shifts: Array) -> tuple[Array, Array]:
    """Return the shifts without what no data show, and without the two offsets, which follow."""
    is_own = _own_shares(geometry) > OWN_SHARE
    patterns = fixed_patterns(geometry) * np.append(is_own, [1, 1, 1])[:, None, None]
    amounts = np.linalg.lstsq(patterns.reshape(5, -1).T, shifts.ravel(), rcond=1e-3)[0]
    return shifts - np.tensordot(amounts, patterns, 1), amounts[:2]


def _own_shares(geometry: Geometry) -> Array:
    """Return the share of each offset's power that moving the object does not mimic."""
    unseen = unseen_shifts(geometry).reshape(3, -1).T
    offsets = np.tile(np.eye(2), (geometry.views, 1))
    rest = offsets - unseen @ np.linalg.lstsq(unseen, offsets, rcond=1e-3)[0]
    return np.asarray(np.square(rest).sum(axis=0) / geometry.views)
