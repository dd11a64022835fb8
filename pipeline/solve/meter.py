"""Counts and times the projections that a solver asks for."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.model import Patch, WrappedModel


@dataclass(eq=False)
class Meter:
    """The work so far. A pass is one forward and one back projection of all the data."""

    tick: Callable[[], None]  # called after each projection, so that a run can be stopped there
    passes: float = 0.0
    seconds: float = 0.0

    @contextmanager
    def projecting(self, passes: float) -> Iterator[None]:
        """Time the work in the `with` block, and count it as that many passes."""
        began = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - began
        self.passes += passes
        self.tick()


@dataclass(frozen=True)
class MeteredModel(WrappedModel):
    """A system model that reports each projection to a meter."""

    meter: Meter
    is_counted: bool = True  # otherwise its projections are only timed

    def forward(self, image: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return the model's forward projection."""
        with self.meter.projecting(self._passes(patch)):
            return self.model.forward(image, subset, patch)

    def back(self, data: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return the model's back projection."""
        with self.meter.projecting(self._passes(patch)):
            return self.model.back(data, subset, patch)

    def _passes(self, patch: Patch | None) -> float:
        columns = sum(grid.size[0] * grid.size[1] for grid in self.space.grids)
        share = patch.shape[0] * patch.shape[1] / columns if patch else 1
        return self.is_counted * share / self.subsets / 2
