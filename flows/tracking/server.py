"""Prefect's server on sinoflow's own database, as a process that ends by itself.

With no arguments it is the keeper: a run starts it, and it leaves when no run needs it. Given a
host and a port it is the server of `serve`, with the dashboard, and leaves when its stdin closes.
"""

import os
import socket
import sys
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import asdict
from typing import Any

from sinoflow.flows.tracking import history, home
from sinoflow.flows.tracking.api import LOOPBACK, Api, ServerLost
from sinoflow.flows.tracking.patience import Patient

IDLE_S = 15
_FOR_SERVICE_ONLY = "SCHEDULER", "LATE_RUNS", "CANCELLATION_CLEANUP", "TRIGGERS"
_NEVER = "FOREMAN", "PAUSE_EXPIRATIONS", "REPOSSESSOR", "CLEANUP_RECONCILER"
NICENESS = 10


def _give_way() -> None:
    """Linux may share the cores out by session first, and then needs the session's niceness too."""
    os.nice(NICENESS)
    if os.getsid(0) == os.getpid():
        with suppress(OSError), open("/proc/self/autogroup", "w") as session:
            session.write(str(NICENESS))


def main(host: str = "", port: str = "0") -> None:
    name = "service" if host else "keeper"
    address = home.folder() / f"{name}.json"
    with ExitStack() as held:
        with home.locks().gate():
            if not held.enter_context(home.locks().attempt(name)):
                return
            address.unlink(missing_ok=True)
        held.callback(address.unlink, missing_ok=True)
        if not host:
            _give_way()
        listener = listen(host or LOOPBACK[0], int(port))
        api = _configure(listener, dashboard=bool(host))
        server, thread = _start(listener)
        home.write_private(address, asdict(api))
        orphaned = threading.Event()
        if host:
            threading.Thread(target=_await_close, args=(orphaned,), daemon=True).start()
        needed = time.monotonic()
        while thread.is_alive() and address.exists() and not orphaned.wait(0.5):
            with suppress(ServerLost):
                if history.settle(api, own=True) or host:
                    needed = time.monotonic()
            if time.monotonic() > needed + IDLE_S:
                break
    with suppress(ServerLost):
        history.settle(api, own=True)  # a run that ended just now has counted on this server
    server.should_exit = True
    thread.join(5)


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.create_server((host, port), family=family)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _await_close(closed: threading.Event) -> None:
    sys.stdin.buffer.read()
    closed.set()


def _configure(listener: socket.socket, dashboard: bool) -> Api:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": LOOPBACK[0], "::": LOOPBACK[2]}.get(host, host)
    origin = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    password = os.environ.get("SINOFLOW_PASSWORD", "") if dashboard else ""
    api = Api(f"{origin}/api", password and f"sinoflow:{password}")
    os.environ |= {
        "PREFECT_SERVER_UI_ENABLED": str(dashboard),
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home.folder("prefect") / "ui"),
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": origin,  # or any web page could start a run
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
    }
    if api.auth:
        os.environ["PREFECT_SERVER_API_AUTH_STRING"] = api.auth
    for service in _NEVER + (() if dashboard else _FOR_SERVICE_ONLY):
        os.environ[f"PREFECT_SERVER_SERVICES_{service}_ENABLED"] = "false"
    return api


def _start(listener: socket.socket) -> tuple[Any, threading.Thread]:
    import uvicorn
    from prefect.server.api.server import create_app

    app = Patient(create_app(final=True))
    config = uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=1)
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    made = home.folder("prefect") / "migrated"
    with home.locks().hold("migration"):
        if not made.exists():  # a first migration that was cut short cannot be taken up again
            for file in made.parent.glob("prefect.db*"):
                file.unlink()
        thread.start()
        while not server.started:
            thread.join(0.05)
            if not thread.is_alive():
                raise SystemExit("The Prefect server did not start.")
        made.touch()
    return server, thread


if __name__ == "__main__":
    main(*sys.argv[1:])
    os._exit(0)
