"""Tells a solver's watchers how far it is, in passes over the data."""

from dataclasses import dataclass, field

from sinoflow.pipeline.progress import Progress
from sinoflow.pipeline.solve.meter import Meter

PREPARING_PASSES = 1.6  # of `auto`, the curvature and the certainty
USUAL_ITERATIONS = 12


@dataclass(eq=False)
class SolverProgress:
    """The passes done and expected. On a lazy cluster the meter runs ahead of the work."""

    progress: Progress
    is_lazy: bool
    iterations: int | None  # if their number is set
    meter: Meter = field(init=False)
    done: float = 0
    total: float = field(init=False)
    note: str = "preparing"
    _computed: float = 0  # before the graph that is running
    _marks: list[float] = field(default_factory=list)  # the passes before each iteration

    def __post_init__(self) -> None:
        self.meter = Meter(self._metered)
        iterations = USUAL_ITERATIONS if self.iterations is None else self.iterations
        self.total = PREPARING_PASSES + iterations

    def begin_iteration(self, left: float, note: str) -> None:
        """Note that this many iterations are expected to be left, the one that begins included."""
        self._marks.append(passes := self.meter.passes)
        done = len(self._marks) - 1
        each = (passes - self._marks[0]) / done if done else 1
        self.total, self.note = passes + left * each, note

    def computing(self, share: float) -> None:
        """Report that a share of a lazy cluster's graph is done."""
        self.done = self._computed + share * (self.meter.passes - self._computed)
        self._computed = self.done if share == 1 else self._computed
        self._report()

    def _metered(self) -> None:
        self.done = self.done if self.is_lazy else self.meter.passes
        self._report()

    def _report(self) -> None:
        self.total = max(self.total, self.meter.passes)
        self.progress(self.done, self.total, self.note)
