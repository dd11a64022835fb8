"""Counts the work that a solver asks of its system model."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.model import Patch, Space, SystemModel


@dataclass(eq=False)
class Metered:
    """`passes` is forward plus back projections of all the data, divided by two."""

    model: SystemModel
    tick: Callable[[], None]  # called after each projection, so that a run can be stopped there
    passes: float = 0.0
    seconds: float = 0.0

    @property
    def space(self) -> Space:
        return self.model.space

    @property
    def subsets(self) -> int:
        return self.model.subsets

    def forward(self, image: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        return self._run(self.model.forward, image, subset, patch)

    def back(self, data: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        return self._run(self.model.back, data, subset, patch)

    def _run(
        self, project: Callable[..., Blocks], values: Blocks, subset: int, patch: Patch | None
    ) -> Blocks:
        began = time.perf_counter()
        result = project(values, subset, patch)
        self.seconds += time.perf_counter() - began
        columns = [grid.size[0] * grid.size[1] for grid in self.space.grids]
        share = patch.shape[0] * patch.shape[1] / sum(columns) if patch else 1
        self.passes += share / self.subsets / 2
        self.tick()
        return result
