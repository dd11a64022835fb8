"""What a run would do and need, and the refusal of one that cannot fit."""

import resource
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from flows.scans import Scan, load
from pipeline.cores import machine_cores
from pipeline.errors import InputError, suggestion
from pipeline.progress import size_text
from pipeline.store import Store
from tasks.stage import Step

DEFAULT_STORE = "sinoflow-store"
_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


@dataclass(frozen=True)
class Plan:
    """`stages` holds each one's name, key and whether it is cached. The needs are estimates."""

    stages: list[dict[str, Any]]
    seconds: float
    memory_bytes: int
    disk_bytes: int
    warnings: list[str]


def plan(
    scan: Any,
    *,
    store: str | Path = DEFAULT_STORE,
    settings: Sequence[str] = (),
    until: str | None = None,
    redo: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Plan:
    """Check a scan as `run` would, and compute nothing."""
    loaded, shelf = load(scan, settings), Store(Path(store).expanduser())
    needs = check_fit(loaded, shelf, remote=bool(scheduler), refuse_disk=False)
    steps, again = steps_of(loaded, until, redo)
    stages = [
        {"name": s.name, "key": s.key, "cached": s.key not in again and bool(shelf.find(s.key))}
        for s in steps
    ]
    if all(stage["cached"] for stage in stages):
        return Plan(stages, 0, 0, 0, list(loaded.notes))
    if not any(stage["cached"] for stage in stages):
        check_fit(loaded, shelf, remote=bool(scheduler))
    seconds = needs[0] * 2 / min(workers or machine_cores(), machine_cores())
    return Plan(stages, seconds, int(needs[1]), int(needs[2]), list(loaded.notes))


def steps_of(scan: Scan, until: str | None, redo: str | None) -> tuple[list[Step], set[str]]:
    """The steps to take, inputs first, and the keys of `redo` and of all that follows from it."""
    steps: list[Step] = scan.flow.wire(scan.spec).lineage()
    if until:
        steps = _named(steps, until, "--until").lineage()
    again = {_named(steps, redo, "--redo").key} if redo else set()
    for step in steps:
        if any(source.key in again for source in step.inputs):
            again.add(step.key)
    return steps, again


def _named(steps: list[Step], name: str, flag: str) -> Step:
    named = {step.name: step for step in steps}
    if name not in named:
        raise InputError(f"{flag}: this run has no stage '{name}'. {suggestion(name, named)}")
    return named[name]


def check_fit(
    scan: Scan, store: Store, remote: bool = False, refuse_disk: bool = True
) -> tuple[float, int, int]:
    """The seconds, memory and disk that the whole job needs, if this machine has them."""
    seconds, memory, disk = scan.flow.needs(scan.spec)
    name = scan.origin or "the scan"
    if not remote and memory > (limit := memory_limit()):
        raise InputError(
            f"{name} needs about {size_text(memory)} of memory, and there is {size_text(limit)}. "
            "Use a smaller image.size with larger voxels, bin or crop the data, or spread the "
            "work over a cluster with --scheduler."
        )
    existing = next(folder for folder in (store.root, *store.root.parents) if folder.exists())
    if refuse_disk and disk > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"{name} needs about {size_text(disk)} of disk, and {store.root} has "
            f"{size_text(free)} free. Free some with `sinoflow store prune`, or name another --store."
        )
    return seconds, memory, disk


def memory_limit() -> int:
    """The least of the machine's memory, its container's and this process's own limit."""
    limits = [psutil.virtual_memory().total]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for file in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return int(min(limit for limit in limits if limit > 0))
