"""A simulation of `auto` on 1,500 views of 2,000 × 2,000, to 2,000³, on many machines.

    python -m tests.benchmarks.many_workers FOLDER [--workers 64] [--cores 2] [--iterations 4]

The solver, its graphs, the scheduler and the workers are the real ones. But a task only sleeps, for
the time that its calls were measured to take here and for its share of the store's bandwidth. Its
results only claim their size, and a transfer holds the links of both workers for as long as that
size would. docs/performance.md lists what this assumes.
"""

import argparse
import asyncio
import gc
import itertools
import json
import logging
import math
import multiprocessing
import subprocess
import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask
import distributed
import numpy as np

from sinoflow import flows
from sinoflow.pipeline import Geometry
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.memory import solving_demand
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.reconstruct import problem_of, resolved_recon
from sinoflow.pipeline.ct.sinogram import Sinogram
from sinoflow.pipeline.ct.stored import sinogram_of
from sinoflow.pipeline.jit.buffers import recycling
from sinoflow.pipeline.parallel import remote, worker
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import machine_cores
from sinoflow.pipeline.parallel.graph import Node
from sinoflow.pipeline.parallel.slabbing import slabbing_for
from sinoflow.pipeline.solve.algorithms import lalm
from sinoflow.pipeline.solve.checkpoint import Checkpoints
from sinoflow.pipeline.solve.driver import solve
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.pointwise import pointwise
from sinoflow.pipeline.solve.priors.penalty import Penalty
from sinoflow.pipeline.solve.priors.potentials import Elastic
from sinoflow.pipeline.spec.ct import CtRecon
from sinoflow.pipeline.store.store import Store

SIDE, VIEWS, HALF_CONE_DEG = 2000, 1500, 10
LINK_BYTES_PER_S, STORE_BYTES_PER_S, WORKER_BYTES = 1.25e9, 10e9, 64e9
RADIUS_MM = SIDE / 2 / math.tan(math.radians(HALF_CONE_DEG))
GEOMETRY = Geometry(
    "cone", np.arange(VIEWS) * 360 / VIEWS, SIDE, SIDE, 2, 2, RADIUS_MM, 2 * RADIUS_MM
)
GRID = GEOMETRY.field_grid()
HEIGHTS = 0, 0.25, 0.5, 0.75, 1  # of the timed slabs, from the image's middle to its top


def core_s(work):
    began = time.perf_counter()
    work()
    return (time.perf_counter() - began) * machine_cores()


def best_s(work):
    return min(core_s(work) for _ in range(4))


