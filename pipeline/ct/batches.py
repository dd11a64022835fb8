"""Rays are read and prepared a few views at a time, which fits the cache and bounds the memory."""

from collections.abc import Callable, Sequence

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import spread_batches

BATCH_RAYS = 1 << 19


def in_batches(work: Callable[[slice], object], views: int, rays_in_view: int) -> None:
    """Call work(some) for consecutive slices of 0 to `views`, on all cores."""
    spread_batches(work, views, max(BATCH_RAYS // rays_in_view, 1))


def gathered(
    read: Callable[[Array], Array], views: Array, shape: Sequence[int], rays_in_view: int = 0
) -> Array:
    """Return read(views) as one float32 array, each view of which has this shape.

    `rays_in_view` is the number that are read for a view, if that is more than the result has.
    """
    values = np.empty((len(views), *shape), np.float32)

    def fill(some: slice) -> None:
        values[some] = read(views[some])

    in_batches(fill, len(views), max(rays_in_view, int(np.prod(shape)), 1))
    return values


def as_index(positions: Array) -> slice | Array:
    """Return rising positions as a slice if they are consecutive, which is read far faster."""
    is_run = len(positions) and positions[-1] - positions[0] + 1 == len(positions)
    return slice(int(positions[0]), int(positions[-1]) + 1) if is_run else positions
