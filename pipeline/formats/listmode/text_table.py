"""List mode as CSV or another table of text."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from sinoflow.pipeline.formats.decoding import open_text
from sinoflow.pipeline.formats.facts import Facts
from sinoflow.pipeline.formats.listmode.chunk import Events
from sinoflow.pipeline.formats.listmode.columns import Columns
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.tables import NumberTable, table_chunks
from sinoflow.pipeline.grid import Array

_COLUMNS = ("crystal_a", "crystal_b", "time_ms", "delayed")


def matches(path: Path) -> bool:
    """Return whether a file is text."""
    with open_text(path) as stream:
        return "\0" not in stream.read(512)


def _tables(path: Path, rows: int) -> Iterator[NumberTable]:
    for table in table_chunks(path, rows):
        is_bare = not table.names and table.values.shape[1] in (2, 3, 4)
        yield replace(table, names=_COLUMNS[: table.values.shape[1]]) if is_bare else table


def facts_of(source: Source) -> Facts:
    """Return whether there are times of flight, and a warning on the columns that are not read."""
    return Columns.among(source, next(_tables(source.path, 1)).names).facts


def read(source: Source, chunk_events: int, _: object) -> Iterator[Events]:
    """Yield the file's events, about `chunk_events` at a time."""
    return (columns.events(values) for columns, values in _chunks(source, chunk_events))


def has_gates(source: Source) -> bool:
    """Return whether the file gives each event's gate."""
    return "gate" in Columns.among(source, next(_tables(source.path, 1)).names).used


def gates(source: Source) -> Iterator[tuple[Array, Array]]:
    """Yield the events' times in ms and their gates, a chunk at a time."""
    return (columns.gates(values) for columns, values in _chunks(source, 2**16))


def _chunks(source: Source, chunk_events: int) -> Iterator[tuple[Columns, dict[str, Array]]]:
    for table in _tables(source.path, min(chunk_events, 2**16)):
        columns = Columns.among(source, table.names)
        values = {n: table.column(table.names.index(n)) for n in columns.used.values()}
        if columns.tof.ps_per:
            values[columns.tof.name] = table.values[:, table.names.index(columns.tof.name)]
        yield columns, values
