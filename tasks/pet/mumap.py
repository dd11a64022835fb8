"""The `mumap` stage of PET: it makes the map of attenuation at 511 keV."""

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.pet.corrections.housing import measured_housing
from sinoflow.pipeline.pet.corrections.maps import BodyFile, Map, insert_map, read_body
from sinoflow.pipeline.pet.geometry.scanner import Scanner, build_scanner
from sinoflow.pipeline.pet.stored import write_map
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="mumap", version=4)
def mumap(job: Job, body: BodyFile, spec: ScannerSpec, aligned: Artifact | None = None) -> None:
    """Store the body's map in the scanner's frame, and the insert's on the same grid."""
    scanner = build_scanner(posed(spec, aligned))
    mu, warnings = read_body(body, scanner)
    job.warnings += warnings
    job.out.attrs["shift_mm"] = list(body.shift_mm)
    write_maps(job, mu, scanner)


def write_maps(job: Job, mu: Map, scanner: Scanner) -> None:
    """Store the body's map, and make that of all further arrays beside it."""
    write_map(job.out, pet_arrays.BODY_MU, mu)
    if scanner.insert:
        maps = [insert_map(detector, mu.grid) for detector in scanner.detectors[1:]]
        if housing := measured_housing(scanner):
            maps.append(housing.on(mu.grid))
        write_map(job.out, pet_arrays.INSERT_MU, Map(sum(maps[1:], maps[0]), mu.grid))
