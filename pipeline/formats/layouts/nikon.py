"""Nikon (X-Tek) scans: an .xtekct header beside numbered TIFF files."""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from sinoflow.pipeline.formats.decoding import read_text
from sinoflow.pipeline.formats.headers import Header, headers_with, only_header, read_header
from sinoflow.pipeline.formats.layouts.containers import mm_per
from sinoflow.pipeline.formats.layouts.found import Found
from sinoflow.pipeline.formats.layouts.numbered import NO_PICTURES, numbered_pictures
from sinoflow.pipeline.formats.limits import MAX_FRAMES
from sinoflow.pipeline.formats.tables import to_number

_UNUSED = ("ObjectRoll", "ObjectTilt", "DetectorOffsetY", "Scattering", "CoefX2", "CoefX3")


def describe(path: Path) -> Found | None:
    """Return the scan that a Nikon header describes, or None if the path holds none."""
    is_header = path.is_file() and path.suffix.lower() == ".xtekct"
    headers = [read_header(path)] if is_header else headers_with(path, ".xtekct", "SrcToObject")
    if not headers:
        return None
    header = only_header(path, headers)
    views = header.count("Projections", most=MAX_FRAMES)
    scale = mm_per(header.text("Units", "mm")) or 1
    # The pictures are seen from behind the detector, top row first.
    data: dict[str, object] = {"flat": header.positive("WhiteLevel")}
    data |= {"flip_rows": True, "flip_channels": True}
    geometry = {
        "beam": "cone",
        "detector": "flat",
        "source_to_axis_mm": header.positive("SrcToObject") * scale,
        "source_to_detector_mm": header.positive("SrcToDetector") * scale,
        "channel_mm": header.positive("DetectorPixelSizeX") * scale,
        "row_mm": header.positive("DetectorPixelSizeY") * scale,
        "channel_offset": "auto",
        **_angles(header, views),
    }
    notes = []
    if unused := [key for key in _UNUSED if header.number(key, 0)]:
        notes.append(f"{header.path.name} sets {', '.join(unused)}, which sinoflow does not apply.")
    if header.number("CentreOfRotationTop", 0) != header.number("CentreOfRotationBottom", 0):
        notes.append("The header's axis leans. Set geometry.detector_tilt_deg if edges double.")
    if counts := _pictures(header, views):
        data = {"counts": counts, **data}
    unknown = {} if counts else dict(NO_PICTURES)
    return Found("Nikon", {"data": data, "geometry": geometry}, unknown, notes)


def _pictures(header: Header, views: int) -> str | None:
    beside = header.path.parent
    folders = beside / PureWindowsPath(header.text("InputFolderName", "")).name, beside
    for folder in folders:
        for name in header.text("InputName", ""), header.text("Name", ""), header.path.stem:
            prefix = name + header.text("InputSeparator", "_")
            if found := numbered_pictures(header, folder, prefix, views):
                return found
    return None


def _angles(header: Header, views: int) -> dict[str, object]:
    """Return the angles' keys: even steps, unless the scanner's own list shows otherwise."""
    first_deg = header.number("InitialAngle", 0) - 180  # their source starts on the other side
    step_deg = header.number("AngularStep")
    for file in header.path.with_suffix(".ang"), header.path.with_name("_ctdata.txt"):
        rows = re.findall(r"(?m)^ *\d+[:\t ]+(\S+)", read_text(file)) if file.is_file() else []
        if len(rows) >= views:
            listed_deg = np.array([to_number(cell) for cell in rows[-views:]])
            turned_deg = listed_deg - listed_deg[0]
            error_deg = (turned_deg - step_deg * np.arange(views) + 180) % 360 - 180
            if abs(error_deg).max() > abs(step_deg):
                return {"angles_deg": (first_deg + turned_deg).tolist()}
    return {"first_angle_deg": first_deg, "angle_step_deg": step_deg}
