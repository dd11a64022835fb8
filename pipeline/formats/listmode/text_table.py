"""List mode as CSV or another table of text."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.decoding import open_text
from sinoflow.pipeline.formats.listmode.chunk import Events, checked_events
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.tables import table_chunks

_COLUMNS = ("crystal_a", "crystal_b", "time_ms", "delayed")
_MS_PER = {"time_ms": 1.0, "time_s": 1e3, "time_us": 1e-3, "time_ns": 1e-6, "time_ps": 1e-9}


def matches(path: Path) -> bool:
    """Return whether a file is text."""
    with open_text(path) as stream:
        return "\0" not in stream.read(512)


def read(source: Source, chunk_events: int, _: object) -> Iterator[Events]:
    """Yield the file's events, about `chunk_events` at a time."""
    for table in table_chunks(source.path, min(chunk_events, 2**16)):
        if not table.names and table.values.shape[1] in (2, 3, 4):
            table = replace(table, names=_COLUMNS[: table.values.shape[1]])
        a = table.find("crystal_a", "crystala", "crystal1", "crystal_1")
        b = table.find("crystal_b", "crystalb", "crystal2", "crystal_2")
        time = table.find(*_MS_PER)
        if a is None or b is None:
            raise InputError(
                f"{source} needs columns crystal_a, crystal_b and, for times, time_ms (or time_s); "
                f"it has {', '.join(table.names) or 'no header'}."
            )
        flag = table.find("delayed", "is_delayed", "delay")
        zeros = np.zeros(len(table.values))
        delayed = zeros if flag is None else table.column(flag)
        time_ms = zeros if time is None else table.column(time) * _MS_PER[table.names[time]]
        yield checked_events(source, table.column(a), table.column(b), time_ms, delayed)
