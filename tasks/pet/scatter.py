"""The `scatter` stage of PET: it simulates single scatter and scales it to the data."""

from typing import Any

from sinoflow.pipeline.pet.stored import (
    read_map,
    write_map,
)
from sinoflow.pipeline.pet.survey import Scaling, survey
from sinoflow.pipeline.spec.pet import Energy
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.inputs import read_terms
from sinoflow.tasks.stage import Job, stage

PLAUSIBLE_SCALES = 0.4, 2.5


@stage("scatter", 2)
def scatter(job: Job, mumap: Artifact, energy: Energy, scaling: Scaling, *inputs: Any) -> None:
    """`inputs` are those of `read_terms`."""
    terms, binning, calibrated = read_terms(*inputs), inputs[1], inputs[-1] is not None
    mu = read_map(mumap, "body")
    found = survey(
        terms, binning.field_radius_mm, not calibrated, mu, energy, scaling, job.progress
    )
    for kind, table in found.scatter.items():
        job.out.write(kind, table, ("column_a", "column_b", "ring_a", "ring_b"), "counts")
    write_map(job.out, "rough", found.image, "Bq/mL" if calibrated else "relative")
    job.out.attrs |= {"fits": found.fits, "balance": found.balance}
    for kind, fit in found.fits.items():
        if not PLAUSIBLE_SCALES[0] < float(fit["scale"]) < PLAUSIBLE_SCALES[1]:
            job.warnings.append(
                f"The {kind} scatter needed {fit['scale']:.2g} times its simulated level. Check "
                "the attenuation map, data.energy_window_kev and the randoms."
            )
