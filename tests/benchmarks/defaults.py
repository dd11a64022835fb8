"""How good the defaults are: python -m tests.benchmarks.defaults [quality|solvers|pet]"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_fill_holes, gaussian_filter

from sinoflow import flows
from sinoflow.pipeline import Geometry, Grid, sphere, voxelise
from sinoflow.pipeline.ct.arrays import CalibratedScan
from sinoflow.pipeline.ct.simulate.phantoms import LESION_MM, PHANTOMS, WATER_PER_MM
from sinoflow.pipeline.pet.stored import read_map
from tests.benchmarks.scaling import EXAMPLES
from tests.scans import counts_of, rms

HU = WATER_PER_MM / 1000
GRID, TURNED = Grid((168, 168, 16), (1.5, 1.5, 1.5)), np.arange(720) * 1.5
SIZES = 176, 2.7, 2.7, 570, 1040
SCANS = {
    "cone": Geometry("cone", np.arange(180) * 2.0, 16, *SIZES, channel_offset=0.25),
    "helical": Geometry("cone", TURNED, 8, *SIZES, "curved", -1.25, z_mm=(TURNED / 360 - 1.5) * 12),
}


def case(scan, phantom, flat):
    truth = voxelise(PHANTOMS[phantom], GRID, "mu_per_mm")
    body = np.array([binary_fill_holes(plane > 1e-3) for plane in truth])
    return (
        CalibratedScan.of(SCANS[scan], GRID, counts_of(SCANS[scan], PHANTOMS[phantom], flat), flat),
        truth,
        body,
    )


def quality():
    """Against FBP under the Gaussian, in the plane and along z, that suits the truth best."""
    inner, around = (
        sphere(GRID, LESION_MM, 7),
        sphere(GRID, LESION_MM, 22) & ~sphere(GRID, LESION_MM, 14),
    )
    for phantom in PHANTOMS:
        for flat in 1e5, 1e4:
            scan, truth, body = case("cone", phantom, flat)
            auto, fbp = (scan.prepare(method=method).solve() for method in ("auto", "fbp"))
            widths = [(z, s, s) for s in (0, 0.4, 0.5, 0.6, 0.7, 0.85, 1, 1.3) for z in (0, s)]
            best = min(rms((gaussian_filter(fbp.image, w) - truth)[body]) for w in widths) / HU
            error = rms((auto.image - truth)[body]) / HU
            lesion = (auto.image[inner].mean() - auto.image[around].mean()) / HU
            print(
                f"| {phantom} | {flat:,.0f} | {best:.0f} | "
                f"{error:.0f} | {error / best:.2f} | {lesion:.1f} |",
                flush=True,
            )


def solvers():
    """The distance from the minimiser, which `auto` is run to for 24 iterations."""
    for name in SCANS:
        scan, _, body = case(name, "chest", 3e4)
        limit = scan.prepare(iterations=24).solve()
        fixed = {key: limit.settings[key] for key in ("beta", "delta")}
        for method in "auto", "os-lalm", "os-momentum", "svrg":
            prepared, seen, began = (
                scan.prepare(method=method, iterations=11, **fixed),
                [],
                time.perf_counter(),
            )

            def watch(result, prepared=prepared, seen=seen, began=began, limit=limit, body=body):
                distance = rms((prepared.cropped(result.image) - limit.image)[body]) / HU
                seen.append((result.passes + 0.5, time.perf_counter() - began, distance))

            prepared.solve(watch)
            near = next(
                (f"{p:.0f} passes, {s:.1f} s" for p, s, hu in seen if hu < 1), "not reached"
            )
            print(
                f"| {name} | {method} | {near} | "
                f"{seen[-1][2]:.2f} HU at {seen[-1][0]:.0f} passes |",
                flush=True,
            )


def pet():
    """The distance from the image after 40 iterations, on the demo's scan."""
    with tempfile.TemporaryDirectory() as name:
        scan = flows.simulate(EXAMPLES / "pet-demo.toml", Path(name))

        def solved(*settings):
            options = {"store": Path(name) / "store", "prefect": False}
            options |= dict.fromkeys(("until", "redo"), "reconstruct")
            run = flows.run(scan, settings=["recon.compare=false", *settings], **options)
            return run.record["passes"], read_map(run.artifacts["reconstruct"], "image")

        runs = {n: solved(f"recon.iterations={n}") for n in range(5, 12)} | {"default": solved()}
        limit = solved("recon.iterations=40")[1]
    places = (0, 0, 0, 16), (-12, 14, 0, 18), (16, 12, 0, 10), (-16, -20, 0, 3)
    regions = [sphere(limit.grid, place[:3], place[3]) for place in places]
    level = limit.values[regions[0]].mean()
    for label, (passes, image) in runs.items():
        apart = (image.values - limit.values) / level
        means = max(abs(apart[region].mean()) for region in regions)
        print(
            f"| {label} | {passes:.1f} | {rms(apart[limit.values > level / 3]):.2%} | {means:.2%} |"
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("quality", "solvers", "pet"):
        {"quality": quality, "solvers": solvers, "pet": pet}[part]()
