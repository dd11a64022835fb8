"""Serves the results folder on loopback, so that a run in the dashboard can link its report."""

import base64
import os
import secrets
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import uvicorn
import xxhash
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware, RequestResponseEndpoint
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Mount
from starlette.staticfiles import StaticFiles

from sinoflow.flows.engine import home
from sinoflow.flows.engine.server import listen, origin_of
from sinoflow.pipeline.errors import InputError

_HEADERS = {
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "sandbox allow-scripts allow-downloads",  # no page reads another
    "X-Content-Type-Options": "nosniff",
}


@dataclass(frozen=True)
class Reports:
    """The results folder, and the port at which it is served."""

    folder: Path
    port: int

    @property
    def prefix(self) -> str:
        """The start of every path. So an old link cannot lead into another results folder."""
        return "/" + xxhash.xxh3_64_hexdigest(os.fsencode(self.folder.resolve()))[:8]

    @property
    def origin(self) -> str:
        """The server's address."""
        return origin_of(home.LOOPBACK, self.port)

    def address_of(self, file: Path) -> str | None:
        """Return a file's address, or None if it is not served."""
        file, folder = file.resolve(), self.folder.resolve()
        if folder not in file.parents or _is_hidden(path := file.relative_to(folder).as_posix()):
            return None
        return f"{self.origin}{self.prefix}/{quote(os.fsencode(path))}"


def report_listener(port: int | None) -> socket.socket:
    """Listen on a port, or else on that of the last time if it is free, so that old links work."""
    remembered, listener = home.folder() / "report-port", None
    if port is not None:
        try:
            return listen(home.LOOPBACK, port)
        except (OSError, OverflowError) as error:
            raise InputError(
                f"--report-port: cannot listen on {port} ({error}). Name another."
            ) from error
    with suppress(OSError, ValueError):
        listener = listen(home.LOOPBACK, int(remembered.read_text()))
    listener = listener or listen(home.LOOPBACK, 0)
    remembered.write_text(str(listener.getsockname()[1]))
    return listener


def serve_reports(folder: Path, listener: socket.socket, auth: str) -> Reports:
    """Serve a folder from a thread. `auth` is the user:password to ask for, if any."""
    reports = Reports(folder, listener.getsockname()[1])
    config = uvicorn.Config(application(reports, auth), log_config=None, log_level="critical")
    threading.Thread(target=uvicorn.Server(config).run, args=([listener],), daemon=True).start()
    return reports


def application(reports: Reports, auth: str) -> Starlette:
    """Return the web application. It follows no link out of the folder, and lists nothing."""
    expected = b"Basic " + base64.b64encode(os.fsencode(auth))

    async def guard(request: Request, answer: RequestResponseEndpoint) -> Response:
        given = request.headers.get("authorization", "").encode("latin-1")
        if auth and not secrets.compare_digest(given, expected):
            challenge = {"WWW-Authenticate": 'Basic realm="sinoflow", charset="UTF-8"'}
            return PlainTextResponse("Sign in as on the dashboard.", 401, challenge)
        if _is_hidden(request.scope["path"]):
            return PlainTextResponse("Not Found", 404)
        response = await answer(request)
        response.headers.update(_HEADERS)
        return response

    return Starlette(
        routes=[Mount(reports.prefix, StaticFiles(directory=reports.folder))],
        middleware=[
            Middleware(TrustedHostMiddleware, allowed_hosts=[home.LOOPBACK, "localhost"]),
            Middleware(BaseHTTPMiddleware, dispatch=guard),
        ],
    )


def _is_hidden(path: str) -> bool:
    return any(part.startswith(".") for part in path.split("/"))
