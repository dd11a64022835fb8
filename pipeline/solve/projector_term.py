"""What the data terms share that are made of a projector and the statistics of its rays."""

import math
import operator
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, Division, each
from sinoflow.pipeline.solve.blur import Blur, BlurredModel
from sinoflow.pipeline.solve.data_term import DataTerm
from sinoflow.pipeline.solve.elementwise import clip, identity, ratio, weighted_squares
from sinoflow.pipeline.solve.meter import Meter, MeteredModel
from sinoflow.pipeline.solve.model import Patch, Space, SystemModel
from sinoflow.pipeline.solve.pointwise import (
    PartialSums,
    add,
    in_chunks,
    partial_sums,
    pointwise,
)
from sinoflow.pipeline.solve.statistics import LeastSquares, Statistics
from sinoflow.pipeline.solve.subsets import MergedModel, spread_order

LARGEST_FLOAT16 = 6e4


class Trace(NamedTuple):
    """An image as one subset's rays see it."""

    projection: Blocks  # what the statistics take
    paths: tuple[Blocks, ...] = ()  # if that is not linear: the linear projections behind it,
    slopes: tuple[Blocks, ...] = ()  # and its derivative by each of them


@dataclass(frozen=True)
class ProjectorTerm(DataTerm):
    """L(x) = h(p(x)), for a projection p by the system model A, and the statistics' misfit h.

    All work on a projection comes before the back projection, so that it is fused into one task.
    """

    model: SystemModel
    statistics: Statistics
    curvature_share: float = 1.0  # of the subsets, that is enough for the smooth `curvature`

    @property
    def space(self) -> Space:
        """The model's grid and slabs."""
        return self.model.space

    @property
    def subsets(self) -> int:
        """The model's number of subsets."""
        return self.model.subsets

    @abstractmethod
    def trace(self, image: Blocks, subset: int) -> Trace:
        """Return p(x)."""

    @abstractmethod
    def retrace(
        self, trace: Trace, old: Blocks, new: Blocks, subset: int, patch: Patch | None
    ) -> Trace:
        """Return p(x) after one patch's columns have changed from `old` to `new`."""

    @abstractmethod
    def back(
        self, data: Blocks, trace: Trace, image: Blocks, subset: int, patch: Patch | None = None
    ) -> Blocks:
        """Return (∂p/∂x)ᵀ data. With a patch, `image` and the result hold only its columns."""

    def value(self, image: Blocks, subset: int) -> PartialSums:
        """Return h(p). It costs a forward projection."""
        return self.statistics.misfit(self.trace(image, subset).projection, subset)

    def gradient(self, image: Blocks, subset: int) -> tuple[Blocks, PartialSums]:
        """Return (∂p/∂x)ᵀh′(p) and h(p). It costs a forward and a back projection."""
        trace = self.trace(image, subset)
        value = self.statistics.misfit(trace.projection, subset)
        derivative = self.statistics.derivative(trace.projection, subset)
        return self.back(derivative, trace, image, subset), value

    def ray_curvature(self, trace: Trace, subset: int) -> Blocks:
        """Return W, the misfit's curvature by each ray's value of Ax."""
        return self.statistics.curvature(trace.projection, subset)

    def curvature(self, image: Blocks, support: Blocks) -> Blocks:
        """Return AᵀWA1, where 1 is the support (Erdoğan and Fessler 1999), in a pass or less."""
        sample = self._curvature_subsets
        summed = add(
            self.model.back(self._weighted(self.model.forward(support, n), image, n), n)
            for n in sample
        )
        return self._scaled_to_all(summed)

    def curvature_and_weights(self, image: Blocks, support: Blocks) -> tuple[Blocks, Blocks]:
        """Return AᵀWA1, and AᵀWA1 / AᵀA1. The second costs one more back projection.

        It is the mean of W over the rays through a voxel, as in Fessler and Rogers 1996, except
        that longer rays count for more.
        """
        weighted: list[Blocks] = []
        unweighted: list[Blocks] = []
        for subset in self._curvature_subsets:
            lengths = self.model.forward(support, subset)
            products = self._weighted(lengths, image, subset)  # in the same task as the lengths
            unweighted = [add([*unweighted, self.model.back(lengths, subset)])]
            weighted = [add([*weighted, self.model.back(products, subset)])]
        return self._scaled_to_all(weighted[0]), pointwise(ratio, weighted[0], unweighted[0])

    def curvature_along(self, image: Blocks, direction: Blocks, subset: int) -> PartialSums:
        """Return Σ W (Ad)² for the direction d."""
        projection = self.model.forward(direction, subset)
        return partial_sums(weighted_squares, projection, self._weights(image, subset))

    def view_count(self, subset: int) -> int:
        """Return the model's number of views in the subset."""
        return self.model.view_count(subset)

    def with_subsets(self, count: int) -> Self:
        """Return the term with its subsets merged. No data are copied."""
        model = MergedModel(self.model, count)
        return replace(self, model=model, statistics=self.statistics.with_subsets(count))

    def metered(self, meter: Meter) -> Self:
        """Return the term with a model that reports to the meter."""
        return replace(self, model=MeteredModel(self.model, meter))

    def blurred(self, blur: Blur) -> Self:
        """Return the term with the blur in front of its model."""
        return replace(self, model=BlurredModel(self.model, blur))

    def snapshot(self, image: Blocks, subset: int) -> tuple[Blocks, Blocks, PartialSums]:
        """Remember h′ of every ray in half precision, and project those rounded values back."""
        trace = self.trace(image, subset)
        memory = each(_half_precision, self.statistics.derivative(trace.projection, subset))
        value = self.statistics.misfit(trace.projection, subset)
        return memory, self.back(pointwise(identity, memory), trace, image, subset), value

    def memory_division(self, subset: int) -> Division:
        """Return the division of the subset's data."""
        return self.model.division(subset)

    def gradient_change(
        self, image: Blocks, subset: int, memory: Blocks
    ) -> tuple[Blocks, PartialSums]:
        """Project back how h′ has changed. It costs no more than a gradient.

        How ∂p/∂x has changed is left out. That vanishes too as the image settles.
        """
        trace = self.trace(image, subset)
        derivative = self.statistics.derivative(trace.projection, subset)
        change = pointwise(operator.sub, derivative, memory)
        value = self.statistics.misfit(trace.projection, subset)
        return self.back_change(change, trace, image, subset), value

    def back_change(self, change: Blocks, trace: Trace, image: Blocks, subset: int) -> Blocks:
        """Do as `back` for a change of h′. An estimate will do, as the change dwindles to 0."""
        return self.back(change, trace, image, subset)

    @property
    def _curvature_subsets(self) -> list[int]:
        return sorted(spread_order(self.subsets)[: math.ceil(self.curvature_share * self.subsets)])

    def _scaled_to_all(self, summed: Blocks) -> Blocks:
        factor = self.subsets / len(self._curvature_subsets)
        return summed if factor == 1 else pointwise(operator.mul, summed, factor)

    def _weights(self, image: Blocks, subset: int) -> Blocks:
        """Return W = h″ at the image. Least squares needs no projection for it."""
        if isinstance(self.statistics, LeastSquares):
            return self.statistics.weights[subset]
        return self.ray_curvature(self.trace(image, subset), subset)

    def _weighted(self, data: Blocks, image: Blocks, subset: int) -> Blocks:
        return pointwise(operator.mul, data, self._weights(image, subset))


def _half_precision(values: Array) -> Array:
    return in_chunks(clip, values, -LARGEST_FLOAT16, LARGEST_FLOAT16, dtype=np.float16)
