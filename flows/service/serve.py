"""`sinoflow serve`: a Prefect server, the deployments, and a warm Dask cluster."""

import ipaddress
import logging
import os
import subprocess
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from sinoflow.flows.terminal import tell
from sinoflow.flows.tracking import history, home
from sinoflow.flows.tracking.api import Api, ServerLost
from sinoflow.flows.tracking.server import listen
from sinoflow.pipeline.errors import InputError, SinoflowError
from sinoflow.pipeline.parallel.cores import machine_cores

INTERVAL_S = 30
POLL_S = 1.0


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
) -> None:
    schedule = _schedule(watch, cron, interval)
    if watch and watch.resolve() in (out.resolve(), store.resolve()):
        raise InputError("--watch: name a folder other than those of --out and --store.")
    with ExitStack() as held, suppress(KeyboardInterrupt):
        server = held.enter_context(closing(_Server(host, port)))
        home.prepare_client()
        from sinoflow.flows.output.folder import make_folder
        from sinoflow.flows.service.deployments import Defaults, Deployments
        from sinoflow.flows.service.inbox import Inbox
        from sinoflow.pipeline.store.store import Store

        Store(store).clear_leftovers()
        address, dask_dashboard, own = _cluster(workers, scheduler)
        out, store = make_folder(out.absolute()), store.absolute()
        defaults = Defaults(out, store, settings, workers, address, own is not None)
        inbox = Inbox(watch, out, settle, [store]) if watch else None
        deployments = Deployments(defaults, inbox, schedule)
        deployments.register(api := server.await_api())
        held.callback(_withdraw, deployments)
        print(f"Prefect dashboard: {api.dashboard}\nDask dashboard: {dask_dashboard}", flush=True)
        tell(f"{f'Watching {watch}. ' if watch else ''}Results go to {out}. Ctrl-C stops.")
        _attend(server, deployments)


def _attend(server: "_Server", deployments: Any) -> None:
    lost = False
    while True:
        try:
            if lost:
                deployments.register(server.await_api())
                tell("The Prefect server is back.")
            deployments.poll()
            if server.theirs:
                history.settle(server.theirs, own=False)
            lost = False
        except ServerLost as error:
            if not lost:
                tell(f"warning: {error} Running work goes on; new work waits for it.")
            lost = True
        time.sleep(POLL_S)


def _withdraw(deployments: Any) -> None:
    with suppress(ServerLost):
        deployments.withdraw(replace(deployments.api, timeout_s=0.5))


def _schedule(watch: Path | None, cron: str | None, interval: int | None) -> dict[str, Any]:
    if (cron or interval) and not watch:
        raise InputError("--cron and --interval say when to look at a folder. Add --watch DIR.")
    if watch and not watch.is_dir():
        raise InputError(f"--watch: {watch} is not a folder. Make it, or name another.")
    if cron and interval:
        raise InputError("Give --cron or --interval, not both.")
    if not cron:
        return {"interval": interval or INTERVAL_S}
    home.prepare_client()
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
    """The addresses of the scheduler and of its dashboard, and what keeps our own alive."""
    import dask
    from distributed import LocalCluster

    from sinoflow.pipeline.parallel.remote import connect

    if scheduler:
        with closing(connect(scheduler)) as theirs:
            return scheduler, theirs.client.dashboard_link, None
    dask.config.set({"distributed.worker.profile.enabled": False})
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
        silence_logs=logging.CRITICAL,
    )
    return cluster.scheduler_address, cluster.dashboard_link, cluster


class _Server:
    """The user's Prefect server, or else our own, which is started again if it dies."""

    def __init__(self, host: str, port: int) -> None:
        self.theirs, self.host, self.port = Api.of_user(), host, port
        self.process: subprocess.Popen[bytes] | None = None
        if self.theirs:
            if not self.theirs.answers():
                raise InputError(
                    f"PREFECT_API_URL: no server answers at {self.theirs.url}, or it needs "
                    "PREFECT_API_AUTH_STRING. Start it, or unset the variable."
                )
            return
        if not _is_loopback(host) and not os.environ.get("SINOFLOW_PASSWORD"):
            raise InputError(f"--host {host} is open to others. Set SINOFLOW_PASSWORD first.")
        deadline = time.monotonic() + 5  # the server of a service just killed is on its way out
        while fault := self._obstacle():
            if time.monotonic() > deadline:
                raise InputError(fault)
            time.sleep(0.2)
        self._start()

    def _obstacle(self) -> str:
        if home.locks().is_held("service"):
            return f"A service already runs on {home.folder()}. Stop it, or set SINOFLOW_HOME."
        try:
            with listen(self.host, self.port) as probe:
                self.port = probe.getsockname()[1]
        except (OSError, OverflowError) as error:
            return f"--port: cannot listen on {self.host}:{self.port} ({error}). Name another."
        return ""

    def _start(self) -> None:
        self.process = home.start_server(self.host, str(self.port), stdin=subprocess.PIPE)

    def await_api(self) -> Api:
        if self.theirs:
            return self.theirs
        assert self.process
        if self.process.poll() is not None:
            self._start()
        while not (api := home.find_server("service")):
            if self.process.poll() is not None:
                log = home.folder() / "server.log"
                raise SinoflowError(f"The Prefect server did not start. See {log}.")
            time.sleep(0.2)
        return api

    def close(self) -> None:
        if self.process and self.process.stdin:
            self.process.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(2)


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
