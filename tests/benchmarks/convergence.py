"""Passes of `auto` to within 1 HU of its limit: python -m tests.benchmarks.convergence [CASE ...]

The limit is the end of a run of LONG iterations. The distance is the rms within the body and the
field of view, and 1,000 HU is the body's level. Passes include FBP and the preparation.
"""

import sys
from pathlib import Path

import numpy as np
import tifffile

from sinoflow.pipeline import Geometry, Grid
from sinoflow.pipeline.ct.arrays import CalibratedScan
from sinoflow.pipeline.ct.simulate.phantoms import PHANTOMS, solid
from sinoflow.pipeline.solve import stopping
from sinoflow.pipeline.solve.methods import method_of
from tests.scans import counts_of, rms

LONG, FLAT = 120, 3e4
DIAMOND = Path(__file__).parents[3] / "shared" / "data" / "tiff-diamond"
CYLINDER = (
    solid("cylinder", (102, 84, 102), (2.5, -1.3, 0), 1000),
    solid("ellipsoid", (26, 33, 38), (-19, 10, 14), 20),
    solid("ellipsoid", (13, 13, 13), (23, -12, -25), 300),
)


def simulated(geometry, grid, shapes=PHANTOMS["chest"]):
    return lambda: CalibratedScan.of(geometry, grid, counts_of(geometry, shapes, FLAT), FLAT)


def chest(angles_deg, channels=176):
    geometry = Geometry("cone", angles_deg, 8, channels, 2.7, 2.7, 570, 1040, channel_offset=0.25)
    return simulated(geometry, Grid((168, 168, 8), (1.5, 1.5, 1.5)))


def diamond():
    counts = np.stack([tifffile.imread(path) for path in sorted(DIAMOND.glob("tiffs/*"))])
    flat, dark = (tifffile.imread(DIAMOND / f"{name}_00001.tiff") for name in ("flat", "dark"))
    geometry = Geometry("parallel", np.arange(91) * 2 - 88.2, 135, 160, 1, 1, channel_offset=-6.35)
    return CalibratedScan.of(geometry, Grid((160, 160, 135), (1, 1, 1)), counts, flat, dark=dark)


CASES = {
    "complete": chest(np.arange(180) * 2.0),
    "truncated": chest(np.arange(180) * 2.0, 124),
    "truncated-fine": simulated(
        Geometry("fan", np.arange(800) * 0.45, 1, 290, 1.15, 1, 570, 1040, "curved", 0.25),
        Grid((384, 384, 1), (0.66, 0.66, 1)),
    ),
    "short-arc": chest(np.arange(130) * 1.0),
    "few-views": chest(np.arange(31) * 360 / 31),
    "wide-cone": simulated(
        Geometry("cone", np.arange(120) * 3.0, 64, 64, 4, 4, 363, 726, channel_offset=0.25),
        Grid((64, 64, 64), (2, 2, 2)),
        CYLINDER,
    ),
    "tiff-diamond": diamond,
}


def measure(name):
    scan, seen = CASES[name](), []
    prepared = scan.prepare(iterations=LONG)
    level, grid = prepared.problem().body.level, scan.grid
    radius_mm = np.hypot(grid.axis_mm(1)[:, None], grid.axis_mm(0))
    is_judged = prepared.cropped(prepared.fbp) > level / 3
    is_judged &= radius_mm < scan.sinogram.geometry.field_radius_mm
    changes = []

    def watch(result):
        seen.append((result.passes + 0.5, prepared.cropped(result.image)[is_judged]))
        changes[:] = result.changes

    prepared.solve(watch)
    apart_hu = [1000 * rms(image - seen[-1][1]) / level for _, image in seen]
    near = next(n for n in range(LONG) if max(apart_hu[n:]) < 1)
    method = method_of(prepared.recon, "ct")
    left = [
        stopping.remaining(method.stop, changes[: n + 1]) for n in range(method.most_iterations)
    ]
    stop = next((n for n, own in enumerate(left) if own < method.tolerance), len(left) - 1)
    print(
        f"| {name} | {seen[near][0]:.0f} | {seen[stop][0]:.0f} | {apart_hu[stop]:.1f} | "
        f"{apart_hu[LONG * 5 // 6]:.2f} |",
        flush=True,
    )


if __name__ == "__main__":
    print("| Case | Passes to 1 HU | It stops after | HU from the limit there | and at 5/6 of it |")
    for case in sys.argv[1:] or CASES:
        measure(case)
