"""Chooses how many slabs an image is cut into, and whether they wait on disk."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from sinoflow.pipeline.errors import TooLarge
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.memory import BASE_BYTES, CORE_BYTES
from sinoflow.pipeline.progress import size_text

THINNEST = 8  # slices: a thinner slab does not fill the kernels' vectors
SETUP_SLICES = 64  # the kernels' work for each beam and slab, beside that for its slices
SLAB_BYTES = 320 << 20  # in memory: larger arrays cost more to allocate, and gain nothing
# A Dask worker spills its blocks from 60% of its memory on, and pauses at 80%. It knows nothing of
# what a running task holds, so that must fit into the rest.
HELD_SHARE, PAUSING_SHARE, TASKS_SHARE = 0.6, 0.8, 0.3


@dataclass(frozen=True)
class Demand:
    """The memory that some work on an image needs for its arrays, in bytes."""

    slices: int
    slice_bytes: int
    whole_bytes: float  # with all blocks in memory
    task_bytes: Callable[[int], float] | None  # for a slab of so many slices; None if it takes none
    thinnest: int = THINNEST  # slices, which a blur may raise

    @property
    def most_slabs(self) -> int:
        """The number of slabs if each is as thin as it may be."""
        return max(self.slices // self.thinnest, 1)

    @property
    def slabs_in_memory(self) -> int:
        """The number of slabs if all are in one memory."""
        return min(math.ceil(self.slices * self.slice_bytes / SLAB_BYTES), self.most_slabs)

    @property
    def least_bytes(self) -> float:
        """What the work needs at the very least, on one machine with one core."""
        return min(self.bytes_in(self.most_slabs), self.whole_bytes) + CORE_BYTES

    def bytes_in(self, slabs: int) -> float:
        """Return what one task needs, if there are so many slabs."""
        return self.task_bytes(math.ceil(self.slices / slabs)) if self.task_bytes else math.inf

    def fewest_slabs(self, room_bytes: float) -> int:
        """Return the fewest slabs whose tasks fit some room, or else the most that there may be."""
        counts = range(1, self.most_slabs)
        return next((n for n in counts if self.bytes_in(n) <= room_bytes), self.most_slabs)


@dataclass(frozen=True)
class Slabbing:
    """The number of slabs, and whether all but one wait on disk."""

    count: int
    spills: bool = False


def slabbing_for(cluster: Cluster, demand: Demand, asked: int | None = None) -> Slabbing:
    """Return the slabs that suit the cluster, or the number `asked` if the memory allows that.

    On one machine, the cap must hold `demand.least_bytes`.
    """
    if cluster.is_remote:
        return Slabbing(_for_workers(cluster, demand, asked))
    room_bytes = cluster.cap.spare_bytes_now() - cluster.cores * CORE_BYTES
    saves_memory = demand.bytes_in(demand.most_slabs) < demand.whole_bytes
    if demand.whole_bytes <= room_bytes or not saves_memory:
        return Slabbing(asked or demand.slabs_in_memory)
    fewest = demand.fewest_slabs(room_bytes)
    counts = range(fewest, min(2 * fewest, demand.most_slabs) + 1)
    return Slabbing(max(min(counts, key=lambda n: _cost(demand, n)), asked or 1), spills=True)


def _for_workers(cluster: Cluster, demand: Demand, asked: int | None) -> int:
    """Give each worker one slab for all its cores, or if that cannot fit, thin ones for each."""
    worker_bytes, count = cluster.worker_bytes(), asked or min(cluster.workers, demand.most_slabs)
    if (least_bytes := (BASE_BYTES + demand.least_bytes) / PAUSING_SHARE) > worker_bytes:
        raise TooLarge(
            f"--scheduler: a worker has {size_text(worker_bytes)} of memory, and needs at least "
            f"{size_text(least_bytes)} for this scan. Raise the workers' --memory-limit."
        )
    held_bytes = demand.whole_bytes / min(count, cluster.workers)
    if BASE_BYTES + held_bytes <= HELD_SHARE * worker_bytes or not demand.task_bytes:
        return count
    at_once = math.ceil(cluster.task_cores / cluster.workers)
    fewest = demand.fewest_slabs(TASKS_SHARE * (worker_bytes - BASE_BYTES) / at_once)
    evenly = math.ceil(fewest / cluster.workers) * cluster.workers
    return max(min(evenly, demand.most_slabs), count)


def _cost(demand: Demand, count: int) -> int:
    """Return the kernels' work in slices, with each slab rounded up to whole vectors."""
    return count * (math.ceil(demand.slices / count / THINNEST) * THINNEST + SETUP_SLICES)
