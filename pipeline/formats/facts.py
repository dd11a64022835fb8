"""What a scanner's file states about its scan, in the terms of a spec."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Fact:
    """A value that a file states, and where: "'isotope gamma halflife (sec)' in scan.hdr"."""

    value: object
    origin: str


@dataclass(frozen=True)
class Facts:
    """All that a file states besides its measurements. None of it may be dropped in silence."""

    by_key: Mapping[str, Fact] = field(default_factory=dict)
    """Each is the default of a dotted key. A spec that contradicts one draws a warning."""
    unused: tuple[str, ...] = ()
    """A warning for each fact that no key takes."""
