"""A simulated scan as list mode: coincidences in order of time, with randoms and delayeds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.formats.nuclides import NUCLIDES
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.pet.corrections.dead_time import BlindBlocks
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.positrons import sigmas_mm
from sinoflow.pipeline.pet.simulate.motion import placement, time_slices
from sinoflow.pipeline.pet.simulate.photons import trace_pairs
from sinoflow.pipeline.pet.simulate.timing import BLUR_STREAM, Timing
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
from sinoflow.pipeline.spec.pet_series import DeadTime
from sinoflow.pipeline.spec.shapes import Shape

LABELS = ("unscattered", "object_scatter", "hardware_scatter", "random", "delayed")
RANDOM, DELAYED = 3, 4
SLICE_DECAYS = 1_000_000
MOST_DECAYS = 1e12
SLICES_A_SWING, LEAST_RATED_SLICES = 96, 16  # within a slice nothing moves, and the rates hold


class Traced(NamedTuple):
    """What the scanner sees of some decays, without dead time, randoms or a coincidence window."""

    pairs: Array
    """Each coincidence's two crystals and its index in LABELS, as (coincidence, 3)."""
    further_mm: Array
    """The path of the photon to its first crystal, less that of the other."""
    singles: Array
    """An estimate of the photons that each crystal reports."""


