"""The Dask cluster that runs a stage's tasks.

Every task is pure: it changes none of its arguments. So the same calls run in three ways:

Cluster          at once, on this process's threads, with all blocks in memory
SpillingCluster  in graphs of fused tasks, one task at a time, with the blocks on disk
RemoteCluster    in the same graphs on a Dask scheduler, with the blocks on its workers
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sinoflow.pipeline.parallel.cores import machine_cores, spread, using_cores
from sinoflow.pipeline.parallel.memory import Cap

Part = Any  # a value, or on a lazy cluster a promise of it
Call = tuple[object, ...]
Function = Callable[..., object]
#: A label for each call. A lazy cluster fuses consecutive calls that have the same label.
Homes = Sequence[Hashable] | None


class Cluster:
    """The cluster that runs each task at once, on Dask's threads in this process."""

    is_lazy = False  # if true, a call runs only when a value is fetched
    is_remote = False
    spills = False  # if true, blocks wait on disk

    def __init__(self, cores: int | None = None, cap: Cap | None = None) -> None:
        self.cores = cores or machine_cores()  # of this process, as is the cap
        self._cap = cap

    @property
    def cap(self) -> Cap:
        """The most memory that this process may use."""
        return self._cap or Cap.of()

    @property
    def workers(self) -> int:
        """The number of separate memories that the blocks are spread over."""
        return 1

    @property
    def task_cores(self) -> int:
        """The number of cores that run tasks, on all workers together."""
        return self.cores

    def worker_bytes(self) -> int:
        """Return the memory of the smallest worker."""
        return self.cap.size_bytes

    def for_stage(self, cores: int, folder: Callable[[], Path]) -> "Cluster":
        """Return the cluster for one stage, which has this many of the process's cores.

        folder() makes a place in the store for temporary files.
        """
        return Cluster(cores, self._cap)

    def map(self, function: Function, calls: Sequence[Call], homes: Homes = None) -> list[Part]:
        """Return function(*call) for each call. Parts among the arguments arrive as their values.

        By default a call's home is that of the first part of its own, or else its number.
        """
        with using_cores(self.cores):
            return spread(function, calls)

    def cut(self, function: Function, calls: Sequence[Call]) -> list[Part]:
        """Do as `map` for a cheap piece of each call's first argument, where that was made."""
        return self.map(function, calls)

    def read(self, function: Function, calls: Sequence[Call], homes: Homes = None) -> list[Part]:
        """Do as `map` for values that can be had again without any other block, as from the store.

        A lazy cluster gets them when a task needs them, and never writes them to disk.
        """
        return self.map(function, calls, homes)

    def unpack(self, part: Part, count: int) -> list[Part]:
        """Return the items of a part that is a sequence, each as a part of its own."""
        return list(part)

    def share(self, value: object) -> Part:
        """Return a part for a large value that many tasks read. Each worker gets it once."""
        return value

    def allow_rounding(self, parts: Sequence[Part]) -> None:
        """Let these new float32 blocks lose all but three digits, if they go to disk."""

    def mark_from_checkpoint(self, parts: Sequence[Part]) -> None:
        """Note that these new blocks are read from a checkpoint, which the next one replaces."""

    def wait(self, parts: Sequence[Part]) -> None:
        """Compute the parts, and leave them where they are."""

    def fetch(self, parts: Sequence[Part]) -> list[Any]:
        """Compute the parts, and return their values in this process."""
        return list(parts)

    @contextmanager
    def reporting(self, tell: Callable[[float], None]) -> Iterator[None]:
        """Call tell(share done) while a graph runs, and tell(1) at its end. It raises to stop."""
        yield

    def check_sees(self, file: Path) -> None:
        """Refuse workers that cannot reach a file of the store."""

    def has_lost_a_worker(self) -> bool:
        """Return whether a worker has gone since the stage began."""
        return False

    def close(self) -> None:
        """Release what the cluster holds."""
