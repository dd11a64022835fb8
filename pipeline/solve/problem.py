"""A cost to minimise: a data term plus a prior, with what is known of the image beforehand."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Protocol

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import Vector
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.body import Body
from sinoflow.pipeline.solve.data_term import DataTerm, EmissionTerm
from sinoflow.pipeline.solve.model import Patch, Space
from sinoflow.pipeline.solve.pointwise import PartialSums, add, pointwise, totals
from sinoflow.pipeline.solve.probe import Probe, probe

Modality = Literal["ct", "pet"]


class Prior(Protocol):
    """The penalty R(x) on an image."""

    def value(self, image: Blocks) -> PartialSums:
        """Return R(x)."""

    def derivatives(self, image: Blocks, patch: Patch | None = None) -> tuple[Blocks, Blocks]:
        """Return ∇R(x), and the curvatures D_R of a separable parabola that lies above R.

        Both are images. With a patch they hold only its columns.
        """


class Potential(Protocol):
    """What a pair of neighbouring voxels costs. `priors/potentials.py` says how to write one."""

    def pair(self, a: Vector, b: Vector) -> tuple[Vector, Vector, Vector]:
        """Return the cost ψ(a, b), its derivative by a, and the curvature of a parabola above."""


@dataclass(eq=False)
class Problem:
    """The cost L(x) + R(x). The driver fills in the pilot image and the prior, on a copy."""

    term: DataTerm
    modality: Modality
    """It chooses the table of methods, and so what `auto` means."""
    support: Array | None = None
    """The (y, x) columns that may hold something."""
    outer_support: Array | None = None
    """The same for the space's outer grid."""
    pilot: Blocks | None = None
    """A rough image, which shows the object's outline and level. CT must give one."""
    sample_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """The scanner's sampling along x, y, z."""
    fbp: Callable[[list[Blocks]], Blocks] | None = None
    """It gives the filtered back-projection of line integrals, which come by subset."""
    fill_end_slices: Callable[[Blocks], Blocks] | None = None
    """It is applied once to a solver's image, after a start that was not FBP."""
    judged_slices: tuple[int, int] | None = None
    """The first slice by which convergence is judged, and the one after the last."""
    judged_columns: Array | None = None
    """Within those slices, the (y, x) columns in which the image must stop changing."""
    is_incomplete: bool = False
    """Whether some lines through the object were not measured, as by truncation or a short arc."""
    cautions: list[Array] | None = None
    """For each grid, a (y, x) factor of 1 or more on the curvature, which shortens the steps."""
    potential: Callable[[float], Potential] | None = None
    """It makes a potential from the edge threshold, in place of the one that `recon` names."""
    guides: list[Array] | None = None
    """For Bowsher's prior: an anatomical (z, y, x) image on each grid."""
    guide_neighbours: int = 9
    """How many of its neighbours each voxel chooses by it."""
    prior: Prior | None = None
    metal_patches: tuple[Patch, ...] = ()
    """Where the data term has found metal. The patchwork methods update these more often."""
    allowed: Blocks | None = None
    """The user's support as 0 and 1, within the two above. It is an image, or (y, x, 1) blocks."""
    upper_bound: float = math.inf
    """The largest value that a voxel may take."""

    @property
    def space(self) -> Space:
        """The grid of the images, and how it is cut into slabs."""
        return self.term.space

    @property
    def subsets(self) -> int:
        """The number of subsets."""
        return self.term.subsets

    @property
    def emission(self) -> EmissionTerm:
        """The data term, for the methods that work on emission data only."""
        emission = self.term.as_emission()
        assert emission, f"{type(self.term).__name__} is no emission term"
        return emission

    def with_subsets(self, count: int) -> "Problem":
        """Return the same cost in fewer subsets, with the cached values that still hold."""
        problem = replace(self, term=self.term.with_subsets(count))
        for name in {"mask", "body", "watched_body", "probe", "curvature", "sensitivity"} & vars(
            self
        ).keys():
            setattr(problem, name, getattr(self, name))
        return problem

    @cached_property
    def mask(self) -> Blocks:
        """The support as 0 and 1, in blocks that are (y, x, 1) if all slices are alike."""
        if self.allowed:
            return self.allowed
        supports = zip(self.space.grids, (self.support, self.outer_support), strict=False)
        return self.space.planes(
            *(np.ones(grid.columns_shape[:2]) if own is None else own for grid, own in supports)
        )

    def masked(self, image: Blocks) -> Blocks:
        """Return the image within the support, and 0 elsewhere."""
        return pointwise(operator.mul, image, self.mask)

    def support_image(self) -> Blocks:
        """Return the support as a whole image of 0 and 1, which can be projected."""
        return self.masked(self.space.full(1))

    def body_in(self, image: Blocks) -> Body:
        """Return the object as an image shows it, within the judged slices."""
        first, stop = self.judged_slices or (0, self.space.grid.size[2])
        slices = (np.arange(*slab)[None, None] for slab in self.space.slabs)
        judged = Blocks(self.space.cluster, tuple((z >= first) & (z < stop) for z in slices))
        return Body.of(self.space.level(image), judged)

    @cached_property
    def body(self) -> Body:
        """The object in the pilot image."""
        assert self.pilot
        return self.body_in(self.pilot)

    @cached_property
    def watched_body(self) -> Body:
        """The part of the body in the judged columns, or all of it if they hold none."""
        if self.judged_columns is None:
            return self.body
        part = replace(self.body, columns=self.space.planes(self.judged_columns))
        return part if part.voxel_count else self.body

    @cached_property
    def probe(self) -> Probe:
        """The misfit's curvature for fine detail, from which the prior's weight follows."""
        assert self.pilot
        return probe(self.term, self.pilot, self.body, self.sample_mm)

    def prior_value(self, image: Blocks) -> PartialSums:
        """Return R(x), which is 0 without a prior."""
        return self.prior.value(image) if self.prior else Blocks(image.cluster, ())

    def prior_derivatives(
        self, image: Blocks, patch: Patch | None = None
    ) -> tuple[Blocks | float, Blocks | float]:
        """Return ∇R and D_R as `Prior.derivatives` does. Both are 0 without a prior."""
        return self.prior.derivatives(image, patch) if self.prior else (0.0, 0.0)

    def cost(self, image: Blocks) -> float:
        """Return L(x) + R(x). It costs a forward projection."""
        misfits = [self.term.value(image, n) for n in range(self.subsets)]
        return sum(totals([*misfits, self.prior_value(image)]))

    @cached_property
    def curvature(self) -> Blocks:
        """The curvatures D of a separable parabola that lies above the misfit."""
        assert self.pilot
        return self._cautious(self.term.curvature(self.pilot, self.support_image()))

    def _cautious(self, curvature: Blocks) -> Blocks:
        if self.cautions:
            curvature = pointwise(operator.mul, curvature, self.space.planes(*self.cautions))
        return self.masked(curvature).roundable()

    def mean_weights(self) -> Blocks:
        """Return the mean weight of the data that see each voxel. `curvature` comes with it."""
        assert self.pilot
        curvature, weights = self.term.curvature_and_weights(self.pilot, self.support_image())
        self.curvature = self._cautious(curvature)
        return self.masked(weights)

    @cached_property
    def sensitivities(self) -> list[Blocks]:
        """The sensitivity Aᵀ1 of each subset of emission data, within the support.

        Subsets for which the term gives the very same blocks share them here too.
        """
        masked: list[Blocks] = []
        last = None
        for subset in range(self.subsets):
            own = self.emission.sensitivity(subset)
            masked.append(masked[-1] if own is last else self.masked(own))
            last = own
        return masked

    @cached_property
    def sensitivity(self) -> Blocks:
        """The sensitivity of all subsets together."""
        return add(self.sensitivities)
