"""The `calibrate` stage of CT: it finds what turns raw frames into line integrals and photons."""

import math
from dataclasses import replace

from sinoflow.data_specs import ct_arrays
from sinoflow.pipeline.ct.calibrator import Calibrator
from sinoflow.pipeline.ct.geometry import Geometry, has_vectors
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


@task(name="calibrate", version=7)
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

    `listed` is as for a `Calibrator`.
    """
    raw = replace(raw_scan_of(ingested), binned=math.prod(framing.bin), beam=beam or Beam())
    detector, spare_bytes = ingested.attrs.get("detector"), job.cluster.cap.spare_bytes
    with using_cores(calibrating_cores(job.cluster, geometry)):
        found = Calibrator(
            settings, listed, is_polychromatic, detector, spare_bytes, job.progress
        ).calibrated(raw, geometry, framing)
    corrector = found.views.corrector
    write_corrections(job.out, found.views, ingested)
    write_outline(job.out, found.outline)
    job.out.write(ct_arrays.BLANK, found.blank)
    job.out.write(ct_arrays.OUTPUT, corrector.output)
    job.warnings += found.warnings
    job.out.attrs["findings"] = ingested.attrs.get("findings", {}) | found.findings
    job.out.attrs["noise_variance"] = corrector.noise_variance
    job.out.attrs["log_scale"] = corrector.log_scale
    job.out.attrs["detector"] = detector
    write_geometry(job.out, found.geometry)
    if found.verdict:
        job.out.write(ct_arrays.FOUND_SHIFTS, found.verdict.shifts)
        if has_vectors(found.geometry):
            job.out.write(
                ct_arrays.FOUND_VECTORS, found.views.framing.whole_vectors(found.geometry)
            )
