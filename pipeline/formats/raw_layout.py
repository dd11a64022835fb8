"""The `raw` entry of [data]: how a file with no header of its own is laid out."""

from typing import Annotated, Literal

from pydantic import Field

from sinoflow.pipeline.table import Count, Table


class RawLayout(Table):
    """Frames of plain numbers, row after row, in one file or in many."""

    shape: tuple[Count, Count] | tuple[Count, Count, Count]
    """(row, channel), or (view, row, channel) to have the number of views checked."""
    dtype: Literal[
        "uint8", "uint16", "uint32", "uint64", "int8", "int16", "int32", "int64",
        "float16", "float32", "float64",
    ] = "uint16"  # fmt: skip
    """The type of one pixel."""
    byte_order: Literal["little", "big"] = "little"
    """Which end of a number comes first."""
    header_bytes: Annotated[int, Field(ge=0)] = 0
    """Skipped at the start of each file."""
