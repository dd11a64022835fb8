"""Copies of the image in the formats that viewers open."""

import math
from itertools import chain
from pathlib import Path
from typing import Literal

import numpy as np

from sinoflow.pipeline.formats.dicom.exam import Exam, PetFacts
from sinoflow.pipeline.formats.dicom.export import write_dicom
from sinoflow.pipeline.formats.ome_zarr import write_ome_zarr
from sinoflow.pipeline.formats.origin import Origin
from sinoflow.pipeline.formats.volume import Box, Volume, Voxels, frames_of, slices_of
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.position import Position, in_patient, to_patient

Format = Literal["ome-zarr", "tiff", "dicom"]
NAMES: dict[Format, str] = {
    "ome-zarr": "image.ome.zarr",
    "tiff": "image.tif",
    "dicom": "image-dicom",
}
CLASSIC_TIFF_BYTES = 2**32 - 2**25  # its offsets have 32 bits, and the pages' tags need room too


def write_image(
    format: Format,
    folder: Path,
    image_zyx: Voxels | list[Voxels],
    grid: Grid,
    unit: str,
    modality: Literal["ct", "pet"],
    water_per_mm: float = 0.02,
    facts: PetFacts | None = None,
    origin: Origin | None = None,
    position: Position = "HFS",
    exam: Exam | None = None,
) -> Path:
    """Write an image, or a list of frames, whose values are in `unit`.

    That is "1/mm", "HU", "Bq/mL" or "relative".
    DICOM has no CT in 1/mm, so there it is converted to HU with `water_per_mm`. Viewers of these
    formats go by the order of the voxels, so that is turned from the scanner's to the patient's.
    """
    for frame in frames_of(image_zyx):
        if frame.shape != grid.shape:
            raise ValueError(f"an image of {frame.shape} does not fit a grid of {grid.shape}")
    path = folder / NAMES[format]
    folder.mkdir(parents=True, exist_ok=True)
    turned = [_in_patient(frame, grid, position) for frame in frames_of(image_zyx)]
    frames: list[Voxels] = [frame for frame, _ in turned]
    image, grid = frames if isinstance(image_zyx, list) else frames[0], turned[0][1]
    if format == "dicom":
        write_dicom(path, frames, grid, unit, modality, water_per_mm, facts, origin, position, exam)
    elif format == "tiff":
        _write_tiff(path, frames, grid, unit, origin)
    else:
        write_ome_zarr(path, image, grid, unit, origin)
    return path


def _in_patient(image_zyx: Voxels, grid: Grid, position: Position) -> tuple[Volume, Grid]:
    """Return what `in_patient` would, but to be read a few of the patient's slices at a time."""
    turned = in_patient(np.broadcast_to(np.float32(0), grid.shape), grid, position)[1]
    toward_head = to_patient(position)[2, :3]
    axis = int(abs(toward_head).argmax())

    def read(box: Box) -> Array:
        start, stop, count = box[0].start, box[0].stop, grid.size[axis]
        start, stop = (start, stop) if toward_head[axis] > 0 else (count - stop, count - start)
        values = image_zyx[(*[slice(None)] * (2 - axis), slice(start, stop))]
        return in_patient(values, grid.part(axis, start, stop), position)[0][:, box[1], box[2]]

    return Volume(turned.shape, read), turned


def _write_tiff(
    path: Path, frames: list[Voxels], grid: Grid, unit: str, origin: Origin | None
) -> None:
    """Write an ImageJ stack. Its `xorigin` is the voxel index at which x is 0, and so on."""
    import tifffile

    shape = (len(frames), *grid.shape) if len(frames) > 1 else grid.shape
    if 4 * len(frames) * math.prod(grid.size) > CLASSIC_TIFF_BYTES:
        _write_big_tiff(path, frames, grid, unit, origin)
        return
    metadata = {
        "axes": "TZYX"[-len(shape) :],
        "unit": "mm",
        "spacing": grid.voxel_mm[2],
        "vunit": unit,
    }
    for axis, name in enumerate("xyz"):
        metadata[f"{name}origin"] = float(-grid.axis_mm(axis)[0] / grid.voxel_mm[axis])
    if origin:
        metadata["Info"] = str(origin)
    per_mm = 1 / grid.voxel_mm[0], 1 / grid.voxel_mm[1]
    tifffile.imwrite(
        path,
        chain.from_iterable(map(slices_of, frames)),
        shape=shape,
        dtype=np.float32,
        imagej=True,
        resolution=per_mm,
        metadata=metadata,
    )


def _write_big_tiff(
    path: Path, frames: list[Voxels], grid: Grid, unit: str, origin: Origin | None
) -> None:
    """Write an OME BigTIFF. An ImageJ stack of that size would list only its first slice."""
    import tifffile

    shape = (len(frames), *grid.shape) if len(frames) > 1 else grid.shape
    slices = len(frames) * grid.size[2]
    metadata: dict[str, object] = {"axes": "TZYX"[-len(shape) :], "Channel": {"Name": unit}}
    planes: dict[str, object] = {}
    for axis, name in enumerate("XYZ"):
        metadata |= {f"PhysicalSize{name}": grid.voxel_mm[axis], f"PhysicalSize{name}Unit": "mm"}
        places_mm = grid.axis_mm(axis).tolist()
        planes[f"Position{name}"] = (
            places_mm * len(frames) if name == "Z" else places_mm[:1] * slices
        )
        planes[f"Position{name}Unit"] = ["mm"] * slices
    tifffile.imwrite(
        path,
        chain.from_iterable(map(slices_of, frames)),
        shape=shape,
        dtype=np.float32,
        bigtiff=True,
        ome=True,
        photometric="minisblack",
        resolution=(10 / grid.voxel_mm[0], 10 / grid.voxel_mm[1]),
        resolutionunit="centimeter",
        metadata=metadata | {"Plane": planes, "Description": str(origin or "")},
    )
