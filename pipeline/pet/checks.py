"""What a finished image says about the inputs, and how well its model fits the prompts."""

import numpy as np
from scipy import ndimage

from pipeline.grid import Array, Grid
from pipeline.pet.lines import Lines
from pipeline.pet.maps import WATER_PER_MM, Map

PROFILE_BINS, FINE = 96, 9


def activity_outside_map(image: Map, mu: Map, margin_mm: float) -> float:
    """The share of the activity that lies more than `margin_mm` from any matter."""
    reach = [2 * round(margin_mm / side) + 1 for side in image.grid.voxel_mm[::-1]]
    body = ndimage.maximum_filter(mu.on(image.grid) > 0.05 * WATER_PER_MM, reach)
    trim = image.grid.size[2] // 10  # the end slices are mostly noise
    middle = slice(trim, image.grid.size[2] - trim)
    values = image.values[middle].clip(0)
    return float(values.sum(where=~body[middle], dtype=float) / max(values.sum(dtype=float), 1e-30))


def activity_outside_grid(rough: Map, grid: Grid) -> float:
    """The share of a coarse image's hot voxels that the grid leaves out."""
    values = rough.values[1:-1] if len(rough.values) > 2 else rough.values
    values = values * (values > 0.2 * (values**2).sum() / max(values.sum(), 1e-30))
    x, y = (
        abs(rough.grid.axis_mm(n) - grid.centre_mm[n])
        > grid.size[n] * grid.voxel_mm[n] / 2 + rough.grid.voxel_mm[n]
        for n in (0, 1)
    )
    return float(values.sum(where=x | y[:, None]) / max(values.sum(), 1e-30))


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
