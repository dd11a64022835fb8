"""Chooses how many slabs an image is cut into, and whether they wait on disk."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.memory import CORE_BYTES

THINNEST = 8  # slices: a thinner slab does not fill the kernels' vectors
SETUP_SLICES = 64  # the kernels' work for each beam and slab, beside that for its slices
SLAB_BYTES = 320 << 20  # in memory: larger arrays cost more to allocate, and gain nothing
# Of a Dask worker's memory. It begins to spill its blocks at 60%, and knows nothing of a task's.
HELD_SHARE, TASKS_SHARE = 0.6, 0.3


@dataclass(frozen=True)
class Demand:
    """The memory that some work on an image needs for its arrays, in bytes."""

    slices: int
    slice_bytes: int
    whole_bytes: float  # with all blocks in memory
    task_bytes: Callable[[int], float] | None  # for a slab of so many slices; None if it takes none

    @property
    def slabs_in_memory(self) -> int:
        """The number of slabs if all are in one memory."""
        return math.ceil(self.slices * self.slice_bytes / SLAB_BYTES)

    @property
    def least_bytes(self) -> float:
        """What the work needs at the very least, on one machine with one core."""
        thinnest = self.task_bytes(min(THINNEST, self.slices)) if self.task_bytes else math.inf
        return min(thinnest, self.whole_bytes) + CORE_BYTES


@dataclass(frozen=True)
class Slabbing:
    """The number of slabs, and whether all but one wait on disk."""

    count: int
    spills: bool = False


def slabbing_for(cluster: Cluster, demand: Demand, asked: int | None = None) -> Slabbing:
    """Return the fewest slabs that the memory allows, or the number `asked` if that is more.

    The cap must hold `demand.least_bytes`.
    """
    if cluster.is_remote:
        return Slabbing(_for_workers(cluster, demand, asked))
    room_bytes = cluster.cap.spare_bytes - cluster.cores * CORE_BYTES
    if demand.whole_bytes <= room_bytes or demand.whole_bytes + CORE_BYTES == demand.least_bytes:
        return Slabbing(asked or demand.slabs_in_memory)
    fewest = _fewest(demand, room_bytes)
    counts = range(fewest, max(min(2 * fewest, demand.slices // THINNEST), fewest) + 1)
    return Slabbing(max(min(counts, key=lambda n: _cost(demand, n)), asked or 1), spills=True)


def _for_workers(cluster: Cluster, demand: Demand, asked: int | None) -> int:
    """Give each worker one slab for all its cores, or if that cannot fit, thin ones for each."""
    worker_bytes = cluster.worker_bytes()
    count = asked or min(cluster.workers, max(demand.slices // THINNEST, 1))
    if demand.whole_bytes <= HELD_SHARE * worker_bytes * count or not demand.task_bytes:
        return count
    at_once = math.ceil(cluster.task_cores / cluster.workers)
    fewest = _fewest(demand, TASKS_SHARE * worker_bytes / at_once)
    return max(math.ceil(fewest / cluster.workers) * cluster.workers, count)


def _fewest(demand: Demand, room_bytes: float) -> int:
    assert demand.task_bytes
    most = math.ceil(demand.slices / THINNEST)
    thicknesses = ((n, math.ceil(demand.slices / n)) for n in range(1, most))
    return next((n for n, own in thicknesses if demand.task_bytes(own) <= room_bytes), most)


def _cost(demand: Demand, count: int) -> int:
    """Return the kernels' work in slices, with each slab rounded up to whole vectors."""
    return count * (math.ceil(demand.slices / count / THINNEST) * THINNEST + SETUP_SLICES)
