"""PET with a half-ring insert (Keesing 2009, §5.5, §6.5 and §6.6)."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from sinoflow.flows.studies.lab import Lab, Outcome, at, shape
from sinoflow.flows.studies.scanners import insert_radius_mm, with_insert
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.quality.measures import contrast_recovery, fwhm_mm, region_statistics, sphere
from sinoflow.pipeline.table import Triple

JOINT = "II+IS+SS"
COMBINATIONS = "SS", "IS", "II", "IS+SS", "II+SS", "II+IS", JOINT
HEIGHTS = -0.85, -0.55, -0.25, 0.2, 0.6  # of the sources, in radii of the insert
SPHERES_ML = 0.06, 0.1, 0.5


def study(lab: Lab) -> None:
    """Measure what the insert gains in resolution and contrast, and compare the crystal models."""
    _widths(lab)
    _layers(lab)
    _models(lab)
    _spheres(lab)


def _scan(
    lab: Lab,
    rings: int,
    shapes: Sequence[Mapping[str, object]],
    duration_s: float,
    slice_mm: float = 2,
    layers: int = 1,
    depth_mm: float = 5,
) -> Path:
    """Simulate the shapes in the scanner with the insert, and return the scan.toml."""
    side = 2 * round(insert_radius_mm(lab.size))
    image = {"size": [side, side, round(4 * rings / slice_mm)], "voxel_mm": [1, 1, slice_mm]}
    scanner = with_insert(lab.size, rings, layers, depth_mm)
    return lab.simulate(
        "pet", scanner=scanner, shapes=shapes, image=image, simulation={"duration_s": duration_s}
    )


def _solve(lab: Lab, scan: Path, types: str, iterations: int, **more: str | bool) -> Outcome:
    """Reconstruct with at least `iterations` updates, taken as OSEM with four subsets."""
    recon = {"method": "osem", "subsets": 4, "iterations": -(-iterations // 4)}
    return lab.reconstruct(scan, None, types=types.split("+"), compare=False, **recon, **more)


def _sources(lab: Lab, length_mm: float) -> tuple[list[Triple], Sequence[Mapping[str, object]]]:
    """Return the places in mm and the shapes of thin sources down the vertical axis."""
    places: list[Triple] = [
        (0.5, round(height * insert_radius_mm(lab.size)) + 0.5, 0) for height in HEIGHTS
    ]
    return places, [
        shape("cylinder", (0.5, 0.5, length_mm), p, bq_per_ml=1e8 / length_mm) for p in places
    ]


def _mean_widths(done: Outcome, places: Sequence[Triple]) -> Array:
    """Return the FWHM in mm at each place, as the mean of those along x and y."""
    return np.array([np.mean(fwhm_mm(done.image, done.grid, place, 4)[:2]) for place in places])


def _widths(lab: Lab) -> None:
    """Measure the widths of sources down the vertical axis, by each set of types (§6.6.1)."""
    panels = []
    for kind, length_mm, combinations in ("line", 12, COMBINATIONS), ("point", 0.5, ("SS", JOINT)):
        places, shapes = _sources(lab, length_mm)
        scan = _scan(lab, 3, shapes, lab.pick(20, 200, 600))
        done = {types: _solve(lab, scan, types, 12) for types in combinations}
        widths = {types: _mean_widths(one, places) for types, one in done.items()}
        if "II" in widths:  # no such line passes above the insert's ends
            widths["II"][np.array(HEIGHTS) > 0] = np.nan
        panels.append(
            (
                "y (mm)",
                f"FWHM of a {kind} (mm)",
                {k: ([p[1] for p in places], v) for k, v in widths.items()},
            )
        )
        values = [widths[types][n] for n in (0, -1) for types in ("SS", JOINT)]
        lab.claim(
            f"FWHM of a {kind} by SS alone and by all types: near the insert, then far from it",
            "narrower with IS",
            "{:.1f}, {:.1f}; {:.1f}, {:.1f} mm",
            *values,
        )
        if kind == "line":
            images = {k: done[k].image / done[k].image.max() for k in ("SS", "IS", JOINT)}
            lab.pictures(
                "Line sources", "The insert lies below.", images, done["SS"].grid, (0, 0.3)
            )
    lab.plot("Widths by position", "The mean of x and y, after 12 updates.", panels)


def _layers(lab: Lab) -> None:
    """Compare an insert that is 10 mm deep with the same in four layers (§5.5.2)."""
    places, shapes = _sources(lab, 4)
    widths = {}
    for label, layers in ("one layer", 1), ("four layers", 4):
        scan = _scan(lab, 1, shapes, lab.pick(100, 1500, 4000), 4, layers=layers, depth_mm=10)
        done = _solve(lab, scan, JOINT, 20)
        widths[label] = (
            [p[1] for p in places],
            [fwhm_mm(done.image, done.grid, p, 4)[1] for p in places],
        )
    lab.claim(
        "Radial FWHM next to the insert, with one layer and with four",
        "narrower with four",
        "{:.2f}, {:.2f} mm",
        *(w[1][0] for w in widths.values()),
    )
    lab.plot("Depth layers", "After 20 updates.", [("y (mm)", "radial FWHM (mm)", widths)])


def _models(lab: Lab) -> None:
    """Compare the two crystal models on a water cylinder that fills the insert (§5.5.1)."""
    radius_mm = insert_radius_mm(lab.size)
    size_mm = 1.8 * radius_mm, 1.8 * radius_mm, 4
    shapes = [shape("cylinder", size_mm, bq_per_ml=1e5, mu_per_mm=0.0096)]
    scan = _scan(lab, 1, shapes, lab.pick(10, 60, 120), 4, depth_mm=10)
    images, spreads = {}, []
    for model in "sub-face", "sub-volume":
        done = _solve(lab, scan, JOINT, 40, model=model, scatter=False)
        inside = sphere(done.grid, (0, 0, 0), 1.8 * radius_mm - 20)
        smooth = gaussian_filter(done.image, (0, 3, 3))
        found = region_statistics(smooth, inside)
        images[model] = smooth / found.mean
        spreads.append(found.std / found.mean)
    lab.claim(
        "Unevenness of a uniform body: sub-face model, sub-volume model",
        "artefacts with sub-face only",
        "{:.1%}, {:.1%}",
        *spreads,
    )
    lab.pictures(
        "Sub-face against sub-volume",
        "Smoothed by a Gaussian of σ = 3 mm.",
        images,
        done.grid,
        (0.5, 1.5),
    )


def _spheres(lab: Lab) -> None:
    """Measure the contrast of spheres at twice the background, low in a cylinder (§6.6.5)."""
    radius_mm, rings = insert_radius_mm(lab.size), lab.pick(3, 5, 6)
    width_mm = min(95, 1.5 * radius_mm)
    middle_mm = -(0.88 * radius_mm - width_mm / 2)
    places = [(x * width_mm, middle_mm - 0.25 * width_mm, 0) for x in (-0.22, 0, 0.22)]
    sizes_mm = [float(np.cbrt(6000 * ml / np.pi)) for ml in SPHERES_ML]
    shapes = [
        shape(
            "cylinder",
            (width_mm, width_mm, 4 * rings),
            (0, middle_mm, 0),
            bq_per_ml=2e4,
            mu_per_mm=0.0096,
        )
    ]
    shapes += [
        shape("ellipsoid", (d, d, d), p, bq_per_ml=2e4)
        for d, p in zip(sizes_mm, places, strict=True)
    ]
    scan = _scan(lab, rings, shapes, lab.pick(40, 100, 400))
    curves: list[dict[str, tuple[Array, Array]]] = [{} for _ in places]
    images: dict[str, Array] = {}
    for types in "SS", JOINT:
        points = []
        for iterations in 4, 12, 24, 48:
            done = _solve(lab, scan, types, iterations, scatter=False)
            around = sphere(done.grid, (0, middle_mm + 0.1 * width_mm, 0), 0.4 * width_mm)
            around &= (abs(done.grid.axis_mm(2)) < 4)[:, None, None]
            found = region_statistics(done.image, around)
            targets = [sphere(done.grid, p, d) for d, p in zip(sizes_mm, places, strict=True)]
            points.append(
                [
                    found.std / found.mean,
                    *(contrast_recovery(done.image, t, around, 2) for t in targets),
                ]
            )
            images[types] = done.image / found.mean if iterations <= 24 else images[types]
        for curve, contrasts in zip(curves, np.transpose(points)[1:], strict=True):
            curve[types] = np.transpose(points)[0], contrasts
    level = min(noises.max() for noises, _ in curves[0].values())
    values = [at(level, curve[types]) for curve in curves for types in ("SS", JOINT)]
    lab.claim(
        "Contrast recovery at equal noise, SS and all types, for 0.06, 0.1 and 0.5 mL",
        "the insert shows the smallest",
        "{:.2f}, {:.2f}; {:.2f}, {:.2f}; {:.2f}, {:.2f}",
        *values,
    )
    lab.plot(
        "Small spheres",
        "After 4, 12, 24 and 48 updates.",
        [
            ("background noise", f"contrast recovery, {ml} mL", c)
            for ml, c in zip(SPHERES_ML, curves, strict=True)
        ],
    )
    lab.pictures("The spheres' slice", "After 24 updates.", images, done.grid, (0, 2.2))
