"""PET list mode. A new format is a file here and a line in FORMATS.

Each has `matches(path)`, `facts_of(source)` and `read(source, chunk_events, crystals)`. One whose
files describe the scanner adds `own_crystals(path)`, and one that spans several files adds
`companions(path)`. One with gating tags adds `signals(source)`, and one with a gate for each event
`has_gates(source)` and `gates(source)`.
"""

from importlib import import_module
from pathlib import Path
from types import ModuleType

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
