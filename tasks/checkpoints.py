"""The checkpoints of the two `reconstruct` stages."""

from sinoflow.pipeline.solve.checkpoint import LAYOUT, Checkpoints
from sinoflow.pipeline.spec.recon import Recon
from sinoflow.pipeline.store.keys import key_of
from sinoflow.pipeline.store.store import Store
from sinoflow.tasks.stage import Job, Stage


def checkpoints_for(job: Job, stage: Stage, recon: Recon, *inputs: object) -> Checkpoints:
    """Return the checkpoints of a running stage."""
    return checkpoints_in(job.store, stage.version, job.redo, recon, *inputs)


def checkpoints_in(
    store: Store, version: int, afresh: bool, recon: Recon, *inputs: object
) -> Checkpoints:
    """Return the checkpoints under a key of all that decides the iterates.

    Their number is left out, and so are the slabs, as a run may go on with other memory or workers.
    The stage's version is part of it, so that no run goes on from the iterates of an older model.
    """
    endless = recon.model_copy(update={"iterations": None, "tolerance": None, "slabs": None})
    return Checkpoints(store, key_of("checkpoint", LAYOUT, version, endless, inputs), afresh)
