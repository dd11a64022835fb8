"""A file of vectors has a row of 12 numbers for each view of a CT scan, as text or as an array."""

import re
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import hdf5, rtk
from sinoflow.pipeline.formats.arrays import is_array_file, open_array
from sinoflow.pipeline.formats.limits import MAX_LIST_NUMBERS, check_size, reading
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.tables import INDEX_NAMES, NumberTable, read_table
from sinoflow.pipeline.formats.text import scale_of
from sinoflow.pipeline.formats.units import mm_per
from sinoflow.pipeline.grid import Array

_PARTS = "source", "centre", "channel", "row"
# The names of the four triples, without their axis and their marks: ours, and ASTRA's.
_NAMES = (
    "source|src|s|direction|dir|ray",
    "(detector|det)?cent(re|er)|detector|det|d",
    "(detector|det)?(channel|u)",
    "(detector|det)?(row|v)",
)


def read_vectors(source: Source) -> Array:
    """Return the file's table in mm, whichever unit its header or its attribute names.

    A column that counts the views is dropped. The file may also be RTK's geometry. The caller
    checks the shape.
    """
    source.named_files()
    if rtk.is_geometry(source.path):
        stated, image = rtk.open_geometry(source)
        return stated.vectors(image)
    if is_array_file(source.path):
        array = open_array(source)
        check_size(source, array.shape, MAX_LIST_NUMBERS, "numbers")
        with reading(source, "a table of numbers"):
            unit = hdf5.unit_of(array) if hasattr(array, "attrs") else ""
            values = np.array(array[...], float)
            if values.shape[1:] == (13,) and _counts_up(values[:, 0]):
                values = values[:, 1:]
            return values * scale_of(unit, "length", source)
    table = _without_column_numbers(read_table(source.path))
    used = _by_name(table) or _by_place(table)
    scales = [mm_per(table.names[k].rpartition("_")[2]) if table.names else 1 for k in used]
    return np.column_stack([table.column(k) * (s or 1) for k, s in zip(used, scales, strict=True)])


def _counts_up(values: Array) -> bool:
    return bool((np.diff(values) == 1).all())


def _without_column_numbers(table: NumberTable) -> NumberTable:
    """Drop a header that only numbers the columns, as pandas writes it. It could be no pose."""
    first = table.values[0, -12:]
    if len(table.values) > 1 and len(first) == 12 and _counts_up(first):
        return NumberTable(table.path, (), table.values[1:], table.lines[1:])
    return table


def _by_name(table: NumberTable) -> list[int]:
    """Return the 12 columns in their order if the header names them all, and else none."""
    words = [name.split("_") for name in table.names]
    bare = ["".join(own[:-1] if mm_per(own[-1]) else own) for own in words]
    found = [
        [k for k, name in enumerate(bare) if re.fullmatch(f"({part}){axis}|{axis}({part})", name)]
        for part in _NAMES
        for axis in "xyz"
    ]
    if all(len(columns) == 1 for columns in found):
        return [columns[0] for columns in found]
    if sum(map(bool, found)) > 9:  # all four triples are named, so the names are meant
        place = next(n for n, columns in enumerate(found) if len(columns) != 1)
        raise InputError(
            f"{table.path} has {len(found[place])} columns for {_PARTS[place // 3]}_"
            f"{'xyz'[place % 3]}. Give each of the 12 numbers one column."
        )
    return []


def _by_place(table: NumberTable) -> list[int]:
    """Return the columns of numbers, without one that counts the views."""
    has_numbers = np.isfinite(table.values).any(axis=0)
    used = np.flatnonzero(has_numbers).tolist()
    used = [k for k in used if not (table.names and table.names[k] in INDEX_NAMES)]
    if not used:
        raise InputError(f"{table.path} holds no vectors. Give a row of 12 numbers for each view.")
    is_counted = _counts_up(table.values[:, used[0]])
    if is_counted and len(used) == 13:
        return used[1:]
    if is_counted or len(used) < 12:  # a column without numbers may be one of the 12
        for index in np.flatnonzero(~has_numbers).tolist():
            table.column(index)  # it names the first cell
    return used


def check_detector(source: Source, is_cone: bool, rows: int, channels: int, name: str) -> None:
    """Refuse RTK's geometry for another beam or detector than its own. `name` is for errors."""
    if not rtk.is_geometry(source.path):
        return
    stated, image = rtk.open_geometry(source)
    if stated.is_cone != is_cone:
        beam = "cone" if stated.is_cone else "parallel"
        raise InputError(f'{name} describes a {beam} beam. Set geometry.beam = "{beam}".')
    if image.size[:2] != (channels, rows):
        raise InputError(
            f"{name} is for the {image.size[1]} rows and {image.size[0]} channels of "
            f"{image.header.path.name}, but the frames have {rows} and {channels}. Give that file "
            "as the projections, without data.axes or data.transpose."
        )


def write_vectors(path: Path, vectors: Array, is_cone: bool) -> None:
    """Write (view, 12) vectors as text, which `geometry.vectors` and `numpy.loadtxt` both read."""
    parts = _PARTS if is_cone else ("direction", *_PARTS[1:])
    names = " ".join(f"{part}_{axis}_mm" for part in parts for axis in "xyz")
    np.savetxt(path, vectors.round(12) + 0.0, "%.10g", header=names)
