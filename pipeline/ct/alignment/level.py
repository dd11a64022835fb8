"""This module fits an image and the detector's moves together, to one coarse sample of the views.

It uses the Gauss-Newton method. The image and each view's shift are eliminated from its steps by
variable projection (Golub and Pereyra 1973), which leaves the four shared moves as unknowns.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from sinoflow.pipeline.ct.alignment import derivatives
from sinoflow.pipeline.ct.alignment.coarse import (
    Coarse,
    inner_pixels,
)
from sinoflow.pipeline.ct.alignment.fitting import Shifting, Weighting, fitted, inner_product
from sinoflow.pipeline.ct.alignment.moves import ROW_OFFSET, Moves, lifted
from sinoflow.pipeline.ct.straightening import homographies, resampled
from sinoflow.pipeline.grid import Array, resample

ROUNDS = 6  # Gauss-Newton steps, at the most
STEPS = 8  # of conjugate gradients, for the image in each round
DERIVATIVE_STEPS = 14  # and for how the image would follow a shared move
SETTLED = 0.02  # merged pixels, rms; a round that moves the views by less is the last
LONGEST_STEP = 2  # merged pixels, of a shift in one round
USUAL_SHAKE = 1.5  # the width of the shifts' prior, in the scan's own pixels
LEAST_SHAKE = 0.3  # and its least width, in merged pixels
USUAL_OFFSET_SHARE = 0.1  # the width of an offset's prior, as a share of the detector's side
USUAL_LEAN_RAD, USUAL_SLANT_RAD = np.radians([3, 5])
MEASUREMENTS = 10  # the independent measurements that a misfit counts as, against the priors


@dataclass(frozen=True, eq=False)
class Level:
    """The (y, x, z) image and the moves that fit one sample of the views.

    A row offset that shows only in the perspective is not among the `moves`. It is the `lift`, in
    rows, by which the sample's geometry has been `lifted`.
    """

    coarse: Coarse
    image: Array
    moves: Moves
    lift: float = 0.0
    #: The misfit grows by this times the square of each shared move.
    curvatures: Array | float = 0.0
    shift_curvature: float = 1.0  # the same for a shift of all views, with the image held
    stiffness: Array | float = 0.0  # of the shifts' prior, as in `Shifting`


def _started(coarse: Coarse, earlier: Level | None) -> Level:
    """Return a level with the earlier one's moves, and an image that fits them."""
    image = np.zeros(coarse.grid.columns_shape, np.float32)
    level = Level(coarse, image, Moves.none(coarse.stated.views))
    if earlier:
        old = resample(np.moveaxis(earlier.image, 2, 0), earlier.coarse.grid, coarse.grid)
        image += np.moveaxis(old, 0, 2) * coarse.support
        coarse = replace(coarse, stated=earlier.coarse.stated)
        level = Level(coarse, image, earlier.moves, earlier.lift)
    data, weighting = as_stated(coarse, level.moves)
    image += fitted(coarse, weighting, weighting(data - coarse.projector.forward(image)), STEPS)[0]
    return level


