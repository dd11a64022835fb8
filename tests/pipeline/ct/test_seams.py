"""Data that fit the model a little badly must not show the kernels' tiles."""

import numpy as np
import pytest
from scipy import ndimage

from sinoflow.pipeline import Geometry, Grid, line_integrals, reconstruct_ct, voxelise
from sinoflow.pipeline.ct.simulate.phantoms import solid
from tests.scans import MU

pytestmark = pytest.mark.long

GRID = Grid((100, 76, 8), (3, 3, 1.5))
BODY = solid("cylinder", (280, 200, 900), (3, -2, 0), 1000)
SHAPES = BODY, *(solid("cylinder", (26, 26, 900), (x, 0, 0), 1000) for x in (-70, 75))
TURNS = np.arange(360) / 120
SCANS = {
    "curved helix": Geometry(
        "cone", 360 * TURNS, 8, 200, 3, 2, 540, 950, "curved", 0.25, z_mm=9 * (TURNS - 1.5)
    ),
    "flat helix, downward": Geometry(
        "cone", 361 * TURNS, 6, 230, 3, 3.5, 400, 800, z_mm=-11 * (TURNS - 1.5)
    ),
}
WATER = ndimage.binary_erosion(abs(voxelise(SHAPES, GRID, "mu_per_mm")[0] - MU) < 1e-6, None, 5)


def hardened_hu(geometry, **recon):
    """What 1% of beam hardening does to an object that is constant along z, but for what it does
    to every slice: the cupping and the streaks.
    """
    exact = line_integrals(geometry, SHAPES, 2)
    hardened, ideal = (
        reconstruct_ct(geometry, GRID, 1e6 * np.exp(-p), 1e6, **recon).image
        for p in (exact - 0.01 * exact**2, exact)
    )
    change = 1000 * (hardened - ideal) / MU
    return change - change.mean(axis=0)


def steepest_step_hu(image):
    """The most by which a whole line's step stands out from the steps beside it, in any slice."""
    worst = 0
    for planes, inside in (image, WATER), (image.transpose(0, 2, 1), WATER.T):
        excess, used = np.diff(planes, 3, axis=1) / 2, inside[1:-2] & inside[2:-1]
        long = used.sum(axis=1) > 25
        worst = max(worst, abs((excess * used).sum(axis=2)[:, long] / used.sum(axis=1)[long]).max())
    return worst


@pytest.mark.parametrize(
    ("name", "strength", "most_hu"),
    [
        ("curved helix", 1, 4),
        ("curved helix", 0.1, 4),
        ("flat helix, downward", 1, 6),  # 8.5 HU with rows that are not feathered
        ("flat helix, downward", 0.1, 9),  # 10.8 HU
    ],
)
def test_hardened_data_give_no_steps_and_faint_bands(name, strength, most_hu):
    image = hardened_hu(SCANS[name], strength=strength, iterations=8)
    bands_hu = np.ptp(ndimage.uniform_filter(image, (1, 5, 5)), axis=0)[WATER].max()
    assert steepest_step_hu(image) < 2
    assert bands_hu < most_hu
