"""Small scans, and sinoflow's processes as a user starts them. The benchmarks use it too."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import nibabel
import numpy as np
import psutil

from sinoflow import flows

HELIX = """
format = 1
modality = "ct"
shapes = [
    {shape = "cylinder", size_mm = [60, 44, 9000], centre_mm = [4, -3, 0], mu_per_mm = 0.02},
    {shape = "ellipsoid", size_mm = [14, 14, 14], centre_mm = [15, 5, 2], mu_per_mm = 0.02},
]
simulation = {views = 180, rows = 6, channels = 48}
image = {size = [40, 36, 16], voxel_mm = [2.2, 2.2, 2]}
recon = {iterations = 3, subsets = 3}

[geometry]
beam = "cone"
source_to_axis_mm = 300
source_to_detector_mm = 600
channel_mm = 4
angle_step_deg = 6
feed_mm_per_turn = 10
first_z_mm = -15
"""
PET = """
format = 1
modality = "pet"
image = {size = [14, 12, 3], voxel_mm = [3, 3, 4]}
recon = {method = "osem", iterations = 3, subsets = 4}

[simulation]
duration_s = 2
scatter = true
coincidence_window_ns = 40
efficiency_spread = 0.1

[[shapes]]
shape = "cylinder"
size_mm = [26, 20, 10]
centre_mm = [4, -1, 0]
mu_per_mm = 0.0096
bq_per_ml = 150000

[normalisation]
duration_s = 4
shapes = [{shape = "cylinder", size_mm = [36, 36, 12], mu_per_mm = 0.0096, bq_per_ml = 60000}]

[[scanner.arrays]]
blocks = [12, 1]
crystals = [6, 3]
crystal_mm = [4, 4, 20]
radius_mm = 48

[[scanner.arrays]]
blocks = [4, 1]
crystals = [4, 3]
crystal_mm = [2, 2, 5]
radius_mm = 24
first_angle_deg = 225
angle_step_deg = 30
"""
STAGES = ["ingest", "calibrate", "lut", "start", "reconstruct", "export"]


def simulate(folder, *settings):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "helix.toml").write_text(HELIX)
    return flows.simulate(folder / "helix.toml", folder / "helix", settings)


def simulate_pet(out, *settings):
    """A scan with an insert, which needs every stage but `align`."""
    out.parent.mkdir(parents=True, exist_ok=True)
    (spec := out.with_suffix(".toml")).write_text(PET)
    return flows.simulate(spec, out, settings)


def image_in(folder):
    return np.asarray(nibabel.load(Path(folder) / "image.nii").dataobj)


def computed(record):
    return [stage["name"] for stage in record["stages"] if not stage["cached"]]


def leftovers(store):
    return [*(store / "drafts").iterdir(), *(store / "locks").glob("*.lock")]


def iterations_saved(store):
    """Those of the checkpoint that has come furthest, or 0."""
    saved = [json.loads(file.read_text()) for file in store.glob("checkpoints/*/zarr.json")]
    return max((each["attributes"]["record"]["iterations"] for each in saved), default=0)


def until(condition, what, seconds=240):
    """The limit only ends a test that would hang."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.1)
    return found


@contextmanager
def process(*arguments, cwd=None, env=None, **options):
    """Python with the arguments, ended afterwards if it still runs."""
    environment = os.environ | (env or {})
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, cwd=cwd, env=environment, text=True, **options) as child:
        try:
            yield child
        finally:
            child.send_signal(signal.SIGTERM)
            try:
                child.wait(10)
            except subprocess.TimeoutExpired:
                child.kill()


def started(*arguments, **options):
    return process("-m", "sinoflow", *arguments, **options)


def sinoflow(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with started(*arguments, **pipes, **options) as child:
        out, err = child.communicate()
    return subprocess.CompletedProcess(arguments, child.returncode, out, err)


def servers_on(home):
    """The Prefect servers that work in a home folder."""
    return [
        found
        for found in psutil.process_iter(["cmdline", "cwd"])
        if found.info["cwd"] == str(home)
        and "sinoflow.flows.engine.server" in (found.info["cmdline"] or ())
    ]


def beyond_loopback(processes):
    """Their sockets that listen on, or lead to, another address."""
    sockets = [s for each in processes for s in each.net_connections("inet")]
    assert sockets
    return [s for s in sockets if {a.ip for a in (s.laddr, s.raddr) if a} - {"127.0.0.1", "::1"}]


@contextmanager
def dask_workers(count, memory_limit=0):
    """A client of a scheduler with that many worker processes, of one thread each."""
    import logging

    from distributed import Client, LocalCluster

    quiet = {"silence_logs": logging.CRITICAL, "dashboard_address": "127.0.0.1:0"}
    where = {"protocol": "tcp://", "host": "127.0.0.1", "memory_limit": memory_limit}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, **where, **quiet) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
