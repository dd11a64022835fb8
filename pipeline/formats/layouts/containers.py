"""What the layouts share that keep a whole scan in one HDF5 or MATLAB file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.folders import visible
from sinoflow.pipeline.formats.layouts.found import NO_FLAT, NO_PITCH, Found

if TYPE_CHECKING:
    import h5py

_MM_PER = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "nm": 1e-6}
_MM_PER |= {"meter": 1e3, "metre": 1e3, "millimeter": 1.0, "micron": 1e-3, "micrometer": 1e-3}
ANGLE_STEP = {"geometry.angle_step_deg": "the signed turn from one view to the next"}


def scan_file(path: Path, is_scan: Callable[[Path], bool]) -> Path | None:
    """Return the file itself, or the one file of a folder that passes the test."""
    files = [p for p in (visible(path) if path.is_dir() else [path]) if p.is_file() and is_scan(p)]
    if len(files) > 1:
        names = ", ".join(file.name for file in files[:6])
        raise InputError(f"{path} holds several scans: {names}. Name one of these files.")
    return files[0] if files else None


def mm_per(unit: str) -> float | None:
    """Return the millimetres in a unit of length such as "um", or None if it is unknown."""
    return _MM_PER.get(unit.strip().lower().removesuffix("s"))


def length_mm(item: "h5py.Dataset") -> float | None:
    """Return a dataset's length, if it is one number above 0 and names its unit."""
    if getattr(item, "size", 0) != 1 or item.dtype.kind not in "uif":
        return None
    scale = mm_per(hdf5.text_of(item.attrs.get("units", "")))
    value = float(np.ravel(item[()])[0])
    return value * scale if scale and 0 < value < np.inf else None


def parallel_scan(
    layout: str,
    data: dict[str, object],
    angles: Mapping[str, object],
    pitch_mm: tuple[float | None, float | None],
    notes: list[str],
) -> Found:
    """Return a synchrotron scan. `pitch_mm` is along the channels, and then along the rows."""
    channel_mm, row_mm = pitch_mm[0] or pitch_mm[1], pitch_mm[1] or pitch_mm[0]
    geometry = {
        "beam": "parallel",
        "detector": "flat",
        "channel_mm": channel_mm or 1,
        **({"row_mm": row_mm} if row_mm else {}),
        "channel_offset": "auto",
        **angles,
    }
    notes = notes + [NO_PITCH] * (not channel_mm) + [NO_FLAT] * ("flat" not in data)
    tables = {"data": {**data, "flat": data.get("flat", "auto")}, "geometry": geometry}
    return Found(layout, tables, {} if angles else dict(ANGLE_STEP), notes)
