"""List mode in sinoflow's own HDF5 layout."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.facts import Facts
from sinoflow.pipeline.formats.listmode.chunk import Events
from sinoflow.pipeline.formats.listmode.columns import Columns, TofColumn, names_crystals
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

if TYPE_CHECKING:
    import h5py

_TYPES = {"crystal_a": "u4", "crystal_b": "u4", "time_ms": "f8", "delayed": "u1"}


def matches(path: Path) -> bool:
    """Return whether a file is HDF5."""
    return hdf5.is_hdf5(path)


def groups_in(file: "h5py.File") -> list[str]:
    """Return the groups that hold events. The file's top is the empty text."""
    names: dict[str, list[str]] = {}
    for group, _, name in (path.rpartition("/") for path in hdf5.datasets(file)):
        names.setdefault(group, []).append(name)
    return [group for group in names if names_crystals(names[group])]


def _columns(source: Source, file: "h5py.File") -> tuple[str, Columns]:
    """Return the events' group and columns. What has another length than they is no column."""
    group = (source.inner or "").rstrip("/")
    members = dict(file.get(group or "/", {}).items())
    used = Columns.among(source, members).used
    used.pop("gate", None)  # a single number of that name labels the file, and is no column
    shape = hdf5.dataset(file, f"{group}/{used['a']}").shape
    alike = [name for name, item in members.items() if getattr(item, "shape", None) == shape]
    columns = Columns.among(source, dict.fromkeys([*used.values(), *alike]))
    tof = columns.tof if columns.tof.ps_per else TofColumn.among(members)
    return group, replace(columns, tof=_checked_tof(tof, file, group, math.prod(shape or (0,))))


def _checked_tof(tof: TofColumn, file: "h5py.File", group: str, count: int) -> TofColumn:
    """Return the column of the times of flight, unread unless it has a number for each event."""
    if not tof.name:
        return tof
    try:
        item = hdf5.dataset(file, f"{group}/{tof.name}")
        if item.shape in ((count,), (count, 1)) and item.dtype.kind in "uif":
            return tof.with_unit(hdf5.unit_of(item))
        fault = f"is {item.shape} of {item.dtype}. Give {count:,} numbers, one for each event."
    except (InputError, OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        fault = f"cannot be read: {error}"
    return TofColumn(tof.name, None, fault)


def facts_of(source: Source) -> Facts:
    """Return whether there are times of flight, and a warning on the columns that are not read."""
    with hdf5.open_file(source.path) as file:
        return _columns(source, file)[1].facts


def read(source: Source, chunk_events: int, _: object) -> Iterator[Events]:
    """Yield the file's events, about `chunk_events` at a time."""
    return (columns.events(values) for columns, values in _chunks(source, chunk_events))


def has_gates(source: Source) -> bool:
    """Return whether the file gives each event's gate."""
    with hdf5.open_file(source.path) as file:
        return "gate" in _columns(source, file)[1].used


def gates(source: Source) -> Iterator[tuple[Array, Array]]:
    """Yield the events' times in ms and their gates, a chunk at a time."""
    return (columns.gates(values) for columns, values in _chunks(source, 2**21))


def _chunks(source: Source, chunk_events: int) -> Iterator[tuple[Columns, dict[str, Array]]]:
    with hdf5.open_file(source.path) as file:
        group, columns = _columns(source, file)
        items = {name: hdf5.dataset(file, f"{group}/{name}") for name in columns.used.values()}
        count = items[columns.used["a"]].size
        for name, item in items.items():
            if item.shape not in ((count,), (count, 1)) or item.dtype.kind not in "buif":
                raise InputError(
                    f"{source}: {name} is {item.shape} of {item.dtype}. "
                    f"Give {count:,} numbers, one for each event."
                )
        if "time" in columns.used:
            columns.check_unit(hdf5.unit_of(items[columns.used["time"]]))
        for start in range(0, count, chunk_events):
            part = slice(start, start + chunk_events)
            values = {name: item[part].ravel() for name, item in items.items()}
            if columns.tof.ps_per:
                try:
                    values[columns.tof.name] = file[f"{group}/{columns.tof.name}"][part].ravel()
                except OSError:  # a damaged chunk must not stop a run that uses no times
                    values[columns.tof.name] = np.full(min(chunk_events, count - start), np.nan)
            yield columns, values


def write_events(path: Path, events: Events | Iterable[Events]) -> None:
    """Write one chunk, or any number of them as they come."""
    import h5py

    with h5py.File(path, "w") as file:
        for name, dtype in _TYPES.items():
            file.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(2**16,))
        for chunk in [events] if isinstance(events, Events) else events:
            start = len(file["crystal_a"])
            if chunk.tof_ps is not None and "tof_ps" not in file:
                earlier = np.full(start, np.nan, "f4")
                file.create_dataset("tof_ps", data=earlier, maxshape=(None,), chunks=(2**16,))
            for name, column in file.items():
                column.resize((start + len(chunk),))
                column[start:] = np.asarray(getattr(chunk, name), column.dtype)
