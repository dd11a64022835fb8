"""Run one step against the store, unless its artifact is there."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pipeline.cluster import Cluster
from pipeline.cores import using_cores
from pipeline.keys import describe
from pipeline.progress import Progress, silent
from pipeline.store import Artifact, Store
from tasks.stage import Job, Step


@dataclass(frozen=True)
class Outcome:
    name: str
    key: str
    cached: bool
    seconds: float


def execute(
    step: Step,
    store: Store,
    cluster: Cluster,
    progress: Progress = silent,
    redo: bool = False,
    watch: Callable[[Any], None] | None = None,
) -> Outcome:
    """The step's inputs must be in the store."""
    began = time.perf_counter()
    with store.lock(step.key):
        cached = not redo and store.find(step.key) is not None
        if not cached:
            args = [
                Artifact(store.root / "artifacts" / a.key) if isinstance(a, Step) else a
                for a in step.args
            ]
            with store.publish(step.key) as draft, using_cores(cluster.cores):
                job = Job(draft, store, cluster, progress, watch, redo)
                step.stage.work(job, *args)
                draft.attrs |= {"stage": step.name, "version": step.stage.version}
                draft.attrs |= {"arguments": describe(step.args), "warnings": job.warnings}
    return Outcome(step.name, step.key, cached, time.perf_counter() - began)
