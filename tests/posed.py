"""A small lopsided object, and scans of it whose vectors owe nothing to the product's geometry."""

import numpy as np
from scipy import ndimage

from sinoflow.pipeline import Geometry, Grid, voxelise
from sinoflow.pipeline.ct.simulate.phantoms import solid
from tests.pipeline.ct.projector.trajectories import facing, turned
from tests.scans import MU, rms

BEAD_MM = (14.3, 9.2, 11.4)
SHAPES = (
    solid("ellipsoid", (68, 56, 54), (2, -3, 1), 1000, 20),
    solid("ellipsoid", (8, 8, 8), BEAD_MM, 1000),
    solid("ellipsoid", (26, 19, 18), (-12, -6, -8), 600, 70),
    solid("ellipsoid", (9, 14, 7), (10, -16, -3), -700, 10),
)
ROWS, CHANNELS, VIEWS = 48, 56, 90
GRID = Grid((48, 44, 40), (1.6, 1.6, 1.6), (1, -2, 0.5))


def orbit(beam="cone", tilt_deg=0, rise_mm=0, lean_deg=0, slant_deg=0, views=VIEWS, fine=1):
    """The (view, 4, 3) vectors of a turn. With a rise it is a saddle."""
    pitch_mm, angles_deg = (3 if beam == "cone" else 1.6) / fine, np.arange(views) * 360 / views + 7
    pose = facing(beam, pitch_mm, pitch_mm, 200, 170)
    pose[2:] = turned(pose[2:], "yz", -lean_deg, slant_deg)[0]
    vectors = turned(pose, "xz", tilt_deg, angles_deg)
    vectors[:, :2, 2] += np.cos(np.radians(2 * angles_deg))[:, None] * [rise_mm, -0.85 * rise_mm]
    return vectors


def shifted(vectors, pixels):
    """With each view's detector moved along its channels and its rows."""
    moved = vectors.copy()
    moved[:, 1] += (np.asarray(pixels)[..., None] * vectors[:, 2:]).sum(axis=1)
    return moved


def jitter(views=VIEWS):
    """A pixel rms along each axis, without the part that only moves the whole object."""
    pixels, turned_rad = (
        np.random.default_rng(5).normal(size=(views, 2)),
        np.arange(views) * 2 * np.pi / views,
    )
    unseen = np.column_stack([np.cos(turned_rad), np.sin(turned_rad), np.ones(views)])
    pixels -= unseen @ np.linalg.lstsq(unseen, pixels)[0]
    return pixels / pixels.std(axis=0)


def geometry_of(vectors, beam="cone", fine=1):
    return Geometry.from_vectors(beam, vectors.reshape(-1, 12), ROWS * fine, CHANNELS * fine)


def pixels_apart(one, other):
    """The (view, 2) distance between two sets of detectors, along the first one's steps."""
    one, other = (own.reshape(-1, 4, 3) for own in (one, other))
    return (one[:, 2:] @ (other[:, 1] - one[:, 1])[..., None])[..., 0] / (one[:, 2:] ** 2).sum(2)


def error_hu(image, grid=GRID):
    return 1000 * rms(image - voxelise(SHAPES, grid, "mu_per_mm")) / MU


def uniform_errors(image, grid=GRID):
    """The mean error of water in each octant and of the dense insert, as shares."""
    truth = voxelise(SHAPES, grid, "mu_per_mm")
    water, insert = (
        ndimage.binary_erosion(abs(truth - mu) < 1e-6, iterations=2) for mu in (MU, 1.6 * MU)
    )
    octants = sum(
        2**n * (own < truth.shape[n] / 2) for n, own in enumerate(np.indices(truth.shape))
    )
    regions = [water & (octants == n) for n in range(8)] + [insert]
    return np.array([image[own].mean() / truth[own].mean() - 1 for own in regions])


def bead_off_voxels(image, grid=GRID):
    z, y, x = np.meshgrid(*(grid.axis_mm(axis) for axis in (2, 1, 0)), indexing="ij")
    apart = [p - c for p, c in zip((x, y, z), BEAD_MM, strict=True)]
    weight = (image - MU) * (np.linalg.norm(apart, axis=0) < 6.5)
    return np.array([(weight * p).sum() for p in apart]) / weight.sum() / grid.voxel_mm
