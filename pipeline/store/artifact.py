"""One artifact: a zarr group that is written as a draft, sealed, and then only read."""

import json
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import EllipsisType
from typing import Any, Protocol

import numpy as np
import xxhash
import zarr
from numpy.typing import DTypeLike
from zarr.codecs import BloscCodec, Crc32cCodec

from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.errors import SinoflowError
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.store.digests import file_digest
from sinoflow.pipeline.store.own_files import METADATA, array_of, files_in, own_files

FORMAT = 1
CHUNK_BYTES = 16 << 20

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
    """A finished artifact. It is only a path, so it is cheap to hand to a task."""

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
        return f"{_name_of(array)}/{METADATA}" in self.attrs["manifest"]

    def shape(self, name: Name) -> tuple[int, ...]:
        """Return an array's shape."""
        name = _name_of(name)
        with self._reading(name):
            return tuple(zarr.open_array(self.path / name, mode="r").shape)

    def read(self, name: Name, index: Index = ...) -> Array:
        """Return an array or a part of it. Each axis of `index` is a slice or some positions."""
        name = _name_of(name)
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
        """Return the chunk files that hold the index's positions along the first axis."""
        files = [file for file in self.attrs["manifest"] if file.startswith(f"{name}/c/")]
        if not files:
            return []
        first = index[0] if isinstance(index, tuple) and index else index
        wanted = set(np.unique(np.arange(array.shape[0])[first] // array.chunks[0]).tolist())
        return [file for file in files if int(file[len(name) + 3 :].partition("/")[0]) in wanted]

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
            manifest, arrays = self.attrs["manifest"], set(self.arrays)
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
        for name in self.arrays:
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
    ) -> Fillable:
        """Return an empty zarr array, to be filled chunk by chunk. Integers are compressed."""
        dtype = np.dtype(dtype)
        array.check(shape, dtype.name)
        if chunks is None:
            row_bytes = max(int(np.prod(shape[1:])) * dtype.itemsize, 1)
            chunks = (min(CHUNK_BYTES // row_bytes, shape[0]), *shape[1:])
        packing = [] if dtype.kind == "f" else [BloscCodec(cname="lz4", clevel=1)]
        return zarr.create_array(
            self.path,
            name=array.name,
            shape=shape,
            dtype=dtype,
            chunks=tuple(max(int(side), 1) for side in chunks),
            compressors=[*packing, Crc32cCodec()],
            dimension_names=array.axes,
            attributes={"unit": array.unit},
            config={"write_empty_chunks": True},
        )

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
