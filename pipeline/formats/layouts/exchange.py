"""Data Exchange HDF5, as the Advanced Photon Source and TomoPy write it."""

from pathlib import Path
from typing import TYPE_CHECKING

from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.layouts.containers import length_mm, parallel_scan, scan_file
from sinoflow.pipeline.formats.layouts.found import Found
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.stacks import open_stack

if TYPE_CHECKING:
    import h5py

_INSTRUMENT = "/measurement/instrument"
_PITCHES = (  # at the sample; the camera's own pixel_size is before the optics
    "detector/actual_pixel_size_{}",
    "detector/{}_actual_pixel_size",
    "detection_system/objective/resolution",
    "objective/resolution",
)


def _is_exchange(path: Path) -> bool:
    if not hdf5.is_hdf5(path):
        return False
    with hdf5.open_file(path) as file:
        return hdf5.EXCHANGE["counts"] in file


def describe(path: Path) -> Found | None:
    """Return the scan that a Data Exchange file describes, or None if the path holds none."""
    if not (scan := scan_file(path, _is_exchange)):
        return None
    notes = []
    views = open_stack(Source(str(scan))).shape[0]
    with hdf5.open_file(scan) as file:
        data: dict[str, object] = {
            role: f"{scan}:{inner}" for role, inner in hdf5.EXCHANGE.items() if inner in file
        }
        angles: dict[str, object] = {"angles_deg": f"{scan}:/exchange/theta"}
        if "/exchange/theta" not in file:
            angles = {"first_angle_deg": 0, "angle_step_deg": 180 / max(views - 1, 1)}
            notes.append(
                "The file has no angles, so they are taken as even from 0° to 180°. Set "
                "geometry.angle_step_deg or geometry.angles_deg if they are not."
            )
        pitch_mm = _pitch_mm(file, "x"), _pitch_mm(file, "y")
    return parallel_scan("Data Exchange", data, angles, pitch_mm, notes)


def _pitch_mm(file: "h5py.File", axis: str) -> float | None:
    lengths = (length_mm(file.get(f"{_INSTRUMENT}/{name.format(axis)}")) for name in _PITCHES)
    return next(filter(None, lengths), None)
