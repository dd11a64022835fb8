"""The `mumap` stage of PET: it makes the map of attenuation at 511 keV."""

import numpy as np

from sinoflow.data_specs import pet_arrays, pet_event_arrays
from sinoflow.pipeline.pet.corrections.data_model import Decay, Timing
from sinoflow.pipeline.pet.corrections.housing import measured_housing
from sinoflow.pipeline.pet.corrections.maps import BodyFile, Map, insert_map, read_body
from sinoflow.pipeline.pet.geometry.scanner import Scanner, build_scanner
from sinoflow.pipeline.pet.listmode.motion import Motion, Tracking, grown
from sinoflow.pipeline.pet.stored import write_map
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="mumap", version=4)
def mumap(
    job: Job,
    body: BodyFile,
    spec: ScannerSpec,
    aligned: Artifact | None = None,
    poses: Tracking | None = None,
    decay: Decay | None = None,
    ingest: Artifact | None = None,
) -> None:
    """Store the body's map in the scanner's frame, and the insert's on the same grid.

    With `poses`, its mean over the decays of the scan in `ingest` is stored too.
    """
    scanner = build_scanner(posed(spec, aligned))
    mu, warnings = read_body(body, scanner, is_fine=True)
    job.warnings += warnings
    job.out.attrs["shift_mm"] = list(body.shift_mm)
    if poses and decay and ingest:
        motion = Motion.read(poses, ingest.attrs, scanner)
        grid = grown(mu.grid, max(motion.farthest_mm(mu.grid)[:2]) * np.array([1, 1, 0]))
        moved = motion.in_scanner(mu, motion.shares(Timing.of(ingest.attrs), decay), grid)
        write_map(job.out, pet_event_arrays.MOVED_MU, Map(moved, grid))
        mu = Map(mu.on(grid), grid)
    write_maps(job, mu, scanner)


def write_maps(job: Job, mu: Map, scanner: Scanner) -> None:
    """Store the body's map, and make that of all further arrays beside it."""
    write_map(job.out, pet_arrays.BODY_MU, mu)
    if scanner.insert:
        maps = [insert_map(detector, mu.grid) for detector in scanner.detectors[1:]]
        if housing := measured_housing(scanner):
            maps.append(housing.on(mu.grid))
        write_map(job.out, pet_arrays.INSERT_MU, Map(sum(maps[1:], maps[0]), mu.grid))
