"""A PET scanner of your own: two flat panels, without and with times of flight.

Two panels miss many directions, which smears the image from one to the other. Times undo that.
"""

import matplotlib.pyplot as plt
import numpy as np

from sinoflow.pipeline import (
    Grid,
    ListModeProjector,
    PetScanner,
    Shape,
    SinogramProjector,
    reconstruct_pet,
    voxelise,
)

# The centre of each crystal: two panels of 40 × 6, at y = −60 and 60 mm.
x, y, z = np.meshgrid((np.arange(40) - 19.5) * 3, [-60, 60], (np.arange(6) - 2.5) * 3)
table = {"x": x.ravel(), "y": y.ravel(), "z": z.ravel(), "array": y.ravel() > 0}
scanner = PetScanner(table=table, crystal_mm=(3, 3, 8), field_radius_mm=48, tof_fwhm_ps=60)

grid, duration_s = Grid(size=(48, 48, 6), voxel_mm=(2, 2, 3)), 10
shapes = [
    Shape(shape="cylinder", size_mm=(76, 56, 18), bq_per_ml=20_000, mu_per_mm=0.0096),
    Shape(shape="cylinder", size_mm=(12, 12, 18), centre_mm=(18, 8, 0), bq_per_ml=40_000),
    Shape(shape="cylinder", size_mm=(16, 16, 18), centre_mm=(-14, -6, 0), bq_per_ml=-20_000),
]
truth, mu_map = voxelise(shapes, grid, "bq_per_ml"), voxelise(shapes, grid, "mu_per_mm")

# Simulate a scan. Each line between the panels gets a value for every 10 ps.
lines = SinogramProjector(scanner, grid, "IS").lines().reshape(-1, 2)
lines, steps_ps = lines[lines[:, 0] >= 0], np.arange(-350, 351, 10)
crystals, times_ps = lines.repeat(len(steps_ps), axis=0), np.tile(steps_ps, len(lines))
projector = ListModeProjector(scanner, grid, crystals, times_ps)
mean = 10 * duration_s * projector.factors(mu_map=mu_map) * projector.forward(truth)
counts = np.random.default_rng(0).poisson(mean)
events, tof_ps = crystals.repeat(counts, axis=0), times_ps.repeat(counts)

keys = {"mu_map": mu_map, "duration_s": duration_s}
without_times = reconstruct_pet(scanner, grid, events, **keys)
with_times = reconstruct_pet(scanner, grid, events, tof_ps=tof_ps, **keys)
images = {"Truth": truth, "Without times": without_times.image, "With 60 ps": with_times.image}
errors = {name: np.linalg.norm(own - truth) / np.linalg.norm(truth) for name, own in images.items()}
print(f"{len(events):,} events. {with_times.warnings[-1]}")

figure, panels = plt.subplots(1, 3, figsize=(8, 2.8), sharey=True, layout="constrained")
for panel, (name, image) in zip(panels, images.items(), strict=True):
    shown = panel.imshow(
        image.mean(axis=0), "gray_r", vmin=0, vmax=60_000, origin="lower", extent=(-48, 48, -48, 48)
    )
    panel.plot(*scanner.positions_mm[:, :2].T, "s", markersize=1.5)
    panel.set(title=name + f": {errors[name]:.0%} off" * (image is not truth), xlabel="x (mm)")
panels[0].set_ylabel("y (mm)")
figure.colorbar(shown, label="Bq/mL", shrink=0.7)
figure.savefig("pet_scanner.png", dpi=90)

assert errors["With 60 ps"] < 0.6 * errors["Without times"]
assert abs(with_times.image.sum() / truth.sum() - 1) < 0.03
