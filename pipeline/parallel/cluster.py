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
