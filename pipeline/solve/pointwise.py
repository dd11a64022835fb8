"""Applies formulas to blocks, element by element, in cache-sized chunks on all cores.

In each function here the first array gives the shape, and the others are broadcast to it.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from itertools import islice

import numpy as np
from numpy.typing import DTypeLike

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.buffers import empty
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.parallel.cores import spread_range

CHUNK = 1 << 17  # elements: large beside the interpreter's overhead, small beside the cache

Formula = Callable[..., Array]
#: A sum that is still in pieces: one number for each block, on the worker that holds the block.
PartialSums = Blocks


def pointwise(formula: Formula, *args: object) -> Blocks:
    """Return formula(*args) as float32 blocks."""
    return each(in_chunks, formula, *args)


def partial_sums(formula: Formula, *args: object) -> PartialSums:
    """Return the sum of formula(*args) over each block, without waiting for the workers."""
    return each(sum_in_chunks, formula, *args)


def totals(sums: Sequence[PartialSums]) -> list[float]:
    """Return each sum as a number. All of them are fetched from the workers at once."""
    values = iter(sums[0].cluster.fetch([part for own in sums for part in own.parts]))
    return [float(sum(islice(values, len(own.parts)))) for own in sums]


def total(formula: Formula, *args: object) -> float:
    """Return the sum of formula(*args) over all elements."""
    return totals([partial_sums(formula, *args)])[0]


def dot(a: Blocks, b: Blocks | float) -> float:
    """Return the inner product Σ a · b."""
    return total(operator.mul, a, b)


def add(terms: Iterable[Blocks]) -> Blocks:
    """Return the sum of one or more arrays, with only one of them in memory at a time."""
    result = None
    for term in terms:
        result = term if result is None else pointwise(operator.add, result, term)
    assert result is not None
    return result


def in_chunks(
    formula: Formula, first: Array, *others: object, dtype: DTypeLike = np.float32
) -> Array:
    """Return formula(first, *others) for the arrays of one block."""
    out = empty(first.shape, dtype)

    def work(result: Array, *parts: object) -> float:
        result[...] = formula(*parts)
        return 0.0

    _over_chunks(work, out, first, *others)
    return out


def sum_in_chunks(formula: Formula, first: Array, *others: object) -> float:
    """Return the sum of formula(first, *others) for the arrays of one block."""
    # NumPy sums pairwise, so a chunk's float32 sum is good to a few parts in 1e7.
    return _over_chunks(lambda *parts: float(np.sum(formula(*parts))), first, *others)


def _over_chunks(work: Callable[..., float], first: Array, *others: object) -> float:
    if first.size <= CHUNK:
        return work(first, *others)
    if all(other.shape == first.shape for other in others if isinstance(other, np.ndarray)):
        first = first.reshape(-1)
        others = tuple(a.reshape(-1) if isinstance(a, np.ndarray) else a for a in others)
    length = len(first)
    step = max(CHUNK * length // first.size, 1)

    def chunk_of(value: object, at: int) -> object:
        if isinstance(value, np.ndarray) and value.ndim == first.ndim and len(value) == length:
            return value[at : at + step]
        return value

    def run(start: int, stop: int) -> list[float]:
        starts = range(start * step, stop * step, step)
        return [work(*(chunk_of(value, at) for value in (first, *others))) for at in starts]

    return float(sum(value for part in spread_range(run, -(-length // step)) for value in part))
