"""The data term that is made of a linear projector and the statistics of its rays."""

import operator
from dataclasses import dataclass

from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.data_term import EmissionTerm
from sinoflow.pipeline.solve.elementwise import identity, ones_like
from sinoflow.pipeline.solve.model import Patch
from sinoflow.pipeline.solve.pointwise import (
    PartialSums,
    partial_sums,
    pointwise,
    totals,
)
from sinoflow.pipeline.solve.projector_term import ProjectorTerm, Trace
from sinoflow.pipeline.solve.statistics import Emission


@dataclass(frozen=True)
class LinearTerm(ProjectorTerm):
    """L(x) = h(Ax), for the system model A and the misfit h that the statistics give."""

    def trace(self, image: Blocks, subset: int) -> Trace:
        """Return Ax."""
        return Trace(self.model.forward(image, subset))

    def retrace(
        self, trace: Trace, old: Blocks, new: Blocks, subset: int, patch: Patch | None
    ) -> Trace:
        """Add the projection of the change."""
        change = self.model.forward(pointwise(operator.sub, new, old), subset, patch)
        return Trace(pointwise(operator.add, trace.projection, change))

    def back(
        self, data: Blocks, trace: Trace, image: Blocks, subset: int, patch: Patch | None = None
    ) -> Blocks:
        """Return Aᵀ data."""
        return self.model.back(data, subset, patch)

    def as_emission(self) -> "LinearEmissionTerm | None":
        """Return the term with what EM needs, if its statistics are those of emission."""
        if isinstance(self.statistics, Emission):
            return LinearEmissionTerm(self.model, self.statistics, self.curvature_share)
        return None


@dataclass(frozen=True)
class LinearEmissionTerm(LinearTerm, EmissionTerm):
    """A linear term for a sinogram of emission counts, with what EM needs."""

    statistics: Emission

    def as_emission(self) -> "LinearEmissionTerm":
        """Return the term itself."""
        return self

    def total_counts(self) -> float:
        """Return the sum of the sinogram."""
        return sum(totals([partial_sums(identity, counts) for counts in self.statistics.counts]))

    def sensitivity(self, subset: int) -> Blocks:
        """Return Aᵀ1. It costs a back projection."""
        return self.model.back(pointwise(ones_like, self.statistics.counts[subset]), subset)

    def em_numerator(self, image: Blocks, subset: int) -> tuple[Blocks, PartialSums]:
        """Return Aᵀ(y / ȳ) and the misfit. It costs a forward and a back projection."""
        projection = self.model.forward(image, subset)
        value = self.statistics.misfit(projection, subset)
        return self.model.back(self.statistics.count_ratios(projection, subset), subset), value
