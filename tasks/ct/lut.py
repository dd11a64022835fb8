"""The `lut` stage of CT: it chooses the grids and the rays to work on."""

import numpy as np

from sinoflow.data_specs import ct_arrays
from sinoflow.pipeline.ct import advice
from sinoflow.pipeline.ct.layout import Shadow, plan_layout
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.ct.calibrate import sinogram_of
from sinoflow.tasks.stage import Job, stage


@stage("lut", version=1)
def lut(job: Job, calibrated: Artifact, image: Image, extend: str) -> None:
    """Store the layout. The kernels' weights are left out, as reading them would be slower."""
    geometry = sinogram_of(calibrated).geometry
    shadow = Shadow(
        calibrated.read(ct_arrays.OUTLINE_ACROSS), calibrated.read(ct_arrays.OUTLINE_ALONG)
    )
    layout = plan_layout(geometry, shadow, image.grid(geometry.field_grid()), extend)
    job.out.attrs["layout"] = layout.to_plain()
    job.warnings += advice.about_layout(geometry, layout)
    job.out.write(ct_arrays.SUPPORT, layout.supports()[0].astype(np.uint8))
