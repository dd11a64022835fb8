"""Which Prefect server a run goes to: the user's, the service's, the command's own, or none."""

import atexit
import json
import os
import secrets
import ssl
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING

from sinoflow.flows.engine import home
from sinoflow.flows.engine.server import is_upgrade_due, origin_of
from sinoflow.pipeline.errors import SinoflowError

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient

REQUEST_S = 15.0
_OFF, _ON = ("off", "0", "false", "no"), ("on", "1", "true", "yes")
_SERVICES = "PREFECT_SERVER_SERVICES_"
_NEVER = "FOREMAN", "LATE_RUNS", "CLEANUP_RECONCILER"  # a scan that waits its turn is not late
_WITH_DASHBOARD = (
    "SCHEDULER",
    "CANCELLATION_CLEANUP",
    "TRIGGERS",
    "PAUSE_EXPIRATIONS",
    "REPOSSESSOR",
)


@dataclass(frozen=True)
class Address:
    """Where a server's API is, and its credentials."""

    url: str
    auth: str = field(default="", repr=False)  # user:password
    key: str = field(default="", repr=False)

    @property
    def dashboard(self) -> str:
        """The address for a browser."""
        return self.url.removesuffix("/api")

    @property
    def variables(self) -> dict[str, str]:
        """The settings that point Prefect's client here."""
        values = {"URL": self.url, "AUTH_STRING": self.auth, "KEY": self.key}
        return {f"PREFECT_API_{name}": value for name, value in values.items() if value}


def auth_of(password: str) -> str:
    """Return the user:password with which one signs in, or nothing if there is no password."""
    return password and f"sinoflow:{password}"


def users_address() -> Address | None:
    """Return the server that the environment names, if it names one."""
    url, auth, key = (os.environ.get(f"PREFECT_API_{n}", "") for n in ("URL", "AUTH_STRING", "KEY"))
    return Address(url.rstrip("/"), auth, key) if url else None


def service_address() -> Address | None:
    """Return the server of `sinoflow serve`, if that is running."""
    with suppress(OSError, ValueError):
        if home.locks().is_held("service"):
            return Address(**json.loads((home.folder() / "service.json").read_text()))
    return None


def announce_service(address: Address | None) -> None:
    """Tell this user's commands where the service's server is, or that there is none."""
    path = home.folder() / "service.json"
    if address is None:
        path.unlink(missing_ok=True)
        return
    partial = path.with_suffix(".partial")
    partial.touch(0o600)
    partial.write_text(json.dumps(asdict(address)))
    partial.replace(path)


class OwnServer:
    """A server on sinoflow's database. It starts at once, and cannot outlive this process."""

    def __init__(self, host: str, port: int, password: str, dashboard: bool) -> None:
        self.home, self._is_upgrade = home.folder(), is_upgrade_due()
        auth = auth_of(password)
        with (self.home / "server.log").open("ab") as log:
            if log.tell() > 1 << 20:
                log.truncate(0)
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "sinoflow.flows.engine.server", host, str(port)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=self.home,
                env=_server_environment(auth, dashboard),
                start_new_session=True,  # Ctrl-C at the terminal must not end it before the run
            )
        self.address: Future[Address] = Future()  # done once the server answers, or has failed
        threading.Thread(target=self._await_port, args=(host, auth), daemon=True).start()

    def _await_port(self, host: str, auth: str) -> None:
        assert self._process.stdout
        with self._process.stdout as answer:
            port = answer.readline()
        if port:
            self.address.set_result(Address(f"{origin_of(host, int(port))}/api", auth))
        else:
            message = f"The Prefect server did not start. See {self.home / 'server.log'}."
            self.address.set_exception(SinoflowError(message))

    @property
    def is_alive(self) -> bool:
        """Whether the process is still there."""
        return self._process.poll() is None

    def close(self, timeout_s: float = 6) -> None:
        """End the server, and wait until it is gone."""
        assert self._process.stdin
        self._process.stdin.close()
        is_upgrading = self._is_upgrade and not self.address.done()
        try:
            self._process.wait(None if is_upgrading else timeout_s)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def _server_environment(auth: str, dashboard: bool) -> dict[str, str]:
    variables = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT_")}
    if paths := variables.get("PYTHONPATH"):  # the server works in another folder
        variables["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, paths.split(os.pathsep)))
    variables |= home.environment() | {
        "PREFECT_SERVER_UI_ENABLED": str(dashboard),
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home.folder("prefect") / "ui"),
        "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
        f"{_SERVICES}TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",  # less is rounded down to a busy loop
        # A schedule's coming runs stand in the list of runs, so few are made, and often.
        f"{_SERVICES}SCHEDULER_LOOP_SECONDS": "5",
        f"{_SERVICES}SCHEDULER_MIN_RUNS": "1",
        f"{_SERVICES}SCHEDULER_MIN_SCHEDULED_TIME": "PT10S",
    }
    if auth:
        variables["PREFECT_SERVER_API_AUTH_STRING"] = auth
    unused = _NEVER + (() if dashboard else _WITH_DASHBOARD)
    return variables | {f"{_SERVICES}{service}_ENABLED": "false" for service in unused}


_is_left_out = ContextVar("left out", default=False)


@contextmanager
def left_out() -> Iterator[None]:
    """Keep Prefect out of all runs inside the `with` block."""
    token = _is_left_out.set(True)
    try:
        yield
    finally:
        _is_left_out.reset(token)


def wants_prefect(prefect: bool | None) -> bool | None:
    """Return True if a run must use Prefect, False if it must not, and None if either will do."""
    if _is_left_out.get():
        return False
    word = os.environ.get("SINOFLOW_PREFECT", "").strip().lower()
    if prefect is None and word in _OFF + _ON:
        return word in _ON
    return prefect


_own: OwnServer | None = None  # the command's
_starting = threading.Lock()


def start_server(prefect: bool | None) -> Address | OwnServer | None:
    """Return the server for a run, if any. The command's own is started, but not waited for."""
    global _own
    if wants_prefect(prefect) is False:
        return None
    if (address := users_address() or service_address()) or not wants_prefect(prefect):
        return address
    with _starting:
        try:
            if not (_own and _own.is_alive and _own.home == home.folder()):
                close_own()
                _own = OwnServer(home.LOOPBACK, 0, secrets.token_urlsafe(), dashboard=False)
        except OSError:  # `launch` tells of it
            return None
        return _own


@atexit.register
def close_own(timeout_s: float = 6) -> None:
    """End the command's own server, if it has one."""
    if _own:
        _own.close(timeout_s)


@contextmanager
def client_settings(values: Mapping[str, object]) -> Iterator[None]:
    """Change Prefect's settings by their variables' names, in this thread and those it starts."""
    from prefect import settings

    with settings.temporary_settings({getattr(settings, k): v for k, v in values.items()}):
        yield


@contextmanager
def own_client(retries: int = 0) -> Iterator["SyncPrefectClient"]:
    """Yield a client for this thread alone, which soon gives up on a server that is away.

    Without settings of its own it would be the flow run's, which is closed when that ends.
    """
    from prefect import get_client
    from prefect.settings import PREFECT_API_URL

    options: dict[str, object] = {"timeout": REQUEST_S}
    if str(PREFECT_API_URL.value()).startswith("http://"):
        # Loading the certificates, which such a server needs none of, takes 40 ms for each client.
        options["verify"] = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    with (
        client_settings({"PREFECT_CLIENT_MAX_RETRIES": retries}),
        get_client(options, sync_client=True) as client,
    ):
        yield client
