"""Measures of image quality. Images are (z, y, x) on a Grid; places are x, y, z in mm.

An image may be any array of real numbers, and is measured in float64. Voxels that a masked array
hides are left out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sinoflow.pipeline.arguments import check_kind, numbers, shaped
from sinoflow.pipeline.errors import InputError, InvalidValue
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.memory import check_memory
from sinoflow.pipeline.table import NonNegative, Positive, Table, Triple
from sinoflow.pipeline.validation import checked_arguments

#: A mask of the image's shape, or any other NumPy index that is a slice or a tuple.
Region = ArrayLike | slice | tuple[slice | ArrayLike, ...]


class _Arguments(Table):
    centre_mm: Triple = (0, 0, 0)
    near_mm: Triple = (0, 0, 0)
    diameter_mm: NonNegative = 0
    radius_mm: Positive = 1
    reach_mm: Positive = 1
    true_ratio: NonNegative = 0


@dataclass(frozen=True)
class RegionStatistics:
    """A summary of a region's voxels, in the image's unit."""

    mean: float
    std: float
    minimum: float
    maximum: float
    voxels: int


def _distance_mm(grid: Grid, centre_mm: Sequence[float], planar: bool = False) -> Array:
    x, y, z = (grid.axis_mm(axis) - centre_mm[axis] for axis in range(3))
    return np.asarray(np.sqrt(x**2 + y[:, None] ** 2 + (z[:, None, None] * (not planar)) ** 2))


def _on_grid(image: ArrayLike, grid: Grid) -> Array:
    check_kind(grid, Grid, "grid")
    return shaped(image, "image", grid.shape, "the grid, as (z, y, x),")


def _values_in(image: Array, region: Region, name: str = "region") -> Array:
    """Return the region's voxels in float64. A mask of 0 and 1 may be of any type."""
    index: tuple[slice | ArrayLike, ...]
    if isinstance(region, (slice, tuple)):
        index = region if isinstance(region, tuple) else (region,)
    else:
        mask = np.nan_to_num(numbers(region, name))
        # NumPy's own rule lets a boolean mask pick whole slices.
        if mask.shape != (image.shape[: mask.ndim or None] if mask.dtype == bool else image.shape):
            raise InvalidValue(
                f"{name} has shape {mask.shape}, but the image has {image.shape}. "
                "Give a mask of the image's shape."
            )
        inside = mask != 0
        if inside.any() and (mask[inside] != mask[inside][0]).any():
            raise InvalidValue(
                f"{name} holds several labels or weights. Give a mask, as in `labels == 2`."
            )
        index = (inside,)
    try:
        return np.asarray(image[index], np.float64).reshape(-1)  # type: ignore[index]
    except (IndexError, TypeError) as error:
        raise InvalidValue(f"{name} does not fit the image: {error}. Give a mask.") from error


def _statistics_of(values: Array) -> RegionStatistics:
    values = values[~np.isnan(values)]
    if not values.size:
        raise InputError("The region holds no voxel. Make it larger, or move it into the grid.")
    spread = float(values.std(ddof=1)) if values.size > 1 else 0.0
    return RegionStatistics(
        float(values.mean()), spread, float(values.min()), float(values.max()), values.size
    )


def sphere(grid: Grid, centre_mm: Sequence[float], diameter_mm: float) -> Array:
    """Return the voxels whose centres lie in a sphere, as a mask."""
    check_kind(grid, Grid, "sphere: grid")
    keys = {"centre_mm": centre_mm, "diameter_mm": diameter_mm}
    given = checked_arguments(_Arguments, keys, "sphere")
    check_memory(16 * math.prod(grid.size), "sphere", "Use a smaller grid.size.")
    return _distance_mm(grid, given.centre_mm) <= given.diameter_mm / 2


def region_statistics(image: ArrayLike, region: Region) -> RegionStatistics:
    """Summarise the voxels of a region. Those that are masked or NaN are not counted."""
    return _statistics_of(_values_in(numbers(image, "image"), region))


