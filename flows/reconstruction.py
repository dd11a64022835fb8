"""What both flows do around their stages: check the scan, open the store, and deliver results."""

import json
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from sinoflow.flows.engine.flow import in_flow, reports_to_flow
from sinoflow.flows.engine.showing import showing
from sinoflow.flows.engine.submitting import call_in_turn, carry_out, submit_tasks
from sinoflow.flows.output import complete_spec, results, unrecorded
from sinoflow.flows.output.delivery import Delivery, top_of
from sinoflow.flows.output.folder import inputs_of, make_folder
from sinoflow.flows.output.preview import PreviewFile
from sinoflow.flows.output.report import report_of
from sinoflow.flows.planning import DEFAULT_STORE, prepare
from sinoflow.flows.recording import installed, record_of
from sinoflow.flows.records import RECORD
from sinoflow.flows.scans import LoadedPath, Scan, load, printable
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.origin import Origin
from sinoflow.pipeline.parallel.memory import Cap
from sinoflow.pipeline.parallel.opening import open_cluster
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.pipeline.store.digests import remembering
from sinoflow.pipeline.store.store import MARKER, Store
from sinoflow.tasks.signals import Stopped
from sinoflow.tasks.stage import Step
from sinoflow.tasks.work import Work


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


def reconstruction(
    modality: str, stage_names: object
) -> Callable[[Callable[[Any], Step]], Callable[..., Run]]:
    """Give a modality's wiring the parameters of `flows.run`, and make a call carry it out.

    `stage_names` is a Literal, from which Prefect's form offers the stages. The wiring itself stays
    at hand as `wire`, for `plan`.
    """

    def decorate(wire: Callable[[Any], Step]) -> Callable[..., Run]:
        def run(
            scan: str,
            out: str | None = None,
            store: str = DEFAULT_STORE,
            settings: Sequence[str] = (),
            until: str | None = None,
            redo: str | None = None,
            workers: int | None = None,
            scheduler: str | None = None,
            progress: bool = False,
            protocol: str | None = None,
            memory: int | str | None = None,
        ) -> Run:
            """Reconstruct a scan. Stages that are in the store are not computed again.

            Args:
                scan: The path of a scan.toml, of a scanner's data, or of a run.json to repeat.
                out: The folder for the results. Without one they stay in the store.
                store: The folder for the stages' artifacts.
                settings: Changes to the spec, each as table.key=value.
                until: Stop after this stage.
                redo: Compute this stage and those after it again.
                workers: The number of cores in all. By default, all there are.
                scheduler: The address of a Dask cluster that shares the store.
                progress: Show the stages on stderr.
                protocol: A TOML file with a part of a spec, which overrides the scan's.
                memory: The most to use, as in 4GB. By default, most of what is free.
            """
            loaded = scan.scan if isinstance(scan, LoadedPath) else load(scan, settings, protocol)
            if (found := loaded.spec.modality) != modality:
                raise InputError(f"{scan} is a {found.upper()} scan. Use the flow '{found}'.")
            choices = out, store, until, redo, workers, scheduler, progress
            return reconstruct(loaded, *choices, memory)

        run.__module__, run.__name__, run.__qualname__ = wire.__module__, *[wire.__name__] * 2
        run.__annotations__ |= dict.fromkeys(("until", "redo"), stage_names | None)  # type: ignore[operator]
        run.__dict__["wire"] = wire
        return run

    return decorate


