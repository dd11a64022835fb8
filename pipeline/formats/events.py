"""PET coincidences from any list-mode file."""

from collections.abc import Iterator

from pipeline.formats.limits import reading
from pipeline.formats.listmode import native
from pipeline.formats.listmode.chunk import Events
from pipeline.formats.listmode.native import write_events
from pipeline.formats.source import Source

__all__ = ["Events", "read_events", "write_events"]


def read_events(source: Source, chunk_events: int = 2**21) -> Iterator[Events]:
    """The events in the file's order, about `chunk_events` at a time."""
    source.named_files()
    with reading(source, "list mode"):
        yield from native.read(source, chunk_events)
