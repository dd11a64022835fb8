"""What a finished image says about the inputs, and how well its model fits the prompts."""

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.corrections.maps import WATER_PER_MM, Map
from sinoflow.pipeline.pet.geometry.lines import Lines

PROFILE_BINS, FINE = 96, 9
FEWEST_UPDATES = 10  # about what a rod of twice the background needs to come within 10%


def about_few_updates(updates: int) -> list[str]:
    """Warn of an image that is still near its start, with too little contrast."""
    if updates >= FEWEST_UPDATES:
        return []
    return [
        f"The image has not converged, and its values are not yet the activity: iterations times "
        f"subsets is only {updates}. Raise recon.iterations or recon.subsets."
    ]


def activity_outside_map(image: Map, mu: Map, margin_mm: float) -> float:
    """The share of the activity that lies more than `margin_mm` from any matter."""
    reach = [2 * round(margin_mm / side) + 1 for side in image.grid.voxel_mm[::-1]]
    body = ndimage.maximum_filter(mu.on(image.grid) > 0.05 * WATER_PER_MM, reach)
    trim = image.grid.size[2] // 10  # the end slices are mostly noise
    middle = slice(trim, image.grid.size[2] - trim)
    values = image.values[middle].clip(0)
    return float(values.sum(where=~body[middle], dtype=float) / max(values.sum(dtype=float), 1e-30))


def activity_outside_grid(rough: Map, grid: Grid) -> float:
    """Return the share of a coarse image's activity that the grid leaves out."""
    whole = rough.values.sum(dtype=float) * rough.grid.voxel_mm3
    return float(1 - rough.on(grid).sum(dtype=float) * grid.voxel_mm3 / whole) if whole else 0.0


def activity_at_rim(rough: Map, centre_mm: Array, radius_mm: float) -> float:
    """Return the activity in the brightest twentieth of the field's rim, over the object's level.

    Activity beyond the field ends up on that rim, as no voxel can stand for it.
    """
    x_mm, y_mm = (rough.grid.axis_mm(axis) - centre_mm[axis] for axis in (0, 1))
    inward_mm = radius_mm - np.hypot(x_mm, y_mm[:, None])
    rim = (inward_mm >= 0) & (inward_mm < rough.grid.voxel_mm[0])
    trim = rough.grid.size[2] // 8  # the end slices are mostly noise
    plane = rough.values[trim : rough.grid.size[2] - trim].sum(axis=0, dtype=float)
    if not (rim.any() and plane.any()):
        return 0.0
    return float(np.percentile(plane[rim], 95) * plane.sum() / np.square(plane).sum())


def radial_profile(
    lines: Lines, centre_mm: Array, radius_mm: float, pairs: Array, *values: Array | None
) -> Array:
    """(value, bin): sums over planes and views, against the signed distance from the axis."""
    start, stop = (
        (d.columns[lines.pairs[pairs, n], :2] - centre_mm[:2]) @ np.array([1, 1j])
        for n, d in enumerate((lines.a, lines.b))
    )
    offset_mm = (start * np.conj(stop - start) / abs(stop - start)).imag
    edges_mm = np.linspace(-radius_mm, radius_mm, FINE * PROFILE_BINS + 1)
    sums = [np.zeros(len(pairs)) if v is None else v.sum(axis=1, dtype=float) for v in values]
    fine = np.stack([np.histogram(offset_mm, edges_mm, weights=v)[0] for v in sums])
    # Plain bins would beat against the lines' spacing.
    return FINE * ndimage.gaussian_filter1d(fine, 0.9 * FINE)[:, FINE // 2 :: FINE]
