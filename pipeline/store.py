"""The keyed store: one zarr group for each artifact, whole or absent.

STORE/artifacts/KEY   finished artifacts
STORE/drafts/         artifacts being written; renamed when whole
STORE/checkpoints/    the state of unfinished or extendable reconstructions
"""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from filelock import FileLock
from zarr.codecs import BloscCodec, Crc32cCodec

from pipeline.errors import InputError, SinoflowError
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
        return tuple(zarr.open_array(self.path / name, mode="r").shape)

    def read(self, name: str, index: Any = ...) -> Array:
        """An array or a part of it. Each axis of `index` is a slice or a list of positions."""
        try:
            return np.asarray(zarr.open_array(self.path / name, mode="r").oindex[index])
        except (OSError, ValueError, RuntimeError) as error:
            raise CorruptArtifact(self.path, f"{name}: {error}") from error

    def slices(self, name: str, start: int, stop: int) -> Array:
        """Positions start to stop along the first axis."""
        return self.read(name, slice(start, stop))

    @property
    def files(self) -> Path:
        """The folder of files that are not arrays."""
        return self.path / "files"

    def is_whole(self) -> bool:
        """Whether every file is there at its size. zarr would read a lost chunk as zeros."""
        try:
            return bool(self.attrs["manifest"] == _manifest(self.path))
        except (CorruptArtifact, KeyError, OSError):
            return False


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
        attrs = {**self.attrs, "format": FORMAT, "manifest": _manifest(self.path)}
        zarr.open_group(self.path, mode="r+").attrs.put(attrs)


def _manifest(path: Path) -> dict[str, int]:
    files = (file for file in sorted(path.rglob("*")) if file.is_file())
    sizes = {file.relative_to(path).as_posix(): file.stat().st_size for file in files}
    return {name: size for name, size in sizes.items() if name != "zarr.json"}


@dataclass(frozen=True)
class Store:
    """A folder of artifacts. Any number of runs may share it."""

    root: Path

    def __post_init__(self) -> None:
        object.__setattr__(self, "root", Path(self.root).absolute())

    def folder(self, name: str) -> Path:
        try:
            (self.root / name).mkdir(parents=True, exist_ok=True)
        except (NotADirectoryError, FileExistsError, PermissionError) as error:
            raise InputError(
                f"--store: cannot write to {self.root} ({error.strerror}). Name another folder."
            ) from error
        return self.root / name

    def find(self, key: str, shelf: str = "artifacts") -> Artifact | None:
        """The artifact under a key, if it is there and whole."""
        artifact = Artifact(self.root / shelf / key)
        return artifact if artifact.path.exists() and artifact.is_whole() else None

    def lock(self, key: str) -> FileLock:
        """Held while a key is computed, so that two runs do the work once."""
        return FileLock(self.folder("locks") / key)

    @contextmanager
    def publish(self, key: str, shelf: str = "artifacts") -> Iterator[Draft]:
        """A draft that becomes the artifact `key` if the block ends without an error."""
        path = self.folder("drafts") / f"{key}.{uuid.uuid4().hex[:8]}"
        try:
            draft = Draft(path)
            yield draft
            draft.seal()
            self.remove(key, shelf)
            os.rename(path, self.folder(shelf) / key)
        finally:
            shutil.rmtree(path, ignore_errors=True)

    def remove(self, key: str, shelf: str = "artifacts") -> None:
        doomed = self.folder("drafts") / f"{key}.{uuid.uuid4().hex[:8]}"
        try:
            os.rename(self.root / shelf / key, doomed)
        except FileNotFoundError:
            return
        shutil.rmtree(doomed, ignore_errors=True)
