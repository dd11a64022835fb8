"""Where the object is in the image, and how dense or active it is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.elementwise import Operand, identity, log, maximum
from sinoflow.pipeline.solve.pointwise import Formula, pointwise, total


@dataclass(frozen=True)
class Body:
    """The object, as a rough image shows it. It lies on the space's first grid alone."""

    image: Blocks
    level: float  # the object's typical value, in the image's unit
    judged: Blocks  # for each slab, (1, 1, z): whether the slice counts
    columns: Blocks | bool = True  # likewise (y, x, 1), as 0 and 1

    @classmethod
    def of(cls, image: Blocks, judged: Blocks) -> "Body":
        """Return the body in an image. Its level is the geometric mean, weighted by mass.

        Neither air nor a little metal sways that mean.
        """
        mass = total(lambda x, counts: maximum(x, 0) * counts, image, judged)
        if mass <= 0:
            return cls(image, 1.0, judged)
        return cls(image, float(np.exp(total(_mass_times_log, image, judged) / mass)), judged)

    @property
    def threshold(self) -> float:
        """The value above which a voxel is part of the body."""
        return self.level / 3

    @cached_property
    def voxel_count(self) -> float:
        """The number of voxels in the body."""
        return total(_inside, *self._outline, identity, True)

    def restricted(self, values: Blocks) -> Blocks:
        """Return the values within the body, and 0 elsewhere."""
        return pointwise(_inside, *self._outline, identity, values)

    def mean(self, formula: Formula, *images: Blocks) -> float:
        """Return the mean of formula(*images) over the body."""
        inside = total(_inside, *self._outline, formula, *images)
        return inside / max(self.voxel_count, 1)

    @property
    def _outline(self) -> tuple[Blocks, Blocks, Blocks | bool, float]:
        return self.image, self.judged, self.columns, self.threshold


def _inside(
    image: Array, judged: Array, columns: Operand, threshold: float, formula: Formula, *of: Operand
) -> Array:
    return ((image > threshold) & judged & (columns > 0)) * formula(*of)


def _mass_times_log(image: Array, judged: Array) -> Array:
    product: Array = judged * maximum(image, 0) * log(maximum(image, 1e-30))
    return product
