"""Run a scan: its stages against the store, and its results into a folder."""

import time
from collections.abc import Sequence
from concurrent.futures import wait
from contextlib import closing
from dataclasses import asdict, dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sinoflow.flows.output import results, unrecorded
from sinoflow.flows.output.delivery import Delivery, top_of
from sinoflow.flows.output.folder import inputs_of, make_folder
from sinoflow.flows.planning import DEFAULT_STORE, prepare, warnings_of
from sinoflow.flows.scans import Scan, ScanLike, load
from sinoflow.flows.terminal import Display
from sinoflow.flows.tracking.runs import tracked
from sinoflow.pipeline.parallel.opening import open_cluster
from sinoflow.pipeline.progress import time_text
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.pipeline.store.digests import remembering
from sinoflow.pipeline.store.store import MARKER, Store
from sinoflow.tasks.work import Work

STOP_S = 0.7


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
    scan: ScanLike,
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
    """Reconstruct a scan.toml, a scanner's data or a checked spec.

    The arguments are the flags of `sinoflow run`, with `settings` for --set. Without `out` the
    results stay in the store. `prefect=False`, or SINOFLOW_PREFECT=off in the environment, leaves
    Prefect out. `progress` shows the stages on stderr.
    """
    began = time.perf_counter()
    loaded, opened = load(scan, settings), Store(Path(store))
    folder = None if out is None else Path(out).expanduser()
    with remembering(opened.root / "digests"):
        delivery = checked_delivery(loaded, folder, opened, until) if folder else None
        steps, again, _ = prepare(loaded, opened, until, redo, bool(scheduler))
    if folder:
        make_folder(folder)
    shown = {"scan": loaded.origin, "out": folder and folder.absolute(), "store": opened.root}
    parameters = {k: str(v) for k, v in (shown | {"until": until, "redo": redo}).items() if v}
    with (
        opened.using(step.key for step in steps),
        closing(open_cluster(workers, scheduler)) as cluster,
    ):
        cluster.check_sees(opened.root / MARKER)
        work = Work(steps, opened, cluster, again)
        with tracked(loaded.spec.modality, loaded.name, parameters, work, prefect):
            _follow(work, progress)
            artifacts = {step.name: opened.artifact(step.key) for step in steps}
            record = _record(loaded, work, artifacts, time.perf_counter() - began)
            if delivery:
                _deliver(delivery, loaded.name, record, artifacts.get("export"))
    return Run(record, artifacts, folder)


def checked_delivery(scan: Scan, out: Path, store: Store, until: str | None = None) -> Delivery:
    """Return the delivery of a scan's results, or refuse one that would replace a user's file."""
    spec, names = scan.spec, [results.RECORD]
    if until in (None, "export"):
        slices = spec.image.size and spec.image.size[2]
        names = results.expected_names(out, spec.output, spec.modality == "ct", slices)
    delivery = Delivery(out, "run", partial(unrecorded.of_run, out, store.root), inputs_of(spec))
    delivery.check(names)
    return delivery


def _deliver(
    delivery: Delivery, title: str, record: dict[str, Any], export: Artifact | None
) -> None:
    names = [results.RECORD, *([results.REPORT, *export.file_names] if export else ())]
    if strays := delivery.strays(names):
        listed = ", ".join(dict.fromkeys(top_of(name) for name in strays))
        record["warnings"].append(
            f"{listed} in {delivery.out} is from an earlier run. It was changed, linked or named "
            "as an input since, so it stays."
        )
    delivery.deliver(results.files_of(title, record, export))


def _follow(work: Work, show: bool) -> None:
    """Wait for the stages. A failure or Ctrl-C stops those that are still running."""
    pending = list(work.statuses.values())
    try:
        with Display(show) as display:
            while pending and not work.failure:
                wait([status.outcome for status in pending], 0.2, "FIRST_COMPLETED")
                for status in list(pending):
                    if status.outcome.done() and not status.outcome.exception():
                        pending.remove(status)
                        outcome = status.outcome.result()
                        text = "cached" if outcome.cached else time_text(outcome.seconds)
                        display.finish(outcome.name, text)
                    elif status.began:
                        display.update(status.step.name, status.done, status.total, status.note)
    except BaseException as error:
        work.stop(error)
    if work.failure:
        work.wait_for_stop(STOP_S)
        raise work.failure


def _record(
    scan: Scan, work: Work, artifacts: dict[str, Artifact], seconds: float
) -> dict[str, Any]:
    solved = artifacts["reconstruct"].attrs if "reconstruct" in artifacts else {}
    warnings = warnings_of(scan) + [t for a in artifacts.values() for t in a.attrs["warnings"]]
    return {
        "format": 1,
        "version": version("sinoflow"),
        "spec": scan.flow.resolved(scan.spec, artifacts).model_dump(mode="json"),
        "warnings": list(dict.fromkeys(warnings + work.faults)),
        "passes": solved.get("passes", 0),
        "costs": solved.get("costs", []),
        "settings": solved.get("settings", {}),
        "findings": artifacts["calibrate"].attrs["findings"] if "calibrate" in artifacts else {},
        "store": str(work.store.root),
        "stages": [asdict(outcome) for outcome in work.outcomes()],
        "seconds": seconds,
    }
