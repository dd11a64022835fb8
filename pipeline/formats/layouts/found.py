"""What a scan's files say about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

NO_PITCH = (
    "The files do not record the pixel size, so it is taken as 1 mm: lengths are in pixels and "
    "values per pixel. Set geometry.channel_mm for true units."
)
NO_FLAT = (
    "There is no flat field, so the level of the air beside the object stands in. "
    "Set data.flat if you have an air scan."
)
MIRRORED = (
    "The files do not fix the sense of rotation. Check the image against a known feature; "
    "if it is mirrored, reverse the sign of geometry.angle_step_deg or geometry.angles_deg."
)


@dataclass(frozen=True)
class Found:
    """The part of a scan.toml that the files give. Paths are absolute."""

    layout: str
    """The name of the format, for people."""
    tables: Mapping[str, Mapping[str, object]]
    unknown: dict[str, str] = field(default_factory=dict)
    """Dotted keys that the scan cannot run without and only the user knows, each with a hint."""
    notes: list[str] = field(default_factory=list)
    """Assumptions to warn about. Each names the dotted keys that would replace it."""
    modality: Literal["ct", "pet"] = "ct"
    origins: Mapping[str, str] = field(default_factory=dict)
    """Where each dotted key's value was read, as in "SrcToObject in part.xtekct"."""

    def spec(self) -> dict[str, Any]:
        """Return the scan as the tables of a parsed scan.toml."""
        return {"format": 1, "modality": self.modality, **self.tables}
