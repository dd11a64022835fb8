"""MATLAB files of any version, with the fields of structs named as paths."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.formats import hdf5
from pipeline.formats.limits import reading
from pipeline.grid import Array


@dataclass(frozen=True)
class _Reversed:
    """A dataset of a version 7.3 file, whose axes HDF5 lists in reverse."""

    stored: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape[::-1])

    @property
    def dtype(self) -> Any:
        return self.stored.dtype

    def __getitem__(self, index: Any) -> Array:
        axes = index if isinstance(index, tuple) else (index,)
        return np.asarray(self.stored[(..., *axes[::-1])]).T


def read_fields(path: Path) -> dict[str, Any]:
    """Texts and arrays by "Struct/field", with MATLAB's own order of axes."""
    with reading(path, "a MATLAB file"):
        if hdf5.is_hdf5(path):
            found = hdf5.datasets(hdf5.open_file(path))
            return {name[1:]: _decoded(item) for name, item in found.items() if name[1] != "#"}
        from scipy.io import loadmat

        variables = loadmat(path, appendmat=False)
        return dict(
            field for k, v in variables.items() if k[:2] != "__" for field in _flattened(k, v)
        )


def _decoded(item: Any) -> Any:
    if hdf5.text_of(item.attrs.get("MATLAB_class", "")) == "char" and item.size < 2**16:
        return "".join(map(chr, item[()].ravel()))
    return _Reversed(item)


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flattened(f"{name}/{field}", value[field].item())
    elif value.dtype.kind == "U":
        yield name, "".join(value.ravel())
    elif isinstance(value, np.ndarray) and value.dtype.kind != "O":
        yield name, value
