"""The `lut` stage of CT: it chooses the grids and the rays to work on."""

import numpy as np

from sinoflow.pipeline.ct import advice
from sinoflow.pipeline.ct.layout import Shadow, plan_layout
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.ct.calibrate import sinogram_of
from sinoflow.tasks.stage import Job, stage


@stage("lut", version=1)
def lut(job: Job, calibrated: Artifact, image: Image, extend: str) -> None:
    """The grids and the rays to work on. The kernels' weights cost less to compute than to read."""
    geometry = sinogram_of(calibrated).geometry
    shadow = Shadow(calibrated.read("shadow_across"), calibrated.read("shadow_along"))
    layout = plan_layout(geometry, shadow, image.grid(geometry.field_grid()), extend)
    job.out.attrs["layout"] = layout.to_plain()
    job.warnings += advice.about_layout(geometry, layout)
    job.out.write("support", layout.supports()[0].astype(np.uint8), ("y", "x"))
