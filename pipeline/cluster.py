"""Arrays in blocks, and the Dask cluster that works on them.

Every task is pure: it changes none of its arguments. So the same calls run on the threads of this
process, where nothing is copied, and on a Dask cluster, where a block stays on the worker that
made it (see `pipeline.remote`).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline.cores import machine_cores, spread, using_cores
from pipeline.errors import InputError, SinoflowError

Part = Any  # a value, or on a remote cluster a future of it
Call = tuple[Any, ...]
Homes = Sequence[int] | None


class WorkerLost(SinoflowError):
    """A worker took its blocks with it. The stage can be tried again."""


class Cluster:
    """Dask's threads in this process."""

    is_local = True  # tasks share this process's memory, so they may call back into it

    def __init__(self, cores: int | None = None) -> None:
        self.cores = cores or machine_cores()

    @property
    def machines(self) -> int:
        """How many separate memories the blocks are spread over."""
        return 1

    def for_stage(self, cores: int) -> "Cluster":
        """What one stage works with, given its share of this process's cores."""
        return Cluster(cores)

    def map(
        self, function: Callable[..., Any], calls: Sequence[Call], homes: Homes = None
    ) -> list[Part]:
        """One task for each call. Parts among the arguments arrive as their values.

        A task runs where the first part of its own lies. Without parts, call n runs where
        block n belongs. `homes` overrides both with a block's number for each call.
        """
        with using_cores(self.cores):
            return spread(function, calls)

    def unpack(self, part: Part, count: int) -> list[Part]:
        """The items of a part that is a sequence, each as a part of its own."""
        return list(part)

    def share(self, value: Any) -> Part:
        """A value that many tasks read, sent to the workers once."""
        return value

    def fetch(self, parts: Sequence[Part]) -> list[Any]:
        return list(parts)

    def check_sees(self, file: Path) -> None:
        """Refuse workers that cannot reach a file of the store."""

    def close(self) -> None:
        """Release what the cluster holds."""


@dataclass(frozen=True)
class Blocks:
    """One array in pieces: an image by slab, or one subset's data by views or lines."""

    cluster: Cluster
    parts: tuple[Part, ...]

    def fetch(self) -> list[Any]:
        return self.cluster.fetch(self.parts)


def make(
    cluster: Cluster, function: Callable[..., Any], calls: Sequence[Call], homes: Homes = None
) -> Blocks:
    """Blocks from one task each, such as a read from the store."""
    return Blocks(cluster, tuple(cluster.map(function, calls, homes)))


def each(function: Callable[..., Any], *args: Any) -> Blocks:
    """The function, block by block. Arguments that are not Blocks go to every call."""
    first = next(arg for arg in args if isinstance(arg, Blocks))
    count = len(first.parts)
    columns = [arg.parts if isinstance(arg, Blocks) else (arg,) * count for arg in args]
    return make(first.cluster, function, list(zip(*columns, strict=True)))


def unzip(blocks: Blocks, count: int) -> list[Blocks]:
    """Blocks of `count` results each, as `count` Blocks."""
    items = [blocks.cluster.unpack(part, count) for part in blocks.parts]
    return [Blocks(blocks.cluster, parts) for parts in zip(*items, strict=True)]


def summed(function: Callable[..., Any], *args: Any) -> Any:
    """The sum over the blocks of a function with a small result."""
    return sum(each(function, *args).fetch())


def open_cluster(workers: int | None = None, scheduler: str | None = None) -> Cluster:
    """That many of this machine's cores, or the Dask cluster at an address."""
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}.")
    if not scheduler:
        return Cluster(workers)
    from pipeline.remote import connect

    return connect(scheduler, workers)
