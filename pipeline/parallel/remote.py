"""Runs graphs of fused tasks on a dask.distributed cluster.

Dask places the tasks, moves and spills their blocks, and computes again what a lost worker took
with it. The lineage that it needs for that reaches back to the store: to the solver's last
checkpoint, and to the earlier stages.
"""

import asyncio
import operator
import time
import uuid
import warnings
import weakref
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import cloudpickle
import distributed
from dask.task_spec import Task, TaskRef

from sinoflow.pipeline.errors import InputError, SinoflowError
from sinoflow.pipeline.parallel import worker
from sinoflow.pipeline.parallel.cluster import Part
from sinoflow.pipeline.parallel.graph import FusedTask, Node
from sinoflow.pipeline.parallel.lazy import LazyCluster
from sinoflow.pipeline.parallel.memory import Cap

CONNECT_S = 10
WORKERS_S = 120  # how long a cluster may be without workers
POLL_S, ROLL_CALL_S = 0.25, 10.0
MILESTONES = 50  # in a graph, by which its progress is told
PRIORITY = operator.itemgetter(1)  # of a key
_GOES_ON = "The same command goes on from the last checkpoint."


class RemoteCluster(LazyCluster):
    """The workers that a Client's scheduler has now. `cores` and `cap` are this process's."""

    is_remote = True

    def __init__(
        self,
        client: distributed.Client,
        cores: int | None = None,
        cap: Cap | None = None,
        folder: Callable[[], Path] | None = None,
    ) -> None:
        super().__init__(cores, cap)
        self.client, self._folder, self._has_run = client, folder, False
        self._uses: weakref.WeakKeyDictionary[Node, int] = weakref.WeakKeyDictionary()
        if not self._threads_now():
            try:
                client.wait_for_workers(1, timeout=WORKERS_S)
            except TimeoutError as error:
                raise _no_workers() from error
        self.threads = self._threads_now()  # of each worker, by its address

    @property
    def workers(self) -> int:
        """The number of workers when the stage began."""
        return len(self.threads)

    @property
    def task_cores(self) -> int:
        """The workers' threads together."""
        return sum(self.threads.values())

    def worker_bytes(self) -> int:
        """Return the memory of the smallest worker: its limit, or its share of what is free."""
        with self._explaining():
            found = self.client.run(worker.host_and_memory).values()
        hosts = Counter(host for host, _, _ in found)
        return int(min(limit or free // hosts[host] for host, limit, free in found))

    def for_stage(self, cores: int, folder: Callable[[], Path]) -> "RemoteCluster":
        """Return the cluster for one stage, with the workers that are alive now."""
        return RemoteCluster(self.client, cores, self._cap, folder)

    def share(self, value: object) -> Part:
        """Put the value into the store. As a Dask key it would draw all tasks to one worker."""
        return worker.Shared.of(value, self._folder()) if self._folder else value

    def mark_from_checkpoint(self, parts: Sequence[Part]) -> None:
        """Keep these blocks and their descendants out of the tasks that make lasting ones."""
        for part in parts:
            part.node.is_from_checkpoint = True

    def check_sees(self, file: Path) -> None:
        """Refuse workers that cannot run sinoflow, or cannot reach a file of the store."""
        try:
            seen = self.client.run(worker.sees, file)
        except Exception as error:
            raise InputError(
                f"--scheduler: the workers cannot run sinoflow ({error}). Install it for them."
            ) from error
        if blind := [address for address, sees in seen.items() if not sees]:
            raise InputError(
                f"--store: the worker {blind[0]} does not see {file.parent}. "
                "Name a folder that all machines mount at the same path."
            )

    def has_lost_a_worker(self) -> bool:
        """Return whether a worker has gone since the stage began, if the stage used any."""
        return self._has_run and not self.threads.keys() <= self._threads_now().keys()

    def close(self) -> None:
        """Free the workers of what they keep for our tasks, and leave the scheduler."""
        with suppress(Exception):
            self.client.run(worker.forget, on_error="ignore", callback_timeout=1)
        self.client.close(timeout=1)

    def _run(self, tasks: list[FusedTask], kept: list[Node]) -> list[object]:
        graph, self._has_run = _Graph(self.task_cores, tasks, self._job, self._most_used()), True
        keys = [graph.key_of(node) for node in kept]
        needed = {node for task in tasks for node in task.inputs}
        last = [task for task in tasks if needed.isdisjoint(task.outputs)]
        marked = dict.fromkeys([*tasks[:: len(tasks) // MILESTONES + 1], *last])
        marks = [graph.milestone(task) for task in marked]
        with self._explaining():
            futures = self.client.get(graph.tasks, keys + marks, sync=False, priority=PRIORITY)
            milestones = futures[len(keys) :]
            self._awaited(
                milestones, lambda: self._tell(sum(m.done() for m in milestones) / (len(marks) + 1))
            )
        uses = Counter(n for task in tasks for n in task.inputs if n.home == task.place.home)
        for node in {*kept, *(node for node in uses if node.is_done)}:
            if not node.is_from_checkpoint:
                self._uses[node] = self._uses.get(node, 0) + uses[node]
        return list(futures[: len(keys)])

    def _most_used(self) -> dict[Hashable, Node]:
        """Return for each home the lasting block that its tasks have taken most often."""
        ranked = sorted(self._uses.items(), key=lambda item: (item[1], -item[0].number))
        return {node.home: node for node, _ in ranked}

    def _job(self, task: FusedTask, cores: int, places: worker.Places) -> Callable[..., object]:
        return worker.WorkerTask(cloudpickle.dumps(task.program()), cores, places)

    def _gathered(self, held: list[object]) -> list[object]:
        with self._explaining():
            return list(self._awaited(held))

    def _awaited(self, futures: list[object], meanwhile: Callable[[], None] = lambda: None) -> Any:
        """Gather in a way that can be stopped, and that ends if no worker is left for long."""

        async def work() -> Any:
            return await self.client.gather(futures, asynchronous=True)

        pending = asyncio.run_coroutine_threadsafe(work(), self.client.loop.asyncio_loop)
        asked = answered = time.monotonic()
        try:
            while not wait([pending], timeout=POLL_S).done:
                meanwhile()
                if time.monotonic() > asked + ROLL_CALL_S:
                    asked = time.monotonic()
                    answered = asked if self._has_working_worker() else answered
                if asked > answered + WORKERS_S:
                    raise _no_workers()
            return pending.result()
        finally:
            pending.cancel()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Turn the ways in which a cluster gives up into one message each."""
        try:
            yield
        except distributed.KilledWorker as error:
            raise SinoflowError(
                "Several Dask workers died on one task, most often for want of memory. Give "
                "them a --memory-limit that their machines have free, or raise recon.slabs. "
                + _GOES_ON
            ) from error
        except Exception as error:
            if isinstance(error, CancelledError) or self.client.status != "running":
                raise _no_scheduler() from error
            raise

    def _has_working_worker(self) -> bool:
        paused = self.client.run(worker.is_paused, on_error="ignore") if self._threads_now() else {}
        return not all(paused.values())

    def _threads_now(self) -> dict[str, int]:
        try:
            if self.client.status != "running":
                raise OSError("the client is closed")
            return dict(self.client.nthreads())
        except (OSError, RuntimeError, AttributeError) as error:
            raise _no_scheduler() from error


class _Graph:
    """The Dask tasks for some fused ones, each of which gives a bundle of values.

    A task at the same home takes that bundle whole. For any other, a small task picks out what it
    needs, so that no more is sent. Small tasks go first, and then those of the earliest phase: if
    one waited behind a slab's, it would hold up all of that slab's neighbours.

    A task that only reads from the store is also handed its home's `most_used` block. Dask then
    prefers the worker that has the home's other blocks, and the data beside them.
    """

    def __init__(
        self,
        cores: int,
        fused: list[FusedTask],
        job: Callable[[FusedTask, int, worker.Places], Callable[..., object]],
        most_used: Mapping[Hashable, Node],
    ) -> None:
        self.tasks: dict[Hashable, Task] = {}
        self._token = uuid.uuid4().hex
        self._keys: dict[FusedTask, Hashable] = {}
        self._makers = {node: task for task in fused for node in task.outputs}
        beside = Counter(task.place[:2] for task in fused)
        for task in fused:
            refs, places = self._inputs_of(task)
            if not refs and (near := most_used.get(task.place.home)):
                refs = [cast(TaskRef, near.value)]
            own = job(task, max(cores // beside[task.place[:2]], 1), places)
            self._keys[task] = self._add(task.name, -task.place.phase - 1, own, *refs)

    def key_of(self, node: Node) -> Hashable:
        """Return the key of one value by itself, so that the others of its bundle can be freed."""
        maker = self._makers[node]
        return self._add("block", 0, operator.getitem, self._ref(maker), maker.outputs.index(node))

    def milestone(self, task: FusedTask) -> Hashable:
        """Return the key of a task that ends just after this one, and holds nothing."""
        return self._add("milestone", 0, len, self._ref(task))

    def _inputs_of(self, task: FusedTask) -> tuple[list[TaskRef], worker.Places]:
        """Return a task's arguments, and where each of its inputs is in them."""
        by_maker: defaultdict[FusedTask, list[Node]] = defaultdict(list)
        refs: list[TaskRef] = []
        places: dict[Node, tuple[int, int | None]] = {}
        for node in task.inputs:
            if isinstance(node.value, TaskRef):
                places[node] = len(refs), None
                refs.append(node.value)
            else:
                by_maker[self._makers[node]].append(node)
        for maker, nodes in by_maker.items():
            ref, items = self._ref(maker), [maker.outputs.index(node) for node in nodes]
            # A home's next task is two phases on, with the data's between. A later one would
            # keep the whole bundle in memory meanwhile.
            is_next = maker.place.phase + 2 >= task.place.phase
            if not (maker.place.home == task.place.home and is_next):
                ref = TaskRef(self._add("piece", 0, worker.Picker(items), ref))
                items = list(range(len(nodes)))
            places |= {node: (len(refs), item) for node, item in zip(nodes, items, strict=True)}
            refs.append(ref)
        return refs, [places[node] for node in task.inputs]

    def _ref(self, task: FusedTask) -> TaskRef:
        return TaskRef(self._keys[task])

    def _add(
        self, name: str, priority: int, function: Callable[..., object], *args: object
    ) -> Hashable:
        key = f"{name}-{self._token}", priority, len(self.tasks)
        self.tasks[key] = Task(key, function, *args)
        return key


def connect(address: str, cores: int | None = None, cap: Cap | None = None) -> RemoteCluster:
    """Return the cluster of the Dask scheduler at an address."""
    warnings.filterwarnings("ignore", "Sending large graph")  # an iteration on many slabs
    try:
        client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {address}. Give the address that "
            "`dask scheduler` prints, such as tcp://host:8786."
        ) from error
    return RemoteCluster(client, cores, cap)


def _no_workers() -> SinoflowError:
    return SinoflowError(
        f"For {WORKERS_S} s the Dask cluster has had no worker, or only those that pause as their "
        f"memory is full. Start some, or give them a higher --memory-limit. {_GOES_ON}"
    )


def _no_scheduler() -> SinoflowError:
    return SinoflowError(f"The Dask scheduler no longer answers. {_GOES_ON}")
