"""Projections with no geometry: a folder of pictures, a TIFF stack, an array or raw binary."""

import re
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.arrays import is_array_file
from sinoflow.pipeline.formats.folders import IMAGE_SUFFIXES, by_role, files_for, is_zarr, visible
from sinoflow.pipeline.formats.layouts.containers import ANGLE_STEP
from sinoflow.pipeline.formats.layouts.found import NO_FLAT, NO_PITCH, Found
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.stacks import Stack, open_stack
from sinoflow.pipeline.formats.text import read_numbers

_BEAM = '"parallel", "fan" or "cone"'
_RAW = 'the layout of the file, as in {shape = [rows, channels], dtype = "uint16"}'


def describe(path: Path) -> Found:
    """Return what the files' names and sizes show of a scan. The rest is for the user to give."""
    source = Source(str(path))
    is_one = source.path.is_file() or is_zarr(path)
    data: dict[str, object] = {"counts": str(path)}
    first = source.path
    if not is_one:
        files = source.named_files()
        first = files_for("counts", files, source)[0]
        data |= {role: str(path) for role, found in by_role(files).items() if found}
    geometry = {"detector": "flat", "channel_mm": 1, "channel_offset": "auto"}
    unknown, notes = {"geometry.beam": _BEAM}, [NO_PITCH]
    if first.suffix.lower() in IMAGE_SUFFIXES or is_array_file(first):
        stack = open_stack(source)
        if "flat" not in data and _looks_logged(stack):
            data = {"line_integrals": str(path)}
            notes.append("The values are small and least at the edges: taken as line integrals.")
        folder = path if path.is_dir() and not is_one else source.path.parent
        geometry |= _listed_angles(folder, stack.shape[0], notes)
    else:
        unknown["data.raw"] = _RAW
    if "counts" in data and "flat" not in data:
        data["flat"] = "auto"
        notes.append(NO_FLAT)
    if "angles_deg" not in geometry:
        geometry["first_angle_deg"] = 0
        unknown |= ANGLE_STEP
    return Found("plain projections", {"data": data, "geometry": geometry}, unknown, notes)


def _looks_logged(stack: Stack) -> bool:
    frame = stack.read(0, 1)[0]
    edges = frame[:, [0, -1]]
    return bool(stack.dtype.kind == "f" and frame.max() < 50 and np.median(edges) < frame.mean())


def _listed_angles(folder: Path, views: int, notes: list[str]) -> dict[str, object]:
    for file in visible(folder) if folder.is_dir() else []:
        if re.fullmatch(r".*(angle|theta).*\.(txt|csv|npy)|.*\.(raw)?tlt", file.name.lower()):
            try:
                count = len(read_numbers(Source(str(file))))
            except InputError as error:
                notes.append(f"A list of angles was not used: {error}")
                continue
            if count == views:
                notes.append(
                    f"{file.name} is taken as the angles (geometry.angles_deg), in degrees."
                )
                return {"angles_deg": str(file)}
            notes.append(
                f"{file.name} has {count} angles for {views} views, so it is not used as "
                "geometry.angles_deg."
            )
    return {}
