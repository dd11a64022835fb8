"""The ways into the flows from Python: `run` for a whole scan, and `opened` for single tasks."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sinoflow.flows.engine.flow import in_flow, reports_to_flow
from sinoflow.flows.engine.launching import launch
from sinoflow.flows.engine.obeying import obeying
from sinoflow.flows.planning import DEFAULT_STORE, plan
from sinoflow.flows.reconstruction import (
    Run,
    checked_delivery,
    opened_work,
    reconstruct,
)
from sinoflow.flows.scans import LoadedPath, ScanLike, load
from sinoflow.pipeline.spec.protocol import Protocol
from sinoflow.pipeline.store.store import Store
from sinoflow.tasks.work import Work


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
    protocol: str | Path | None = None,
    memory: int | str | None = None,
) -> Run:
    """Reconstruct a scan.toml, a scanner's data or a checked spec, or repeat a run.json.

    The arguments are the flags of `sinoflow run`, with `settings` for --set. Without `out` the
    results stay in the store. `progress` shows the stages on stderr. `memory` is in bytes, or a
    text such as "4GB".

    It is a flow run if a Prefect server is at hand, and inside a flow its stages are that flow's
    tasks. `prefect` stands for SINOFLOW_PREFECT: False leaves Prefect out, and True starts a server
    if there is none.
    """
    choices = out, store, until, redo, workers, scheduler, progress
    if not reports_to_flow(prefect):
        return run_as_flow(scan, settings, prefect, *choices, protocol, memory)
    with obeying():
        return reconstruct(load(scan, settings, protocol), *choices, memory)


def run_as_flow(
    scan: ScanLike,
    settings: Sequence[str],
    prefect: bool | None,
    out: str | Path | None = None,
    store: str | Path = DEFAULT_STORE,
    until: str | None = None,
    redo: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    protocol: str | Path | Protocol | None = None,
    memory: int | str | None = None,
) -> Run:
    """Do as `run` does, but inside a flow make the scan a subflow."""
    loaded = load(scan, settings, protocol)

    def check() -> None:
        if out is not None:
            checked_delivery(loaded, Path(out).expanduser(), Store(Path(store)), until)
        plan(loaded, store=store, until=until, redo=redo, scheduler=scheduler, memory=memory)

    return launch(
        loaded.prefect_flow,
        prefect,
        check,
        scan=LoadedPath.of(loaded),
        out=None if out is None else str(out),
        store=str(store),
        settings=[settings] if isinstance(settings, str) else list(settings),
        until=until,
        redo=redo,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
        protocol=protocol and str(protocol.path if isinstance(protocol, Protocol) else protocol),
        memory=memory,
    )


@contextmanager
def opened(
    scan: ScanLike,
    *,
    store: str | Path = DEFAULT_STORE,
    settings: Sequence[str] = (),
    redo: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    protocol: str | Path | None = None,
    memory: int | str | None = None,
) -> Iterator[Work]:
    """Check a scan, and yield the argument that each stage's task takes in a flow of your own.

    Wait for the tasks inside the `with` block, as leaving it stops them.
    """
    with ExitStack() as held:
        if in_flow():
            held.enter_context(obeying())
        loaded, root = load(scan, settings, protocol), Store(Path(store))
        yield held.enter_context(opened_work(loaded, root, None, redo, workers, scheduler, memory))
