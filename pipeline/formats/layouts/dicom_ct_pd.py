"""The geometry of a DICOM-CT-PD series.

Its angle φ starts at 12 o'clock and grows counter-clockwise seen from the table, so θ = 180° − φ.
Detector elements count from 1, and rows against z.
"""

from pathlib import Path
from typing import Any

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.ctpd import View, read_view, read_views
from sinoflow.pipeline.formats.folders import is_dicom, is_zarr
from sinoflow.pipeline.formats.layouts.found import Found
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

_DETECTORS = {"CYLINDRICAL": "curved", "FLAT": "flat"}
_FIXED = ("radius_mm", "source_to_detector_mm", "central_element", "rows", "channels")


def describe(path: Path) -> Found | None:
    """Return the scan that a DICOM-CT-PD series describes, or None if the path holds none."""
    files = Source(str(path)).named_files()
    if is_zarr(path) or not is_dicom(files[0]):
        return None
    if path.is_file():
        raise InputError(f"{path} is one DICOM file. Give the folder of the whole series.")
    first = read_view(files[0])
    central_channel, central_row = first["central_element"]
    if (shape := first.tags.get("shape", "CYLINDRICAL")) not in _DETECTORS:
        raise InputError(f"{first.path} has a {shape} detector. Only flat and curved are modelled.")
    views = read_views(path, files)
    for name in _FIXED:
        if np.ptp(_each(views, name), axis=0).max() > 1e-3:
            raise InputError(f"{path}: {name} changes between views. Give one scan's files.")
    geometry = {
        "beam": "cone",
        "detector": _DETECTORS[shape],
        "source_to_axis_mm": _plain(first["radius_mm"]),
        "source_to_detector_mm": _plain(first["source_to_detector_mm"]),
        "channel_mm": _plain(first["channel_mm"]),
        "row_mm": _plain(first["row_mm"]),
        "channel_offset": _plain((first["channels"] + 1) / 2 - central_channel),
        "row_offset": _plain(central_row - (first["rows"] + 1) / 2),
        "angles_deg": _plain(180 - np.degrees(np.unwrap(_each(views, "phi_rad")))),
        "z_mm": _plain(_each(views, "z_mm")),
    }
    if (shifts_mm := _source_shift_mm(views)).any():
        geometry["source_shift_mm"] = _plain(shifts_mm)
    data: dict[str, object] = {"line_integrals": str(path), "flip_rows": True}
    if first.tags.get("is_logged") == "NO":
        data = {"counts": str(path), "flat": "auto", "flip_rows": True}
    tables = {"data": data, "geometry": geometry}
    if "water_per_mm" in first.tags:
        tables["output"] = {"water_per_mm": float(first["water_per_mm"])}
    notes = ["The image is in the scanner's frame, which is RAS for a patient head first, supine."]
    return Found("DICOM-CT-PD", tables, notes=notes)


def _each(views: list[View], name: str) -> Array:
    return np.array([view[name] for view in views])


def _plain(values: Any) -> Any:
    return (np.round(values, 6) + 0.0).tolist()


def _source_shift_mm(views: list[View]) -> Array:
    """Return the flying focal spot: one period of it, if it repeats."""
    phi_rad, z_mm, outward_mm = (
        np.array([view.tags.get(name, 0.0) for view in views])
        for name in ("phi_shift_rad", "z_shift_mm", "radius_shift_mm")
    )
    radius_mm = views[0]["radius_mm"]
    across_mm = -(radius_mm + outward_mm) * np.sin(phi_rad)
    inward_mm = radius_mm - (radius_mm + outward_mm) * np.cos(phi_rad)
    shifts_mm = np.stack([across_mm, inward_mm, z_mm], axis=1)
    for period in 1, 2, 4:
        if np.allclose(shifts_mm[period:], shifts_mm[:-period], rtol=0, atol=1e-5):
            return shifts_mm[:period]
    return shifts_mm
