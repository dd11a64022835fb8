"""Waygate (GE phoenix) scans: a .pca header and a .pcp table of angles beside numbered TIFF files.

The format has no public description. The sense of rotation and the pitch agree with those that
Tomviz's reader found on measured scans.
"""

import re
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.decoding import read_text
from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.folders import visible
from sinoflow.pipeline.formats.headers import Header, headers_with, only_header, read_header
from sinoflow.pipeline.formats.layouts.found import (
    CONE,
    CONVENTION,
    MIRRORED,
    NO_FLAT,
    Found,
    axis_estimated,
    not_applied,
)
from sinoflow.pipeline.formats.layouts.numbered import NO_PICTURES, numbered_pictures
from sinoflow.pipeline.formats.limits import MAX_FRAMES
from sinoflow.pipeline.formats.tables import to_number

_VIEWS, _SECTOR, _LEVEL = "[CT] NumberImages", "[CT] RotationSector", "[Image] FreeRay"
_LEANS = "[Geometry] Tilt", "[Geometry] Oblique"
_STEEPEST_DEG = 2.0
_FOR_LEANS = "Set geometry.axis_tilt_deg, or have a slight one found with calibrate.poses = true."


def describe(path: Path) -> Found | None:
    """Return the scan that a Waygate header describes, or None if the path holds none."""
    is_header = path.is_file() and path.suffix.lower() == ".pca"
    if not (headers := [read_header(path)] if is_header else headers_with(path, ".pca", "FDD")):
        return None
    header = only_header(path, headers)
    views = header.count(_VIEWS if _VIEWS in header else "NumberImages", most=MAX_FRAMES)
    prefixes = (header.path.stem + mark for mark in ("", "_", " "))
    found = (numbered_pictures(header, header.path.parent, prefix, views) for prefix in prefixes)
    pictures = next(filter(None, found), None)
    to_axis, to_detector = header.fact("FOD"), header.fact("FDD")
    channel, row = (_pitch(header, axis, to_detector.value / to_axis.value) for axis in "XY")
    facts = {
        **({"data.counts": Fact(pictures.pattern)} if pictures else {}),
        "data.flat": header.fact(_LEVEL) if header.number(_LEVEL, 0) else Fact("auto"),
        "data.flip_rows": Fact(True, CONVENTION),
        **CONE,
        "geometry.source_to_axis_mm": to_axis,
        "geometry.source_to_detector_mm": to_detector,
        "geometry.channel_mm": channel,
        "geometry.row_mm": row,
    }
    if "cy" in header and "DimY" in header:  # the central ray's row, from the top
        offset = header.number("cy") - (header.count("DimY") - 1) / 2
        facts["geometry.row_offset"] = Fact(offset, header.origin("cy"))
    angles, notes = _angles(header, views, pictures.count if pictures else views)
    notes += [MIRRORED, *[NO_FLAT] * (facts["data.flat"].value == "auto")]
    notes += axis_estimated(
        header.path.name, header.nonzero("[Geometry] CalibValue", "DetectorRot")
    )
    notes += not_applied(header.path.name, header.nonzero(*_LEANS), _FOR_LEANS)
    notes += not_applied(header.path.name, header.nonzero("[Multiscan] Active"))
    unknown = {} if pictures else dict(NO_PICTURES)
    if steep := [key for key in _LEANS if abs(header.number(key, 0)) > _STEEPEST_DEG]:
        stated = " and ".join(f"'{key}' is {header.number(key):g}°" for key in steep)
        unknown["geometry.axis_tilt_deg"] = (
            f"the beam's signed rise toward +z; {stated}, by a convention that is not known"
        )
    if header.nonzero("[Trajectory] Active", "[Helix] Active"):
        unknown["geometry.feed_mm_per_turn"] = "the signed rise of the source in one turn"
    return Found("Waygate", facts | angles, unknown, notes)


def _pitch(header: Header, axis: str, magnification: float) -> Fact:
    """Return the pitch from the voxel's size, which includes all binning, unlike the detector's."""
    for key in f"VoxelSize{axis}", "VoxelSizeX":
        if key in header:
            return header.fact(key, magnification)
    return header.fact(f"Pixelsize{axis}", 2 ** header.count("Binning", 0, least=0, most=4))


def _angles(header: Header, views: int, pictures: int) -> tuple[dict[str, Fact], list[str]]:
    """Return the angles' keys: even steps, unless the table of the stage's positions differs."""
    step_deg = header.number(_SECTOR if _SECTOR in header else "RotationSector") / views
    even = {"geometry.angle_step_deg": Fact(step_deg, header.origin("RotationSector"))}
    name = f"{header.path.stem}.pcp".lower()
    if not (
        table := next((f for f in visible(header.path.parent) if f.name.lower() == name), None)
    ):
        return even, []
    listed_deg = _positions_deg(table)
    if len(listed_deg) < max(pictures, 2):
        return even, [
            f"{table.name} has {len(listed_deg)} angles for {pictures} pictures, so it is not used "
            "as geometry.angles_deg."
        ]
    turned_deg = np.unwrap(listed_deg[:pictures], period=360)
    turned_deg *= -1 if np.median(np.diff(turned_deg)) * step_deg < 0 else 1
    origin = f"RotPos in {table.name}"
    if np.ptp(turned_deg - step_deg * np.arange(pictures)) < abs(step_deg) / 4:
        return {"geometry.first_angle_deg": Fact(float(turned_deg[0]), origin), **even}, []
    return {"geometry.angles_deg": Fact(turned_deg.tolist(), origin)}, []


def _positions_deg(table: Path) -> list[float]:
    """Return the column RotPos by rising ImgNr. The table also has dates, and repeats a retake."""
    lines = [line.replace('"', "").strip() for line in read_text(table).lower().split("\n")]
    start = next((n for n, line in enumerate(lines) if "imgnr" in line and "rotpos" in line), None)
    if start is None:
        raise InputError(f"{table} has no columns ImgNr and RotPos. Copy it again, or remove it.")
    mark = next((mark for mark in "\t;,|" if mark in lines[start]), r"\s+")
    names, *rows = (re.split(f" *{mark.replace('|', '[|]')} *", line) for line in lines[start:])
    found = {}
    for row in (dict(zip(names, cells, strict=False)) for cells in rows):
        if (number := to_number(row.get("imgnr", ""))).is_integer():
            found[number] = angle_deg = to_number(row.get("rotpos", ""))
            if not np.isfinite(angle_deg):
                raise InputError(f"{table}: picture {row['imgnr']} has no RotPos. Copy it again.")
    return [found[number] for number in sorted(found)]
