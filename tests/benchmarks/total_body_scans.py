"""Write a large time-of-flight scan, whose true activity is known, in minutes.

python -m tests.benchmarks.total_body_scans FOLDER vision|uexplorer [--events N]

A centred cylinder looks the same under each of the scanner's symmetries. So it is traced for a
small part of the scan, and each coincidence is used once under every symmetry, with a fresh time
blur. Its noise has those symmetries too. The spheres' extra activity is traced for the whole scan,
and the randoms and delayeds are drawn from the singles.
"""

import argparse
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.formats.events import Events, write_events
from sinoflow.pipeline.formats.nifti import write_nifti
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.simulate.events import DELAYED, LABELS, RANDOM, Simulator, Traced
from sinoflow.pipeline.pet.simulate.motion import placement
from sinoflow.pipeline.pet.simulate.world import shape_rows, source_activities_bq
from sinoflow.pipeline.quality.phantom import voxelise
from sinoflow.pipeline.spec.load import SIMULATED, write_tables
from sinoflow.pipeline.spec.pet import Simulation
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.spec.shapes import Shape

WATER_PER_MM, CONTRAST = 0.0096, 4
BATCH_DECAYS, PILOT_DECAYS = 4_000_000, 2_000_000


class Phantom(NamedTuple):
    """A water cylinder with hot spheres, and the cylinder that normalises its scan."""

    size_mm: tuple[float, float]
    """The diameter and the length."""
    bq_per_ml: float
    spheres_mm: Sequence[tuple[float, float, float, float]]
    """Each sphere's diameter, x, y and z."""
    known_size_mm: tuple[float, float]
    known_bq_per_ml: float
    window_ns: float
    grid: Grid


PHANTOMS = {
    "vision": Phantom(
        (300, 250),
        2400,
        [
            (10, 70, 0, 20),
            (13, 35, 61, 20),
            (17, -35, 61, 20),
            (22, -70, 0, 20),
            (28, -35, -61, 20),
            (37, 35, -61, 20),
        ],
        (320, 280),
        500,
        4.7,
        Grid((220, 220, 160), (1.65, 1.65, 1.64557)),
    ),
    "uexplorer": Phantom(
        (250, 1700),
        300,
        [
            (22, 50, 20, -700),
            (37, -40, 45, -380),
            (13, 60, -30, -60),
            (17, -55, -25, 40),
            (28, 20, -60, 330),
            (22, -30, 50, 640),
        ],
        (270, 1960),
        100,
        9.0,
        Grid((112, 112, 681), (2.85, 2.85, 2.85)),
    ),
}


def cylinder(size_mm: tuple[float, float], bq_per_ml: float) -> Shape:
    """Return a centred cylinder of water."""
    size = size_mm[0], size_mm[0], size_mm[1]
    return Shape(shape="cylinder", size_mm=size, mu_per_mm=WATER_PER_MM, bq_per_ml=bq_per_ml)


