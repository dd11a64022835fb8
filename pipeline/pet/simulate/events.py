"""A simulated scan as list mode: coincidences in order of time, with randoms and delayeds."""

from collections.abc import Iterator, Sequence

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.pet.simulate.photons import trace_pairs
from sinoflow.pipeline.pet.simulate.world import (
    SHAPE_MU,
    build_hardware,
    draw_efficiencies,
    shape_rows,
    source_activities_bq,
)
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.spec.pet import Simulation
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.spec.shapes import Shape

LABELS = ("unscattered", "object_scatter", "hardware_scatter", "random", "delayed")
RANDOM, DELAYED = 3, 4
SLICE_DECAYS = 1_000_000
MOST_DECAYS = 1e12


class Simulator:
    """One scanner, with efficiencies that stay the same from scan to scan."""

    def __init__(self, scanner: ScannerSpec, settings: Simulation) -> None:
        self.settings = settings
        self.hardware, labels = build_hardware(scanner)
        self.efficiencies = draw_efficiencies(self.hardware, labels, settings)

    def scan(
        self, shapes: Sequence[Shape], duration_s: float, run: int = 0, progress: Progress = silent
    ) -> Iterator[tuple[Events, Array]]:
        """Yield chunks of events in order of time, each with its events' indices in LABELS.

        The random numbers depend on the seed and `run` alone, and not on the number of cores.
        """
        rows = shape_rows(shapes)
        decays = source_activities_bq(rows).sum() * duration_s
        if not 1 <= decays <= MOST_DECAYS:
            raise InputError(
                f"shapes: bq_per_ml and duration_s give {decays:.3g} decays. Aim for 1e6 to 1e9."
            )
        count = int(decays // SLICE_DECAYS) + 1
        for first in range(0, count, 2 * cores()):
            progress(first, count, "tracing photons")
            slices = range(first, min(first + 2 * cores(), count))
            yield from spread(self._slice, [(rows, duration_s / count, run, n) for n in slices])

    def _slice(self, shapes: Array, length_s: float, run: int, index: int) -> tuple[Events, Array]:
        """Return the events and labels of one time slice of the scan."""
        settings = self.settings
        random = np.random.default_rng([settings.seed, 1 + run, index])
        rate = np.log(2) / settings.half_life_s if settings.half_life_s else 1e-30
        decayed = -np.expm1(-rate * length_s)
        live_s = np.exp(-rate * index * length_s) * decayed / rate
        decays = random.poisson(source_activities_bq(shapes) * live_s)
        low, high = np.array(settings.energy_window_kev) / 511
        physics = (
            settings.scatter,
            low,
            high,
            settings.energy_resolution / 2.3548,
            self.efficiencies,
        )
        state = random.integers(2**63, size=1).astype(np.uint64)
        singles, found = (
            np.zeros(len(self.efficiencies), np.int64),
            np.empty((decays.sum(), 3), np.int32),
        )
        count = trace_pairs(
            decays, shapes, _body(shapes), tuple(self.hardware), physics, state, singles, found
        )
        parts = [found[:count]]
        # Of N singles in a time T, N² w / 2T pairs fall within a window of full width w.
        mean_randoms = (
            (2.0 * singles.sum()) ** 2 * settings.coincidence_window_ns * 1e-9 / (2 * length_s)
        )
        if mean_randoms > 20 * SLICE_DECAYS:
            raise InputError("shapes: randoms would swamp the scan. Lower bq_per_ml.")
        for label in (RANDOM, DELAYED) if mean_randoms else ():
            pairs = random.choice(
                len(singles), (random.poisson(mean_randoms), 2), p=singles / singles.sum()
            )
            parts.append(np.column_stack([pairs, np.full(len(pairs), label)]).astype(np.int32))
        events = np.concatenate(parts)
        a, b, labels = np.ascontiguousarray(events[random.permutation(len(events))].T)
        time_s = index * length_s - np.log1p(-decayed * np.sort(random.random(len(a)))) / rate
        return Events(a, b, 1000 * time_s, labels == DELAYED), labels.astype(np.uint8)


def _body(shapes: Array) -> Array:
    """Return a box around all that attenuates, with an upper bound on μ in it."""
    solid = shapes[shapes[:, SHAPE_MU] > 0]
    if not len(solid):
        return np.zeros(16)
    cos, sin, half = abs(solid[:, 7]), abs(solid[:, 8]), solid[:, 4:7].T
    reach = np.stack(
        [cos * half[0] + sin * half[1], sin * half[0] + cos * half[1], half[2]], axis=1
    )
    low, high = (solid[:, 1:4] - reach).min(axis=0), (solid[:, 1:4] + reach).max(axis=0)
    return np.r_[(low + high) / 2, np.eye(3).ravel(), (high - low) / 2, solid[:, SHAPE_MU].sum()]
