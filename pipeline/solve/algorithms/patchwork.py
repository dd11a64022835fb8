"""Patchwork reconstruction (Van Slambrouck and Nuyts 2014)."""

import math
import operator
from functools import cached_property

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.parallel.cores import ranges
from sinoflow.pipeline.solve.elementwise import Bounds, Operand, maximum, ratio, where
from sinoflow.pipeline.solve.model import Patch
from sinoflow.pipeline.solve.patches import dense_patches
from sinoflow.pipeline.solve.pointwise import PartialSums, pointwise
from sinoflow.pipeline.solve.projector_term import Trace
from sinoflow.pipeline.solve.solver import ProjectorSolver, State

GENTLE_STEPS = 5
MOST_METAL_PATCHES = 16


class Patchwork(ProjectorSolver):
    """Updates one patch after another. With α = 1 it is MLTR (eq. 15, 16) or NEGML (eq. 20).

    The projection is kept up to date by adding that of each change. A step costs two forward and
    two back projections, and with subsets a third forward, each in proportion to the patch.
    """

    can_shorten = True

    def alpha(self, image: Blocks, mask: Blocks) -> Blocks:
        """Return the weight α of each voxel's update, which is 1 within the support."""
        return pointwise(lambda x, inside: inside + 0 * x, image, mask)

    @cached_property
    def patches(self) -> list[Patch | None]:
        """The patches in the order of their updates. None stands for the whole image."""
        space, side = self.problem.space, math.isqrt(self.recon.patches)
        width, height, _ = space.grid.size
        patches: list[Patch | None] = [
            Patch(*rows, *columns)
            for rows in ranges(height, side)
            for columns in ranges(width, side)
        ]
        if space.outer:
            patches.append(Patch(0, space.outer.size[1], 0, space.outer.size[0], outer=True))
        patches += self._metal() * (self.recon.metal_updates - 1)
        return patches if len(patches) > 1 else [None]

    def _metal(self) -> list[Patch]:
        problem, threshold = self.problem, self.recon.metal_above
        if threshold is None or problem.pilot is None:
            return list(problem.metal_patches)
        return dense_patches(problem.space, problem.pilot, threshold)[:MOST_METAL_PATCHES]

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """For each patch, x ← [x − α (Aᵀh′ + ∇R / M) / (Aᵀ(h″ Aα) + α D_R / M)]₊ (eq. 7)."""
        problem, model, statistics = self.problem, self.model, self.statistics
        space, image = problem.space, state.image
        term, kept = self.term, state.arrays.get("projection")
        trace = Trace(kept) if kept else term.trace(image, subset)
        misfit = statistics.misfit(trace.projection, subset)
        # Far from the solution, full steps would leave the patches' borders in the image.
        gentle = count < GENTLE_STEPS and self.recon.start != "fbp" and len(self.patches) > 1
        whole_lengths = gentle and model.forward(self.alpha(image, problem.mask), subset)
        for patch in self.patches:
            old = space.cut(image, patch)
            alpha = self.alpha(old, space.cut(problem.mask, patch))
            lengths = whole_lengths or model.forward(alpha, subset, patch)
            weighted = pointwise(operator.mul, lengths, term.ray_curvature(trace, subset))
            derivative = statistics.derivative(trace.projection, subset)
            gradient = term.back(derivative, trace, old, subset, patch)
            terms = gradient, model.back(weighted, subset, patch)
            of_prior = *problem.prior_derivatives(image, patch), 1 / problem.subsets
            new = pointwise(_update, old, alpha, *terms, *of_prior, self.bounds)
            if self.is_multiplicative:
                new = pointwise(_short_of_zero, new, old)
            new = self.shortened(old, new)
            image = space.paste(image, patch, new)
            if len(self.patches) > 1:
                trace = term.retrace(trace, old, new, subset, patch)
        if problem.subsets == 1 and len(self.patches) > 1 and not trace.paths:
            return State({"image": image, "projection": trace.projection}), misfit
        return State({"image": image}), misfit


class WeightedPatchwork(Patchwork):
    """Patchwork with α = x: the convex algorithm for transmission, or a form of MLEM."""

    is_multiplicative = True

    def alpha(self, image: Blocks, mask: Blocks) -> Blocks:
        """Return the image itself, within the support."""
        return pointwise(operator.mul, image, mask)


def _update(
    old: Array,
    alpha: Array,
    gradient: Array,
    curvature: Array,
    prior_gradient: Operand,
    prior_curvature: Operand,
    prior_share: float,
    bounds: Bounds,
) -> Array:
    numerator = alpha * (gradient + prior_share * prior_gradient)
    denominator = curvature + alpha * (prior_share * prior_curvature)
    return bounds.clip(old - ratio(numerator, denominator))


def _short_of_zero(new: Array, old: Array) -> Array:
    """Keep a voxel above zero, from where a multiplicative update could never move it again."""
    return where(old > 0, maximum(maximum(new, 0.01 * old), 1e-20), 0)
