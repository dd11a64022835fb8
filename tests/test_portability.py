"""What Windows and macOS lack is hidden, and the package must still import and run."""

import os
import subprocess
import sys

import pytest

from tests.flows import rig

# Other libraries choose their ways by the system's name, so only our modules are kept from these.
HIDDEN = """
import builtins, os, signal, sys, types
UNIX = {"fcntl", "grp", "posix", "pty", "pwd", "resource", "syslog", "termios", "tty"}
LACKING = {
    os: "fork forkpty getuid geteuid getgid getpgid killpg setsid chown fchmod statvfs sysconf "
        "sched_getaffinity sched_setaffinity getloadavg mkfifo pread pwrite posix_fadvise nice "
        "O_DIRECTORY O_NOFOLLOW O_CLOEXEC O_NONBLOCK uname",
    signal: "SIGHUP SIGKILL SIGUSR1 SIGUSR2 SIGALRM SIGPIPE SIGQUIT SIGSTOP SIGCHLD alarm "
            "pthread_kill pthread_sigmask",
}
def without(module):
    own = types.ModuleType(module.__name__)
    vars(own).update({k: v for k, v in vars(module).items() if k not in LACKING[module].split()})
    return own
def importing(name, globals=None, *more, usual=builtins.__import__, **named):
    module = usual(name, globals, *more, **named)
    if not (globals or {}).get("__name__", "").startswith("sinoflow"):
        return module
    if name in UNIX:
        raise ModuleNotFoundError(name)
    return without(module) if module in LACKING else module
builtins.__import__ = importing
"""
EVERY_MODULE = """
import importlib, pkgutil
for name in "flows", "tasks", "pipeline":
    top = importlib.import_module("sinoflow." + name)
    for module in pkgutil.walk_packages(top.__path__, top.__name__ + "."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
assert not hasattr(sys.modules["sinoflow.pipeline.parallel.cores"].os, "sched_getaffinity")
"""
COMMAND = "from sinoflow.flows.cli.main import main; main()"


def python(folder, program, *arguments):
    """Run with the code page that Windows gives to a file or a pipe."""
    environment = os.environ | {"SINOFLOW_PREFECT": "off", "PYTHONIOENCODING": "cp1252"}
    command = [sys.executable, "-c", HIDDEN + program, *arguments]
    return subprocess.check_output(command, cwd=folder, env=environment, encoding="cp1252")


@pytest.mark.long
def test_every_module_imports(tmp_path):
    python(tmp_path, EVERY_MODULE)


@pytest.mark.long
def test_a_scan_with_a_name_outside_the_code_page_runs(tmp_path):
    scan = rig.simulate(tmp_path / "試料")
    python(tmp_path, COMMAND, "run", str(scan), "--out", "結果", "--set", "recon.method=fbp")
    assert (tmp_path / "結果" / "image.nii").is_file()
    shown = python(tmp_path, COMMAND, "store", "show", "ingest", "--out", "図")
    assert "\\u8a66" in shown
