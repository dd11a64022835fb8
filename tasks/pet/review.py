"""The checks with which the `reconstruct` stage of PET ends."""

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.pet.checks.coverage import about_map
from sinoflow.pipeline.pet.checks.evidence import Evidence
from sinoflow.pipeline.pet.checks.field import about_field, about_missing_angles
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.stored import read_map
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.inputs import ModelInputs
from sinoflow.tasks.stage import Job

SURELY_LOST = 0.05  # of the counts, on lines outside the field: more than scatter gives


def review_placement(
    job: Job,
    evidence: Evidence,
    coarse_image: Map,
    data_models: list[DataModel],
    inputs: ModelInputs,
    mumap: Artifact | None,
    is_sound: bool,
) -> None:
    """Warn of activity that lies outside the field or the map, or that is seen from few angles.

    An image that fits the prompts badly, and so not `is_sound`, may be smeared over both borders.
    It is then no evidence against them.
    """
    scanner = data_models[0].scanner
    main, radius_mm = (
        scanner.detectors[0],
        inputs.binning.field_radius_mm or scanner.field_radius_mm,
    )
    if is_sound or inputs.lost_share > SURELY_LOST:
        job.warnings += about_field(evidence, coarse_image, main, radius_mm, inputs.lost_share)
    job.warnings += about_missing_angles(evidence, (own.lines for own in data_models))
    if mumap and is_sound:
        mu, shift_mm = read_map(mumap, pet_arrays.BODY_MU), mumap.attrs.get("shift_mm")
        faults = about_map(evidence, mu, shift_mm, main.centre_mm)
        job.out.attrs["is_map_at_fault"] = bool(faults)
        job.warnings += faults
