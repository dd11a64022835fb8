"""Runs graphs of fused tasks in this process, for a scan that is larger than its memory."""

import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from sinoflow.pipeline.jit import buffers
from sinoflow.pipeline.parallel.cluster import Part
from sinoflow.pipeline.parallel.cores import spread, using_cores
from sinoflow.pipeline.parallel.graph import FusedTask, Node, Promise
from sinoflow.pipeline.parallel.lazy import LazyCluster
from sinoflow.pipeline.parallel.memory import Cap, return_freed_memory
from sinoflow.pipeline.parallel.program import Storage
from sinoflow.pipeline.parallel.spilled import Spilled

LEAST_BYTES = 1 << 14  # a smaller array stays in memory


class SpillingCluster(LazyCluster):
    """Only the running task's blocks are in memory. All others wait in a folder, or are read anew.

    Tasks run one at a time, each on all cores, since the kernels are faster on thick slabs.
    """

    spills = True

    def __init__(self, cores: int, cap: Cap, folder: Path, block_bytes: int) -> None:
        super().__init__(cores, cap)
        self._disk, self._block_bytes = _OnDisk(folder), block_bytes

    def allow_rounding(self, parts: Sequence[Part]) -> None:
        """Store these blocks in 16 bits, which halves their disk and their traffic."""
        for part in parts:
            if isinstance(part, Promise) and not part.node.is_done:
                part.node.is_roundable = True

    def _run(self, tasks: list[FusedTask], kept: list[Node]) -> list[object]:
        from dask.local import get_sync
        from dask.task_spec import Task, TaskRef

        keys = {node: ("block", node.number) for task in tasks for node in task.outputs}
        graph, begun, count = {}, [0], sum(len(task.nodes) for task in tasks) + 1

        readers = Counter([*kept, *(node for task in tasks for node in task.inputs)])
        read_once = {node for node in keys if readers[node] == 1}

        def tell() -> None:
            begun[0] += 1
            self._tell(begun[0] / count)

        for n, task in enumerate(tasks):
            refs = [TaskRef(keys[node]) for node in task.inputs if not node.is_done]
            graph["task", n] = Task(
                ("task", n), partial(self._perform, task, read_once, tell), *refs
            )
            for place, node in enumerate(task.outputs):
                graph[keys[node]] = Task(keys[node], list.__getitem__, TaskRef(("task", n)), place)
        with using_cores(self.cores), buffers.recycling(self._block_bytes):
            values = list(get_sync(graph, [keys[node] for node in kept]))
        return_freed_memory()
        return values

    def _perform(
        self, task: FusedTask, read_once: set[Node], tell: Callable[[], None], *made: object
    ) -> list[object]:
        fresh = iter(made)
        inputs = [node.value if node.is_done else next(fresh) for node in task.inputs]
        for node, value in zip(task.inputs, inputs, strict=True):
            if node in read_once and isinstance(value, Spilled):
                value.is_read_once = True
        try:
            return task.program().run(self._disk, inputs, tell)
        finally:
            self._disk.spent.clear()

    def _gathered(self, held: list[object]) -> list[object]:
        return self._disk.loaded(held)


def file_of(part: Part) -> Spilled | None:
    """Return the file in which a computed block waits, if it does."""
    held = part.node.value if isinstance(part, Promise) else None
    return held if isinstance(held, Spilled) else None


class _OnDisk(Storage):
    """A task's results are written over the files of its spent inputs.

    That needs no further room, and takes a third of the time of removing a file and making one.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.spent: list[Spilled] = []

    def stored(self, values: Sequence[tuple[object, bool]]) -> list[object]:
        calls = [(value, self._path_for(value, rounds), rounds) for value, rounds in values]
        return _side_by_side(_stored, [*calls])

    def loaded(self, values: Sequence[object]) -> list[object]:
        self.spent += [v for v in values if isinstance(v, Spilled) and v.is_read_once]
        return _side_by_side(_loaded, [(value,) for value in values])

    def _path_for(self, value: object, is_roundable: bool) -> Path:
        path = self.folder / uuid.uuid4().hex
        if not isinstance(value, np.ndarray) or value.nbytes < LEAST_BYTES:
            return path
        size = Spilled.size_of(value, is_roundable)
        if old := next((file for file in self.spent if file.nbytes == size), None):
            self.spent.remove(old)
            old.path.rename(path)
        return path


def _stored(value: object, path: Path, is_roundable: bool) -> object:
    if not isinstance(value, np.ndarray):
        return value
    if value.nbytes < LEAST_BYTES:
        return value.copy()  # it may be a view of a large one
    return Spilled.of(value, path, is_roundable)


def _loaded(value: object) -> object:
    return value.read() if isinstance(value, Spilled) else value


def _side_by_side(function: Callable[..., object], calls: list[tuple[object, ...]]) -> list[object]:
    """Use threads only for several large arrays, as they cost more than a small one does."""
    large = sum(getattr(call[0], "nbytes", 0) > 1 << 21 for call in calls)
    return spread(function, calls) if large > 1 else [function(*call) for call in calls]
