"""The `normalise` stage of PET: it fits the efficiencies to the scan of a known source."""

import numpy as np

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.pet.corrections import normalise as normalising
from sinoflow.pipeline.pet.corrections.efficiency import Efficiency, intrinsic_efficiencies
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner, build_scanner
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings
from sinoflow.pipeline.pet.stored import create_sinogram, write_efficiency
from sinoflow.pipeline.spec.pet import Energy, NormalisationScan
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.spec.pet_series import DeadTime
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="normalise", version=6)
def normalise(
    job: Job,
    scan: NormalisationScan,
    spec: ScannerSpec,
    binning: Binning,
    settings: ProjectorSettings,
    energy: Energy,
    aligned: Artifact | None = None,
    dead_time: DeadTime | None = None,
) -> None:
    """Store the components of the efficiency, which also make the image's unit Bq/mL."""
    scanner = build_scanner(posed(spec, aligned))
    found = normalising.normalise(
        scan, scanner, binning, settings, energy, job.progress, spec.fit_attenuation, dead_time
    )
    for kind, ratios in found.direct.items():
        array = pet_arrays.DIRECT_FACTORS.of(kind)
        create_sinogram(job.out, array, ratios.shape, np.float32)[...] = ratios
    job.out.attrs |= {
        "counts_per_crystal": found.counts_per_crystal,
        "scatter_scales": found.fit.scatter_scales,
        "costs": found.fit.costs,
        "corrected": found.corrected,
    }
    if found.attenuation_scales:
        job.out.attrs["attenuation_scales"] = found.attenuation_scales
    if found.lost_share is not None:
        job.out.attrs["lost_share"] = found.lost_share
    job.warnings += found.warnings
    if masked := write_components(job, found.fit.efficiency, scanner, binning):
        job.warnings.append(f"{scan.events} shows {masked}. They are masked.")


def write_components(job: Job, efficiency: Efficiency, scanner: Scanner, binning: Binning) -> str:
    """Store the efficiency, and return words for the crystals and sinograms that it masks."""
    write_efficiency(job.out, efficiency)
    job.out.write(pet_arrays.EFFICIENCY, intrinsic_efficiencies(scanner, efficiency.crystals))
    dead_planes = {
        kind: lines.rings[efficiency.planes[kind][tuple(lines.rings.T)] == 0].tolist()
        for kind, lines in build_lines(scanner, binning).items()
    }
    dead = np.flatnonzero(efficiency.crystals == 0).tolist()
    job.out.attrs |= {"dead_crystals": dead, "dead_sinograms": dead_planes}
    sinograms = sum(map(len, dead_planes.values()))
    words = f"{len(dead):,} dead crystals and {sinograms:,} dead sinograms"
    return words if sinograms or dead else ""
