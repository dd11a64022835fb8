"""Run one step against the store, unless its artifact is there."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

from sinoflow.pipeline.errors import SinoflowError
from sinoflow.pipeline.formats.origin import Origin
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.memory import return_freed_memory
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.result import Watch
from sinoflow.pipeline.store.artifact import Artifact, CorruptArtifact
from sinoflow.pipeline.store.digests import remembering
from sinoflow.pipeline.store.keys import describe, key_of
from sinoflow.pipeline.store.own_files import own_files
from sinoflow.pipeline.store.store import Store
from sinoflow.tasks.stage import Job, Show, Step


@dataclass(frozen=True)
class Outcome:
    """How a step ended. run.json lists these."""

    name: str
    key: str
    cached: bool
    seconds: float


def execute(
    step: Step,
    store: Store,
    turn: Callable[[Callable[[], Path]], AbstractContextManager[Cluster]],
    progress: Progress = silent,
    redo: bool = False,
    watch: Watch | None = None,
    resume: bool = False,
    on_damage: Callable[[], None] | None = None,
    origin: Origin | None = None,
    show: Show = lambda plane, caption: None,
) -> Outcome:
    """Compute a step, whose inputs must be in the store, unless its artifact is there.

    turn(scratch) gives the cores. It is entered only to compute, and not to wait for another run.
    `redo` computes it in any case, and `resume` lets that go on from its checkpoints.
    `on_damage` is called if the step's artifact is there but damaged, before it is recomputed.
    """
    began = time.perf_counter()
    with store.lock(step.key, lambda: progress(0, 0, "waiting for another run")):
        found = None if redo else store.find(step.key)
        if found:
            with suppress(PermissionError):  # another user's, from before the store was shared
                os.utime(found.path)  # `prune` goes by the last use
        else:
            if on_damage and not redo and own_files(store.artifact(step.key).path):
                on_damage()
            args = [_input(store, arg) if isinstance(arg, Step) else arg for arg in step.args]
            with (
                _scratch_on_demand(store, step.key) as scratch,
                turn(scratch) as cluster,
                store.publish(step.key) as draft,
            ):
                afresh = redo and not resume
                job = Job(draft, store, cluster, progress, scratch, show, watch, afresh, origin)
                step.stage.work(job, *args)
                draft.attrs |= {
                    "stage": step.stage.name,
                    "version": step.stage.version,
                    "origin": origin and asdict(origin),
                    "parameters": step.stage.parameters,
                    "arguments": _arguments(step, store),
                    "paths": {key: str(source) for key, source in step.sources.items()},
                    "warnings": job.warnings,
                }
            return_freed_memory()
    return Outcome(step.name, step.key, bool(found), time.perf_counter() - began)


@contextmanager
def _scratch_on_demand(store: Store, key: str) -> Iterator[Callable[[], Path]]:
    with ExitStack() as held:
        yield cache(lambda: held.enter_context(store.scratch_files(key)))


def _input(store: Store, source: Step) -> Artifact:
    if found := store.find(source.key):
        return found
    raise CorruptArtifact(store.artifact(source.key).path, "it is gone or incomplete")


def _arguments(step: Step, store: Store) -> object:
    """Return the arguments as the key saw them. Raise if the raw files have changed since."""
    with remembering(store.folder("digests")):
        arguments = describe(step.args)
    if key_of(step.stage.name, step.stage.version, arguments) != step.key:
        raise SinoflowError(
            f"The raw files changed while {step.name} read them. Run again when they are whole."
        )
    return arguments
