"""Small lopsided CT scans with known answers."""

import numpy as np
from scipy import ndimage

from sinoflow.pipeline import Geometry, Grid, line_integrals, voxelise
from sinoflow.pipeline.ct.simulate.phantoms import solid

MU = 0.02
BEAD_MM = (30.3, 15.2, 4.4)
SHAPES = (
    solid("ellipsoid", (130, 100, 600), (8, -6, 2), 1000, 20),
    solid("ellipsoid", (9, 9, 9), BEAD_MM, 1000),
)
GRID = Grid((76, 60, 12), (2, 2.2, 2.5), (6, -4, 1))
TURN = np.arange(120) * 3.0
HELIX = np.arange(480) * 3.0


def scanner(beam, angles_deg, rows, channels=104, **more):
    sizes = (1.8, 2.1) if beam == "parallel" else (3.2, 2.1 if beam == "fan" else 3.8, 300, 540)
    return Geometry(beam, angles_deg, rows, channels, *sizes, **more)


GEOMETRIES = {
    "parallel": scanner("parallel", TURN / 2 + 30, 18, channel_offset=2.3),
    "fan": scanner("fan", -TURN, 18, detector="curved", row_offset=0.4),
    "cone": scanner("cone", TURN + 7, 24, channel_offset=0.25, row_offset=1.5),
    "helical": scanner(
        "cone", HELIX, 10, detector="curved", channel_offset=1.25, z_mm=(HELIX / 360 - 2) * 19
    ),
    "helical-back": scanner("cone", -HELIX * 1.003, 10, z_mm=(HELIX / 360 - 2) * -22),
}


def counts_of(geometry, shapes=SHAPES, flat=1e5, seed=0):
    mean = flat * np.exp(-line_integrals(geometry, shapes, 2, transmitted=True))
    return np.random.default_rng(seed).poisson(mean).astype(np.float32)


def uniform_region(grid=GRID, shapes=SHAPES):
    water = abs(voxelise(shapes, grid, "mu_per_mm") - MU) < 1e-6
    return ndimage.binary_erosion(water, iterations=2, border_value=1)


def bead_of(image, grid=GRID):
    """Its excess over water as a share of the true one, and how far off it lies, in voxels."""
    z, y, x = np.meshgrid(*(grid.axis_mm(axis) for axis in (2, 1, 0)), indexing="ij")
    apart = [p - c for p, c in zip((x, y, z), BEAD_MM, strict=True)]
    weight = (image - MU) * (np.linalg.norm(apart, axis=0) < 8.5)
    share = weight.sum() * np.prod(grid.voxel_mm) / (MU * np.pi / 6 * 9**3)
    return share, np.array([(weight * p).sum() for p in apart]) / weight.sum() / grid.voxel_mm


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def assert_right(image, spread_hu=2.5, level_hu=0.8):
    """The water's level in each slice and its spread, and the bead's mass and place.

    The default bounds are for `auto` at 100,000 photons.
    """
    inside, error_hu = uniform_region(), 1000 * (image / MU - 1)
    share, off_voxels = bead_of(image)
    assert np.isfinite(image).all()
    assert max(abs(p[m].mean()) for p, m in zip(error_hu, inside, strict=True)) < level_hu
    assert error_hu[inside].std() < spread_hu
    assert abs(share - 1) < 0.03
    assert abs(off_voxels).max() < 0.08
