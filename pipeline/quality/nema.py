"""The phantoms and the measures of NEMA's standards for PET: NU 2 for people, NU 4 for animals.

Images are (z, y, x) on a grid, and places are x, y, z in mm. A phantom's `centre_mm` is that of
its spheres' plane in NU 2, and its middle in NU 4. Regions count a voxel by its share in them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.quality.measures import peak_width
from sinoflow.pipeline.quality.phantom import voxelise
from sinoflow.pipeline.spec.shapes import Shape
from sinoflow.pipeline.table import Triple

WATER_PER_MM, LUNG_DENSITY = 0.0096, 0.3
BODY_MM, SPHERES_MM, RATIO = (300, 230, 180), (10, 13, 17, 22, 28, 37), 4
SPHERES_CIRCLE_MM, LUNG_MM, CLEAR_MM = 57.2, 50, 15  # a radius, a diameter, and the regions' gap
SLICES_MM = -20, -10, 0, 10, 20
MOUSE_MM, RODS_MM, RODS_CIRCLE_MM = (30, 30, 50), (1, 2, 3, 4, 5), 7
RODS_Z_MM, UNIFORM_Z_MM, COLD_Z_MM, COLD_X_MM = -15, 2.5, 17.5, {"water": -7.5, "air": 7.5}


@dataclass(frozen=True)
class BodyQuality:
    """The figures of NU 2's section on image quality, as shares."""

    contrast_recovery: list[float]
    """For each of SPHERES_MM, like the next."""
    background_variability: list[float]
    lung_residual: float


@dataclass(frozen=True)
class MouseQuality:
    """The figures of NU 4's section on image quality, as shares."""

    recovery: list[float]
    """For each of RODS_MM."""
    uniformity: float
    """The standard deviation in the uniform part, over its mean."""
    spill_over: dict[str, float]


def point_widths_mm(image: Array, grid: Grid) -> Array:
    """Return the FWHM and the FWTM of an image's one peak along x, y and z, as (2, 3).

    A response function is the sum of the profiles within one FWHM of the peak. A parabola gives its
    height, and lines give the crossings. A width is NaN if the image ends before them.
    """
    peak = [int(at) for at in np.unravel_index(image.argmax(), image.shape)]
    around = []
    for axis, at in enumerate(peak):
        line = image[tuple(slice(None) if n == axis else own for n, own in enumerate(peak))]
        reach = int(np.ceil(np.nan_to_num(peak_width(line, at), nan=len(line))))
        around.append(slice(max(at - reach, 0), at + reach + 1))
    widths = []
    for axis in 2, 1, 0:
        box = image[tuple(slice(None) if n == axis else own for n, own in enumerate(around))]
        response = box.sum(axis=tuple({0, 1, 2} - {axis}), dtype=float)
        widths.append([peak_width(response, int(response.argmax()), share) for share in (0.5, 0.1)])
    return np.asarray(np.transpose(widths) * grid.voxel_mm)


def body_phantom(centre_mm: Triple, bq_per_ml: float) -> list[Shape]:
    """Return NU 2's phantom, with an elliptical body, six hot spheres and a lung without walls."""
    middle_mm = np.add(centre_mm, (0, 0, 20))  # the spheres hang 70 mm from the lid
    lung_per_mm = (LUNG_DENSITY - 1) * WATER_PER_MM
    return [
        _solid("cylinder", BODY_MM, middle_mm, bq_per_ml, WATER_PER_MM),
        _solid("cylinder", (LUNG_MM, LUNG_MM, BODY_MM[2]), middle_mm, -bq_per_ml, lung_per_mm),
        *(
            _solid("ellipsoid", (size_mm,) * 3, at_mm + centre_mm, (RATIO - 1) * bq_per_ml)
            for size_mm, at_mm in zip(SPHERES_MM, _circle(6, SPHERES_CIRCLE_MM), strict=True)
        ),
    ]


def body_quality(image: Array, grid: Grid, centre_mm: Triple) -> BodyQuality:
    """Return the figures of an image of `body_phantom`, from 60 regions in its background."""

    def mean(at_mm: Array, size_mm: float, z_mm: float) -> float:
        index = int(abs(grid.axis_mm(2) - centre_mm[2] - z_mm).argmin())
        weights = _shares(grid.part(2, index, index + 1), at_mm + centre_mm, size_mm, 1e4)
        return float(np.average(image[index], weights=weights[0]))

    contrasts, variabilities, regions_mm = [], [], _background_regions_mm()
    for size_mm, at_mm in zip(SPHERES_MM, _circle(6, SPHERES_CIRCLE_MM), strict=True):
        means = [mean(place, size_mm, z_mm) for place in regions_mm for z_mm in SLICES_MM]
        background = float(np.mean(means))
        contrasts.append((mean(at_mm, size_mm, 0) / background - 1) / (RATIO - 1))
        variabilities.append(float(np.std(means, ddof=1)) / background)
    slices_mm = grid.axis_mm(2) - centre_mm[2]
    lung = [mean(np.zeros(3), 30, z_mm) for z_mm in slices_mm[abs(slices_mm) <= 40]]
    return BodyQuality(contrasts, variabilities, float(np.mean(lung)) / background)


