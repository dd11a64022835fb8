"""The prior of Bowsher and others (2004), which smooths where an anatomical image is even.

Each voxel chooses those of its 26 neighbours that are most like it in the guide. The cost is
β Σ_j Σ_k w_jk ψ(x_j, x_k) over those choices, with the relative difference for ψ. So a pair that
choose each other counts twice, and the cost has an exact gradient.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.grid import Array, to_columns
from sinoflow.pipeline.jit.simd import bare_kernel
from sinoflow.pipeline.parallel.blocks import Blocks, each, unzip
from sinoflow.pipeline.parallel.cores import spread_range
from sinoflow.pipeline.solve.model import Patch, Space
from sinoflow.pipeline.solve.pointwise import PartialSums
from sinoflow.pipeline.solve.priors.penalty import neighbourhood

ALIKE = 1e-4  # of the guide's range: a smaller difference is rounding, and the nearer one is chosen


@dataclass(frozen=True)
class _Graph:
    """The neighbours of one grid. Bit n of a (y, x, z) word stands for the step `steps[n]`."""

    steps: Array
    weights: Array
    chooses: Array
    is_chosen: Array


@dataclass(frozen=True)
class Bowsher:
    """The guided penalty, on a space of one slab. `level` and `gamma` are as in ψ."""

    space: Space
    graphs: Blocks
    level: float
    gamma: float

    @classmethod
    def of(
        cls,
        space: Space,
        guides: Sequence[Array],
        supports: Sequence[Array],
        chosen: int,
        beta: float,
        level: float,
        gamma: float,
    ) -> "Bowsher":
        """Return the prior for a (z, y, x) guide and a (y, x) support on each of the grids.

        In all, a voxel's pairs weigh as much as those of the penalty over 26 neighbours.
        """
        assert space.slab_count == 1
        graphs = []
        for grid, guide, support in zip(space.grids, guides, supports, strict=True):
            steps, weights = neighbourhood(grid, 26)
            order = np.argsort(-weights, kind="stable")
            steps, weights, columns = (
                np.ascontiguousarray(steps[order]),
                weights[order],
                to_columns(guide),
            )
            opposite = np.array([steps.tolist().index(step) for step in (-steps).tolist()])
            chooses, is_chosen = np.zeros((2, *columns.shape), np.uint32)
            count, alike = min(chosen, len(steps)), ALIKE * float(np.ptp(columns))
            _choose(
                columns, support.astype(bool), steps, opposite, count, alike, chooses, is_chosen
            )
            weights = beta * weights * weights.sum() / (2 * weights[:count].sum())
            graphs.append(space.cluster.share(_Graph(steps, weights, chooses, is_chosen)))
        return cls(space, Blocks(space.cluster, tuple(graphs)), level, gamma)

    def value(self, image: Blocks) -> PartialSums:
        """Return R(x)."""
        return unzip(each(_terms, image, self.graphs, self.level, self.gamma), 3)[0]

    def derivatives(self, image: Blocks, patch: Patch | None = None) -> tuple[Blocks, Blocks]:
        """Return ∇R and D_R."""
        _, gradient, curvature = unzip(each(_terms, image, self.graphs, self.level, self.gamma), 3)
        return self.space.cut(gradient, patch), self.space.cut(curvature, patch)


def _terms(image: Array, graph: _Graph, level: float, gamma: float) -> tuple[float, Array, Array]:
    if image.shape != graph.chooses.shape:
        raise ValueError(f"an image of {image.shape} does not fit its guide")
    gradient, curvature = np.zeros((2, *image.shape), np.float32)
    offsets = graph.steps @ [image.shape[1] * image.shape[2], image.shape[2], 1]
    flat = (np.ravel(own) for own in (image, graph.chooses, graph.is_chosen, gradient, curvature))
    weights = graph.weights.astype(np.float32)
    values = spread_range(_sum_pairs, image.size, *flat, offsets, weights, level, gamma)
    return sum(values), gradient, curvature


@bare_kernel
def _is_inside(support: Array, slices: int, y: int, x: int, z: int) -> bool:
    in_box = 0 <= y < support.shape[0] and 0 <= x < support.shape[1] and 0 <= z < slices
    return bool(in_box and support[y, x])


@bare_kernel
def _choose(
    guide: Array, support: Array, steps: Array, opposite: Array, count: int, alike: float,
    chooses: Array, is_chosen: Array,
) -> None:  # fmt: skip
    """Set the bits of each voxel's `count` choices. Of two alike the earlier step wins."""
    for y, x, z in np.ndindex(guide.shape):
        for _ in range(count if support[y, x] else 0):
            best, least = -1, 1e38
            for n in range(len(steps)):
                j, i, k = y + steps[n, 0], x + steps[n, 1], z + steps[n, 2]
                if not chooses[y, x, z] >> n & 1 and _is_inside(support, guide.shape[2], j, i, k):
                    difference = abs(guide[j, i, k] - guide[y, x, z])
                    if difference < least - alike:
                        best, least = n, difference
            if best >= 0:
                j, i, k = y + steps[best, 0], x + steps[best, 1], z + steps[best, 2]
                chooses[y, x, z] |= 1 << best
                is_chosen[j, i, k] |= 1 << opposite[best]


@bare_kernel
def _sum_pairs(
    start: int, stop: int, image: Array, chooses: Array, is_chosen: Array, gradient: Array,
    curvature: Array, offsets: Array, weights: Array, level: float, gamma: float,
) -> float:  # fmt: skip
    """Fill in the derivatives of some flat voxels, and return their half of each pair's cost.

    The terms are those of `potentials.RelativeDifference`. A neighbour outside the image has no
    bit, so it is read from the nearest end of the array and has no weight.
    """
    value, one, two = 0.0, np.float32(1), np.float32(2)
    floor, spared, scale = np.float32(0.01 * level), np.float32(gamma), np.float32(level)
    for first in range(start, stop, 4096):
        for n in range(len(offsets)):
            low = max(first, -offsets[n])
            high = max(min(first + 4096, stop, len(image) - offsets[n]), low)
            own, other = image[low:high], image[low + offsets[n] : high + offsets[n]]
            mine, theirs, bit = chooses[low:high], is_chosen[low:high], np.uint32(n)
            slopes, bends, part = gradient[low:high], curvature[low:high], np.float32(0)
            for at in range(len(own)):
                times = np.int32(mine[at] >> bit & 1) + np.int32(theirs[at] >> bit & 1)
                weight, step = np.float32(times) * weights[n] * scale, own[at] - other[at]
                per = one / (abs(own[at] + other[at]) + abs(step) * spared + floor)
                share = step * per
                part += weight * step * share
                slopes[at] += weight * share * (two - share - abs(share) * spared)
                bends[at] += weight * per * (two * two)
            value += float(part) / 2
    return value
