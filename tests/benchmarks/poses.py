"""The accuracy on a saddle and of self-calibration, or the posed pair's speed at several tilts.

python -m tests.benchmarks.poses [speed]
"""

import sys
import time
from dataclasses import replace

import numpy as np

from sinoflow.pipeline import Grid, line_integrals, reconstruct_ct, voxelise
from sinoflow.pipeline.ct.projector.posed.pair import PosedProjector
from sinoflow.pipeline.ct.projector.slab import SlabProjector
from sinoflow.pipeline.ct.workloads import WORKLOADS, phantom
from sinoflow.pipeline.grid import to_columns
from sinoflow.pipeline.parallel.cores import using_cores
from tests import posed
from tests.scans import counts_of, rms

FINE, VIEWS, TILTS_DEG = 2, 240, (0, 10, 30, 45, 80)
GRID = Grid((96, 88, 80), (0.8, 0.8, 0.8), posed.GRID.centre_mm)


def displacement_mm(vectors, apart, beam):
    """The move of the object that mimics most of some (view, 2) shifts, and what it leaves."""
    steps = np.stack([*vectors.transpose(1, 0, 2)[2:], vectors[:, 0]], axis=2)
    per_mm = np.linalg.inv(steps)[:, :2].reshape(-1, 3) * (370 / 200 if beam == "cone" else 1)
    moved_mm = np.linalg.lstsq(per_mm, apart.ravel())[0]
    return moved_mm, apart.ravel() - per_mm @ moved_mm


def run(name, true, stated, beam="cone", flat=1e5, **keys):
    counts = counts_of(posed.geometry_of(true, beam, FINE), posed.SHAPES, flat)
    began = time.perf_counter()
    found = reconstruct_ct(posed.geometry_of(stated, beam, FINE), GRID, counts, flat, **keys)
    moves = {key[5:]: round(v, 2) for key, v in found.findings.items() if v and "pose" in key}
    apart = posed.pixels_apart(true, found.geometry.to_vectors())
    moved_mm, rest = displacement_mm(stated, apart, beam)
    grid = replace(GRID, centre_mm=tuple(GRID.centre_mm - moved_mm))
    print(
        f"{name}: {posed.error_hu(found.image, GRID):.1f} HU rms, and the detector within "
        f"{rms(apart):.3f} pixels rms. Less a displacement of {np.linalg.norm(moved_mm) / 0.8:.2f} "
        f"voxel: {posed.error_hu(found.image, grid):.1f} HU, {rms(rest):.3f} pixels. Uniform "
        f"regions within {abs(posed.uniform_errors(found.image, grid)).max():.2%}, the bead within "
        f"{abs(posed.bead_off_voxels(found.image, grid)).max():.3f} voxel. {moves}; "
        f"{found.passes:.0f} passes, {time.perf_counter() - began:.0f} s",
        flush=True,
    )


def speed():
    (circle, grid), seconds = WORKLOADS["cone"], {}
    image = to_columns(voxelise(phantom(grid), grid, "mu_per_mm") + np.float32(1e-12))
    pairs = {"circular": SlabProjector.whole(circle, grid)}
    pairs |= {tilt: PosedProjector(circle.tilted(tilt).poses, grid, grid) for tilt in TILTS_DEG}
    with using_cores(1):
        for name, pair in 4 * list(pairs.items()):
            began = time.perf_counter()
            pair.back(pair.forward(image))
            seconds[name] = min(seconds.get(name, np.inf), time.perf_counter() - began)
    for tilt in TILTS_DEG:
        exact = line_integrals(circle.tilted(tilt), phantom(grid), 3).transpose(0, 2, 1)
        error, ratio = (
            rms(pairs[tilt].forward(image) - exact) / rms(exact),
            seconds[tilt] / seconds["circular"],
        )
        print(f"{tilt}°: {ratio:.2f} times the circular pair's time, {error:.2%} off")


def accuracy():
    def orbit(*beam, **keys):
        return posed.orbit(*beam, views=VIEWS, fine=FINE, **keys)

    shake = np.random.default_rng(1).normal(size=(VIEWS, 2))
    saddle = orbit(rise_mm=40, lean_deg=4, slant_deg=6)
    run("Saddle, FBP", saddle, saddle, method="fbp")
    paths = {"Circle": orbit(), "Parallel": orbit("parallel"), "Saddle": saddle}
    for name, steady in (paths | {"Laminography": orbit(tilt_deg=30)}).items():
        beam = "parallel" if name == "Parallel" else "cone"
        run(f"{name}, steady, refined", steady, steady, beam, poses=True)
        run(f"{name}, shaken, as stated", posed.shifted(steady, shake), steady, beam, poses=False)
        run(f"{name}, shaken", posed.shifted(steady, shake), steady, beam)
    for seed in range(2, 6):
        other = np.random.default_rng(seed).normal(size=(VIEWS, 2))
        run(f"Circle, shaken with seed {seed}", posed.shifted(orbit(), other), orbit())
    run("Circle, 2,000 photons, steady", orbit(), orbit(), flat=2e3, poses=True)
    run("Circle, 2,000 photons, shaken", posed.shifted(orbit(), shake), orbit(), flat=2e3)
    drift = np.sin(np.linspace(0, [25, 5], VIEWS))
    run("Circle, drifting", posed.shifted(orbit(), drift - drift.mean(0)), orbit(), poses=True)
    misplaced = posed.shifted(orbit(lean_deg=1, slant_deg=3), [[1.7, -3]])
    run(
        "Circle, offsets of 1.7 and -3, a lean of 1°, a slant of 3°", misplaced, orbit(), poses=True
    )


if __name__ == "__main__":
    speed() if "speed" in sys.argv else accuracy()
