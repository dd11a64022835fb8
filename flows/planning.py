"""What a run would do and need, and the refusal of one that cannot fit."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sinoflow.flows.recording import warnings_of
from sinoflow.flows.scans import Scan, ScanLike, load
from sinoflow.pipeline.errors import InputError, TooLarge, suggestion
from sinoflow.pipeline.parallel.cores import machine_cores
from sinoflow.pipeline.parallel.memory import CORE_BYTES, Cap, base_bytes, use_one_heap
from sinoflow.pipeline.parallel.needs import Needs
from sinoflow.pipeline.progress import size_text
from sinoflow.pipeline.store.digests import remembering
from sinoflow.pipeline.store.store import MARKER, Store
from sinoflow.pipeline.store.upkeep import items_of
from sinoflow.tasks.stage import Step

DEFAULT_STORE = "sinoflow-store"


@dataclass(frozen=True)
class Plan:
    """`stages` holds each one's name, key and whether it is cached. The needs are estimates."""

    stages: list[dict[str, Any]]
    seconds: float
    memory_bytes: int
    disk_bytes: int
    warnings: list[str]
    least_memory_bytes: int = 0
    """The smallest `memory` with which the run would work."""
    spills: bool = False
    """Whether the image would wait on disk in slabs, as the run does not fit its memory whole."""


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
    memory: int | str | None = None,
) -> Plan:
    """Check a scan as `run` would, and compute nothing."""
    loaded, opened, cap = load(scan, settings, protocol), Store(Path(store)), Cap.of(memory)
    last, cores = loaded.last_step(), min(workers or machine_cores(), machine_cores())
    fit = _Fit.of(loaded, until, bool(scheduler), cap, cores)

    def planned(stages: list[dict[str, Any]], disk_bytes: int | None, steps: list[Step]) -> Plan:
        with remembering(opened.root / "digests"):
            warnings = warnings_of(loaded, steps)
        if disk_bytes is None:
            return Plan(stages, 0, 0, 0, warnings)
        least_bytes = int(base_bytes() + fit.least_bytes)
        return Plan(
            stages, fit.seconds, fit.memory_bytes, disk_bytes, warnings, least_bytes, fit.spills
        )

    try:
        with remembering(opened.root / "digests"):
            steps, again, disk_bytes = _pending(loaded, last, fit, opened, until, redo)
    except TooLarge as error:
        refusal = DoesNotFit(str(error))
        names = dict.fromkeys(_names(last))
        unknown = [{"name": name, "key": None, "cached": False} for name in names]
        refusal.plan = planned(unknown, fit.disk_bytes, [])
        raise refusal from None
    stages = [
        {"name": s.name, "key": s.key, "cached": s.key not in again and bool(opened.find(s.key))}
        for s in steps
    ]
    return planned(stages, disk_bytes, steps)


@dataclass(frozen=True)
class _Fit:
    """How a run's needs come out with this memory and these cores."""

    needs: Needs
    cap: Cap
    solves_here: bool  # whether the run makes an image in its own process
    cores: int

    @classmethod
    def of(cls, scan: Scan, until: str | None, is_remote: bool, cap: Cap, cores: int) -> "_Fit":
        solves = (until or scan.until) in (None, "start", "reconstruct", "export")
        needs = scan.flow.needs(scan.spec)
        return cls(needs, cap, solves and not is_remote, min(cores, cap.most_cores))

    @property
    def least_bytes(self) -> float:
        return self.needs.least_bytes if self.solves_here else self.needs.client_bytes

    @property
    def spills(self) -> bool:
        fits = self.needs.whole_bytes + self.cores * CORE_BYTES <= self.cap.spare_bytes
        return self.solves_here and self.needs.least_bytes < self.needs.whole_bytes and not fits

    @property
    def memory_bytes(self) -> int:
        """The run's peak. With a scheduler it is that of all processes together."""
        if self.spills:
            return max(self.cap.size_bytes, int(base_bytes() + self.least_bytes))
        return int(base_bytes() + self.needs.whole_bytes)

    @property
    def seconds(self) -> float:
        return self._time_and_disk[0] * 2 / self.cores

    @property
    def disk_bytes(self) -> int:
        return int(self._time_and_disk[1])

    @property
    def _time_and_disk(self) -> tuple[float, float]:
        needs = self.needs
        return (
            needs.spilling if self.spills and needs.spilling else (needs.seconds, needs.disk_bytes)
        )


