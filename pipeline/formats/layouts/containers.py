"""What the layouts share that keep a whole scan in one file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.folders import visible
from sinoflow.pipeline.formats.layouts.found import ANGLE_STEP, NO_FLAT, NO_PITCH, Found
from sinoflow.pipeline.formats.units import mm_per

if TYPE_CHECKING:
    import h5py


def scan_file(path: Path, is_scan: Callable[[Path], bool]) -> Path | None:
    """Return the file itself, or the one file of a folder that passes the test."""
    files = [p for p in (visible(path) if path.is_dir() else [path]) if p.is_file() and is_scan(p)]
    if len(files) > 1:
        names = ", ".join(file.name for file in files[:6])
        raise InputError(f"{path} holds several scans: {names}. Name one of these files.")
    return files[0] if files else None


def first_pitch(items: list["h5py.Dataset | None"]) -> tuple[Fact | None, list[str]]:
    """Return the first of these pixel sizes that has a unit of length, or notes on the others."""
    notes = []
    for item in items:
        if item is not None and (size := abs(hdf5.number_in(item) or 0)):
            if scale := mm_per(hdf5.unit_of(item)):
                return Fact(size * scale, item.name), []
            notes.append(
                f"{item.name} is {size:g} in no known unit, so it is not used as "
                "geometry.channel_mm."
            )
    return None, notes[:1]


def parallel_scan(
    layout: str,
    facts: Mapping[str, Fact],
    pitches: tuple[Fact | None, Fact | None],
    notes: list[str],
) -> Found:
    """Return a synchrotron scan. `pitches` are along the channels, and then along the rows."""
    channel, row = pitches[0] or pitches[1], pitches[1] or pitches[0]
    geometry = {
        "geometry.beam": Fact("parallel"),
        "geometry.detector": Fact("flat"),
        "geometry.channel_mm": channel or Fact(1),
        **({"geometry.row_mm": row} if row else {}),
        "geometry.channel_offset": Fact("auto"),
    }
    notes = notes + [NO_PITCH] * (not channel) + [NO_FLAT] * ("data.flat" not in facts)
    has_angles = "geometry.angles_deg" in facts or "geometry.angle_step_deg" in facts
    flat = facts.get("data.flat", Fact("auto"))
    unknown = {} if has_angles else dict(ANGLE_STEP)
    return Found(layout, {**geometry, **facts, "data.flat": flat}, unknown, notes)
