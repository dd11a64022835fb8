"""The median root prior (Alenius and Ruotsalainen 1997)."""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each, unzip
from sinoflow.pipeline.solve.borders import borders, with_borders
from sinoflow.pipeline.solve.model import Patch, Space
from sinoflow.pipeline.solve.pointwise import PartialSums, pointwise


@dataclass(frozen=True)
class MedianRoot:
    """β · level · Σ (x − M)² / 2M, where M is the median of a voxel's 27 and is held in a step.

    M moves with the image, so no cost is minimised: what does not change is a root of the median.
    """

    space: Space
    beta: float
    level: float
    allowed: Blocks | None = None  # the voxels that the median may pull on

    def value(self, image: Blocks) -> PartialSums:
        """Return an empty sum, as this prior is no cost."""
        return Blocks(image.cluster, ())

    def derivatives(self, image: Blocks, patch: Patch | None = None) -> tuple[Blocks, Blocks]:
        """Return the gradient β · level · (x − M) / M, and the curvature β · level / M."""
        terms = each(_derivatives, image, *borders(self.space, image), self.beta, self.level)
        gradient, curvature = unzip(terms, 2)
        if self.allowed:
            gradient = pointwise(np.multiply, gradient, self.allowed)
        return self.space.cut(gradient, patch), self.space.cut(curvature, patch)


def _derivatives(
    slab: Array, below: Array | None, above: Array | None, beta: float, level: float
) -> tuple[Array, Array]:
    from scipy.ndimage import median_filter

    joined, own = with_borders(slab, below, above)
    median = median_filter(joined, size=3, mode="nearest")[:, :, own]
    curvature = beta * level / np.maximum(median, 0.01 * level)
    return curvature * (slab - median), curvature
