"""Data Exchange HDF5, as the Advanced Photon Source and TomoPy write it."""

from pathlib import Path
from typing import TYPE_CHECKING

from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.facts import Fact
from sinoflow.pipeline.formats.layouts.containers import first_pitch, parallel_scan, scan_file
from sinoflow.pipeline.formats.layouts.found import Found
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.stacks import open_stack
from sinoflow.pipeline.formats.text import scale_of

if TYPE_CHECKING:
    import h5py

_INSTRUMENT, _ACQUISITION = "/measurement/instrument", "/process/acquisition"
_PITCHES = (  # at the sample; the camera's own pixel_size is before the optics
    "detector/actual_pixel_size_{}",
    "detector/{}_actual_pixel_size",
    "detection_system/objective/resolution",
    "objective/resolution",
)
_LEVELS = {"flat": "flat_fields/flat_field_value", "dark": "dark_fields/dark_field_value"}


def _is_exchange(path: Path) -> bool:
    if not hdf5.is_hdf5(path):
        return False
    with hdf5.open_file(path) as file:
        return hdf5.EXCHANGE["counts"] in file


def describe(path: Path) -> Found | None:
    """Return the scan that a Data Exchange file describes, or None if the path holds none."""
    if not (scan := scan_file(path, _is_exchange)):
        return None
    views, facts = open_stack(Source(str(scan))).shape[0], {}
    with hdf5.open_file(scan) as file:
        for role, inner in hdf5.EXCHANGE.items():
            level = f"{_ACQUISITION}/{_LEVELS.get(role)}"
            if inner in file:
                facts[f"data.{role}"] = Fact(f"{scan}:{inner}")
            elif (value := hdf5.number_in(file.get(level))) and value > 0:
                facts[f"data.{role}"] = Fact(value, level)
        angles, notes = _angles(scan, file, views)
        (x, about_x), (y, _) = (
            first_pitch([file.get(f"{_INSTRUMENT}/{name.format(axis)}") for name in _PITCHES])
            for axis in "xy"
        )
    return parallel_scan("Data Exchange", facts | angles, (x, y), notes + about_x)


def _angles(scan: Path, file: "h5py.File", views: int) -> tuple[dict[str, Fact], list[str]]:
    """Return the list of angles, or else the stage's start and step, as dxchange takes them."""
    if "/exchange/theta" in file:
        return {"geometry.angles_deg": Fact(f"{scan}:/exchange/theta")}, []
    first, step = _rotation(file, "start"), _rotation(file, "step")
    if not (step and step.value):
        note = (
            "The file has no angles, so they are taken as even over 180°, with both ends. Set "
            "geometry.angle_step_deg or geometry.angles_deg if they are not."
        )
        step, notes = Fact(180 / max(views - 1, 1)), [note]
    else:
        planned = hdf5.number_in(file.get(f"{_ACQUISITION}/rotation/num_angles")) or views
        note = (
            f"The file has {views} views of the {planned:g} that were planned. They are taken as "
            "the first ones. If frames were lost in between, give geometry.angles_deg."
        )
        notes = [note] * (planned != views)
    return {"geometry.first_angle_deg": first or Fact(0), "geometry.angle_step_deg": step}, notes


def _rotation(file: "h5py.File", name: str) -> Fact | None:
    for inner in (f"{_ACQUISITION}/rotation/{prefix}{name}" for prefix in ("rotation_", "")):
        if (value := hdf5.number_in(file.get(inner))) is not None:
            scale = scale_of(hdf5.unit_of(file[inner]), "angle", f"{file.filename}:{inner}")
            return Fact(value * scale, inner)
    return None
