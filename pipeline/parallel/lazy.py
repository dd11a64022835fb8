"""The base of the clusters that record calls, and run them as one graph when a value is due."""

import operator
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from sinoflow.pipeline.parallel.cluster import Call, Cluster, Function, Homes, Part
from sinoflow.pipeline.parallel.graph import FusedTask, Kind, Node, Promise, default_homes, fuse
from sinoflow.pipeline.parallel.memory import Cap


class LazyCluster(Cluster):
    """A cluster whose parts are promises. One thread at a time may use it."""

    is_lazy = True

    def __init__(self, cores: int | None = None, cap: Cap | None = None) -> None:
        super().__init__(cores, cap)
        self._pending: weakref.WeakSet[Promise] = weakref.WeakSet()
        self._tell: Callable[[float], None] = lambda share: None

    def map(self, function: Function, calls: Sequence[Call], homes: Homes = None) -> list[Part]:
        """Record the calls."""
        return self._recorded("map", function, calls, homes)

    def cut(self, function: Function, calls: Sequence[Call]) -> list[Part]:
        """Record the calls, each of which joins the task that has its block in memory."""
        parts = []
        for block, *rest in calls:
            if not isinstance(block, Promise):
                parts.append(function(block, *rest))
                continue
            is_read = block.node.kind == "read" and not block.node.is_done
            parts += self._recorded("read" if is_read else "cut", function, [(block, *rest)], None)
        return parts

    def read(self, function: Function, calls: Sequence[Call], homes: Homes = None) -> list[Part]:
        """Record the calls, which run only within the tasks that need them."""
        return self._recorded("read", function, calls, homes)

    def unpack(self, part: Part, count: int) -> list[Part]:
        """Return a promise of each item. The sequence itself is then never kept."""
        self._pending.discard(part)
        part.node.promise = lambda: None
        return self.cut(operator.getitem, [(part, n) for n in range(count)])

    def wait(self, parts: Sequence[Part]) -> None:
        """Compute the parts, and in the same graph all else that is promised so far."""
        nodes = [part.node for part in parts if isinstance(part, Promise)]
        if all(node.is_done for node in nodes):
            return
        promised = [promise.node for promise in self._pending if promise.node.kind != "read"]
        tasks = fuse([*nodes, *promised], keeps_reads=not self.spills)
        kept = [node for task in tasks for node in task.outputs if node.promise()]
        for node, value in zip(kept, self._run(tasks, kept), strict=True):
            node.args, node.value = None, value
        self._pending.clear()
        self._tell(1.0)

    def fetch(self, parts: Sequence[Part]) -> list[Any]:
        """Compute the parts as `wait` does, and return their values."""
        self.wait(parts)
        values = iter(self._gathered([p.node.value for p in parts if isinstance(p, Promise)]))
        return [next(values) if isinstance(part, Promise) else part for part in parts]

    @contextmanager
    def reporting(self, tell: Callable[[float], None]) -> Iterator[None]:
        """Tell how far each graph is, until the `with` block ends."""
        before, self._tell = self._tell, tell
        try:
            yield
        finally:
            self._tell = before

    def _recorded(
        self, kind: Kind, function: Function, calls: Sequence[Call], homes: Homes
    ) -> list[Part]:
        calls = [tuple(a.node if isinstance(a, Promise) else a for a in call) for call in calls]
        promises = []
        for call, home in zip(calls, homes or default_homes(calls), strict=True):
            node = Node(function, call, home, kind)
            node.is_from_checkpoint = any(arg.is_from_checkpoint for arg in node.inputs)
            promises.append(Promise(node))
        self._pending.update(promises)
        return promises

    def _run(self, tasks: list[FusedTask], kept: list[Node]) -> list[object]:
        """Run the tasks, and return the values of the nodes to keep, as this cluster holds them."""
        raise NotImplementedError

    def _gathered(self, held: list[object]) -> list[object]:
        """Return the values of what `_run` gave."""
        raise NotImplementedError
