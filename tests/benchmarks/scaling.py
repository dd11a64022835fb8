"""Whole runs by size, cores and machinery: python -m tests.benchmarks.scaling FOLDER [PART]...

The parts are growth, iteration and thesis. Each run is a process of its own, on an empty store.
"""

import json
import os
import shutil
import sys
import time
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from sinoflow import flows
from sinoflow.pipeline import reconstruct_ct
from sinoflow.pipeline.ct.workloads import WORKLOADS
from sinoflow.pipeline.parallel.cores import spread
from tests.benchmarks.capped import capped

EXAMPLES = Path(__file__).parents[2] / "data_specs" / "examples"


def scan_of(folder, example, *settings):
    if not (folder / "scan.toml").exists():
        flows.simulate(EXAMPLES / f"{example}.toml", folder, settings)
    return folder


def timed(name, folder, *flags, cores=2):
    shutil.rmtree(folder / "sinoflow-store", ignore_errors=True)
    command = [
        sys.executable,
        "-m",
        "sinoflow",
        "run",
        "scan.toml",
        "--out",
        "out",
        "--json",
        *flags,
    ]
    done = capped([*command, "--workers", cores], cores, folder, most_s=3600)
    assert not done.fault, done.fault
    record = json.loads(done.output)
    stages = ", ".join(f"{stage['name']} {stage['seconds']:.1f}" for stage in record["stages"])
    print(
        f"{name}: {done.seconds:.1f} s ({stages}), {record['passes']:.1f} passes, "
        f"{done.peak_bytes / 1e9:.2f} GB",
        flush=True,
    )
    return done.seconds


def growth(folder):
    def helix(name, views, step_deg, slices):
        settings = f"simulation.views={views}", f"geometry.angle_step_deg={step_deg}"
        settings += f"image.size=[200, 160, {slices}]", f"geometry.first_z_mm={-14 * slices / 11}"
        scan = scan_of(folder / name, "ct-demo", "simulation.rays=1", *settings)
        timed(name, scan, "--set", "recon.iterations=6")

    helix("warm-up", 1440, 1, 44)
    helix("helix", 1440, 1, 44)
    helix("ten times the views", 14400, 0.1, 44)
    helix("ten times the slices", 14400, 1, 440)
    scan = scan_of(folder / "pet", "pet-demo")
    with h5py.File(scan / "events.h5") as file:
        events = {name: values[:] for name, values in file.items()}
    for name, count in ("warm-up", 10**5), ("1e7 events", 10**7), ("1e8 events", 10**8):
        with h5py.File(scan / "many.h5", "w") as file:
            for key, values in events.items():
                file[key] = np.repeat(values, -(-count // len(values)))[:count]
        timed(name, scan, "--set", "data.events=many.h5", "--set", "recon.iterations=6")


def thesis(folder, **recon):
    """The thesis's scan: on two cores, by the functions on arrays, and on one core."""
    scan = scan_of(folder / "thesis", "ct-thesis")
    flags = [f"--set=recon.{key}={value}" for key, value in recon.items()]
    two_s, began = timed("two cores", scan, *flags), time.perf_counter()
    reconstruct_ct(*WORKLOADS["helical"], np.load(scan / "counts.npy"), 1e5, **recon)
    arrays_s, began = time.perf_counter() - began, time.perf_counter()
    print(f"arrays in memory: {arrays_s:.1f} s; the command adds {two_s / arrays_s - 1:.1%}")
    for _ in range(1000):
        spread(os.getpid, [(), ()])
    print(f"both use Dask, at {time.perf_counter() - began:.2f} ms for each graph", flush=True)
    one_s = timed("one core", scan, *flags, cores=1)
    print(f"two cores are {one_s / two_s:.2f} times as fast as one")


PARTS = {"growth": growth, "iteration": partial(thesis, iterations=1), "thesis": thesis}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]).absolute())
