"""Scans that are larger than their memory, and Dask workers.

python -m tests.benchmarks.large FOLDER capped [BEAM ...]   a quarter of the free run's memory
python -m tests.benchmarks.large FOLDER longer [BEAM ...]   ten times the slices, under one cap
python -m tests.benchmarks.large FOLDER huge                1,024³ from TIFF files, in 3 GB
python -m tests.benchmarks.large FOLDER workers [XY Z]      worker processes beside threads
python -m tests.benchmarks.large FOLDER slabs               a wide cone in 64 slabs on 8 workers
python -m tests.benchmarks.large FOLDER kills               a worker that is killed at random
"""

import json
import os
import shutil
import signal
import sys
import threading
from pathlib import Path

import numpy as np

from sinoflow import flows
from sinoflow.pipeline.formats.nifti import open_our_nifti
from sinoflow.pipeline.formats.volume import slices_of
from tests.benchmarks.capped import watched
from tests.benchmarks.large_scans import BEAMS, as_tiff_files, simulated
from tests.flows.rig import dask_workers


def run(scan, name, *flags, errors=None):
    """Run a scan on an empty store, print what it used, and return that with its record."""
    folder = scan.parent.with_name(f"{scan.parent.name}-{name}")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    words = "run", scan, "--store", "store", "--out", "out", "--json", *flags
    with (folder / "log.txt").open("w") as log:
        used = watched(words, folder, ["store", "out"], errors or log)
    record = json.loads(used.output)
    stages = ", ".join(f"{s['name']} {s['seconds']:.0f}" for s in record["stages"])
    print(
        f"{folder.name}: {used.seconds:.0f} s ({stages}), {len(record['costs'])} iterations in "
        f"{record['settings']['slabs']} slabs, peak {used.peak_bytes / 1e9:.2f} GB, disk "
        f"{used.disk_bytes / 1e9:.2f} GB, read {used.read_bytes / 1e9:.0f} GB, written "
        f"{used.written_bytes / 1e9:.0f} GB",
        *record["warnings"],
        flush=True,
    )
    shutil.rmtree(folder / "store")
    return used, record


def warm(folder, beam, *flags):
    """Compile the kernels that a run with these flags needs, so that a timed one does not."""
    scan = simulated(folder, beam, 192, 256, 120)
    run(scan, "warming", "--set", "recon.iterations=2", *flags)


def worst_slice_hu(one, other):
    """Water is the cylinder's value, in the middle of the first image."""
    one, other = (open_our_nifti(Path(record["out"], "image.nii")) for record in (one, other))
    water = np.median(one[tuple(slice(size // 2 - 2, size // 2 + 2) for size in one.shape)])
    pairs = zip(slices_of(one), slices_of(other), strict=True)
    return max(np.sqrt(np.mean(np.square(a - b))) for a, b in pairs) / water * 1000


def capped(folder, *beams):
    for beam in beams or BEAMS:
        warm(folder, beam)
        warm(folder, beam, "--memory", "700MB")
        scan = simulated(folder, beam, 384)
        flags = ["--set", "recon.iterations=12"] * ("cone" in beam)  # these need over 30
        free, whole = run(scan, "free", *flags)
        tight, own = run(scan, "capped", *flags, "--memory", cap := free.peak_bytes // 4)
        print(
            f"{beam}: {tight.peak_bytes / cap:.0%} of the cap, {tight.seconds / free.seconds:.2f} "
            f"times as long, {worst_slice_hu(whole, own):.3f} HU rms in the worst slice",
            flush=True,
        )


def longer(folder, *beams):
    for beam in beams or ("parallel", "helical"):
        flags = "--memory", "700MB", "--set", "recon.iterations=2"
        warm(folder, beam, *flags)
        one, ten = (
            run(simulated(folder, beam, 192, n, 120), "long", *flags)[0] for n in (256, 2560)
        )
        print(f"{beam}: {ten.seconds / one.seconds:.1f} times as long", flush=True)


def huge(folder):
    scan = as_tiff_files(simulated(folder, "cone", 1024))
    _, record = run(
        scan, "huge", "--memory", "3GB", "--set", "recon.iterations=2", errors=sys.stderr
    )
    print("costs:", record["costs"])


def workers(folder, across=384, slices=384):
    """The three take turns for three rounds, as a shared host changes its pace within minutes."""
    scan, flags = (
        simulated(folder, "cone", int(across), int(slices)),
        ["--set", "recon.iterations=2"],
    )
    seconds = {count: [] for count in (0, 1, 2)}  # by the number of workers
    for count in [*seconds] * 3:
        with dask_workers(count) as client:
            where = ["--scheduler", client.scheduler.address] * bool(count)
            warm(folder, "cone", *where)
            seconds[count].append(_on_cluster(run(scan, f"{count}-workers", *flags, *where)[1]))
    threads, one, two = map(np.median, seconds.values())
    print(
        f"threads {threads:.0f} s, one worker {one:.0f} s, two {two:.0f} s: {one / two:.2f} times "
        f"as fast as one, and {two / threads:.2f} times the threads' time"
    )


def _on_cluster(record):
    return sum(s["seconds"] for s in record["stages"] if s["name"] in ("start", "reconstruct"))


def slabs(folder):
    """Wide voxels give it the fan of the 2,000³ scan too, and so as many neighbours for a slab.

    It then needs over 100 iterations on any number of workers, and is stopped after 10.
    """
    with dask_workers(8) as client:
        where = "--set", "recon.slabs=64", "--scheduler", client.scheduler.address
        for wide_mm, flags in (1, []), (32, ["--set", "recon.iterations=10"]):
            scan = simulated(folder / f"voxels-of-{wide_mm}-mm", "cone-10", 16, 512, 32, wide_mm)
            (_, one), (_, many) = run(scan, "one", *flags), run(scan, "many", *flags, *where)
            print(f"{worst_slice_hu(one, many):.4f} HU rms in the worst slice", flush=True)


def kills(folder):
    scan, random = simulated(folder, "cone-10", 128), np.random.default_rng(0)
    choices = {"settings": ["recon.iterations=8"], "store": folder / "kills", "redo": "start"}
    with dask_workers(2) as client:
        choices |= {"scheduler": client.scheduler.address, "prefect": False}
        warm(folder, "cone-10", "--scheduler", client.scheduler.address)
        whole = flows.run(scan, **choices)
        image, stages_s = whole.artifacts["reconstruct"].read("image"), _on_cluster(whole.record)
        for after_s in random.uniform(0, 0.9 * stages_s, 5):
            client.wait_for_workers(2)  # its nanny starts a dead worker again
            victim = int(random.choice(list(client.run(os.getpid).values())))
            (killer := threading.Timer(after_s, os.kill, (victim, signal.SIGKILL))).start()
            again = flows.run(scan, **choices)
            killer.join()
            apart_hu = abs(again.artifacts["reconstruct"].read("image") - image).max() / 2e-5
            print(
                f"killed at {after_s:.1f} of {stages_s:.1f} s: {_on_cluster(again.record):.1f} "
                f"s, {apart_hu:.2g} HU apart at the most,",
                again.record["warnings"],
                flush=True,
            )


if __name__ == "__main__":
    os.environ["SINOFLOW_PREFECT"] = "off"
    parts = {part.__name__: part for part in (capped, longer, huge, workers, slabs, kills)}
    parts[sys.argv[2]](Path(sys.argv[1]).absolute(), *sys.argv[3:])
