"""Phantoms of rods in water for a tube with a spectrum, and how their images are judged."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import tomlkit
from scipy import ndimage

from sinoflow import flows

SHARED = Path(__file__).parents[2] / "shared"
XCIST = SHARED / "data/xcist"
FAN = {
    "beam": "fan",
    "detector": "curved",
    "source_to_axis_mm": 540,
    "source_to_detector_mm": 950,
    "channel_mm": 3.2,
    "channel_offset": 0.25,
    "angle_step_deg": 1.5,
}
#: None of this is told to a reconstruction that has a water scan.
TUBE = {
    "filters_mm": {"Al": 2, "Cu": 0.1},
    "bowtie": "teflon",
    "bowtie_mm": [50, 42, 22, 6, 3, 6, 22, 42, 50],
    "scintillator_mm": {"GOS": 1.4},
}


def rod(material, centre_mm, half_axes_mm, density=1, replaces="water"):
    size_mm = [2 * half_axes_mm[0], 2 * half_axes_mm[1], 500]
    shape = {"shape": "cylinder", "size_mm": size_mm, "centre_mm": [*centre_mm, 0]}
    return (
        shape
        | {"material": material, "density": density}
        | ({"replaces": replaces} if replaces else {})
    )


CYLINDER = [
    rod("pmma", (22, -15), (120, 120), 1, None),
    rod("water", (22, -15), (115, 115), 1, "pmma"),
]
BODY = [
    rod("water", (6, -4), (125, 95), 1, None),
    rod("bone", (-62, -20), (17, 14)),
    rod("bone", (70, 15), (15, 15)),
    rod("bone", (0, 55), (12, 12), 0.7),
    rod("water", (25, -55), (11, 11), 1.02),
]


def with_metal(name, radius_mm=6):
    return BODY + [
        rod(name, own["centre_mm"][:2], (radius_mm,) * 2, 1, "bone") for own in BODY[1:3]
    ]


def simulated(folder, shapes, kvp=120, tube=TUBE, **tables):
    """Return the scan.toml of a simulation, with only `kvp` left of its [spectrum]."""
    spec = {
        "format": 1,
        "modality": "ct",
        "shapes": shapes,
        "spectrum": {"kvp": kvp, **tube},
        "geometry": FAN,
        "simulation": {
            "views": 240,
            "rows": 1,
            "channels": 176,
            "flat": 1e7,
            "rays": 4,
            "electronic_noise": 3,
        },
        "image": {"size": [136, 108, 1], "voxel_mm": [2, 2, 3.2]},
    }
    spec |= {name: spec.get(name, {}) | table for name, table in tables.items()}
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "simulation.toml").write_text(tomlkit.dumps(spec))
    path = flows.simulate(folder / "simulation.toml", folder / "data")
    scan = tomlkit.loads(path.read_text())
    scan.pop("calibrate", None)
    scan["spectrum"] = {"kvp": kvp}
    (path := path.with_name("bare.toml")).write_text(tomlkit.dumps(scan))
    return path


def rods_of(shapes, truth, grid):
    """Return a simulation's shapes as XCIST's truth.json lists its rods."""
    rods = []
    for own in shapes:
        x_mm, y_mm = np.add(
            own["centre_mm"][:2], [0.36 * own["size_mm"][0] * (own["material"] == "bone"), 0]
        )
        at = abs(grid.axis_mm(1) - y_mm).argmin(), abs(grid.axis_mm(0) - x_mm).argmin()
        place = {
            "centre_mm": own["centre_mm"][:2],
            "half_axes_mm": np.divide(own["size_mm"][:2], 2),
        }
        rods.append(place | {"material": own["material"], "mu_per_mm_at_70_kev": truth[0][at]})
    return rods


class Judged(NamedTuple):
    worst_square_hu: float  # of water, 20 mm wide
    worst_bone: float  # its error as a share
    denser_hu: float  # the rod of denser water
    worst_metal: float


def judged(image, grid, rods):
    """Judge a (z, y, x) image. The first rod is the body, and a later one replaces an earlier."""
    x_mm, y_mm = np.meshgrid(grid.axis_mm(0), grid.axis_mm(1))

    def within(own, margin_mm):
        (x, y), (a, b) = own["centre_mm"], np.add(own["half_axes_mm"], margin_mm)
        return np.hypot((x_mm - x) / a, (y_mm - y) / b) < 1

    def interior(number, margin_mm):
        later = [within(own, margin_mm) for own in rods[number + 1 :]]
        return within(rods[number], -margin_mm) & ~np.any(later, axis=0)

    water_per_mm, side = rods[0]["mu_per_mm_at_70_kev"], round(20 / grid.voxel_mm[0])
    is_whole = ndimage.uniform_filter(1.0 * interior(0, 6), side) > 0.999
    squares = ndimage.uniform_filter(image / water_per_mm - 1, (1, side, side))[:, is_whole]
    bones, metals, denser = [0.0], [0.0], np.nan
    for number, own in enumerate(rods[1:], 1):
        if not (region := interior(number, 3)).any():
            continue
        mean, true = float(image[:, region].mean()), own["mu_per_mm_at_70_kev"]
        if own["material"] == "water":
            denser = 1000 * (mean / water_per_mm - 1)
        elif true > water_per_mm:
            (bones if own["material"] == "bone" else metals).append(abs(mean / true - 1))
    return Judged(*map(float, (1000 * abs(squares).max(), max(bones), denser, max(metals))))