def projection_rates(thickness):
    """Each way's core-seconds for a voxel, by height: for a call, and for each of its views.

    The cases take turns, as a slow spell of the host would else pass for a slow slab.
    """
    space, cases, times = Space(Cluster(), GRID, SIDE // thickness), [], []
    for height, views in itertools.product(HEIGHTS, (2, 14)):
        whole = CtModel(GEOMETRY.select(np.arange(views) * 107 + 11), space, 1, SIDE / 2)
        cases.append(whole._plans[0].projectors[round((space.slab_count - 1) * (1 + height) / 2)]())
    for own in cases * 10:
        slab, data = (np.ones(s, np.float32) for s in (own.grid.columns_shape, own.data_shape))
        pair = core_s(partial(own.forward, slab)), core_s(partial(own.back, data))
        times.append(np.array(pair) / slab.size)
    few, many = np.reshape(times, (10, len(HEIGHTS), 2, 2)).min(axis=0).transpose(1, 2, 0)
    forward, back = np.stack([few - (many - few) / 6, (many - few) / 12], axis=-1).tolist()
    return {"forward": forward, "back": back}


def measured_rates(folder, thickness):
    """Core-seconds for each voxel or ray."""
    recon = resolved_recon(CtRecon(), GEOMETRY, False, False)
    with recycling():
        rates, space = projection_rates(thickness), Space(Cluster(), GRID.part(2, 0, thickness))
        image, voxels = space.full(1), math.prod(space.grid.size)
        prior = Penalty(space, Elastic(1.0), 1.0, image, 6)
        fused = lalm._update, (1.9, 0.5, 0.5, 0.5, 0.5, 0.0, 12.0, 1.0, 1.0), [image] * 6, (5, 3, 4)
        rates["update"] = best_s(lambda: prior.fused_with(*fused)) / voxels
        rates["pointwise"] = (
            best_s(lambda: pointwise(lambda a, b: a * b - a, image, image)) / voxels
        )
    return rates | {"read": reading_s(folder, thickness, recon)}


def reading_s(folder, thickness, recon):
    """The core-seconds to read, correct and weight a ray, in bands as wide as the scan's."""
    shape = 48, 6 * thickness, SIDE
    np.save(folder / "counts.npy", np.random.default_rng(0).poisson(3e4, shape).astype(np.uint16))
    (folder / "scan.toml").write_text(
        'format = 1\nmodality = "ct"\ndata = {counts = "counts.npy", flat = 50000}\n'
        'geometry = {beam = "parallel", channel_mm = 1, angle_step_deg = 3.75}\n'
    )
    run = flows.run(folder, store=folder / "store", until="calibrate", prefect=False)
    sinogram = sinogram_of(run.artifacts["calibrate"])
    space = Space(Cluster(), sinogram.geometry.field_grid(), 6)
    layout = Layout(space.grid, space.grid, None, SIDE / 2, False, (0, 48), (0, shape[1]))
    return best_s(lambda: problem_of(sinogram, layout, None, space, recon)) / math.prod(shape)


@dataclass(frozen=True)
class Claimed:
    """Stands for a float32 array."""

    shape: tuple

    @property
    def size(self):
        return math.prod(self.shape)

    def __sizeof__(self):
        return 4 * self.size


@dataclass(frozen=True)
class Sleeper:
    seconds: float
    values: list
    job: worker.WorkerTask  # which is sent along, as it would be

    def __call__(self, *_):
        time.sleep(self.seconds)
        return worker.Bundle(self.values)


class Simulated(remote.RemoteCluster):
    """Gives each fused task a sleep in place of its calls, and adds up what those would take."""

    def __init__(self, client, folder, rates, cores):
        super().__init__(client, folder=lambda: folder)
        self.rates, self.machine_cores, self.results, self.spent = rates, cores, {}, Counter()
        self.store_bytes_per_s = min(LINK_BYTES_PER_S, STORE_BYTES_PER_S / self.workers)

    def worker_bytes(self):
        return WORKER_BYTES

    def _job(self, task, cores, places):
        work_s = store_bytes = 0
        for node in task.nodes:
            args = [self.results[a.number] if isinstance(a, Node) else a for a in node.args]
            self.results[node.number], seconds, traffic = self._effect(node.function.__name__, args)
            work_s, store_bytes = work_s + seconds / self.machine_cores, store_bytes + traffic
        self.spent.update(work_s=work_s, store_bytes=store_bytes, tasks=1)
        values = [self.results[node.number] for node in task.outputs]
        seconds = work_s + store_bytes / self.store_bytes_per_s
        return Sleeper(seconds, values, super()._job(task, cores, places))

    def _effect(self, name, args):
        """A call's result, its core-seconds, and its traffic with the store in bytes."""
        rates, first = self.rates, next((a for a in args if isinstance(a, Claimed)), None)
        each_s = rates["pointwise"]
        match name:
            case "_project" | "_back_project":
                own, way = args[0](), "forward" if name == "_project" else "back"
                slab, data = Claimed(own.grid.columns_shape), Claimed(own.data_shape)
                height = abs(own.grid.centre_mm[2]) / (SIDE / 2)
                call_s, view_s = (np.interp(height, HEIGHTS, r) for r in np.transpose(rates[way]))
                seconds = slab.size * (call_s + view_s * data.shape[0]) + 2 * each_s * data.size
                return data if way == "forward" else slab, seconds, 0
            case "_take":
                piece = Claimed(np.broadcast_to(0, first.shape)[args[1][0], :, args[1][1]].shape)
                return piece, 2 * each_s * piece.size, 0
            case "_assemble":
                return Claimed(args[0]), each_s * sum(piece.size for piece in args[2:]), 0
            case "_read_blocks":
                (block,) = args[3]
                data = Claimed((len(block.views), args[2], block.rows.stop - block.rows.start))
                return [data] * args[1], rates["read"] * data.size, 2 * 2 * data.size
            case "_slab_fused":
                return [first] * 3, rates["update"] * first.size, 0
            case "_read_slab":
                slab = Claimed((*args[1], args[3] - args[2]))
                return slab, 0, 4 * slab.size
            case "_write":
                return (first.shape, None), 0, 4 * first.size
            case "_read":
                shape = args[0].value().attrs["pieces"][args[2][0][0]][0]
                return Claimed(tuple(shape)), 0, 4 * math.prod(shape)
            case "full":
                return Claimed(args[0]), each_s * math.prod(args[0]), 0
            case "asarray" | "_slices" | "take":
                return Claimed((SIDE, SIDE, 1)), 0, 0
            case "getitem":
                return args[0][args[1]], 0, 0
            case "in_chunks" | "_half_precision":
                return first, each_s * first.size, 0
            case "sum_in_chunks" | "_half_sum_of_squares":
                return 1.0, each_s * first.size, 0
            case "_slab_value":
                return 1.0, rates["update"] / 2 * first.size, 0
        raise NotImplementedError(name)


class LinkedWorker(distributed.Worker):
    """Each worker has one link in each direction, which carries one transfer at a time."""

    free_at = Counter()  # noqa: RUF012

    async def gather_dep(self, worker, to_gather, total_nbytes, **keys):
        links = ("to", self.address), ("from", worker)
        await asyncio.sleep(max(self._end_of(link, total_nbytes) for link in links) - time.time())
        return await super().gather_dep(worker, to_gather, total_nbytes, **keys)

    def _end_of(self, link, size_bytes):
        self.free_at["bytes"] += size_bytes / 2
        self.free_at[link] = max(time.time(), self.free_at[link]) + size_bytes / LINK_BYTES_PER_S
        return self.free_at[link]


def run_workers(file, count):
    async def work():
        keys = {"host": "127.0.0.1", "nthreads": 1, "memory_limit": 0, "dashboard_address": None}
        workers = [await LinkedWorker(scheduler_file=file, **keys) for _ in range(count)]
        await workers[0].finished()

    logging.disable(logging.WARNING)
    gc.disable()  # this and the watches concern the process, which all workers share here
    watches = {"admin.tick.interval": "2s", "admin.system-monitor.interval": "1h"}
    watches |= {"worker.profile.enabled": False, "worker.memory.monitor-interval": "1h"}
    with dask.config.set({f"distributed.{key}": value for key, value in watches.items()}):
        asyncio.run(work())


def simulate(client, folder, rates, options):
    cluster = Simulated(client, folder, rates, options.cores)
    recon = resolved_recon(CtRecon(iterations=options.iterations), GEOMETRY, False, False)
    layout = Layout(GRID, GRID, None, SIDE / 2, False, (0, VIEWS), (0, SIDE))
    space = Space(
        cluster, GRID, slabbing_for(cluster, solving_demand(GEOMETRY, layout, recon)).count
    )
    sinogram = Sinogram(GEOMETRY, None, np.ones((SIDE, SIDE), np.float32), typical_photons=1e4)
    marks = [(time.time(), 0, 0, 0)]

    def mark(name):
        one = list(cluster.threads)[:1]
        (moved,) = client.run(
            lambda dask_worker: dask_worker.free_at["bytes"], workers=one
        ).values()
        marks.append((time.time(), cluster.spent["work_s"], moved, cluster.spent["store_bytes"]))
        show(name, *np.subtract(marks[-1], marks[-2]))

    def show(name, wall_s, work_s, moved, stored):
        print(
            f"{name:<36}{wall_s:7.1f} s  efficiency {work_s / cluster.workers / wall_s:6.1%}  "
            f"moved {moved / 1e9:5.0f} GB  store {stored / 1e9:5.0f} GB",
            flush=True,
        )

    def progress(done, total, note=""):
        if note.startswith("iteration") and len(marks) == 1:
            mark("preparation")

    problem = problem_of(sinogram, layout, space.read(None), space, recon)
    checkpoints = Checkpoints(Store(folder / "store"), "0" * 24, afresh=True)
    solve(
        problem, recon, None, progress, checkpoints, lambda r: mark(f"to iteration {r.iterations}")
    )
    mark("the last checkpoint")
    show(f"all, in {len(space.slabs)} slabs", *np.subtract(marks[-1], marks[0]))


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=lambda text: Path(text).absolute())
    for name, default in ("workers", 64), ("cores", 2), ("iterations", 4):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "Sending large graph")
    folder, kept = options.folder, options.folder / f"rates-{options.workers}.json"
    if not kept.exists():
        folder.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps(measured_rates(folder, -(-SIDE // options.workers))))
    print(rates := json.loads(kept.read_text()), flush=True)
    (file := folder / "scheduler.json").unlink(missing_ok=True)
    where = "--host", "127.0.0.1", "--port", "0", "--dashboard-address", "127.0.0.1:0"
    command = sys.executable, "-m", "distributed.cli.dask_scheduler", "--scheduler-file", file
    scheduler = subprocess.Popen([*command, *where, "--no-dashboard"], stderr=subprocess.DEVNULL)
    workers = multiprocessing.get_context("spawn").Process(
        target=run_workers, args=(str(file), options.workers)
    )
    workers.start()
    try:
        with distributed.Client(scheduler_file=file, set_as_default=False) as client:
            client.wait_for_workers(options.workers)
            simulate(client, folder, rates, options)
    finally:
        workers.kill()
        scheduler.kill()


if __name__ == "__main__":
    from tests.benchmarks import many_workers  # so that the workers import these classes by name

    many_workers.main()
