"""One artifact: a zarr group that is written as a draft, sealed, and then only read."""

import json
import math
import os
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from itertools import product
from pathlib import Path
from types import EllipsisType
from typing import Any, Protocol

import google_crc32c
import numpy as np
import xxhash
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec, Crc32cCodec

from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.errors import SinoflowError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.store.digests import file_digest
from sinoflow.pipeline.store.own_files import METADATA, UNFINISHED, array_of, files_in, own_files

FORMAT = 1
CHUNK_BYTES = 16 << 20
#: By stage, the module whose `read_derived` computes the arrays that an artifact does not store.
DERIVING = {"calibrate": "sinoflow.pipeline.ct.stored"}

#: An array's declaration, or its plain name.
Name = StoredArray | str
_AxisIndex = slice | int | Array | Sequence[int]
Index = _AxisIndex | tuple[_AxisIndex, ...] | EllipsisType


class Fillable(Protocol):
    """A zarr array that is being written. Tasks on other machines may write to it too."""

    def __getitem__(self, index: Index) -> Array: ...

    def __setitem__(self, index: Index, values: Array) -> None: ...


class CorruptArtifact(SinoflowError):
    """A stored artifact does not hold what was written."""

    def __init__(self, path: Path, fault: str) -> None:
        super().__init__(path, fault)
        self.path, self.fault = path, fault

    def __str__(self) -> str:
        return f"{self.path} is damaged ({self.fault}). Run again to recompute it."


