"""Bruker Skyscan scans: a log beside numbered TIFF files, or several for a connected scan."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.folders import visible
from sinoflow.pipeline.formats.headers import Header, headers_with, only_header
from sinoflow.pipeline.formats.layouts.found import (
    CONE,
    CONVENTION,
    MIRRORED,
    NO_FLAT,
    Found,
    not_applied,
)
from sinoflow.pipeline.formats.layouts.numbered import NO_PICTURES, Pictures, numbered_pictures
from sinoflow.pipeline.formats.source import Source

_TO_AXIS, _TO_DETECTOR = "Object to Source (mm)", "Camera to Source (mm)"
_PIXEL, _AXIS, _STEP = "Image Pixel Size (um)", "Optical Axis (line)", "Rotation Step (deg)"
_PARTS, _HEIGHT = "Number of connected scans", "Scanning position"


def describe(path: Path) -> Found | None:
    """Return the scan that a Skyscan log describes, or None if the path holds none.

    A folder, or the main log of a connected scan, gives all its parts. A part's log gives that one.
    """
    if not (logs := _logs(path)):
        return None
    parts = _parts(path, logs)
    log = parts[0]
    to_axis, to_detector = log.fact(_TO_AXIS), log.fact(_TO_DETECTOR)
    # The size at the axis is calibrated and includes the binning; the camera's is neither.
    pitch = log.fact(_PIXEL, to_detector.value / to_axis.value / 1000)
    middle_row = (log.count("Number of Rows") - 1) / 2
    level, pictures = log.number("Reference Intensity", 0), [_pictures(part) for part in parts]
    facts = {
        **({"data.counts": Fact(_pattern(path, pictures))} if any(pictures) else {}),
        "data.flat": log.fact("Reference Intensity") if level else Fact("auto"),
        "data.flip_rows": Fact(True, CONVENTION),
        "data.flip_channels": Fact(True, CONVENTION),
        **CONE,
        "geometry.source_to_axis_mm": to_axis,
        "geometry.source_to_detector_mm": to_detector,
        "geometry.channel_mm": pitch,
        "geometry.row_mm": pitch,
        "geometry.row_offset": Fact(middle_row - log.number(_AXIS, middle_row), log.origin(_AXIS)),
        **_path(parts, [own.count if own else 0 for own in pictures]),
    }
    unknown = {} if any(pictures) else dict(NO_PICTURES)
    if log.text("Scanning Trajectory", "ROUND").upper() != "ROUND":
        unknown["geometry.feed_mm_per_turn"] = "the signed rise of the source in one turn"
    notes = [MIRRORED, *_notes(parts, facts["geometry.row_offset"].value), *[NO_FLAT] * (not level)]
    return Found("Bruker Skyscan", facts, unknown, notes)


def _logs(path: Path) -> list[Header]:
    """Return a path's logs, without the copies that NRecon writes beside its slices."""
    logs = headers_with(path, ".log", _TO_AXIS)
    return [log for log in logs if not log.path.stem.lower().endswith("_rec")] or logs


def _prefix(log: Header) -> str:
    return log.text("Filename Prefix", log.path.stem)


def _is_part(log: Header) -> bool:
    """Return whether a log is that of one part, like name~01.log, and not the main one."""
    return log.count(_PARTS, 1, least=0) > 1 and log.path.stem.lower() == _prefix(log).lower()


def _parts(path: Path, logs: list[Header]) -> list[Header]:
    """Return the log of each circle that was scanned, in their order."""
    count = logs[0].count(_PARTS, 1, least=0, most=1000)
    if count < 2 or (path.is_file() and _is_part(logs[0]) and logs[0].path.stem[-2:].isdigit()):
        return [only_header(path, logs)]
    stem = _prefix(logs[0]).rstrip("0123456789").lower()
    parts = [log for log in _logs(logs[0].path.parent) if _is_part(log)]
    parts = [log for log in parts if log.path.stem.lower().removeprefix(stem).isdigit()]
    if len(parts) != count:
        raise InputError(
            f"{logs[0].path} belongs to {count} connected scans, but its folder has the logs of "
            f"{len(parts)}. Copy them all, or name the log of one part to reconstruct it alone."
        )
    for key in _TO_AXIS, _TO_DETECTOR, _PIXEL, _AXIS, _STEP:
        if len({part.number(key, 0) for part in parts}) > 1:
            raise InputError(f"{path}: its connected scans differ in '{key}'. Name one part's log.")
    return parts


