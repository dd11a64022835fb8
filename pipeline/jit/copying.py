"""These pieces of kernels copy and clear runs of a flat float32 array."""

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import LANES, inline, load, splat, store


@inline
def copy_run(source: Array, at: int, target: Array, to: int, count: int) -> None:
    """Copy `count` values from source[at] on to target[to] on. The two must not overlap."""
    if count < LANES:
        for n in range(count):
            target[np.uint64(to + n)] = source[np.uint64(at + n)]
        return
    for n in range(0, count - LANES, LANES):
        store(target, to + n, load(source, at + n))
    store(target, to + count - LANES, load(source, at + count - LANES))


@inline
def clear_run(target: Array, start: int, stop: int) -> None:
    """Zero target[start:stop] in whole vectors, which may pass `stop`."""
    for at in range(start, stop, LANES):
        store(target, at, splat(0))
