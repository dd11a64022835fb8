"""The `start` stage of CT: it makes the first image, by filtered back-projection."""

from dataclasses import asdict

from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.reconstruct import (
    fbp_image,
    space_for,
)
from sinoflow.pipeline.spec.ct import CtRecon
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.ct.calibrate import sinogram_of
from sinoflow.tasks.ct.slabs import write_slabs
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="start", version=2)
def start(job: Job, calibrated: Artifact, lut: Artifact, recon: CtRecon) -> None:
    """Store the FBP image on the layout's grids. It counts as half a pass."""
    layout = Layout.from_plain(lut.attrs["layout"])
    space = space_for(job.cluster, layout)
    image = fbp_image(sinogram_of(calibrated), layout, space, recon, job.progress)
    write_slabs(job, space, image)
    job.out.attrs |= {"grid": asdict(layout.grid), "passes": 0.5}
