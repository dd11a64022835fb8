"""The command line: a table of commands. Nothing heavy is imported until one is chosen."""

import argparse
import errno
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from flows.terminal import tell
from pipeline.errors import InputError, SinoflowError

Option = tuple[str, dict[str, Any]]


def option(name: str, help: str, **details: Any) -> Option:
    return name, {"help": help, **details}


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number from 1 up, not {text!r}")
    return int(text)


def out(help: str, **details: Any) -> Option:
    return option("--out", help, **{"type": Path, "metavar": "DIR", **details})


SCAN = option("scan", "a scan.toml, or a scanner's file or folder", type=Path, metavar="SCAN")
STORE = option(
    "--store",
    "where intermediates are kept (default: ./sinoflow-store)",
    type=Path,
    default=Path("sinoflow-store"),
    metavar="DIR",
)
SET = option(
    "--set",
    "change a key of the spec, as in recon.method=fbp",
    action="append",
    default=[],
    dest="settings",
    metavar="TABLE.KEY=VALUE",
)
UNTIL = option("--until", "stop after this stage", metavar="STAGE")
REDO = option("--redo", "compute this stage and those after it again", metavar="STAGE")
WORKERS = option("--workers", "cores in all (default: all there are)", type=count, metavar="N")
SCHEDULER = option("--scheduler", "a Dask cluster that shares the store", metavar="ADDRESS")
JSON = option("--json", "print the result as JSON, alone on stdout", action="store_true")
CHOICES = STORE, SET, UNTIL, REDO, WORKERS, SCHEDULER, JSON

# A command's name: its summary, the function that takes its options by name, and the options.
COMMANDS: dict[str, tuple[str, str, Sequence[Option]]] = {
    "demo": (
        "simulate a scan, reconstruct it and write a report",
        "flows.commands:demo",
        [
            option("modality", "default: ct", nargs="?", choices=("ct", "pet"), default="ct"),
            out("default: ./sinoflow-demo-ct or ./sinoflow-demo-pet"),
            STORE, SET, WORKERS, JSON,
        ],
    ),
    "init": (
        "write a commented scan.toml from what the files say",
        "flows.commands:init",
        [
            option("data", "a scanner's file or folder", type=Path, metavar="DATA"),
            out("default: ./scan.toml", metavar="FILE"),
        ],
    ),
    "plan": (
        "check a scan; list its stages, what is cached, and the time, memory and disk",
        "flows.commands:plan",
        [SCAN, *CHOICES],
    ),
    "run": (
        "reconstruct a scan",
        "flows.commands:run",
        [SCAN, out("for image.nii, report.html and run.json (default: ./NAME-out)"), *CHOICES],
    ),
    "simulate": (
        "write raw data, their scan.toml and the true image",
        "flows.commands:simulate",
        [
            option("spec", "a simulation's TOML file", type=Path, metavar="SPEC"),
            out("for the files", required=True),
            SET, WORKERS,
        ],
    ),
    "bench": (
        "time a forward and a back projection",
        "flows.commands:bench",
        [
            option("workload", "helical, cone, fan2d, parallel or pet", metavar="WORKLOAD"),
            WORKERS, SCHEDULER, JSON,
        ],
    ),
}  # fmt: skip


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:  # type: ignore[override]
        print("sinoflow", import_module("importlib.metadata").version("sinoflow"))
        parser.exit()


def parser() -> argparse.ArgumentParser:
    """A name of two words, such as "store list", is a command within a command."""
    top = _Parser("sinoflow", description="Raw CT and PET measurements in, an image out.")
    top.add_argument(
        "--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="print the version"
    )
    groups = {"": top.add_subparsers(required=True, metavar="COMMAND")}
    for name, (summary, target, options) in COMMANDS.items():
        group, _, word = name.rpartition(" ")
        command = groups[group].add_parser(
            word, help=summary, description=summary, allow_abbrev=False
        )
        if not target:
            groups[name] = command.add_subparsers(required=True, metavar="ACTION")
        command.set_defaults(target=target)
        for flag, details in options:
            command.add_argument(flag, **details)
    return top


def dispatch(arguments: Sequence[str]) -> int:
    """Carry out a command and give its exit status."""
    try:
        options = vars(parser().parse_args(arguments or ["--help"]))
        if options.get("workers"):
            if options.get("scheduler"):
                raise InputError("Give --workers or --scheduler, not both.")
            for library in "OPENBLAS", "OMP", "MKL", "NUMBA":  # each reads this on import
                if "numpy" not in sys.modules:
                    os.environ[f"{library}_NUM_THREADS"] = str(options["workers"])
        module, _, function = options.pop("target").partition(":")
        return int(getattr(import_module(module), function)(**options) or 0)
    except KeyboardInterrupt:
        tell("sinoflow: stopped. The same command goes on from here.")
        return 1
    except (SinoflowError, OSError, MemoryError) as error:
        tell(f"sinoflow: {explain(error)}")
        return 2 if isinstance(error, InputError) else 1


def explain(error: BaseException) -> str:
    """A failure in one message, with its cure where there is one."""
    if isinstance(error, MemoryError):
        return "Out of memory. Use a smaller image.size, bin the data, or use --scheduler."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"The disk is full ({error}). Free some with `sinoflow store prune`, or name another "
            "--store or --out. The same command then goes on from here."
        )
    known = isinstance(error, (SinoflowError, OSError))
    return str(error) if known else f"{type(error).__name__}: {error}"


def main() -> NoReturn:
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.default_int_handler)
    status = dispatch(sys.argv[1:])
    sys.stdout.flush()
    sys.stderr.flush()
    # An orderly exit would wait for every kernel that a stopped run has left in a thread.
    os._exit(status)
