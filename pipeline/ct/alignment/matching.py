"""This module finds the detector's moves, from coarse pixels to finer ones.

The image is fitted to a sample of the views, by Gauss and Newton's method. The image and each
view's shift are eliminated from its steps (Golub and Pereyra 1973), which leaves four unknowns.
Every view is then matched with that image's projection, a few at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.ct.alignment.coarse import Coarse, merged_for
from sinoflow.pipeline.ct.alignment.fitting import Shifting, Weighting, fitted, product
from sinoflow.pipeline.ct.alignment.moves import LEAN, SLANT, Moves, unseen_shifts
from sinoflow.pipeline.ct.geometry import Geometry, fits_vectors
from sinoflow.pipeline.ct.projector.choice import projector_for
from sinoflow.pipeline.ct.straightening import homographies, resampled
from sinoflow.pipeline.grid import Array, resample
from sinoflow.pipeline.progress import Progress, silent

#: For each level: the most pixels of a view, its longest side, and the views of one turn.
LEVELS = (24**2, 32, 48), (48**2, 64, 72), (128**2, 256, 120)
MOST_TURNS = 4  # of a helix, for which the views are multiplied
ROUNDS, STEPS, SLOPE_STEPS = 6, 8, 14
SETTLED = 0.02  # merged pixels, rms, by which the last round still moves the views
FEWEST_ROWS = 4  # for anything but shifts along the channels
OWN_SHARE = 0.05  # of an offset's power, that moving the whole object must leave
_SHIFTED = 0.25  # merged pixels, for a slope

Reader = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Matched:
    """The moves that were found, with how far each can be trusted. Pixels are the scan's own."""

    moves: Moves
    merged: tuple[int, int]  # the rows and channels of the last level's pixels
    gains: Array  # by which share the misfit would grow without each shared move
    effects: Array  # each one's size, as the rms shift of the views that would fit as badly
    errors: Array  # of the shifts, rms along the channels and the rows


def spread_views(views: Array, most: int) -> Array:
    """Return at most so many of the views, evenly spread."""
    return views[np.unique(np.linspace(0, len(views) - 1, most).round().astype(int))]


def matched(
    stated: Geometry,
    read: Reader,
    used: Array,
    levels: int = len(LEVELS),
    progress: Progress = silent,
) -> Matched:
    """Return the moves that the `used` views show. With fewer `levels`, it is quick and rough."""
    turns = np.clip(np.ptp(stated.turned_deg) / 360 * stated.is_helical, 1, MOST_TURNS)
    plans = {
        merged_for(stated, int(pixels / turns), side): views
        for pixels, side, views in LEVELS[:levels]
    }
    moves, last = Moves.none(stated.views), None
    for number, (merged, most) in enumerate(plans.items()):
        progress(number, len(plans) + 1, "finding the poses")
        if last:  # the next sample has other views
            moves = _each_view(last, read, spread_views(used, int(most * turns)), moves)[0]
        coarse = Coarse.of(stated, read, spread_views(used, int(most * turns)), merged)
        last = _Level.fit(coarse, moves, last)
        moves = last.moves
    assert last
    progress(len(plans), len(plans) + 1, "finding the poses")
    views = used if levels == len(LEVELS) else last.coarse.views
    moves, errors = _each_view(last, read, views, moves)
    shifts = np.zeros_like(moves.shifts)
    shifts[views], offsets = _centred(stated.select(views), moves.shifts[views])
    moves = Moves(moves.shared + np.append(offsets, [0, 0]), shifts)
    sizes = moves.shared**2 * last.powers
    return Matched(moves, merged, sizes / last.misfit, np.sqrt(sizes / last.shift_power), errors)


