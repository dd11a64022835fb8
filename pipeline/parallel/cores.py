"""The cores that one task may use, and how a kernel is spread over them."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import TypeVar

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.limits import core_limits

Result = TypeVar("Result")
_budget: ContextVar[int | None] = ContextVar("cores", default=None)


def _forget_threads() -> None:
    """Drop Dask's pools of threads in a forked process, where they would wait for ever."""
    getattr(sys.modules.get("dask.threaded"), "pools", {}).clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


def machine_cores() -> int:
    """Return the number of cores that this process may run on, within its container or job."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *_limits()])


@cache
def _limits() -> list[int]:
    return list(core_limits())


def cores() -> int:
    """Return the number of cores that the running task may keep busy."""
    return _budget.get() or machine_cores()


@contextmanager
def using_cores(count: int) -> Iterator[None]:
    """Let the work in the `with` block keep this many cores busy."""
    token = _budget.set(max(count, 1))
    try:
        yield
    finally:
        _budget.reset(token)


def with_cores(count: int, function: Callable[..., Result], *args: object) -> Result:
    """Return function(*args), which may keep `count` cores busy."""
    with using_cores(count):
        return function(*args)


def spread(function: Callable[..., Result], calls: Sequence[tuple[object, ...]]) -> list[Result]:
    """Return function(*call) for each call, run on Dask's threads. The calls share the cores."""
    if len(calls) < 2 or cores() == 1:
        return [function(*call) for call in calls]
    from dask import threaded

    share = cores() // len(calls)
    graph = {
        f"part-{n}": (lambda call=call: with_cores(share, function, *call),)
        for n, call in enumerate(calls)
    }
    return list(threaded.get(graph, list(graph), num_workers=cores()))


def ranges(count: int, parts: int) -> list[tuple[int, int]]:
    """Cut 0 to `count` into at most `parts` ranges (start, stop) of nearly equal length."""
    parts = max(min(parts, count), 1)
    return list(pairwise(count * n // parts for n in range(parts + 1)))


def spread_range(function: Callable[..., Result], count: int, *args: object) -> list[Result]:
    """Return function(start, stop, *args) for each core's share of 0 to `count`."""
    return spread(function, [(*part, *args) for part in ranges(count, cores())])


def spread_shares(function: Callable[..., object], items: Array, *args: object) -> None:
    """Call function(share, *args) on each core, with the items dealt out in turn."""
    count = max(min(cores(), len(items)), 1)
    spread(function, [(items[n::count].copy(), *args) for n in range(count)])


def spread_batches(work: Callable[[slice], object], count: int, step: int) -> None:
    """Call work(some) for consecutive slices of 0 to `count`, each `step` long, on all cores."""

    def run(first: int, stop: int) -> None:
        for n in range(first, stop):
            work(slice(n * step, min((n + 1) * step, count)))

    spread_range(run, -(-count // step))
