"""A stage, and a step: a stage with its arguments, whose key is known before it runs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.progress import Progress
from sinoflow.pipeline.store.artifact import Draft
from sinoflow.pipeline.store.keys import key_of
from sinoflow.pipeline.store.store import Store


@dataclass
class Job:
    """What a running stage is handed."""

    out: Draft
    store: Store
    cluster: Cluster
    progress: Progress
    watch: Callable[[Any], None] | None = None  # sees the solver's Result after each iteration
    redo: bool = False  # start afresh, whatever checkpoints there are
    warnings: list[str] = field(default_factory=list)  # stored, so a cached run repeats them


@dataclass(frozen=True)
class Stage:
    """Calling it runs nothing: it gives the Step that would."""

    name: str
    version: int
    work: Callable[..., None]

    def __call__(self, *args: Any) -> "Step":
        return Step(self, args)


@dataclass(frozen=True, eq=False)
class Step:
    """Arguments that are Steps reach the stage as Artifacts. All others go into the key."""

    stage: Stage
    args: tuple[Any, ...]

    @property
    def name(self) -> str:
        return self.stage.name

    @cached_property
    def key(self) -> str:
        return key_of(self.name, self.stage.version, self.args)

    @property
    def inputs(self) -> list["Step"]:
        return [arg for arg in self.args if isinstance(arg, Step)]

    def lineage(self) -> list["Step"]:
        """This step and all that it needs, each once, inputs first."""
        steps = {step.key: step for source in self.inputs for step in source.lineage()}
        return [*steps.values(), self]


def stage(name: str, version: int) -> Callable[[Callable[..., None]], Stage]:
    """Mark work(job, *args) as a stage. Raise `version` whenever its result changes."""
    return lambda work: Stage(name, version, work)
