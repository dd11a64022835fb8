"""The checks with which every reconstruction of PET ends."""

from typing import NamedTuple

from sinoflow.pipeline.pet.checks.coverage import about_map
from sinoflow.pipeline.pet.checks.evidence import Evidence
from sinoflow.pipeline.pet.checks.field import (
    about_cropped_activity,
    about_field,
    about_missing_angles,
)
from sinoflow.pipeline.pet.checks.fit import about_absurd_image
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.solving import Solution, Solving
from sinoflow.pipeline.table import Triple

SURELY_LOST = 0.05  # of the counts, on lines outside the field: more than scatter gives


class Review(NamedTuple):
    """What is wrong with an image."""

    warnings: list[str]
    is_map_at_fault: bool | None
    """None if there is no map, or the image is too poor to judge it."""


def review(
    solving: Solving,
    found: Solution,
    image: Map,
    data_models: dict[str, DataModel],
    lost_share: float,
    mu: Map | None,
    shift_mm: Triple | None = None,
) -> Review:
    """Warn of an absurd image, and of activity outside the field or the map, or at few angles.

    `image` is the finished one, `lost_share` that of the counts whose lines miss the field, and
    `shift_mm` as `about_map` takes it. An image that fits the prompts badly may be smeared over the
    borders of both the field and the map. It is then no evidence against them.
    """
    recon, layout, coarse_image = solving.recon, solving.layout, solving.coarse_image
    used = [data_models[kind] for kind in solving.kinds_in(data_models)]
    scanner, radius_mm, warnings = used[0].scanner, solving.radius_mm, list(found.warnings)
    if recon.extend == "none":
        warnings += about_cropped_activity(coarse_image, layout.output)
    judged = list(map(Map, found.images, layout.grids))
    if recon.method == "fbp":  # its noise around the body would pass for activity
        judged = [Map(coarse_image.on(grid), grid) for grid in layout.grids]
    evidence = Evidence.of(judged, found.sensitivities, scanner.unmerged, radius_mm)
    sensitivity = layout.cropped(found.sensitivities[0]).values
    is_smoothed = recon.strength > 1 or recon.beta is not None
    doubts = about_absurd_image(image, sensitivity, evidence, found.profiles, is_smoothed)
    is_sound = not doubts and found.scale > 0.9  # spots on randoms lie outside the body too
    main = scanner.detectors[0]
    if is_sound or lost_share > SURELY_LOST:
        warnings += about_field(evidence, coarse_image, main, radius_mm, lost_share)
    warnings += about_missing_angles(evidence, (own.lines for own in used))
    if not (mu and is_sound):
        return Review(warnings + doubts, None)
    faults = about_map(evidence, mu, shift_mm, main.centre_mm)
    return Review(warnings + faults, bool(faults))
