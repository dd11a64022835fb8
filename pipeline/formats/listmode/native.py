"""List mode in sinoflow's own HDF5 layout."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.listmode.chunk import Events, checked_events
from sinoflow.pipeline.formats.source import Source

_TYPES = {"crystal_a": "u4", "crystal_b": "u4", "time_ms": "f8", "delayed": "u1"}
_OPTIONAL = "time_ms", "delayed"


def matches(path: Path) -> bool:
    """Return whether a file is HDF5."""
    return hdf5.is_hdf5(path)


def read(source: Source, chunk_events: int, _: object) -> Iterator[Events]:
    """Yield the file's events, about `chunk_events` at a time."""
    group = (source.inner or "").rstrip("/")
    with hdf5.open_file(source.path) as file:
        names = [name for name in _TYPES if name not in _OPTIONAL or f"{group}/{name}" in file]
        columns = [hdf5.dataset(file, f"{group}/{name}") for name in names]
        count = columns[0].size
        for name, column in zip(names, columns, strict=True):
            if column.shape not in ((count,), (count, 1)) or column.dtype.kind not in "buif":
                raise InputError(
                    f"{source}: {name} is {column.shape} of {column.dtype}. "
                    f"Give {count:,} numbers, one for each event."
                )
        for start in range(0, count, chunk_events):
            parts = (column[start : start + chunk_events].ravel() for column in columns)
            found = dict(zip(names, parts, strict=True))
            zeros = np.zeros(len(found["crystal_a"]), bool)
            yield checked_events(source, *(found.get(name, zeros) for name in _TYPES))


def write_events(path: Path, events: Events | Iterable[Events]) -> None:
    """Write one chunk, or any number of them as they come."""
    import h5py

    with h5py.File(path, "w") as file:
        for name, dtype in _TYPES.items():
            file.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(2**16,))
        for chunk in [events] if isinstance(events, Events) else events:
            start = len(file["crystal_a"])
            for name, dtype in _TYPES.items():
                file[name].resize((start + len(chunk),))
                file[name][start:] = np.asarray(getattr(chunk, name), dtype)
