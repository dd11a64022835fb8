"""A series of DICOM slices as one volume."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.dicom.frames import (
    Frame,
    UnplacedFramesError,
    frames_in,
    stored_pixels,
)
from sinoflow.pipeline.formats.limits import MAX_VOLUME_VOXELS, check_size, reading
from sinoflow.pipeline.grid import Array

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Series:
    """The rescaled (slice, row, column) values, the affine to RAS mm, and the first header."""

    values: Array
    affine: Array
    first: Frame


def read_series(name: object, files: list[Path]) -> Series:
    """Return the one series in some files.

    The step between slices comes from their positions, so a tilted gantry gives a sheared affine.
    """
    with reading(name, "a DICOM series"):
        slices = _one_series(name, files)
        first = slices[0]
        shape = len(slices), first["Rows"], first["Columns"]
        check_size(name, shape, MAX_VOLUME_VOXELS, "voxels")
        across, down = np.array(first["ImageOrientationPatient"], float).reshape(2, 3)
        normal = np.cross(across, down)
        slices.sort(key=lambda item: float(normal @ np.array(item["ImagePositionPatient"], float)))
        positions_mm = np.array([item["ImagePositionPatient"] for item in slices], float)
        affine = np.eye(4)
        affine[:3, 0] = across * float(first["PixelSpacing"][1])
        affine[:3, 1] = down * float(first["PixelSpacing"][0])
        affine[:3, 2] = normal * float(first.get("SliceThickness") or 1)
        if len(slices) > 1:
            affine[:3, 2] = _step_mm(name, slices, positions_mm)
        affine[:3, 3] = positions_mm[0]
        values = np.empty(shape, np.float32)
        for index, stored in enumerate(stored_pixels([item.place for item in slices])):
            values[index] = _rescaled(slices[index], stored)
        return Series(values, LPS_TO_RAS @ affine, first)


def slices_in(files: Iterable[Path]) -> Iterator[Frame]:
    """Yield the frames of volumes. Beside those, a dose or a screen capture is passed over."""
    unplaced, has_slices = None, False
    for file in files:
        try:
            for frame in filter(_is_slice, frames_in(file)):
                has_slices = True
                yield frame
        except UnplacedFramesError as error:
            unplaced = error
    if unplaced and not has_slices:
        raise unplaced


def _is_slice(frame: Frame) -> bool:
    """Return whether a frame belongs to a volume, and is no scout view or report."""
    kinds = *frame.get("ImageType", ()), *frame.get("FrameType", ())
    return frame.get("ImagePositionPatient") is not None and "LOCALIZER" not in kinds


def _rescaled(frame: Frame, stored: Array) -> Array:
    values = stored * float(frame.get("RescaleSlope") or 1) + float(
        frame.get("RescaleIntercept", 0)
    )
    if frame.get("Modality") == "CT" and isinstance(padding := frame.get("PixelPaddingValue"), int):
        values[(stored == padding) & (abs(values) > 1024)] = -1000  # unseen: air
    return np.asarray(values)


def _one_series(name: object, files: list[Path]) -> list[Frame]:
    series: dict[str, dict[tuple[str, int], Frame]] = {}
    for frame in slices_in(files):
        members = series.setdefault(frame.get("SeriesInstanceUID", ""), {})
        instance = frame.levels[-1].get("SOPInstanceUID", str(frame.path))
        members[instance, frame.index] = frame  # a copy counts once
    if len(series) != 1:
        examples = [next(iter(members.values())).path.name for members in series.values()]
        raise InputError(
            f"{name} holds {len(series)} series of slices {examples[:4]}. Give a folder with one."
        )
    slices = list(next(iter(series.values())).values())
    for tag in "Rows", "Columns", "PixelSpacing", "ImageOrientationPatient":
        usual = np.array(slices[0][tag], float)
        for item in slices:
            if abs(np.array(item[tag], float) - usual).max() > 1e-3:
                raise InputError(f"{item.path} differs from the other slices in {tag}.")
    return slices


def _step_mm(name: object, slices: list[Frame], positions_mm: Array) -> Array:
    step_mm = (positions_mm[-1] - positions_mm[0]) / (len(slices) - 1)
    even_mm = positions_mm[0] + np.arange(len(slices))[:, None] * step_mm
    gaps_mm = np.linalg.norm(np.diff(positions_mm, axis=0), axis=1)
    if abs(positions_mm - even_mm).max() > 0.1 * np.linalg.norm(step_mm) or not gaps_mm.all():
        usual_mm = np.median(gaps_mm)
        worst = int(abs(gaps_mm - usual_mm).argmax())
        pair = " and ".join(item.name for item in slices[worst : worst + 2])
        raise InputError(
            f"{name}: {pair} lie {gaps_mm[worst]:g} mm apart, the other slices {usual_mm:g} mm. "
            "A slice is missing or repeated: export the whole series with even spacing."
        )
    return np.asarray(step_mm)
