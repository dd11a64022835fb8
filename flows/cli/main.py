"""The command line: a table of commands. Nothing heavy is imported until one is chosen."""

import argparse
import gc
import io
import logging
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from sinoflow.flows.terminal import tell
from sinoflow.pipeline.errors import InputError, SinoflowError
from sinoflow.pipeline.faults import explain
from sinoflow.pipeline.homeless import has_home, private_folder

Option = tuple[str, dict[str, Any]]


def option(name: str, help: str, **details: object) -> Option:
    """Return an option's name, with the keywords for argparse's `add_argument`."""
    return name, {"help": help, **details}


def count(text: str) -> int:
    """Return an argument that must be a whole number from 1 up."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number from 1 up, not {text!r}")
    return int(text)


def out(help: str, **details: object) -> Option:
    """Return the --out option with a command's own help."""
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
PROTOCOL = option(
    "--protocol", "a part of a spec, which overrides the scan's", type=Path, metavar="FILE"
)
KEY = option("key", "a key, its start, or a stage for its last used artifact", metavar="KEY")
RESULT = option(
    "--from", "take the stage of this result's run", type=Path, dest="result", metavar="RESULT"
)
UNTIL = option("--until", "stop after this stage", metavar="STAGE")
REDO = option("--redo", "compute this stage and those after it again", metavar="STAGE")
WORKERS = option("--workers", "cores in all (default: all there are)", type=count, metavar="N")
SCHEDULER = option("--scheduler", "a Dask cluster that shares the store", metavar="ADDRESS")
MEMORY = option(
    "--memory", "the most to use, as in 4GB (default: most of what is free)", metavar="SIZE"
)
JSON = option("--json", "print the result as JSON, alone on stdout", action="store_true")
CHOICES = STORE, PROTOCOL, SET, UNTIL, REDO, WORKERS, MEMORY, SCHEDULER, JSON

# For each command: its summary, the function in `flows` that takes its options by name, and those.
COMMANDS: dict[str, tuple[str, str, Sequence[Option]]] = {
    "demo": (
        "simulate a scan, reconstruct it and write a report",
        "cli.commands:demo",
        [
            option("modality", "default: ct", nargs="?", choices=("ct", "pet"), default="ct"),
            out("default: ./sinoflow-demo-ct or ./sinoflow-demo-pet"),
            STORE, SET, WORKERS, MEMORY, JSON,
        ],
    ),
    "init": (
        "write a commented scan.toml from what the files say",
        "cli.commands:init",
        [
            option("data", "a scanner's file or folder", type=Path, metavar="DATA"),
            out("default: ./scan.toml", metavar="FILE"),
        ],
    ),
    "plan": (
        "check a scan; list its stages, what is cached, and the time, memory and disk",
        "cli.commands:plan",
        [SCAN, *CHOICES],
    ),
    "run": (
        "reconstruct one scan or many, or repeat a run",
        "cli.commands:run",
        [
            option("scan", "a scan.toml, a scanner's file or folder, or a result's run.json",
                   type=Path, nargs="+", metavar="SCAN"),
            out("for the image, the report and the record (default: ./NAME-out). With several "
                "scans, for a folder of each and index.html (default: ./batch-out)"),
            *CHOICES,
        ],
    ),
    "compare": (
        "tell how two results differ: in their settings, and in each stage's arrays",
        "cli.commands:compare",
        [
            option("a", "a result's folder or its run.json", type=Path, metavar="RESULT"),
            option("b", "the one to compare with it", type=Path, metavar="RESULT"),
            out("for compare.html (default: ./A-vs-B)"),
            STORE, JSON,
        ],
    ),
    "simulate": (
        "write raw data, their scan.toml and the true image",
        "cli.commands:simulate",
        [
            option("spec", "a simulation's TOML file", type=Path, metavar="SPEC"),
            out("for the files", required=True),
            SET, WORKERS, MEMORY,
        ],
    ),
    "sweep": (
        "reconstruct a scan with several values of one setting, and show them side by side",
        "cli.commands:sweep",
        [
            SCAN,
            option("vary", "as in recon.strength=0.5,1,2", metavar="TABLE.KEY=A,B,..."),
            out("default: ./NAME-sweep"),
            STORE, PROTOCOL, SET, WORKERS, MEMORY, SCHEDULER,
        ],
    ),
    "look": (
        "a few CT slices by FBP in seconds, and a sweep over the detector's offset",
        "cli.look:look",
        [
            SCAN,
            option("--offsets", "as in --offsets=-6:6:1.5 (default: around the spec's)",
                   metavar="FIRST:LAST:STEP"),
            out("for look.html (default: ./NAME-out)"),
            PROTOCOL, SET, MEMORY,
        ],
    ),
    "study": (
        "repeat a paper's experiment, and write a page with its numbers beside ours",
        "studies:study",
        [
            option("name", "patchwork, helical-bias-noise, resolution-noise, incomplete, metal, "
                   "insert, normalisation or nema", metavar="NAME"),
            option("--scanner", "nema: a scan or simulation spec, whose [scanner] is measured",
                   type=Path, metavar="FILE"),
            option("--full", "at the paper's size", action="store_const", const="full",
                   default="quick", dest="size"),
            option("--tiny", "only show that it runs", action="store_const", const="tiny",
                   default="quick", dest="size"),
            out("default: ./NAME-study"),
            STORE, WORKERS,
        ],
    ),
    "serve": (
        "run as a service, with a dashboard and a watched folder",
        "service.serve:serve",
        [
            option("--watch", "reconstruct each scan that arrives here", type=Path, metavar="DIR"),
            option("--cron", "when to look, as in '*/5 * * * *'", metavar="EXPR"),
            option("--interval", "or the time between looks (default: 30)", type=count,
                   metavar="SECONDS"),
            option("--settle", "how long a scan must lie unchanged (default: 10)", type=count,
                   default=10, metavar="SECONDS"),
            option("--port", "of the dashboard (default: 4200; 0 takes any)", type=int,
                   default=4200, metavar="N"),
            option("--report-port", "of the reports (default: the last one used, or any)",
                   type=int, metavar="N"),
            option("--host", "listen beyond loopback, which needs SINOFLOW_PASSWORD",
                   default="127.0.0.1", metavar="ADDRESS"),
            out("holds a folder for each scan (default: ./sinoflow-out)",
                default=Path("sinoflow-out")),
            STORE, SET, WORKERS, MEMORY, SCHEDULER,
        ],
    ),
    "store": ("look into the store, save from it, check it, or free disk", "", []),
    "store list": ("list the artifacts", "cli.store_commands:list_all", [STORE, JSON]),
    "store show": (
        "show where an artifact came from and what it holds, or draw and export its arrays",
        "cli.store_commands:show",
        [KEY, out("write a picture, the arrays and the files here"), RESULT, STORE, JSON],
    ),
    "store save": (
        "write a stage as one zarr, which xarray opens and [given] takes, or PET's as Interfile",
        "cli.store_commands:save",
        [KEY, out("as in scatter.zarr or a.hs", required=True, metavar="FILE"), RESULT, STORE],
    ),
    "store verify": (
        "read every byte, and report what is damaged",
        "cli.store_commands:verify",
        [option("--remove", "remove what is damaged", action="store_true"), STORE],
    ),
    "store prune": (
        "remove artifacts, the longest unused first, but none that a live run uses",
        "cli.store_commands:prune",
        [
            option("--older-than", "unused for this long, as in 12h or 30d", metavar="AGE"),
            option("--max-size", "until the store is this small, as in 50GB", metavar="SIZE"),
            option("--dry-run", "only say what would go", action="store_true"),
            STORE,
        ],
    ),
    "bench": (
        "time a forward and a back projection",
        "cli.commands:bench",
        [
            option("workload", "helical, cone, tilted, fan2d, parallel, pet, pet-tof",
                   metavar="WORKLOAD"),
            WORKERS, SCHEDULER, JSON,
        ],
    ),
}  # fmt: skip


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> None:  # type: ignore[override]
        print("sinoflow", import_module("importlib.metadata").version("sinoflow"))
        parser.exit()


