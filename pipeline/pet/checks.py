"""What a finished image says about the inputs, and how well its model fits the prompts."""

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.maps import WATER_PER_MM, Map
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.projector.choice import Projection

PROFILE_BINS, PROFILE_VIEWS = 96, 24
FINE = 9  # histogram bins for each bin of a profile
MUCH_OUTSIDE = 0.08  # of the activity
MUCH_AT_RIM = 0.5  # of the object's level
FEWEST_UPDATES = 10  # about what a rod of twice the background needs to come within 10%


def about_few_updates(updates: int) -> list[str]:
    """Return a warning if the image is still near its start, and so has too little contrast."""
    if updates >= FEWEST_UPDATES:
        return []
    return [
        f"The image has not converged, and its values are not yet the activity: iterations times "
        f"subsets is only {updates}. Raise recon.iterations or recon.subsets."
    ]


def about_cropped_activity(coarse_image: Map, grid: Grid) -> list[str]:
    """Return a warning if much activity lies outside a grid that was not grown to hold it."""
    if (share := activity_outside_grid(coarse_image, grid)) > MUCH_OUTSIDE:
        return [
            f"{share:.0%} of the activity lies outside the image, whose rim and end slices are "
            "thus too bright. Remove recon.extend, or enlarge [image]."
        ]
    return []


def about_misplaced_activity(
    image: Map, coarse_image: Map, mu: Map | None, scanner: Scanner, radius_mm: float
) -> list[str]:
    """Return warnings of activity outside the attenuation map, or at the edge of the field."""
    warnings, ring = [], scanner.detectors[0]
    pitch_mm = ring.crystal_mm[0]
    if mu and (share := activity_outside_map(image, mu, 1.5 * pitch_mm)) > MUCH_OUTSIDE:
        warnings.append(
            f"The attenuation map misses the activity: {share:.0%} of it lies outside the map's "
            "body. Look at the overlay in the report, and set data.mu_shift_mm."
        )
    if activity_at_rim(coarse_image, ring.centre_mm, radius_mm) > MUCH_AT_RIM:
        warnings.append(
            f"The activity reaches the edge of the field, {radius_mm:.4g} mm from the axis. What "
            "lies beyond makes the image's rim too bright. Raise data.field_radius_mm."
        )
    return warnings


def activity_outside_map(image: Map, mu: Map, margin_mm: float) -> float:
    """Return the share of the activity that lies more than `margin_mm` from any matter."""
    reach = [2 * round(margin_mm / side) + 1 for side in image.grid.voxel_mm[::-1]]
    body = ndimage.maximum_filter(mu.on(image.grid) > 0.05 * WATER_PER_MM, reach)
    trim = image.grid.size[2] // 10  # the end slices are mostly noise
    middle = slice(trim, image.grid.size[2] - trim)
    values = image.values[middle].clip(0)
    return float(values.sum(where=~body[middle], dtype=float) / max(values.sum(dtype=float), 1e-30))


def activity_outside_grid(coarse_image: Map, grid: Grid) -> float:
    """Return the share of a coarse image's activity that the grid leaves out."""
    whole = coarse_image.values.sum(dtype=float) * coarse_image.grid.voxel_mm3
    return (
        float(1 - coarse_image.on(grid).sum(dtype=float) * grid.voxel_mm3 / whole) if whole else 0.0
    )


def activity_at_rim(coarse_image: Map, centre_mm: Array, radius_mm: float) -> float:
    """Return the activity in the brightest twentieth of the field's rim, over the object's level.

    Activity beyond the field ends up on that rim, as no voxel can stand for it.
    """
    x_mm, y_mm = (coarse_image.grid.axis_mm(axis) - centre_mm[axis] for axis in (0, 1))
    inward_mm = radius_mm - np.hypot(x_mm, y_mm[:, None])
    rim = (inward_mm >= 0) & (inward_mm < coarse_image.grid.voxel_mm[0])
    trim = coarse_image.grid.size[2] // 8  # the end slices are mostly noise
    plane = coarse_image.values[trim : coarse_image.grid.size[2] - trim].sum(axis=0, dtype=float)
    if not (rim.any() and plane.any()):
        return 0.0
    return float(np.percentile(plane[rim], 95) * plane.sum() / np.square(plane).sum())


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
    return np.sum(profiles, axis=0) if profiles else np.zeros((4, 2))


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
