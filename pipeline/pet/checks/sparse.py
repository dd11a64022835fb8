"""A scan of few counts: how many ordered subsets they bear, and the bias of its image."""

import math

import numpy as np

from sinoflow.pipeline.pet.checks.evidence import FEWEST_COUNTS
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.spec.pet import PetRecon

CROSSINGS = 6  # the counts of one subset whose lines must cross a typical voxel of the object
ENOUGH_UPDATES = 24
SPARSE = 12  # counts that bear fewer subsets than this can be fitted one by one
MUCH_BIAS = 0.05
MOST_SCALE = 2.5  # an image that needs more has failed, and must be seen to


def subsets_borne(
    prompts: int, coarse_image: Map, pitch_mm: float = 0, seen_mm: float = math.inf
) -> int:
    """Return the most subsets that leave enough counts in each, for an object of this size.

    An update of EM sets a voxel to zero for good if no count of its subset crosses it. A line's
    tube of response covers about two crystals' area of the object's silhouette. The object is
    taken as a box, twice as wide along each axis as the middle half of the activity. A crystal is
    as wide as a coarse voxel, or `pitch_mm`. A time of flight reaches `seen_mm` of its line.
    """
    values, widths_mm = coarse_image.values.clip(0), []
    for axis in range(3):
        profile = np.cumsum(values.sum(axis=tuple({0, 1, 2} - {2 - axis}), dtype=float))
        low, high = np.searchsorted(profile, np.array([0.25, 0.75]) * profile[-1])
        widths_mm.append(min(2 * (high - low) + 1, len(profile)) * coarse_image.grid.voxel_mm[axis])
    pitch_mm, width_mm = (
        pitch_mm or coarse_image.grid.voxel_mm[0],
        math.hypot(*widths_mm[:2]) / math.sqrt(2),
    )
    tubes = width_mm * widths_mm[2] / (2 * pitch_mm**2) * max(width_mm / seen_mm, 1)
    return max(int(prompts / (CROSSINGS * max(tubes, 1))), 1)


def with_fewer_subsets(
    recon: PetRecon, asked: int, borne: int, prompts: int
) -> tuple[PetRecon, str]:
    """Return the settings with fewer subsets, and the warning that says so.

    Stated iterations grow, so that the image gets the updates that were asked for, or enough.
    """

    def grown(iterations: int) -> int:
        return max(iterations, math.ceil(min(iterations * asked, ENOUGH_UPDATES) / borne))

    first = tuple(
        lead.model_copy(update={"iterations": grown(lead.iterations)}) for lead in recon.first
    )
    iterations = recon.iterations and grown(recon.iterations)
    more = f", with {iterations} iterations" * (iterations != recon.iterations)
    settings = f"--set recon.subsets={borne}" + f" --set recon.iterations={iterations}" * bool(more)
    warning = (
        f"The scan's {prompts:,} prompts are too few counts for {asked} subsets, each of which "
        f"would empty the voxels that its lines miss. Fewer subsets were used: {borne}{more}. "
        f"Scan for longer, or say so with {settings}"
    )
    return recon.model_copy(
        update={"subsets": borne, "iterations": iterations, "first": first}
    ), warning


def unbiasing_scale(trues: float, net: float) -> tuple[float, list[str]]:
    """Return the factor that takes the bias out of a sparse image, with a warning unless it is 1.

    An image that cannot be negative puts a spot on each lone count, be that a true, a random or
    scatter. So the `trues` that it explains exceed `net`, the prompts less the mean background. A
    prior pulls the other way, as it outweighs so few counts.
    """
    if net < FEWEST_COUNTS or abs(trues / net - 1) <= MUCH_BIAS or trues < net / MOST_SCALE:
        return 1.0, []
    cause = "took randoms and scatter for trues" if trues > net else "fell short of the trues"
    return net / trues, [
        f"With so few counts the image {cause}: it explained {trues:,.0f} counts where "
        f"{net:,.0f} are left for it. It was scaled by {net / trues:.2f}. Its total is rough, and "
        "single voxels are noise. Scan for longer."
    ]
