"""Preconditioned SVRG with momentum, which is PET's `auto`."""

import math
from functools import cached_property

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.solve.algorithms import variance
from sinoflow.pipeline.solve.algorithms.surrogate import extrapolate, surrogate_minimum
from sinoflow.pipeline.solve.elementwise import Bounds, Operand, clip, maximum
from sinoflow.pipeline.solve.pointwise import PartialSums, pointwise
from sinoflow.pipeline.solve.solver import Solver, State

MOMENTUM, EARLY_MOMENTUM = 0.85, 0.4  # early: before the first snapshot
STEADY_COUNTS = 100  # of one subset, among the voxels that share a count
RIM_VOXELS = 3  # the width of a body's edge in the pilot
SWING = 0.03  # of the level: a voxel that moves so far and back is calmed
CALMING = 3  # the factor by which its steps are then shortened
FIRST_CALMED = 4  # the iteration before which all voxels still swing
POSITIVE = Bounds(0.0, math.inf)
TRUST = 5.0  # the factor by which an emission voxel may leave its value at the snapshot


class Svrg(Solver):
    """Stochastic variance-reduced gradients, with a snapshot before every second iteration.

    For transmission the preconditioner D is the misfit's curvature. For emission it is EM's
    sensitivity / x, and with D_R it knows the prior too (Ehrhardt, Kereta and Schramm 2025). A
    step costs a forward and a back projection of a subset, and a snapshot costs a pass.
    """

    can_shorten = True

    def trimmed(self, state: State, iteration: int) -> State:
        """Drop the old snapshot before a new one is taken."""
        return variance.without_snapshot(state) if self._takes_snapshot(iteration) else state

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """x′ ← [z − (ζ + ∇R) / (D + D_R)]₊, and then z ← x′ + momentum · (x′ − x)."""
        problem, old = self.problem, state.image
        z = state.arrays.get("extrapolated", old)
        iteration, turn = divmod(count, problem.subsets)
        if turn == 0 and iteration >= FIRST_CALMED:
            state = self._calmed(state, z)
        if turn == 0 and self._takes_snapshot(iteration):
            state = variance.with_snapshot(problem, state, z)
            state = state.updated(anchor=z) if problem.term.as_emission() else state
        estimate = variance.estimate(problem, state, z, subset)
        zeta = problem.subsets, estimate.subset_part, estimate.snapshot_part or 0.0
        is_steady = variance.has_snapshot(state) or problem.subsets == 1
        momentum = min(MOMENTUM if is_steady else EARLY_MOMENTUM, count / (count + 3))
        if problem.term.as_emission():
            steadying = self._steadying if variance.has_snapshot(state) else problem.sensitivity
            scaling = state.arrays.get("steadying", steadying), self._floor
            image = pointwise(_emission_step, z, *zeta, *scaling, *problem.prior_derivatives(z))
            image = self.shortened(z, image)
            if variance.has_snapshot(state):
                length = 0.25 ** variance.rises_in(state)
                image = pointwise(_trusted, image, z, length, state.arrays["anchor"], self._floor)
            z = pointwise(_extrapolate_above_half, image, old, momentum)
        else:
            rest = problem.curvature, *problem.prior_derivatives(z), self.bounds
            image = self.shortened(z, pointwise(_transmission_step, z, *zeta, *rest))
            del rest  # two whole images
            z = pointwise(extrapolate, image, old, momentum)
        return state.updated(image=image, extrapolated=z), estimate.misfit

    def _takes_snapshot(self, iteration: int) -> bool:
        return iteration % 2 == 1 and self.problem.subsets > 1

    def _calmed(self, state: State, z: Blocks) -> State:
        """Shorten the steps of the voxels that lone counts swung back in the last iteration."""
        problem, known = self.problem, state.arrays
        if not problem.term.as_emission() or math.isinf(problem.emission.shared_voxels):
            return state
        if "earlier" in known:
            path, old = (
                (known["earlier"], known["last"], z),
                known.get("steadying", self._steadying),
            )
            state = state.updated(steadying=pointwise(_calm, old, *path, problem.body.level))
        return state.updated(earlier=known.get("last", z), last=z)

    @cached_property
    def _steadying(self) -> Blocks:
        """The sensitivity in the preconditioner, raised where a subset has few counts nearby.

        A lone count stands for as many as there are subsets, and would swing its voxels for ever.
        """
        problem = self.problem
        if math.isinf(shared := problem.emission.shared_voxels):
            return problem.sensitivity
        enough, most = STEADY_COUNTS * problem.subsets / shared, problem.subsets
        return pointwise(
            lambda own, x: own * clip(enough / (own * x + enough / most), 1, most),
            problem.sensitivity,
            each(_faintest_nearby, problem.pilot),
        )

    @cached_property
    def _floor(self) -> Blocks:
        """What is added to the image in the preconditioner, so that a voxel can leave zero.

        It follows the pilot: next to point sources, a share of their level would be a huge step.
        """
        level = self.problem.body.level
        return pointwise(lambda x: 0.02 * clip(x, 1e-9 * level, level), self.problem.pilot)


def _faintest_nearby(pilot: Array) -> Array:
    """Return the least of the nearby voxels in the field. At a body's rim few share a count."""
    return np.asarray(ndimage.minimum_filter(np.where(pilot > 0, pilot, pilot.max()), RIM_VOXELS))


def _calm(steadying: Array, earlier: Array, last: Array, new: Array, level: float) -> Array:
    is_swung = (last - earlier) * (last - new) > (SWING * maximum(last, level)) ** 2
    return np.where(is_swung, CALMING * steadying, steadying)


def _transmission_step(
    image: Array,
    subsets: int,
    subset_part: Array,
    snapshot_part: Operand,
    curvature: Array,
    prior_gradient: Operand,
    prior_curvature: Operand,
    bounds: Bounds,
) -> Array:
    zeta = subsets * subset_part + snapshot_part
    return surrogate_minimum(image, zeta, curvature, prior_gradient, prior_curvature, bounds)


def _emission_step(
    image: Array,
    subsets: int,
    subset_part: Array,
    snapshot_part: Operand,
    sensitivity: Array,
    floor: Array,
    prior_gradient: Operand,
    prior_curvature: Operand,
) -> Array:
    """Take a step that grows a voxel by no more than its own size, and stops short of zero.

    Counts that the image all but rules out have gradients without bound, and curvatures to match.
    """
    zeta = subsets * subset_part + snapshot_part
    curvature = maximum(sensitivity, -zeta) * (sensitivity > 0) / (image + floor)
    new = surrogate_minimum(image, zeta, curvature, prior_gradient, prior_curvature, POSITIVE)
    return clip(new, 0.3 * image + 1e-4 * floor * (sensitivity > 0), 2 * (image + floor))


def _trusted(new: Array, old: Array, length: float, anchor: Array, floor: Array) -> Array:
    """Keep a voxel near its value at the snapshot, and shorten its step if the cost has risen.

    In sparse data a snapshot's gradient holds only nearby, and would drive a voxel for ever.
    """
    return clip(old + length * (new - old), anchor / TRUST, TRUST * (anchor + floor))


def _extrapolate_above_half(new: Array, old: Array, momentum: float) -> Array:
    return maximum(extrapolate(new, old, momentum), new / 2)