class Simulator:
    """One scanner, with efficiencies that stay the same from scan to scan."""

    def __init__(
        self, scanner: ScannerSpec, settings: Simulation, dead_time: DeadTime | None = None
    ) -> None:
        self.settings = settings = settings.on(scanner)
        self.timing = Timing.of(scanner, settings)
        self.hardware, labels = build_hardware(scanner)
        self.efficiencies = draw_efficiencies(self.hardware, labels, settings)
        self.blocks = dead_time and BlindBlocks.of(dead_time, build_scanner(scanner).unmerged)
        self.singles: dict[tuple[int, int], Array] = {}
        """With dead time, by run and slice: its middle in s, and each block's singles a second."""

    def scan(
        self,
        shapes: Sequence[Shape],
        duration_s: float,
        run: int = 0,
        progress: Progress = silent,
        start_s: float = 0,
        bed_mm: float = 0,
        is_still: bool = False,
    ) -> Iterator[tuple[Events, Array]]:
        """Yield chunks of events in order of time, each with its events' indices in LABELS.

        The random numbers depend on the seed and `run` alone, and not on the number of cores. The
        shapes have their activity at the time 0, and their z = `bed_mm` at the scanner's z = 0.
        """
        rows, settings = shape_rows(shapes), self.settings
        decays = source_activities_bq(rows).sum() * duration_s
        if not 1 <= decays <= MOST_DECAYS:
            raise InputError(
                f"shapes: bq_per_ml and duration_s give {decays:.3g} decays. Aim for 1e6 to 1e9."
            )
        count, swings = int(decays // SLICE_DECAYS) + 1, any(settings.swing_mm) and not is_still
        if swings:
            count = max(count, math.ceil(SLICES_A_SWING * duration_s / settings.swing_period_s))
        if self.blocks:
            count = max(count, LEAST_RATED_SLICES)
        poses = () if is_still else settings.poses
        slices = time_slices(start_s, duration_s, count, poses)

        def timed_slice(index: int) -> tuple[Events, Array]:
            moved, (first_s, length_s) = rows.copy(), slices[index]
            middle_s = first_s + length_s / 2
            if not poses:
                swing = self.swing(middle_s) if swings else 0
                moved[:, 1:4] += swing * np.array(settings.swing_mm) - (0, 0, bed_mm)
            placed = placement(poses, middle_s, bed_mm if poses else 0)
            return self._slice(moved, placed, first_s, length_s, run, index)

        for first in range(0, len(slices), 2 * cores()):
            progress(first, len(slices), "tracing photons")
            yield from spread(
                timed_slice, [(n,) for n in range(first, min(first + 2 * cores(), len(slices)))]
            )

    def swing(self, time_s: float | Array) -> Array:
        """Return where the shapes are in their swing, from −½ to ½."""
        return np.asarray(np.sin(2 * np.pi * time_s / self.settings.swing_period_s) / 2)

    def trace(
        self, shapes: Array, placed: Array, decays: Array, random: np.random.Generator
    ) -> Traced:
        """Follow so many photon pairs from each of `shape_rows`, which have the given placement."""
        settings, nuclide = self.settings, NUCLIDES.get(self.settings.nuclide or "")
        low, high = np.array(settings.energy_window_kev) / 511
        physics = (
            settings.scatter,
            low,
            high,
            settings.energy_resolution / 2.3548,
            self.efficiencies,
        )
        blurs = (
            sigmas_mm(nuclide.name) if nuclide else np.empty(0),
            np.radians(0.5) / 2.3548 * settings.acolinearity,
        )
        state = random.integers(2**63, size=1).astype(np.uint64)
        halves = np.zeros(len(self.efficiencies), np.int64)
        found, further_mm = np.empty((decays.sum(), 3), np.int32), np.empty(decays.sum())
        world = shapes, _body(shapes), placed, tuple(self.hardware)
        count = trace_pairs(decays, *world, physics, blurs, state, halves, found, further_mm)
        return Traced(found[:count].copy(), further_mm[:count].copy(), 2.0 * halves)

    def _slice(
        self, shapes: Array, placed: Array, start_s: float, length_s: float, run: int, index: int
    ) -> tuple[Events, Array]:
        """Return the events and labels of one time slice of the scan."""
        settings, nuclide = self.settings, NUCLIDES.get(self.settings.nuclide or "")
        random = np.random.default_rng([settings.seed, 1 + run, index])
        half_life_s = settings.half_life_s or (nuclide and nuclide.half_life_s)
        rate = np.log(2) / half_life_s if half_life_s else 1e-30
        decayed = -np.expm1(-rate * length_s)
        live_s = np.exp(-rate * start_s) * decayed / rate
        pairs_s = live_s * (nuclide.positron_fraction if nuclide else 1)
        decays = random.poisson(source_activities_bq(shapes) * pairs_s)
        pairs, further_mm, singles = self.trace(shapes, placed, decays, random)
        if blocks := self.blocks:
            load = blocks.summed(singles) / length_s * blocks.tau_s
            live = (np.exp(-load) if blocks.paralysable else 1 / (1 + load))[blocks.block_of]
            singles *= live
            counted = random.random(len(pairs)) < live[pairs[:, :2]].prod(axis=1)
            pairs, further_mm = pairs[counted], further_mm[counted]
            self.singles[run, index] = np.append(
                start_s + length_s / 2, blocks.summed(singles) / length_s
            )
        # Of N singles in a time T, N² w / 2T pairs fall within a window of full width w.
        mean_randoms = singles.sum() ** 2 * settings.coincidence_window_ns * 1e-9 / (2 * length_s)
        if mean_randoms > 20 * SLICE_DECAYS:
            raise InputError("shapes: randoms would swamp the scan. Lower bq_per_ml.")
        parts = [pairs]
        for label in (RANDOM, DELAYED) if mean_randoms else ():
            ends = random.choice(
                len(singles), (random.poisson(mean_randoms), 2), p=singles / singles.sum()
            )
            parts.append(np.column_stack([ends, np.full(len(ends), label)]).astype(np.int32))
        rows = np.concatenate(parts)
        order = random.permutation(len(rows))
        a, b, labels = np.ascontiguousarray(rows[order].T)
        time_s = start_s - np.log1p(-decayed * np.sort(random.random(len(a)))) / rate
        events, labels = Events(a, b, 1000 * time_s, labels == DELAYED), labels.astype(np.uint8)
        if not (timing := self.timing):
            return events, labels
        random = np.random.default_rng(
            np.random.SeedSequence(settings.seed, spawn_key=[BLUR_STREAM, run, index])
        )
        paired_ps = timing.measured_ps(pairs[:, 0], pairs[:, 1], further_mm, random)
        tof_ps = np.append(paired_ps, timing.unrelated_ps(len(rows) - len(pairs), random))[order]
        inside = timing.accepts(tof_ps)
        return replace(events, tof_ps=tof_ps)[inside], labels[inside]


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
