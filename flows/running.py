"""Run a scan: its stages against the store, and its results into a folder."""

import time
from collections.abc import Sequence
from concurrent.futures import wait
from contextlib import closing
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from flows.outputs import ALWAYS, deliver, make_folder, refuse_overwriting, sources_of
from flows.planning import DEFAULT_STORE, check_fit, steps_of
from flows.scans import Scan, load
from flows.terminal import Display
from pipeline.cluster import Cluster
from pipeline.progress import time_text
from pipeline.store import Artifact, Store
from tasks.work import Work


@dataclass(frozen=True)
class Run:
    """A finished run."""

    record: dict[str, Any]
    """What run.json holds."""
    artifacts: dict[str, Artifact]
    """By the stage's name."""
    out: Path | None

    @property
    def image(self) -> Path:
        """The NIfTI file: in `out`, or else in the store."""
        return (self.out or self.artifacts["export"].files) / "image.nii"


def run(
    scan: Any,
    *,
    out: str | Path | None = None,
    store: str | Path = DEFAULT_STORE,
    settings: Sequence[str] = (),
    until: str | None = None,
    redo: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    prefect: bool | None = None,
    progress: bool = False,
) -> Run:
    """Reconstruct a scan.toml, a scanner's data or a checked spec."""
    began = time.perf_counter()
    loaded, shelf = load(scan, settings), Store(Path(store).expanduser())
    folder = None if out is None else Path(out).expanduser()
    steps, again = steps_of(loaded, until, redo)
    inputs = [file for source in sources_of(loaded.spec) for file in source.files()]
    if not all(shelf.find(step.key) for step in steps):
        check_fit(loaded, shelf, bool(scheduler))
    if folder:
        refuse_overwriting(folder, ALWAYS, inputs)
        make_folder(folder)
    with closing(Cluster(workers)) as cluster:
        work = Work(steps, shelf, cluster, again)
        work.start()
        _follow(work, progress)
    artifacts = {step.name: Artifact(shelf.root / "artifacts" / step.key) for step in steps}
    record = _record(loaded, work, artifacts) | {"seconds": time.perf_counter() - began}
    if folder:
        deliver(folder, loaded.name, record, artifacts.get("export"), inputs)
    return Run(record, artifacts, folder)


def _follow(work: Work, show: bool) -> None:
    pending = list(work.statuses.values())
    with Display() as display:
        while pending:
            wait([status.outcome for status in pending], 0.2, "FIRST_COMPLETED")
            if work.failure:
                raise work.failure
            for status in list(pending):
                if status.outcome.done():
                    pending.remove(status)
                    outcome = status.outcome.result()
                    text = "cached" if outcome.cached else time_text(outcome.seconds)
                    if show:
                        display.finish(outcome.name, text)
                elif status.began and show:
                    display.update(status.step.name, status.done, status.total, status.note)


def _record(scan: Scan, work: Work, artifacts: dict[str, Artifact]) -> dict[str, Any]:
    solved = artifacts["reconstruct"].attrs if "reconstruct" in artifacts else {}
    warnings = [*scan.notes, *(text for a in artifacts.values() for text in a.attrs["warnings"])]
    return {
        "format": 1,
        "version": version("sinoflow"),
        "spec": scan.flow.resolved(scan.spec).model_dump(mode="json"),
        "warnings": list(dict.fromkeys(warnings)),
        "passes": solved.get("passes", 0),
        "costs": solved.get("costs", []),
        "settings": solved.get("settings", {}),
        "findings": artifacts["calibrate"].attrs["findings"] if "calibrate" in artifacts else {},
        "store": str(work.store.root),
        "stages": [asdict(status.outcome.result()) for status in work.statuses.values()],
    }
