"""Arrays in .npy, .npz, zarr, HDF5 and MATLAB files, opened without reading their values."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from sinoflow.pipeline.errors import InputError, suggestion
from sinoflow.pipeline.formats import hdf5, matlab
from sinoflow.pipeline.formats.folders import head_of, is_zarr
from sinoflow.pipeline.formats.frames import LazyArray, Slices
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array

MAPPED_BYTES = 1 << 25  # of a file, in memory at a time


@dataclass(frozen=True)
class MappedArray:
    """Plain numbers in a file. Each read maps it anew, so that read pages do not pile up."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    offset_bytes: int = 0
    fortran: bool = False

    def __post_init__(self) -> None:
        needed = self.offset_bytes + math.prod(self.shape) * self.dtype.itemsize
        if (size := self.path.stat().st_size) < needed:
            raise InputError(
                f"{self.path} has {size:,} bytes, but {self.shape} of {self.dtype.name} needs "
                f"{needed:,}. It is cut short or its header is damaged: copy it again."
            )

    def __getitem__(self, index: Slices) -> Array:
        unread = self._mapped()[index]
        if not unread.size or not unread.ndim:
            return np.array(unread)
        # A few frames across the file's order touch all its pages, so those are taken in turn.
        values, strides = np.empty(unread.shape, self.dtype), unread.strides
        axis = int(np.argmax(np.abs(strides)))
        step = max(MAPPED_BYTES // max(abs(strides[axis]), 1), 1)
        for start in range(0, values.shape[axis], step):
            part = (*[slice(None)] * axis, slice(start, start + step))
            values[part] = self._mapped()[index][part]
        return values

    def _mapped(self) -> Array:
        order: Literal["C", "F"] = "F" if self.fortran else "C"
        return np.memmap(self.path, self.dtype, "r", self.offset_bytes, self.shape, order)


def is_array_file(path: Path) -> bool:
    """Return whether a path is a file or a zarr that `open_array` can open."""
    if not path.is_file():
        return is_zarr(path)
    named = path.suffix.lower() in (".npy", ".npz", ".mat", *hdf5.SUFFIXES)
    return named or head_of(path).startswith((b"\x93NUMPY", b"MATLAB")) or hdf5.is_hdf5(path)


def open_array(source: Source, usual_name: str = "", as_stored: bool = False) -> LazyArray:
    """Return an array of real numbers that has `shape`, `dtype` and slicing, still unread.

    If the source names none of a zarr's arrays, one with the usual name is taken. With
    `as_stored`, even a HelTomo sinogram has MATLAB's own order of axes.
    """
    with reading(source, "an array"):
        array = _open(source.path, source.inner, usual_name, as_stored)
        if np.dtype(array.dtype).kind not in "buif":
            raise InputError(f"{source} holds {array.dtype}. Save it as real numbers.")
        return array


def saved_stage_in(source: Source) -> str | None:
    """Return the name of the stage that a source holds, if `sinoflow store save` wrote it."""
    if not is_zarr(source.path):
        return None
    import zarr

    with reading(source, "an array"):
        attrs = zarr.open(str(source.path), mode="r").attrs
    return str(attrs["stage"]) if {"stage", "modality", "origin"} <= set(attrs) else None


def axes_of(array: LazyArray) -> tuple[str, ...]:
    """Return the names that a zarr array of format 3, or one of xarray's, gives to its axes."""
    if not (metadata := getattr(array, "metadata", None)):
        return ()
    names = getattr(metadata, "dimension_names", None)
    return tuple(map(str, names or metadata.attributes.get("_ARRAY_DIMENSIONS", ())))


def _open(path: Path, inner: str | None, usual_name: str, as_stored: bool) -> LazyArray:
    if path.is_dir():
        import zarr

        node = zarr.open(str(path), mode="r")
        if hasattr(node, "shape"):
            return node
        known = {k: v for k, v in node.members(max_depth=4) if hasattr(v, "shape")}
        return _pick(path, inner or (usual_name if usual_name in known else None), known)
    head = head_of(path)
    if head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return _pick(path, inner, matlab.read_fields(path, as_stored))
    if head.startswith(b"PK"):
        return _pick(path, inner, np.load(path, allow_pickle=False))
    if head.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        return _open_npy(path)
    file = hdf5.open_file(path)
    return hdf5.dataset(file, inner or _pick_name(path, hdf5.datasets(file)))


def _open_npy(path: Path) -> MappedArray:
    from numpy.lib import format as npy

    with path.open("rb") as stream:
        old = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, fortran, dtype = read_header(stream)
        if dtype.hasobject:
            raise InputError(f"{path} holds pickled objects. Save it as an array of numbers.")
        return MappedArray(path, shape, dtype, stream.tell(), fortran)


def _pick(path: Path, inner: str | None, known: Mapping[str, str | LazyArray]) -> LazyArray:
    name = (inner or _pick_name(path, known)).strip("/")
    if name not in known:
        names = [f"/{key}" for key in known]
        raise InputError(f"{path} holds no /{name}. {suggestion(f'/{name}', names)}")
    return np.asarray(found) if isinstance(found := known[name], str) else found


def _pick_name(path: Path, known: Iterable[str]) -> str:
    names = [name.strip("/") for name in known]
    if len(names) != 1:
        raise InputError(
            f"{path} holds {len(names)} arrays ({', '.join(names[:8])}). "
            f'Name one, as in "{path.name}:/{names[0] if names else "data"}".'
        )
    return str(names[0])
