"""Prefect's REST API without its client, which takes longer to import than a cached run takes."""

import base64
import json
import os
import re
import time
from dataclasses import dataclass, field
from http.client import HTTPException
from typing import Any
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, Request, build_opener

from sinoflow.pipeline.errors import SinoflowError

LOOPBACK = "127.0.0.1", "localhost", "::1"


class ServerLost(SinoflowError):
    """The Prefect server does not answer, or refuses."""


@dataclass(frozen=True)
class Api:
    url: str
    auth: str = field(default="", repr=False)  # user:password
    key: str = field(default="", repr=False)
    timeout_s: float = 10

    @classmethod
    def of_user(cls) -> "Api | None":
        """The server that the environment names."""
        url, auth, key = (
            os.environ.get(f"PREFECT_API_{name}", "") for name in ("URL", "AUTH_STRING", "KEY")
        )
        return cls(url.rstrip("/"), auth, key) if url else None

    @property
    def dashboard(self) -> str:
        return self.url.removesuffix("/api")

    def call(self, path: str, body: Any = None, method: str | None = None) -> Any:
        headers = {"Content-Type": "application/json"}
        if self.auth:
            headers["Authorization"] = "Basic " + base64.b64encode(self.auth.encode()).decode()
        elif self.key:
            headers["Authorization"] = f"Bearer {self.key}"
        data = None if body is None else json.dumps(body).encode()
        deadline = time.monotonic() + self.timeout_s
        while True:
            try:
                near = urlsplit(self.url).hostname in LOOPBACK
                opener = build_opener(ProxyHandler({} if near else None))
                request = Request(self.url + path, data, headers, method=method)
                with opener.open(request, timeout=self.timeout_s) as reply:
                    return json.loads(reply.read() or "null")
            except (OSError, ValueError, HTTPException) as error:
                # Prefect answers 503 whenever SQLite is busy with another write.
                if getattr(error, "code", 0) not in (429, 503) or time.monotonic() > deadline:
                    raise ServerLost(f"The Prefect server at {self.url} fails: {error}.") from error
            time.sleep(0.1)

    def answers(self) -> bool:
        try:
            self.call("/flows/count", {})  # unlike /health, it needs the password
        except ServerLost:
            return False
        return True

    def state_of(self, flow_run: str) -> str:
        return str(self.call(f"/flow_runs/{flow_run}")["state_type"])

    def set_state(self, flow_run: str, kind: str, message: str = "") -> None:
        state = {"type": kind, "message": message or None}
        self.call(f"/flow_runs/{flow_run}/set_state", {"state": state, "force": True})

    def show(self, flow_run: str, kind: str, data: Any, about: str, task_run: Any = None) -> str:
        """Add one of the dashboard's artifacts, and give its id."""
        body = {"flow_run_id": flow_run, "task_run_id": task_run, "type": kind, "data": data}
        return str(self.call("/artifacts/", body | {"description": literal(about)})["id"])

    def reshow(self, artifact: str, data: Any, about: str) -> None:
        self.call(f"/artifacts/{artifact}", {"data": data, "description": literal(about)}, "PATCH")


def literal(text: str) -> str:
    """Markdown that reads as the text itself."""
    return re.sub(r"([\\`*_{}\[\]()<>#+!|~&:@-])", r"\\\1", " ".join(text.split()))
