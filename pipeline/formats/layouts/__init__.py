"""The layouts in which scanners save a scan. A new one is a file here and a line in LAYOUTS."""

from importlib import import_module
from pathlib import Path

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.layouts.found import Found
from sinoflow.pipeline.formats.limits import reading

__all__ = ["Found", "describe"]

# Each has `describe(path) -> Found | None`. The first that knows the files wins.
LAYOUTS = (
    "nikon",
    "skyscan",
    "waygate",
    "zeiss",
    "rtk",
    "helsinki",
    "exchange",
    "nexus",
    "list_mode",
    "interfile",
    "other_pet",
    "dicom_ct_pd",
    "plain",
)


def describe(path: Path) -> Found:
    """Return what a file or a folder says about its scan, by the first layout that knows it."""
    path = Path(path).expanduser().absolute()
    with reading(path, "a scan"):
        for name in LAYOUTS:
            if found := import_module(f"{__name__}.{name}").describe(path):
                return found
    raise InputError(f"{path} is in no layout that sinoflow knows. Describe it in a scan.toml.")
