"""What a scan's files say about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from sinoflow.pipeline.formats.facts import Fact

NO_PITCH = (
    "The files do not record the pixel size, so it is taken as 1 mm: lengths are in pixels and "
    "values per pixel. Set geometry.channel_mm for true units."
)
NO_FLAT = (
    "There is no flat field, so the level of the air beside the object stands in. "
    "Set data.flat if you have an air scan."
)
MIRRORED = (
    "The files do not say from which side the pictures are seen. Check the image against a known "
    "feature; if it is mirrored, toggle data.flip_channels and reverse the sign of the angles."
)
ANGLE_STEP = {"geometry.angle_step_deg": "the signed turn from one view to the next"}
CONVENTION = "the format's convention"
#: What every laboratory scanner's layout starts from.
CONE = {
    "geometry.beam": Fact("cone"),
    "geometry.detector": Fact("flat"),
    "geometry.channel_offset": Fact("auto"),
}


@dataclass(frozen=True)
class Found:
    """The part of a scan.toml that the files give. Paths are absolute."""

    layout: str
    """The name of the format, for people."""
    facts: Mapping[str, Fact]
    """By dotted key."""
    unknown: dict[str, str] = field(default_factory=dict)
    """Dotted keys that the scan cannot run without and only the user knows, each with a hint."""
    notes: list[str] = field(default_factory=list)
    """Assumptions to warn about. Each names the dotted keys that would replace it."""
    modality: Literal["ct", "pet"] = "ct"

    @property
    def tables(self) -> dict[str, dict[str, Any]]:
        """The values by table and key, with [data] first."""
        tables: dict[str, dict[str, Any]] = {"data": {}}
        for dotted, fact in self.facts.items():
            name, key = dotted.split(".")
            tables.setdefault(name, {})[key] = fact.value
        return tables

    def spec(self) -> dict[str, Any]:
        """Return the scan as the tables of a parsed scan.toml."""
        return {"format": 1, "modality": self.modality, **self.tables}


def not_applied(file: object, names: list[str], cure: str = "") -> list[str]:
    """Return the note that names a file's settings which no key is given for, if it has any."""
    note = f"{file} sets {', '.join(names)}, which sinoflow does not apply. {cure}"
    return [note.rstrip()] * bool(names)


def axis_estimated(file: object, names: list[str]) -> list[str]:
    """Return the note for a file that gives the axis, in a convention on which readers differ."""
    return [
        f"{file} gives the axis by {', '.join(names)}. It is estimated from the data instead, "
        "unless you set geometry.channel_offset."
    ] * bool(names)
