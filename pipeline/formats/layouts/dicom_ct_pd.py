"""The geometry of a DICOM-CT-PD series, by the format's user manual (version 3).

Its angle φ starts at 12 o'clock and grows counter-clockwise seen from the table, so θ = 180° − φ.
Its z points into the gantry. Detector elements count from 1, and rows against z.

GE's files differ in two ways, which PyTomography's authors found against the scanner's own images:
the central channel is counted from the other end, and z is the patient's, toward the head.
"""

from pathlib import Path
from typing import Any

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.dicom.projections import (
    Projections,
    facts_of,
    read_projections,
    tag_name,
)
from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.folders import is_dicom, is_zarr
from sinoflow.pipeline.formats.layouts.found import CONVENTION, NO_FLAT, Found
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

_DETECTORS = {"CYLINDRICAL": "curved", "FLAT": "flat"}
_FIXED = ("radius_mm", "source_to_detector_mm", "central_element", "rows", "channels")


def describe(path: Path) -> Found | None:
    """Return the scan that a DICOM-CT-PD series describes, or None if the path holds none."""
    files = Source(str(path)).named_files()
    if is_zarr(path) or not is_dicom(files[0]):
        return None
    scan = read_projections(path, files)
    first, stated = scan.views[0], facts_of(scan)
    if len(scan.views) == 1:
        raise InputError(f"{path} is one DICOM view. Give the folder of the whole series.")
    if (shape := first.tags.get("shape", "CYLINDRICAL")) not in _DETECTORS:
        raise InputError(f"{path} has a {shape} detector. Only flat and curved are modelled.")
    for name in _FIXED:
        if np.ptp(scan.each(name), axis=0).max() > 1e-3:
            raise InputError(f"{path}: {name} changes between views. Give one scan's files.")

    def fact(name: str, value: Any = None) -> Fact:
        return Fact(
            (np.round(first[name] if value is None else value, 6) + 0.0).tolist(), tag_name(name)
        )

    is_ge = str(scan.first.get("Manufacturer", "")).upper().split()[:1] in (["GE"], ["GEMS"])
    position = scan.first.position
    z_sign = -1 if is_ge and position and position.startswith("FF") else 1
    channel, row = first["central_element"]
    channel = first["channels"] - channel if is_ge else channel
    is_logged = first.tags.get("is_logged") != "NO"
    facts = {
        "data.line_integrals" if is_logged else "data.counts": Fact(str(path)),
        **({} if is_logged else {"data.flat": Fact("auto")}),
        "data.flip_rows": Fact(z_sign > 0, CONVENTION),
        "geometry.beam": Fact("cone"),
        "geometry.detector": Fact(_DETECTORS[shape]),
        "geometry.source_to_axis_mm": fact("radius_mm"),
        "geometry.source_to_detector_mm": fact("source_to_detector_mm"),
        "geometry.channel_mm": fact("channel_mm"),
        "geometry.row_mm": fact("row_mm"),
        "geometry.channel_offset": fact("central_element", (first["channels"] + 1) / 2 - channel),
        "geometry.row_offset": fact("central_element", z_sign * (row - (first["rows"] + 1) / 2)),
        "geometry.angles_deg": fact("phi_rad", 180 - np.degrees(np.unwrap(scan.each("phi_rad")))),
        "geometry.z_mm": fact("z_mm", z_sign * scan.each("z_mm")),
    }
    if (shifts_mm := _source_shift_mm(scan)).any():
        facts["geometry.source_shift_mm"] = fact("phi_shift_rad", shifts_mm * (1, 1, z_sign))
    notes = [*stated.warnings, *[NO_FLAT] * (not is_logged)]
    if not position:
        notes.append(
            "The files do not say how the patient lay, so patient.position is HFS. Set it if not."
        )
    return Found("DICOM-CT-PD", facts | dict(stated.by_key), notes=notes)


def _source_shift_mm(scan: Projections) -> Array:
    """Return the flying focal spot: one period of it, if it repeats."""
    phi_rad, z_mm, outward_mm = (
        scan.each(name, 0.0) for name in ("phi_shift_rad", "z_shift_mm", "radius_shift_mm")
    )
    radius_mm = scan.views[0]["radius_mm"]
    across_mm = -(radius_mm + outward_mm) * np.sin(phi_rad)
    inward_mm = radius_mm - (radius_mm + outward_mm) * np.cos(phi_rad)
    shifts_mm = np.stack([across_mm, inward_mm, z_mm], axis=1)
    for period in 1, 2, 4:
        if np.allclose(shifts_mm[period:], shifts_mm[:-period], rtol=0, atol=1e-5):
            return shifts_mm[:period]
    return shifts_mm
