"""The `mumap` stage of PET: it makes the map of attenuation at 511 keV."""

from sinoflow.pipeline.pet.corrections.maps import BodyFile, Map, insert_map, read_body
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.stored import write_map
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.tasks.stage import Job, stage


@stage("mumap", 1)
def mumap(job: Job, body: BodyFile, spec: ScannerSpec) -> None:
    scanner = build_scanner(spec)
    mu, warnings = read_body(body, scanner)
    job.warnings += warnings
    write_map(job.out, "body", mu, "1/mm")
    if scanner.insert:
        write_map(job.out, "insert", Map(insert_map(scanner.insert, mu.grid), mu.grid), "1/mm")
