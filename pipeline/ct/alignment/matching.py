"""This module finds the detector's moves, from coarse pixels to finer ones.

The image is fitted to a sample of the views, by Gauss and Newton's method. The image and each
view's shift are eliminated from its steps (Golub and Pereyra 1973), which leaves four unknowns.
Every view is then matched with that image's projection, a few at a time.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sinoflow.pipeline.ct.alignment import slopes
from sinoflow.pipeline.ct.alignment.coarse import (
    Coarse,
    Reader,
    inner_pixels,
    merged_for,
    merged_views,
    most_voxels,
    spread_views,
)
from sinoflow.pipeline.ct.alignment.fitting import Shifting, Weighting, fitted, product
from sinoflow.pipeline.ct.alignment.moves import ROW_OFFSET, Moves, lifted
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.straightening import homographies, resampled
from sinoflow.pipeline.grid import Array, resample
from sinoflow.pipeline.progress import Progress, silent

#: For each level: the most pixels of a view, its longest side, and the views of one turn.
LEVELS = (24**2, 32, 48), (48**2, 64, 72), (128**2, 256, 120)
MOST_TURNS = 4  # of a helix, for which the views are multiplied
ROUNDS, STEPS, SLOPE_STEPS, FRESH_STEPS = 6, 8, 14, 18
SETTLED = 0.02  # merged pixels, rms, by which the last round still moves the views
HELD_VIEWS, HELD_IMAGES = 20, 10  # copies of the sample, and of its image
USUAL_SHAKE, LEAST_SHAKE = 1.5, 0.3  # in the scan's own pixels, and in merged ones
MEASUREMENTS = 10
LONGEST_STEP = 2  # merged pixels, of a shift in one round


@dataclass(frozen=True, eq=False)
class Matched:
    """The moves that were found, with how far each can be trusted. Pixels are the scan's own."""

    sample: Coarse  # of the last level
    moves: Moves
    effects: Array  # each shared move's size, as the rms shift of the views that fits as badly
    errors: Array  # of the shifts, rms along the channels and the rows

    def misfit(self, moves: Moves) -> float:
        """Return what an image that is fitted afresh leaves of a view, under any moves.

        The same pixels count under all. The mean is geometric, so that no few views decide it.
        """
        coarse, data, _ = self._seen(moves)
        left = fitted(coarse, self._weighting, self._weighting(data), FRESH_STEPS)[1]
        return float(np.exp(np.log(np.square(left, dtype=float).sum(axis=(1, 2)) + 1e-300).mean()))

    @cached_property
    def _weighting(self) -> Weighting:
        return self._seen(self.moves)[2]

    def _seen(self, moves: Moves) -> tuple[Coarse, Array, Weighting]:
        coarse, shared = self.sample, moves.shared.copy()
        if slopes.shows_lift(coarse.geometry):
            coarse = replace(coarse, stated=lifted(coarse.stated, shared[ROW_OFFSET]))
            shared[ROW_OFFSET] = 0
        return coarse, *_as_stated(coarse, Moves(shared, moves.shifts))


def plans_for(geometry: Geometry, levels: int = len(LEVELS)) -> dict[tuple[int, int], int]:
    """Return for each level the rows and channels that are merged, and the number of views."""
    turns = np.clip(np.ptp(geometry.turned_deg) / 360 * geometry.is_helical, 1, MOST_TURNS)
    return {
        merged_for(geometry, int(pixels / turns), side): min(int(views * turns), geometry.views)
        for pixels, side, views in LEVELS[:levels]
    }


