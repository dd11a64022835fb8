"""The `align` stage of PET: it finds the insert's pose from a scan of point or line sources."""

import numpy as np

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.formats.events import read_events
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.pose import PoseFit, estimate_pose
from sinoflow.pipeline.spec.pet import Alignment
from sinoflow.pipeline.spec.pet_scanner import Pose, ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="align", version=2)
def align(job: Job, nominal: ScannerSpec, alignment: Alignment) -> None:
    """Store the pose that moves the insert of the `nominal` scanner to where the scan shows it."""
    scanner = build_scanner(nominal)
    events = read_events(alignment.events, crystals=scanner.table())
    fit = estimate_pose(events, scanner, alignment.sources == "lines", alignment.events)
    job.out.write(pet_arrays.POSE, np.array([*fit.pose.shift_mm, *fit.pose.rotation_deg], float))
    job.out.write(pet_arrays.POSE_ERRORS, np.array(fit.errors, float))
    job.out.attrs["sources"] = fit.sources
    if fit.undetermined:
        job.warnings.append(
            f"The alignment scan does not fix the insert's {', '.join(fit.undetermined)}, "
            "left at 0. Use three or more point sources that do not lie in a row."
        )


def read_pose_fit(aligned: Artifact) -> PoseFit:
    """Return what the `align` stage found."""
    values, errors = (aligned.read(a).tolist() for a in (pet_arrays.POSE, pet_arrays.POSE_ERRORS))
    pose = Pose(shift_mm=values[:3], rotation_deg=values[3:])
    return PoseFit(pose, tuple(errors), aligned.attrs["sources"])


def posed(spec: ScannerSpec, aligned: Artifact | None) -> ScannerSpec:
    """Return the scanner with the pose that `align` found, or as given without that stage."""
    return spec.model_copy(update={"pose": read_pose_fit(aligned).pose}) if aligned else spec
