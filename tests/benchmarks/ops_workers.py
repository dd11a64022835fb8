"""Memory in each worker process, and bytes moved in an iteration, as a helical scan grows.

python -m tests.benchmarks.ops_workers FOLDER [WORKERS]...

Each worker gets one slab and four turns of the scan. Memory is the peak of NumPy's and Python's
allocations during the run, above those of a worker that has only loaded the kernels.
"""

import sys
import tracemalloc
from pathlib import Path

import psutil

from sinoflow import flows
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.workloads import WORKLOADS
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.solve.model import Space
from tests.flows import rig

TURNS, VIEWS, FEED_MM, SLICE_MM = 4, 240, 24, 2


def scan_for(folder, workers):
    length_mm = workers * TURNS * FEED_MM
    return rig.simulate(
        folder,
        f"simulation={{views={workers * TURNS * VIEWS}, rows=16, channels=128, rays=1}}",
        f"image={{size=[96, 96, {length_mm // SLICE_MM}], voxel_mm=[0.9, 0.9, {SLICE_MM}]}}",
        "geometry.channel_mm=1.5",
        "geometry.row_mm=3",
        f"geometry.angle_step_deg={360 / VIEWS}",
        f"geometry.feed_mm_per_turn={FEED_MM}",
        f"geometry.first_z_mm={-length_mm / 2}",
        "recon.subsets=4",
    )


def moved(client):
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def measure(folder, workers):
    scan = scan_for(folder, workers)
    with rig.dask_workers(workers) as client:

        def run(iterations):
            before = moved(client)
            flows.run(
                scan,
                store=folder / "store",
                settings=[f"recon.iterations={iterations}"],
                until="reconstruct",
                redo="start",
                scheduler=client.scheduler.address,
                prefect=False,
            )
            return moved(client) - before

        run(1)
        client.run(tracemalloc.start)
        short = run(1)
        peaks = [peak / 1e6 for _, peak in client.run(tracemalloc.get_traced_memory).values()]
        client.run(tracemalloc.stop)
        long = run(3)
        resident = client.run(lambda: psutil.Process().memory_info().rss).values()
    data_mb = 4 * workers * TURNS * VIEWS * 16 * 128 / 1e6
    print(
        f"{workers} workers, sinogram {data_mb:.0f} MB: peak {min(peaks):.1f} to {max(peaks):.1f}"
        f" MB a worker (resident {max(resident) / 1e6:.0f} MB),"
        f" {(long - short) / 2e6:.2f} MB moved in an iteration"
    )


def predict(machines):
    """What the plan of the thesis's scan sends between machines, forward and back."""
    geometry, grid = WORKLOADS["helical"]
    model = CtModel(geometry, Space(Cluster(), grid, machines), radius_mm=250)
    (blocks,), (plan,) = model.block_views, model._plans
    rows = sum(
        len(share.in_slab) * (share.rows.stop - share.rows.start)
        for share in plan.shares
        if share.slab != model._owner[blocks[share.block][0]]
    )
    total_mb = 2 * 4 * rows * geometry.channels / 1e6
    print(f"thesis on {machines}: {total_mb:.0f} MB of projections move in an iteration")


if __name__ == "__main__":
    predict(8)
    predict(64)
    for count in map(int, sys.argv[2:] or (2, 8)):
        measure(Path(sys.argv[1]).absolute() / str(count), count)
