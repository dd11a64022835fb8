"""The user's one folder for Prefect's database, and a client that keeps to that folder.

HOME/prefect/       Prefect's own files, apart from any profile of the user's
HOME/service.json   the address of the server of `sinoflow serve`
HOME/locks/         held by the service, and by a server while it prepares the database
"""

import os
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from platformdirs import user_state_path

from sinoflow.pipeline.homeless import can_write, private_folder
from sinoflow.pipeline.store.locks import Locks

LOOPBACK = "127.0.0.1"
_SILENT = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
}


def folder(name: str = "") -> Path:
    """Return SINOFLOW_HOME, or a folder in it. Both are made if they are missing."""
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
    """Return the locks of the processes that share the home folder."""
    return Locks(folder("locks"))


def environment() -> dict[str, str]:
    """Return the variables that keep Prefect off the network and out of the user's profile."""
    prefect = folder("prefect")
    variables = {"SINOFLOW_HOME": str(folder()), "PREFECT_HOME": str(prefect), **_SILENT}
    variables["PREFECT_PROFILES_PATH"] = str(prefect / "profiles.toml")
    if os.path.expanduser("~") == "~":  # Prefect cannot be imported by a user without a home
        variables["HOME"] = str(folder())
    return variables


def client_environment() -> dict[str, str]:
    """Return those variables, and the ones that keep a client off the terminal and any proxy."""
    variables = environment()
    for handler in "CONSOLE", "DEBUG":
        name = f"PREFECT_LOGGING_HANDLERS_{handler}_LEVEL"
        variables[name] = os.environ.get(name, "CRITICAL")
    for name in "no_proxy", "NO_PROXY":
        known = os.environ.get(name) or os.environ.get(name.swapcase(), "")
        hosts = filter(None, [*known.split(","), LOOPBACK, "localhost"])
        variables[name] = ",".join(dict.fromkeys(hosts))
    return variables


def import_prefect() -> None:
    """Import Prefect with our variables. A program that has imported it keeps its own settings."""
    ours, profile = client_environment(), ("PREFECT_HOME", "PREFECT_PROFILES_PATH")
    if "prefect" in sys.modules:
        os.environ |= {name: ours[name] for name in ("no_proxy", "NO_PROXY")}
        return
    theirs = {name: os.environ[name] for name in profile if name in os.environ}
    os.environ |= ours
    try:
        import_module("prefect.main")
    finally:  # programs that this one starts must find the user's profile
        for name in profile:
            os.environ.pop(name, None)
        os.environ |= theirs
