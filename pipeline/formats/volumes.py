"""Images that go in: attenuation maps, CT series and activity maps."""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.dicom_series import read_series
from sinoflow.pipeline.formats.folders import is_dicom
from sinoflow.pipeline.formats.nifti import read_nifti
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array


@dataclass(frozen=True, eq=False)
class Volume:
    """An image in the order of its file. Only the affine says which way its axes point."""

    values: Array
    """float32 (z, y, x), that is (k, j, i). A CT series is in HU."""
    affine: Array
    """From (i, j, k, 1) to RAS mm. It may swap, flip, turn or shear the axes."""
    kvp: float | None = None
    is_dicom: bool = False


def read_volume(source: Source) -> Volume:
    """Return a NIfTI file, or the slices of one DICOM series."""
    files = source.named_files()
    if dicoms := [file for file in files if is_dicom(file)]:
        volume = Volume(*read_series(source, dicoms), is_dicom=True)
    elif len(files) == 1:
        volume = Volume(*read_nifti(files[0]))
    else:
        raise InputError(f"{source} holds no DICOM slices. Name a series' folder or a NIfTI file.")
    if not np.isfinite(volume.affine).all() or np.linalg.matrix_rank(volume.affine[:3, :3]) < 3:
        raise InputError(f"{source} has voxels of no size. Save it with a valid affine.")
    if bad := np.count_nonzero(~np.isfinite(volume.values)):
        raise InputError(f"{source} has {bad:,} voxels that are not numbers. Set them to air.")
    return volume
