"""What the PyTorch modules add to a projection: python -m tests.benchmarks.torch_overhead

Each round times a forward and a back projection on arrays, and the same as a module and its
gradient, in a random order. The figure is the median of the rounds' ratios, with its quartiles.
"After a layer" runs a convolution just before the module, so that PyTorch's threads are awake.
Run it with OMP_WAIT_POLICY=PASSIVE too, under which they do not spin.
"""

import time

import numpy as np
import torch

from sinoflow.pipeline import (
    Geometry,
    Grid,
    ListModeProjector,
    PetScanner,
    Projector,
    SinogramProjector,
)

SECONDS, FEWEST_ROUNDS, BATCH = 12, 15, 4
RING = {"blocks": [24, 2], "crystals": [8, 8], "crystal_mm": [4, 4, 20], "radius_mm": 125}


def projectors():
    fan = Geometry("fan", np.arange(360.0), 1, 384, 1.5, 1, 500, 1000)
    yield "CT fan, 256²", Projector(fan, Grid((256, 256, 1), (0.75, 0.75, 1)))
    cone = Geometry("cone", np.arange(180) * 2.0, 96, 192, 2, 2, 500, 1000)
    yield "CT cone, 128² × 96", Projector(cone, Grid((128, 128, 96), (1, 1, 1)))
    scanner, grid = PetScanner(arrays=[RING], tof_fwhm_ps=200), Grid((96, 96, 32), (2, 2, 2))
    yield "PET sinogram, 96² × 32", (sinograms := SinogramProjector(scanner, grid))
    lines, random = sinograms.lines().reshape(-1, 2), np.random.default_rng(0)
    events, tof_ps = random.choice(lines[lines[:, 0] >= 0], 10**6), random.normal(0, 200, 10**6)
    yield "PET, a million events with times", ListModeProjector(scanner, grid, events, tof_ps)


def measure(projector):
    """Return the seconds on arrays, and each way's ratios to that for one item."""
    module, layer = projector.torch(), torch.nn.Conv2d(8, 8, 3)
    images, data = (
        torch.rand(BATCH, *projector.grid.shape),
        torch.rand(BATCH, *projector.data_shape),
    )
    features = torch.rand(4, 8, 64, 64)

    def on_arrays():
        projector.forward(images[0].numpy())
        projector.back(data[0].numpy())

    def as_module(which, is_after_layer=False):
        image, seconds = images[which].detach().requires_grad_(), 0.0
        result = None
        for step in range(2):
            if is_after_layer:
                layer(features)
            start = time.perf_counter()
            result = result.backward(data[which]) if step else module(image)
            seconds += time.perf_counter() - start
        return seconds

    def timed(work):
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    ways = {
        "arrays": lambda: timed(on_arrays),
        "module": lambda: as_module(0),
        "after a layer": lambda: as_module(0, is_after_layer=True),
        f"batch of {BATCH}": lambda: as_module(slice(None)) / BATCH,
    }
    seconds, random = {name: [] for name in ways}, np.random.default_rng(0)
    for way in ways.values():
        way()
    end = time.perf_counter() + SECONDS
    while time.perf_counter() < end or len(seconds["arrays"]) < FEWEST_ROUNDS:
        for name in random.permutation(list(ways)):
            time.sleep(0.02)  # until the threads of the last way rest
            seconds[name].append(ways[name]())
    plain = np.array(seconds.pop("arrays"))
    return np.median(plain), {name: own / plain for name, own in seconds.items()}


if __name__ == "__main__":
    for name, projector in projectors():
        plain_s, ratios = measure(projector)
        told = (
            "{} {:.2f} ({:.2f} to {:.2f})".format(way, *np.percentile(own, [50, 25, 75]))
            for way, own in ratios.items()
        )
        print(f"{name}: {1000 * plain_s:.0f} ms; {', '.join(told)}", flush=True)
