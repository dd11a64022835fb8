"""The data term of a polychromatic beam (De Man and others 2001; Elbakri and Fessler 2002)."""

import operator
from dataclasses import dataclass, replace
from typing import Self

from sinoflow.pipeline.ct.spectral.parts import Parts
from sinoflow.pipeline.ct.spectral.response import Response
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each, unzip
from sinoflow.pipeline.solve.blur import Blur, BlurredModel
from sinoflow.pipeline.solve.elementwise import maximum, weighted_squares
from sinoflow.pipeline.solve.meter import Meter, MeteredModel
from sinoflow.pipeline.solve.model import Patch, SystemModel
from sinoflow.pipeline.solve.pointwise import pointwise
from sinoflow.pipeline.solve.projector_term import ProjectorTerm, Trace
from sinoflow.pipeline.solve.statistics import LeastSquares
from sinoflow.pipeline.solve.subsets import MergedModel


@dataclass(frozen=True, kw_only=True)
class PolychromaticTerm(ProjectorTerm):
    """L(x) = h(p(A T_0(x), A T_1(x), ...)), for the image's parts T and the channels' response p.

    A gradient costs a forward and a back projection for each bulk material, and counts as one
    pass. A change of the gradient needs only one of the back projections.

    The image is at about the mean energy of the rays. There ∂p/∂x is close to A whatever a voxel
    holds, so the curvature needs only the first material's slope.
    """

    parts: Parts
    response: Response
    parts_model: SystemModel  # A again, for the later parts
    scale: float = 1.0  # on p, for statistics whose line integrals are in a unit of their own

    def trace(self, image: Blocks, subset: int) -> Trace:
        """Return p, with the projections of all parts and its derivative by each."""
        later = self.parts.forward(self.parts_model, image, subset)
        return self._measured(self.model.forward(image, subset), *later)

    def retrace(
        self, trace: Trace, old: Blocks, new: Blocks, subset: int, patch: Patch | None
    ) -> Trace:
        """Add the projection of each part's change."""
        changes = [self.model.forward(pointwise(operator.sub, new, old), subset, patch)]
        changes += self.parts.forward(self.parts_model, new, subset, patch, old)
        paths = [pointwise(operator.add, *pair) for pair in zip(trace.paths, changes, strict=False)]
        return self._measured(*paths, *trace.paths[len(paths) :])

    def back(
        self, data: Blocks, trace: Trace, image: Blocks, subset: int, patch: Patch | None = None
    ) -> Blocks:
        """Return Σ T_k′(x) Aᵀ(∂p/∂t_k · data)."""
        first, *later = (pointwise(operator.mul, data, slope) for slope in trace.slopes)
        whole = self.model.back(first, subset, patch)
        return self.parts.chained(self.parts_model, whole, later, image, subset, patch)

    def back_change(self, change: Blocks, trace: Trace, image: Blocks, subset: int) -> Blocks:
        """Take every voxel for the first material, which saves the other back projections."""
        return self.model.back(pointwise(operator.mul, change, trace.slopes[0]), subset)

    def curvature_and_weights(self, image: Blocks, support: Blocks) -> tuple[Blocks, Blocks]:
        """Give every voxel the weight of a photon, so that the prior fills metal that is opaque."""
        curvature, weights = super().curvature_and_weights(image, support)
        return curvature, pointwise(maximum, weights, 1.0) if self.parts.metal_patches else weights

    def ray_curvature(self, trace: Trace, subset: int) -> Blocks:
        """Return h″ (∂p/∂t_0)²."""
        return pointwise(weighted_squares, trace.slopes[0], super().ray_curvature(trace, subset))

    def with_subsets(self, count: int) -> Self:
        """Return the term with its subsets merged. No data are copied."""
        merged = super().with_subsets(count)
        return replace(merged, parts_model=MergedModel(self.parts_model, count))

    def metered(self, meter: Meter) -> Self:
        """Return the term with models that report to the meter."""
        timed = MeteredModel(self.parts_model, meter, is_counted=False)
        return replace(super().metered(meter), parts_model=timed)

    def blurred(self, blur: Blur) -> Self:
        """Return the term with each part blurred before it is projected."""
        return replace(super().blurred(blur), parts_model=BlurredModel(self.parts_model, blur))

    def _measured(self, *paths: Blocks) -> Trace:
        measured = each(_scaled_response, self.response, self.scale, *paths)
        projection, *slopes = unzip(measured, 1 + len(paths))
        return Trace(projection, paths, tuple(slopes))

    def _weights(self, image: Blocks, subset: int) -> Blocks:
        """Return W. In least squares the data stand in for the projection."""
        if isinstance(self.statistics, LeastSquares):
            return self.ray_curvature(self._measured(self.statistics.measured[subset]), subset)
        return super()._weights(image, subset)


def _scaled_response(response: Response, scale: float, *paths: Array) -> list[Array]:
    results = response(*paths)
    return results if scale == 1 else [values * scale for values in results]
