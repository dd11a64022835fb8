"""Finds the chunks that a zarr array lacks, which the library reads as its fill value."""

import math
from itertools import product
from pathlib import Path
from typing import Any

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.facts import Facts
from sinoflow.pipeline.formats.folders import data_files

_CURE = "Copy the whole folder again, or save it with write_empty_chunks=True."


def check_chunks(name: object, top: Path, array: Any, may_be_zero: bool) -> Facts:
    """Refuse raw data that lack a chunk, or warn of it if zeros could be their true values.

    Zarr does not write a chunk that holds only the fill value, so a lost one looks like that.
    """
    fill = array.fill_value or 0
    if math.isnan(fill):  # such rays get no weight
        return Facts()
    folder, sides = top / array.path, array.shards or array.chunks
    grid = [-(-size // side) for size, side in zip(array.shape, sides, strict=True)]
    names = {file.relative_to(folder).as_posix() for file in data_files(folder)}
    present = {key for key in names if key[0] == "c" or key[0].isdigit()}
    # Of the first chunks, one more than are present, one must be missing if any is.
    firsts = product(*(range(min(count, len(present) + 1)) for count in grid))
    keys = map(array.metadata.encode_chunk_key, firsts)
    missing = next((key for key in keys if key not in present), None)
    if missing is None or (not present and (may_be_zero or fill)):
        return Facts()
    lack = f"{name} lacks some of its {math.prod(grid):,} chunks, such as {missing}."
    lack += f" They read as {fill:g}."
    if may_be_zero or fill:
        return Facts(warnings=(f"{lack} That is right only if they held nothing else. {_CURE}",))
    raise InputError(f"{lack} {_CURE}")
