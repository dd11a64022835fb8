"""Turns what the user names into a checked spec, and finds the flow for its modality."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

from sinoflow.flows.output.complete_spec import OTHER_NAME, is_unedited
from sinoflow.flows.records import RECORD, PastRun
from sinoflow.flows.rival_geometry import CIRCLE, VECTORS, on_a_circle, without_circle
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.assumptions import unanswered
from sinoflow.pipeline.formats.source import Source, sources_in
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.spec.load import SPEC_NAME, modality_of, overridden, put, read_tables
from sinoflow.pipeline.spec.protocol import Protocol
from sinoflow.pipeline.validation import Tables, case_folded, checked

if TYPE_CHECKING:
    from sinoflow.pipeline.formats.layouts import Found
    from sinoflow.pipeline.spec.ct import CtScan
    from sinoflow.pipeline.spec.pet import PetScan
    from sinoflow.tasks.deferred import Deferred
    from sinoflow.tasks.stage import Step


@dataclass(frozen=True)
class Scan:
    """A CtScan or a PetScan, and where it came from."""

    spec: "CtScan | PetScan"
    origin: Path | None = None
    notes: tuple[str, ...] = ()  # what was assumed where the files are silent
    label: str = ""  # a title that tells this run of the scan from others
    called: str = ""  # its name, where that is not its path's
    repeats: PastRun | None = None

    @property
    def name(self) -> str:
        """The name of the spec's folder or of the data, for the title and the default --out."""
        unnamed = name_of(self.origin) if self.origin else str(self.spec.modality)
        return printable(self.called) or unnamed

    @property
    def until(self) -> str | None:
        """The stage after which the run that this one repeats stopped, if that was early."""
        from sinoflow.tasks.stage import stage_in

        stages = list(self.repeats.keys) if self.repeats else []
        return stage_in(stages[-1]) if stages and "export" not in stages else None

    @property
    def title(self) -> str:
        """What the dashboard and the report call this run."""
        return printable(self.label) or self.name

    @property
    def flow(self) -> ModuleType:
        """The module that checks the scan: its modality's, unless its image is given."""
        return flow_of("finished" if self.spec.given.has_image else self.spec.modality)

    @property
    def prefect_flow(self) -> "Deferred":
        """The Prefect flow of the scan's modality."""
        return getattr(flow_of(self.spec.modality), f"reconstruct_{self.spec.modality}")

    def last_step(self) -> "Step":
        """Check the scan, and return its last step, which leads back to all others."""
        wire = self.flow.wire if self.spec.given.has_image else self.prefect_flow.fn.wire
        return wire(self.spec)


#: All that `load` takes.
ScanLike: TypeAlias = "str | Path | Scan | CtScan | PetScan"


def name_of(origin: Path) -> str:
    """Return the name of a scan that lies at a path. A scan.toml or run.json has its folder's."""
    path = Path(os.path.abspath(origin))  # without "..", but with its links' names
    path = path.parent if path.name in (SPEC_NAME, RECORD) else path
    return printable(path.name if path.is_dir() else path.stem) or "scan"


def place_of(scan: Path) -> Path:
    """Return the same absolute path for a folder and for the scan.toml in it."""
    path = Path(os.path.abspath(scan))
    return path.parent if path.name == SPEC_NAME else path


class LoadedPath(str):
    """A flow's parameter that reads as a scan's path, and brings the scan with its settings.

    So the dashboard shows a path, and a scanner's many files are not opened a second time.
    """

    scan: Scan

    @classmethod
    def of(cls, scan: Scan) -> "LoadedPath":
        """Return the parameter for a scan."""
        path = cls(printable(str(scan.origin or scan.name)))
        path.scan = scan
        return path


def run_name(parameters: Mapping[str, Any]) -> str:
    """Return the name of a flow run that has the parameter `scan`."""
    scan = parameters["scan"]
    if isinstance(scan, LoadedPath):
        return scan.scan.title
    return name_of(Path(scan)) if isinstance(scan, (str, Path)) else load(scan).title


def flow_of(modality: str) -> ModuleType:
    """Return the module with a modality's flow, `resolved`, `needs`, `simulate` and `bench`."""
    return import_module(f"sinoflow.flows.{modality}")


def printable(text: str) -> str:
    """Return a text with ? for line breaks, escape codes and bytes that are no characters."""
    return "".join(char if char.isprintable() else "?" for char in text)