def _pictures(log: Header) -> Pictures | None:
    return numbered_pictures(log, log.path.parent, _prefix(log), log.count("Number of Files"))


def _pattern(path: Path, parts: list[Pictures | None]) -> str:
    """Return one pattern for the pictures of all parts, whose own differ in the part's number."""
    patterns = [part.pattern for part in parts if part]
    places = zip(*patterns, strict=False)
    pattern = "".join(marks[0] if len(set(marks)) == 1 else "[0-9]" for marks in places)
    counts = [part.count for part in parts if part]
    if len(counts) < len(parts) or len(Source(pattern).named_files()) != sum(counts):
        raise InputError(
            f"{path} lacks the pictures of some of its {len(parts)} connected scans. Copy them, or "
            "name the log of one part to reconstruct it alone."
        )
    return pattern


def _path(parts: list[Header], counts: list[int]) -> dict[str, Fact]:
    """Return the keys of the angles, and for a connected scan those of the source's height."""
    log = parts[0]
    # A sample that turns counter-clockwise, seen from above, is a source that turns clockwise.
    sense = 1 if log.text("Rotation Direction", "CC").upper() == "CW" else -1
    step_deg, origin = sense * log.number(_STEP), log.origin(f"{_STEP} and Rotation Direction")
    firsts_deg = [sense * part.number("Scanning Start Angle", 0) for part in parts]
    if len(parts) == 1 or not any(counts):
        return {
            "geometry.first_angle_deg": Fact(firsts_deg[0], log.origin("Scanning Start Angle")),
            "geometry.angle_step_deg": Fact(step_deg, origin),
        }
    heights_mm = np.array([-part.number(_HEIGHT) for part in parts])  # the stage lifts the sample
    if any(low == high for low, high in pairwise(heights_mm)):
        raise InputError(f"{log.path}: its connected scans have the same '{_HEIGHT}'. Name one.")
    angles_deg = [
        first + step_deg * np.arange(n) for first, n in zip(firsts_deg, counts, strict=True)
    ]
    z_mm = np.repeat(heights_mm - heights_mm.mean(), counts)
    return {
        "geometry.angles_deg": Fact(np.concatenate(angles_deg).tolist(), origin),
        "geometry.z_mm": Fact(z_mm.tolist(), f"{_HEIGHT} in each part's log"),
    }


def _notes(parts: list[Header], row_offset: float) -> list[str]:
    log, notes = parts[0], []
    if row_offset:
        notes.append(
            "The log's optical axis is taken as a line counted from the bottom row "
            "(geometry.row_offset)."
        )
    if log.text("Flat Field Correction", "ON").upper() != "ON":
        notes.append("The scan has no flat-field correction. Set data.flat, or expect rings.")
    if len(parts) > 1:
        notes.append(
            f"The {len(parts)} connected scans are joined as if the stage lifted the sample from "
            "one to the next. If they lie in the wrong order, reverse the sign of geometry.z_mm."
        )
    elif (count := log.count(_PARTS, 1, least=0)) > 1:
        notes.append(
            f"{log.path.name} is one of {count} connected scans. Name their folder to join them."
        )
    ratios = [key for key in ("Camera X/Y Ratio",) if log.number(key, 1) != 1]
    tables = [
        file.name for file in visible(log.path.parent) if file.name.lower().endswith("_ts.csv")
    ]
    shifts = [f"thermal shifts ({name})" for name in tables[:1]]
    cure = "Set calibrate.poses = true to have the detector's lean and the views' shifts found."
    notes += not_applied(log.path.name, log.nonzero("Image Rotation") + shifts, cure)
    return notes + not_applied(log.path.name, ratios)
