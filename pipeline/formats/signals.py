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
SHORTEST_CYCLE_S = 0.08  # a mouse's heart
WILD = 20  # times a curve's usual range; a value further out is a sensor's code for no value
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


def read_timed(source: Source, has_gaps: bool = False) -> tuple[Array, Array]:
    """Return a table's rising times in seconds, and its other columns as (time, column).

    The times are in the column that is named so, or else in the first. A column that only numbers
    the rows is left out. With `has_gaps`, a value that is no number is NaN.
    """
    source.named_files()
    table = read_table(source.path, one_column=True)
    filled = np.flatnonzero(np.isfinite(table.values).any(axis=0)).tolist()
    used = [n for n in filled if not table.names or table.names[n] not in ("", *INDEX_NAMES)]
    at, seconds_per = time_column(table, used or filled)
    time_s = table.column(at) * seconds_per
    if len(time_s) < 2:
        raise InputError(f"{source} has fewer than two rows. Give a row for each time.")
    if (steps_s := np.diff(time_s)).min() <= 0:
        number, text = table.lines[int(np.argmax(steps_s <= 0)) + 1]
        cure = "Give rising times, in the first column or in one named time_s."
        cure += " One column alone is read as the times of triggers." * (len(used) == 1)
        raise InputError(
            f"{source}, line {number}: the time in {text.strip()[:60]!r} is not after the one "
            f"before. {cure}"
        )
    others = [table.values[:, n] if has_gaps else table.column(n) for n in used if n != at]
    return time_s, np.reshape(others, (len(others), len(time_s))).T


def time_column(table: NumberTable, used: list[int]) -> tuple[int, float]:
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
    """Return the curve or the triggers in a table. A sensor's dropouts are left out as gaps."""
    time_s, values = read_timed(source, has_gaps=True)
    name, is_known = source.path.name, np.isfinite(values).all(axis=1)
    curves = [column for column in values.T if not _describes_triggers(time_s, column)]
    if len(curves) > 1:
        raise InputError(
            f"{source} has {values.shape[1]} columns beside its times. Keep the one with the "
            "signal."
        )
    if not curves:
        return Signal("triggers", time_s, np.empty(0), name)
    if is_known.mean() < 0.5:
        raise InputError(
            f"{source}: most rows have no number beside their time. Check its columns."
        )
    time_s, curve = time_s[is_known], curves[0][is_known]
    if (starts := _pulse_starts(curve)) is not None:
        return Signal("triggers", time_s[starts], np.empty(0), name)
    if (np.diff(curve) > 0).all():
        raise InputError(
            f"{source}: the column beside its times only rises, so it is no signal. If the times "
            "are triggers, remove it."
        )
    low, middle, high = np.percentile(curve, [15, 50, 85])
    is_sound = abs(curve - middle) <= (WILD * (high - low) or np.inf)
    return Signal("amplitude", time_s[is_sound], curve[is_sound], name)


def _describes_triggers(time_s: Array, column: Array) -> bool:
    """Return whether a column numbers the rows, marks them all alike, or gives their intervals."""
    steps_s = np.diff(time_s)
    if (np.diff(column) == 1).all():
        return True
    if np.median(steps_s) < SHORTEST_CYCLE_S:
        return False
    is_mark = (column == column[0]).all() and (column[0] == 1 or steps_s.std() > 1e-3)
    return bool(is_mark) or any(
        np.isclose(own * seconds_per, steps_s, rtol=0.05).mean() > 0.8
        for own in (column[1:], column[:-1])
        for seconds_per in (1, 1e-3)
    )


def _pulse_starts(curve: Array) -> Array | None:
    """Return the samples at which short pulses leave a steady level, if that is all a curve does.

    Pulses on a level with noise must also be regular, since a sensor's dropouts look the same.
    """
    away = abs(curve - np.median(curve))
    is_pulse = away > away.max() / 2
    starts = np.flatnonzero(np.diff(is_pulse, prepend=False) & is_pulse)
    if len(starts) < 2 or is_pulse.mean() >= 0.25 or np.percentile(away, 70) > away.max() / 20:
        return None
    lengths = np.diff(starts)
    is_regular = len(starts) > 4 and np.median(abs(lengths / np.median(lengths) - 1)) < 0.15
    is_sharp = np.count_nonzero(abs(away / away.max() - 0.5) < 0.25) < len(starts)
    return starts if len(np.unique(curve)) == 2 or (is_regular and is_sharp) else None
