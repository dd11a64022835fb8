"""Small lopsided CT scans with known answers."""

import numpy as np
from scipy import ndimage

from pipeline import Geometry, Grid, line_integrals, voxelise
from pipeline.ct.phantoms import solid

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


def bead_error(image, grid=GRID):
    """In voxels, along x, y, z."""
    z, y, x = np.meshgrid(*(grid.axis_mm(axis) for axis in (2, 1, 0)), indexing="ij")
    apart = [p - c for p, c in zip((x, y, z), BEAD_MM, strict=True)]
    weight = (image - MU) * (np.linalg.norm(apart, axis=0) < 8.5)
    return np.array([(weight * p).sum() for p in apart]) / weight.sum() / grid.voxel_mm


def rms(values):
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def assert_right(image, spread=0.03):
    """The level within 1%, also in each slice to 2%, and the bead within a quarter voxel."""
    inside = uniform_region()
    assert np.isfinite(image).all()
    assert abs(image[inside].mean() / MU - 1) < 0.01
    assert max(abs(p[m].mean() / MU - 1) for p, m in zip(image, inside, strict=True)) < 0.02
    assert image[inside].std() < spread * MU
    assert abs(bead_error(image)).max() < 0.25
