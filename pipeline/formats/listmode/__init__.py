"""PET list mode. A new format is a file here and a line in FORMATS.

Each has `matches(path)`, `facts_of(source)` and `read(source, chunk_events, crystals)`. One whose
files describe the scanner adds `own_crystals(path)`, and one that spans several files adds
`companions(path)`. One with gating tags adds `signals(source)`, and one with a gate for each event
`has_gates(source)` and `gates(source)`.
"""

from importlib import import_module
from pathlib import Path
from types import ModuleType

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.source import Source

FORMATS = (
    "native",
    "petsird_binary",
    "gate",
    "safir",
    "castor",
    "siemens",
    "text_table",  # last: it is whatever is text
)


def format_of(path: Path) -> ModuleType | None:
    """Return the module that reads a file, or None."""
    modules = (import_module(f"{__name__}.{name}") for name in FORMATS)
    return next((module for module in modules if module.matches(path)), None)


def readers_of(source: Source) -> dict[Path, ModuleType]:
    """Return the reader of each of a source's files."""
    if source.path.is_dir():
        raise InputError(f"{source} is a folder. Name the list-mode file in it, or a pattern.")
    modules = {}
    for path in source.named_files():
        with reading(path, "list mode"):
            if not (module := format_of(path)):
                raise InputError(
                    f"{path} is not list mode in HDF5, PETSIRD, GATE, SAFIR, CASToR, Siemens or "
                    "CSV form. If it has a header file, name that."
                )
        modules[path] = module
    return modules
