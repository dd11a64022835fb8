"""This module moves CT images between the store and the workers, slab by slab."""

from functools import partial

from sinoflow.data_specs import ct_arrays
from sinoflow.pipeline.grid import Array, from_columns
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.store.artifact import Artifact, Fillable
from sinoflow.tasks.stage import Job

GRID_ARRAYS = ct_arrays.IMAGE, ct_arrays.OUTER  # for the first grid, and for the one around it


def read_slabs(artifact: Artifact, space: Space) -> Blocks:
    """Return the image of a `start` or `reconstruct` artifact as the space's slabs."""
    return space.read(*(partial(artifact.slices, own) for own in GRID_ARRAYS if own in artifact))


def write_slabs(job: Job, space: Space, image: Blocks) -> None:
    """Store an image in 1/mm. No chunk straddles two slabs, so the writers never meet."""
    for level, (declared, grid) in enumerate(zip(GRID_ARRAYS, space.grids, strict=False)):
        plane_bytes = 4 * grid.size[0] * grid.size[1]
        depth = min(max((8 << 20) // plane_bytes, 1), grid.size[2]) if len(space.slabs) == 1 else 1
        array = job.out.create(declared, grid.shape, "float32", (depth, *grid.shape[1:]))
        pairs = zip(space.slabs, space.level(image, bool(level)).parts, strict=True)
        job.cluster.fetch(
            job.cluster.map(_write, [(array, start, part) for (start, _), part in pairs])
        )


def _write(array: Fillable, start: int, slab: Array) -> None:
    array[start : start + slab.shape[2]] = from_columns(slab)
