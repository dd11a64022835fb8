"""The Dask cluster that runs a stage's tasks.

Every task is pure: it changes none of its arguments. So the same calls run on the threads of this
process, where nothing is copied, and on a Dask cluster, where a block stays on the worker that
made it (see `remote.py`).
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from sinoflow.pipeline.errors import SinoflowError
from sinoflow.pipeline.parallel.cores import machine_cores, spread, using_cores

Part = Any  # a value, or on a remote cluster a future of it
Call = tuple[object, ...]
Homes = Sequence[int] | None


class WorkerLost(SinoflowError):
    """A worker took its blocks with it. The stage can be tried again."""


class Cluster:
    """The cluster that runs each task on Dask's threads in this process."""

    is_local = True  # tasks share this process's memory, so they may call back into it

    def __init__(self, cores: int | None = None) -> None:
        self.cores = cores or machine_cores()

    @property
    def machines(self) -> int:
        """The number of separate memories that the blocks are spread over."""
        return 1

    def for_stage(self, cores: int) -> "Cluster":
        """Return the cluster for one stage, which has this many of the process's cores."""
        return Cluster(cores)

    def map(
        self, function: Callable[..., object], calls: Sequence[Call], homes: Homes = None
    ) -> list[Part]:
        """Start one task for each call. Parts among the arguments arrive as their values.

        A task runs where the first part of its own lies. Without parts, call n runs where block n
        belongs. `homes` overrides both with a block's number for each call.
        """
        with using_cores(self.cores):
            return spread(function, calls)

    def unpack(self, part: Part, count: int) -> list[Part]:
        """Return the items of a part that is a sequence, each as a part of its own."""
        return list(part)

    def share(self, value: object) -> Part:
        """Return a part for a value that many tasks read. It is sent to each worker once."""
        return value

    def fetch(self, parts: Sequence[Part]) -> list[Any]:
        """Wait for the parts, and return their values in this process."""
        return list(parts)

    def check_sees(self, file: Path) -> None:
        """Refuse workers that cannot reach a file of the store."""

    def close(self) -> None:
        """Release what the cluster holds."""
