"""Reads a PET scanner from a text table with one row for each crystal."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.limits import MAX_CRYSTALS, check_size
from sinoflow.pipeline.formats.listmode.chunk import whole_numbers
from sinoflow.pipeline.formats.listmode.numbering import CrystalTable
from sinoflow.pipeline.formats.tables import NumberTable, read_table
from sinoflow.pipeline.grid import Array

_MM_PER = {"": 1.0, "_mm": 1.0, "_cm": 10.0, "_m": 1000.0}
_INDICES = {  # slowest first, as crystals are numbered
    "array": ("array",),
    "layer": ("layer", "doi"),
    "ring": ("ring", "axial"),
    "around": ("det", "detector", "around", "k", "tangential", "transaxial"),
}
_UNNAMED = {
    3: ("x", "y", "z"),
    4: ("crystal", "x", "y", "z"),
    5: ("ring", "det", "x", "y", "z"),
    6: ("ring", "det", "layer", "x", "y", "z"),
}


def read_crystal_text(path: Path) -> CrystalTable:
    """Return the crystals, ordered by a `crystal` column, by array, layer, ring and det, or not."""
    return crystals_in(read_table(path))


def crystals_in(table: NumberTable) -> CrystalTable:
    """Return the crystals of a table of numbers, as `read_crystal_text` does."""
    path = table.path
    check_size(path, [len(table.values)], MAX_CRYSTALS, "crystals")
    if not table.names:
        table = replace(table, names=_UNNAMED.get(table.values.shape[1], ()))
    positions_mm = _lengths_mm(table, ("x", "pos_x"), ("y", "pos_y"), ("z", "pos_z"))
    if positions_mm is None:
        raise InputError(
            f"{path} needs columns named x, y and z, in mm; it has {', '.join(table.names)}."
        )
    size_mm = _lengths_mm(table, ("width", "size_around"), ("height", "size_z"), ("depth",))
    if size_mm is not None and size_mm.min() <= 0:
        raise InputError(f"{path}: a crystal's width, height and depth must be above 0.")
    indices = {k: v for k, names in _INDICES.items() if (v := _index(table, names)) is not None}
    order = _order(table, indices)
    return CrystalTable(
        positions_mm[order],
        size_mm=None if size_mm is None else size_mm[order],
        **{name: values[order] for name, values in indices.items()},
    )


def _lengths_mm(table: NumberTable, *axes: tuple[str, ...]) -> Array | None:
    columns = []
    for names in axes:
        for unit, scale in _MM_PER.items():
            if (index := table.find(*(name + unit for name in names))) is not None:
                columns.append(table.column(index) * scale)
                break
    return np.stack(columns, axis=1) if len(columns) == len(axes) else None


def _index(table: NumberTable, names: tuple[str, ...]) -> Array | None:
    index = table.find(*(name + end for name in names for end in ("", "_id", "id", "_index")))
    if index is None:
        return None
    values = whole_numbers(table.path, table.names[index], table.column(index), MAX_CRYSTALS)
    return values.astype(np.int32)


def _order(table: NumberTable, indices: dict[str, Array]) -> Array:
    count = len(table.values)
    numbers = _index(table, ("crystal", "id", "number"))
    if numbers is not None and "ring" in indices and len(np.unique(numbers)) < count:
        indices.setdefault("around", numbers)  # counted within each ring
    elif numbers is not None:
        if not np.array_equal(np.sort(numbers), np.arange(count)):
            raise InputError(
                f"{table.path}: its {count:,} crystals are numbered {numbers.min()} to "
                f"{numbers.max()}. Number them from 0, each once."
            )
        return np.argsort(numbers)
    if "around" not in indices:
        return np.arange(count)
    keys = np.stack(list(indices.values()))
    order = np.lexsort(keys[::-1])
    if (repeated := ~np.diff(keys[:, order]).any(axis=0)).any():
        number, text = table.lines[order[repeated.argmax() + 1]]
        raise InputError(f"{table.path}, line {number}: {text!r} repeats a crystal. Remove it.")
    return np.asarray(order)
