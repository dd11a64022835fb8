"""One run of the service's, in the process that Prefect's runner starts for it."""

import logging
import multiprocessing
import os
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from sinoflow.flows.engine.servers import own_client
from sinoflow.flows.engine.showing import literal
from sinoflow.flows.output.results import REPORT
from sinoflow.flows.planning import plan
from sinoflow.flows.reconstruction import Run, reconstruct
from sinoflow.flows.scans import load, printable
from sinoflow.flows.service import folders
from sinoflow.flows.service.reports import Reports
from sinoflow.flows.terminal import tell
from sinoflow.pipeline.faults import explain

_ONE_PROCESS = "icd", "abcd"  # methods that visit the voxels in turn


@dataclass(frozen=True)
class Defaults:
    """What every run of the service is given."""

    reports: Reports
    watch: Path | None
    store: Path
    settings: Sequence[str]
    workers: int | None
    scheduler: str
    is_own_cluster: bool
    memory: str | None = None


@dataclass(frozen=True)
class Request:
    """What a form asks for."""

    scan: str
    out: str
    settings: Sequence[str]
    until: str | None
    redo: str | None


def run_request(request: Request, defaults: Defaults) -> None:
    """Reconstruct a scan into a folder of its own, and link its report from the flow run."""
    logging.raiseExceptions = False  # as in the service itself
    sys.unraisablehook = _unless_termination
    threading.Thread(target=_end_with_service, daemon=True).start()
    path = Path(request.scan).expanduser()
    if defaults.watch and not path.exists() and (defaults.watch / path).exists():
        path = defaults.watch / path
    name = folders.name_in(defaults.watch, path)
    try:
        run = _reconstruct(path, request, defaults)
    except Exception as error:
        tell(f"{name}: {explain(error)}")
        raise
    tell(f"{name}: wrote {run.out}")
    if run.out and "export" in run.artifacts:
        _link(defaults.reports.address_of(run.out / REPORT))


def _reconstruct(path: Path, request: Request, defaults: Defaults) -> Run:
    scan, out = load(path, [*defaults.settings, *request.settings]), defaults.reports.folder
    scheduler: str | None = defaults.scheduler
    if defaults.is_own_cluster:  # whose memory is this machine's
        until, redo, memory = request.until, request.redo, defaults.memory
        found = plan(scan, store=defaults.store, until=until, redo=redo, memory=memory)
        # Only a run's own process keeps to a cap. PET would hold its tables twice.
        is_capped = found.spills or memory is not None
        if is_capped or scan.spec.modality == "pet" or scan.spec.recon.method in _ONE_PROCESS:
            scheduler = None
    first = Path(os.path.abspath(out / Path(request.out).expanduser()))
    if first == out:
        first = folders.folder_of_scan(out, defaults.watch, path)
    folder = folders.next_free(first)
    scan = replace(scan, label=_title(folder, out, request))
    _rename_flow_run(scan.title)
    try:
        choices = request.until, request.redo, defaults.workers, scheduler
        return reconstruct(scan, folder, defaults.store, *choices, False, defaults.memory)
    finally:
        folders.remove_if_unused(folder)


def _title(folder: Path, out: Path, request: Request) -> str:
    """Return the folder's name with what the form changed, as in "a/scan1-run2, strength=2"."""
    name = folder.relative_to(out) if out in folder.parents else folder.name
    changes = [setting.strip().removeprefix("recon.") for setting in request.settings]
    if request.until:
        changes.append(f"until {request.until}")
    return printable(", ".join([str(name), *changes]))


def _rename_flow_run(name: str) -> None:
    from prefect.runtime import flow_run

    with suppress(Exception), own_client(retries=2) as client:  # the server may be away
        client.update_flow_run(flow_run.id, name=name)


def _link(address: str | None) -> None:
    """Log the report's address, which the run's first page shows as a link, and keep it too."""
    from prefect import get_run_logger
    from prefect.artifacts import create_link_artifact

    if address is None:
        get_run_logger().info("The report is not served, as it lies outside the service's folder.")
        return
    get_run_logger().info("Report: %s", address)
    with suppress(Exception):
        create_link_artifact(address, literal(REPORT), description="The report")


def _unless_termination(unraisable: "sys.UnraisableHookArgs") -> None:
    """Report an exception that a finaliser raised, but not Prefect's signal to end the run.

    That signal can arrive in any code. The run still ends, as it follows its own state.
    """
    from prefect.exceptions import TerminationSignal

    if not isinstance(unraisable.exc_value, TerminationSignal):
        sys.__unraisablehook__(unraisable)


def _end_with_service() -> None:
    """End this process when the service is killed. Its next start takes the run up again."""
    if service := multiprocessing.parent_process():
        service.join()
        os._exit(1)
