"""Measures of image quality. Images are (z, y, x) on a Grid; places are x, y, z in mm."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pipeline.errors import InputError
from pipeline.grid import Array, Grid


@dataclass(frozen=True)
class RegionStatistics:
    mean: float
    std: float
    minimum: float
    maximum: float
    voxels: int


def _distance_mm(grid: Grid, centre_mm: Sequence[float], planar: bool = False) -> Array:
    x, y, z = (grid.axis_mm(axis) - centre_mm[axis] for axis in range(3))
    return np.asarray(np.sqrt(x**2 + y[:, None] ** 2 + (z[:, None, None] * (not planar)) ** 2))


def sphere(grid: Grid, centre_mm: Sequence[float], diameter_mm: float) -> Array:
    """The voxels whose centres lie in a sphere, as a mask."""
    return _distance_mm(grid, centre_mm) <= diameter_mm / 2


def region_statistics(image: Array, region: Array) -> RegionStatistics:
    values = image[region].astype(float)
    if not values.size:
        raise InputError("The region holds no voxel. Make it larger, or move it into the grid.")
    spread = float(values.std(ddof=1)) if values.size > 1 else 0.0
    return RegionStatistics(
        float(values.mean()), spread, float(values.min()), float(values.max()), values.size
    )


def noise(image: Array, region: Array, other: Array | None = None) -> float:
    """The standard deviation in a region. Given a second scan, structure cancels in the
    difference.
    """
    if other is None:
        return region_statistics(image, region).std
    return region_statistics(image - other, region).std / float(np.sqrt(2))


def contrast_recovery(image: Array, target: Array, background: Array, true_ratio: float) -> float:
    """(target / background − 1) / (true ratio − 1), as NEMA NU 2 has it. A cold spot's ratio
    is 0.
    """
    inside, around = (region_statistics(image, region).mean for region in (target, background))
    return (inside / around - 1) / (true_ratio - 1)


def fwhm_mm(
    image: Array, grid: Grid, near_mm: Sequence[float], reach_mm: float = 6
) -> tuple[float, ...]:
    """The widths along x, y, z of the peak within `reach_mm` of a place, above a zero background.

    As in NEMA NU 2, a parabola gives the height and lines the crossings. NaN where there is none.
    """
    around = np.where(sphere(grid, near_mm, 2 * reach_mm), image, -np.inf)
    peak = np.unravel_index(around.argmax(), image.shape)
    lines = image[peak[0], peak[1], :], image[peak[0], :, peak[2]], image[:, peak[1], peak[2]]
    triples = zip(lines, peak[::-1], grid.voxel_mm, strict=True)
    return tuple(_width(line.astype(float), int(at)) * side_mm for line, at, side_mm in triples)


def _width(line: Array, at: int) -> float:
    if not 0 < at < len(line) - 1:
        return float("nan")
    before, top, after = line[at - 1 : at + 2]
    bend = 2 * top - before - after
    half, width = (top + ((after - before) ** 2 / (8 * bend) if bend > 0 else 0)) / 2, 0.0
    for side in line[at:], line[at::-1]:
        n = int(np.argmax(side < half))
        if n == 0:
            return float("nan")
        width += n - (half - side[n]) / (side[n - 1] - side[n])
    return float(width)


def mtf(
    image: Array, grid: Grid, centre_mm: Sequence[float], radius_mm: float, reach_mm: float
) -> tuple[Array, Array]:
    """The transaxial MTF from the edge of a round rod along z: cycles/mm, and the modulation.

    Voxels within `reach_mm` of the edge, in all slices, are sorted by their distance from the
    rod's axis, which samples the edge ten times as finely as the grid does.
    """
    step_mm = min(grid.voxel_mm[:2]) / 10
    apart_mm = _distance_mm(grid, centre_mm, planar=True) - radius_mm
    near = abs(apart_mm) < reach_mm
    bins = ((apart_mm[near] + reach_mm) / step_mm).astype(int)
    counts = np.bincount(bins)
    if (counts > 0).sum() < 8:
        raise InputError("The rod's edge does not lie in the grid. Check its centre and radius.")
    filled = counts > 0
    places_mm, values = (
        np.bincount(bins, v[near])[filled] / counts[filled] for v in (apart_mm, image)
    )
    edge = np.interp(np.arange(-reach_mm, reach_mm, step_mm), places_mm, values)
    size = 8 * len(edge)
    spectrum, cycles_per_mm = abs(np.fft.rfft(np.diff(edge), size)), np.fft.rfftfreq(size, step_mm)
    kept = cycles_per_mm <= 1 / min(grid.voxel_mm[:2])
    return cycles_per_mm[kept], spectrum[kept] / spectrum[0]
