"""Stages, and steps. A step is a stage with its arguments, whose key is known before it runs."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from sinoflow.pipeline.formats.origin import Origin
from sinoflow.pipeline.formats.source import Source, sources_in
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.progress import Progress
from sinoflow.pipeline.solve.result import Watch
from sinoflow.pipeline.store.artifact import Draft
from sinoflow.pipeline.store.keys import is_default, key_of
from sinoflow.pipeline.store.store import Store

#: show(plane, caption) lets the run's watchers see a (y, x) slice of the image so far.
Show = Callable[[Array, str], None]


@dataclass
class Job:
    """What a running stage is handed: the draft of its artifact, and the means to fill it."""

    out: Draft
    store: Store
    cluster: Cluster
    progress: Progress
    scratch: Callable[[], Path]  # gives a folder in the store that lasts as long as the stage
    show: Show = lambda plane, caption: None
    watch: Watch | None = None
    redo: bool = False  # start afresh, whatever checkpoints there are
    origin: Origin | None = None
    warnings: list[str] = field(default_factory=list)  # stored, so a cached run repeats them


@dataclass(frozen=True)
class Stage:
    """A function work(job, ...) that writes one artifact, with the name that users type."""

    name: str
    version: int
    work: Callable[..., None]
    is_given: bool = False  # it takes a user's file in place of computing
    bed: int = 0  # counted from 1, where a run has this stage for each of several beds

    @property
    def label(self) -> str:
        """The name that tells the stage from all others of its run, such as ingest-bed2."""
        return f"{self.name}-bed{self.bed}" if self.bed else self.name

    @property
    def parameters(self) -> list[str]:
        """The names of the function's parameters, after the job."""
        return list(inspect.signature(self.work).parameters)[1:]

    def __call__(self, *args: object, **named: object) -> "Step":
        """Return the step that would run the stage on these arguments. Nothing is run yet.

        Where the function takes an Artifact, give the step that makes it. Arguments that are left
        at their defaults at the end stay out of the key, so a stage can gain one and keep its keys.
        """
        signature = inspect.signature(self.work)
        bound = signature.bind(None, *args, **named)
        bound.apply_defaults()
        if bound.kwargs:
            raise TypeError(f"{self.name}: a stage cannot have keyword-only parameters.")
        values = list(bound.args[1:])
        if any(_holds_step(value) for value in values if not isinstance(value, Step)):
            raise TypeError(f"{self.name}: give each step as an argument of its own.")
        for parameter in reversed(list(signature.parameters.values())):
            if not values or not is_default(values[-1], parameter.default):
                break
            values.pop()
        return Step(self, tuple(values))


@dataclass(frozen=True, eq=False)
class Step:
    """A stage with its arguments, in the order of its function's parameters."""

    stage: Stage
    args: tuple[object, ...]

    @property
    def name(self) -> str:
        """The stage's name, with its bed if it has one."""
        return self.stage.label

    @cached_property
    def key(self) -> str:
        """The hash of the stage's name, version and arguments, under which its artifact lies."""
        return key_of(self.stage.name, self.stage.version, self.args)

    @property
    def inputs(self) -> list["Step"]:
        """The arguments that are steps. They reach the stage as their artifacts."""
        return [arg for arg in self.args if isinstance(arg, Step)]

    @property
    def sources(self) -> dict[str, Source]:
        """The user's files among the arguments, each by its dotted path from a parameter."""
        pairs = zip(self.stage.parameters, self.args, strict=False)
        return dict(sources_in({name: arg for name, arg in pairs if not isinstance(arg, Step)}))

    def lineage(self) -> list["Step"]:
        """Return this step and all that it needs, each once, inputs first."""
        steps = {step.key: step for source in self.inputs for step in source.lineage()}
        return [*steps.values(), self]

    def of_bed(self, bed: int, shared: Collection[str]) -> "Step":
        """Return the same step and its inputs as those of one bed, but for the `shared` stages."""
        if self.stage.name in shared:
            return self
        args = (arg.of_bed(bed, shared) if isinstance(arg, Step) else arg for arg in self.args)
        return Step(replace(self.stage, bed=bed), tuple(args))


def stage_in(label: str) -> str:
    """Return the stage's own name in a `Stage.label`."""
    return label.partition("-bed")[0]


def _holds_step(value: object) -> bool:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, (list, tuple)):
        return any(map(_holds_step, value))
    return isinstance(value, Step)
