"""Opens a user's image in any format, to be read a block at a time."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import metaimage
from sinoflow.pipeline.formats.arrays import is_array_file, open_array
from sinoflow.pipeline.formats.dicom.series import LPS_TO_RAS
from sinoflow.pipeline.formats.folders import IMAGE_SUFFIXES, is_zarr
from sinoflow.pipeline.formats.frames import LazyArray, Stack
from sinoflow.pipeline.formats.limits import MAX_STACK_PIXELS, MAX_VOLUME_VOXELS, reading
from sinoflow.pipeline.formats.nifti import open_nifti, position_in
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.stacks import open_stack
from sinoflow.pipeline.formats.volume import Box, Volume
from sinoflow.pipeline.formats.volumes import first_slice, read_volume
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.position import Position

UNITS = "1/mm", "HU", "Bq/mL", "SUV", "relative"  # as our own files name them
NIFTI_SUFFIXES = ".nii", ".hdr", ".img"


@dataclass(frozen=True, eq=False)
class ImageFile:
    """An image in the order of its file, with what the file says about it."""

    name: str
    values: Volume  # float32 (k, j, i)
    affine: Array | None = None  # from (i, j, k, 1) to the patient's RAS mm; None for a bare array
    unit: str | None = None
    position: Position | None = None  # that the affine is known to be meant for
    usual_position: Position = "HFS"  # that holds if neither that nor the spec gives one
    is_picture: bool = False  # it has no affine, and its axes are the patient's, as in image.tif

    @property
    def needs_position(self) -> bool:
        """Whether the image lies in the patient's frame, and does not say how the patient lay."""
        return self.position is None and (self.affine is not None or self.is_picture)


def open_image(source: Source) -> ImageFile:
    """Return NIfTI, DICOM, MetaImage, OME-Zarr, pictures or an array. DICOM is read at once."""
    path, name, files = source.path, str(source), source.named_files()
    with reading(source, "an image"):
        if is_zarr(path) and (image := _ome_zarr(source)):
            return image
        if is_array_file(path):
            return image_of(name, open_array(source))
        if path.suffix.lower() in metaimage.SUFFIXES:
            return _meta_image(path)
        if files[0].suffix.lower() in IMAGE_SUFFIXES:
            values = _of_stack(open_stack(source, "flat"))
            return ImageFile(name, values, unit=_tiff_unit(files[0]), is_picture=True)
        if first := first_slice(source):
            volume = read_volume(source)
            unit = {"CT": "HU", "PT": "Bq/mL"}.get(first.get("Modality"))
            values = image_of(name, volume.values).values
            return ImageFile(name, values, volume.affine, unit, None, volume.position or "HFS")
        if len(files) > 1:
            raise InputError(f"{source} names {len(files)} files, and no series. Name one image.")
        if not files[0].name.lower().removesuffix(".gz").endswith(NIFTI_SUFFIXES):
            raise InputError(
                f"{files[0]} is in no format that sinoflow reads images from. Give NIfTI, DICOM, "
                "MetaImage, TIFF, PNG, or an array in a file of NumPy, HDF5, zarr or MATLAB."
            )
        return _nifti(files[0])


def image_of(name: str, array: LazyArray) -> ImageFile:
    """Return a bare (z, y, x) or (y, x) array as an image."""
    shape = tuple(map(int, array.shape))
    if len(shape) not in (2, 3) or 0 in shape:
        raise InputError(f"{name} has shape {shape}. Give a (z, y, x) or a (y, x) array.")

    def read(box: Box) -> Array:
        with reading(name, "an image"):
            return np.array(array[box[-len(shape) :]], np.float32, ndmin=3)

    return ImageFile(name, Volume((1, *shape)[-3:], read))


def _of_stack(stack: Stack) -> Volume:
    def read(box: Box) -> Array:
        return stack.read(box[0].start, box[0].stop)[:, box[1], box[2]].astype(np.float32)

    return Volume(stack.shape, read)


def _nifti(path: Path) -> ImageFile:
    is_plain = path.suffix.lower() in NIFTI_SUFFIXES
    most_voxels = MAX_STACK_PIXELS if is_plain else MAX_VOLUME_VOXELS
    image, affine = open_nifti(path, most_voxels=most_voxels)
    # Each read of a compressed file would unpack it from its start again.
    stored = cache(lambda: image.dataobj if is_plain else np.asarray(image.dataobj))
    sides = (*image.shape, 1, 1)[:3]

    def read(box: Box) -> Array:
        index: tuple[Any, ...] = (*box[::-1], *[0] * len(image.shape))[: len(image.shape)]
        with reading(path, "NIfTI"):
            values = np.asarray(stored()[index], np.float32)
        return values.reshape((*values.shape, 1, 1)[:3]).T

    unit = _unit(image.header["descrip"].item().decode(errors="replace"))
    position = position_in(path) or ("HFS" if unit else None)  # ours record any other
    return ImageFile(str(path), Volume(sides[::-1], read), affine, unit, position)


def _meta_image(path: Path) -> ImageFile:
    image = metaimage.MetaImage.open(path)
    affine, axes = np.eye(4), len(image.size)
    spacing_mm = image.numbers(("ElementSpacing", "ElementSize"), np.ones(axes))
    affine[:axes, :axes] = image.turn.T * spacing_mm
    affine[:axes, 3] = image.numbers(("Offset", "Origin", "Position"), np.zeros(axes))
    return ImageFile(str(path), _of_stack(image.stack()), LPS_TO_RAS @ affine)


def _ome_zarr(source: Source) -> ImageFile | None:
    """Return the finest level of an OME-Zarr that we wrote, or None for any other zarr."""
    import zarr

    attrs: Any = zarr.open(str(source.path), mode="r").attrs
    if source.inner or not {"ome", "unit"} <= set(attrs):
        return None
    level = attrs["ome"]["multiscales"][0]["datasets"][0]
    values = image_of(str(source), open_array(source, level["path"])).values
    scale, shift = level["coordinateTransformations"]
    affine = np.diag([*scale["scale"][::-1], 1.0])
    affine[:3, 3] = shift["translation"][::-1]
    return ImageFile(str(source), values, affine, _unit(attrs["unit"]))


def _tiff_unit(path: Path) -> str | None:
    from tifffile import TiffFile

    if path.suffix.lower() not in (".tif", ".tiff"):
        return None
    with TiffFile(path) as tiff:
        return _unit((tiff.imagej_metadata or {}).get("vunit"))


def _unit(text: object) -> str | None:
    return str(text) if text in UNITS else None
