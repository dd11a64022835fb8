"""What a solver may ask of the data.

The cost is L(x) + R(x): the misfit L of the image x to the data, plus the prior R. The data come
in M subsets, and L = Σ L_m. A data term owns its projector and its statistics, so it may fuse
them, stream its data or be nonlinear. `linear_term.py` has the one for a linear projector.

A new term subclasses `DataTerm` or `EmissionTerm`. It writes the abstract methods, and overrides
the others where it can do better. Values are returned as partial sums, so that no subset has to
wait for a number from the workers.
"""

import math
import operator
from abc import abstractmethod
from typing import ClassVar, Protocol, Self

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.parallel.blocks import Blocks, Division
from sinoflow.pipeline.solve.blur import Blur
from sinoflow.pipeline.solve.meter import Meter
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.pointwise import PartialSums, pointwise


class DataTerm(Protocol):
    """The misfit L(x) = Σ L_m(x). Subsets are disjoint, and of about the same size.

    Every image is the float32 blocks of `space`. Divergence is judged by a rise of the cost
    relative to its size, so a term should add the constant that makes a perfect fit about 0.
    """

    keeps_anchor: ClassVar[bool] = False
    """Whether the memory of `snapshot` is the image itself, which all subsets then share."""

    @property
    @abstractmethod
    def space(self) -> Space:
        """The grid of the images, and how it is cut into slabs."""

    @property
    @abstractmethod
    def subsets(self) -> int:
        """The number of subsets, M."""

    @abstractmethod
    def value(self, image: Blocks, subset: int) -> PartialSums:
        """Return L_m(x)."""

    @abstractmethod
    def gradient(self, image: Blocks, subset: int) -> tuple[Blocks, PartialSums]:
        """Return ∇L_m(x) as an image, and L_m(x)."""

    @abstractmethod
    def curvature(self, image: Blocks, support: Blocks) -> Blocks:
        """Return an image D such that diag(D) − ∇²L is positive semidefinite near x.

        It need hold only for changes within `support`, which is an image of 0 and 1.
        """

    @abstractmethod
    def curvature_along(self, image: Blocks, direction: Blocks, subset: int) -> PartialSums:
        """Return dᵀ ∇²L_m d for the direction d, which sets the prior's weight.

        The Hessian is taken at x. Where it depends on the counts, their means may stand in for
        them.
        """

    @abstractmethod
    def view_count(self, subset: int) -> int:
        """Return the number of directions from which a subset sees the image.

        The prior's weight is measured on as many subsets as hold 60 views. A term whose subsets
        each hold all directions returns 60 or more.
        """

    @abstractmethod
    def with_subsets(self, count: int) -> Self:
        """Return the same misfit in fewer subsets, which is the cure for divergence."""

    @abstractmethod
    def metered(self, meter: Meter) -> Self:
        """Return the same misfit, which does each projection within `meter.projecting`."""

    def as_emission(self) -> "EmissionTerm | None":
        """Return the term if the image is an activity whose counts it models, and else None."""
        return None

    def blurred(self, blur: Blur) -> Self:
        """Return the misfit of the blurred image, L(blur(x))."""
        raise InputError(
            f"recon.resolution_fwhm_mm: the data term {type(self).__name__} has no place for a "
            "blur of the image. Remove the key."
        )

    def curvature_and_weights(self, image: Blocks, support: Blocks) -> tuple[Blocks, Blocks]:
        """Return `curvature`, and the mean statistical weight of the data that see each voxel.

        Only the weights' ratios count. By default the curvature stands in for them.
        """
        curvature = self.curvature(image, support)
        return curvature, curvature

    def snapshot(self, image: Blocks, subset: int) -> tuple[Blocks, Blocks, PartialSums]:
        """Return what variance reduction must remember of a subset at x, ∇L_m(x) and L_m(x).

        The memory may be any arrays, and goes into checkpoints. By default it is the gradient,
        which takes an image for each subset.
        """
        gradient, value = self.gradient(image, subset)
        return gradient, gradient, value

    def memory_division(self, subset: int) -> Division:
        """Return how the memory that `snapshot` gives is divided into blocks."""
        return self.space.division

    def gradient_change(
        self, image: Blocks, subset: int, memory: Blocks
    ) -> tuple[Blocks, PartialSums]:
        """Return ∇L_m(x) less the gradient of the snapshot that left `memory`, and L_m(x)."""
        gradient, value = self.gradient(image, subset)
        return pointwise(operator.sub, gradient, memory), value


class EmissionTerm(DataTerm, Protocol):
    """A Poisson misfit whose gradient is the sensitivity less EM's numerator.

    The sensitivity sums over all lines that could have counted. The numerator sums over the counts
    alone, so in list mode the two come from different projectors.
    """

    @property
    def shared_voxels(self) -> float:
        """About how many voxels share a count. Few do only if times of flight place the counts."""
        return math.inf

    @abstractmethod
    def total_counts(self) -> float:
        """Return the number of counts in all subsets."""

    @abstractmethod
    def sensitivity(self, subset: int) -> Blocks:
        """Return Aᵀ1 as an image: the subset's expected counts for a unit of activity."""

    @abstractmethod
    def em_numerator(self, image: Blocks, subset: int) -> tuple[Blocks, PartialSums]:
        """Return Aᵀ(y / ȳ) as an image, for the counts y and their means ȳ at x, and L_m(x)."""

    def as_emission(self) -> "EmissionTerm":
        """Return the term itself."""
        return self