def noise(image: ArrayLike, region: Region, other: ArrayLike | None = None) -> float:
    """Return the standard deviation in a region.

    Given a second scan of the same object, it is that of their difference over √2, in which the
    object's structure cancels.
    """
    if other is None:
        return region_statistics(image, region).std
    first = numbers(image, "image")
    second = shaped(other, "other", first.shape, "the image")
    difference = _values_in(first, region) - _values_in(second, region)
    return _statistics_of(difference).std / math.sqrt(2)


def contrast_recovery(
    image: ArrayLike, target: Region, background: Region, true_ratio: float
) -> float:
    """Return (target / background − 1) / (true ratio − 1), as NEMA NU 2 defines it.

    The target and the background are masks. The true ratio of a cold spot is 0.
    """
    given = checked_arguments(_Arguments, {"true_ratio": true_ratio}, "contrast_recovery")
    values = numbers(image, "image")
    inside = _statistics_of(_values_in(values, target, "target")).mean
    around = _statistics_of(_values_in(values, background, "background")).mean
    if given.true_ratio == 1:
        raise InvalidValue("true_ratio is 1, so there is no contrast. Give target / background.")
    if around == 0:
        raise InvalidValue("background: the image is 0 there. Choose a region inside the object.")
    return (inside / around - 1) / (given.true_ratio - 1)


def fwhm_mm(
    image: ArrayLike, grid: Grid, near_mm: Sequence[float], reach_mm: float = 6
) -> tuple[float, ...]:
    """Return the widths along x, y, z of the peak within `reach_mm` of a place.

    The background is taken to be zero. As in NEMA NU 2, a parabola gives the height and lines the
    crossings. NaN where there is none.
    """
    image = _on_grid(image, grid)
    given = checked_arguments(_Arguments, {"near_mm": near_mm, "reach_mm": reach_mm}, "fwhm_mm")
    near = sphere(grid, given.near_mm, 2 * given.reach_mm) & ~np.isnan(image)
    if not near.any():
        raise InvalidValue(
            "near_mm: no voxel lies within reach_mm of it. Give a place in the grid, as x, y, z."
        )
    around = np.where(near, image, -np.inf)
    peak = np.unravel_index(around.argmax(), image.shape)
    lines = image[peak[0], peak[1], :], image[peak[0], :, peak[2]], image[:, peak[1], peak[2]]
    triples = zip(lines, peak[::-1], grid.voxel_mm, strict=True)
    return tuple(peak_width(line, int(at)) * side_mm for line, at, side_mm in triples)


def peak_width(line: Array, at: int, share: float = 0.5) -> float:
    """Return the width in samples of the peak at an index, at a share of its height, or NaN."""
    line = line.astype(float)
    if not 0 < at < len(line) - 1:
        return float("nan")
    before, top, after = line[at - 1 : at + 2]
    bend = 2 * top - before - after
    level, width = share * (top + ((after - before) ** 2 / (8 * bend) if bend > 0 else 0)), 0.0
    for side in line[at:], line[at::-1]:
        n = int(np.argmax(side < level))
        if n == 0:
            return float("nan")
        width += n - (level - side[n]) / (side[n - 1] - side[n])
    return float(width)


def mtf(
    image: ArrayLike, grid: Grid, centre_mm: Sequence[float], radius_mm: float, reach_mm: float
) -> tuple[Array, Array]:
    """Return the transaxial MTF from the edge of a round rod along z, as cycles/mm and modulation.

    Voxels within `reach_mm` of the edge, in all slices, are sorted by their distance from the rod's
    axis, which samples the edge ten times as finely as the grid does.
    """
    image = _on_grid(image, grid)
    keys = {"centre_mm": centre_mm, "radius_mm": radius_mm, "reach_mm": reach_mm}
    given = checked_arguments(_Arguments, keys, "mtf")
    centre_mm, radius_mm, reach_mm = given.centre_mm, given.radius_mm, given.reach_mm
    step_mm = min(grid.voxel_mm[:2]) / 10
    apart_mm = _distance_mm(grid, centre_mm, planar=True) - radius_mm
    near = (abs(apart_mm) < reach_mm) & ~np.isnan(image)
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
    if spectrum[0] == 0:
        raise InputError("The image is alike on both sides of the rod's edge. Check its radius.")
    kept = cycles_per_mm <= 1 / min(grid.voxel_mm[:2])
    return cycles_per_mm[kept], spectrum[kept] / spectrum[0]
