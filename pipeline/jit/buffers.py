"""Large arrays that reuse the memory of those just dropped.

Each step of a solver makes a few new images. Fresh pages cost more than filling them does, most of
all in a virtual machine, whose host takes back what is freed.
"""

import math
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from sinoflow.pipeline.grid import Array

LEAST_BYTES = 1 << 25  # the C library reuses smaller blocks by itself
MOST_KEPT = 4
_spare: list[Array] = []
_lock = threading.Lock()
_users: list[None] = []


@contextmanager
def recycling() -> Iterator[None]:
    """Keep the memory of dropped arrays for reuse, until the `with` block ends."""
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


def empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    """Return an array that is not filled, in recycled memory if there is some of its size."""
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
    """Keep the memory if it is among the largest. While the list is in use, it is just freed."""
    if _users and _lock.acquire(blocking=False):
        _spare[:] = sorted([*_spare, memory], key=len)[-MOST_KEPT:]
        _lock.release()
