"""Patchwork reconstruction (Van Slambrouck and Nuyts 2014)."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.parallel.cores import ranges
from sinoflow.pipeline.solve.model import Patch
from sinoflow.pipeline.solve.pointwise import pointwise, ratio
from sinoflow.pipeline.solve.problem import Solver, State

GENTLE_STEPS = 5
METAL_MARGIN = 2  # voxels
MOST_METAL_PATCHES = 16


class Patchwork(Solver):
    """Eq. 7, one patch after another: Δ = −α · gradient / back(curvature · forward(α)).

    With α = 1 it is MLTR (eq. 15, 16) or NEGML (eq. 20). The projection is kept up to date by
    adding that of each change. Costs two forward and two back projections, and with subsets a
    third forward; each in proportion to the patch.
    """

    can_shorten = True

    def weights(self, image: Blocks, mask: Blocks) -> Blocks:
        """α."""
        return pointwise(lambda x, inside: inside + 0 * x, image, mask)

    @cached_property
    def patches(self) -> list[Patch | None]:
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

    def _metal(self) -> list[Patch | None]:
        from scipy import ndimage

        if self.recon.metal_above is None or self.problem.guide is None:
            return []
        densest = np.max(each(np.max, self.problem.space.level(self.problem.guide), 2).fetch(), 0)
        near = ndimage.binary_dilation(densest > self.recon.metal_above, iterations=METAL_MARGIN)
        boxes = ndimage.find_objects(ndimage.label(near)[0])
        boxes.sort(key=lambda box: -densest[box].sum())
        return [Patch(y.start, y.stop, x.start, x.stop) for y, x in boxes[:MOST_METAL_PATCHES]]

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        problem, image = self.problem, state["image"]
        model, space, statistics = problem.model, problem.space, problem.statistics
        projection = state.get("projection") or model.forward(image, subset)
        misfit = statistics.misfit(projection, subset)
        # Far from the solution, full steps would leave the patches' borders in the image.
        gentle = count < GENTLE_STEPS and self.recon.start != "fbp" and len(self.patches) > 1
        whole = gentle and model.forward(self.weights(image, problem.mask), subset)
        for patch in self.patches:
            old = space.cut(image, patch)
            alpha = self.weights(old, space.cut(problem.mask, patch))
            reach = whole or model.forward(alpha, subset, patch)
            bends = pointwise(np.multiply, reach, statistics.curvature(projection, subset))
            slope = model.back(statistics.slope(projection, subset), subset, patch)
            terms = slope, model.back(bends, subset, patch), *problem.roughness(image, patch)
            new = pointwise(self._update, old, alpha, *terms, 1 / problem.subsets, self.lowest)
            new = self.shortened(old, new)
            image = space.paste(image, patch, new)
            if len(self.patches) > 1:
                change = model.forward(pointwise(np.subtract, new, old), subset, patch)
                projection = pointwise(np.add, projection, change)
        running = problem.subsets == 1 and len(self.patches) > 1
        return {"image": image} | ({"projection": projection} if running else {}), misfit

    @staticmethod
    def _update(old: Array, alpha: Array, slope: Array, bend: Array, *rest: Any) -> Array:
        rough_slope, rough_bend, share, lowest = rest
        step = ratio(alpha * (slope + share * rough_slope), bend + alpha * (share * rough_bend))
        return np.asarray(np.maximum(old - step, lowest))


class WeightedPatchwork(Patchwork):
    """α = the image: the convex algorithm for transmission, and a form of MLEM for emission."""

    def weights(self, image: Blocks, mask: Blocks) -> Blocks:
        return pointwise(np.multiply, image, mask)

    @staticmethod
    def _update(old: Array, *terms: Any) -> Array:
        """A voxel at zero could never move again, so a step stops short of it."""
        new = np.maximum(Patchwork._update(old, *terms), 0.01 * old)
        return np.asarray(np.where(old > 0, np.maximum(new, 1e-20), 0))
