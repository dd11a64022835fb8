"""What a solver gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypedDict

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks

#: What was chosen from the data, such as the number of subsets and the prior's weight.
Settings = dict[str, str | float]


class Summary(TypedDict):
    """A result without its image, as artifacts and checkpoints store it."""

    costs: list[float]
    changes: list[float]
    passes: float
    misfit: float
    seconds: float
    projector_s: float
    settings: Settings
    iterations: int


@dataclass
class Result:
    """An image, and how the solver got there."""

    image: Blocks
    costs: list[float] = field(default_factory=list)
    """`costs[k]` is the cost before iteration k + 1. Each subset counts as it was visited."""
    changes: list[float] = field(default_factory=list)
    """How far each iteration moved the image, by the method's stopping rule."""
    passes: float = 0.0
    """The number of forward plus back projections of all the data, divided by two."""
    misfit: float = 0.0
    """The data's share of the last cost."""
    seconds: float = 0.0
    """The time since the start, or since the checkpoint that the run went on from."""
    projector_s: float = 0.0
    """The part of that time which was spent on projecting, if all blocks are in this process."""
    settings: Settings = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    preview: Array | None = None
    """The middle (y, x) slice, if the run is watched."""

    @property
    def iterations(self) -> int:
        """The number of iterations so far."""
        return len(self.costs)

    @property
    def updates(self) -> int:
        """How often the image was updated: once for each subset in each iteration."""
        return self.iterations * int(self.settings["subsets"])

    def summary(self) -> Summary:
        """Return all but the image and the warnings, as JSON can hold it."""
        return Summary(
            costs=self.costs,
            changes=self.changes,
            passes=self.passes,
            misfit=self.misfit,
            seconds=self.seconds,
            projector_s=self.projector_s,
            settings=self.settings,
            iterations=self.iterations,
        )


#: It is shown the result after each iteration. If it returns True, a checkpoint is written at once.
Watch = Callable[[Result], bool | None]
#: It is shown what the result would be after each iteration. If it returns True, the run ends.
Stop = Callable[[Result], bool]
