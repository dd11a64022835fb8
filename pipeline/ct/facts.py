"""What tells one CT scanner from another, whatever path it takes. Saved stages record it."""

from collections.abc import Sequence

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.spec.ct import CtScan

_SHARED = "beam", "detector", "source_to_axis_mm", "source_to_detector_mm"


def scanner_facts(geometry: Geometry) -> dict[str, object]:
    """Return the facts of a geometry, whose pixels are those left by cropping and binning."""
    names = *_SHARED, "channel_mm", "row_mm", "channels", "rows"
    return {name: getattr(geometry, name) for name in names}


def channel_facts(geometry: Geometry) -> dict[str, object]:
    """Return those of the facts that decide which spectrum a place on the detector sees."""
    return {name: getattr(geometry, name) for name in _SHARED if name != "beam"}


def crop_facts(
    rows: Sequence[int] | None, channels: Sequence[int] | None, merged: Sequence[int]
) -> dict[str, object]:
    """Return which of the detector's pixels the frames hold, from the keys of [data]."""
    return {
        "first row": rows[0] if rows else 0,
        "first channel": channels[0] if channels else 0,
        "bin": list(merged),
    }


def stated_facts(scan: CtScan) -> dict[str, object]:
    """Return those of the facts that a spec gives without its data."""
    table, (rows, channels) = scan.geometry, scan.data.bin
    if table.channel_mm is None:  # the vectors have them
        return {}
    return {name: getattr(table, name) or 0.0 for name in _SHARED} | {
        "channel_mm": table.channel_mm * channels,
        "row_mm": (table.row_mm or table.channel_mm) * rows,
    }
