"""Measure PET's corrections on the water cylinder: python -m tests.benchmarks.water FOLDER"""

import json
import sys
from pathlib import Path

import numpy as np

from sinoflow import flows
from sinoflow.pipeline import sphere
from sinoflow.pipeline.pet.stored import read_map
from tests.benchmarks.scaling import scan_of
from tests.pipeline.pet.accuracy import efficiency_errors, unevenness
from tests.pipeline.pet.scanners import voxel_centres

BQ_PER_ML, RING_CRYSTALS = 3000, 312 * 26
COLD_MM = 18, -14, 8
OSEM = "recon.method=osem", "recon.iterations=8", "recon.subsets=12"
CORRECTIONS = "attenuation", "normalisation", "randoms", "scatter"
RUNS = {"auto": (), "OSEM": OSEM} | {
    f"OSEM without {name}": (*OSEM, f"recon.{name}=false") for name in CORRECTIONS
}


def measures(image):
    """Return a table row: the background over its truth, its flatness, and the cold sphere."""
    x, y, z = voxel_centres(image.grid)
    radius_mm = np.hypot(x - 3, y - 4)
    warm = (radius_mm < 46) & (abs(z) < 36) & ~sphere(image.grid, COLD_MM, 44)
    level = image.values[warm].mean()
    radial, axial = (unevenness(image.values, warm, bands) for bands in (radius_mm // 9.2, z // 12))
    core, whole = (image.values[sphere(image.grid, COLD_MM, mm)].mean() / level for mm in (22, 32))
    return f"{level / BQ_PER_ML:.3f} | {radial:.1%} | {axial:.1%} | {core:.0%} | {whole:.0%}"


def scatter_fractions(fits, truth):
    """Print each type's estimated scatter fraction beside the true one."""
    for kind, counts in truth["counts"].items():
        true = counts["object_scatter"] + counts["hardware_scatter"]
        net = true + counts["unscattered"]
        print(f"{kind} scatter: found {fits[kind]['scatter'] / net:.1%}, true {true / net:.1%}")


def efficiencies(scan, found, truth):
    """Print the efficiencies' error in each array beside the limit that counting sets."""
    run = flows.run(scan, store=scan / "store", settings=["data.events=norm.h5"], until="ingest")
    true, fan_sums = np.array(truth["efficiencies"]), run.artifacts["ingest"].read("fans")
    for error, limit in efficiency_errors(found, true, fan_sums, RING_CRYSTALS):
        print(f"efficiencies: {error:.1%}, counting limit {limit:.1%}")


def main(folder):
    """Simulate the scan in the folder, reconstruct it in each way, and print the figures."""
    scan = scan_of(folder, "pet-water")
    truth = json.loads((scan / "truth.json").read_text())
    for name, settings in RUNS.items():
        settings = "recon.compare=false", *settings
        run = flows.run(scan, store=scan / "store", settings=settings, until="reconstruct")
        image = read_map(run.artifacts["reconstruct"], "image")
        print(f"| {name} | {measures(image)} | {run.record['passes']:.1f} passes", flush=True)
        if name == "auto":
            scatter_fractions(run.artifacts["scatter"].attrs["fits"], truth)
            efficiencies(scan, run.artifacts["normalise"].read("efficiency"), truth)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
