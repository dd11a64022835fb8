"""What every solver is: a pure step from one state to the next."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

from sinoflow.pipeline.parallel.blocks import Blocks, Division
from sinoflow.pipeline.solve.elementwise import Bounds
from sinoflow.pipeline.solve.model import SystemModel
from sinoflow.pipeline.solve.pointwise import PartialSums, pointwise
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.projector_term import ProjectorTerm
from sinoflow.pipeline.solve.statistics import Statistics
from sinoflow.pipeline.spec.recon import Recon


@dataclass(frozen=True)
class State:
    """All that a solver carries from step to step, by name. A checkpoint holds just this."""

    arrays: Mapping[str, Blocks] = field(default_factory=dict)
    numbers: Mapping[str, float] = field(default_factory=dict)

    @property
    def image(self) -> Blocks:
        """The current image, x."""
        return self.arrays["image"]

    def updated(self, **values: Blocks | float) -> "State":
        """Return the state with these arrays and numbers added or replaced."""
        arrays = {name: value for name, value in values.items() if isinstance(value, Blocks)}
        numbers = {name: value for name, value in values.items() if not isinstance(value, Blocks)}
        return State({**self.arrays, **arrays}, {**self.numbers, **numbers})

    def without(self, is_dropped: Callable[[str], bool]) -> "State":
        """Return the state without some of its arrays, which frees their memory."""
        return State({k: v for k, v in self.arrays.items() if not is_dropped(k)}, self.numbers)


@dataclass(eq=False)
class Solver:
    """A method's update. Whatever it keeps besides the state follows from its three fields."""

    problem: Problem
    recon: Recon  # with the method's defaults filled in
    step_length: float = 1.0  # below 1 after a divergence
    can_shorten: ClassVar[bool] = False  # whether the solver heeds `step_length`
    is_multiplicative: ClassVar[bool] = False  # if so, a voxel at zero stays there

    def start(self, image: Blocks) -> State:
        """Return the state before the first step."""
        return State({"image": image})

    def step(self, state: State, subset: int, count: int) -> tuple[State, PartialSums]:
        """Return the state after step number `count`, and the subset's misfit before the step."""
        raise NotImplementedError

    def trimmed(self, state: State, iteration: int) -> State:
        """Return the state without what this iteration will replace unread, to free its memory."""
        return state

    def division_of(self, name: str) -> Division:
        """Return how an array of the state is divided into blocks. Most are images."""
        kind, _, subset = name.partition("-")
        term = self.problem.term
        return term.memory_division(int(subset)) if kind == "memory" else term.space.division

    @property
    def bounds(self) -> Bounds:
        """The least and the largest value that a voxel may take."""
        return Bounds(0.0 if self.recon.nonnegative else -math.inf, self.problem.upper_bound)

    @cached_property
    def curvature(self) -> Blocks:
        """The problem's curvature D, raised so that steps have `step_length`."""
        if self.step_length == 1:
            return self.problem.curvature
        return pointwise(operator.truediv, self.problem.curvature, self.step_length)

    def shortened(self, old: Blocks, new: Blocks) -> Blocks:
        """Return the image that lies `step_length` of the way from the old to the new one."""
        if self.step_length == 1:
            return new
        return pointwise(lambda a, b, length: a + length * (b - a), old, new, self.step_length)


class ProjectorSolver(Solver):
    """A solver that needs the projector itself. The driver refuses it a term without one."""

    def division_of(self, name: str) -> Division:
        """Return how an array of the state is divided. A `projection` is that of all the data."""
        return self.model.division(0) if name == "projection" else super().division_of(name)

    @property
    def term(self) -> ProjectorTerm:
        """The problem's data term."""
        assert isinstance(self.problem.term, ProjectorTerm)
        return self.problem.term

    @property
    def model(self) -> SystemModel:
        """The system model, A."""
        return self.term.model

    @property
    def statistics(self) -> Statistics:
        """The misfit of a projection, h."""
        return self.term.statistics


class LinearSolver(ProjectorSolver):
    """A solver whose derivation needs the data to be linear in the image, as in a `LinearTerm`."""
