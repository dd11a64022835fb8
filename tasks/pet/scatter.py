"""The `scatter` stage of PET: it simulates single scatter and scales it to the data."""

from sinoflow.data_specs import pet_arrays, pet_series_arrays
from sinoflow.pipeline.pet.coarse import Scaling, coarse_reconstruction
from sinoflow.pipeline.pet.corrections.data_model import Decay
from sinoflow.pipeline.pet.geometry.lines import Binning
from sinoflow.pipeline.pet.series.stored import with_live_shares
from sinoflow.pipeline.pet.stored import (
    read_seen_body,
    write_map,
)
from sinoflow.pipeline.spec.pet import Energy
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.pet.inputs import ModelInputs
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="scatter", version=3)
def scatter(
    job: Job,
    mumap: Artifact,
    energy: Energy,
    scaling: Scaling,
    spec: ScannerSpec,
    binning: Binning,
    decay: Decay,
    ingest: Artifact,
    lut: Artifact,
    attenuation: Artifact | None,
    randoms: Artifact | None,
    normalise: Artifact | None,
    aligned: Artifact | None = None,
    dead_time: Artifact | None = None,
    is_bed: bool = False,
) -> None:
    """Store each type's scatter, and the coarse image that it was simulated from.

    In one of several beds, the activity beyond the scanner's ends scatters into it too.
    """
    inputs = ModelInputs(
        posed(spec, aligned), binning, decay, ingest, lut, attenuation, randoms, normalise
    )
    inputs.check_duration()
    live = dead_time.read(pet_series_arrays.LIVE, 0) if dead_time else None
    data_models = with_live_shares(inputs.read_data_models(), live)
    mu = read_seen_body(mumap, next(iter(data_models.values())).scanner)
    found = coarse_reconstruction(
        data_models,
        binning.field_radius_mm,
        not normalise,
        mu,
        energy,
        scaling,
        job.progress,
        is_bed,
    )
    for kind, table in found.scatter.items():
        job.out.write(pet_arrays.SCATTER.of(kind), table)
    write_map(job.out, pet_arrays.COARSE_IMAGE.in_unit(inputs.unit), found.image)
    job.out.attrs |= {"fits": found.fits, "balance": found.balance}
    job.warnings += found.warnings
