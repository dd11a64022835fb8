"""Runs the tasks on a dask.distributed cluster.

Each task is pinned to a worker, so a block stays where it was made and only what a task needs from
another block moves. An iteration's lineage reaches back to the first one, and Dask would keep all
of it and replay it for a lost worker. So lineage is cut every few steps, and a lost worker raises
WorkerLost: the stage then goes on from its checkpoint with the workers that are left.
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
_parked: dict[
    str, object
] = {}  # on a worker: blocks on their way from one task to an unrelated one


@dataclass(eq=False)
class _Held:
    """A block on a worker. `depth` counts the tasks in its lineage since that was last cut."""

    future: distributed.Future
    worker: str
    depth: int = 0


@dataclass(eq=False)
class _Shared:
    """A value that is sent to each worker when a task there first needs it."""

    value: object
    futures: dict[str, distributed.Future]


class _Task:
    """Hides the plain arguments from Dask, which would search them for keys and calls."""

    def __init__(self, cores: int, function: Callable[..., object], call: Call) -> None:
        self.cores, self.function = cores, function
        self.places = [n for n, arg in enumerate(call) if isinstance(arg, (_Held, _Shared))]
        self.args = [None if n in self.places else arg for n, arg in enumerate(call)]

    def __call__(self, *values: object) -> object:
        args = list(self.args)
        for place, value in zip(self.places, values, strict=True):
            args[place] = value
        return with_cores(self.cores, self.function, *args)


class RemoteCluster(Cluster):
    """The workers that a Client's scheduler has now. `cores` are those of this process."""

    is_local = False

    def __init__(
        self, client: distributed.Client, cores: int | None = None, machines: int | None = None
    ) -> None:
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
        """The number of workers at the start. It stays, as the slabs must fit the checkpoint."""
        return self._machines

    def for_stage(self, cores: int) -> "RemoteCluster":
        """Return the cluster for one stage, with the workers that are alive now."""
        return RemoteCluster(self.client, cores, self._machines)

    def map(
        self, function: Callable[..., object], calls: Sequence[Call], homes: Homes = None
    ) -> list[Part]:
        """Submit one task for each call, pinned to a worker as `Cluster.map` describes."""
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
        """Return the items of a part, each from a task on the worker that holds it."""
        return self.map(operator.getitem, [(part, n) for n in range(count)])

    def share(self, value: object) -> Part:
        """Return a part that is sent to a worker when a task there first needs it."""
        return _Shared(value, {})

    def fetch(self, parts: Sequence[Part]) -> list[Any]:
        """Gather the parts' values, or raise WorkerLost if a worker has gone."""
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
        """Close the connection to the scheduler."""
        self.client.close(timeout=1)

    def check_sees(self, file: Path) -> None:
        """Refuse workers that cannot run sinoflow, or cannot reach a file of the store."""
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

    def _submit(
        self, worker: str, cores: int, function: Callable[..., object], call: Call
    ) -> _Held:
        task = _Task(cores, function, call)
        parts = [arg for arg in call if isinstance(arg, (_Held, _Shared))]
        futures = [p.future if isinstance(p, _Held) else self._sent(p, worker) for p in parts]
        key = f"{getattr(function, '__name__', 'task').strip('_<>')}-{uuid.uuid4().hex}"
        if self.client.status != "running":
            raise WorkerLost(_LOST)
        future = self.client.submit(task, *futures, key=key, workers=[worker])
        depth = max((part.depth for part in parts if isinstance(part, _Held)), default=0)
        return _Held(future, worker, depth + 1)

    def _sent(self, shared: _Shared, worker: str) -> distributed.Future:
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

    def _gather(self, futures: list[distributed.Future]) -> list[object]:
        """Gather while watching the workers: a task pinned to a dead one would wait for ever."""

        async def gather() -> Sequence[object]:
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
        """Return the number of threads of each worker, by its address."""
        try:
            if self.client.status != "running":
                raise OSError("the client is closed")
            return dict(self.client.nthreads())
        except (OSError, RuntimeError, AttributeError) as error:
            raise SinoflowError(_LOST) from error


def connect(address: str, cores: int | None = None) -> RemoteCluster:
    """Return the cluster of the Dask scheduler at an address."""
    warnings.filterwarnings("ignore", "Sending large graph")  # tables, once for each worker
    try:
        client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {address}. Give the address that "
            "`dask scheduler` prints, such as tcp://host:8786."
        ) from error
    return RemoteCluster(client, cores)


def _same(value: object) -> object:
    return value


def _sees(file: Path) -> bool:
    return file.exists()


def _park(ticket: str, block: object) -> None:
    _parked[ticket] = block


def _unpark(ticket: str) -> object:
    if ticket not in _parked:
        raise WorkerLost(_LOST)
    return _parked.pop(ticket)
