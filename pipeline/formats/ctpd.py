"""DICOM-CT-PD: one file for each view of a clinical CT, with the geometry in private tags."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.frames import Stack
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.grid import Array

# Tag and type. Files with implicit types leave private values as bytes.
TAGS = {
    "rows": (0x70291010, "<u2"),
    "channels": (0x70291011, "<u2"),
    "channel_mm": (0x70291002, "<f4"),
    "row_mm": (0x70291006, "<f4"),
    "shape": (0x7029100B, "text"),
    "phi_rad": (0x70311001, "<f4"),
    "z_mm": (0x70311002, "<f4"),
    "radius_mm": (0x70311003, "<f4"),
    "source_to_detector_mm": (0x70311031, "<f4"),
    "central_element": (0x70311033, "<f4"),
    "phi_shift_rad": (0x7033100B, "<f4"),
    "z_shift_mm": (0x7033100C, "<f4"),
    "radius_shift_mm": (0x7033100D, "<f4"),
    "is_logged": (0x70391009, "text"),
    "water_per_mm": (0x70411001, "text"),
}


@dataclass(frozen=True)
class View:
    """The header of one file."""

    path: Path
    number: int
    series: str
    tags: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        if name not in self.tags:
            group, element = divmod(TAGS[name][0], 2**16)
            raise InputError(
                f"{self.path} is not a DICOM-CT-PD projection: it has no tag "
                f"({group:04X},{element:04X}). Reconstructed slices cannot serve as raw data."
            )
        return self.tags[name]


def read_view(path: Path) -> View:
    """Return one file's header, with its private tags decoded."""
    import pydicom

    with reading(path, "DICOM-CT-PD"):
        item = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        tags = {
            name: _decoded(item[tag].value, kind)
            for name, (tag, kind) in TAGS.items()
            if tag in item and item[tag].value is not None
        }
        return View(path, int(item.get("InstanceNumber") or 0), item.get("SeriesInstanceUID"), tags)


def _decoded(value: object, kind: str) -> object:
    if kind == "text":
        return (value.decode() if isinstance(value, bytes) else str(value)).strip(" \0").upper()
    numbers = np.frombuffer(value, kind) if isinstance(value, bytes) else np.array(value)
    return numbers.astype(float).squeeze()[()]


def read_views(name: object, files: list[Path]) -> list[View]:
    """Return the headers in the order of acquisition, which archives' file names do not keep."""
    views = sorted(map(read_view, files), key=lambda view: view.number)
    if len({view.series for view in views}) > 1:
        raise InputError(f"{name} holds several series. Give the folder of one.")
    return views


def open_projections(name: object, files: list[Path]) -> Stack:
    """Return the rescaled line integrals as a stack, with the rows in the files' order."""
    import pydicom

    shape = _shape(read_view(files[0]))
    views = read_views(name, files)

    def load(start: int, stop: int) -> Array:
        frames = np.empty((stop - start, *shape), np.float32)
        for frame, view in zip(frames, views[start:stop], strict=True):
            with reading(view.path, "DICOM-CT-PD"):
                item = pydicom.dcmread(view.path, force=True)
                pixels = item.pixel_array
                pixels = pixels.T if pixels.shape == shape[::-1] else pixels
                frame[:] = pixels * float(item.RescaleSlope) + float(item.RescaleIntercept)
        return frames

    return Stack(str(name), (len(views), *shape), np.dtype(np.float32), load)


def _shape(view: View) -> tuple[int, int]:
    with reading(view.path, "DICOM-CT-PD"):
        return int(view["rows"]), int(view["channels"])
