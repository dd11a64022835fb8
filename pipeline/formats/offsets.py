"""A scanner's calibration in time: the picoseconds by which each crystal is late."""

from contextlib import suppress

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.arrays import is_array_file, open_array
from sinoflow.pipeline.formats.limits import MAX_LIST_NUMBERS, check_size, reading
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.tables import INDEX_NAMES, NumberTable, read_table
from sinoflow.pipeline.formats.units import ps_per
from sinoflow.pipeline.grid import Array

_CRYSTAL_WORDS = "crystal", "det"  # how the name of a column of crystals starts
_OFFSET_WORDS = "offset", "delay"
_CURE = "Give one value for each crystal, or two columns crystal, offset_ps."


def read_crystal_offsets(source: Source, crystals: int) -> Array:
    """Return the picoseconds by which each crystal is late, as float64.

    The file has one value for each crystal, or pairs of a crystal and its offset. A crystal that
    is in no pair has 0.
    """
    source.named_files()
    read = _from_array if is_array_file(source.path) else _from_text
    numbers, offsets_ps, places = read(source, crystals)
    if numbers is None:
        if len(offsets_ps) != crystals:
            raise InputError(
                f"{source} has {len(offsets_ps):,} values, but the scanner has {crystals:,} "
                f"crystals. {_CURE}"
            )
        return offsets_ps
    if (is_wrong := (numbers != np.rint(numbers)) | (numbers < 0) | (numbers >= crystals)).any():
        at = int(is_wrong.argmax())
        raise InputError(
            f"{source}, {places[at]}: there is no crystal {numbers[at]:.10g}. Give whole numbers "
            f"from 0 to {crystals - 1:,}."
        )
    firsts = np.unique(numbers, return_index=True)[1]
    if len(firsts) < len(numbers):
        at = int(np.setdiff1d(np.arange(len(numbers)), firsts)[0])
        raise InputError(
            f"{source}, {places[at]}: crystal {numbers[at]:.0f} is listed again. Keep one offset "
            "for each crystal."
        )
    return np.bincount(numbers.astype(np.int64), offsets_ps, crystals)


def _from_array(source: Source, crystals: int) -> tuple[Array | None, Array, list[str]]:
    """Return the crystals if they are listed, the offsets in ps, and where each pair stands."""
    array = open_array(source)
    check_size(source, array.shape, MAX_LIST_NUMBERS, "numbers")
    with reading(source, "a list of numbers"):
        values = np.atleast_1d(np.array(array[...], float))
        unit = hdf5.unit_of(array).strip() if hasattr(array, "attrs") else ""
    if not (scale := ps_per(unit or "ps")):
        raise InputError(f"{source}: {unit[:40]!r} is no known unit of time. Give ps.")
    if not np.isfinite(values).all():
        at = np.argwhere(~np.isfinite(values))[0].tolist()
        raise InputError(f"{source}: entry {at} is not a number. Give 0 for an unknown offset.")
    if values.ndim == 2 and values.shape[1] == 2:
        return values[:, 0], values[:, 1] * scale, [f"row {n}" for n in range(len(values))]
    if sum(side > 1 for side in values.shape) > 1:
        raise InputError(f"{source} has shape {values.shape}, for {crystals:,} crystals. {_CURE}")
    return None, values.ravel() * scale, []


def _from_text(source: Source, crystals: int) -> tuple[Array | None, Array, list[str]]:
    """Return the crystals if they are listed, the offsets in ps, and where each pair stands."""
    table = _table(source, crystals)
    rows, width = table.values.shape
    names = table.names or ("",) * width
    if rows == 1 and width > 2 and not table.names:
        return None, np.concatenate([table.column(n) for n in range(width)]), []
    offsets = [n for n, name in enumerate(names) if any(word in name for word in _OFFSET_WORDS)]
    others = [n for n in range(width) if n not in offsets]
    listing = [n for n in others if names[n].startswith(_CRYSTAL_WORDS)]
    listing = listing or [n for n in others if names[n] in INDEX_NAMES]
    if width == 2 and len(offsets) + len(listing) < 2:  # what has no name is the other
        listing = listing or others[:1]
        offsets = [1 - listing[0]]
    elif width == 1 and not listing:
        offsets = [0]
    if len(offsets) != 1 or len(listing) != (width > 1):
        has = f"the columns {', '.join(names[:12])}" if table.names else f"{width} columns"
        raise InputError(f"{source} has {has}. {_CURE}")
    scales = map(ps_per, reversed(names[offsets[0]].split("_")))
    offsets_ps = table.column(offsets[0]) * next(filter(None, scales), 1.0)
    numbers = table.column(listing[0]) if listing else None
    return numbers, offsets_ps, [f"line {number}" for number, _ in table.lines]


def _table(source: Source, crystals: int) -> NumberTable:
    """Return the table. A line such as 12,5 is one value if there is a line for each crystal.

    It is a pair all the same if the lines start with each crystal's number.
    """
    with suppress(InputError):  # what is wrong in both readings is told by the second
        table = read_table(source.path, one_column=True)
        starts = np.sort(np.floor(table.values[:, 0]))
        is_listing = np.array_equal(starts, np.arange(crystals))
        if table.names or (len(table.values) == crystals and not is_listing):
            return table
    return read_table(source.path)
