"""The same tasks on a dask.distributed cluster.

Each task is pinned to a worker, so a block stays where it was made and only what a task needs
from another block moves. An iteration's lineage reaches back to the first one, and Dask would keep
all of it and replay it for a lost worker. So lineage is cut every few steps, and a lost worker
raises WorkerLost: the stage then goes on from its checkpoint with the workers that are left.
"""

import asyncio
import operator
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import distributed

from sinoflow.pipeline.errors import InputError, SinoflowError
from sinoflow.pipeline.parallel.cluster import Call, Cluster, Homes, Part, WorkerLost
from sinoflow.pipeline.parallel.cores import with_cores

MOST_DEPTH = 48
CONNECT_S = 10
WORKERS_S = 120  # how long a cluster may be without workers
_LOST = "The Dask cluster lost a worker or its scheduler. The same command goes on from here."
_parked: dict[str, Any] = {}  # on a worker: blocks on their way from one task to an unrelated one


@dataclass(eq=False)
class _Held:
    future: Any
    worker: str
    depth: int = 0


@dataclass(eq=False)
class _Shared:
    """Sent to each worker when a task there first needs it."""

    value: Any
    futures: dict[str, Any]


class _Task:
    """Hides the plain arguments from Dask, which would search them for keys and calls."""

    def __init__(self, cores: int, function: Callable[..., Any], call: Call) -> None:
        self.cores, self.function = cores, function
        self.slots = [n for n, arg in enumerate(call) if isinstance(arg, (_Held, _Shared))]
        self.args = [None if n in self.slots else arg for n, arg in enumerate(call)]

    def __call__(self, *values: Any) -> Any:
        args = list(self.args)
        for slot, value in zip(self.slots, values, strict=True):
            args[slot] = value
        return with_cores(self.cores, self.function, *args)


class RemoteCluster(Cluster):
    """The workers that a Client's scheduler has now. `cores` are those of this process."""

    is_local = False

    def __init__(self, client: Any, cores: int | None = None, machines: int | None = None) -> None:
        super().__init__(cores)
        self.client = client
        if not self._alive():
            try:
                client.wait_for_workers(1, timeout=WORKERS_S)
            except TimeoutError as error:
                raise SinoflowError(
                    f"The Dask cluster has had no worker for {WORKERS_S} s. Start some."
                ) from error
        self.threads = dict(sorted(self._alive().items()))
        self._machines = machines or len(self.threads)

    @property
    def machines(self) -> int:
        """As at the start, whoever has left since: the slabs must still fit the checkpoint."""
        return self._machines

    def for_stage(self, cores: int) -> "RemoteCluster":
        return RemoteCluster(self.client, cores, self._machines)

    def map(
        self, function: Callable[..., Any], calls: Sequence[Call], homes: Homes = None
    ) -> list[Part]:
        held = [[arg for arg in call if isinstance(arg, _Held)] for call in calls]
        self._cut({part for parts in held for part in parts if part.depth >= MOST_DEPTH})
        names, uses = list(self.threads), Counter(part for parts in held for part in set(parts))
        workers = [names[home % len(names)] for home in homes or range(len(calls))]
        for n, parts in enumerate(held):
            if parts and homes is None:  # what many calls read travels to them
                workers[n] = next((part for part in parts if uses[part] == 1), parts[0]).worker
        load = Counter(workers)
        return [
            self._submit(worker, self.threads[worker] // load[worker], function, call)
            for worker, call in zip(workers, calls, strict=True)
        ]

    def unpack(self, part: Part, count: int) -> list[Part]:
        return self.map(operator.getitem, [(part, n) for n in range(count)])

    def share(self, value: Any) -> Part:
        return _Shared(value, {})

    def fetch(self, parts: Sequence[Part]) -> list[Any]:
        futures = [part.future for part in parts if isinstance(part, _Held)]
        if self.client.status != "running":
            raise WorkerLost(_LOST)
        try:
            values = iter(self._gather(futures))
        except (CancelledError, distributed.KilledWorker) as error:
            raise WorkerLost(_LOST) from error
        plain = [part.value if isinstance(part, _Shared) else part for part in parts]
        return [next(values) if isinstance(part, _Held) else part for part in plain]

    def close(self) -> None:
        self.client.close(timeout=1)

    def check_sees(self, file: Path) -> None:
        try:
            seen = self.client.run(_sees, file)
        except Exception as error:
            raise InputError(
                f"--scheduler: the workers cannot run sinoflow ({error}). Install it for them."
            ) from error
        if blind := [worker for worker, sees in seen.items() if not sees]:
            raise InputError(
                f"--store: the worker {blind[0]} does not see {file.parent}. "
                "Name a folder that all machines mount at the same path."
            )

    def _submit(self, worker: str, cores: int, function: Callable[..., Any], call: Call) -> _Held:
        task = _Task(cores, function, call)
        parts = [call[slot] for slot in task.slots]
        futures = [p.future if isinstance(p, _Held) else self._sent(p, worker) for p in parts]
        key = f"{getattr(function, '__name__', 'task').strip('_<>')}-{uuid.uuid4().hex}"
        if self.client.status != "running":
            raise WorkerLost(_LOST)
        future = self.client.submit(task, *futures, key=key, workers=[worker])
        depth = max((part.depth for part in parts if isinstance(part, _Held)), default=0)
        return _Held(future, worker, depth + 1)

    def _sent(self, shared: _Shared, worker: str) -> Any:
        if worker not in shared.futures:
            shared.futures[worker] = self._submit(worker, 1, _same, (shared.value,)).future
        return shared.futures[worker]

    def _cut(self, parts: set[_Held]) -> None:
        """Hand each block to a task with no inputs on the same worker. Nothing is copied."""
        tickets = {uuid.uuid4().hex: part for part in parts}
        if tickets:
            self.fetch([self._submit(p.worker, 1, _park, (t, p)) for t, p in tickets.items()])
        for ticket, part in tickets.items():
            part.future, part.depth = self._submit(part.worker, 1, _unpark, (ticket,)).future, 0

    def _gather(self, futures: list[Any]) -> list[Any]:
        """A task that is pinned to a dead worker waits for good, so the workers are watched."""

        async def gather() -> Any:
            return await self.client.gather(futures, asynchronous=True)

        pending = asyncio.run_coroutine_threadsafe(gather(), self.client.loop.asyncio_loop)
        try:
            while not wait([pending], timeout=1).done:
                if not self.threads.keys() <= self._alive().keys():
                    raise WorkerLost(_LOST)
            return list(pending.result())
        finally:
            pending.cancel()

    def _alive(self) -> dict[str, int]:
        """The threads of each worker, by its address."""
        try:
            if self.client.status != "running":
                raise OSError("the client is closed")
            return dict(self.client.nthreads())
        except (OSError, RuntimeError, AttributeError) as error:
            raise SinoflowError(_LOST) from error


def connect(address: str, cores: int | None = None) -> RemoteCluster:
    warnings.filterwarnings("ignore", "Sending large graph")  # tables, once for each worker
    try:
        client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {address}. Give the address that "
            "`dask scheduler` prints, such as tcp://host:8786."
        ) from error
    return RemoteCluster(client, cores)


def _same(value: Any) -> Any:
    return value


def _sees(file: Path) -> bool:
    return file.exists()


def _park(ticket: str, block: Any) -> None:
    _parked[ticket] = block


def _unpark(ticket: str) -> Any:
    if ticket not in _parked:
        raise WorkerLost(_LOST)
    return _parked.pop(ticket)
