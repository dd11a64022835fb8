"""Large arrays that reuse the memory of those just dropped.

Each step of a solver makes a few new images. Fresh pages cost more than filling them does, most of
all in a virtual machine, whose host takes back what is freed.
"""

import math
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import DTypeLike

from sinoflow.pipeline.grid import Array

LEAST_BYTES = 1 << 22  # the C library reuses smaller blocks by itself
MOST_KEPT = 4.5  # times the largest block: the images of one step, and its projections
LOOSEST_FIT = 1.1
_WORKER = -1  # among the users: one with no `block_bytes`, and no end
_spare: list[Array] = []
_lock = threading.Lock()
_users: list[int] = []  # the `block_bytes` of each
_donated: ContextVar[list[object]] = ContextVar("donated")


@contextmanager
def recycling(block_bytes: int = 0) -> Iterator[None]:
    """Keep the memory of dropped arrays for reuse, until the `with` block ends.

    With `block_bytes`, only arrays of about that size are recycled, but all of those. No more of
    them then exist than were ever in use at once, which a cap on the memory can count on.
    """
    _users.append(block_bytes)
    try:
        yield
    finally:
        _users.remove(block_bytes)
        release()


def keep_recycling() -> None:
    """Recycle from now on. This is for a worker, whose tasks have no `with` block in common."""
    if _WORKER not in _users:
        _users.append(_WORKER)


def stop_recycling() -> None:
    """Undo `keep_recycling`."""
    _users[:] = [user for user in _users if user != _WORKER]
    release()


def release() -> None:
    """Give back what is kept, before other work that needs the room."""
    with _lock:
        _spare.clear()


def aligned_bytes(size: int, allocate: Callable[..., Array] = np.empty) -> Array:
    """Return bytes that start on a cache line, as a vector that lies across two costs double."""
    spare = allocate(size + 64, np.uint8)
    return spare[-spare.ctypes.data % 64 :][:size]


def empty(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
    """Return an array that is not filled, in recycled memory if there is some of its size."""
    count, block_bytes = math.prod(shape), max(_users, default=0)
    size = count * np.dtype(dtype).itemsize
    is_recycled = block_bytes / 2 < size <= block_bytes if block_bytes > 0 else size >= LEAST_BYTES
    if not (_users and is_recycled):
        return aligned_bytes(size).view(dtype).reshape(shape)
    memory = _taken(max(size, block_bytes))
    lease = np.frombuffer(memory.data, dtype, count)  # every view keeps this one alive
    weakref.finalize(lease, _keep, memory).atexit = False
    return lease.reshape(shape)


def full(shape: tuple[int, ...], value: float) -> Array:
    """Return an `empty` float32 array that is filled with one value."""
    array = empty(shape)
    array.fill(value)
    return array


@contextmanager
def donating(arrays: Sequence[object]) -> Iterator[None]:
    """Let the work in the `with` block overwrite these arrays, as nobody will read them again."""
    token = _donated.set(list(arrays))
    try:
        yield
    finally:
        _donated.get().clear()
        _donated.reset(token)


def in_place_of(array: Array) -> Array:
    """Return the array itself if it is donated and not yet taken, or else an empty one like it."""
    donated = _donated.get([])
    kept = [other for other in donated if other is not array]
    if len(kept) == len(donated) or not (array.flags.c_contiguous and array.flags.writeable):
        return empty(array.shape, array.dtype)
    donated[:] = kept
    return array


def _taken(size: int) -> Array:
    with _lock:
        fits = [n for n, own in enumerate(_spare) if size <= len(own) <= LOOSEST_FIT * size]
        return _spare.pop(fits[-1]) if fits else aligned_bytes(size)


def _keep(memory: Array) -> None:
    """Keep the memory, for which older ones may go unless it is a block. During a take, free it."""
    if _users and _lock.acquire(blocking=False):
        _spare.append(memory)
        if len(memory) != max(_users, default=0):
            most_bytes = MOST_KEPT * max(map(len, _spare))
            while sum(map(len, _spare)) > most_bytes:
                del _spare[0]
        _lock.release()
