"""The `pet-tof` workload of `sinoflow bench`."""

import time

import numpy as np
from scipy.spatial import KDTree

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import recycling
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import using_cores
from sinoflow.pipeline.pet.geometry.scanner import Scanner, build_scanner
from sinoflow.pipeline.pet.listmode.projector import EventProjector
from sinoflow.pipeline.pet.listmode.records import RECORD, SortKeys, in_order
from sinoflow.pipeline.pet.listmode.rows import MM_PER_PS, Tubes, widest_mm
from sinoflow.pipeline.pet.listmode.stored import CHUNK_EVENTS, Chunk
from sinoflow.pipeline.pet.listmode.term import EventTerm
from sinoflow.pipeline.solve.blur import FWHM_PER_SIGMA
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec

GRID = Grid((300, 300, 132), (2, 2, 2))
EVENTS, FWHM_PS = 10_000_000, 210
SOURCE_MM = 150, 100  # the cylinder's radius, and half its length
SIGMA_MM = MM_PER_PS * FWHM_PS / FWHM_PER_SIGMA
PASSES = 3


def workload(count: int = EVENTS) -> tuple[Scanner, Array]:
    """Return a Biograph Vision, and the records of so many decays in a cylinder."""
    scanner = build_scanner(ScannerSpec(preset="vision"))
    ring, random, parts = scanner.detectors[0], np.random.default_rng(1), list[Array]()
    radius_mm, half_mm = ring.bore_mm + ring.crystal_mm[2] / 2, scanner.z_range_mm[1]
    columns = KDTree(ring.columns[:, :2])
    around = columns.query(radius_mm * _plane(np.exp(2j * np.pi * np.arange(8192) / 8192)))[1]
    while sum(map(len, parts)) < count:
        r, turn, height, angle, sine = random.random((5, 1 << 20))
        at, way = SOURCE_MM[0] * np.sqrt(r) * np.exp(2j * np.pi * turn), np.exp(1j * np.pi * angle)
        middle = -(at * way.conj()).real
        reach = middle + np.sqrt(radius_mm**2 - abs(at) ** 2 + middle**2) * np.array([[-1], [1]])
        slope = 0.32 * (2 * sine - 1)
        z_mm = SOURCE_MM[1] * (2 * height - 1) + slope * reach
        kept = (abs(z_mm) < half_mm).all(axis=0)
        turns = np.angle(at + way * reach)[:, kept] / (2 * np.pi)
        rings = ((z_mm[:, kept] + half_mm) / ring.crystal_mm[1]).astype(int)
        records = np.zeros(np.count_nonzero(kept), RECORD)
        records["a"], records["b"] = ring.numbers[rings, around[np.rint(8192 * turns).astype(int)]]
        toward_b_mm = -(middle * np.hypot(1, slope))[kept] + random.normal(
            0, SIGMA_MM, len(records)
        )
        records["tof_ps"] = toward_b_mm / MM_PER_PS
        parts.append(records)
    return scanner, np.concatenate(parts)[:count]


def _plane(places: Array) -> Array:
    return np.stack([places.real, places.imag], axis=1)


def time_pass(cluster: Cluster, count: int = EVENTS) -> dict[str, float]:
    """Return the seconds for one pass of EM over all events: forward, divide, and back.

    It is the best of a few after a warm-up, through the data term that reconstructions use. The
    events are sorted beforehand, and are in memory.
    """
    scanner, records = workload(count)
    with using_cores(cluster.cores):
        records = records[in_order(SortKeys(scanner)(records, MM_PER_PS * records["tof_ps"]))[0]]
        tubes = Tubes(scanner, "SS")
        rows = tubes.rows(records["a"], records["b"], MM_PER_PS * records["tof_ps"], SIGMA_MM)
    parts = np.split(rows, range(CHUNK_EVENTS, count, CHUNK_EVENTS))
    chunks = [Chunk.of(own, np.full(len(own), 1e-3, np.float32)) for own in parts]
    space = Space(cluster, GRID)
    projector = EventProjector((GRID,), tubes.unit_mm, widest_mm(rows, tubes.unit_mm))
    term, image = EventTerm.of(space, projector, [chunks], space.full(1)), space.full(1)
    seconds = []
    with recycling():
        for _ in range(1 + PASSES):
            start = time.perf_counter()
            numerator, misfit = term.em_numerator(image, 0)
            cluster.wait(numerator.parts + misfit.parts)
            seconds.append(time.perf_counter() - start)
    return {"pass_s": min(seconds[1:]), "events": count, "events_per_s": count / min(seconds[1:])}
