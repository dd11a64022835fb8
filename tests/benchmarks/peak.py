"""Each projector's share of one core's peak: python -m tests.benchmarks.peak

It counts the multiply-adds of the sums along the beams and of PET's axial kernels. Working out the
weights, padding and CT's step from slices to rows take time, but count for nothing.
"""

import time

import numpy as np
from numba import njit

from sinoflow.pipeline.ct.projector.slab import SlabProjector
from sinoflow.pipeline.ct.projector.taps import channels_across, collect, scratch_for, trace
from sinoflow.pipeline.ct.workloads import WORKLOADS, time_projectors
from sinoflow.pipeline.jit.simd import LANES, load, total
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import using_cores
from sinoflow.pipeline.pet import workload as pet
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings, build_projector, field_support

STEPS = 10**8


@njit
def _chains(seeds):
    """Ten chains of multiply-adds, which is enough to hide their latency."""
    a, b, c, d, e = load(seeds, 0), load(seeds, 1), load(seeds, 2), load(seeds, 3), load(seeds, 4)
    f, g, h, i, j = load(seeds, 5), load(seeds, 6), load(seeds, 7), load(seeds, 8), load(seeds, 9)
    k = load(seeds, 10)
    for _ in range(STEPS):
        a, b, c, d, e = a * k + k, b * k + k, c * k + k, d * k + k, e * k + k
        f, g, h, i, j = f * k + k, g * k + k, h * k + k, i * k + k, j * k + k
    return total(a + b + c + d + e + f + g + h + i + j)


def peak_per_s():
    seeds, times_s = np.linspace(0.1, 0.9, 32, dtype=np.float32), []
    for _ in range(4):
        began = time.perf_counter()
        _chains(seeds)
        times_s.append(time.perf_counter() - began)
    return 10 * LANES * STEPS / min(times_s)


@njit
def _count(beams, seen, boxes, work):
    count = 0
    for row in boxes:
        box = row[0], row[1], row[2], row[3]
        for group in range(len(beams.poses)):
            low, high = channels_across(beams, group, box)
            for channel in range(low, high):
                taps, first, last = trace(beams, group, channel, box, False, work)[:3]
                count += collect(work, beams.side, taps, first, last) * seen[group]
    return count


def ct_work(workload):
    projector = SlabProjector.whole(*WORKLOADS[workload])
    stacked, frame, boxes = projector._layout(None)
    beams, rows = projector._stacked_tables if stacked else projector.tables
    seen = np.diff(rows.group_slices.clip(0, frame[3]))[:, 0]
    return _count(beams, seen, boxes, scratch_for(beams.side, 1))


def pet_work():
    scanner, lines = pet.workload()
    made = build_projector(
        lines, pet.GRID, field_support(scanner, pet.GRID, None), ProjectorSettings()
    )
    entries = np.ptp(made.tubes.starts, axis=1)[made.tubes.tube_of].sum(dtype=np.int64)
    crossed = np.diff(made._reach).clip(0).sum() / (made.tubes.starts.shape[1] - 1)
    return entries * pet.GRID.size[2] + crossed * len(made.taps.cells)


if __name__ == "__main__":
    peak = peak_per_s()
    print(f"peak: {peak / 1e9:.0f} billion multiply-adds a second")
    with using_cores(1):
        for name in *WORKLOADS, "pet":
            times = (
                pet.time_projectors(Cluster(1))
                if name == "pet"
                else time_projectors(name, Cluster(1))
            )
            work = pet_work() if name == "pet" else ct_work(name)
            shares = (f"{work / times[key] / peak:.1%}" for key in ("forward_s", "back_s"))
            print(f"| {name} | {work / 1e9:.1f} |", " | ".join(shares), "|", times, flush=True)
