"""FBP of a parallel beam beside TomoPy's gridrec: python -m tests.benchmarks.parallel_fbp PEERS

Both run warm on one core, in turns, on 16 slices of 2,048² from 1,500 views of a disc with a rod.
"""

import ctypes
import os
import sys
import time
from pathlib import Path

import numpy as np

from sinoflow.pipeline import Geometry, Grid, reconstruct_ct
from sinoflow.pipeline.ct.arrays import CalibratedScan

SIZE, VIEWS, SLICES = 2048, 1500, 16


def gridrec(library, angles_deg, data):
    """The views are padded by a half, as is usual with it."""
    padded = np.pad(data.transpose(1, 0, 2), ((0, 0), (0, 0), (SIZE // 4, SIZE // 4)))
    padded, width = np.ascontiguousarray(padded), padded.shape[2]
    image = np.zeros((SLICES, SIZE, SIZE), np.float32)
    arrays = np.full(SLICES, (width - 1) / 2, np.float32), np.radians(angles_deg, dtype="f4"), image
    pointers, unused = [array.ctypes for array in arrays], np.zeros(8, np.float32)
    library.gridrec(
        padded.ctypes, SLICES, VIEWS, width, *pointers, SIZE, SIZE, b"ramlak", unused.ctypes
    )
    return image


def main(peers):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    x, mu = np.arange(SIZE) - (SIZE - 1) / 2, 2 / SIZE
    profile = sum(2 * mu * np.sqrt(((r * SIZE) ** 2 - x**2).clip(0)) for r in (0.4, 0.1))
    data, angles_deg = np.tile(np.float32(profile), (VIEWS, SLICES, 1)), np.arange(VIEWS) * 0.12
    geometry = Geometry("parallel", angles_deg, SLICES, SIZE, 1, 1)
    grid, library = Grid((SIZE, SIZE, SLICES), (1, 1, 1)), ctypes.CDLL(peers / "libgridrec.so")
    scan = CalibratedScan.of(geometry, grid, data, None)
    tools = {
        "gridrec": lambda: gridrec(library, angles_deg, data),
        "FBP alone": lambda: (own := scan.prepare(method="fbp")).cropped(own.fbp),
        "reconstruct_ct": lambda: reconstruct_ct(geometry, grid, data, method="fbp").image,
    }
    seconds, shares = dict.fromkeys(tools, np.inf), {}
    radius = np.hypot(x, x[:, None]) / SIZE
    is_even = (radius < 0.38) & (abs(radius - 0.1) > 0.02)
    for name in [*tools] * 3:
        began = time.perf_counter()
        image = tools[name]()
        seconds[name] = min(seconds[name], (time.perf_counter() - began) / SLICES)
        shares[name] = (image[SLICES // 2] / mu / (1 + (radius < 0.1)))[is_even]
    print("| Tool | Seconds a slice | Times gridrec's speed | Level | Its rms variation |")
    for name, share in shares.items():
        speed = f"{seconds[name]:.2f} | {seconds['gridrec'] / seconds[name]:.2f}"
        print(f"| {name} | {speed} | {share.mean():.4f} | {share.std() / share.mean():.2%} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
