"""PET coincidences from any list-mode file."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.listmode import format_of
from sinoflow.pipeline.formats.listmode.chunk import Events
from sinoflow.pipeline.formats.listmode.native import write_events
from sinoflow.pipeline.formats.listmode.numbering import CrystalTable
from sinoflow.pipeline.formats.source import Source

__all__ = ["EventFiles", "Events", "read_events", "write_events"]


def read_events(
    source: Source, chunk_events: int = 2**21, crystals: CrystalTable | None = None
) -> Iterator[Events]:
    """Yield the events in the order of the files, about `chunk_events` at a time.

    `crystals` is the scanner of the spec. Formats that locate their crystals are matched to it, so
    it should always be given; without it they are numbered as `read_crystal_table` numbers them.
    """
    if source.path.is_dir():
        raise InputError(f"{source} is a folder. Name the list-mode file in it, or a pattern.")
    for number, path in enumerate(source.named_files()):
        with reading(path, "list mode"):
            if not (module := format_of(path)):
                raise InputError(
                    f"{path} is not list mode in HDF5, PETSIRD, GATE ROOT, SAFIR, CASToR, Siemens "
                    "or CSV form. If it has a header file, name that."
                )
            for chunk in module.read(source.at(path), chunk_events, crystals):
                yield replace(chunk, file=number)


@dataclass(frozen=True, eq=False)
class EventFiles:
    """The chunks that `read_events` yields, read afresh each time that they are gone through."""

    source: Source
    crystals: CrystalTable | None = None

    def __iter__(self) -> Iterator[Events]:
        return read_events(self.source, crystals=self.crystals)
