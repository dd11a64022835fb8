"""Text files, and lists of numbers such as angles."""

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.arrays import is_array_file, open_array
from sinoflow.pipeline.formats.decoding import read_text
from sinoflow.pipeline.formats.limits import MAX_LIST_NUMBERS, check_size, reading
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.tables import NumberTable, read_table
from sinoflow.pipeline.grid import Array

__all__ = ["NumberTable", "read_numbers", "read_table", "read_text"]

_ANGLE_WORDS = {"angle", "angles", "theta", "deg", "degrees"}
_INDEX_WORDS = {"view", "index", "frame", "id"}


def read_numbers(source: Source) -> Array:
    """Return a list of finite float64 numbers, from text or from an array file.

    A list whose header or attribute says radians is given in degrees. Where an HDF5 image_key says
    which frames are projections, only their entries are kept.
    """
    source.named_files()
    if not is_array_file(source.path):
        return _from_text(source)
    array = open_array(source)
    check_size(source, array.shape, MAX_LIST_NUMBERS, "numbers")
    if sum(side > 1 for side in array.shape) > 1:
        raise InputError(f"{source} has shape {array.shape}. Give a list, one number a view.")
    with reading(source, "a list of numbers"):
        values = np.array(array[...], float).ravel()
        if (
            source.inner
            and hasattr(array, "file")
            and hasattr(array, "attrs")
            and len(array.shape) == 1
        ):
            with hdf5.open_file(source.path) as file:
                key = hdf5.image_key(file, source.inner)
            values = values if key is None else values[key == 0]
            if hdf5.text_of(array.attrs.get("units", "")).lower().startswith("rad"):
                values = np.degrees(values)
    if not np.isfinite(values).all():
        raise InputError(f"{source}: entry {np.argmin(np.isfinite(values))} is not a number.")
    return values


def _from_text(source: Source) -> Array:
    table = read_table(source.path, one_column=True)
    used = [int(k) for k in np.flatnonzero(np.isfinite(table.values).any(axis=0))]
    named = [k for k, name in enumerate(table.names) if _ANGLE_WORDS & set(name.split("_"))]
    if len(table.values) == 1 and not named:
        return np.concatenate([table.column(k) for k in range(table.values.shape[1])])
    if len(used) == 2 and not named:  # an index and the value
        first = table.values[:, used[0]]
        if first[0] in (0, 1) and (np.diff(first) == 1).all():
            used = used[1:]
    if len(named) != 1 and len(used) != 1:
        table.column(used[0] if used else 0)  # names the line of a stray word, the likelier fault
        raise InputError(
            f"{source} has {len(used)} columns of numbers. Keep one, or name one 'angle'."
        )
    index = named[0] if len(named) == 1 else used[0]
    if table.names and table.names[index] in _INDEX_WORDS:
        raise InputError(
            f"{source} has only a column '{table.names[index]}'. Add the values, or rename it."
        )
    in_radians = table.names and table.names[index].endswith(("_rad", "radians"))
    return np.degrees(table.column(index)) if in_radians else table.column(index)
