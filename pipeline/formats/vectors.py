"""A file of vectors has a row of 12 numbers for each view of a CT scan, as text or as an array."""

from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.arrays import is_array_file, open_array
from sinoflow.pipeline.formats.limits import MAX_LIST_NUMBERS, check_size, reading
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.tables import INDEX_NAMES, read_table
from sinoflow.pipeline.formats.text import scale_of
from sinoflow.pipeline.formats.units import mm_per
from sinoflow.pipeline.grid import Array

_PARTS = "source", "centre", "channel", "row"


def read_vectors(source: Source) -> Array:
    """Return the file's table in mm, whichever unit its header or its attribute names.

    A first column that counts the views is dropped. The caller checks the shape.
    """
    source.named_files()
    if is_array_file(source.path):
        array = open_array(source)
        check_size(source, array.shape, MAX_LIST_NUMBERS, "numbers")
        with reading(source, "a table of numbers"):
            unit = hdf5.unit_of(array) if hasattr(array, "attrs") else ""
            return np.array(array[...], float) * scale_of(unit, "length", source)
    table = read_table(source.path)
    used = np.flatnonzero(np.isfinite(table.values).any(axis=0)).tolist()
    if len(used) == 13:
        is_named = bool(table.names) and table.names[used[0]] in INDEX_NAMES
        used = used[1:] if is_named or (np.diff(table.values[:, used[0]]) == 1).all() else used
    if not used:
        raise InputError(f"{source} holds no numbers. Give a row of 12 for each view.")
    units = [table.names[k].rpartition("_")[2] if table.names else "" for k in used]
    return np.column_stack(
        [table.column(k) * (mm_per(u) or 1) for k, u in zip(used, units, strict=True)]
    )


def write_vectors(path: Path, vectors: Array, is_cone: bool) -> None:
    """Write (view, 12) vectors as text, which `geometry.vectors` and `numpy.loadtxt` both read."""
    parts = _PARTS if is_cone else ("direction", *_PARTS[1:])
    names = " ".join(f"{part}_{axis}_mm" for part in parts for axis in "xyz")
    np.savetxt(path, vectors.round(12) + 0.0, "%.10g", header=names)
