"""Large arrays that reuse the memory of those just dropped.

Each step of a solver makes a few new images. Fresh pages cost more than filling them does, most of
all in a virtual machine, whose host takes back what is freed.
"""

import math
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sinoflow.pipeline.grid import Array

LEAST_BYTES = 1 << 25  # the C library reuses smaller blocks by itself
MOST_KEPT = 4
_spare: list[Array] = []
_lock = threading.Lock()
_users: list[None] = []


@contextmanager
def recycling() -> Iterator[None]:
    """Memory is kept for reuse only within such a block."""
    _users.append(None)
    try:
        yield
    finally:
        _users.pop()
        release()


def release() -> None:
    """Give back what is kept, before other work that needs the room."""
    with _lock:
        _spare.clear()


def empty(shape: tuple[int, ...], dtype: Any = np.float32) -> Array:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < LEAST_BYTES or not _users:
        return np.empty(shape, dtype)
    memory = _taken(size)
    lease = np.frombuffer(memory.data, dtype)  # every view keeps this one alive
    weakref.finalize(lease, _keep, memory).atexit = False
    return lease.reshape(shape)


def _taken(size: int) -> Array:
    with _lock:
        sizes = list(map(len, _spare))
        return _spare.pop(sizes.index(size)) if size in sizes else np.empty(size, np.uint8)


def _keep(memory: Array) -> None:
    """The largest are kept. An array that is dropped while the list is in use is simply freed."""
    if _users and _lock.acquire(blocking=False):
        _spare[:] = sorted([*_spare, memory], key=len)[-MOST_KEPT:]
        _lock.release()
