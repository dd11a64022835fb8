"""NIfTI images."""

import json
from contextlib import suppress
from dataclasses import asdict
from functools import partial, reduce
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.limits import MAX_VOLUME_VOXELS, check_size, reading
from sinoflow.pipeline.formats.origin import Origin
from sinoflow.pipeline.formats.volume import Box, Volume, Voxels, blocks_of, frames_of
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.position import Position, position_named, to_patient

_LAY = "patient_position"


def write_nifti(
    path: Path,
    image_zyx: Voxels | list[Voxels],
    grid: Grid,
    unit: str,
    origin: Origin | None = None,
    position: Position = "HFS",
    step_s: float | None = None,
) -> None:
    """Write float32 on the scanner's grid, with an affine to the patient's RAS mm.

    The description field names the unit. A comment extension holds, as JSON, the origin and any
    position but HFS. A list of frames gives a fourth axis, which with `step_s` is time.
    """
    import nibabel
    from nibabel.openers import ImageOpener
    from nibabel.volumeutils import seek_tell

    frames = frames_of(image_zyx)
    for frame in frames:
        if frame.shape != grid.shape:
            raise ValueError(f"an image of {frame.shape} does not fit a grid of {grid.shape}")
    size = (*grid.size, len(frames)) if isinstance(image_zyx, list) else grid.size
    affine = to_patient(position) @ grid.affine
    image = nibabel.Nifti1Image(np.broadcast_to(np.float32(0), size), affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm", "sec" if step_s else None)
    image.header["pixdim"][4] = step_s or 1
    image.header["descrip"] = unit.encode()[:79]
    about = (asdict(origin) if origin else {}) | ({} if position == "HFS" else {_LAY: position})
    if about:
        comment = json.dumps(about, ensure_ascii=False).encode()
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", comment))
    image.header.set_slope_inter(1, 0)
    with ImageOpener(str(path), "wb") as file:  # nibabel writes only whole arrays
        image.header.write_to(file)
        seek_tell(file, image.header.get_data_offset(), write0=True)
        for _, block in chain.from_iterable(map(blocks_of, frames)):
            file.write(np.ascontiguousarray(block).data)


def open_our_frames(path: Path) -> Voxels | list[Voxels]:
    """Return what `write_nifti` was given, to be read in parts: an image, or a list of frames."""
    import nibabel

    image: Any = nibabel.load(path, mmap=False)

    def read(frame: tuple[int, ...], box: Box) -> Array:
        return np.asarray(image.dataobj[(*box[::-1], *frame)], np.float32).T

    frames: list[Voxels] = [
        Volume(image.shape[2::-1], partial(read, n)) for n in np.ndindex(image.shape[3:])
    ]
    return frames if len(image.shape) > 3 else frames[0]


def open_our_nifti(path: Path) -> Volume:
    """Return the values of a file that `write_nifti` wrote, or the mean of its frames."""
    frames = frames_of(open_our_frames(path))
    return Volume(
        frames[0].shape, lambda box: reduce(np.add, (own[box] for own in frames)) / len(frames)
    )


def position_in(path: Path) -> Position | None:
    """Return the position that `write_nifti` recorded in a file, or None."""
    import nibabel

    with reading(path, "NIfTI"):
        extensions = getattr(nibabel.load(path).header, "extensions", ())
    for extension in extensions:
        with suppress(ValueError, LookupError, TypeError):  # it is another program's
            return position_named(json.loads(extension.get_content())[_LAY])
    return None


def read_our_nifti(path: Path) -> tuple[Array, Grid, str]:
    """Return the (z, y, x) values, the grid and the unit of a file that `write_nifti` wrote.

    The values of a series are (frame, z, y, x).
    """
    import nibabel

    values, affine = read_nifti(path, may_be_series=True)
    affine = to_patient(position_in(path) or "HFS").T @ affine
    size, voxel_mm = np.array(values.shape[:-4:-1]), np.diag(affine)[:3]
    centre_mm = affine[:3, 3] + (size - 1) / 2 * voxel_mm
    header: Any = nibabel.load(path).header
    grid = Grid(*(tuple(triple) for triple in (size, voxel_mm, centre_mm)))
    return values, grid, header["descrip"].item().decode(errors="replace")


def middle_slice(path: Path) -> tuple[Array, tuple[float, float]]:
    """Return only the middle (y, x) slice of `open_our_nifti`, and a pixel's width and height."""
    import nibabel

    image: Any = nibabel.load(path, mmap=False)
    (width_mm, height_mm), z = map(float, image.header.get_zooms()[:2]), image.shape[2] // 2
    return open_our_nifti(path)[z : z + 1][0], (width_mm, height_mm)


def read_nifti(path: Path, may_be_series: bool = False) -> tuple[Array, Array]:
    """Return the scaled (k, j, i) float32 values, and the affine from (i, j, k) to RAS mm."""
    image, affine = open_nifti(path, may_be_series)
    with reading(path, "NIfTI"):
        shape = (*image.shape, 1, 1)[: 4 if may_be_series and len(image.shape) == 4 else 3]
        values = np.asarray(image.dataobj, np.float32).reshape(shape, order="F")
    return np.ascontiguousarray(values.T), affine


def open_nifti(
    path: Path, may_be_series: bool = False, most_voxels: int = MAX_VOLUME_VOXELS
) -> tuple[Any, Array]:
    """Return nibabel's image, checked and still unread, and its affine to RAS mm."""
    import nibabel

    with reading(path, "NIfTI"):
        image: Any = nibabel.load(path, mmap=False)
        if not isinstance(image, nibabel.Nifti1Pair):
            raise InputError(f"{path} does not record its orientation. Convert it to NIfTI.")
        shape, header = image.shape, image.header
        check_size(path, shape, most_voxels, "voxels")
        axes = 4 if may_be_series and len(shape) == 4 else 3
        if max(shape[axes:], default=1) > 1 or header.get_data_dtype().kind not in "buif":
            raise InputError(f"{path} holds {shape} of {header.get_data_dtype()}. Save one volume.")
        needed = np.prod(shape, dtype=float) * header.get_data_dtype().itemsize
        size = Path(image.file_map["image"].filename).stat().st_size
        if needed > size * (1100 if path.suffix.lower() == ".gz" else 1):  # deflate's best is 1032
            raise InputError(f"{path} is too short for {shape} voxels. Copy it again.")
        if not (header["sform_code"] or header["qform_code"]):
            raise InputError(
                f"{path} does not record its position: its sform and qform codes are 0. "
                "Save it with an affine."
            )
        affine = np.array(image.affine, float)
        affine[:3] *= {1: 1000, 3: 0.001}.get(int(header["xyzt_units"]) & 7, 1)  # metres, microns
    return image, affine
