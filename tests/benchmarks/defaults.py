"""How good the defaults are: python -m tests.benchmarks.defaults [PART ...]

The parts are quality, strength, pet_strength, solvers and pet.
"""

import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import tomlkit
from scipy.ndimage import binary_fill_holes, gaussian_filter

from sinoflow import flows
from sinoflow.pipeline import Geometry, Grid, sphere, voxelise
from sinoflow.pipeline.ct.arrays import CalibratedScan
from sinoflow.pipeline.ct.simulate.phantoms import LESION_MM, PHANTOMS, WATER_PER_MM
from sinoflow.pipeline.pet.stored import read_map
from sinoflow.pipeline.spec.shapes import Shape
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


def strength():
    """The default's error over the best strength's. The fine scans' bodies are 0.3 as dense."""
    coarse = Geometry("cone", np.arange(120) * 3.0, 8, 116, 4, 4, 570, 1040, channel_offset=0.25)
    fine = Geometry("parallel", np.arange(300) * 0.6, 8, 288, 0.85, 0.85, channel_offset=0.25)
    for geometry, size, voxel_mm, density in (coarse, 112, 2.2, 1), (fine, 288, 0.85, 0.3):
        grid = Grid((size, size, 8), (voxel_mm,) * 3)
        for name, shapes in PHANTOMS.items():
            truth, ratios = voxelise(shapes, grid, "mu_per_mm"), []
            body = np.array([binary_fill_holes(plane > 1e-3) for plane in truth])
            thinned = [s.model_copy(update={"mu_per_mm": s.mu_per_mm * density}) for s in shapes]
            for flat in 30, 100, 1e3, 1e4, 1e6:
                scan = CalibratedScan.of(geometry, grid, counts_of(geometry, thinned, flat), flat)

                def error(strength, scan=scan, truth=truth * density, body=body):
                    return rms((scan.prepare(strength=strength).solve().image - truth)[body])

                ratios.append(over_the_best(error))
            print(f"| {size} | {name} | {' | '.join(ratios)} |", flush=True)


def pet_strength():
    """The same on the demo's scan, with about 10⁵ to 10⁸ events."""
    for duration_s in 4, 40, 400, 4000:
        with tempfile.TemporaryDirectory() as name:
            spec = tomlkit.parse((EXAMPLES / "pet-demo.toml").read_text())
            spec["simulation"]["duration_s"] = duration_s
            Path(name, "demo.toml").write_text(tomlkit.dumps(spec))
            scan = flows.simulate(Path(name, "demo.toml"), Path(name, "scan"))
            shapes = [Shape(**shape) for shape in spec.unwrap()["shapes"]]

            def error(strength, scan=scan, shapes=shapes):
                settings = "recon.compare=false", f"recon.strength={strength}"
                options = {"store": scan.with_name("store"), "until": "reconstruct"}
                run = flows.run(scan, settings=settings, prefect=False, **options)
                image = read_map(run.artifacts["reconstruct"], "image")
                body = voxelise(shapes, image.grid, "mu_per_mm") > 0
                return rms((image.values - voxelise(shapes, image.grid, "bq_per_ml"))[body])

            print(f"| {duration_s} s | {over_the_best(error)} |", flush=True)


def over_the_best(error):
    """The error at strength 1 over the least, and that strength, in steps of a factor of 1.5."""
    at, best = cache(lambda step: error(1.5**step)), 0
    while (nearer := min(best, best + 1, best - 1, key=at)) != best and abs(nearer) < 9:
        best = nearer
    return f"{at(0) / at(best):.2f} ({1.5**best:.2g})"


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
    parts = {part.__name__: part for part in (quality, strength, pet_strength, solvers, pet)}
    for part in sys.argv[1:] or parts:
        parts[part]()
