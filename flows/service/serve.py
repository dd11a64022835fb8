"""`sinoflow serve`: a Prefect server, the deployments, the reports, and a warm Dask cluster."""

import logging
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sinoflow.flows.engine import home
from sinoflow.flows.engine.servers import Address, client_settings, own_client
from sinoflow.flows.service.hosting import Hosting
from sinoflow.flows.terminal import tell
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.faults import explain
from sinoflow.pipeline.parallel.cores import machine_cores

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient

    from sinoflow.flows.service.deployments import Deployments

POLL_S = 2.0


def serve(
    watch: Path | None,
    cron: str | None,
    interval: int | None,
    settle: int,
    port: int,
    host: str,
    out: Path,
    store: Path,
    settings: Sequence[str],
    workers: int | None,
    scheduler: str | None,
    report_port: int | None = None,
    memory: str | None = None,
) -> None:
    """Run the service until Ctrl-C."""
    timing = _timing(watch, cron, interval)
    if watch and watch.resolve() in (out.resolve(), store.resolve()):
        raise InputError("--watch: name a folder other than those of --out and --store.")
    watch, out = watch and Path(os.path.abspath(watch)), Path(os.path.abspath(out))
    with ExitStack() as held, suppress(KeyboardInterrupt):
        hosting = held.enter_context(closing(Hosting(host, port)))
        home.import_prefect()  # this and the other imports take seconds, as the server does
        from sinoflow.flows.output.folder import make_folder
        from sinoflow.flows.service.deployments import Deployments
        from sinoflow.flows.service.inbox import Inbox
        from sinoflow.flows.service.reports import report_listener, serve_reports
        from sinoflow.flows.service.scan_run import Defaults
        from sinoflow.flows.service.watching import Watcher, discard_looks
        from sinoflow.pipeline.parallel.memory import Cap
        from sinoflow.pipeline.store.store import Store

        Cap.of(memory)  # a size that cannot be read would fail every run
        listener = report_listener(report_port)
        Store(store).clear_leftovers()
        inbox = Inbox(watch, out, settle, [store]) if watch else None
        make_folder(out)
        cluster, dask_dashboard, own_cluster = _cluster(workers, scheduler)
        address = hosting.address()
        client = _connect(address, held)
        reports = serve_reports(out, listener, hosting.reports_auth)
        defaults = Defaults(
            reports,
            watch,
            store.absolute(),
            settings,
            workers,
            cluster,
            own_cluster is not None,
            memory,
        )
        deployments = Deployments(client, defaults)
        held.callback(deployments.stop)
        deployments.start()
        watcher = Watcher(client, inbox, deployments.ids) if inbox else None
        if watcher:
            watcher.register(timing)
        print(f"Prefect dashboard: {address.dashboard}\nDask dashboard: {dask_dashboard}")
        print(f"Reports: {reports.origin}{reports.prefix}/FOLDER/report.html", flush=True)
        tell(f"{f'Watching {watch}. ' if watch else ''}Results go to {out}. Ctrl-C stops.")
        _attend(hosting, deployments, watcher.attend if watcher else partial(discard_looks, client))


def _connect(address: Address, held: ExitStack) -> "SyncPrefectClient":
    """Point Prefect at the server: in every thread, and in the processes of the runs."""
    os.environ |= home.client_environment() | address.variables | {"SINOFLOW_PREFECT": "on"}
    held.enter_context(client_settings(address.variables))
    client = held.enter_context(own_client(retries=2))
    try:
        client.read_flows(limit=1)
    except Exception as error:
        raise InputError(
            f"PREFECT_API_URL: no server answers at {address.url}, or it needs "
            "PREFECT_API_AUTH_STRING. Start it, or unset the variable."
        ) from error
    return client


def _attend(hosting: Hosting, deployments: "Deployments", watch: Callable[[], None]) -> None:
    """Keep the server up and the folder watched. A fault is told once, and so is its end."""
    is_faulty = False
    while True:
        try:
            hosting.revive()
            deployments.end_orphans()
            deployments.end_pauses()
            watch()
        except Exception as error:
            if not is_faulty:
                who = "" if isinstance(error, OSError) else "The Prefect server fails. "
                reason = explain(error).partition("\n")[0].rstrip(".")
                tell(f"warning: {who}{reason}. Running work goes on, and new work waits.")
            is_faulty = True
        else:
            if is_faulty:
                tell("The service works again.")
            is_faulty = False
        time.sleep(POLL_S)


def _timing(watch: Path | None, cron: str | None, interval: int | None) -> dict[str, Any]:
    """Return the fields of the schedule that the flags ask for, if they do."""
    if (cron or interval) and not watch:
        raise InputError("--cron and --interval say when to look at a folder. Add --watch DIR.")
    if watch and not watch.is_dir():
        raise InputError(f"--watch: {watch} is not a folder. Make it, or name another.")
    if cron and interval:
        raise InputError("Give --cron or --interval, not both.")
    if not cron:
        return {"interval": interval} if interval else {}
    home.import_prefect()
    from prefect.client.schemas.schedules import CronSchedule
    from tzlocal import get_localzone_name

    try:
        CronSchedule(cron=cron)
    except ValueError as error:
        raise InputError(
            f"--cron: {cron!r} is no schedule. Give minute, hour, day, month and weekday, "
            "as in '*/5 * * * *'."
        ) from error
    return {"cron": cron, "timezone": get_localzone_name() or "UTC"}


def _cluster(workers: int | None, scheduler: str | None) -> tuple[str, str, Any]:
    """Return the addresses of the scheduler and of its dashboard, and our own cluster if it is."""
    import dask
    from distributed import LocalCluster

    from sinoflow.pipeline.parallel.remote import connect

    if scheduler:
        with closing(connect(scheduler)) as theirs:
            return scheduler, theirs.client.dashboard_link, None
    dask.config.set({"distributed.worker.profile.enabled": False})
    # Dask logs a cancelled run's leaving as critical. A task's own error reaches its run anyway.
    dask_log = logging.getLogger("distributed")
    dask_log.handlers, dask_log.propagate = [logging.NullHandler()], False
    # Threads of this process: the kernels stay loaded, and nothing can outlive it.
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=workers or machine_cores(),
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        memory_limit=0,
    )
    return cluster.scheduler_address, cluster.dashboard_link, cluster
