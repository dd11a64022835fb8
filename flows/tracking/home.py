"""The user's one folder for Prefect's database, and the servers that work on it.

HOME/prefect/       Prefect's own files, apart from any profile of the user's
HOME/NAME.json      the address of a live server: "service" of `serve`, or "keeper"
HOME/runs/ID.json   a run that the server has not yet seen end
HOME/locks/         held by each live server and run
"""

import json
import os
import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from platformdirs import user_state_path

from sinoflow.flows.tracking.api import LOOPBACK, Api
from sinoflow.pipeline.homeless import can_write, private_folder
from sinoflow.pipeline.store.locks import Locks

SILENT = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
}


def folder(name: str = "") -> Path:
    home = Path(os.environ.get("SINOFLOW_HOME") or _default_folder()).absolute()
    home.mkdir(mode=0o700, parents=True, exist_ok=True)
    (home / name).mkdir(exist_ok=True)
    return home / name


def _default_folder() -> Path:
    with suppress(RuntimeError):  # a user without a home
        usual = user_state_path("sinoflow")
        if usual.is_absolute() and can_write(usual):
            return usual
    return private_folder("state")


def locks() -> Locks:
    return Locks(folder("locks"))


def own_profile() -> dict[str, str]:
    prefect = folder("prefect")
    return {"PREFECT_HOME": str(prefect), "PREFECT_PROFILES_PATH": str(prefect / "profiles.toml")}


def _ensure_user_home() -> None:
    """Prefect cannot be imported by a user of whom the system knows no home, not even its name."""
    if os.path.expanduser("~") == "~":
        os.environ["HOME"] = os.environ["SINOFLOW_HOME"] = str(folder())


def prepare_client() -> None:
    """Import Prefect so that it keeps off the network, the terminal and the user's profile.

    A program that has imported it already keeps its own settings.
    """
    if "prefect" not in sys.modules:
        _ensure_user_home()
        theirs = {name: os.environ[name] for name in own_profile() if name in os.environ}
        os.environ |= SILENT | own_profile()
        for handler in "CONSOLE", "DEBUG":
            os.environ.setdefault(f"PREFECT_LOGGING_HANDLERS_{handler}_LEVEL", "CRITICAL")
        try:
            import_module("prefect.main")
        finally:  # programs that this one starts must find the user's profile
            for name in own_profile():
                os.environ.pop(name, None)
            os.environ |= theirs
    for name in "no_proxy", "NO_PROXY":
        known = os.environ.get(name) or os.environ.get(name.swapcase(), "")
        hosts = dict.fromkeys(filter(None, [*known.split(","), *LOOPBACK[:2]]))
        os.environ[name] = ",".join(hosts)


def write_private(path: Path, value: Any) -> None:
    partial = path.with_suffix(".partial")
    partial.touch(0o600)
    partial.write_text(json.dumps(value))
    partial.replace(path)


def find_server(*names: str) -> Api | None:
    """A live server on this folder, by default the service's before the keeper."""
    for name in names or ("service", "keeper"):
        with suppress(OSError, ValueError):
            if locks().is_held(name):
                return Api(**json.loads((folder() / f"{name}.json").read_text()))
    return None


def start_server(*arguments: str, **options: Any) -> "subprocess.Popen[bytes]":
    """In a session of its own, so that Ctrl-C at the terminal cannot cut a migration short."""
    _ensure_user_home()
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT_")}
    ours = {"SINOFLOW_HOME": str(folder()), **SILENT, **own_profile()}
    if paths := os.environ.get("PYTHONPATH"):  # the server works in another folder
        ours["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, paths.split(os.pathsep)))
    with (folder() / "server.log").open("ab") as log:
        if log.tell() > 1 << 20:
            log.truncate(0)
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "sinoflow.flows.tracking.server", *arguments],
            **{"stdin": subprocess.DEVNULL, **options},
            stdout=log,
            stderr=log,
            cwd=folder(),
            env=inherited | ours,
            start_new_session=True,
        )
