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
from pipeline.digests import remembering
from pipeline.errors import InputError, suggestion
from pipeline.progress import size_text
from pipeline.store import Store
from tasks.stage import Step

DEFAULT_STORE = "sinoflow-store"
_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class TooLarge(InputError):
    """The job is sound, but not for this machine as it is."""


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
    loaded, shelf = load(scan, settings), Store(Path(store))
    with remembering(shelf.root / "digests"):
        steps, again, needs = prepare(loaded, shelf, until, redo, bool(scheduler))
    stages = [
        {"name": s.name, "key": s.key, "cached": s.key not in again and bool(shelf.find(s.key))}
        for s in steps
    ]
    seconds = needs[0] * 2 / min(workers or machine_cores(), machine_cores())
    return Plan(stages, seconds, int(needs[1]), int(needs[2]), list(loaded.notes))


def prepare(
    scan: Scan, store: Store, until: str | None, redo: str | None, remote: bool
) -> tuple[list[Step], set[str], tuple[float, int, int]]:
    """The steps, inputs first; the keys of `redo` and of all after it; and what is still needed.

    The needs are seconds on two cores, and bytes of memory and of disk.
    """
    last = scan.flow.wire(scan.spec)
    seconds, memory, disk = scan.flow.needs(scan.spec)
    # The keys take a pass over the raw files, so what can be refused without them comes first.
    if not remote:
        _check_memory(scan, memory)
    if not (store.root / "artifacts").exists():
        _check_disk(scan, store, disk)
    steps: list[Step] = last.lineage()
    if until:
        steps = _named(steps, until, "--until").lineage()
    again = {_named(steps, redo, "--redo").key} if redo else set()
    for step in steps:
        if any(source.key in again for source in step.inputs):
            again.add(step.key)
    stored = [found for step in steps if step.key not in again and (found := store.find(step.key))]
    if len(stored) == len(steps):
        return steps, again, (0, 0, 0)
    disk = max(disk - sum(artifact.size_bytes for artifact in stored), 0)
    _check_disk(scan, store, disk)
    return steps, again, (seconds, memory, disk)


def _named(steps: list[Step], name: str, flag: str) -> Step:
    named = {step.name: step for step in steps}
    if name not in named:
        raise InputError(f"{flag}: this run has no stage '{name}'. {suggestion(name, named)}")
    return named[name]


def _check_memory(scan: Scan, memory: int) -> None:
    if memory > (limit := memory_limit()):
        raise TooLarge(
            f"{scan.origin or 'The scan'} needs about {size_text(memory)} of memory, and there is "
            f"{size_text(limit)}. Use a smaller image.size with larger voxels, bin or crop the "
            "data, or spread the work over a cluster with --scheduler."
        )


def _check_disk(scan: Scan, store: Store, disk: int) -> None:
    existing = next(folder for folder in (store.root, *store.root.parents) if folder.exists())
    if disk > (free := shutil.disk_usage(existing).free):
        raise TooLarge(
            f"{scan.origin or 'The scan'} needs about {size_text(disk)} of disk, and {store.root} "
            f"has {size_text(free)} free. Use `sinoflow store prune`, or name another --store."
        )


def memory_limit() -> int:
    """The least of the machine's memory, its container's and this process's own limit."""
    limits = [psutil.virtual_memory().total]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for file in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return int(min(limit for limit in limits if limit > 0))
