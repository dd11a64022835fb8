"""One artifact: a zarr group that is written as a draft, sealed, and then only read."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from pipeline.digests import file_digest
from pipeline.errors import SinoflowError
from pipeline.grid import Array

FORMAT = 1
CHUNK_BYTES = 16 << 20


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
        return self.path.name

    @cached_property
    def attrs(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.path / "zarr.json").read_bytes())["attributes"])
        except (OSError, ValueError, KeyError) as error:
            raise CorruptArtifact(self.path, f"zarr.json: {error}") from error

    def __contains__(self, name: str) -> bool:
        return (self.path / name / "zarr.json").exists()

    def shape(self, name: str) -> tuple[int, ...]:
        with self._reading(name):
            return tuple(zarr.open_array(self.path / name, mode="r").shape)

    def read(self, name: str, index: Any = ...) -> Array:
        """An array or a part of it. Each axis of `index` is a slice or a list of positions."""
        with self._reading(name):
            inode = self.path.stat().st_ino
            array = zarr.open_array(self.path / name, mode="r")
            values = np.asarray(array.oindex[index])
            # zarr reads a lost chunk as zeros, and one may be lost while a run is under way.
            for chunk in self._chunks(name, array, index):
                (self.path / chunk).stat()
            if self.path.stat().st_ino != inode:
                raise ValueError("it was replaced while it was read")
            return values

    def _chunks(self, name: str, array: Any, index: Any) -> list[str]:
        """The files that were written for the positions along the first axis."""
        files = [file for file in self.attrs["manifest"] if file.startswith(f"{name}/c/")]
        if not files:
            return []
        first = index[0] if isinstance(index, tuple) and index else index
        wanted = set(np.unique(np.arange(array.shape[0])[first] // array.chunks[0]).tolist())
        return [file for file in files if int(file[len(name) + 3 :].partition("/")[0]) in wanted]

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, RuntimeError) as error:
            raise CorruptArtifact(self.path, f"{name}: {error}") from error

    @property
    def size_bytes(self) -> int:
        return sum(_manifest(self.path).values())

    @property
    def arrays(self) -> list[str]:
        files = [file for file in self.attrs["manifest"] if not file.startswith("files/")]
        return [file.removesuffix("/zarr.json") for file in files if file.endswith("/zarr.json")]

    def slices(self, name: str, start: int, stop: int) -> Array:
        """Positions start to stop along the first axis."""
        return self.read(name, slice(start, stop))

    @property
    def files(self) -> Path:
        """The folder of files that are not arrays."""
        return self.path / "files"

    def is_whole(self) -> bool:
        """Whether all is as it was sealed, but for the chunks' bytes, which `read` checks."""
        try:
            manifest = _manifest(self.path)
            sealed = self.attrs["checksum"] == _checksum(self.path, self.attrs)
            return bool(sealed and self.attrs["manifest"] == manifest)
        except (CorruptArtifact, KeyError, TypeError, OSError):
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
        name: str,
        shape: tuple[int, ...],
        dtype: Any,
        axes: tuple[str, ...],
        unit: str = "",
        chunks: tuple[int, ...] | None = None,
    ) -> Any:
        """An empty zarr array, to be filled chunk by chunk. Integers are compressed."""
        dtype = np.dtype(dtype)
        if chunks is None:
            row_bytes = max(int(np.prod(shape[1:])) * dtype.itemsize, 1)
            chunks = (min(CHUNK_BYTES // row_bytes, shape[0]), *shape[1:])
        packing = [] if dtype.kind == "f" else [BloscCodec(cname="lz4", clevel=1)]
        return zarr.create_array(
            self.path,
            name=name,
            shape=shape,
            dtype=dtype,
            chunks=tuple(max(int(side), 1) for side in chunks),
            compressors=[*packing, Crc32cCodec()],
            dimension_names=axes,
            attributes={"unit": unit},
            config={"write_empty_chunks": True},
        )

    def write(self, name: str, values: Array, axes: tuple[str, ...], unit: str = "") -> None:
        self.create(name, values.shape, values.dtype, axes, unit)[...] = values

    @property
    def files(self) -> Path:
        """The folder of files that are not arrays."""
        (self.path / "files").mkdir(exist_ok=True)
        return self.path / "files"

    def seal(self) -> None:
        attrs = {**self.attrs, "format": FORMAT, "created": time.time()}
        attrs = json.loads(json.dumps(attrs | {"manifest": _manifest(self.path)}, default=_plain))
        attrs["checksum"] = _checksum(self.path, attrs)
        zarr.open_group(self.path, mode="r+").attrs.put(attrs)


def _manifest(path: Path) -> dict[str, int]:
    files = (file for file in sorted(path.rglob("*")) if file.is_file())
    sizes = {file.relative_to(path).as_posix(): file.stat().st_size for file in files}
    return {name: size for name, size in sizes.items() if name != "zarr.json"}


def _plain(value: Any) -> Any:
    if isinstance(value, (np.generic, np.ndarray)):
        return value.tolist()
    raise TypeError(f"JSON cannot hold a {type(value).__name__}")


def _checksum(path: Path, attrs: dict[str, Any]) -> str:
    """Of the attributes and of all files but chunks, which carry their own."""
    rest = {name: value for name, value in attrs.items() if name != "checksum"}
    digest = xxhash.xxh3_128(json.dumps(rest, sort_keys=True).encode())
    for name in sorted(attrs["manifest"]):
        if name.startswith("files/") or name.endswith("zarr.json"):
            digest.update(file_digest(path / name))
    return digest.hexdigest()
