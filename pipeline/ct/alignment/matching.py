"""This module finds the detector's moves, from coarse pixels to finer ones.

At each level, `level.py` fits an image and the moves to a sample of the views. Every view is then
matched with the last image's projection, a few at a time.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sinoflow.pipeline.ct.alignment import derivatives
from sinoflow.pipeline.ct.alignment.coarse import (
    Coarse,
    Reader,
    helix_turns,
    merged_for,
    merged_views,
    most_voxels,
)
from sinoflow.pipeline.ct.alignment.fitting import Weighting, fitted
from sinoflow.pipeline.ct.alignment.level import (
    LONGEST_STEP,
    ROUNDS,
    SETTLED,
    Level,
    as_stated,
    fitted_level,
)
from sinoflow.pipeline.ct.alignment.moves import ROW_OFFSET, Moves, lifted
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.vectors.poses import spread_views
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.progress import Progress, silent

#: For each level: the most merged pixels in a view and along its side, and the views of one turn.
LEVELS = (24**2, 32, 48), (48**2, 64, 72), (128**2, 256, 120)
MOST_TURNS = 4  # of a helix, by which the views are multiplied
FRESH_STEPS = 18  # of conjugate gradients, for an image that is fitted from nothing
HELD_VIEWS, HELD_IMAGES = 20, 10  # the copies of the sample, and of its image, that are in memory


@dataclass(frozen=True, eq=False)
class Matched:
    """The moves that were found, with how far each can be trusted. Pixels are the scan's own."""

    sample: Coarse  # of the last level
    moves: Moves
    effects: Array  # each shared move's size, as the rms shift of the views that fits as badly
    errors: Array  # of the shifts, rms along the channels and the rows

    def misfit(self, moves: Moves, may_shift: bool = False) -> float:
        """Return a view's mean squared residual under any moves, with an image fitted afresh.

        The same pixels count for all moves. The mean is geometric, so that no few views decide it.
        If the views `may_shift`, their shifts are fitted afresh too.
        """
        coarse, data, _ = self._undone(moves)
        terms, shifting = self._weighting(data), None
        if may_shift:  # once there is an image, as the shifts would else take up the object itself
            terms = fitted(coarse, self._weighting, terms, FRESH_STEPS // 2)[1]
            shifting = derivatives.shifting_of(data, self._weighting, np.zeros(0))
        left = fitted(coarse, self._weighting, terms, FRESH_STEPS, shifting)[1]
        left = shifting.unexplained(left) if shifting else left
        by_view = np.square(left, dtype=float).sum(axis=(1, 2)) + 1e-300
        return float(np.exp(np.log(by_view).mean()))

    @cached_property
    def _weighting(self) -> Weighting:
        return self._undone(self.moves)[2]

    def _undone(self, moves: Moves) -> tuple[Coarse, Array, Weighting]:
        """Return the sample, its views with the moves undone, and the pixels that then count."""
        coarse, shared = self.sample, moves.shared.copy()
        if derivatives.shows_lift(coarse.geometry):
            coarse = replace(coarse, stated=lifted(coarse.stated, shared[ROW_OFFSET]))
            shared[ROW_OFFSET] = 0
        return coarse, *as_stated(coarse, Moves(shared, moves.shifts))


def plans_for(geometry: Geometry, levels: int = len(LEVELS)) -> dict[tuple[int, int], int]:
    """Return for each level the rows and channels that are merged, and the number of views."""
    turns = helix_turns(geometry, MOST_TURNS)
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
    held: Collection[int] = (),
) -> Matched:
    """Return the moves that the `used` views show. With fewer `levels`, it is quick and rough.

    The shared moves that are `held` are not looked for.
    """
    plans, last = plans_for(stated, levels), None
    for number, (merged, most) in enumerate(plans.items()):
        progress(number, len(plans) + 1, "finding the poses")
        views = spread_views(used, most)
        if last:  # this sample has other views
            last = replace(last, moves=_each_view(last, read, views)[0])
        coarse = Coarse.of(stated, views, merged, merged_views(stated, read, views, merged))
        last = fitted_level(coarse, last, held)
    assert last
    progress(len(plans), len(plans) + 1, "finding the poses")
    views = used if levels == len(LEVELS) else views
    moves, errors = _each_view(last, read, views)
    shifts = np.zeros_like(moves.shifts)
    shifts[views], offsets = derivatives.centred(stated.select(views), moves.shifts[views])
    shared = moves.shared + np.append(offsets, [0, 0]) + last.lift * np.eye(4)[ROW_OFFSET]
    effects = np.sqrt(shared**2 * last.curvatures / last.shift_curvature)
    return Matched(replace(last.coarse, stated=stated), Moves(shared, shifts), effects, errors)


def _each_view(level: Level, read: Reader, views: Array) -> tuple[Moves, Array]:
    """Match each view with the level's image. Return the moves, and the shifts' rms errors.

    The errors, in pixels along the channels and the rows, are the shifts that fit the residual once
    its terms have been given random signs.
    """
    sample, errors = level.coarse, []
    moves = replace(level.moves, shifts=level.moves.shifts.copy())
    per_pixel = np.array(sample.merged[::-1])
    for some in np.array_split(views, math.ceil(len(views) / len(sample.views))):
        coarse = sample
        if not np.array_equal(some, sample.views):
            data = merged_views(sample.stated, read, some, sample.merged)
            coarse = replace(sample, views=some, data=data)
        model = coarse.projector.forward(level.image)
        for _ in range(2 * ROUNDS):
            data, weighting = as_stated(coarse, moves)
            shifting = derivatives.shifting_of(data, weighting, np.zeros(0))
            shifting = replace(shifting, stiffness=np.asarray(level.stiffness))
            residual, present = weighting(data - model), moves.shifts[some] / per_pixel
            unshifted = residual + shifting.change(present).reshape(data.shape)
            moved = shifting.shifts(unshifted) - present
            moves.shifts[some] += moved.clip(-LONGEST_STEP, LONGEST_STEP) * per_pixel
            if abs(moved).max() < 2 * SETTLED:
                break
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), residual.shape[1:])
        errors.append(shifting.shifts(shifting.unexplained(residual) * signs) * per_pixel)
    return moves, np.sqrt(np.mean(np.square(np.concatenate(errors)), axis=0))