def reconstruct(
    scan: Scan,
    out: str | Path | None,
    store: str | Path,
    until: str | None,
    redo: str | None,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
    memory: int | str | None = None,
) -> Run:
    """Run a scan's stages, as tasks if this is inside a flow run, and deliver the results."""
    began, opened = time.perf_counter(), Store(Path(store))
    folder = None if out is None else Path(out).expanduser()
    delivery = checked_delivery(scan, folder, opened, until) if folder else None
    as_tasks = reports_to_flow()
    with opened_work(scan, opened, until, redo, workers, scheduler, memory) as work:
        preview = PreviewFile(work, make_folder(folder), progress) if folder else None
        by = submit_tasks if as_tasks else call_in_turn
        carry_out(work, by, progress, preview.update if preview else lambda: None)
        artifacts = {s.step.name: opened.artifact(key) for key, s in work.statuses.items()}
        with remembering(opened.root / "digests"):
            record = record_of(scan, work, artifacts, folder, time.perf_counter() - began)
        if delivery and preview:
            _deliver(delivery, scan, record, artifacts.get("export"))
            preview.remove()
    if as_tasks:
        _log(record["warnings"], artifacts, folder)
    return Run(record, artifacts, folder)


@contextmanager
def opened_work(
    scan: Scan,
    store: Store,
    until: str | None,
    redo: str | None,
    workers: int | None,
    scheduler: str | None,
    memory: int | str | None,
) -> Iterator[Work]:
    """Yield a scan's Work, with its artifacts safe from `prune`. Leaving stops what still runs."""
    cap = Cap.of(memory)
    with remembering(store.root / "digests"):
        steps, again, run = prepare(scan, store, until, redo, bool(scheduler), cap)
    with ExitStack() as held:
        held.enter_context(store.using(step.key for step in steps))
        cluster = held.enter_context(closing(open_cluster(workers, scheduler, cap)))
        cluster.check_sees(store.root / MARKER)
        work = Work(steps, store, cluster, again, Origin(scan.name, installed("sinoflow"), run))
        if reports_to_flow():
            held.enter_context(showing(work))
        held.callback(work.signals.stop, Stopped("The run has ended."))
        yield work


def checked_delivery(scan: Scan, out: Path, store: Store, until: str | None = None) -> Delivery:
    """Return the delivery of a scan's results, or refuse one that would replace a user's file."""
    spec, names = scan.spec, [RECORD]
    delivery = Delivery(out, "run", partial(unrecorded.of_run, out, store.root), inputs_of(spec))
    if (until or scan.until) in (None, "export"):
        names = results.expected_names(out, spec)
        names.append(complete_spec.free_name(delivery, scan.origin))
    with remembering(store.root / "digests"):
        delivery.check(names)
    return delivery


def _log(warnings: list[str], artifacts: dict[str, Artifact], folder: Path | None) -> None:
    """Log the warnings that no stage's task has logged, and where the results are."""
    from prefect import get_run_logger

    logged = {text for artifact in artifacts.values() for text in artifact.attrs["warnings"]}
    for warning in (text for text in warnings if not text.endswith(tuple(logged))):
        get_run_logger().warning("%s", warning)
    if folder:
        log_written(folder)


def log_written(path: Path) -> None:
    """Say in the flow run's log, if there is one, where a result lies."""
    if in_flow():
        from prefect import get_run_logger

        get_run_logger().info("Wrote %s", printable(str(path.absolute())))


def _deliver(
    delivery: Delivery, scan: Scan, record: dict[str, Any], export: Artifact | None
) -> None:
    with ExitStack() as held:
        files: dict[str, Path | bytes] = {}
        if export:
            files |= held.enter_context(results.images_of(export, record))
            files[results.REPORT] = report_of(scan.title, record, export)
            name = complete_spec.free_name(delivery, scan.origin)
            files[name] = complete_spec.text_of(record, scan.spec, delivery.out)
        if strays := delivery.strays([*files, RECORD]):
            listed = ", ".join(dict.fromkeys(top_of(name) for name in strays))
            record["warnings"].append(
                f"{listed} in {delivery.out} is from an earlier run. It was changed, linked or "
                "named as an input since, so it stays."
            )
            if export:
                files[results.REPORT] = report_of(scan.title, record, export)
        # run.json is the last, so it marks a whole delivery.
        delivery.deliver(files | {RECORD: (json.dumps(record, indent=2) + "\n").encode()})
