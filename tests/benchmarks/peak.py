"""Each projector's share of one core's peak: python -m tests.benchmarks.peak

It counts the multiply-adds of the sums along the beams and of PET's axial kernels. Working out the
weights, padding and CT's step from slices to rows take time, but count for nothing.
"""

import time

import numpy as np
from numba import njit

from sinoflow.pipeline.ct.projector.views import view_groups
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


def ct_work(workload):
    """A voxel lies in one beam, and in one more for each beam's edge that crosses its width.

    The turns of a helix share those sums.
    """
    geometry, grid = WORKLOADS[workload]
    places, taps = grid.axis_mm(0) + 1j * grid.axis_mm(1)[:, None], 0
    edges = np.arange(geometry.channels + 1) - 0.5
    firsts = np.unique(view_groups(geometry), return_index=True)[1]
    for turn in np.exp(-1j * np.radians(geometry.angles_deg[firsts])):
        if geometry.beam == "parallel":
            source, across = -1e9j, geometry.across_mm(edges) / 1e9
        else:
            source, across = -1j * geometry.source_to_axis_mm, np.tan(geometry.fan_rad(edges))
        rays = places - source / turn
        half_mm = grid.voxel_mm[0] / 2 * np.where(abs(rays.imag) > abs(rays.real), 1, 1j)
        sides = ((rays + side * half_mm) * turn for side in (-1, 1))
        a, b = (np.searchsorted(across, side.real / side.imag) for side in sides)
        is_seen = (np.maximum(a, b) > 0) & (np.minimum(a, b) < len(edges))
        taps += (1 + abs(a - b))[is_seen].sum()
    return taps * grid.size[2]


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
        for name in *(name for name, own in WORKLOADS.items() if not own[0].is_posed), "pet":
            times = (
                pet.time_projectors(Cluster(1))
                if name == "pet"
                else time_projectors(name, Cluster(1))
            )
            work = pet_work() if name == "pet" else ct_work(name)
            shares = (f"{work / times[key] / peak:.1%}" for key in ("forward_s", "back_s"))
            print(f"| {name} | {work / 1e9:.1f} |", " | ".join(shares), "|", times, flush=True)