@dataclass(frozen=True, eq=False)
class _Level:
    """The image and the moves that fit one sample of the views."""

    coarse: Coarse
    image: Array
    moves: Moves
    misfit: float
    powers: Array  # by how much the misfit grows for a unit of each shared move, squared
    shift_power: float  # and for a pixel's shift of all views, if nothing else could follow

    @classmethod
    def fit(cls, coarse: Coarse, moves: Moves, earlier: "_Level | None") -> "_Level":
        projector, free = coarse.projector, _free_moves(coarse)
        image = np.zeros(coarse.grid.columns_shape, np.float32)
        if earlier:
            old = resample(np.moveaxis(earlier.image, 2, 0), earlier.coarse.grid, coarse.grid)
            image += np.moveaxis(old, 0, 2) * coarse.support
        per_pixel = np.array(coarse.merged[::-1])
        for number in range(ROUNDS):
            data, weighting = _as_stated(coarse, moves)
            if not number:
                image += fitted(
                    coarse, weighting, weighting(data - projector.forward(image)), STEPS
                )[0]
            model = projector.forward(image)
            shifting = _shifting(model, weighting, _fixed_patterns(coarse.geometry))
            change, residual = fitted(coarse, weighting, weighting(data - model), STEPS, shifting)
            image += change
            if not number:
                slopes = [weighting(_slope(coarse, model, own)) for own in free]
                followed = [fitted(coarse, weighting, own, SLOPE_STEPS, shifting) for own in slopes]
                del slopes
            rests = [shifting.rest(terms) for _, terms in followed]
            normal = np.array([[product(a, b) for a in rests] for b in rests]).reshape(
                len(free), len(free)
            )
            steps = np.linalg.lstsq(normal, [product(own, residual) for own in rests], rcond=1e-12)[
                0
            ]
            del rests
            for step, (follows, terms) in zip(steps.astype(np.float32), followed, strict=True):
                image -= step * follows
                residual -= step * terms
            shared, shifts = moves.shared.copy(), moves.shifts.copy()
            shared[free] += steps
            shifts[coarse.views] += (moved := shifting.shifts(residual).clip(-2, 2)) * per_pixel
            moves = Moves(shared, shifts)
            reach = (
                np.where(np.array(free, int) < LEAN, 1, coarse.stated.channels / 4) / per_pixel[0]
            )
            if number and max(moved.std(), *abs(steps * reach), 0) < SETTLED:
                break
        powers = np.zeros(4)
        powers[free] = 1 / np.diag(np.linalg.pinv(normal)).clip(1e-300)
        misfit = max(product(residual, shifting.rest(residual)), 1e-300)
        shift_power = max(shifting.powers[:, 0, 0].sum(), 1e-300) / per_pixel[0] ** 2
        return cls(coarse, image, moves, misfit, powers, shift_power)


def _as_stated(coarse: Coarse, moves: Moves) -> tuple[Array, Weighting]:
    """Return the views as the stated detector would have seen them, and the pixels that count."""
    stated = coarse.geometry.poses
    matrices = homographies(coarse.alike(moves.applied(coarse.stated)).poses, stated)
    # A pixel at an edge is merged from fewer, and what lies beyond the edge is unknown.
    inner = np.zeros((1, stated.channels, stated.rows), np.float32)
    edge = int(stated.rows >= 2 * FEWEST_ROWS)
    inner[:, 1:-1, edge : stated.rows - edge] = 1
    mask = resampled(np.broadcast_to(inner, coarse.data.shape), matrices).clip(0, 1) * inner
    return resampled(coarse.data, matrices), Weighting(mask)


def _shifting(model: Array, weighting: Weighting, fixed: Array) -> Shifting:
    slopes = np.zeros((len(model), 2, model[0].size), np.float32)
    for axis in range(1 + (model.shape[2] >= FEWEST_ROWS)):
        there = np.tile(np.eye(3), (len(model), 1, 1))
        there[:, axis, 2] = _SHIFTED
        slopes[:, axis] = weighting(_difference(model, there) / _SHIFTED).reshape(len(model), -1)
    return Shifting(slopes, fixed)


