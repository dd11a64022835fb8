"""A series of DICOM slices as one volume."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.limits import MAX_VOLUME_VOXELS, check_size, reading
from sinoflow.pipeline.grid import Array

if TYPE_CHECKING:
    import pydicom

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def read_series(name: object, files: list[Path]) -> tuple[Array, Array, float | None]:
    """Return the rescaled (slice, row, column) values, the affine to RAS mm, and the kVp.

    The step between slices comes from their positions, so a tilted gantry gives a sheared affine.
    """
    import pydicom

    with reading(name, "a DICOM series"):
        slices = _one_series(name, files)
        first = slices[0]
        check_size(name, (len(slices), first.Rows, first.Columns), MAX_VOLUME_VOXELS, "voxels")
        across, down = np.array(first.ImageOrientationPatient, float).reshape(2, 3)
        normal = np.cross(across, down)
        slices.sort(key=lambda item: float(normal @ np.array(item.ImagePositionPatient, float)))
        positions_mm = np.array([item.ImagePositionPatient for item in slices], float)
        affine = np.eye(4)
        affine[:3, 0] = across * float(first.PixelSpacing[1])
        affine[:3, 1] = down * float(first.PixelSpacing[0])
        affine[:3, 2] = normal * float(first.get("SliceThickness") or 1)
        if len(slices) > 1:
            affine[:3, 2] = _step_mm(name, slices, positions_mm)
        affine[:3, 3] = positions_mm[0]
        values = np.empty((len(slices), first.Rows, first.Columns), np.float32)
        for index, item in enumerate(slices):
            with reading(item.filename, "DICOM"):
                values[index] = _rescaled(pydicom.dcmread(item.filename, force=True))
        return values, LPS_TO_RAS @ affine, float(first.KVP) if first.get("KVP") else None


def _rescaled(item: "pydicom.Dataset") -> Array:
    stored = item.pixel_array
    values = stored * float(item.get("RescaleSlope") or 1) + float(
        item.get("RescaleIntercept") or 0
    )
    if item.get("Modality") == "CT" and isinstance(item.get("PixelPaddingValue"), int):
        values[(stored == item.PixelPaddingValue) & (abs(values) > 1024)] = -1000  # unseen: air
    return np.asarray(values)


def _one_series(name: object, files: list[Path]) -> list["pydicom.Dataset"]:
    import pydicom

    series: dict[str, dict[str, pydicom.Dataset]] = {}
    for file in files:
        with reading(file, "DICOM"):
            item = pydicom.dcmread(file, stop_before_pixels=True, force=True)
            if int(item.get("NumberOfFrames") or 1) > 1:
                raise InputError(f"{file} holds several frames. Convert it to NIfTI.")
            if "ImagePositionPatient" in item and "LOCALIZER" not in item.get("ImageType", ()):
                members = series.setdefault(item.get("SeriesInstanceUID", ""), {})
                members[item.get("SOPInstanceUID", str(file))] = item  # a copy counts once
    if len(series) != 1:
        examples = [Path(next(iter(s.values())).filename).name for s in series.values()]
        raise InputError(
            f"{name} holds {len(series)} series of slices {examples[:4]}. Give a folder with one."
        )
    slices = list(next(iter(series.values())).values())
    for item in slices:
        for tag in "Rows", "Columns", "PixelSpacing", "ImageOrientationPatient":
            own, usual = (np.array(one[tag].value, float) for one in (item, slices[0]))
            if abs(own - usual).max() > 1e-3:
                raise InputError(f"{item.filename} differs from the other slices in {tag}.")
    return slices


def _step_mm(name: object, slices: list["pydicom.Dataset"], positions_mm: Array) -> Array:
    step_mm = (positions_mm[-1] - positions_mm[0]) / (len(slices) - 1)
    even_mm = positions_mm[0] + np.arange(len(slices))[:, None] * step_mm
    gaps_mm = np.linalg.norm(np.diff(positions_mm, axis=0), axis=1)
    if abs(positions_mm - even_mm).max() > 0.1 * np.linalg.norm(step_mm) or not gaps_mm.all():
        usual_mm = np.median(gaps_mm)
        worst = int(abs(gaps_mm - usual_mm).argmax())
        pair = " and ".join(Path(item.filename).name for item in slices[worst : worst + 2])
        raise InputError(
            f"{name}: {pair} lie {gaps_mm[worst]:g} mm apart, the other slices {usual_mm:g} mm. "
            "A slice is missing or repeated: export the whole series with even spacing."
        )
    return np.asarray(step_mm)
