"""The `lut` stage of CT: it chooses the grids and the rays to work on."""

import numpy as np

from sinoflow.data_specs import ct_arrays
from sinoflow.pipeline.ct import advice
from sinoflow.pipeline.ct.layout import Layout, plan_layout
from sinoflow.pipeline.ct.stored import geometry_in, outline_in
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="lut", version=1)
def lut(job: Job, calibrated: Artifact, image: Image, extend: str) -> None:
    """Store the layout and the support.

    The system matrix is not stored: the kernels work out its weights faster than they can be read.
    """
    geometry, layout = geometry_in(calibrated), planned_layout(calibrated, image, extend)
    job.out.attrs["layout"] = layout.to_plain()
    job.warnings += advice.about_layout(geometry, layout)
    job.out.write(ct_arrays.SUPPORT, layout.supports()[0].astype(np.uint8))


def planned_layout(calibrated: Artifact, image: Image, extend: str) -> Layout:
    """Return the layout that holds the calibrated scan's object."""
    geometry, outline = geometry_in(calibrated), outline_in(calibrated)
    return plan_layout(geometry, outline, image.grid(geometry.field_grid()), extend)
