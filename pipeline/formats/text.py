"""Text files, and lists of numbers such as angles."""

from typing import Literal

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.arrays import is_array_file, open_array
from sinoflow.pipeline.formats.decoding import read_text
from sinoflow.pipeline.formats.limits import MAX_LIST_NUMBERS, check_size, reading
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.tables import INDEX_NAMES, NumberTable, read_table
from sinoflow.pipeline.formats.units import degrees_per, mm_per
from sinoflow.pipeline.grid import Array

__all__ = ["NumberTable", "read_numbers", "read_table", "read_text"]

Quantity = Literal["angle", "length"]
_QUANTITIES = {"angle": (degrees_per, "degrees"), "length": (mm_per, "mm")}
_WORDS: dict[Quantity | None, set[str]] = {
    "angle": {"angle", "angles", "theta", "deg", "degrees", "rad", "mrad", "radians"},
    "length": {"z", "height"},
    None: {"ma", "current", "output", "bowtie", "intensity"},
}
_COLUMNS = {"angle": "angle", "length": "z", None: "intensity"}


def scale_of(unit: str, quantity: Quantity | None, name: object) -> float:
    """Return the degrees or millimetres in the unit that a file names. No unit means those."""
    if not (quantity and unit.strip()):
        return 1.0
    convert, usual = _QUANTITIES[quantity]
    if not (scale := convert(unit)):
        raise InputError(f"{name}: {unit[:40]!r} is no known unit of {quantity}. Give {usual}.")
    return scale


def read_numbers(source: Source, quantity: Quantity | None = "angle") -> Array:
    """Return a list of finite float64 numbers, from text or from an array file.

    Angles come in degrees and lengths in mm, whichever unit a header or an attribute names. Where
    an HDF5 image_key says which frames are projections, only their entries are kept.
    """
    source.named_files()
    if not is_array_file(source.path):
        return _from_text(source, quantity)
    array = open_array(source)
    check_size(source, array.shape, MAX_LIST_NUMBERS, "numbers")
    if sum(side > 1 for side in array.shape) > 1:
        raise InputError(f"{source} has shape {array.shape}. Give a list, one number a view.")
    with reading(source, "a list of numbers"):
        values = np.array(array[...], float).ravel()
        if source.inner and hasattr(array, "file") and len(array.shape) == 1:
            with hdf5.open_file(source.path) as file:
                key = hdf5.image_key(file, source.inner)
            values = values if key is None else values[key == 0]
        if hasattr(array, "attrs"):  # of HDF5 or zarr
            values = values * scale_of(hdf5.unit_of(array), quantity, source)
    if not np.isfinite(values).all():
        raise InputError(f"{source}: entry {np.argmin(np.isfinite(values))} is not a number.")
    return values


def _from_text(source: Source, quantity: Quantity | None) -> Array:
    table = read_table(source.path, one_column=True)
    used = [int(k) for k in np.flatnonzero(np.isfinite(table.values).any(axis=0))]
    words = _WORDS[quantity]
    named = [k for k, name in enumerate(table.names) if words & set(name.split("_"))]
    if len(table.values) == 1 and not named:
        return np.concatenate([table.column(k) for k in range(table.values.shape[1])])
    if len(used) == 2 and not named:  # an index and the value
        first = table.values[:, used[0]]
        if first[0] in (0, 1) and (np.diff(first) == 1).all():
            used = used[1:]
    if len(named) != 1 and len(used) != 1:
        table.column(used[0] if used else 0)  # names the line of a stray word, the likelier fault
        raise InputError(
            f"{source} has {len(used)} columns of numbers. Keep one, or name one "
            f"'{_COLUMNS[quantity]}'."
        )
    index = named[0] if len(named) == 1 else used[0]
    if table.names and table.names[index] in INDEX_NAMES:
        raise InputError(
            f"{source} has only a column '{table.names[index]}'. Add the values, or rename it."
        )
    if not (quantity and table.names):
        return table.column(index)
    scales = map(_QUANTITIES[quantity][0], reversed(table.names[index].split("_")))
    return table.column(index) * next(filter(None, scales), 1.0)
