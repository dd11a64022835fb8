"""Many scans in one flow of flows. A scan that fails does not stop the others."""

import os
import re
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from sinoflow.flows.choices import Choices
from sinoflow.flows.engine.flow import flow, in_flow
from sinoflow.flows.engine.launching import launch
from sinoflow.flows.output.folder import check_free, make_folder, write_whole
from sinoflow.flows.output.results import REPORT
from sinoflow.flows.planning import DEFAULT_STORE
from sinoflow.flows.reconstruction import Run, log_written
from sinoflow.flows.running import run_as_flow
from sinoflow.flows.scans import load, name_of, place_of, printable
from sinoflow.flows.terminal import tell
from sinoflow.pipeline.errors import InputError, SinoflowError
from sinoflow.pipeline.faults import explain
from sinoflow.pipeline.formats.nifti import middle_slice
from sinoflow.pipeline.parallel.memory import Cap
from sinoflow.pipeline.progress import time_text
from sinoflow.pipeline.report.figures import thumbnail_base64
from sinoflow.pipeline.report.page import page
from sinoflow.pipeline.report.section import Section
from sinoflow.pipeline.spec.load import overridden
from sinoflow.pipeline.spec.protocol import Protocol
from sinoflow.pipeline.store.store import Store
from sinoflow.tasks.signals import Signals

INDEX = "index.html"
THUMBNAIL_SIDE = 256


@dataclass(frozen=True)
class BatchItem:
    """What became of one scan of a batch."""

    name: str
    """That of its folder in the batch's."""
    scan: Path
    state: Literal["done", "bad input", "failed"]
    seconds: float
    run: Run | None = None
    error: str = ""

    @property
    def warnings(self) -> list[str]:
        """Those of its run."""
        return self.run.record["warnings"] if self.run else []


@dataclass(frozen=True)
class Batch:
    """A finished batch."""

    index: Path
    """The page with each scan's picture and warnings."""
    items: list[BatchItem] = field(default_factory=list)

    def table(self) -> list[tuple[str, ...]]:
        """Return a row for each scan, below a header."""
        rows = [
            (i.name, i.state, time_text(i.seconds), str(len(i.warnings) or ""), i.error)
            for i in self.items
        ]
        return [("Scan", "State", "Time", "Warnings", "Error"), *rows]


class _SomeFailed(SinoflowError):
    """It ends a batch's flow run as Failed, and carries the batch to the caller."""

    batch: Batch


def run_batch(
    scans: Sequence[str | Path],
    *,
    out: str | Path,
    store: str | Path = DEFAULT_STORE,
    protocol: str | Path | None = None,
    settings: Sequence[str] = (),
    until: str | None = None,
    redo: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    prefect: bool | None = None,
    progress: bool = False,
    memory: int | str | None = None,
) -> Batch:
    """Reconstruct each scan into `out`/NAME, as `run` would, and write `out`/index.html.

    Only what concerns all scans raises an error. A scan's own failure is in its item.
    """
    paths = [str(scan) for scan in ([scans] if isinstance(scans, (str, Path)) else scans)]
    settings = [settings] if isinstance(settings, str) else list(settings)
    choices = {"store": str(store), "until": until, "redo": redo}
    choices |= {"workers": workers, "scheduler": scheduler, "memory": memory}  # type: ignore[dict-item]
    shared = {"out": str(out), "protocol": protocol and str(protocol), "settings": settings}
    Cap.of(memory)  # a size that cannot be read concerns all scans
    check = partial(_checked, Path(out).expanduser(), protocol, settings, store)
    try:
        batch: Batch = launch(
            reconstruct_all,
            prefect,
            check,
            scans=paths,
            **shared,
            choices=choices,
            progress=progress,
        )
    except _SomeFailed as ending:
        return ending.batch
    return batch


