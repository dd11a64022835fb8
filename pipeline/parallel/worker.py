"""What runs on the workers of a Dask cluster."""

import socket
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import distributed
import numpy as np
from dask.sizeof import sizeof

from sinoflow.pipeline.jit import buffers
from sinoflow.pipeline.parallel.cores import using_cores
from sinoflow.pipeline.parallel.memory import (
    free_memory,
    keep_small_arrays_memory,
    return_freed_memory,
)
from sinoflow.pipeline.parallel.program import Storage

#: For each input of a task: the number of its argument, and its place in that if it is a bundle.
Places = list[tuple[int, int | None]]
_shared: dict[Path, object] = {}


@dataclass(frozen=True)
class Shared:
    """A value in a temporary file of the store, which each worker reads once."""

    path: Path

    @classmethod
    def of(cls, value: object, folder: Path) -> "Shared":
        """Write the value into a folder."""
        with (path := folder / f"{uuid.uuid4().hex}.pickle").open("xb") as file:
            cloudpickle.dump(value, file)
        return cls(path)

    def value(self) -> object:
        """Return the value."""
        if (found := _shared.get(self.path)) is None:
            with self.path.open("rb") as file:
                found = _shared[self.path] = cloudpickle.load(file)
        return found


class _InMemory(Storage):
    def stored(self, values: Sequence[tuple[object, bool]]) -> list[object]:
        """Copy each piece of an array. As a view it would hold the whole, unknown to Dask."""
        return [
            np.ascontiguousarray(v) if isinstance(v, np.ndarray) and v.ndim else v
            for v, _ in values
        ]

    def argument(self, value: object) -> object:
        return value.value() if isinstance(value, Shared) else value


@dataclass(frozen=True)
class Bundle:
    """A task's values. Dask would guess a plain list's size from a few of its items."""

    values: list[object]

    def __getitem__(self, item: int) -> object:
        return self.values[item]

    def __len__(self) -> int:
        return len(self.values)

    def __sizeof__(self) -> int:
        return int(sum(map(sizeof, self.values)))


@dataclass(frozen=True)
class WorkerTask:
    """A fused task as Dask calls it. `cores` is its share of the whole cluster's."""

    program: bytes  # pickled, so that the scheduler spends no time on it
    cores: int
    places: Places

    def __call__(self, *arguments: Any) -> Bundle:
        """Return the program's outputs."""
        inputs = [arguments[n] if k is None else arguments[n][k] for n, k in self.places]
        buffers.keep_recycling()
        keep_small_arrays_memory()
        with using_cores(min(self.cores, distributed.get_worker().state.nthreads)):
            return Bundle(cloudpickle.loads(self.program).run(_InMemory(), inputs))


@dataclass(frozen=True)
class Picker:
    """Takes some items out of a task's bundle."""

    items: list[int]

    def __call__(self, bundle: Bundle) -> Bundle:
        """Return a bundle of the items alone."""
        return Bundle([bundle[item] for item in self.items])


def host_and_memory(dask_worker: distributed.Worker) -> tuple[str, int | None, int]:
    """Return the worker's machine, its own limit if it has one, and the free memory, in bytes."""
    return socket.gethostname(), dask_worker.memory_manager.memory_limit, free_memory()


def is_paused(dask_worker: distributed.Worker) -> bool:
    """Return whether the worker takes no tasks, as its memory is nearly full."""
    return bool(dask_worker.status == distributed.Status.paused)


def sees(file: Path) -> bool:
    """Return whether the worker can reach a file."""
    return file.exists()


def forget() -> None:
    """Free the shared values and the spare arrays. Another run's tasks would get them again."""
    _shared.clear()
    buffers.stop_recycling()
    return_freed_memory()
