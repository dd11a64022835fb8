"""A system model for line integrals that are not the logarithm of the counts as they stand."""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.model import Patch, Space, SystemModel
from sinoflow.pipeline.solve.pointwise import pointwise


@dataclass(frozen=True)
class Scaled:
    """The model times a factor. The image keeps the unit of the line integrals that were given."""

    model: SystemModel
    factor: float

    @property
    def space(self) -> Space:
        return self.model.space

    @property
    def subsets(self) -> int:
        return self.model.subsets

    def forward(self, image: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        return pointwise(np.multiply, self.model.forward(image, subset, patch), self.factor)

    def back(self, data: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        return pointwise(np.multiply, self.model.back(data, subset, patch), self.factor)
