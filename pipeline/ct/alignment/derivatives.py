"""This module tells which moves a scan can show, and how each would change its views."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.alignment.coarse import FEWEST_ROWS, Coarse
from sinoflow.pipeline.ct.alignment.fitting import Shifting, Weighting, inner_product
from sinoflow.pipeline.ct.alignment.moves import (
    CHANNEL_OFFSET,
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

#: Each offset shows by its shifts only if moving the object leaves this share of their squares.
OWN_SHARES = 0.05, 0.2
LEAST_CONE_RAD = np.radians(5)  # across the rows, for a row offset to show in the perspective
LEAST_DETAIL = 0.1  # a row offset needs this ratio of squared gradients, rows to channels
DETAIL_PIXELS = 1.5  # σ of the Gaussian with which those gradients are taken
END_SHARE = 0.1  # an object has an end if an outer row has under this share of the densest one
MOST_FACING = 0.7  # the squared mean of the detector's normals, which an arc of 115° has
LEAST_STIFFNESS = 1e-4  # as a share of a view's squared derivatives
SHIFT_STEP, LIFT_STEP = 0.25, 2  # the steps of the finite differences, in merged pixels


def free_moves(coarse: Coarse) -> list[int]:
    """Return the shared moves that a scan can show."""
    geometry = coarse.geometry
    is_own = _own_shares(geometry) > OWN_SHARES
    has_row_detail = _detail(coarse.data, (0, 1)) > LEAST_DETAIL * _detail(coarse.data, (1, 0))
    is_round = _goes_round(geometry)
    shows = {
        CHANNEL_OFFSET: is_own[CHANNEL_OFFSET],
        ROW_OFFSET: has_row_detail and (is_own[ROW_OFFSET] or shows_lift(geometry)),
        LEAN: is_round and geometry.rows >= FEWEST_ROWS,
        SLANT: is_round and geometry.beam == "cone" and fits_vectors(geometry),
    }
    return [move for move, is_shown in shows.items() if is_shown]


def _detail(views: Array, order: tuple[int, int]) -> Array:
    """Return the sum of the views' squared derivatives, of this order along channels and rows."""
    derivatives = ndimage.gaussian_filter(views, DETAIL_PIXELS, order, mode="nearest", axes=(1, 2))
    return np.asarray(np.square(derivatives).sum())


def shows_drift(coarse: Coarse) -> Array:
    """Return whether slow shifts show, along the channels and along the rows.

    Along the rows that takes an object with an end. A long one could as well be sheared.
    """
    ends = coarse.data[:, :, [0, -1]].mean(axis=(0, 1))
    has_end = ends.min() < END_SHARE * coarse.data.mean(axis=(0, 1)).max()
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
    return bool(mimicked > 1 - OWN_SHARES[ROW_OFFSET] and cone_rad > LEAST_CONE_RAD)


def shifting_of(data: Array, weighting: Weighting, fixed: Array) -> Shifting:
    """Return what shifting each of the (view, channel, row) views can explain, at next to no cost.

    The derivatives are taken of the data. With the model's, a shift would grow without end where
    only the model has an edge.
    """
    jacobians = np.zeros((len(data), 2, data[0].size), np.float32)
    for axis in (0, 1) if data.shape[2] >= FEWEST_ROWS else (0,):
        matrices = np.tile(np.eye(3), (len(data), 1, 1))
        matrices[:, axis, 2] = SHIFT_STEP
        terms = weighting(_difference(data, matrices) / SHIFT_STEP)
        jacobians[:, axis] = terms.reshape(len(data), -1)
    stiffness = LEAST_STIFFNESS * inner_product(jacobians, jacobians) / len(data)
    return Shifting(jacobians, fixed, np.full(2, stiffness))


def derivative_of(coarse: Coarse, image: Array, model: Array, move: int) -> Array:
    """Return the change of `model`, which is the image's views, for a unit of one shared move."""
    if move == ROW_OFFSET and shows_lift(coarse.geometry):
        return _derivative_of_lift(coarse, image)
    if move in (CHANNEL_OFFSET, ROW_OFFSET):
        size = SHIFT_STEP * coarse.merged[::-1][move]
    else:  # the turn that moves a pixel by one step, halfway from the middle to the edge
        size = SHIFT_STEP * (4 / coarse.geometry.channels)
    moves = replace(Moves.none(coarse.stated.views), shared=size * np.eye(4)[move])
    stated = coarse.sample_of(coarse.stated).poses
    moved = coarse.sample_of(moves.applied(coarse.stated)).poses
    return _difference(model, homographies(stated, moved)) / np.float32(size)


def _derivative_of_lift(coarse: Coarse, image: Array) -> Array:
    """Return the change of an image's views as the scan is `lifted` by a row."""
    rows = LIFT_STEP * coarse.merged[0]
    up, down = (replace(coarse, stated=lifted(coarse.stated, own)) for own in (rows, -rows))
    return (up.projector.forward(image) - down.projector.forward(image)) / np.float32(2 * rows)


def _difference(model: Array, matrices: Array) -> Array:
    """Return how the views change under homographies, as a central difference."""
    return (resampled(model, matrices) - resampled(model, np.linalg.inv(matrices))) / 2


def fixed_patterns(geometry: Geometry) -> Array:
    """Return the (5, view, 2) shifts of the two offsets and of the object's three translations.

    The views' own shifts must hold none of these.
    """
    offsets = np.broadcast_to(np.eye(2)[:, None], (2, geometry.views, 2))
    return np.concatenate([offsets, unseen_shifts(geometry)])


def centred(geometry: Geometry, shifts: Array) -> tuple[Array, Array]:
    """Split (view, 2) shifts into the views' own and the two offsets, all in pixels.

    The part that looks like moving the whole object is dropped, as no data show it.
    """
    is_own = _own_shares(geometry) > OWN_SHARES
    patterns = fixed_patterns(geometry) * np.append(is_own, [1, 1, 1])[:, None, None]
    amounts = np.linalg.lstsq(patterns.reshape(5, -1).T, shifts.ravel(), rcond=1e-3)[0]
    return shifts - np.tensordot(amounts, patterns, 1), amounts[:2]


def _own_shares(geometry: Geometry) -> Array:
    """Return the share of each offset's squared shifts that moving the object does not mimic."""
    unseen = unseen_shifts(geometry).reshape(3, -1).T
    offsets = np.tile(np.eye(2), (geometry.views, 1))
    rest = offsets - unseen @ np.linalg.lstsq(unseen, offsets, rcond=1e-3)[0]
    return np.asarray(np.square(rest).sum(axis=0) / geometry.views)
