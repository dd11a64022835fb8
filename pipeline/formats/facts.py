"""What a scanner's file states about its scan, in the terms of a spec."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Fact:
    """A value for a key, and where it was read, as in "SrcToObject in part.xtekct".

    `sinoflow init` writes every fact. `kind` says what becomes of one beside a user's own spec.
    """

    value: Any
    origin: str = ""
    kind: Literal["named", "default", "limit"] = "named"
    """named: if the spec leaves the key out, the value is not used, and a warning names it.
    default: if the spec leaves the key out, the value is used.
    limit: the key may not exceed the value."""


@dataclass(frozen=True)
class Facts:
    """All that a file states besides its measurements. None of it may be dropped in silence."""

    by_key: Mapping[str, Fact] = field(default_factory=dict)
    """By dotted key."""
    warnings: tuple[str, ...] = ()
    """One for each fact that no key takes, and for each doubt about the file."""
    bed_mm: float | None = None
    """Where a PET scan's bed stood, which must be alike in all its files."""
    has_tof: bool | None = False
    """Whether a PET scan's events come with times of flight. None if they cannot be read."""
    unread_tof: str = ""
    """The name of a column of times of flight that could not be read, if no other was."""
    unread_tof_reason: str = ""
    """Whole sentences that name the file, what is wrong with that column, and the cure."""
