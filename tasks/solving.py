"""What the reconstruct stages share: checkpoints, and slabs written where they lie."""

from typing import Any

from sinoflow.pipeline.grid import Array, from_columns
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.checkpoint import Checkpoints
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.spec.recon import Recon
from sinoflow.pipeline.store.keys import key_of
from sinoflow.tasks.stage import Job, Stage

AXES = ("z", "y", "x")


def checkpoints_for(job: Job, stage: Stage, recon: Recon, *inputs: Any) -> Checkpoints:
    """Return the checkpoints under a key of all that decides the iterates, but not their number.

    The stage's version is part of it, so that no run goes on from the iterates of an older model.
    """
    endless = recon.model_copy(update={"iterations": None, "tolerance": None})
    return Checkpoints(job.store, key_of("checkpoint", stage.version, endless, inputs), job.redo)


def write_slabs(job: Job, space: Space, image: Blocks, unit: str) -> None:
    """As `image`, and `outer` if there is one. Chunks do not straddle slabs, so writers never
    meet.
    """
    for level, (name, grid) in enumerate(zip(("image", "outer"), space.grids, strict=False)):
        plane_bytes = 4 * grid.size[0] * grid.size[1]
        depth = min(max((8 << 20) // plane_bytes, 1), grid.size[2]) if len(space.slabs) == 1 else 1
        array = job.out.create(name, grid.shape, "float32", AXES, unit, (depth, *grid.shape[1:]))
        pairs = zip(space.slabs, space.level(image, bool(level)).parts, strict=True)
        job.cluster.fetch(
            job.cluster.map(_write, [(array, start, part) for (start, _), part in pairs])
        )


def _write(array: Any, start: int, slab: Array) -> None:
    array[start : start + slab.shape[2]] = from_columns(slab)
