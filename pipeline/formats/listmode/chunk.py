"""A run of coincidences, as every list-mode reader gives them."""

from dataclasses import dataclass

import numpy as np

from pipeline.errors import InputError
from pipeline.formats.limits import MAX_CRYSTALS
from pipeline.grid import Array


@dataclass(frozen=True, eq=False)
class Events:
    """Arrays of one length. Readers give int32 crystals, float64 times and bool flags."""

    crystal_a: Array
    crystal_b: Array
    time_ms: Array
    delayed: Array

    def __len__(self) -> int:
        return len(self.crystal_a)


def checked_events(name: object, a: Array, b: Array, time_ms: Array, delayed: Array) -> Events:
    """Events in the readers' types. A value that the cast would change is refused."""
    if len(a) and not np.isfinite([time_ms.min(), time_ms.max()]).all():
        raise InputError(f"{name}: time_ms holds values that are not numbers. Remove these events.")
    return Events(
        whole_numbers(name, "crystal_a", a, MAX_CRYSTALS - 1).astype(np.int32),
        whole_numbers(name, "crystal_b", b, MAX_CRYSTALS - 1).astype(np.int32),
        time_ms.astype(np.float64, copy=False),
        whole_numbers(name, "delayed", delayed, 1).astype(bool),
    )


def whole_numbers(name: object, field: str, values: Array, largest: int) -> Array:
    fractions = values.dtype.kind == "f" and (values != np.rint(values)).any()
    if len(values) and (fractions or values.min() < 0 or values.max() > largest):
        bad = values[(values != np.rint(values)) | (values < 0) | (values > largest)][0]
        raise InputError(f"{name}: {field} holds {bad}. Give whole numbers from 0 to {largest:,}.")
    return values
