"""The service's Prefect server: the user's, or else our own, which is started again if it dies."""

import ipaddress
import os
import time
from contextlib import ExitStack, suppress

from sinoflow.flows.engine import home
from sinoflow.flows.engine.server import listen
from sinoflow.flows.engine.servers import (
    Address,
    OwnServer,
    announce_service,
    auth_of,
    users_address,
)
from sinoflow.pipeline.errors import InputError

LEAVING_S = 5  # the server of a service that was just killed is on its way out


class Hosting:
    """Our own server starts at once. `address` waits for it."""

    def __init__(self, host: str, port: int) -> None:
        self.theirs, self.host, self.port = users_address(), host, port
        self._password = os.environ.get("SINOFLOW_PASSWORD", "")
        self._own: OwnServer | None = None
        self._held = ExitStack()
        if self.theirs:
            return
        if not (_is_loopback(host) or self._password):
            raise InputError(f"--host {host} is open to others. Set SINOFLOW_PASSWORD first.")
        if not self._held.enter_context(home.locks().attempt("service")):
            raise InputError(
                f"A service already runs on {home.folder()}. Stop it, or set SINOFLOW_HOME."
            )
        announce_service(None)
        self._await_port()
        self.revive()

    def address(self) -> Address:
        """Return where the server answers, once it does."""
        if self._own:
            announce_service(address := self._own.address.result())
            return address
        assert self.theirs
        return self.theirs

    @property
    def reports_auth(self) -> str:
        """The user:password of the reports. SINOFLOW_PASSWORD counts on the user's server too."""
        return auth_of(self._password) or self.address().auth

    def revive(self) -> None:
        """Start our own server if it is not running."""
        if not (self.theirs or (self._own and self._own.is_alive)):
            self._own = OwnServer(self.host, self.port, self._password, dashboard=True)

    def close(self) -> None:
        """End our own server."""
        if self._own:
            announce_service(None)
            self._own.close(timeout_s=2)
        self._held.close()

    def _await_port(self) -> None:
        deadline = time.monotonic() + LEAVING_S
        while True:
            try:
                with listen(self.host, self.port) as probe:
                    self.port = probe.getsockname()[1]
                return
            except (OSError, OverflowError) as error:
                if time.monotonic() > deadline:
                    self._held.close()
                    raise InputError(
                        f"--port: cannot listen on {self.host}:{self.port} ({error}). Name another."
                    ) from error
            time.sleep(0.2)


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