def load(
    scan: ScanLike, settings: Sequence[str] = (), protocol: str | Path | Protocol | None = None
) -> Scan:
    """Return a checked scan from a spec's file or folder, a run.json, a scanner's data or a spec.

    The protocol overrides what those say, and the settings override the protocol.
    """
    settings = [settings] if isinstance(settings, str) else settings
    shared = Protocol.read(protocol) if isinstance(protocol, (str, Path)) else protocol

    set_keys = {setting.partition("=")[0].strip().lower() for setting in settings}
    supplied = set_keys | (shared.keys() if shared else set())
    supplied |= CIRCLE if VECTORS in supplied else set()

    def applied(tables: Tables, origin: Path) -> Tables:
        tables = shared.over(tables, origin) if shared else tables
        return overridden(
            without_circle(tables, origin) if VECTORS in set_keys else tables, settings
        )

    def changed(tables: Tables, origin: Path) -> tuple[Tables, list[str]]:
        wanted = applied(tables, origin)
        if circle := on_a_circle(wanted, origin, supplied):
            own = case_folded(tables, origin) | {"geometry": circle.tables["geometry"]}
            return applied(own, origin), circle.notes
        return wanted, []

    if not isinstance(scan, (str, Path)):
        scan = scan if isinstance(scan, Scan) else Scan(scan)
        if not (settings or shared):
            return scan
        tables = scan.spec.model_dump(mode="json", exclude_unset=True)
        tables, origin = tables | {"modality": scan.spec.modality}, scan.origin or Path("spec")
        tables, about_changes = changed(tables, origin)
        spec = checked(type(scan.spec), tables, origin)
        return replace(scan, spec=spec, notes=(*unanswered(scan.notes, supplied), *about_changes))
    path = Path(scan).expanduser()
    if (path / SPEC_NAME).is_file():
        path = path / SPEC_NAME
    notes: list[str] = []
    if past := _run_to_repeat(path):
        # Defaults that were filled in for other settings may not suit the new ones.
        tables, notes = _recorded(past, path, only_stated=bool(settings or shared))
    elif path.suffix.lower() == ".toml" or not Source(path.as_posix()).path.exists():
        tables = read_tables(path)
    else:
        tables, notes = _described(path, supplied)
    tables, about_changes = changed(tables, path)
    if "shapes" in tables and "data" not in tables:
        raise InputError(f"{path} describes a simulation. Use `sinoflow simulate` on it first.")
    called, notes = past.record["scan"] if past else "", unanswered(notes, supplied) + about_changes
    return Scan(spec_of(tables, path), path.absolute(), tuple(notes), called=called, repeats=past)


def spec_of(tables: Tables, origin: Path) -> "CtScan | PetScan":
    """Return a scan's tables, checked. Messages name `origin`, and paths start at its folder."""
    spec: CtScan | PetScan = checked(_table(modality_of(tables, origin), "Scan"), tables, origin)
    return spec


def _recorded(past: PastRun, path: Path, only_stated: bool) -> tuple[Tables, list[str]]:
    """Return a past run's spec with its files where they are now, and notes on the unsure ones."""
    tables, notes = past.tables(only_stated), [*past.record["assumed"]]
    for key, source in sources_in(spec_of(tables, path)):
        found, note = past.found_again(key, source)
        put(tables, key, str(found))
        notes += [note] if note else []
    return tables, notes


def _run_to_repeat(path: Path) -> PastRun | None:
    """Return the run of a run.json, or of the unedited scan.toml that lies beside one."""
    if path.suffix.lower() == ".json":
        return PastRun.read(path)
    if path.name in (SPEC_NAME, OTHER_NAME):
        with suppress(InputError, OSError):
            past = PastRun.read(path.with_name(RECORD))
            return past if is_unedited(path, past.record) else None
    return None


def _described(path: Path, supplied: set[str]) -> tuple[Tables, list[str]]:
    from sinoflow.pipeline.formats.layouts import describe

    found = describe(path)
    if missing := {key: hint for key, hint in found.unknown.items() if key not in supplied}:
        wanted = "".join(f"\n  {key}: {hint}" for key, hint in missing.items())
        raise InputError(
            f"{path}: the files do not give{wanted}\n"
            "Add each with --set or --protocol, or complete the spec that `sinoflow init` writes."
        )
    return found.spec(), found.notes


def _table(modality: str, kind: str) -> Any:
    return getattr(import_module(f"sinoflow.pipeline.spec.{modality}"), modality.title() + kind)


def simulate(
    spec: str | Path,
    out: str | Path,
    settings: Sequence[str] = (),
    progress: Progress = silent,
    memory: int | str | None = None,
) -> Path:
    """Write raw data, the true image and a scan.toml into `out`, and return that file's path."""
    from sinoflow.flows.output import unrecorded
    from sinoflow.flows.output.delivery import Delivery
    from sinoflow.flows.output.folder import inputs_of, make_folder
    from sinoflow.pipeline.parallel.memory import Cap

    cap = Cap.of(memory)
    path, folder = Path(spec).expanduser(), Path(out).expanduser()
    tables = overridden(read_tables(path), settings)
    modality = modality_of(tables, path)
    simulation = checked(_table(modality, "Simulation"), tables, path)
    inputs = [path, *inputs_of(simulation)]
    delivery = Delivery(folder, "simulate", partial(unrecorded.of_simulation, folder), inputs)
    delivery.check(_simulated_names(modality, simulation))
    make_folder(folder)
    with delivery.drafting(last=SPEC_NAME) as draft:
        flow_of(modality).simulate(simulation, draft, progress, cap)
    return folder / SPEC_NAME


def _simulated_names(modality: str, simulation: Any) -> list[str]:
    files = import_module(f"sinoflow.pipeline.{modality}.simulate.files")
    return list(files.names_of(simulation))


def write_spec(data: Path, out: Path | None = None) -> tuple[Path, "Found"]:
    """Write a commented scan.toml for a scanner's files. Return its path and what they state."""
    from sinoflow.pipeline.formats.layouts import describe
    from sinoflow.pipeline.formats.template import spec_text

    found, path = describe(data), out or Path(SPEC_NAME)
    path = path if path.suffix == ".toml" else path / SPEC_NAME
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(spec_text(found, path.parent))
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Name another file with --out."
        ) from error
    return path, found