def needed_bytes(geometry: Geometry, levels: int = len(LEVELS)) -> float:
    """Return the most memory that `matched` holds."""
    merged, views = list(plans_for(geometry, levels).items())[-1]
    rays = views * (geometry.rows // merged[0]) * (geometry.channels // merged[1])
    return 4 * (HELD_VIEWS * rays + HELD_IMAGES * most_voxels(rays))


def matched(
    stated: Geometry,
    read: Reader,
    used: Array,
    levels: int = len(LEVELS),
    progress: Progress = silent,
) -> Matched:
    """Return the moves that the `used` views show. With fewer `levels`, it is quick and rough."""
    plans, last = plans_for(stated, levels), None
    for number, (merged, most) in enumerate(plans.items()):
        progress(number, len(plans) + 1, "finding the poses")
        views = spread_views(used, most)
        if last:  # this sample has other views
            last = replace(last, moves=_each_view(last, read, views)[0])
        coarse = Coarse.of(stated, views, merged, merged_views(stated, read, views, merged))
        last = _fitted_level(coarse, last)
    assert last
    progress(len(plans), len(plans) + 1, "finding the poses")
    views = used if levels == len(LEVELS) else views
    moves, errors = _each_view(last, read, views)
    shifts = np.zeros_like(moves.shifts)
    shifts[views], offsets = slopes.centred(stated.select(views), moves.shifts[views])
    shared = moves.shared + np.append(offsets, [0, 0]) + last.lift * np.eye(4)[ROW_OFFSET]
    effects = np.sqrt(shared**2 * last.powers / last.shift_power)
    return Matched(replace(last.coarse, stated=stated), Moves(shared, shifts), effects, errors)


@dataclass(frozen=True, eq=False)
class _Level:
    """The image and the moves that fit one sample of the views, whose scan is `lifted`."""

    coarse: Coarse
    image: Array
    moves: Moves
    lift: float = 0.0
    #: By how much the misfit grows for a unit of each shared move, squared.
    powers: Array | float = 0.0
    shift_power: float = 1.0  # and for a pixel's shift of all views, if nothing else could follow
    stiffness: Array | float = 0.0


def _started(coarse: Coarse, earlier: _Level | None) -> _Level:
    """Return a level with the earlier one's moves, and an image that fits them."""
    image = np.zeros(coarse.grid.columns_shape, np.float32)
    level = _Level(coarse, image, Moves.none(coarse.stated.views))
    if earlier:
        old = resample(np.moveaxis(earlier.image, 2, 0), earlier.coarse.grid, coarse.grid)
        image += np.moveaxis(old, 0, 2) * coarse.support
        coarse = replace(coarse, stated=earlier.coarse.stated)
        level = _Level(coarse, image, earlier.moves, earlier.lift)
    data, weighting = _as_stated(coarse, level.moves)
    image += fitted(coarse, weighting, weighting(data - coarse.projector.forward(image)), STEPS)[0]
    return level


def _fitted_level(coarse: Coarse, earlier: _Level | None) -> _Level:
    """Return the image and the moves that fit a sample best."""
    first = _started(coarse, earlier)
    coarse, image, moves, lift = first.coarse, first.image, first.moves, first.lift
    per_pixel, lifts = np.array(coarse.merged[::-1]), slopes.shows_lift(coarse.geometry)
    free = slopes.free_moves(coarse)
    for number in range(ROUNDS):
        (data, weighting), model = _as_stated(coarse, moves), coarse.projector.forward(image)
        shifting = slopes.shifting_of(data, weighting, slopes.fixed_patterns(coarse.geometry))
        residual, present = weighting(data - model), moves.shifts[coarse.views] / per_pixel
        shifting = _stiffened(shifting, residual, present, per_pixel)
        residual += shifting.change(present := shifting.without_fixed(present)).reshape(data.shape)
        change, residual = fitted(coarse, weighting, residual, STEPS, shifting)
        image += change
        if not number:  # how the image would follow each shared move, and what it would leave
            changes = (weighting(slopes.slope_of(coarse, image, model, move)) for move in free)
            followed = [fitted(coarse, weighting, own, SLOPE_STEPS, shifting) for own in changes]
        steps, powers = np.zeros((2, 4))
        so_far = (moves.shared + lift * np.eye(4)[ROW_OFFSET])[free]
        holds = _misfit(shifting, residual) / (MEASUREMENTS * _usual_moves(coarse)[free]) ** 2
        steps[free], powers[free] = _shared_steps(followed, residual, shifting, so_far, holds)
        for step, (follows, terms) in zip(steps[free].astype(np.float32), followed, strict=True):
            image -= step * follows
            residual -= step * terms
        shift_power = max(shifting.powers[:, 0, 0].sum(), 1e-300) / per_pixel[0] ** 2
        effect = np.sqrt((steps**2 * powers).max() / shift_power) / per_pixel[0]
        if lifts:
            coarse = replace(coarse, stated=lifted(coarse.stated, steps[ROW_OFFSET]))
            lift, steps[ROW_OFFSET] = lift + steps[ROW_OFFSET], 0
        moved = (shifting.shifts(residual) - present).clip(-LONGEST_STEP, LONGEST_STEP)
        moves = Moves(moves.shared + steps, moves.shifts.copy())
        moves.shifts[coarse.views] += moved * per_pixel
        if number and max(moved.std(), 4 * effect) < SETTLED:
            break
    return _Level(coarse, image, moves, lift, powers, shift_power, shifting.stiffness)


def _stiffened(shifting: Shifting, residual: Array, present: Array, per_pixel: Array) -> Shifting:
    """Return the shifting with a Gaussian prior, as wide as the `present` shifts or a usual shake.

    The voxels' errors are not independent, so a view's misfit counts as only a few measurements.
    """
    misfit = _misfit(shifting, residual) / len(residual)
    widths = np.maximum(np.maximum(USUAL_SHAKE / per_pixel, LEAST_SHAKE), present.std(axis=0))
    return replace(shifting, stiffness=shifting.stiffness + misfit / (MEASUREMENTS * widths**2))


def _misfit(shifting: Shifting, residual: Array) -> float:
    rest = shifting.rest(residual)
    return product(rest, rest) + 1e-300


def _usual_moves(coarse: Coarse) -> Array:
    """Return the widths of the shared moves' Gaussian priors."""
    return np.array([coarse.stated.channels / 10, coarse.stated.rows / 10, *np.radians([3, 5])])


def _shared_steps(
    followed: list[tuple[Array, Array]],
    residual: Array,
    shifting: Shifting,
    so_far: Array,
    holds: Array,
) -> tuple[Array, Array]:
    """Return the steps that explain most of a residual, and each one's power if the rest follow.

    A move costs its square times its entry of `holds`.
    """
    rests = [shifting.rest(terms) for _, terms in followed]
    normal = np.reshape([product(a, b) for _, a in followed for b in rests], (len(rests),) * 2)
    inverse = np.linalg.inv(normal + np.diag(holds))
    steps = inverse @ ([product(own, residual) for own in rests] - holds * so_far)
    return steps, (1 / np.diag(inverse) - holds).clip(0)


def _as_stated(coarse: Coarse, moves: Moves) -> tuple[Array, Weighting]:
    """Return the views as the stated detector would have seen them, and the pixels that count."""
    stated = coarse.geometry.poses
    matrices = homographies(coarse.alike(moves.applied(coarse.stated)).poses, stated)
    inner = inner_pixels(stated.channels, stated.rows)
    mask = resampled(np.broadcast_to(inner, coarse.data.shape), matrices).clip(0, 1) * inner
    return resampled(coarse.data, matrices), Weighting(mask)


def _each_view(level: _Level, read: Reader, views: Array) -> tuple[Moves, Array]:
    """Match each view with the level's image. Return the moves, and the shifts' rms errors.

    The errors show in how far two halves of the terms disagree.
    """
    sample, moves, errors = level.coarse, replace(level.moves, shifts=level.moves.shifts.copy()), []
    per_pixel = np.array(sample.merged[::-1])
    for some in np.array_split(views, -(-len(views) // len(sample.views))):
        coarse = sample
        if not np.array_equal(some, sample.views):
            data = merged_views(sample.stated, read, some, sample.merged)
            coarse = replace(sample, views=some, data=data)
        model = coarse.projector.forward(level.image)
        for _ in range(2 * ROUNDS):
            data, weighting = _as_stated(coarse, moves)
            shifting = slopes.shifting_of(data, weighting, np.zeros(0))
            shifting = replace(shifting, stiffness=np.asarray(level.stiffness))
            residual, present = weighting(data - model), moves.shifts[some] / per_pixel
            moved = (
                shifting.shifts(residual + shifting.change(present).reshape(data.shape)) - present
            )
            moves.shifts[some] += moved.clip(-LONGEST_STEP, LONGEST_STEP) * per_pixel
            if abs(moved).max() < 2 * SETTLED:
                break
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), residual.shape[1:])
        errors.append(shifting.shifts(shifting.rest(residual) * signs) * per_pixel)
    return moves, np.sqrt(np.mean(np.square(np.concatenate(errors)), axis=0))
