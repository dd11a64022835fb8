"""A table of a rigid object's poses over time, as a tracker or a registration gives it."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.signals import time_column
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.tables import INDEX_NAMES, NumberTable, read_table
from sinoflow.pipeline.formats.units import degrees_per, mm_per
from sinoflow.pipeline.grid import Array

Motion = Literal["shift", "turn"]
_ROLES: list[tuple[Motion, str]] = [(m, axis) for m in ("shift", "turn") for axis in "xyz"]
_WORDS: dict[Motion, str] = {
    "shift": r"t|d|shift|trans(l|lation)?|pos(ition)?|offset|disp(lacement)?",
    "turn": r"r|turn|rot(ation)?|ang(le)?|theta",
}
_UNITS = {"shift": mm_per, "turn": degrees_per}
_NAMES = "time_s, x_mm, y_mm, z_mm, rx_deg, ry_deg, rz_deg"


@dataclass(frozen=True, eq=False)
class Poses:
    """Where an object is at each of some rising times."""

    time_s: Array
    shifts_mm: Array
    """(time, 3): along x, y and z."""
    turns_deg: Array
    """(time, 3): about the scanner's fixed x, then y, then z axis, through its origin."""


@dataclass(frozen=True)
class _Heading:
    """What a column's name says. What it leaves open is None or empty."""

    motion: Motion | None = None
    axis: str = ""
    unit: str = ""

    def allows(self, motion: Motion, axis: str) -> bool:
        """Return whether the column may hold this shift or turn."""
        return self.motion in (None, motion) and self.axis in ("", axis)


def read_poses(source: Source) -> Poses:
    """Return a table's poses. Columns go by their names if those tell, or else by their order."""
    source.named_files()
    table = read_table(source.path)
    names = table.names or ("",) * table.values.shape[1]
    is_filled = [np.isfinite(column).any() for column in table.values.T]
    used = [
        n
        for n, name in enumerate(names)
        if name not in INDEX_NAMES and (name or (is_filled[n] and not _has_names(table)))
    ]
    if len(used) < 7 and not table.names:
        used = list(range(len(names)))  # an empty column is then named as missing cells
    headings = {n: _heading(names[n]) for n in used}
    named = _by_name(headings)
    others = [n for n in used if n not in named]
    if not others or (not named and len(used) != 7):
        raise InputError(
            f"{source} has {len(used)} columns{_listed(table, used)}. A pose needs seven: a time, "
            f"three shifts and three turns, as in {_NAMES}."
        )
    at, seconds_per = time_column(table, [n for n in others if not headings[n].axis] or others)
    columns = named or [n for n in used if n != at]
    values = []
    for n, (motion, axis) in zip(columns, _ROLES, strict=True):
        unit = headings[n].unit
        if not headings[n].allows(motion, axis) or (unit and not _UNITS[motion](unit)):
            raise InputError(
                f"{source}: the column {names[n]} is taken for the {motion} of the {axis} axis, "
                f"which its name does not fit. Name the columns as in {_NAMES}."
            )
        values.append(table.column(n) * (_UNITS[motion](unit) or 1.0))
    time_s = _rising(table, table.column(at) * seconds_per)
    return Poses(time_s, np.stack(values[:3], axis=1), np.stack(values[3:], axis=1))


def _has_names(table: NumberTable) -> bool:
    """Return whether a pose's columns all have names, so that one without numbers the rows."""
    return sum(map(bool, table.names)) >= 7


def _listed(table: NumberTable, used: list[int]) -> str:
    return f" ({', '.join(table.names[n] for n in used[:12])})" if table.names else ""


def _heading(name: str) -> _Heading:
    """Return the motion, the axis and the unit in a name such as tx, x_cm or rot_z_rad."""
    *words, unit = name.split("_")
    implied = next((motion for motion in _WORDS if _UNITS[motion](unit)), None)
    if not (words and implied):
        words, unit, implied = [*words, unit], "", None
    stem = "".join(words)
    if stem in ("x", "y", "z"):
        return _Heading(implied, stem, unit)
    for motion, word in _WORDS.items():
        if found := re.fullmatch(rf"(?:{word})(?P<after>[xyz])|(?P<before>[xyz])(?:{word})", stem):
            return _Heading(motion, found["after"] or found["before"], unit)
    return _Heading(implied, "", unit)


def _by_name(headings: dict[int, _Heading]) -> list[int]:
    """Return the columns of the shifts and the turns, or none unless each is named just once."""
    found = [
        [n for n, own in headings.items() if (own.motion or "shift", own.axis) == role]
        for role in _ROLES
    ]
    return [own[0] for own in found] if all(len(own) == 1 for own in found) else []


def _rising(table: NumberTable, time_s: Array) -> Array:
    if (is_early := np.diff(time_s) <= 0).any():
        number, text = table.lines[int(is_early.argmax()) + 1]
        raise InputError(
            f"{table.path}, line {number}: the time in {text.strip()[:60]!r} is not after the one "
            "before. Give rising times, in the first column or in one named time_s."
        )
    return time_s