def _difference(model: Array, matrices: Array) -> Array:
    """Return how the views change under homographies, as a central difference."""
    return (resampled(model, matrices) - resampled(model, np.linalg.inv(matrices))) / 2


def _slope(coarse: Coarse, model: Array, move: int) -> Array:
    """Return the views' change for a unit of one shared move."""
    size = _SHIFTED * (coarse.merged[1 - move] if move < LEAN else 4 / coarse.geometry.channels)
    moves = replace(Moves.none(coarse.stated.views), shared=size * np.eye(4)[move])
    moved = coarse.alike(moves.applied(coarse.stated)).poses
    return _difference(model, homographies(coarse.alike(coarse.stated).poses, moved)) / np.float32(
        size
    )


def _fixed_patterns(geometry: Geometry) -> Array:
    """Return the shifts that are no view's own: the two offsets, and those that no data show."""
    offsets = np.broadcast_to(np.eye(2)[:, None], (2, geometry.views, 2))
    return np.concatenate([offsets, unseen_shifts(geometry)])


def _own_shares(geometry: Geometry) -> Array:
    """Return for the two offsets the share of their power that moving the object does not mimic."""
    unseen = unseen_shifts(geometry).reshape(3, -1).T
    offsets = np.tile(np.eye(2), (geometry.views, 1))
    return (
        np.square(offsets - unseen @ np.linalg.lstsq(unseen, offsets, rcond=1e-3)[0]).sum(0)
        / geometry.views
    )


def _free_moves(coarse: Coarse) -> list[int]:
    """Return the shared moves that the scan can show."""
    geometry, is_own = coarse.geometry, _own_shares(coarse.geometry) > OWN_SHARE
    is_cone, has_rows = geometry.beam == "cone", geometry.rows >= FEWEST_ROWS
    # In a cone, a row offset differs from a lifted object by its perspective.
    is_free = (
        is_own[0],
        has_rows and (is_own[1] or is_cone),
        has_rows,
        is_cone and fits_vectors(geometry),
    )
    return [move for move in range(SLANT + 1) if is_free[move]]


def _centred(geometry: Geometry, shifts: Array) -> tuple[Array, Array]:
    """Return the shifts without what no data show, and without the two offsets, which follow."""
    is_own = _own_shares(geometry) > OWN_SHARE
    patterns = _fixed_patterns(geometry) * np.append(is_own, [1, 1, 1])[:, None, None]
    amounts = np.linalg.lstsq(patterns.reshape(5, -1).T, shifts.ravel(), rcond=1e-3)[0]
    return shifts - np.tensordot(amounts, patterns, 1), amounts[:2]


def _each_view(level: _Level, read: Reader, views: Array, moves: Moves) -> tuple[Moves, Array]:
    """Match each view with the level's image. Return the moves, and the shifts' rms errors.

    The errors show in how far two halves of the terms disagree.
    """
    sample, shifts, errors = level.coarse, moves.shifts.copy(), []
    per_pixel = np.array(sample.merged[::-1])
    for some in np.array_split(views, -(-len(views) // len(sample.views))):
        is_same = np.array_equal(some, sample.views)
        coarse = sample if is_same else Coarse.of(sample.stated, read, some, sample.merged)
        model = projector_for(coarse.geometry, sample.grid).forward(level.image)
        for _ in range(2 * ROUNDS):
            data, weighting = _as_stated(coarse, Moves(moves.shared, shifts))
            shifting, residual = _shifting(model, weighting, np.zeros(0)), weighting(data - model)
            shifts[some] += (moved := shifting.shifts(residual).clip(-2, 2)) * per_pixel
            if abs(moved).max() < 2 * SETTLED:
                break
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), residual.shape[1:])
        errors.append(shifting.shifts(shifting.rest(residual) * signs) * per_pixel)
    return Moves(moves.shared, shifts), np.sqrt(np.mean(np.square(np.concatenate(errors)), axis=0))
