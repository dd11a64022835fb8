"""Bruker Skyscan scans: a log beside numbered TIFF files."""

from pathlib import Path

from sinoflow.pipeline.formats.headers import headers_with, only_header
from sinoflow.pipeline.formats.layouts.found import MIRRORED, NO_FLAT, Found
from sinoflow.pipeline.formats.layouts.numbered import NO_PICTURES, numbered_pictures


def describe(path: Path) -> Found | None:
    """Return the scan that a Skyscan log describes, or None if the path holds none."""
    if not (headers := headers_with(path, ".log", "Object to Source (mm)")):
        return None
    log = only_header(path, [h for h in headers if not h.path.stem.endswith("_rec")] or headers)
    source_to_axis_mm = log.positive("Object to Source (mm)")
    source_to_detector_mm = log.positive("Camera to Source (mm)")
    # The size at the axis is calibrated and includes the binning; the camera's is neither.
    pitch_mm = log.positive("Image Pixel Size (um)") / 1000 * source_to_detector_mm
    pitch_mm /= source_to_axis_mm
    middle_row = (log.count("Number of Rows") - 1) / 2
    # A sample that turns counter-clockwise is a source that turns clockwise.
    sense = 1 if log.text("Rotation Direction", "CC").upper() == "CW" else -1
    geometry = {
        "beam": "cone",
        "detector": "flat",
        "source_to_axis_mm": source_to_axis_mm,
        "source_to_detector_mm": source_to_detector_mm,
        "channel_mm": pitch_mm,
        "row_mm": pitch_mm,
        "channel_offset": "auto",
        "row_offset": middle_row - log.number("Optical Axis (line)", middle_row),
        "first_angle_deg": sense * log.number("Scanning Start Angle", 0),
        "angle_step_deg": sense * log.number("Rotation Step (deg)"),
    }
    notes = [MIRRORED]
    if geometry["row_offset"]:
        notes.append(
            "The log's optical axis is taken as a line counted from the bottom row "
            "(geometry.row_offset)."
        )
    if log.text("Flat Field Correction", "ON").upper() != "ON":
        notes.append("The scan has no flat-field correction. Set data.flat, or expect rings.")
    data: dict[str, object] = {"flat": log.number("Reference Intensity", 0) or "auto"}
    notes += [NO_FLAT] * (data["flat"] == "auto")
    unknown: dict[str, str] = {}
    prefix = log.text("Filename Prefix", log.path.stem)
    if counts := numbered_pictures(log, log.path.parent, prefix, log.count("Number of Files")):
        data = {"counts": counts, **data}
    else:
        unknown |= NO_PICTURES
    if log.text("Scanning Trajectory", "ROUND").upper() != "ROUND":
        unknown["geometry.feed_mm_per_turn"] = "the signed rise of the source in one turn"
    tables = {"data": {**data, "flip_rows": True}, "geometry": geometry}
    return Found("Bruker Skyscan", tables, unknown, notes)
