"""A small learned reconstruction of CT from few views. It needs PyTorch.

Each step of an unrolled gradient descent (Adler and Öktem 2017) hands the image and the misfit's
gradient to a small network. Training differentiates through the projector and its transpose.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

from sinoflow.pipeline import Geometry, Grid, Projector, reconstruct_ct

WATER_PER_MM, STEPS, BATCH, UPDATES = 0.02, 3, 4, 150
geometry = Geometry("parallel", np.arange(12) * 15.0, rows=1, channels=56, channel_mm=1, row_mm=1)
grid = Grid(size=(40, 40, 1), voxel_mm=(1, 1, 1))
projector, random = Projector(geometry, grid), np.random.default_rng(0)
torch.manual_seed(0)
torch.set_num_threads(1)  # so small a problem gains nothing from more


def example():
    """Return a random phantom in units of water, its noisy line integrals, and their FBP."""
    x, y = np.meshgrid(grid.axis_mm(0), grid.axis_mm(1))
    image = 1.0 * (np.hypot(x / random.uniform(14, 19), y / random.uniform(14, 19)) < 1)
    for x_mm, y_mm in random.uniform(-8, 8, (4, 2)):
        image[np.hypot(x - x_mm, y - y_mm) < random.uniform(2, 5)] = random.uniform(0, 2)
    counts = random.poisson(1e4 * np.exp(-projector.forward(WATER_PER_MM * image[None])))
    data = np.log(1e4 / counts)
    fbp = reconstruct_ct(geometry, grid, data, method="fbp").image
    return image[None], data / WATER_PER_MM, fbp / WATER_PER_MM


def examples(count):
    """Return so many phantoms, their data and their FBP, as three batches."""
    parts = zip(*(example() for _ in range(count)), strict=True)
    return [torch.tensor(np.stack(own), dtype=torch.float32) for own in parts]


class Unrolled(torch.nn.Module):
    """Improves a batch of (z, y, x) images. Their one slice serves as the layers' channel."""

    def __init__(self):
        super().__init__()
        self.project, self.back = projector.torch(), projector.torch(adjoint=True)
        self.norm = self.back(self.project(torch.ones(grid.shape))).max()
        self.steps = torch.nn.ModuleList(
            torch.nn.Sequential(
                torch.nn.Conv2d(2, 12, 3, padding=1),
                torch.nn.ReLU(),
                torch.nn.Conv2d(12, 1, 3, padding=1),
            )
            for _ in range(STEPS)
        )

    def forward(self, data, image):
        """Return the images after all steps."""
        for step in self.steps:
            gradient = self.back(self.project(image) - data) / self.norm
            image = (image - gradient + step(torch.cat([image, 10 * gradient], dim=1))).clamp(min=0)
        return image


model, (truth, data, fbp) = Unrolled(), examples(40)
optimiser = torch.optim.Adam(model.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, total_steps=UPDATES)
for _ in range(UPDATES):
    some = torch.randint(len(truth), (BATCH,))
    optimiser.zero_grad()
    (model(data[some], fbp[some]) - truth[some]).square().mean().backward()
    optimiser.step()
    schedule.step()

truth, data, fbp = examples(8)  # which the training has not seen
images = {"Truth": truth, "FBP of 12 views": fbp, "Learned": model(data, fbp).detach()}
errors = {name: float((own - truth).norm() / truth.norm()) for name, own in images.items()}

figure, panels = plt.subplots(1, 3, figsize=(7.5, 2.8), layout="constrained")
for panel, (name, batch) in zip(panels, images.items(), strict=True):
    panel.imshow(batch[0, 0], "gray", vmin=0, vmax=2, origin="lower")
    panel.set(title=name + f": {errors[name]:.0%} off" * (batch is not truth), xticks=[], yticks=[])
figure.savefig("learned.png", dpi=90)

assert errors["Learned"] < 0.7 * errors["FBP of 12 views"]
