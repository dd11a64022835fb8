"""MATLAB files of the HelTomo toolbox: a struct with `sinogram` and `parameters`."""

from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.layouts.containers import mm_per, scan_file
from sinoflow.pipeline.formats.layouts.found import Found
from sinoflow.pipeline.formats.matlab import read_fields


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

    def length_mm(*names: str) -> float:
        for name in names:
            if (value := fields.get(f"{struct}parameters/{name}")) is not None:
                return float(np.ravel(value[:])[0]) * scale
        raise InputError(f"{scan} has no {struct}parameters.{names[0]}. Add it to the struct.")

    is_cone = len(getattr(fields[f"{struct}sinogram"], "shape", ())) == 3
    source_to_axis_mm = length_mm("distanceSourceOrigin")
    source_to_detector_mm = length_mm("distanceSourceDetector")
    pitch_mm = length_mm("pixelSizePost", "pixelSize")
    data: dict[str, object] = {"line_integrals": f"{scan}:/{struct}sinogram"}
    geometry = {
        "beam": "cone" if is_cone else "fan",
        "detector": "flat",
        "source_to_axis_mm": source_to_axis_mm,
        "source_to_detector_mm": source_to_detector_mm,
        "channel_mm": pitch_mm,
        "row_mm": pitch_mm if is_cone else pitch_mm * source_to_axis_mm / source_to_detector_mm,
        "channel_offset": 0,  # the toolbox centres the axis when it builds the sinogram
        "angles_deg": f"{scan}:/{struct}parameters/angles",
    }
    if is_cone:
        data["flip_rows"] = True
    notes = [f"The file holds {len(structs)} scans; {struct[:-1]} is used."] * (len(structs) > 1)
    return Found("Helsinki MATLAB", {"data": data, "geometry": geometry}, notes=notes)
