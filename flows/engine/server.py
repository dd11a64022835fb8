"""Prefect's server on sinoflow's own database, as a process that ends when its stdin closes.

`python -m sinoflow.flows.engine.server HOST PORT` prints the port once it answers there. Its
settings come from the environment, which `servers.py` prepares.
"""

import os
import socket
import sys
import threading
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from sinoflow.flows.engine import home

if TYPE_CHECKING:
    import uvicorn


def listen(host: str, port: int) -> socket.socket:
    """Return a socket that listens on an address. Port 0 takes any that is free."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.create_server((host, port), family=family)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def origin_of(host: str, port: int) -> str:
    """Return the address at which this machine reaches a server that listens on host and port."""
    host = {"0.0.0.0": home.LOOPBACK, "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def is_upgrade_due() -> bool:
    """Return whether the database holds runs, and was last opened by another version of Prefect."""
    return _marker().exists() and _marker().read_text() != version("prefect")


def _marker() -> Path:
    return home.folder("prefect") / "migrated"


def main(host: str, port: int) -> None:
    """Serve until stdin closes. Only an upgrade of the database is never cut short."""
    is_upgrade, started, closed = is_upgrade_due(), threading.Event(), threading.Event()

    def await_close() -> None:
        sys.stdin.buffer.read()
        if not (started.is_set() or is_upgrade):
            os._exit(0)
        closed.set()

    threading.Thread(target=await_close, daemon=True).start()
    listener = listen(host, port)
    port = listener.getsockname()[1]
    # With any other origin allowed, every web page could start a run.
    os.environ["PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS"] = origin_of(host, port)
    answer = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    server, thread = _start(listener)
    started.set()
    print(port, file=answer, flush=True)
    while thread.is_alive() and not closed.wait(0.5):
        pass
    server.should_exit = True
    thread.join(5)


def _start(listener: socket.socket) -> tuple["uvicorn.Server", threading.Thread]:
    import uvicorn
    from prefect.server.api.server import create_app

    from sinoflow.flows.engine.patience import Patient

    app = Patient(create_app(final=True))
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=1))
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    with home.locks().hold("migration"):
        if not _marker().exists():  # a first migration that was cut short cannot be taken up again
            for file in _marker().parent.glob("prefect.db*"):
                file.unlink()
        thread.start()
        while not server.started:
            thread.join(0.05)
            if not thread.is_alive():
                sys.exit("The Prefect server did not start.")
        _marker().write_text(version("prefect"))
    return server, thread


if __name__ == "__main__":
    try:
        main(sys.argv[1], int(sys.argv[2]))
    except BaseException:
        sys.excepthook(*sys.exc_info())
    os._exit(0)  # Prefect leaves threads that an orderly exit would wait for
