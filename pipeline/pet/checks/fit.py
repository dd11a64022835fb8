"""How well a finished image's model fits the prompts, and whether the image can be believed."""

import math

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.checks.evidence import FEWEST_COUNTS, Evidence
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.projector.choice import Projection

PROFILE_BINS, PROFILE_VIEWS = 96, 24
FINE = 9  # histogram bins for each bin of a profile
SOME_MISFIT, MUCH_MISFIT = 0.08, 0.2  # of the prompts less the randoms, beyond what noise explains
SIGMAS = 4
BARELY_SEEN = 0.02  # of the sensitivity where the counts come from
FEWEST_UPDATES = 10  # about what a rod of twice the background needs to come within 10%


def about_few_updates(updates: int) -> list[str]:
    """Return a warning if the image is still near its start, and so has too little contrast."""
    if updates >= FEWEST_UPDATES:
        return []
    return [
        f"The image has not converged, and its values are not yet the activity: iterations times "
        f"subsets is only {updates}. Raise recon.iterations or recon.subsets."
    ]


def about_lost_voxels(images: list[Array]) -> list[str]:
    """Return a warning if voxels are not finite. The caller sets them to 0."""
    if not (lost := sum(np.count_nonzero(~np.isfinite(image)) for image in images)):
        return []
    return [
        f"{lost:,} voxels came out infinite or as no number, and were set to 0. The image cannot "
        "be trusted. Try the default [recon], and check the units of the durations and activities."
    ]


def about_absurd_image(
    image: Map,
    sensitivity: Array,
    evidence: Evidence,
    profiles: dict[str, Array],
    is_smoothed: bool,
) -> list[str]:
    """Return a warning if the output is blank, rests on no counts, or does not explain the prompts.

    `profiles` holds each type's `model_profiles`, and `sensitivity` lies on the output's grid. An
    image that `is_smoothed` more than by default is held to a closer fit, as its prior is suspect.
    """
    values = image.values.clip(0)
    counts = values * sensitivity
    prompts, _, randoms, scatter = sum(profiles.values(), np.zeros((4, 1))).sum(axis=1)
    if prompts - randoms - scatter < SIGMAS * math.sqrt(prompts) < randoms + scatter:
        return [
            f"The image is blank or only noise: the randoms and the scatter explain "
            f"{(randoms + scatter) / max(prompts, 1):.0%} of the prompts, and the rest may be "
            "chance. Check the source, the delayed flags, the map and recon.scatter."
        ]
    is_empty = counts.sum(dtype=float) < min(FEWEST_COUNTS, 1e-3 * evidence.total)
    if is_empty and evidence.total > FEWEST_COUNTS:
        return [
            "The image is blank, as the activity lies outside it, around "
            f"{evidence.centre_mm()} mm. Set image.centre_mm there, or enlarge [image]."
        ]
    tolerance = SOME_MISFIT if is_smoothed else MUCH_MISFIT
    cure = "Lower recon.strength or recon.beta" if is_smoothed else "Try the default [recon]"
    for kind, profile in profiles.items():
        if misfit := _misfit(profile, tolerance):
            return [
                f"The image {'is blank, and ' * (not values.any())}does not explain the {kind} "
                f"prompts: {misfit}. Its values cannot be trusted. {cure}, and look at the "
                "report's plot of the fit. Then check [scanner], the map and the normalisation."
            ]
    if evidence.total < FEWEST_COUNTS:
        return [
            f"The image is blank or only noise: it rests on {evidence.total:.0f} counts. Scan for "
            "longer, or widen data.time_window_s."
        ]
    dim = sensitivity < BARELY_SEEN * np.average(sensitivity, weights=counts + 1e-30)
    if (share := values.sum(where=dim, dtype=float) / max(values.sum(dtype=float), 1e-300)) > 0.5:
        return [
            f"{share:.0%} of the image's activity lies in voxels that the scanner barely sees, and "
            "is noise. Make [image] smaller, or use recon.method = 'auto' with a higher strength."
        ]
    return []


def _misfit(profile: Array, tolerance: float) -> str:
    """Return words for how one type's model departs from its prompts, or nothing if it fits."""
    prompts, model = profile[0], profile[1:].sum(axis=0)
    net = max(float((prompts - profile[2]).sum()), 0)
    chance = SIGMAS * math.sqrt(max(model.sum(), prompts.sum(), 1))
    if not abs(model.sum() - prompts.sum()) - chance <= tolerance * net:
        return f"its model has {model.sum() / max(prompts.sum(), 1):.3g} times their counts"
    noise = np.sqrt(np.maximum(np.maximum(model, prompts), 1)).sum()
    if (misplaced := abs(model - prompts).sum() / 2) - noise / 2 > tolerance * net:
        return f"its model puts {misplaced / prompts.sum():.0%} of their counts on other lines"
    return ""


def model_profiles(data_model: DataModel, images: list[Array], radius_mm: float) -> Array:
    """Return the prompts, trues, randoms and scatter across the field, as (4, bin) counts.

    They are summed over some of the views. `images` holds a (z, y, x) image for each grid.
    """
    lines, profiles = data_model.lines, []
    centre_mm = data_model.scanner.detectors[0].centre_mm
    projections = [Projection.of(*pair) for pair in zip(data_model.projectors, images, strict=True)]
    for views in lines.view_blocks(0, max(lines.views // PROFILE_VIEWS, 1)):
        block = data_model.block(views, crossing_only=False)
        trues = block.factors * sum(projection(block.pairs) for projection in projections)
        parts = block.counts, trues, block.randoms, block.scatter
        profiles.append(radial_profile(lines, centre_mm, radius_mm, block.pairs, *parts))
    return np.sum(profiles, axis=0) if profiles else np.zeros((4, PROFILE_BINS))


def radial_profile(
    lines: Lines, centre_mm: Array, radius_mm: float, pairs: Array, *values: Array | None
) -> Array:
    """Return each (pair, plane) array summed by signed distance from the axis, as (array, bin).

    The bins span ±`radius_mm`. An array that is None gives zeros.
    """
    start, stop = (
        (d.columns[lines.pairs[pairs, n], :2] - centre_mm[:2]) @ np.array([1, 1j])
        for n, d in enumerate((lines.a, lines.b))
    )
    offset_mm = (start * np.conj(stop - start) / abs(stop - start)).imag
    edges_mm = np.linspace(-radius_mm, radius_mm, FINE * PROFILE_BINS + 1)
    sums = [np.zeros(len(pairs)) if v is None else v.sum(axis=1, dtype=float) for v in values]
    fine = np.stack([np.histogram(offset_mm, edges_mm, weights=v)[0] for v in sums])
    # Unsmoothed bins would alias with the spacing of the lines.
    return FINE * ndimage.gaussian_filter1d(fine, 0.9 * FINE)[:, FINE // 2 :: FINE]
