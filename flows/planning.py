"""What a run would do and need, and the refusal of one that cannot fit."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sinoflow.flows.recording import warnings_of
from sinoflow.flows.scans import Scan, ScanLike, load
from sinoflow.pipeline.errors import InputError, TooLarge, suggestion
from sinoflow.pipeline.parallel.cores import machine_cores
from sinoflow.pipeline.parallel.memory import memory_limit
from sinoflow.pipeline.progress import size_text
from sinoflow.pipeline.store.digests import remembering
from sinoflow.pipeline.store.store import Store
from sinoflow.tasks.stage import Step

DEFAULT_STORE = "sinoflow-store"
Needs = tuple[float, int, int]  # seconds on two cores, and bytes of memory and of disk


@dataclass(frozen=True)
class Plan:
    """`stages` holds each one's name, key and whether it is cached. The needs are estimates."""

    stages: list[dict[str, Any]]
    seconds: float
    memory_bytes: int
    disk_bytes: int
    warnings: list[str]


class DoesNotFit(TooLarge):
    """A refusal that comes with the plan. Its stages have no keys, which take a pass to find."""

    plan: Plan


def plan(
    scan: ScanLike,
    *,
    store: str | Path = DEFAULT_STORE,
    settings: Sequence[str] = (),
    until: str | None = None,
    redo: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    protocol: str | Path | None = None,
) -> Plan:
    """Check a scan as `run` would, and compute nothing."""
    loaded, opened = load(scan, settings, protocol), Store(Path(store))
    last, needs = loaded.last_step(), loaded.flow.needs(loaded.spec)

    def planned(stages: list[dict[str, Any]], needs: Needs, steps: list[Step]) -> Plan:
        seconds = needs[0] * 2 / min(workers or machine_cores(), machine_cores())
        with remembering(opened.root / "digests"):
            return Plan(stages, seconds, int(needs[1]), int(needs[2]), warnings_of(loaded, steps))

    try:
        with remembering(opened.root / "digests"):
            steps, again, needs = _pending(
                loaded, last, needs, opened, until, redo, bool(scheduler)
            )
    except TooLarge as error:
        refusal = DoesNotFit(str(error))
        names = dict.fromkeys(_names(last))
        unknown = [{"name": name, "key": None, "cached": False} for name in names]
        refusal.plan = planned(unknown, needs, [])
        raise refusal from None
    stages = [
        {"name": s.name, "key": s.key, "cached": s.key not in again and bool(opened.find(s.key))}
        for s in steps
    ]
    return planned(stages, needs, steps)


def _names(step: Step) -> list[str]:
    return [*(name for source in step.inputs for name in _names(source)), step.name]


def prepare(
    scan: Scan, store: Store, until: str | None, redo: str | None, remote: bool
) -> tuple[list[Step], set[str], str]:
    """Return the steps with inputs first, the keys to redo, and the key of the whole run."""
    last, needs = scan.last_step(), scan.flow.needs(scan.spec)
    steps, again, _ = _pending(scan, last, needs, store, until, redo, remote)
    return steps, again, last.key


def _pending(
    scan: Scan,
    last: Step,
    needs: Needs,
    store: Store,
    until: str | None,
    redo: str | None,
    remote: bool,
) -> tuple[list[Step], set[str], Needs]:
    seconds, memory, disk = needs
    # The keys take a pass over the raw files, so what can be refused without them comes first.
    if not remote:
        _check_memory(scan, memory)
    if not (store.root / "artifacts").exists():
        _check_disk(scan, store, disk)
    steps: list[Step] = last.lineage()
    if until := until or scan.until:
        steps = _named(steps, until, "--until").lineage()
    # Given files come as early as they can, so that a bad value in one costs no other stage's time.
    early = [source for step in steps if step.stage.is_given for source in step.lineage()]
    steps = list({step.key: step for step in (*early, *steps)}.values())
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
