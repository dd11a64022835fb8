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
    """A warning names it if the spec is silent; it is the key's default; or it caps the key."""


@dataclass(frozen=True)
class Facts:
    """All that a file states besides its measurements. None of it may be dropped in silence."""

    by_key: Mapping[str, Fact] = field(default_factory=dict)
    """By dotted key."""
    warnings: tuple[str, ...] = ()
    """One for each fact that no key takes, and for each doubt about the file."""
