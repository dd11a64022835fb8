"""Projections, flat fields and dark fields, from any file that a spec can name."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.arrays import MappedArray, axes_of, is_array_file, open_array
from sinoflow.pipeline.formats.folders import (
    IMAGE_SUFFIXES,
    Role,
    files_for,
    head_of,
    is_dicom,
    is_zarr,
)
from sinoflow.pipeline.formats.frames import Reordered, Stack, joined, stack_of
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.pictures import open_picture
from sinoflow.pipeline.formats.raw_layout import RawLayout
from sinoflow.pipeline.formats.source import Source

__all__ = ["Role", "Stack", "open_stack"]
AXES = "view", "row", "channel"


def open_stack(
    source: Source,
    role: Role = "counts",
    raw: RawLayout | None = None,
    name: str = "",
    by_axis_names: bool = True,
) -> Stack:
    """Open frames by their headers alone. `role` picks among those of a source that holds all.

    `raw` applies to the files that have no header of their own. `name` picks among a zarr's arrays,
    and with `by_axis_names` one that calls its axes view, row and channel may have any order.
    """
    if is_zarr(source.path):
        return _open_zarr(source, role, name, by_axis_names)
    if source.path.is_file():
        return _open_file(source, role, raw, alone=True)
    files = source.named_files()
    if is_dicom(files[0]):
        from sinoflow.pipeline.formats.ctpd import open_projections

        return open_projections(source, files)
    files = files_for(role, files, source)
    parts = [source.at(file) for file in files]
    stack = joined(source, [_open_file(part, role, raw, len(parts) == 1) for part in parts])
    return _counted(stack, raw) if role == "counts" else stack


def _open_zarr(source: Source, role: Role, name: str, by_axis_names: bool) -> Stack:
    array = open_array(source, name)
    axes, is_views = axes_of(array), role == "counts"
    order = tuple(axes.index(axis) for axis in AXES if axis in axes)
    if not by_axis_names or len(order) < len(axes) or list(order) == sorted(order):
        return stack_of(source, array, is_views)
    return replace(stack_of(source, Reordered(array, order), is_views), is_reordered=True)


def _open_file(source: Source, role: Role, raw: RawLayout | None, alone: bool) -> Stack:
    path = source.path
    if is_array_file(path):
        return _open_array(source, role, alone)
    is_picture = head_of(path, 4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89PNG")
    if path.suffix.lower() in IMAGE_SUFFIXES or (is_picture and not raw):
        stack = open_picture(path)
        if alone and role == "counts" and stack.shape[0] == 1:  # one picture is a sinogram
            return stack_of(path, stack.read(0, 1)[0], rows_are_frames=True)
        return stack
    if raw is None:
        raise InputError(
            f"{path} is not .npy, zarr, HDF5, MATLAB, TIFF or PNG. For raw binary give its layout "
            'in [data], as in raw = {shape = [rows, channels], dtype = "uint16"}.'
        )
    stack = _open_raw(path, raw)
    return _counted(stack, raw) if alone and role == "counts" else stack


def _open_array(source: Source, role: Role, alone: bool) -> Stack:
    key = None
    path = source.path
    if path.is_file() and hdf5.is_hdf5(path) and not head_of(path).startswith(b"MATLAB"):
        with reading(source, "HDF5"), hdf5.open_file(path) as file:
            inner = source.inner or hdf5.frames_path(file, role)
            source = Source(f"{path}:{inner}")
            key = hdf5.image_key(file, inner) if hdf5.dataset(file, inner).ndim == 3 else None
    stack = stack_of(source, open_array(source), rows_are_frames=alone and role == "counts")
    if key is None or not key.any():  # a separate scan of flats may call them all projections
        return stack
    frames = np.flatnonzero(key == hdf5.IMAGE_KEYS[role])
    if not len(frames):
        raise InputError(
            f"{source}: image_key marks no frame as {role} ({hdf5.IMAGE_KEYS[role]}). "
            f"Give {role} from another file, or as a number."
        )
    return stack.select(frames)


def _open_raw(path: Path, raw: RawLayout) -> Stack:
    dtype = np.dtype(raw.dtype).newbyteorder("<" if raw.byte_order == "little" else ">")
    rows, channels = raw.shape[-2:]
    size = path.stat().st_size
    frames, rest = divmod(size - raw.header_bytes, rows * channels * dtype.itemsize)
    if frames < 1 or rest:
        raise InputError(
            f"{path} has {size:,} bytes, which is not a header of {raw.header_bytes} and whole "
            f"frames of {rows} × {channels} {raw.dtype}. Check data.raw."
        )
    return stack_of(path, MappedArray(path, (frames, rows, channels), dtype, raw.header_bytes))


def _counted(stack: Stack, raw: RawLayout | None) -> Stack:
    if raw and len(raw.shape) == 3 and raw.shape[0] != stack.shape[0]:
        raise InputError(
            f"{stack.name} holds {stack.shape[0]} views, but data.raw.shape says {raw.shape[0]}. "
            "Check the shape and the type, and that the data are whole."
        )
    return stack
