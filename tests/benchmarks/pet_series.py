"""Measure frames, gates and beds: python -m tests.benchmarks.pet_series FOLDER [NAME ...]

The names are frames, cost, decay, dead-time, gates and beds. The first two need ../shared.
"""

import json
import shutil
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path

import nibabel
import numpy as np
import tomlkit

from sinoflow import flows, pipeline
from sinoflow.pipeline.formats.nifti import read_our_nifti
from tests.pipeline.pet.scanners import voxel_centres

CYLINDER = Path(__file__).parents[3] / "shared/data/pet-montecarlo/cylinder"
RING = {"blocks": [24, 2], "crystals": [13, 13], "crystal_mm": [4, 4, 20], "radius_mm": 214}
RING |= {"block_pitch_z_mm": 56}
WATER = {
    "shape": "cylinder",
    "size_mm": [110, 100, 90],
    "centre_mm": [3, 4, 0],
    "mu_per_mm": 0.0096,
}
REAL = {"scatter": True, "coincidence_window_ns": 12, "efficiency_spread": 0.1}
KNOWN = {"shapes": [WATER | {"size_mm": [130, 130, 130], "bq_per_ml": 2e4}], "duration_s": 4}


def simulated(folder, name, **tables):
    """Return the scan.toml of a simulation in the ring of 4 mm crystals. It is made once."""
    if not (scan := folder / name / "scan.toml").exists():
        spec = {"modality": "pet", "scanner": {"arrays": [RING]}, "image": {"voxel_mm": [2, 2, 2]}}
        (folder / f"{name}.toml").write_text(tomlkit.dumps(spec | tables))
        flows.simulate(folder / f"{name}.toml", scan.parent)
    return scan


def images(folder, scan, name, *settings):
    """Return a run's (frame, z, y, x) values, its grid and its folder."""
    run = flows.run(scan, out=folder / f"{name}-out", store=folder / "store", settings=settings)
    for warning in run.record["warnings"]:
        print("warning:", warning)
    values, grid, _ = read_our_nifti(run.image)
    return values.reshape(-1, *grid.shape), grid, run.out


def shown(values):
    return " ".join(f"{value:.3f}" for value in values)


def frames(folder):
    def levels(cuts_s, *settings):
        pairs = [list(pair) for pair in pairwise(cuts_s)]
        values, grid, _ = images(folder, CYLINDER, "frames", f"data.frames_s={pairs}", *settings)
        x, y, z = voxel_centres(grid)
        warm = (np.hypot(x - 3, y + 4) < 40) & (abs(z - 2) < 38)
        for sphere in json.loads((CYLINDER / "truth.json").read_text())["sources"][1:]:
            warm &= ~pipeline.sphere(grid, sphere["centre_mm"], sphere["diameter_mm"] + 14)
        return values[:, warm].mean(axis=1) / 18000

    cuts_s = 0, 0.3, 0.6, 0.9, 1.2, 1.5, 2, 3, 5, 10, 20
    print("frames of", shown(np.diff(cuts_s)), "s:", shown(levels(cuts_s)))
    for settings in [], ["recon.strength=0.4"]:
        found = levels([round(0.3 * n, 1) for n in range(67)], *settings)
        print(
            "66 frames of 0.3 s",
            *settings,
            "least, mean, most:",
            shown([found.min(), found.mean(), found.max()]),
            f"and {np.sum(abs(found - 1) > 0.04)} beyond 4%",
        )


def cost(folder):
    """Time the whole command from an empty store, in turns."""
    twenty = [[n, n + 1] for n in range(20)]
    for settings in [[], [f"--set=data.frames_s={twenty}"]] * 2:
        shutil.rmtree(store := folder / "empty", ignore_errors=True)
        began, out = time.perf_counter(), folder / f"cost-{len(settings)}"
        command = sys.executable, "-m", "sinoflow", "run", CYLINDER, "--out", out, "--store", store
        subprocess.run([*command, *settings], check=True, capture_output=True)
        seconds, stages = (
            time.perf_counter() - began,
            json.loads((out / "run.json").read_text())["stages"],
        )
        count = (*nibabel.load(out / "image.nii").shape, 1)[3]
        print(
            f"{count} frames: {seconds:.1f} s;",
            *(f"{s['name']} {s['seconds']:.1f}" for s in stages),
        )


def _decaying(folder, name, **tables):
    simulation, shapes = REAL | {"duration_s": 12, "half_life_s": 4}, [WATER | {"bq_per_ml": 3e4}]
    scan = simulated(
        folder, name, simulation=simulation, shapes=shapes, normalisation=KNOWN, **tables
    )
    values, grid, out = images(
        folder, scan, name, f"data.frames_s={[[n, n + 2] for n in range(0, 12, 2)]}"
    )
    x, y, z = voxel_centres(grid)
    warm = (np.hypot(x - 3, y - 4) < 42) & (abs(z) < 36)
    print(f"{name}, in frames of half a half-life:", shown(values[:, warm].mean(axis=1) / 3e4))
    print("lost:", shown(np.loadtxt(out / "frames.csv", delimiter=",", skiprows=1, usecols=5)))


def decay(folder):
    _decaying(folder, "decay")


def dead_time(folder):
    _decaying(folder, "dead-time", dead_time={"tau_ns": 3000})


def gates(folder):
    point = {
        "shape": "ellipsoid",
        "size_mm": [1, 1, 1],
        "centre_mm": [12, -20, 5],
        "bq_per_ml": 1e9,
    }
    image, widths_mm = {"size": [24, 32, 24], "voxel_mm": [1, 1, 1], "centre_mm": [12, -20, 5]}, {}
    gated = "data.gates={signal='breathing.csv', count=8}"
    for name, swing_mm, settings in ("still", 0, []), ("swing", 10, []), ("swing", 10, [gated]):
        simulation = {"duration_s": 40, "swing_mm": [0, swing_mm, 0]}
        scan = simulated(folder, name, simulation=simulation, shapes=[point], image=image)
        for method in "auto", "fbp":
            values, grid, _ = images(folder, scan, name, f"recon.method={method}", *settings)
            peaks_mm = [
                [axis[own.argmax()] for axis in map(np.ravel, voxel_centres(grid))]
                for own in values
            ]
            widths_mm = [
                pipeline.fwhm_mm(own, grid, at)[1] for own, at in zip(values, peaks_mm, strict=True)
            ]
            print(
                f"{name}, {len(values)} images by {method}: FWHM along the swing", shown(widths_mm)
            )


def beds(folder):
    simulation = REAL | {"duration_s": 4, "half_life_s": 20, "beds_mm": [-70, 0, 70]}
    shapes = [WATER | {"size_mm": [110, 100, 280], "bq_per_ml": 2e4}]
    scan = simulated(folder, "beds", simulation=simulation, shapes=shapes, normalisation=KNOWN)
    (values,), grid, _ = images(folder, scan, "beds")
    x, y, z = voxel_centres(grid)
    warm = np.hypot(x - 3, y - 4) < 42
    slabs = [values[warm & (abs(z - at_mm) < 5)].mean() / 2e4 for at_mm in range(-110, 111, 10)]
    print("beds, in slabs of 10 mm from z = -110 to 110 mm:", shown(slabs))


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    known = {
        "frames": frames,
        "cost": cost,
        "decay": decay,
        "dead-time": dead_time,
        "gates": gates,
        "beds": beds,
    }
    for name in sys.argv[2:] or known:
        known[name](folder)
