"""The other files that an HDF5 file takes values from, through any number of steps.

The library follows links by itself but tells only where a chain ends, so they are traced here.
"""

import os
import posixpath
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.limits import reading

if TYPE_CHECKING:
    import h5py

MOST_LINKS = 64  # on the way to one object, where the library itself gives up after 16


@dataclass(frozen=True)
class _Place:
    """A path inside a file, and the number of links that have led to it."""

    file: Path
    inner: str
    links: int = 0


@dataclass(frozen=True)
class _Reference:
    """A file as another names it. `found` is where the library finds it, if it does."""

    holder: Path
    name: str
    found: Path | None


def linked(path: Path) -> list[tuple[str, Path]]:
    """Return each other file that a file's root leads to, after the name that leads there."""
    with reading(path, "HDF5"):
        steps = dict.fromkeys(_trace(_Place(path, "/")))
    return [
        (step.name, step.found)
        for step in steps
        if isinstance(step, _Reference) and step.found and not step.found.samefile(path)
    ]


def check_sources(path: Path, inner: str) -> None:
    """Refuse a dataset that lacks a source at any depth: the library would give zeros for it."""
    name = f"{path}:{inner}"
    with reading(name, "HDF5"):
        for step in _trace(_Place(path, inner)):
            if isinstance(step, _Place):
                raise InputError(
                    f"{name} keeps its values in {step.file}:{step.inner}, which is missing or "
                    "damaged. Copy that file again."
                )
            beside = step.holder.parent / step.name
            if step.found is None and beside.is_file():
                raise InputError(
                    f"{name} keeps its values in {beside}, but HDF5 looks for {step.name} in the "
                    f"working folder. Run from {step.holder.absolute().parent}, or set "
                    "HDF5_EXTFILE_PREFIX='${ORIGIN}'."
                )
            if step.found is None:
                raise InputError(
                    f"{name} keeps its values in {beside}, which is missing. Copy it too."
                )


def _trace(start: _Place) -> Iterator[_Reference | _Place]:
    """Yield every file that is named at or below a place, and every place that is empty."""
    import h5py

    waiting, seen = [start], set()
    with ExitStack() as opened:  # one file at a time, since a scan may have thousands
        current = None
        while waiting:
            place = waiting.pop()
            try:
                if place.file != current:
                    current = None
                    opened.close()
                    file = opened.enter_context(h5py.File(place.file, "r"))
                    # The folder counts too: a file that is linked into two looks beside each.
                    identity = place.file.resolve(), place.file.parent.resolve()
                    current = place.file
                item, steps = _follow(file, place)
            except (KeyError, OSError, RuntimeError):
                if place is start:
                    raise
                item, steps = None, []  # a damaged part stops only those who need its values
            if (
                item is not None
                and (known := (identity, h5py.h5o.get_info(item.id).addr)) not in seen
            ):
                seen.add(known)
                if isinstance(item, h5py.Dataset):
                    steps = list(_sources(item, place.file))
                elif isinstance(item, h5py.Group):
                    names = (name for name in item if isinstance(name, str))
                    steps = [_Place(place.file, posixpath.join(place.inner, n)) for n in names]
            elif item is None and not steps:
                yield place
            yield from (step for step in steps if isinstance(step, _Reference))
            waiting += [step for step in reversed(steps) if isinstance(step, _Place)]


def _follow(
    file: "h5py.File", place: _Place
) -> tuple["h5py.HLObject | None", list[_Reference | _Place]]:
    """Return the object at a place, or else where the first link on its path leads."""
    import h5py

    item, parts = file, [part for part in place.inner.split("/") if part not in ("", ".")]
    for n, part in enumerate(parts):
        link = item.get(part, getlink=True) if isinstance(item, h5py.Group) else None
        if link is None or place.links > MOST_LINKS:
            return None, []
        if isinstance(link, h5py.SoftLink):
            inner = posixpath.join("/", *parts[:n], link.path, *parts[n + 1 :])
            return None, [_Place(place.file, inner, place.links + 1)]
        if isinstance(link, h5py.ExternalLink):
            found = _find(place.file, link.filename, "HDF5_EXT_PREFIX")
            inner = posixpath.join("/", link.path, *parts[n + 1 :])
            onward = [_Place(found, inner, place.links + 1)] if found else []
            return None, [_Reference(place.file, link.filename, found), *onward]
        item = item[part]
    return item, []


def _sources(dataset: "h5py.Dataset", holder: Path) -> Iterator[_Reference | _Place]:
    """Yield what a virtual dataset, or one with external storage, is made of."""
    for name, *_ in dataset.external or ():
        # Unlike a link, this is looked for in the working folder alone, unless a prefix is set.
        path = Path(_from_origin(os.environ.get("HDF5_EXTFILE_PREFIX", ""), holder), name)
        yield _Reference(holder, name, path if path.is_file() else None)
    if not dataset.is_virtual:
        return
    plist = dataset.id.get_create_plist()
    mappings = range(plist.get_virtual_count())
    pairs = ((plist.get_virtual_filename(n), plist.get_virtual_dsetname(n)) for n in mappings)
    for patterns in dict.fromkeys(pairs):
        for number in count():  # %b stands for 0, 1, 2 and so on, until one is missing
            name, inner = (_numbered(pattern, number) for pattern in patterns)
            found = holder if name == "." else _find(holder, name, "HDF5_VDS_PREFIX")
            if number and not (found and _holds(found, inner)):
                break
            yield _Reference(holder, name, found)
            if found:
                yield _Place(found, inner)
            if (name, inner) == tuple(_numbered(pattern, number + 1) for pattern in patterns):
                break


def _numbered(pattern: str, number: int) -> str:
    return "%".join(part.replace("%b", str(number)) for part in pattern.split("%%"))


def _holds(path: Path, inner: str) -> bool:
    import h5py

    with h5py.File(path, "r") as file:
        return inner in file


def _find(holder: Path, name: str, prefix_variable: str) -> Path | None:
    """Return the file that HDF5 opens for a name, in the order of search of H5Lcreate_external."""
    import h5py

    given = Path(name)
    prefixes = filter(None, os.environ.get(prefix_variable, "").split(os.pathsep))
    folders = [Path(_from_origin(prefix, holder)) for prefix in prefixes]
    folders += [holder.parent, Path(), holder.resolve().parent]
    choices = [folder / (given.name if given.is_absolute() else given) for folder in folders]
    choices = [given, *choices] if given.is_absolute() else choices
    return next((path for path in choices if os.path.isfile(path) and h5py.is_hdf5(path)), None)


def _from_origin(prefix: str, holder: Path) -> str:
    return prefix.replace("${ORIGIN}", str(holder.absolute().parent))
