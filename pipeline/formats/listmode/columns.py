"""The names under which tables and HDF5 files keep the columns of events."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.facts import Facts
from sinoflow.pipeline.formats.headers import plain_name
from sinoflow.pipeline.formats.listmode.chunk import Events, checked_events, whole_numbers
from sinoflow.pipeline.formats.listmode.timing import as_tof_ps
from sinoflow.pipeline.formats.units import mm_per, ps_per
from sinoflow.pipeline.grid import Array

_MOST_GATES = 2**15
_MS_PER = {"ms": 1.0, "s": 1e3, "sec": 1e3, "us": 1e-3, "ns": 1e-6, "ps": 1e-9}
# Without case and marks, so that isDelayed, is_delayed and "Is delayed" are one name.
_PATTERNS = {
    "a": r"crystal(id)?[a1]",
    "b": r"crystal(id)?[b2]",
    "time": rf"time(stamp)?({'|'.join(_MS_PER)})",
    "delayed": r"(is)?delay(ed)?(flag)?",
    "prompt": r"(is)?prompt(flag)?",
    "gate": r"gate(id|index|number)?",
}
_HARMLESS = r"tof.*|energy.*|label|index|id|event(id)?|unnamed\d*|"  # these need no warning


def names_crystals(names: Iterable[str]) -> bool:
    """Return whether some columns include both crystals of an event."""
    known = [plain_name(name) for name in names]
    return all(any(re.fullmatch(_PATTERNS[end], name) for name in known) for end in "ab")


@dataclass(frozen=True)
class TofColumn:
    """A column of times of flight. A fault in it only keeps it unread, as a run may not need it."""

    name: str = ""
    ps_per: float | None = None
    """The picoseconds in its unit, or None if it is not read."""
    fault: str = ""
    """Why it is not read, and the cure."""

    @classmethod
    def among(cls, names: Iterable[str]) -> "TofColumn":
        """Return the column that is named for times of flight, best of all with a unit."""
        found = [name for name in names if plain_name(name).startswith("tof")]
        units = {name: plain_name(name).removeprefix("tof") for name in found}
        timed = [n for n in found if ps_per(units[n]) and n.lower() != "tofs"]  # that is a plural
        if not found:
            return cls()
        if not timed:
            cure = "Give the times in a column that is named by their unit, as tof_ps or tof_ns."
            return cls(min(found, key=len), None, f"names no unit of time. {cure}")
        name = min(timed, key=lambda name: units[name] != "ps")
        if sum(units[other] == units[name] for other in timed) > 1:
            return cls(name, None, "is there twice. Remove one.")
        return cls(name, ps_per(units[name]))

    def with_unit(self, stated: str) -> "TofColumn":
        """Return the column after an attribute has stated its unit."""
        scale = ps_per(stated)
        if scale and plain_name(self.name) == "tof":
            return TofColumn(self.name, scale)
        if self.ps_per and (scale or mm_per(stated)) and scale != self.ps_per:
            cure = "Name it by its true unit of time, or correct that attribute."
            return TofColumn(self.name, None, f"has the unit {stated!r}. {cure}")
        return self


@dataclass(frozen=True)
class Columns:
    """A file's own names for the columns that are read, by role, and those of the others."""

    source: object
    used: dict[str, str]
    unread: tuple[str, ...]
    tof: TofColumn = TofColumn()

    @classmethod
    def among(cls, source: object, names: Iterable[str]) -> "Columns":
        """Return the roles of some names, or raise InputError if the crystals have none."""
        names, used = list(names), {}
        for role, pattern in _PATTERNS.items():
            found = [name for name in names if re.fullmatch(pattern, plain_name(name))]
            if len(found) > 1 and (role != "time" or len(set(found)) < len(found)):
                raise InputError(
                    f"{source} has two columns named {' and '.join(found)}. Remove one."
                )
            if found:
                used[role] = min(found, key=lambda name: plain_name(name) != "timems")
        if not names_crystals(used.values()):
            raise InputError(
                f"{source} needs columns crystal_a, crystal_b and, for times, time_ms (or time_s); "
                f"it has {', '.join(names[:12]) or 'no header'}."
            )
        others = [name for name in names if name not in used.values()]
        unread = tuple(name for name in others if not re.fullmatch(_HARMLESS, plain_name(name)))
        return cls(source, used, unread, TofColumn.among(others))

    @property
    def facts(self) -> Facts:
        """Whether there are times of flight, and a warning on the columns that are not read."""
        text = (
            f"{self.source} has columns that are not read: {', '.join(self.unread[:12])}. If one "
            "marks the delayeds, name it delayed; if one holds the times, name it by its unit, "
            "as time_ms or time_s."
        )
        is_unread = bool(self.tof.fault)
        return Facts(
            warnings=(text,) * bool(self.unread),
            has_tof=bool(self.tof.ps_per),
            unread_tof=self.tof.name * is_unread,
            unread_tof_reason=f"{self.source}: {self.tof.name} {self.tof.fault}" * is_unread,
        )

    @property
    def ms_per(self) -> float:
        """The milliseconds in the unit that the times' name gives."""
        return _MS_PER[plain_name(self.used["time"]).removeprefix("time").removeprefix("stamp")]

    def check_unit(self, stated: str) -> None:
        """Refuse times whose attribute states another unit than their name."""
        unit = plain_name(stated).replace("milli", "m").replace("micro", "u").replace("nano", "n")
        unit = re.sub("sec(ond)?s?$", "s", unit.replace("pico", "p"))
        if _MS_PER.get(unit, self.ms_per) != self.ms_per:
            raise InputError(
                f"{self.source}: {self.used['time']} has the unit {stated!r}. Name it time_{unit}, "
                "or correct that attribute."
            )

    def events(self, values: Mapping[str, Array]) -> Events:
        """Return the events of a chunk, given its columns by name."""
        found = {role: values[name] for role, name in self.used.items()}
        time_ms = delayed = np.zeros(len(found["a"]))
        if "time" in found:
            time_ms = found["time"] * np.float64(self.ms_per)
        if "prompt" in found:
            delayed = whole_numbers(self.source, self.used["prompt"], found["prompt"], 1) == 0
        tof_ps = as_tof_ps(values[self.tof.name], self.tof.ps_per) if self.tof.ps_per else None
        return checked_events(
            self.source, found["a"], found["b"], time_ms, found.get("delayed", delayed), tof_ps
        )

    def gates(self, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return a chunk's times in ms, and its gates. All negative ones become −1."""
        name = self.used["gate"]
        if "time" not in self.used:
            raise InputError(
                f"{self.source} has the column {name} but no times, so the gates' durations are "
                "unknown. Add the column time_ms."
            )
        is_none = values[name] < 0
        gates = whole_numbers(self.source, name, np.where(is_none, 0, values[name]), _MOST_GATES)
        return self.events(values).time_ms, np.where(is_none, -1, gates.astype(np.int32))
