"""Nikon (X-Tek) scans: an .xtekct header beside numbered TIFF files, read as CIL reads them."""

import re
from pathlib import Path, PureWindowsPath

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.decoding import read_text
from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.folders import visible
from sinoflow.pipeline.formats.headers import Header, headers_with, only_header, read_header
from sinoflow.pipeline.formats.layouts.found import (
    CONE,
    CONVENTION,
    Found,
    axis_estimated,
    not_applied,
)
from sinoflow.pipeline.formats.layouts.numbered import NO_PICTURES, Pictures, numbered_pictures
from sinoflow.pipeline.formats.limits import MAX_FRAMES
from sinoflow.pipeline.formats.tables import to_number
from sinoflow.pipeline.formats.text import scale_of

_TILT = "ObjectTilt"
_UNUSED = "Scattering", "CoefX2", "CoefX3", "CoefX4"
_AXIS = (
    "CentreOfRotationTop", "CentreOfRotationBottom", "ObjectOffsetX", "ObjectRoll",
    "DetectorOffsetX",
)  # fmt: skip


def describe(path: Path) -> Found | None:
    """Return the scan that a Nikon header describes, or None if the path holds none."""
    is_header = path.is_file() and path.suffix.lower() == ".xtekct"
    headers = [read_header(path)] if is_header else headers_with(path, ".xtekct", "SrcToObject")
    if not headers:
        return None
    header = only_header(path, headers)
    views = header.count("Projections", most=MAX_FRAMES)
    scale = scale_of(header.text("Units", "mm"), "length", header.path)
    pictures, row = _pictures(header, views), header.fact("DetectorPixelSizeY", scale)
    facts = {
        **({"data.counts": Fact(pictures.pattern)} if pictures else {}),
        "data.flat": header.fact("WhiteLevel"),
        "data.flip_rows": Fact(True, CONVENTION),
        "data.flip_channels": Fact(True, CONVENTION),
        **CONE,
        "geometry.source_to_axis_mm": header.fact("SrcToObject", scale),
        "geometry.source_to_detector_mm": header.fact("SrcToDetector", scale),
        "geometry.channel_mm": header.fact("DetectorPixelSizeX", scale),
        "geometry.row_mm": row,
    }
    if up_mm := header.number("DetectorOffsetY", 0) * scale:
        facts["geometry.row_offset"] = Fact(up_mm / row.value, header.origin("DetectorOffsetY"))
    unused = header.nonzero(*_UNUSED)
    if header.number("DetectorPixelsY", 0) == 1:  # a line detector has only the one plane
        unused += header.nonzero(_TILT)
    elif tilt_deg := header.number(_TILT, 0):  # the axis's top leans toward the detector
        facts["geometry.axis_tilt_deg"] = Fact(tilt_deg, header.origin(_TILT))
    angles, notes = _angles(header, views, pictures.count if pictures else views)
    notes += not_applied(header.path.name, unused)
    notes += axis_estimated(header.path.name, header.nonzero(*_AXIS))
    return Found("Nikon", facts | angles, {} if pictures else dict(NO_PICTURES), notes)


def _pictures(header: Header, views: int) -> Pictures | None:
    beside = header.path.parent
    folders = beside / PureWindowsPath(header.text("InputFolderName", "")).name, beside
    for folder in folders:
        for name in header.text("InputName", ""), header.text("Name", ""), header.path.stem:
            prefix = name + header.text("InputSeparator", "_")
            if found := numbered_pictures(header, folder, prefix, views):
                return found
    return None


def _angles(header: Header, views: int, pictures: int) -> tuple[dict[str, Fact], list[str]]:
    """Return the angles' keys: even steps, unless the scanner's own list shows otherwise.

    The sense is always the header's, since an .ang file counts against it.
    """
    first_deg = header.number("InitialAngle", 0) - 180  # their source starts on the other side
    step_deg, notes = header.number("AngularStep"), []
    names = f"{header.path.stem}.ang".lower(), "_ctdata.txt"
    for file in [
        f for name in names for f in visible(header.path.parent) if f.name.lower() == name
    ]:
        rows = re.findall(r"(?m)^ *\d+[:;\t ]+([^\s;]+)", read_text(file))
        listed_deg = np.array([to_number(cell) for cell in rows])
        if not np.isfinite(listed_deg).all():
            raise InputError(f"{file} has an angle that is not a number. Copy it again.")
        if len(rows) not in (views, views + 1) or len(rows) < 2:
            notes.append(
                f"{file.name} has {len(rows)} angles for {views} views, so it is not used as "
                "geometry.angles_deg."
            )
            continue
        turned_deg = listed_deg - listed_deg[0]
        steps_deg = (np.diff(turned_deg) + 180) % 360 - 180
        turned_deg *= -1 if np.median(steps_deg) * step_deg < 0 else 1
        turned_deg = np.resize(turned_deg, pictures)  # a last picture repeats the first
        error_deg = (turned_deg - step_deg * np.arange(pictures) + 180) % 360 - 180
        if abs(error_deg[:views]).max() > abs(step_deg) / 4:
            return {"geometry.angles_deg": Fact((first_deg + turned_deg).tolist(), file.name)}, []
    return {
        "geometry.first_angle_deg": Fact(first_deg, header.origin("InitialAngle")),
        "geometry.angle_step_deg": Fact(step_deg, header.origin("AngularStep")),
    }, notes
