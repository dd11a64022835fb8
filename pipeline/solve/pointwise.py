"""NumPy formulas over blocks, run in cache-sized chunks on all cores."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.buffers import empty
from sinoflow.pipeline.parallel.blocks import Blocks, each, summed
from sinoflow.pipeline.parallel.cores import spread_range

CHUNK = 1 << 17  # elements: large beside the interpreter's overhead, small beside the cache


def pointwise(formula: Callable[..., Any], *args: Any) -> Blocks:
    """formula(*args), element by element. The first argument gives the shape; others broadcast."""
    return each(in_chunks, formula, *args)


def total(formula: Callable[..., Any], *args: Any) -> float:
    """The sum of formula(*args) over all elements."""
    return float(summed(sum_in_chunks, formula, *args))


def dot(a: Blocks, b: Blocks | float) -> float:
    return total(np.multiply, a, b)


def ratio(top: Any, bottom: Any) -> Array:
    """top / bottom, and 0 where the bottom is not positive."""
    return np.asarray(top / np.where(bottom > 0, bottom, np.float32(np.inf)))


def in_chunks(formula: Callable[..., Any], *args: Any, dtype: Any = np.float32) -> Array:
    out = empty(args[0].shape, dtype)

    def work(result: Array, *parts: Any) -> float:
        result[...] = formula(*parts)
        return 0.0

    _over_chunks(work, out, *args)
    return out


def sum_in_chunks(formula: Callable[..., Any], *args: Any) -> float:
    # NumPy sums pairwise, so a chunk's float32 sum is good to a few parts in 1e7.
    return _over_chunks(lambda *parts: float(np.sum(formula(*parts))), *args)


def _over_chunks(work: Callable[..., float], *args: Any) -> float:
    shape = args[0].shape
    if args[0].size <= CHUNK:
        return work(*args)
    if all(np.shape(arg) in (shape, ()) for arg in args):
        args = tuple(arg.reshape(-1) if np.ndim(arg) else arg for arg in args)
    length = len(args[0])
    step = max(CHUNK * length // args[0].size, 1)
    cut = [np.ndim(arg) == args[0].ndim and len(arg) == length for arg in args]

    def run(first: int, last: int) -> list[float]:
        return [
            work(*(arg[at : at + step] if c else arg for arg, c in zip(args, cut, strict=True)))
            for at in range(first * step, last * step, step)
        ]

    return sum(value for part in spread_range(run, -(-length // step)) for value in part)
