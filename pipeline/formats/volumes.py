"""Images that go in: attenuation maps, CT series and activity maps."""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.dicom.frames import Frame
from sinoflow.pipeline.formats.dicom.series import read_series, slices_in
from sinoflow.pipeline.formats.folders import is_dicom
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.nifti import position_in, read_nifti
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.position import Position


@dataclass(frozen=True, eq=False)
class Volume:
    """An image in the order of its file. Only the affine says which way its axes point."""

    values: Array
    """float32 (z, y, x), that is (k, j, i). A CT series is in HU."""
    affine: Array
    """From (i, j, k, 1) to RAS mm. It may swap, flip, turn or shear the axes."""
    kvp: float | None = None
    is_dicom: bool = False
    position: Position | None = None
    """How the patient lay, if the file says so. Its affine is then the patient's."""


def position_of(source: Source) -> tuple[Position | None, bool]:
    """Return the position that an image states, and whether it is DICOM, from its headers alone."""
    with reading(source, "an image"):
        first = first_slice(source)
        return (first.position, True) if first else (position_in(source.named_files()[0]), False)


def first_slice(source: Source) -> Frame | None:
    """Return the header of a DICOM series' first slice, or None if the source is no DICOM."""
    files = source.named_files()
    with reading(source, "an image"):
        return next(slices_in(filter(is_dicom, files)), None)


def read_volume(source: Source) -> Volume:
    """Return a NIfTI file, or the slices of one DICOM series."""
    files = source.named_files()
    if dicoms := [file for file in files if is_dicom(file)]:
        series = read_series(source, dicoms)
        with reading(source, "a DICOM series"):
            kvp = float(series.first.get("KVP", 0)) or None
            volume = Volume(series.values, series.affine, kvp, True, series.first.position)
    elif len(files) == 1:
        volume = Volume(*read_nifti(files[0]), position=position_in(files[0]))
    else:
        raise InputError(f"{source} holds no DICOM slices. Name a series' folder or a NIfTI file.")
    if not np.isfinite(volume.affine).all() or np.linalg.matrix_rank(volume.affine[:3, :3]) < 3:
        raise InputError(f"{source} has voxels of no size. Save it with a valid affine.")
    if bad := np.count_nonzero(~np.isfinite(volume.values)):
        raise InputError(f"{source} has {bad:,} voxels that are not numbers. Set them to air.")
    return volume