class Maker:
    """Scans on one preset of a centred cylinder and of what else lies in it."""

    def __init__(self, preset: str, window_ns: float, seed: int = 0) -> None:
        spec = ScannerSpec(preset=preset)
        self.simulator = Simulator(spec, Simulation(scatter=True, coincidence_window_ns=window_ns))
        assert self.simulator.timing
        self.timing, self.random = self.simulator.timing, np.random.default_rng(seed)
        (array,), (detector,) = spec.block_arrays, self.timing.scanner.detectors
        self.rings, self.per_ring = detector.numbers.shape
        self.turns, self.per_block = array.blocks[0], array.crystals[0]
        self.copies = 4 * self.turns
        self.z_mm = np.repeat(detector.rings_mm, self.per_ring)
        most = spec.preset_data.get("max_ring_difference", np.inf)
        self.longest_mm = most * array.crystal_mm[1]

    def image_of(self, crystals: Array, symmetry: Array | int) -> Array:
        """Return the crystals' images under symmetries, which count from 0 to `copies`."""
        ring, column = np.divmod(crystals, self.per_ring)
        ring = np.where(symmetry & 1, self.rings - 1 - ring, ring)
        column = np.where(symmetry & 2, self.per_block - 1 - column, column)
        return ring * self.per_ring + (column + (symmetry >> 2) * self.per_block) % self.per_ring

    def traced(self, shapes: Sequence[Shape], duration_s: float) -> Traced:
        """Return what the scanner sees of the shapes in that time."""
        rows = shape_rows(shapes)
        mean_decays = source_activities_bq(rows) * duration_s
        batches = math.ceil(mean_decays.sum() / BATCH_DECAYS)
        pairs, further_mm, singles = [], [], np.zeros(len(self.z_mm))
        for _ in range(batches):
            decays = self.random.poisson(mean_decays / batches)
            part = self.simulator.trace(rows, placement(), decays, self.random)
            pairs.append(part.pairs)
            further_mm.append(part.further_mm)
            singles += part.singles
        return Traced(np.concatenate(pairs), np.concatenate(further_mm), singles)

    def near(self, pairs: Array) -> Array:
        """Return whether each pair is within the preset's ring difference."""
        return abs(self.z_mm[pairs[:, 0]] - self.z_mm[pairs[:, 1]]) <= self.longest_mm

    def randoms(self, singles: Array, duration_s: float, share: float = 1) -> Array:
        """Draw the (pair, 2) randoms of a share of the time in which the singles were counted."""
        mean = singles.sum() ** 2 * self.timing.window_ps * 1e-12 / (2 * duration_s)
        hits = self.random.multinomial(
            2 * self.random.poisson(mean * share), singles / singles.sum()
        )
        return self.random.permutation(np.repeat(np.arange(len(singles)), hits)).reshape(-1, 2)

    def duration_s(self, shapes: Sequence[Shape], prompts: float) -> float:
        """Return the time, to three digits, in which the shapes give about so many prompts."""
        pilot_s = PILOT_DECAYS / source_activities_bq(shape_rows(shapes)).sum()
        pairs, _, singles = self.traced(shapes, pilot_s)
        counted = self.near(pairs).sum() + self.near(self.randoms(singles, pilot_s)).sum()
        return float(f"{pilot_s * prompts / counted:.3g}")

    def chunks(
        self, body: Shape, spheres: Sequence[Shape], duration_s: float
    ) -> Iterator[tuple[Events, Array]]:
        """Yield a scan in order of time, with its events' indices in LABELS.

        There is one chunk for each symmetry. Each holds all the body's traced pairs, and each pair
        goes through the symmetries in an order of its own.
        """
        random, copies, crystals = self.random, self.copies, np.arange(len(self.z_mm))
        base = self.traced([body], duration_s / copies)
        singles = sum(base.singles[self.image_of(crystals, n)] for n in range(copies))
        extra = Traced(base.pairs[:0], base.further_mm[:0], 0 * singles)
        if spheres:
            extra = self.traced([body.model_copy(update={"bq_per_ml": 0}), *spheres], duration_s)
        singles = singles + extra.singles
        first = random.integers(copies, size=(len(base.pairs), 1))
        chunk_of = random.integers(copies, size=len(extra.pairs))
        for chunk in range(copies):
            copied, own = base.pairs.copy(), chunk_of == chunk
            copied[:, :2] = self.image_of(copied[:, :2], (first + chunk) % copies)
            parts = [np.concatenate([copied, extra.pairs[own]])]
            further_mm = np.append(base.further_mm, extra.further_mm[own])
            times = [self.timing.measured_ps(*parts[0].T[:2], further_mm, random)]
            for label in RANDOM, DELAYED:
                ends = self.randoms(singles, duration_s, 1 / copies)
                parts.append(np.column_stack([ends, np.full(len(ends), label)]).astype(np.int32))
                times.append(self.timing.unrelated_ps(len(ends), random))
            rows, tof_ps = np.concatenate(parts), np.concatenate(times)
            kept = random.permutation(np.flatnonzero(self.near(rows) & self.timing.accepts(tof_ps)))
            a, b, labels = rows[kept].T
            time_ms = (chunk + np.sort(random.random(len(kept)))) * 1000 * duration_s / copies
            yield Events(a, b, time_ms, labels == DELAYED, tof_ps=tof_ps[kept]), labels

    def write(
        self, path: Path, body: Shape, spheres: Sequence[Shape], prompts: float
    ) -> dict[str, object]:
        """Write a scan of about so many prompts, and return its duration and its counts."""
        duration_s = self.duration_s([body, *spheres], prompts)
        counts = np.zeros(len(LABELS), np.int64)

        def counted() -> Iterator[Events]:
            for events, labels in self.chunks(body, spheres, duration_s):
                counts[:] += np.bincount(labels, minlength=len(LABELS))
                yield events

        write_events(path, counted())
        by_label = dict(zip(LABELS, counts.tolist(), strict=True))
        return {"duration_s": duration_s, "counts": {"SS": by_label}}


def write_scan(folder: Path, preset: str, prompts: float, known_prompts: float) -> dict:
    """Write the scan's folder, and return what its truth.json holds."""
    phantom = PHANTOMS[preset]
    maker, grid = Maker(preset, phantom.window_ns), phantom.grid
    body = cylinder(phantom.size_mm, phantom.bq_per_ml)
    known = cylinder(phantom.known_size_mm, phantom.known_bq_per_ml)
    extra_bq_per_ml = (CONTRAST - 1) * phantom.bq_per_ml
    spheres = [
        Shape(shape="ellipsoid", size_mm=(mm,) * 3, centre_mm=centre_mm, bq_per_ml=extra_bq_per_ml)
        for mm, *centre_mm in phantom.spheres_mm
    ]
    folder.mkdir(parents=True, exist_ok=True)
    truth = maker.write(folder / "events.h5", body, spheres, prompts)
    truth["normalisation"] = maker.write(folder / "norm.h5", known, (), known_prompts)
    truth["shapes"] = [s.model_dump(mode="json", exclude_unset=True) for s in (body, *spheres)]
    (folder / "truth.json").write_text(json.dumps(truth))
    write_nifti(folder / "truth.nii", voxelise([body, *spheres], grid, "bq_per_ml"), grid, "Bq/mL")
    write_nifti(folder / "mu.nii", voxelise(body, grid, "mu_per_mm"), grid, "1/mm")
    scan = {
        "format": 1,
        "modality": "pet",
        "data": {"events": "events.h5", "mu_map": "mu.nii"}
        | ScannerSpec(preset=preset).preset_data,
        "normalisation": {
            "events": "norm.h5",
            "shapes": [known.model_dump(mode="json", exclude_unset=True)],
        },
        "scanner": {"preset": preset},
        "image": {"size": list(grid.size), "voxel_mm": list(grid.voxel_mm)},
    }
    write_tables(scan, folder / "scan.toml", SIMULATED)
    return truth


def main() -> None:
    """Write the scan that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("preset", choices=PHANTOMS)
    parser.add_argument("--events", type=float, default=1e8, help="the scan's prompts")
    parser.add_argument("--norm-events", type=float, default=4e7, help="the normalisation's")
    given = parser.parse_args()
    print(write_scan(given.folder, given.preset, given.events, given.norm_events))


if __name__ == "__main__":
    main()
