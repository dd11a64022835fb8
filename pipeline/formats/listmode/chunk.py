"""A run of coincidences, as every list-mode reader gives them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.limits import MAX_CRYSTALS
from sinoflow.pipeline.grid import Array


@dataclass(frozen=True, eq=False)
class Events:
    """Arrays of one length. Readers give int32 crystals, float64 times and bool flags.

    The times are all 0 if the file has none.
    """

    crystal_a: Array
    crystal_b: Array
    time_ms: Array
    delayed: Array
    file: int = 0
    """The place of their file among those of the scan, each of which may have its own clock."""
    warning: str = ""
    """A sentence on what their file holds besides, which shows only when it is read to its end."""
    tof_ps: Array | None = None
    """The arrival at crystal_a less that at crystal_b, as float32. It is NaN for an event that has
    none, and None if the file has no such column."""

    def __len__(self) -> int:
        return len(self.crystal_a)

    def __getitem__(self, part: slice | Array) -> "Events":
        a, b, time_ms, delayed = (values[part] for values in self.arrays)
        tof_ps = None if self.tof_ps is None else self.tof_ps[part]
        return Events(a, b, time_ms, delayed, self.file, tof_ps=tof_ps)

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        """The two crystals, the times and the flags."""
        return self.crystal_a, self.crystal_b, self.time_ms, self.delayed

    @classmethod
    def joined(cls, parts: Sequence["Events"]) -> "Events":
        """Return a copy of the events of some chunks of one file, one after another."""
        a, b, time_ms, delayed = map(np.concatenate, zip(*(p.arrays for p in parts), strict=True))
        times = [p.tof_ps for p in parts if p.tof_ps is not None]
        tof_ps = np.concatenate(times) if len(times) == len(parts) else None
        return cls(a, b, time_ms, delayed, parts[0].file, tof_ps=tof_ps)


def checked_events(
    name: object, a: Array, b: Array, time_ms: Array, delayed: Array, tof_ps: Array | None = None
) -> Events:
    """Return events in the readers' types. A value that the cast would change is refused."""
    if len(a) and not np.isfinite([time_ms.min(), time_ms.max()]).all():
        raise InputError(f"{name}: time_ms holds values that are not numbers. Remove these events.")
    return Events(
        whole_numbers(name, "crystal_a", a, MAX_CRYSTALS - 1).astype(np.int32),
        whole_numbers(name, "crystal_b", b, MAX_CRYSTALS - 1).astype(np.int32),
        time_ms.astype(np.float64, copy=False),
        whole_numbers(name, "delayed", delayed, 1).astype(bool),
        tof_ps=tof_ps,
    )


def whole_numbers(name: object, field: str, values: Array, largest: int) -> Array:
    """Return the values after checking that they are whole numbers from 0 to `largest`."""
    fractions = values.dtype.kind == "f" and (values != np.rint(values)).any()
    if len(values) and (fractions or values.min() < 0 or values.max() > largest):
        bad = values[(values != np.rint(values)) | (values < 0) | (values > largest)][0]
        raise InputError(f"{name}: {field} holds {bad}. Give whole numbers from 0 to {largest:,}.")
    return values


def records(
    path: Path, dtype: DTypeLike, chunk_records: int, header_bytes: int = 0
) -> Iterator[Array]:
    """Yield a binary file's records, a chunk at a time."""
    record_bytes = np.dtype(dtype).itemsize
    size = path.stat().st_size - header_bytes
    if size < 0 or size % record_bytes:
        raise InputError(f"{path} ends within a record of {record_bytes} bytes. Copy it again.")
    with path.open("rb") as stream:
        stream.seek(header_bytes)
        while len(chunk := np.fromfile(stream, dtype, chunk_records)):
            yield chunk


def clock_ms(is_mark: Array, marks_ms: Array, before_ms: float) -> Array:
    """Return, for each record of a stream with time marks, the time of the last mark."""
    return np.concatenate([[before_ms], marks_ms])[np.cumsum(is_mark)]
