"""Three unlike balls, projected in closed form along any rays, and found again in an image.

Nothing here uses sinoflow's geometry, so a reader's mirror or turn cannot cancel out.
"""

import nibabel
import numpy as np
from scipy import ndimage

from sinoflow import flows

CENTRES_MM = np.array([[11.0, 3, -5], [-6, 10, 1], [-4, -12, 7]])
RADII_MM, MU = np.array([5.5, 4.5, 3.5]), 0.04
ROWS, CHANNELS, FLAT = 32, 48, 50_000


def integrals(starts_mm, ends_mm, centres_mm=CENTRES_MM):
    """The line integrals along the lines through pairs of points, whose last axis is x, y, z."""
    along = ends_mm - starts_mm
    along = along / np.linalg.norm(along, axis=-1, keepdims=True)
    apart = (np.linalg.norm(np.cross(c - starts_mm, along), axis=-1) for c in centres_mm)
    chords = (2 * np.sqrt(np.maximum(r**2 - d**2, 0)) for r, d in zip(RADII_MM, apart, strict=True))
    return (MU * sum(chords)).astype(np.float32)


def pixels_mm(pitch_mm, rows=ROWS, channels=CHANNELS):
    """Each pixel's distance from the middle along the rows' and the channels' index."""
    v, u = np.indices((rows, channels)) - (np.array([rows, channels])[:, None, None] - 1) / 2
    return v * pitch_mm, u * pitch_mm


def on_a_bench(turns_deg, right=1, up=1, parallel=False, lift_mm=0.0, detector_up_mm=0.0, **size):
    """Pictures of the balls on a stage that turns counter-clockwise, seen from above.

    The source is 150 mm before the axis and the detector 150 mm behind, with pixels of 2 mm.
    `right` and `up` are 1 if the columns run to the right as seen from the source, and the rows up.
    """
    v, u = pixels_mm(1 if parallel else 2, **size)
    ends = np.stack([right * u, np.full_like(u, 150), up * v + detector_up_mm], axis=-1)
    starts = ends * (1, -1, 1) if parallel else np.array([0, -150.0, 0])
    flat_mm, pictures = CENTRES_MM[:, 0] + 1j * CENTRES_MM[:, 1], []
    for turn_deg, up_mm in np.broadcast(turns_deg, lift_mm):
        turned = flat_mm * np.exp(1j * np.radians(turn_deg))
        pictures.append(
            integrals(starts, ends, np.c_[turned.real, turned.imag, CENTRES_MM[:, 2] + up_mm])
        )
    return np.stack(pictures)


def counts_of(line_integrals, flat=FLAT):
    return np.random.default_rng(0).poisson(flat * np.exp(-line_integrals)).astype(np.uint16)


def balls_in(values_xyz, affine):
    """The centres of the three balls in mm, the largest first, and their radii."""
    labels, count = ndimage.label(values_xyz > values_xyz.max() / 3)
    sizes = np.bincount(labels.ravel())[1:]
    assert count >= 3
    found = []
    for label in np.argsort(-sizes)[:3] + 1:
        weights = values_xyz * ndimage.binary_dilation(labels == label)
        volume_mm3 = weights.sum() * abs(np.linalg.det(affine)) / MU
        found.append(
            [*affine[:3] @ [*ndimage.center_of_mass(weights), 1], np.cbrt(volume_mm3 / 4.18879)]
        )
    return np.array(found)[:, :3], np.array(found)[:, 3]


def reconstructed(scan, folder, *settings):
    """Run FBP as a user would. Return the run, and the balls' centres and radii."""
    run = flows.run(
        scan, out=folder / "out", store=folder / "store", settings=["recon.method=fbp", *settings]
    )
    image = nibabel.load(run.image)
    return run, *balls_in(image.get_fdata(), image.affine)


def assert_in_place(centres_mm, radii_mm, true_mm=CENTRES_MM):
    """The right hand, way up and size."""
    np.testing.assert_allclose(centres_mm, true_mm, atol=0.25)
    np.testing.assert_allclose(radii_mm, RADII_MM, rtol=0.04)