def parser() -> argparse.ArgumentParser:
    """Return the parser. A name of two words, such as "store list", is a nested command."""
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
    """Carry out a command and return its exit status."""
    try:
        options = vars(parser().parse_args(arguments or ["--help"]))
        if options.get("workers"):
            if options.get("scheduler"):
                raise InputError("Give --workers or --scheduler, not both.")
            for library in "OPENBLAS", "OMP", "MKL", "NUMBA":  # each reads this on import
                if "numpy" not in sys.modules:
                    os.environ[f"{library}_NUM_THREADS"] = str(options["workers"])
        module, _, function = options.pop("target").partition(":")
        return int(getattr(import_module(f"sinoflow.flows.{module}"), function)(**options) or 0)
    except KeyboardInterrupt:
        _close_server(timeout_s=0.1)
        tell("sinoflow: stopped. The same command goes on from here.")
        return 1
    except (SinoflowError, OSError, MemoryError) as error:
        tell(f"sinoflow: {explain(error)}")
        return 2 if isinstance(error, InputError) else 1
    finally:
        _close_server()


def _close_server(**timeout: float) -> None:
    if servers := sys.modules.get("sinoflow.flows.engine.servers"):
        servers.close_own(**timeout)


def main() -> NoReturn:
    """Run the command line, and end the process with its status."""
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.default_int_handler)
    if "MPLCONFIGDIR" not in os.environ and not has_home():
        with suppress(OSError):  # or matplotlib warns, and lists all fonts afresh in every run
            os.environ["MPLCONFIGDIR"] = str(private_folder("matplotlib"))
    if isinstance(sys.stdout, io.TextIOWrapper):  # into a file, Windows writes in its code page
        sys.stdout.reconfigure(errors="backslashreplace")
    logging.raiseExceptions = False  # or Prefect prints each log line that its server has missed
    gc.set_threshold(10_000)  # at the default, collecting during the imports takes half a second
    status = dispatch(sys.argv[1:])
    with suppress(BrokenPipeError):
        sys.stderr.flush()
        sys.stdout.flush()
    # An orderly exit would wait for every kernel that a stopped run has left in a thread.
    os._exit(status)
