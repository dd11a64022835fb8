"""This system model is for line integrals whose unit is not that of ln(blank / counts)."""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.model import Patch, WrappedModel
from sinoflow.pipeline.solve.pointwise import pointwise


@dataclass(frozen=True)
class ScaledModel(WrappedModel):
    """A system model times a factor, so that the image keeps the line integrals' own unit."""

    factor: float

    def forward(self, image: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return factor · Ax for one subset."""
        return pointwise(np.multiply, self.model.forward(image, subset, patch), self.factor)

    def back(self, data: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return factor · Aᵀy of one subset's data, as an image."""
        return pointwise(np.multiply, self.model.back(data, subset, patch), self.factor)
