"""Projections with no geometry: a folder of pictures, a TIFF stack, an array or raw binary."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import metaimage
from sinoflow.pipeline.formats.arrays import is_array_file, open_array
from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.folders import IMAGE_SUFFIXES, by_role, files_for, is_zarr, visible
from sinoflow.pipeline.formats.layouts.found import ANGLE_STEP, NO_FLAT, NO_PITCH, Found
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.stacks import Stack, open_stack, open_with_axes
from sinoflow.pipeline.formats.text import read_numbers

_BEAM = '"parallel", "fan" or "cone"'
_RAW = 'the layout of the file, as in {shape = [rows, channels], dtype = "uint16"}'
_MATLAB = (
    "The array is taken to have its views first. MATLAB's radon and most toolboxes keep them last: "
    'then set data.axes = ["channel", "view"].'
)


def describe(path: Path) -> Found:
    """Return what the files' names and sizes show of a scan. The rest is for the user to give."""
    source = Source(str(path))
    is_one = source.path.is_file() or is_zarr(path)
    facts, first = {"data.counts": Fact(str(path))}, source.path
    if not is_one:
        files = source.named_files()
        first = files_for("counts", files, source)[0]
        roles = [role for role, found in by_role(files).items() if found]
        facts |= {f"data.{role}": Fact(str(path), "the files' names") for role in roles}
    if first.is_file() and not first.stat().st_size:
        raise InputError(f"{first} is empty. Copy or export it again.")
    facts |= {
        "geometry.detector": Fact("flat"),
        "geometry.channel_mm": Fact(1),
        "geometry.channel_offset": Fact("auto"),
    }
    unknown, notes = {"geometry.beam": _BEAM}, [NO_PITCH]
    if first.suffix.lower() in (*IMAGE_SUFFIXES, *metaimage.SUFFIXES) or is_array_file(first):
        stack = open_stack(source, name="views")  # they may be line integrals, with empty chunks
        facts |= stack.facts.by_key
        notes = [] if "geometry.channel_mm" in stack.facts.by_key else notes
        folder = path if path.is_dir() and not is_one else source.path.parent
        facts |= _listed_angles(folder, stack, _is_matrix(source), notes)
        if axes := facts.get("data.axes"):
            stack = open_with_axes(source, axes.value)
        elif first.suffix.lower() == ".mat" and "geometry.angles_deg" not in facts:
            notes.append(_MATLAB)
        if "data.flat" not in facts and _looks_logged(stack):
            facts = {"data.line_integrals": Fact(str(path))} | facts
            facts = {
                key: fact for key, fact in facts.items() if key not in ("data.counts", "data.dark")
            }
            notes.append("The values are small and least at the edges: taken as line integrals.")
    else:
        unknown["data.raw"] = _RAW
    if "data.counts" in facts and "data.flat" not in facts:
        facts["data.flat"] = Fact("auto")
        notes.append(NO_FLAT)
    if "geometry.angles_deg" not in facts:
        facts["geometry.first_angle_deg"] = Fact(0)
        unknown |= ANGLE_STEP
    return Found("plain projections", facts, unknown, notes)


def _looks_logged(stack: Stack) -> bool:
    frame = stack.read(0, 1)[0]
    edges = frame[:, [0, -1]]
    return bool(stack.dtype.kind == "f" and frame.max() < 50 and np.median(edges) < frame.mean())


def _is_matrix(source: Source) -> bool:
    with suppress(InputError):
        return is_array_file(source.path) and len(open_array(source).shape) == 2
    return False


def _listed_angles(
    folder: Path, stack: Stack, is_matrix: bool, notes: list[str]
) -> dict[str, Fact]:
    """Return a list of angles that fits the views, or the columns of a matrix."""
    views, _, channels = stack.shape
    for file in visible(folder) if folder.is_dir() else []:
        if re.fullmatch(r".*(angle|theta).*\.(txt|csv|npy)|.*\.(raw)?tlt", file.name.lower()):
            try:
                count = len(read_numbers(Source(str(file))))
            except InputError as error:
                notes.append(f"A list of angles was not used: {error}")
                continue
            if count == views or (is_matrix and count == channels):
                notes.append(f"{file.name} is taken as the angles (geometry.angles_deg).")
                axes = Fact(["channel", "view"], f"the number of angles in {file.name}")
                return {"geometry.angles_deg": Fact(str(file))} | (
                    {} if count == views else {"data.axes": axes}
                )
            notes.append(
                f"{file.name} has {count} angles for {views} views, so it is not used as "
                "geometry.angles_deg."
            )
    return {}
