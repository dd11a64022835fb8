"""MATLAB files of the HelTomo toolbox: a struct with `sinogram` and `parameters`."""

from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.layouts.containers import scan_file
from sinoflow.pipeline.formats.layouts.found import CONVENTION, Found
from sinoflow.pipeline.formats.matlab import read_fields
from sinoflow.pipeline.formats.units import mm_per


def describe(path: Path) -> Found | None:
    """Return the scan that a HelTomo file describes, or None if the path holds none."""
    if not (scan := scan_file(path, lambda file: file.suffix.lower() == ".mat")):
        return None
    fields = read_fields(scan)
    structs = [name.rpartition("parameters/")[0] for name in fields if "parameters/angles" in name]
    structs = [name for name in dict.fromkeys(structs) if f"{name}sinogram" in fields]
    if not structs:
        return None
    struct = structs[0]
    unit = str(fields.get(f"{struct}parameters/distanceUnit", "mm"))
    if not (scale := mm_per(unit)):
        raise InputError(f"{scan}: distanceUnit is {unit!r}. Give lengths in mm.")

    def length(*names: str) -> Fact:
        for name in names:
            if (value := fields.get(f"{struct}parameters/{name}")) is not None:
                return Fact(float(np.ravel(value[:])[0]) * scale, f"parameters.{name}")
        raise InputError(f"{scan} has no {struct}parameters.{names[0]}. Add it to the struct.")

    is_cone = len(getattr(fields[f"{struct}sinogram"], "shape", ())) == 3
    to_axis, to_detector = length("distanceSourceOrigin"), length("distanceSourceDetector")
    pitch = length("pixelSizePost", "pixelSize")
    at_axis = Fact(pitch.value * to_axis.value / to_detector.value, "the pitch at the axis")
    facts = {
        "data.line_integrals": Fact(f"{scan}:/{struct}sinogram"),
        "geometry.beam": Fact("cone" if is_cone else "fan"),
        "geometry.detector": Fact("flat"),
        "geometry.source_to_axis_mm": to_axis,
        "geometry.source_to_detector_mm": to_detector,
        "geometry.channel_mm": pitch,
        "geometry.row_mm": pitch if is_cone else at_axis,
        "geometry.channel_offset": Fact(0, "the toolbox, which centres the axis"),
        "geometry.angles_deg": Fact(f"{scan}:/{struct}parameters/angles"),
    }
    if is_cone:
        facts["data.flip_rows"] = Fact(True, CONVENTION)
    notes = [f"The file holds {len(structs)} scans; {struct[:-1]} is used."] * (len(structs) > 1)
    return Found("Helsinki MATLAB", facts, notes=notes)