def fitted_level(coarse: Coarse, earlier: Level | None, held: Collection[int]) -> Level:
    """Return the image and the moves that fit a sample best. The `held` shared moves stay 0."""
    first = _started(coarse, earlier)
    coarse, image, moves, lift = first.coarse, first.image, first.moves, first.lift
    per_pixel, lifts = np.array(coarse.merged[::-1]), derivatives.shows_lift(coarse.geometry)
    free = [move for move in derivatives.free_moves(coarse) if move not in held]
    for number in range(ROUNDS):
        # Linearise about the present moves, and let the image take up what it can.
        data, weighting = as_stated(coarse, moves)
        model = coarse.projector.forward(image)
        shifting = derivatives.shifting_of(
            data, weighting, derivatives.fixed_patterns(coarse.geometry)
        )
        residual, present = weighting(data - model), moves.shifts[coarse.views] / per_pixel
        shifting = _stiffened(shifting, residual, present, per_pixel)
        present = shifting.without_fixed(present)
        residual += shifting.change(present).reshape(data.shape)
        change, residual = fitted(coarse, weighting, residual, STEPS, shifting)
        image += change
        if not number:  # how the image would follow each shared move, and what it would leave
            changes = (
                weighting(derivatives.derivative_of(coarse, image, model, move)) for move in free
            )
            followed = [
                fitted(coarse, weighting, own, DERIVATIVE_STEPS, shifting) for own in changes
            ]
        # Step the shared moves, with the image following them.
        steps, curvatures = np.zeros((2, 4))
        so_far = (moves.shared + lift * np.eye(4)[ROW_OFFSET])[free]
        precisions = _misfit(shifting, residual) / (MEASUREMENTS * _usual_moves(coarse)[free]) ** 2
        steps[free], curvatures[free] = _shared_steps(
            followed, residual, shifting, so_far, precisions
        )
        for step, (follows, terms) in zip(steps[free].astype(np.float32), followed, strict=True):
            image -= step * follows
            residual -= step * terms
        shift_curvature = max(shifting.normal_matrices[:, 0, 0].sum(), 1e-300) / per_pixel[0] ** 2
        effect = np.sqrt((steps**2 * curvatures).max() / shift_curvature) / per_pixel[0]
        if lifts:
            coarse = replace(coarse, stated=lifted(coarse.stated, steps[ROW_OFFSET]))
            lift, steps[ROW_OFFSET] = lift + steps[ROW_OFFSET], 0
        # Each view's shift explains what is left.
        moved = (shifting.shifts(residual) - present).clip(-LONGEST_STEP, LONGEST_STEP)
        moves = Moves(moves.shared + steps, moves.shifts.copy())
        moves.shifts[coarse.views] += moved * per_pixel
        if number and max(moved.std(), 4 * effect) < SETTLED:
            break
    return Level(coarse, image, moves, lift, curvatures, shift_curvature, shifting.stiffness)


def _stiffened(shifting: Shifting, residual: Array, present: Array, per_pixel: Array) -> Shifting:
    """Return the shifting with a Gaussian prior, as wide as the `present` shifts or a usual shake.

    The voxels' errors are not independent, so a view's misfit counts as only a few measurements.
    """
    misfit = _misfit(shifting, residual) / len(residual)
    widths = np.maximum(np.maximum(USUAL_SHAKE / per_pixel, LEAST_SHAKE), present.std(axis=0))
    return replace(shifting, stiffness=shifting.stiffness + misfit / (MEASUREMENTS * widths**2))


def _misfit(shifting: Shifting, residual: Array) -> float:
    """Return the sum of squares of what no shifts explain of a residual. It is never 0."""
    rest = shifting.unexplained(residual)
    return inner_product(rest, rest) + 1e-300


def _usual_moves(coarse: Coarse) -> Array:
    """Return the widths of the shared moves' Gaussian priors, in pixels and in radians."""
    offsets = USUAL_OFFSET_SHARE * np.array([coarse.stated.channels, coarse.stated.rows])
    return np.array([*offsets, USUAL_LEAN_RAD, USUAL_SLANT_RAD])


def _shared_steps(
    followed: list[tuple[Array, Array]],
    residual: Array,
    shifting: Shifting,
    so_far: Array,
    precisions: Array,
) -> tuple[Array, Array]:
    """Return the Gauss-Newton step of each shared move, and the misfit's curvature along it.

    `followed` has for each move the change of the image that mimics it best, and the terms which
    that leaves. The curvature is that with all other moves free to follow. A move, with what it
    has reached `so_far`, costs its square times its prior's entry of `precisions`.
    """
    rests = [shifting.unexplained(terms) for _, terms in followed]
    normal = np.reshape(
        [inner_product(a, b) for _, a in followed for b in rests], (len(rests),) * 2
    )
    inverse = np.linalg.inv(normal + np.diag(precisions))
    steps = inverse @ ([inner_product(own, residual) for own in rests] - precisions * so_far)
    return steps, (1 / np.diag(inverse) - precisions).clip(0)


def as_stated(coarse: Coarse, moves: Moves) -> tuple[Array, Weighting]:
    """Return the views as the stated detector would have seen them, and the pixels that count."""
    stated = coarse.geometry.poses
    matrices = homographies(coarse.sample_of(moves.applied(coarse.stated)).poses, stated)
    inner = inner_pixels(stated.channels, stated.rows)
    mask = resampled(np.broadcast_to(inner, coarse.data.shape), matrices).clip(0, 1) * inner
    return resampled(coarse.data, matrices), Weighting(mask)