def _names(step: Step) -> list[str]:
    return [*(name for source in step.inputs for name in _names(source)), step.name]


def prepare(
    scan: Scan, store: Store, until: str | None, redo: str | None, remote: bool, cap: Cap
) -> tuple[list[Step], set[str], str]:
    """Return the steps with inputs first, the keys to redo, and the key of the whole run."""
    fit = _Fit.of(scan, until, remote, cap, machine_cores())
    if cap.is_asked or fit.spills:
        use_one_heap()
    steps, again, _ = _pending(scan, last := scan.last_step(), fit, store, until, redo)
    return steps, again, last.key


def _pending(
    scan: Scan, last: Step, fit: _Fit, store: Store, until: str | None, redo: str | None
) -> tuple[list[Step], set[str], int | None]:
    """Return the steps, the keys to redo, and the disk still needed, or None if all is stored."""
    # The keys take a pass over the raw files, so what can be refused without them comes first.
    fit.cap.check(fit.least_bytes, str(scan.origin or "The scan"), fit.needs.cure)
    if not (store.root / "artifacts").exists():
        _check_disk(scan, store, fit.disk_bytes)
    steps: list[Step] = last.lineage()
    if until := until or scan.until:
        steps = [source for step in _named(steps, until, "--until") for source in step.lineage()]
    # Given files come as early as they can, so that a bad value in one costs no other stage's time.
    early = [source for step in steps if step.stage.is_given for source in step.lineage()]
    steps = list({step.key: step for step in (*early, *steps)}.values())
    again = {step.key for step in _named(steps, redo, "--redo")} if redo else set()
    for step in steps:
        if any(source.key in again for source in step.inputs):
            again.add(step.key)
    stored = [found for step in steps if step.key not in again and (found := store.find(step.key))]
    if len(stored) == len(steps):
        return steps, again, None
    disk = max(fit.disk_bytes - sum(artifact.size_bytes for artifact in stored), 0)
    _check_disk(scan, store, disk)
    return steps, again, disk


def _named(steps: list[Step], name: str, flag: str) -> list[Step]:
    """Return the step of that name, or that stage of every bed."""
    if not (named := [step for step in steps if name in (step.name, step.stage.name)]):
        hint = suggestion(name, dict.fromkeys(step.stage.name for step in steps))
        raise InputError(f"{flag}: this run has no stage '{name}'. {hint}")
    return named


def _reusable_bytes(store: Store) -> int:
    """Return the size of the newest checkpoint, and of what killed runs have left."""
    if not (store.root / MARKER).exists():
        return 0
    left = (file for file in (store.root / "drafts").rglob("*") if file.is_file())
    checkpoints = [item.size_bytes for item in items_of(store) if item.shelf == "checkpoints"]
    with suppress(OSError):  # a live run's files come and go
        return sum(checkpoints[-1:]) + sum(file.stat().st_size for file in left)
    return sum(checkpoints[-1:])


def _check_disk(scan: Scan, store: Store, disk: int) -> None:
    existing = next(folder for folder in (store.root, *store.root.parents) if folder.exists())
    # A run that was stopped has left its checkpoint, which is part of what it needs.
    if disk > (free := shutil.disk_usage(existing).free) and disk > free + _reusable_bytes(store):
        raise TooLarge(
            f"{scan.origin or 'The scan'} needs about {size_text(disk)} of disk, and {store.root} "
            f"has {size_text(free)} free. Use `sinoflow store prune`, or name another --store."
        )
