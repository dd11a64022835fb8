"""This module cuts CT images into slabs, and moves those between the store and the tasks."""

from functools import partial

from sinoflow.data_specs import ct_arrays
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.grid import Array, from_columns
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.parallel.cores import spread_batches
from sinoflow.pipeline.parallel.slabbing import Demand, slabbing_for
from sinoflow.pipeline.parallel.spilling import SpillingCluster
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.store.artifact import Artifact, Fillable
from sinoflow.tasks.stage import Job

GRID_ARRAYS = ct_arrays.IMAGE, ct_arrays.OUTER  # for the first grid, and for the one around it
CHUNK_BYTES = 4 << 20


def space_for(job: Job, layout: Layout, demand: Demand, slabs: int | None = None) -> Space:
    """Return the layout's grids in slabs, on a cluster that keeps to the memory."""
    cluster = job.cluster
    if not cluster.is_remote:
        who = "The grid, once it is extended to hold the object,"
        cluster.cap.check(demand.least_bytes, who, "Or use larger voxels.")
    slabbing = slabbing_for(cluster, demand, slabs)
    if slabbing.spills:
        slab_bytes = -(-demand.slices // slabbing.count) * demand.slice_bytes
        cluster = SpillingCluster(cluster.cores, cluster.cap, job.scratch(), slab_bytes)
    return Space(cluster, layout.grid, slabbing.count, layout.outer)


def read_slabs(artifact: Artifact, space: Space) -> Blocks:
    """Return the image of a `start` or `reconstruct` artifact as the space's slabs."""
    return space.read(*(partial(artifact.slices, own) for own in GRID_ARRAYS if own in artifact))


def write_slabs(job: Job, space: Space, image: Blocks) -> list[object]:
    """Begin to store an image in 1/mm, and return the parts to wait for.

    No chunk straddles two slabs, so the writers never meet.
    """
    calls: list[tuple[object, ...]] = []
    for level, (declared, grid) in enumerate(zip(GRID_ARRAYS, space.grids, strict=False)):
        step = max(CHUNK_BYTES // (4 * grid.size[0] * grid.size[1]), 1)
        depth = min(step, grid.size[2]) if len(space.slabs) == 1 else 1
        array = job.out.create(declared, grid.shape, "float32", (depth, *grid.shape[1:]))
        pairs = zip(space.slabs, space.level(image, bool(level)).parts, strict=True)
        calls += [(part, array, start, step) for (start, _), part in pairs]
    return space.cluster.map(_write, calls)


def _write(slab: Array, array: Fillable, start: int, step: int) -> None:
    def write(some: slice) -> None:
        array[start + some.start : start + some.stop] = from_columns(slab[:, :, some])

    spread_batches(write, slab.shape[2], step)
