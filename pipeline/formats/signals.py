"""A signal of breathing or of the heart, as a scan's own file or a table of times holds it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.tables import INDEX_NAMES, NumberTable, read_table
from sinoflow.pipeline.grid import Array

_SECONDS_PER = {
    "": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3,
    "us": 1e-6, "min": 60.0,
}  # fmt: skip
_TIME_WORDS = "timestamp", "times", "time", "triggers", "trigger", "t"


@dataclass(frozen=True, eq=False)
class Signal:
    """Samples in order of time, on the clock of the scan's events."""

    kind: Literal["amplitude", "triggers", "gates"]
    """amplitude: `values` samples a curve, such as a belt's length.
    triggers: each time starts a cycle, and `values` is empty.
    gates: from each time to the next, the events belong to the gate `values`, counted from 0.
    A negative number is no gate."""
    time_s: Array
    values: Array
    origin: str
    """Words for where it was read, such as "the respiratory tags in scan.l"."""


def read_timed(source: Source) -> tuple[Array, Array]:
    """Return a table's rising times in seconds, and its other columns as (time, column).

    The times are in the column that is named so, or else in the first. A column that only numbers
    the rows is left out.
    """
    source.named_files()
    table = read_table(source.path, one_column=True)
    filled = np.flatnonzero(np.isfinite(table.values).any(axis=0)).tolist()
    used = [n for n in filled if not table.names or table.names[n] not in ("", *INDEX_NAMES)]
    at, seconds_per = _time_column(table, used or filled)
    time_s = table.column(at) * seconds_per
    if len(time_s) < 2:
        raise InputError(f"{source} has fewer than two rows. Give a row for each time.")
    if (steps_s := np.diff(time_s)).min() <= 0:
        number, text = table.lines[int(np.argmax(steps_s <= 0)) + 1]
        raise InputError(
            f"{source}, line {number}: the time in {text.strip()[:60]!r} is not after the one "
            "before. Give rising times, in the first column or in one named time_s."
        )
    others = [table.column(n) for n in used if n != at]
    return time_s, np.reshape(others, (len(others), len(time_s))).T


def _time_column(table: NumberTable, used: list[int]) -> tuple[int, float]:
    """Return the column of the times, and the seconds in its unit."""
    if not used:
        raise InputError(f"{table.path} holds no numbers. Give a row for each time.")
    for word, at in ((word, at) for word in _TIME_WORDS for at in used if table.names):
        if word in (words := table.names[at].split("_")) or words[0][: len(word)] == word == "time":
            unit = words[-1].removeprefix(word)
            if unit not in _SECONDS_PER:
                raise InputError(
                    f"{table.path}: the column {table.names[at]} names no known unit of time. "
                    "Name it time_s or time_ms."
                )
            return at, _SECONDS_PER[unit]
    unit = table.names[used[0]].split("_")[-1] if table.names else ""
    return used[0], _SECONDS_PER.get(unit, 1.0)


def read_signal(source: Source) -> Signal:
    """Return the curve in a table of two columns, or the triggers in a table of one."""
    time_s, values = read_timed(source)
    if values.shape[1] > 1:
        raise InputError(
            f"{source} has {values.shape[1]} columns beside its times. Keep the one with the "
            "signal."
        )
    name = source.path.name
    if not values.size:
        return Signal("triggers", time_s, values.ravel(), name)
    curve = values[:, 0]
    if np.isin(curve, (0, 1)).all() and 0 < curve.mean() < 0.25:  # a column of pulses
        return Signal("triggers", time_s[np.diff(curve, prepend=0) > 0], np.empty(0), name)
    return Signal("amplitude", time_s, curve, name)
