"""A PET scanner as a table with one row for each crystal."""

from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.listmode import format_of
from sinoflow.pipeline.formats.listmode.crystal_text import read_crystal_text
from sinoflow.pipeline.formats.listmode.numbering import CrystalTable
from sinoflow.pipeline.formats.source import Source

__all__ = ["CrystalTable", "read_crystal_table"]


def read_crystal_table(source: Source) -> CrystalTable:
    """Return the crystals of a text table, or of a list-mode file that describes its scanner."""
    path = source.named_files()[0]
    with reading(source, "a scanner"):
        if own_crystals := getattr(format_of(path), "own_crystals", None):
            return own_crystals(path)[0]
    return read_crystal_text(path)
