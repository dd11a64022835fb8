"""The `calibrate` stage of CT: it finds what turns raw frames into line integrals and photons."""

import math
from dataclasses import replace

from sinoflow.data_specs import ct_arrays
from sinoflow.pipeline.ct.calibrated import calibrated
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.memory import calibrating_cores
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.raw import Beam
from sinoflow.pipeline.ct.stored import (
    raw_scan_of,
    write_corrections,
    write_geometry,
    write_outline,
)
from sinoflow.pipeline.parallel.cores import using_cores
from sinoflow.pipeline.spec.ct import Calibration
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="calibrate", version=6)
def calibrate(
    job: Job,
    ingested: Artifact,
    geometry: Geometry,
    settings: Calibration,
    framing: Framing,
    beam: Beam | None = None,
    listed: tuple[str, ...] = (),
    is_polychromatic: bool = False,
) -> None:
    """Store the corrections that make the views right and upright, with that result's `geometry`.

    `listed` names the keys of [geometry] that the spec gives as lists.
    """
    raw = replace(raw_scan_of(ingested), binned=math.prod(framing.bin), beam=beam or Beam())
    with using_cores(calibrating_cores(job.cluster, geometry)):
        found = calibrated(raw, geometry, framing, settings, listed, job.progress, is_polychromatic)
    write_corrections(job.out, found.views, ingested)
    write_outline(job.out, found.outline)
    job.out.write(ct_arrays.BLANK, found.blank)
    job.out.write(ct_arrays.OUTPUT, found.output)
    job.warnings += found.warnings
    job.out.attrs["findings"] = ingested.attrs.get("findings", {}) | found.findings
    job.out.attrs["noise_variance"] = found.noise_variance
    job.out.attrs["log_scale"] = found.log_scale
    job.out.attrs["detector"] = ingested.attrs.get("detector")
    write_geometry(job.out, found.geometry)
