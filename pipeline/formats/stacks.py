"""Projections, flat fields and dark fields, from any file that a spec can name."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats import hdf5, metaimage, nexus
from sinoflow.pipeline.formats.arrays import MappedArray, axes_of, is_array_file, open_array
from sinoflow.pipeline.formats.axes import AXES, Pages, in_order, like_views
from sinoflow.pipeline.formats.folders import (
    IMAGE_SUFFIXES,
    Role,
    files_for,
    head_of,
    is_dicom,
    is_zarr,
)
from sinoflow.pipeline.formats.frames import LazyArray, Stack, joined, stack_of
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.pictures import open_picture
from sinoflow.pipeline.formats.raw_layout import RawLayout
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.txrm import is_txrm, open_txrm
from sinoflow.pipeline.formats.zarr_chunks import check_chunks

__all__ = ["Role", "Stack", "open_stack", "open_with_axes"]


def open_stack(
    source: Source,
    role: Role = "counts",
    raw: RawLayout | None = None,
    name: str = "",
    by_axis_names: bool = True,
) -> Stack:
    """Open frames by their headers alone. `role` picks among those of a source that holds all.

    `raw` applies to the files that have no header of their own. `name` is the spec's key, and picks
    among a zarr's arrays. With `by_axis_names` one that calls its axes view, row and channel may
    have any order.
    """
    if not is_zarr(source.path):
        return _open_files(source, role, raw, may_be_sinogram=role == "counts")
    array = open_array(source, name)
    axes = axes_of(array)
    is_named = by_axis_names and len(set(axes) & set(AXES)) == len(array.shape)
    if is_named and axes != tuple(axis for axis in AXES if axis in axes):
        stack = replace(in_order(source, array, axes), is_reordered=True)
    else:
        stack = stack_of(source, array, role == "counts")
    return _whole(stack, source, array, name or role)


def open_with_axes(
    source: Source,
    axes: Sequence[str],
    role: Role = "counts",
    raw: RawLayout | None = None,
    name: str = "",
    frame: tuple[int, int] | None = None,
) -> Stack:
    """Open frames whose axes the spec names. Flats and darks are told the views' `frame` shape.

    The first axis of several pictures or files is the one from each to the next.
    """
    array: LazyArray
    if _is_one_array(source):
        array = open_array(source, name, as_stored=True)
    else:
        pages = _open_files(source, role, raw, may_be_sinogram=False)
        array = Pages(pages, 2 if pages.shape[0] == 1 and (frame or len(axes) == 2) else 3)
        if len(axes) == 2 and len(array.shape) == 3 and not frame and 1 in pages.shape[1:]:
            # Each file is one line of the matrix.
            axes = (*axes, "row") if pages.shape[2] == 1 else (axes[0], "row", axes[1])
    stack = like_views(source, array, axes, frame) if frame else in_order(source, array, axes)
    if isinstance(array, Pages):
        return replace(stack, facts=array.stack.facts)
    return _whole(stack, source, array, name or role) if is_zarr(source.path) else stack


def _is_one_array(source: Source) -> bool:
    """Return whether a source is an array as it stands, and not frames to pick or to join."""
    if not is_array_file(source.path):
        return False
    if is_zarr(source.path) or not _is_plain_hdf5(source.path):
        return True
    with reading(source, "HDF5"), hdf5.open_file(source.path) as file:
        inner = source.inner
        return bool(inner and hdf5.dataset(file, inner) and hdf5.image_key(file, inner) is None)


def _is_plain_hdf5(path: Path) -> bool:
    return path.is_file() and hdf5.is_hdf5(path) and not head_of(path).startswith(b"MATLAB")


def _whole(stack: Stack, source: Source, array: LazyArray, key: str) -> Stack:
    with reading(source, "zarr"):
        facts = check_chunks(source, source.path, array, key not in ("counts", "flat"))
    return replace(stack, facts=facts)


def _open_files(source: Source, role: Role, raw: RawLayout | None, may_be_sinogram: bool) -> Stack:
    files = source.named_files()
    if is_dicom(files[0]) and files[0].suffix.lower() not in IMAGE_SUFFIXES:
        from sinoflow.pipeline.formats.dicom.projections import open_projections

        return open_projections(source, files)
    parts = (
        [source] if source.path.is_file() else list(map(source.at, files_for(role, files, source)))
    )
    stacks = [_open_file(part, role, raw, may_be_sinogram and len(parts) == 1) for part in parts]
    stack = stacks[0] if source.path.is_file() else joined(source, stacks)
    is_raw = not (source.path.is_file() and _has_header(source.path))
    return _counted(stack, raw) if role == "counts" and is_raw else stack


def _has_header(path: Path) -> bool:
    return is_array_file(path) or path.suffix.lower() in IMAGE_SUFFIXES


def _open_file(source: Source, role: Role, raw: RawLayout | None, is_sinogram: bool) -> Stack:
    """Return one file's frames. With `is_sinogram`, a single picture is (view, channel)."""
    path = source.path
    if is_array_file(path):
        return _open_array(source, role, is_sinogram)
    if is_txrm(path):
        return open_txrm(path, role)
    if path.suffix.lower() in metaimage.SUFFIXES:
        return metaimage.open_metaimage(path)
    is_picture = head_of(path, 4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89PNG")
    if path.suffix.lower() in IMAGE_SUFFIXES or (is_picture and not raw):
        stack = open_picture(path)
        if is_sinogram and stack.shape[0] == 1:
            return stack_of(path, stack.read(0, 1)[0], rows_are_frames=True)
        return stack
    if raw is None:
        raise InputError(
            f"{path} is in no format that sinoflow reads projections from. For raw binary give its "
            'layout in [data], as in raw = {shape = [rows, channels], dtype = "uint16"}.'
        )
    return _open_raw(path, raw)


def _open_array(source: Source, role: Role, is_sinogram: bool) -> Stack:
    if not _is_plain_hdf5(source.path):
        return stack_of(source, open_array(source), is_sinogram)
    with reading(source, "HDF5"), hdf5.open_file(source.path) as file:
        inner = source.inner or hdf5.frames_path(file, role)
        source = Source(f"{source.path}:{inner}")
        key = hdf5.image_key(file, inner) if hdf5.dataset(file, inner).ndim == 3 else None
        stack = stack_of(source, open_array(source), is_sinogram)
        if key is None:
            return stack
        facts = nexus.frame_facts(file, inner, key == 0) if role == "counts" else stack.facts
    if key.any():  # a separate scan of flats may call them all projections
        frames = np.flatnonzero(key == hdf5.IMAGE_KEYS[role])
        if not len(frames):
            raise InputError(
                f"{source}: image_key marks no frame as {role} ({hdf5.IMAGE_KEYS[role]}). "
                f"Give {role} from another file, or as a number."
            )
        stack = stack.select(frames)
    return replace(stack, facts=facts)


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