@dataclass(frozen=True)
class Artifact:
    """A finished artifact.

    Its attribute `derived` lists any arrays that are computed when they are read. They are read as
    the stored ones are.
    """

    path: Path

    @property
    def key(self) -> str:
        """The hash under which the artifact is stored."""
        return self.path.name

    @cached_property
    def attrs(self) -> dict[str, Any]:
        """The group's attributes: what the stage noted, and what the store added."""
        try:
            return dict(json.loads((self.path / "zarr.json").read_bytes())["attributes"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise CorruptArtifact(self.path, f"zarr.json: {error}") from error

    def __contains__(self, array: Name) -> bool:
        name = _name_of(array)
        return f"{name}/{METADATA}" in self.attrs["manifest"] or name in self.derived

    @property
    def derived(self) -> dict[str, dict[str, Any]]:
        """The shape, dtype, axes and unit of each array that is computed when it is read."""
        return dict(self.attrs.get("derived", {}))

    def shape(self, name: Name) -> tuple[int, ...]:
        """Return an array's shape."""
        if (name := _name_of(name)) in self.derived:
            return tuple(self.derived[name]["shape"])
        with self._reading(name):
            return tuple(zarr.open_array(self.path / name, mode="r").shape)

    def read(self, name: Name, index: Index = ...) -> Array:
        """Return an array or a part of it. Each axis of `index` is a slice or some positions."""
        if (name := _name_of(name)) in self.derived:
            return import_module(DERIVING[self.attrs["stage"]]).read_derived(self, name, index)
        with self._reading(name):
            inode = self.path.stat().st_ino
            array = zarr.open_array(self.path / name, mode="r")
            values = np.asarray(array.oindex[index])
            # zarr reads a lost chunk as zeros and a rewritten one as sound, and either may happen
            # while a run is under way. Another run may also have redone the whole artifact.
            chunks = self._chunks(name, array, index)
            if not (self._are_sealed(chunks) or Artifact(self.path)._are_sealed(chunks)):
                raise ValueError("its values have been changed")
            if self.path.stat().st_ino != inode:
                raise ValueError("it was replaced while it was read")
            return values

    def _chunks(self, name: str, array: zarr.Array, index: Index) -> list[str]:
        """Return the chunk files that hold the index's positions."""
        axes = zip(array.shape, array.chunks, by_axis(index, array.ndim), strict=True)
        numbers = [np.unique(np.arange(size)[own] // side).tolist() for size, side, own in axes]
        return ["/".join([name, "c", *map(str, place)]) for place in product(*numbers)]

    def _are_sealed(self, chunks: list[str]) -> bool:
        """Return whether the chunks are as they were sealed. A missing one raises OSError."""
        if "chunk_crcs" in self.attrs:
            crcs = self.attrs["chunk_crcs"]
            return all(_crc(self.path / chunk) == crcs.get(chunk) for chunk in chunks)
        # Release 0.1.0 sealed no CRCs. But it wrote the group's metadata last, so a newer chunk
        # was rewritten, unless a copy has renewed all the times, those of the arrays' metadata too.
        sealed_ns = (self.path / METADATA).stat().st_mtime_ns
        newer = {array_of(c) for c in chunks if (self.path / c).stat().st_mtime_ns > sealed_ns}
        times = [(self.path / f"{array}/{METADATA}").stat().st_mtime for array in newer]
        return all(written > self.attrs["created"] for written in times)

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, RuntimeError) as error:
            raise CorruptArtifact(self.path, f"{name}: {error}") from error

    @property
    def size_bytes(self) -> int:
        """The size of our files in the artifact's folder."""
        return sum((self.path / name).stat().st_size for name in own_files(self.path))

    @property
    def arrays(self) -> list[str]:
        """The names of the arrays."""
        return [*self.derived, *self.stored_arrays]

    @property
    def stored_arrays(self) -> list[str]:
        """The names of the arrays that are zarr arrays in the artifact's folder."""
        files = [file for file in self.attrs["manifest"] if not file.startswith("files/")]
        return [file.removesuffix("/zarr.json") for file in files if file.endswith("/zarr.json")]

    def slices(self, name: Name, start: int, stop: int) -> Array:
        """Return an array's positions start to stop along the first axis."""
        return self.read(name, slice(start, stop))

    @property
    def files(self) -> Path:
        """The folder of files that are not arrays."""
        return self.path / "files"

    @property
    def file_names(self) -> list[str]:
        """The files that were written into `files`, at any depth and relative to it."""
        names = (name for name in self.attrs["manifest"] if name.startswith("files/"))
        return [name.removeprefix("files/") for name in names]

    def is_whole(self) -> bool:
        """Return whether all is as it was sealed. Files that a user has added do not count.

        Of a chunk this reads only the CRC at its end, against which zarr checks the rest.
        """
        with suppress(CorruptArtifact, KeyError, TypeError, AttributeError, OSError):
            manifest, arrays = self.attrs["manifest"], set(self.stored_arrays)
            chunks = [name for name in files_in(self.path) if array_of(name) in arrays]
            return (
                self.attrs.get("key", self.key) == self.key
                and self.attrs["checksum"] == _checksum(self.path, self.attrs)
                and all((self.path / name).stat().st_size == manifest[name] for name in manifest)
                and all(chunk in manifest for chunk in chunks)
                and self._are_sealed([name for name in manifest if array_of(name)])
            )
        return False

    def verify(self) -> None:
        """Read every byte, and raise CorruptArtifact for the first fault."""
        if not self.is_whole():
            raise CorruptArtifact(self.path, "a file is missing or has changed")
        for name in self.stored_arrays:
            array = zarr.open_array(self.path / name, mode="r")
            for start in range(0, array.shape[0], array.chunks[0]) if array.ndim else ():
                self.slices(name, start, start + array.chunks[0])


class Draft:
    """An artifact being written. `attrs` takes whatever JSON can hold."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.attrs: dict[str, Any] = {}
        zarr.create_group(path)

    def create(
        self,
        array: StoredArray,
        shape: tuple[int, ...],
        dtype: DTypeLike,
        chunks: tuple[int, ...] | None = None,
        packs: bool | None = None,
    ) -> Fillable:
        """Return an empty zarr array, to be filled chunk by chunk.

        `packs` says whether it is compressed. By default only integers are.
        """
        dtype = np.dtype(dtype)
        array.check(shape, dtype.name)
        if chunks is None:
            row_bytes = max(int(np.prod(shape[1:])) * dtype.itemsize, 1)
            chunks = (min(CHUNK_BYTES // row_bytes, shape[0]), *shape[1:])
        packs = dtype.kind != "f" if packs is None else packs
        packing = [BloscCodec(cname="lz4", clevel=1)] * packs
        return zarr.create_array(
            self.path / array.name,  # by a name within the group, zarr would need hard links
            shape=shape,
            dtype=dtype,
            chunks=tuple(max(int(side), 1) for side in chunks),
            compressors=[*packing, Crc32cCodec()],
            dimension_names=array.axes,
            attributes={"unit": array.unit},
            config={"write_empty_chunks": True},
            overwrite=True,  # what a task had begun when its worker died
        )

    def adopt(
        self, array: StoredArray, shape: tuple[int, ...], dtype: np.dtype, file: Path
    ) -> None:
        """Make a file of bare values an array of one chunk. The file stays, and gains a checksum.

        It is copied only on a file system without hard links.
        """
        self.create(array, shape, dtype, shape, packs=False)
        if file.stat().st_size == math.prod(shape) * dtype.itemsize:
            with file.open("r+b") as stream:
                crc = 0
                while piece := stream.read(1 << 20):
                    crc = google_crc32c.extend(crc, piece)
                stream.write(crc.to_bytes(4, "little"))
        chunk = self.path.joinpath(array.name, "c", *"0" * len(shape))
        chunk.parent.mkdir(parents=True)
        try:
            os.link(file, chunk)
        except OSError:
            shutil.copyfile(file, chunk)

    def derive(self, array: StoredArray, shape: tuple[int, ...], dtype: str) -> None:
        """Note an array that is not stored, but computed by the stage's module in DERIVING."""
        array.check(shape, dtype)
        about = {"shape": shape, "dtype": dtype, "axes": array.axes, "unit": array.unit}
        self.attrs.setdefault("derived", {})[array.name] = about

    def write(self, array: StoredArray, values: Array) -> None:
        """Store a whole array, which must be as it is declared."""
        self.create(array, values.shape, values.dtype)[...] = values

    @property
    def files(self) -> Path:
        """The folder of files that are not arrays."""
        (self.path / "files").mkdir(exist_ok=True)
        return self.path / "files"

    def seal(self, key: str) -> None:
        """Record what the draft holds, so that any later change shows."""
        for unfinished in filter(UNFINISHED.search, files_in(self.path)):  # of a worker that died
            (self.path / unfinished).unlink()
        names = [name for name in files_in(self.path) if name != METADATA]
        attrs = {
            **self.attrs,
            "key": key,
            "format": FORMAT,
            "created": time.time(),
            "manifest": {name: (self.path / name).stat().st_size for name in names},
            "chunk_crcs": {name: _crc(self.path / name) for name in names if array_of(name)},
        }
        attrs = json.loads(json.dumps(attrs, default=_plain))
        attrs["checksum"] = _checksum(self.path, attrs)
        zarr.open_group(self.path, mode="r+").attrs.put(attrs)


def by_axis(index: Index, axes: int) -> list[_AxisIndex]:
    """Return an index with one entry for each axis."""
    given: list[Any] = list(index) if isinstance(index, tuple) else [index]
    at = next((n for n, own in enumerate(given) if own is ...), len(given))
    before, after = given[:at], given[at + 1 :]
    return [*before, *[slice(None)] * (axes - len(before) - len(after)), *after]


def _name_of(array: Name) -> str:
    return array if isinstance(array, str) else array.name


def _crc(chunk: Path) -> str:
    """Return a chunk's CRC32C, which the last codec of our arrays appends to its bytes."""
    with chunk.open("rb", buffering=0) as stream:
        stream.seek(-4, os.SEEK_END)
        return stream.read(4).hex()


def _plain(value: object) -> object:
    if isinstance(value, (np.generic, np.ndarray)):
        return value.tolist()
    raise TypeError(f"JSON cannot hold a {type(value).__name__}")


def _checksum(path: Path, attrs: dict[str, Any]) -> str:
    """Return a hash of the attributes and of all files but chunks, whose CRCs are attributes."""
    rest = {name: value for name, value in attrs.items() if name != "checksum"}
    digest = xxhash.xxh3_128(json.dumps(rest, sort_keys=True).encode())
    for name in sorted(attrs["manifest"]):
        if name.startswith("files/") or name.endswith("zarr.json"):
            digest.update(file_digest(path / name))
    return digest.hexdigest()