def mouse_phantom(centre_mm: Triple, bq_per_ml: float) -> list[Shape]:
    """Return NU 4's phantom, with water for its plastic: rods, a uniform part and cold chambers."""
    rods = zip(RODS_MM, _circle(5, RODS_CIRCLE_MM, RODS_Z_MM), strict=True)
    cold = [np.add(centre_mm, (x_mm, 0, COLD_Z_MM)) for x_mm in COLD_X_MM.values()]
    return [
        _solid("cylinder", (33.5, 33.5, MOUSE_MM[2]), np.array(centre_mm), 0, WATER_PER_MM),
        _solid("cylinder", (30, 30, 30), np.add(centre_mm, (0, 0, 10)), bq_per_ml),
        *(_solid("cylinder", (mm, mm, 20), at_mm + centre_mm, bq_per_ml) for mm, at_mm in rods),
        *(_solid("cylinder", (10, 10, 15), at_mm, -bq_per_ml) for at_mm in cold),
        _solid("cylinder", (8, 8, 14), cold[1], 0, -WATER_PER_MM),
    ]


def mouse_quality(image: Array, grid: Grid, centre_mm: Triple) -> MouseQuality:
    """Return the figures of an image of `mouse_phantom`."""
    uniform = _shares(grid, np.add(centre_mm, (0, 0, UNIFORM_Z_MM)), 22.5, 10)
    level = float(np.average(image, weights=uniform))
    spread = float(np.sqrt(np.average((image - level) ** 2, weights=uniform)))
    recovery = []
    for size_mm, at_mm in zip(RODS_MM, _circle(5, RODS_CIRCLE_MM, RODS_Z_MM), strict=True):
        region = _shares(grid, at_mm + centre_mm, 2 * size_mm, 10)
        plane = np.average(image, axis=0, weights=region.sum(axis=(1, 2)))
        recovery.append(float(plane[region.any(axis=0)].max()) / level)
    spill_over = {}
    for name, x_mm in COLD_X_MM.items():
        region = _shares(grid, np.add(centre_mm, (x_mm, 0, COLD_Z_MM)), 4, 7.5)
        spill_over[name] = float(np.average(image, weights=region)) / level
    return MouseQuality(recovery, spread / level, spill_over)


def _background_regions_mm() -> Array:
    """Return the (12, 3) centres of regions that are as far apart as the clearances allow."""
    radius_mm = max(SPHERES_MM) / 2 + CLEAR_MM
    places = np.stack(np.meshgrid(np.arange(-120, 121, 3), np.arange(-90, 91, 3), 0), -1)
    places = places.reshape(-1, 3).astype(float)
    obstacles = [
        (_circle(180, 1) * np.divide(BODY_MM, 2), 0),
        (_circle(6, SPHERES_CIRCLE_MM), np.divide(SPHERES_MM, 2)),
        (np.zeros((1, 3)), LUNG_MM / 2),
    ]
    places = places[((2 * places / BODY_MM) ** 2).sum(axis=1) < 1]
    for centres_mm, radii_mm in obstacles:
        apart_mm = np.linalg.norm(places[:, None] - centres_mm, axis=2) - radii_mm
        places = places[apart_mm.min(axis=1) >= radius_mm]
    chosen = places[:1]
    while len(chosen) < 12:
        apart_mm = np.linalg.norm(places[:, None] - chosen, axis=2).min(axis=1)
        chosen = np.vstack([chosen, places[apart_mm.argmax()]])
    return chosen


def _circle(count: int, radius_mm: float, z_mm: float = 0) -> Array:
    """Return (count, 3) places that are evenly spread around the z axis, from +x on."""
    places = radius_mm * np.exp(2j * np.pi * np.arange(count) / count)
    return np.stack([places.real, places.imag, np.full(count, z_mm)], axis=1)


def _solid(
    kind: str, size_mm: Sequence[float], at_mm: Array, bq_per_ml: float, mu_per_mm: float = 0
) -> Shape:
    place = {"size_mm": size_mm, "centre_mm": at_mm.round(6).tolist()}
    return Shape(shape=kind, **place, bq_per_ml=bq_per_ml, mu_per_mm=mu_per_mm)


def _shares(grid: Grid, at_mm: Array, diameter_mm: float, length_mm: float) -> Array:
    """Return the share of each voxel that lies in a cylinder along z."""
    cylinder = _solid("cylinder", (diameter_mm, diameter_mm, length_mm), at_mm, 1)
    return voxelise(cylinder, grid, "bq_per_ml")
