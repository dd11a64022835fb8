"""Where a CT or MR image lies in the scanner: for a prior that it guides, and for DICOM."""

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.dicom.exam import identity_of
from sinoflow.pipeline.formats.volumes import first_slice, read_volume
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.corrections.maps import BodyFile
from sinoflow.pipeline.position import Position, to_patient


def reference_of(
    ct: BodyFile | None, position: Position
) -> tuple[dict[str, str], list[list[float]] | None]:
    """Return the `identity` and the `to_reference` of an `Exam` that lies over a DICOM series."""
    if not ct or not (first := first_slice(ct.source)):
        return {}, None
    if not (any(ct.shift_mm) or any(ct.rotation_deg) or ct.frame == "scanner"):
        return identity_of(first), None
    to_scanner = ct.placement(read_volume(ct.source))
    return identity_of(first), (np.linalg.inv(to_scanner) @ to_patient(position).T).tolist()


def read_guides(guide: BodyFile, body: BodyFile | None, grids: list[Grid]) -> list[Array]:
    """Return the guide's mean in each voxel of some grids. It is moved with the map `body`."""
    volume = read_volume(guide.source)
    is_turned = body and body.source != guide.source and any(guide.rotation_deg)
    about = read_volume(body.source) if body and is_turned else None
    affine = guide.placement(volume, about) @ volume.affine
    guides = [_resampled(volume.values, affine, grid) for grid in grids]
    if not np.ptp(guides[0]):
        raise InputError(
            f"recon.guide: {guide.source} is the same all over the image, or lies outside it. "
            "Give an image that is registered to the attenuation map."
        )
    return guides


def _resampled(values: Array, affine: Array, grid: Grid) -> Array:
    to_file = np.linalg.inv(affine) @ grid.affine
    widths = abs(to_file[:3, :3]).sum(axis=1)[::-1]  # of a voxel of the grid, in the file's voxels
    smooth = ndimage.gaussian_filter(values, np.sqrt((widths**2 - 1).clip(0) / 12), mode="nearest")
    matrix, lowest = to_file[np.ix_([2, 1, 0, 3], [2, 1, 0, 3])], float(values.min())
    return np.asarray(
        ndimage.affine_transform(
            smooth, matrix, 0, grid.shape, order=1, mode="grid-constant", cval=lowest
        )
    )
