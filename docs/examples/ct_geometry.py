"""A CT geometry of your own: a saddle orbit, from twelve numbers for each view.

A circle misses the directions that part flat discs above its plane. A saddle has them.
"""

import matplotlib.pyplot as plt
import numpy as np

from sinoflow.pipeline import Geometry, Grid, Shape, line_integrals, reconstruct_ct, voxelise


def orbit(rise_mm: float) -> Geometry:
    """Return one turn in which the source rises and falls twice, and the detector faces it."""
    angles = np.radians(np.arange(120) * 3)
    cos, sin = np.cos(angles), np.sin(angles)
    source = np.column_stack([110 * sin, -110 * cos, rise_mm * np.cos(2 * angles)])
    across = np.column_stack([cos, sin, 0 * cos])
    up = np.cross(source, across) / np.linalg.norm(source, axis=1, keepdims=True)
    # Each row has the source, the detector's centre, and the steps to the next channel and row.
    vectors = np.hstack([source, -source, 2 * across, 2 * up])
    return Geometry.from_vectors("cone", vectors, rows=100, channels=96)


grid = Grid(size=(64, 64, 64), voxel_mm=(1, 1, 1))
shapes = [
    Shape(shape="cylinder", size_mm=(54, 46, 4), centre_mm=(2, 0, z_mm), mu_per_mm=0.02)
    for z_mm in range(-24, 25, 8)
]
images = {"Truth": (truth := voxelise(shapes, grid, "mu_per_mm"))}
for name, geometry in ("Circle", orbit(0)), ("Saddle", orbit(45)):
    mean = 100_000 * np.exp(-line_integrals(geometry, shapes))
    counts = np.random.default_rng(0).poisson(mean)
    images[name] = reconstruct_ct(geometry, grid, counts, flat=100_000).image
errors = {name: np.linalg.norm(own - truth) / np.linalg.norm(truth) for name, own in images.items()}

figure, panels = plt.subplots(1, 3, figsize=(8, 2.8), sharey=True, layout="constrained")
for panel, (name, image) in zip(panels, images.items(), strict=True):
    shown = panel.imshow(
        image[:, 32], "gray", vmin=0, vmax=0.025, origin="lower", extent=(-32, 32, -32, 32)
    )
    panel.set(title=name + f": {errors[name]:.0%} off" * (image is not truth), xlabel="x (mm)")
panels[0].set_ylabel("z (mm)")
figure.colorbar(shown, label="1/mm", shrink=0.7)
figure.savefig("ct_geometry.png", dpi=90)

assert errors["Saddle"] < 0.5 * errors["Circle"]
assert abs(images["Saddle"].sum() / truth.sum() - 1) < 0.03
