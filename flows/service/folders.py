"""Gives each run of the service a folder of its own, so that no result replaces another."""

import itertools
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from sinoflow.flows.output.delivery import RECORDS
from sinoflow.flows.records import RECORD
from sinoflow.flows.scans import name_of, place_of, printable

_OWNER = f"{RECORDS}/scan.path"  # in a scan's first folder: which scan has that name


def name_in(watch: Path | None, scan: Path) -> str:
    """Return a scan's name, with the folders above it if it lies in the watched folder."""
    place = place_of(scan)
    if watch and watch in place.parents:
        return printable(str(place.parent.relative_to(watch) / name_of(scan)))
    return name_of(scan)


def folder_of_scan(out: Path, watch: Path | None, scan: Path) -> Path:
    """Return the first folder of a scan. A name that another scan has taken is made longer."""
    place = os.fsencode(place_of(scan).resolve())
    for name in _names(watch, scan):
        owner = out / name / _OWNER
        if not owner.exists():
            with suppress(OSError):  # the run itself tells of a folder that cannot be written
                owner.parent.mkdir(parents=True, exist_ok=True)
                owner.write_bytes(place)
            return out / name
        if owner.read_bytes() == place:
            return out / name
    raise AssertionError("The names have no end.")


def next_free(first: Path) -> Path:
    """Return the first of NAME, NAME-run2, NAME-run3 and so on that holds no image."""
    later = (first.with_name(f"{first.name}-run{number}") for number in itertools.count(2))
    unclaimed = (folder for folder in later if not (folder / _OWNER).exists())
    return next(filter(_is_free, itertools.chain([first], unclaimed)))


def remove_if_unused(folder: Path) -> None:
    """Remove the folder of a run that has delivered nothing."""
    with suppress(OSError):
        if {path.name for path in folder.iterdir()} <= {RECORDS}:
            (folder / _OWNER).unlink(missing_ok=True)
            with suppress(FileNotFoundError):
                (folder / RECORDS).rmdir()
            folder.rmdir()


def _names(watch: Path | None, scan: Path) -> Iterator[str]:
    name = name_in(watch, scan).lstrip(".") or "scan"  # a hidden folder would not be served
    place = place_of(scan)
    yield name
    if place.is_file():
        yield printable(name + place.suffix)
    for parent in place.parents[:-1]:
        name = printable(f"{parent.name}-{name}")
        yield name
    yield from (f"{name}-{number}" for number in itertools.count(2))


def _is_free(folder: Path) -> bool:
    """Return whether a folder holds no result.

    Subfolders do not count, as they may be other scans'. Nor does a lone run.json, from `until`.
    """
    if not folder.is_dir():
        return not os.path.lexists(folder)
    return all(path.is_dir() or path.name == RECORD for path in folder.iterdir())
