"""One small projector of each kind, on a grid that is lopsided and off-centre."""

from functools import cache

import numpy as np

from sinoflow.pipeline import (
    Geometry,
    Grid,
    ListModeProjector,
    PetScanner,
    Projector,
    SinogramProjector,
)

GRID = Grid((5, 4, 3), (5, 6, 4), (2, -1, 1))
RING = {"blocks": [8, 1], "crystals": [3, 2], "crystal_mm": [5, 6, 8], "radius_mm": 26}
KINDS = "cone", "helix", "fan", "sinogram", "span", "general", "events", "times"


@cache
def scanner(span=1):
    ring = RING | {"crystals": [3, 4]} if span > 1 else RING
    return PetScanner(arrays=[ring], span=span, tof_fwhm_ps=150)


def projector(kind, grid=GRID, seed=0):
    random = np.random.default_rng(seed)
    if kind in ("cone", "helix", "fan"):
        z_mm = np.linspace(-4, 4, 16) if kind == "helix" else 0
        beam, angles_deg = "fan" if kind == "fan" else "cone", 7 + 45 * np.arange(16)
        sizes = {"rows": 3, "channels": 9, "channel_mm": 9, "row_mm": 7, "z_mm": z_mm}
        distances = {"source_to_axis_mm": 120, "source_to_detector_mm": 220}
        return Projector(Geometry(beam, angles_deg, **sizes, **distances), grid)
    if kind in ("events", "times"):
        tof_ps = random.uniform(-120, 120, 90) if kind == "times" else None
        return ListModeProjector(scanner(), grid, random.integers(0, 48, (90, 2)), tof_ps)
    kernel = "general" if kind == "general" else "auto"
    return SinogramProjector(scanner(3 if kind == "span" else 1), grid, kernel=kernel)
