"""A cost to minimise: a system model, the data's statistics and a prior."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.body import Body
from sinoflow.pipeline.solve.model import Patch, Space, SystemModel
from sinoflow.pipeline.solve.pointwise import pointwise, ratio
from sinoflow.pipeline.solve.priors.penalty import Prior
from sinoflow.pipeline.solve.statistics import Emission, Statistics
from sinoflow.pipeline.spec.recon import Recon

if TYPE_CHECKING:
    from sinoflow.pipeline.solve.priors.strength import Probe

GOLDEN = (5**0.5 - 1) / 2


@dataclass(eq=False)
class Problem:
    """The driver fills in the guide and the prior, on a copy, where they are left out."""

    model: SystemModel
    statistics: Statistics
    support: Array | None = None  # the (y, x) columns that may hold something
    outer_support: Array | None = None
    guide: Blocks | None = None  # a rough image, for the object's outline and level
    detail_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)  # the scanner's sampling
    invert: Callable[[list[Blocks]], Blocks] | None = None  # FBP of the data of all subsets
    mend_ends: Callable[[Blocks], Blocks] | None = None  # once, after a start without FBP
    wanted: tuple[int, int] | None = None  # the slices to judge by, if the others are only padding
    potential: Callable[[float], Any] | None = None  # in place of the one that `recon` names
    prior: Prior | None = None

    @property
    def space(self) -> Space:
        return self.model.space

    @property
    def subsets(self) -> int:
        return self.model.subsets

    def dealt_anew(self, model: SystemModel, statistics: Statistics) -> "Problem":
        """Return the same cost in other subsets, with what is known of it as a whole."""
        problem = replace(self, model=model, statistics=statistics)
        for name in {"mask", "body", "probe", "majoriser", "sensitivity"} & vars(self).keys():
            setattr(problem, name, getattr(self, name))
        return problem

    @cached_property
    def mask(self) -> Blocks:
        """The support, as 0 and 1."""
        supports = zip(self.space.grids, (self.support, self.outer_support), strict=False)
        return self.space.planes(
            *(np.ones(grid.columns_shape[:2]) if own is None else own for grid, own in supports)
        )

    def body_in(self, image: Blocks) -> Body:
        first, last = self.wanted or (0, self.space.grid.size[2])
        slices = (np.arange(*slab)[None, None] for slab in self.space.slabs)
        wanted = Blocks(self.space.cluster, tuple((z >= first) & (z < last) for z in slices))
        return Body.of(self.space.level(image), wanted)

    @cached_property
    def body(self) -> Body:
        assert self.guide
        return self.body_in(self.guide)

    @cached_property
    def probe(self) -> "Probe":
        from sinoflow.pipeline.solve.priors.strength import probe

        return probe(self)

    def masked(self, image: Blocks) -> Blocks:
        return pointwise(np.multiply, image, self.mask)

    def back_all(self, data: Callable[[int], Blocks]) -> Blocks:
        """Σ back(data(subset)) over the subsets, within the support."""
        return self.masked(add(self.model.back(data(n), n) for n in range(self.subsets)))

    def gradient(self, image: Blocks, subset: int) -> tuple[Blocks, float]:
        """One subset's misfit and its gradient. Costs a forward and a back projection."""
        projection = self.model.forward(image, subset)
        back = self.model.back(self.statistics.slope(projection, subset), subset)
        return back, self.statistics.misfit(projection, subset)

    def roughness(self, image: Blocks, patch: Patch | None = None) -> tuple[Any, Any]:
        """The prior's gradient and curvature; zeros without one."""
        return self.prior.derive(image, patch) if self.prior else (0.0, 0.0)

    def cost(self, image: Blocks) -> float:
        """The whole cost. Costs a forward projection."""
        forward, misfit = self.model.forward, self.statistics.misfit
        data = sum(misfit(forward(image, n), n) for n in range(self.subsets))
        return data + (self.prior.value(image) if self.prior else 0.0)

    def weights(self, subset: int) -> Blocks:
        """The misfit's curvature where the model fits the data."""
        if weights := getattr(self.statistics, "weights", None):
            return weights[subset]  # type: ignore[no-any-return]
        assert self.guide is not None
        return self.statistics.curvature(self.model.forward(self.guide, subset), subset)

    def lengths(self, subset: int) -> Blocks:
        """Each ray's path through the support."""
        return self.model.forward(self.masked(self.space.full(1)), subset)

    @cached_property
    def majoriser(self) -> Blocks:
        """AᵀW A1: curvatures of a separable parabola above the misfit (Erdoğan and Fessler
        1999).
        """
        return self.back_all(lambda n: pointwise(np.multiply, self.lengths(n), self.weights(n)))

    def mean_weights(self) -> Blocks:
        """AᵀW A1 / AᵀA1. The majoriser comes with it, from the same forward projections."""
        plain: list[Blocks] = []

        def weighted(subset: int) -> Blocks:
            lengths = self.lengths(subset)
            plain[:] = [add([*plain, self.model.back(lengths, subset)])]
            return pointwise(np.multiply, lengths, self.weights(subset))

        self.majoriser = self.back_all(weighted)
        return pointwise(ratio, self.majoriser, plain[0])

    @cached_property
    def sensitivities(self) -> list[Blocks]:
        """Aᵀ1 of each subset, within the support."""
        assert isinstance(self.statistics, Emission)
        ones = (pointwise(np.ones_like, counts) for counts in self.statistics.counts)
        return [self.masked(self.model.back(data, n)) for n, data in enumerate(ones)]

    @cached_property
    def sensitivity(self) -> Blocks:
        return add(self.sensitivities)


def spread_order(subsets: int) -> list[int]:
    """Return the subsets in an order in which each lies far in angle from those just before it."""
    return [int(n) for n in np.argsort(np.argsort(np.arange(subsets) * GOLDEN % 1))]


def add(terms: Iterable[Blocks]) -> Blocks:
    """The sum, with one term in memory at a time."""
    result = None
    for term in terms:
        result = term if result is None else pointwise(np.add, result, term)
    assert result is not None
    return result


#: All that a solver carries from step to step: "image", and Blocks or numbers under other names.
State = dict[str, Any]


@dataclass(eq=False)
class Solver:
    """A pure step. Whatever else it keeps follows from the problem and the filled-in `recon`."""

    problem: Problem
    recon: Recon
    step_length: float = 1.0  # below 1 after a divergence, for the solvers that can shorten it
    can_shorten: ClassVar[bool] = False

    @cached_property
    def curvature(self) -> Blocks:
        """The problem's majoriser, raised so that steps have `step_length`."""
        if self.step_length == 1:
            return self.problem.majoriser
        return pointwise(np.divide, self.problem.majoriser, self.step_length)

    def shortened(self, old: Blocks, new: Blocks) -> Blocks:
        """Return the image that lies `step_length` of the way from the old to the new one."""
        if self.step_length == 1:
            return new
        return pointwise(lambda a, b, length: a + length * (b - a), old, new, self.step_length)

    @property
    def lowest(self) -> float:
        return 0.0 if self.recon.nonnegative else -np.inf

    def order(self, iteration: int) -> list[int]:
        return spread_order(self.problem.subsets)

    def start(self, image: Blocks) -> State:
        return {"image": image}

    def needed(self, state: State, iteration: int) -> State:
        """The state without what this iteration will replace unread, to free its memory."""
        return state

    def step(self, state: State, subset: int, count: int) -> tuple[State, float]:
        """The state after step number `count`, and the subset's misfit before it."""
        raise NotImplementedError