@flow(name="batch", run_name=lambda given: f"{len(given['scans'])} scans")
def reconstruct_all(
    scans: list[str],
    out: str,
    protocol: str | None,
    settings: list[str],
    choices: Any,
    progress: bool,
) -> Batch:
    """Reconstruct scans in turn, each in a subflow that has all the cores."""
    folder, signals = Path(out).expanduser(), Signals()
    shared = _checked(folder, protocol, settings, choices["store"])
    named = _named([Path(scan).expanduser() for scan in scans], folder, Path(choices["store"]))
    batch, sections = Batch(make_folder(folder) / INDEX), []
    for number, (name, path) in enumerate(named.items(), 1):
        signals.pause_here()
        if progress:
            tell(f"{name} ({number} of {len(named)})")
        item = _reconstruct(name, path, folder / name, shared, settings, choices, progress)
        signals.check()  # a scan that was stopped with the whole batch has not failed
        batch.items.append(item)
        sections.append(_section(item))
        _tell_of(item, progress)
    table = Section("Scans", _summary(batch), table=batch.table())
    write_whole(batch.index, page(name_of(folder), [table, *sections]))
    log_written(batch.index)
    if any(item.error for item in batch.items):
        ending = _SomeFailed(_summary(batch))
        ending.batch = batch
        raise ending
    return batch


def _checked(
    out: Path, protocol: str | Path | None, settings: Sequence[str], store: str | Path
) -> Protocol | None:
    """Refuse what would fail every scan, and return the protocol."""
    check_free(out / INDEX)
    Store(Path(store))
    # A key that counts into a list, such as scanner.arrays.0.radius_mm, needs a scan to check it.
    plain = [setting for setting in settings if not re.search(r"^[^=]*\.\d+[.=]", setting)]
    Protocol.of(overridden({}, plain), Path("--set"))
    return Protocol.read(protocol) if protocol else None


def _named(paths: Sequence[Path], *ours: Path) -> dict[str, Path]:
    """Return each scan once, by its folder's name. Scans of one name also get their parents'.

    A pattern such as */ may catch the batch's own folder and the store. Those are left out.
    """
    skipped = {os.path.realpath(folder.expanduser()) for folder in ours}
    places = {place_of(p): p for p in paths if os.path.realpath(p) not in skipped}
    if not places:
        raise InputError("A batch needs scans. Name them before the flags.")
    names = {place: name_of(path).lstrip(".") or "scan" for place, path in places.items()}
    for depth in range(1, max(len(place.parts) for place in places) + 1):
        counts = Counter([INDEX, *names.values()])
        for place in [place for place in places if counts[names[place]] > 1]:
            names[place] = printable("-".join(place.parts[1:][-depth:])).lstrip(".")
    found: dict[str, Path] = {}
    for number, (place, name) in enumerate(names.items(), 1):
        found[f"{name}-{number}" if name in (*found, INDEX) else name] = places[place]
    return found


def _reconstruct(
    name: str,
    path: Path,
    out: Path,
    protocol: Protocol | None,
    settings: Sequence[str],
    choices: Choices,
    progress: bool,
) -> BatchItem:
    began = time.perf_counter()
    try:
        scan = replace(load(path, settings, protocol), label=name)
        run = run_as_flow(scan, (), in_flow(), out, progress=progress, **choices)
    except Exception as error:
        state: Any = "bad input" if isinstance(error, InputError) else "failed"
        message = printable(" ".join(explain(error).split()))
        return BatchItem(name, path, state, time.perf_counter() - began, error=message)
    return BatchItem(name, path, "done", time.perf_counter() - began, run)


def _tell_of(item: BatchItem, progress: bool) -> None:
    if item.error and in_flow():
        from prefect import get_run_logger

        get_run_logger().error("%s: %s", item.name, item.error)
    if progress:
        for warning in item.warnings:
            tell(f"warning: {warning}")
        if item.error:
            tell(f"{item.state}: {item.error}")


def _section(item: BatchItem) -> Section:
    if not (item.run and "export" in item.run.artifacts):
        return Section(
            item.name, f"{item.scan}: {item.state}. {item.error}", warnings=item.warnings
        )
    plane, pixel_mm = middle_slice(item.run.image)
    picture = thumbnail_base64(plane, THUMBNAIL_SIDE, pixel_mm)
    text = f"{item.scan}, run {item.run.record['run']}"
    return Section(item.name, text, picture, (), item.warnings, f"{item.name}/{REPORT}")


def _summary(batch: Batch) -> str:
    counts = Counter(item.state for item in batch.items)
    return f"{len(batch.items)} scans: {', '.join(f'{n} {state}' for state, n in counts.items())}."
