"""MATLAB files of any version, with the fields of structs named as paths."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sinoflow.pipeline.formats import hdf5
from sinoflow.pipeline.formats.frames import LazyArray, Reordered
from sinoflow.pipeline.formats.limits import reading
from sinoflow.pipeline.grid import Array

if TYPE_CHECKING:
    import h5py


def read_fields(path: Path, as_stored: bool = False) -> dict[str, str | LazyArray]:
    """Return the texts and arrays by "Struct/field", with MATLAB's own order of axes.

    A 3-D sinogram of the Helsinki layout, (channel, view, row), is given as (view, row, channel),
    unless it is wanted `as_stored`.
    """
    with reading(path, "a MATLAB file"):
        if hdf5.is_hdf5(path):
            found = hdf5.datasets(hdf5.open_file(path))
            fields = {name[1:]: _decoded(item) for name, item in found.items() if name[1] != "#"}
        else:
            from scipy.io import loadmat

            variables = {k: v for k, v in loadmat(path, appendmat=False).items() if k[:2] != "__"}
            fields = dict(field for k, v in variables.items() for field in _flattened(k, v))
    for name, value in () if as_stored else fields.items():
        angles = fields.get(name.removesuffix("sinogram") + "parameters/angles")
        if isinstance(value, str) or len(value.shape) != 3:
            continue
        if value.shape[1] in getattr(angles, "shape", ()):
            fields[name] = Reordered(value, (1, 2, 0))
    return fields


def _decoded(item: "h5py.Dataset") -> str | LazyArray:
    if hdf5.text_of(item.attrs.get("MATLAB_class", "")) == "char" and item.size < 2**16:
        return "".join(map(chr, item[()].ravel()))
    return Reordered(item, tuple(range(item.ndim))[::-1])  # HDF5 lists the axes in reverse


def _flattened(name: str, value: Array) -> Iterator[tuple[str, str | LazyArray]]:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flattened(f"{name}/{field}", value[field].item())
    elif value.dtype.kind == "U":
        yield name, "".join(value.ravel())
    elif isinstance(value, np.ndarray) and value.dtype.kind != "O":
        yield name, value
