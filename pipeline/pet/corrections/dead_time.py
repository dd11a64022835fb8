"""The share of its photons that each block counts, from the rates of the singles that it counted.

A block is blind for a time τ after each photon. At a true rate n it counts m = n exp(−nτ) if it is
paralysable, and else m = n / (1 + nτ) (Knoll 2010, eq. 4.24 and 4.27). A line's trues and scatter
fall by the product of m / n at its two ends. Its randoms are measured, so they hold the loss.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import lambertw

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.formats.signals import read_timed
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.clock.timeline import on_one_clock
from sinoflow.pipeline.pet.corrections.data_model import Timing
from sinoflow.pipeline.pet.corrections.randoms import Singles
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.reading import ScannerEvents
from sinoflow.pipeline.spec.pet_series import DeadTime

SHORTEST_STEP_S, MOST_STEPS = 0.1, 500
FEWEST_DELAYEDS = 1000  # of the steps that together give one rate
SHORTEST_TAU_NS = 15
LOW_SHARE = 0.5  # a block that counts less may be past the peak of its rate


@dataclass(frozen=True, eq=False)
class BlindBlocks:
    """The groups of crystals that go blind together: array by array, along z, and then around."""

    block_of: Array
    """The block of each crystal."""
    tau_s: Array
    """The dead time of each block."""
    paralysable: bool

    @classmethod
    def of(cls, dead_time: DeadTime, scanner: Scanner) -> "BlindBlocks":
        """Return the blocks of a scanner, or raise an InputError if the table does not suit it."""
        if scanner.real:
            real = cls.of(dead_time, scanner.real)
            block_of = np.empty(scanner.crystals, np.int64)
            block_of[scanner.merged_into] = real.block_of
            if (block_of[scanner.merged_into] != real.block_of).any():
                raise InputError(
                    f"dead_time.crystals: scanner.merge = {list(scanner.detectors[0].merge)} does "
                    "not divide those groups. Give a scanner.merge that does."
                )
            return cls(block_of, real.tau_s, real.paralysable)
        arrays, taus_ns = len(scanner.detectors), np.atleast_1d(dead_time.tau_ns)
        if len(taus_ns) not in (1, arrays):
            raise InputError(
                f"dead_time.tau_ns: give one time, or one for each of {arrays} arrays."
            )
        block_of, tau_s = np.empty(scanner.crystals, np.int64), list[float]()
        for array, tau_ns in zip(scanner.detectors, np.resize(taus_ns, arrays), strict=True):
            if array.per_block == (1, 1) and not dead_time.crystals:
                raise InputError(
                    f"dead_time.crystals: '{array.name}' is not described in blocks. Give the "
                    "crystals that go blind together, as [around, along z]."
                )
            around, along = dead_time.crystals or array.per_block
            place = np.empty(len(array.layer_of), int)
            for layer in np.unique(array.layer_of):
                place[array.layer_of == layer] = (
                    np.arange(np.sum(array.layer_of == layer)) // around
                )
            own = np.arange(len(array.rings_mm))[:, None] // along * (place.max() + 1) + place
            block_of[array.numbers] = len(tau_s) + own
            tau_s += [1e-9 * tau_ns] * int(own.max() + 1)
        return cls(block_of, np.array(tau_s), dead_time.paralysable)

    def summed(self, per_crystal: Array) -> Array:
        """Return each block's sum of its crystals' values."""
        return np.bincount(self.block_of, per_crystal, len(self.tau_s))

    @property
    def most_load(self) -> float:
        """The largest mτ that a block can have."""
        return 1 / np.e if self.paralysable else 1.0

    def live_share(self, counted_per_s: Array) -> Array:
        """Return m / n for the blocks' counted rates m, which lie along the last axis."""
        load = np.minimum(counted_per_s * self.tau_s, 0.999 * self.most_load)
        return np.asarray(np.exp(lambertw(-load).real) if self.paralysable else 1 - load)


@dataclass(frozen=True, eq=False)
class Pace:
    """How fast a scan counted, in steps of time after its first event."""

    edges_s: Array
    net_per_s: Array
    """The prompts less the delayeds."""
    singles: Array
    """In an arbitrary unit: the root of the delayeds' rate."""

    @classmethod
    def of(
        cls, chunks: Iterable[Events], first_s: float, whole: Timing, is_swapped: bool
    ) -> "Pace":
        """Return the pace of a file's events. `first_s` and `whole` are from their `Tally`."""
        start_s, stop_s = whole.intervals_s[0][0], whole.intervals_s[-1][1]
        step_s = SHORTEST_STEP_S * np.ceil((stop_s - start_s) / SHORTEST_STEP_S / MOST_STEPS)
        edges_s = start_s + step_s * np.arange(np.ceil((stop_s - start_s) / step_s) + 1)

        def count(timed: Iterable[Events]) -> Array:
            counts = np.zeros(2 * len(edges_s) - 2)
            for chunk in timed:
                steps = (chunk.time_ms / 1000 - first_s - start_s) / step_s + 1e-6
                # The stamp of a tick that was counted only in part lies before the scan's start.
                used = ((steps >= 0) | (start_s == 0)) & (steps < (stop_s - start_s) / step_s)
                bins = 2 * steps[used].clip(0, len(edges_s) - 2).astype(int)
                counts += np.bincount(bins + (chunk.delayed[used] != is_swapped), None, len(counts))
            return counts

        counts, timeline = on_one_clock(chunks, count)
        # The events of one tick go together, so each step must start with a tick.
        ticks_ms = map(timeline.counted.next_tick_ms, np.round(1000 * (first_s + edges_s[1:-1]), 6))
        inner_s = (np.fromiter(ticks_ms, float) / 1000 - first_s).clip(max=stop_s)
        edges_s = np.concatenate([[start_s], inner_s, [stop_s]])
        has_length = np.diff(edges_s) > 1e-6
        edges_s = np.append(edges_s[:-1][has_length], stop_s)
        prompts, delayeds = counts.reshape(-1, 2)[has_length].T
        lengths_s = np.maximum(_overlaps_s(edges_s, whole), 1e-9)
        groups = max(delayeds.sum() // FEWEST_DELAYEDS, 1)
        group = ((np.cumsum(delayeds) - delayeds / 2) * groups / (delayeds.sum() + 1)).astype(int)
        rates = np.bincount(group, delayeds)[group] / np.bincount(group, lengths_s)[group]
        return cls(edges_s, (prompts / lengths_s - rates).clip(0), np.sqrt(rates))


def _overlaps_s(edges_s: Array, timing: Timing) -> Array:
    """Return how much of each step of time lies in a timing's intervals."""
    intervals_s = np.array(timing.intervals_s)
    so_far_s = np.cumsum(np.diff(intervals_s) * [0, 1])
    return np.diff(np.interp(edges_s, intervals_s.ravel(), so_far_s))


@dataclass(frozen=True, eq=False)
class Losses:
    """A scan's dead time, for all of it or for any of its frames."""

    blocks: BlindBlocks
    lines: dict[str, Lines]
    whole: Timing
    pace: Pace
    window_ns: float | None
    measured: Array | None
    """The singles a second as (step, block), or their sum as (step, 1), if they were recorded."""
    table: str = "data"

    @classmethod
    def of(
        cls,
        settings: DeadTime,
        scanner: Scanner,
        lines: dict[str, Lines],
        events: Source,
        singles: Source | None,
        tally: Mapping[str, Any],
        duration_s: float | None,
        table: str = "data",
    ) -> "Losses":
        """Return the losses of a scan whose keys are in `table`. It reads the events once more."""
        blocks, whole = BlindBlocks.of(settings, scanner), Timing.of(tally)
        if whole.duration_s:
            chunks = ScannerEvents(events, scanner)
            pace = Pace.of(chunks, tally["first_s"], whole, tally["is_swapped"])
            whole = whole._replace(duration_s=duration_s or whole.duration_s)
        elif duration_s:
            whole = Timing(0, duration_s, [[0, duration_s]])
            pace = Pace(np.array([0, duration_s]), np.ones(1), np.ones(1))
        else:
            raise InputError(f"dead_time: {events} has no times. Set {table}.duration_s.")
        middles_s = tally["first_s"] + (pace.edges_s[:-1] + pace.edges_s[1:]) / 2
        measured = _read_singles(singles, blocks, middles_s) if singles else None
        if measured is not None:
            _check_level(measured, 2 * pace.net_per_s.mean(), "the coincidences", table)
        return cls(blocks, lines, whole, pace, settings.coincidence_window_ns, measured, table)

    def live_shares(self, timing: Timing, randoms: Singles | None) -> Array:
        """Return each crystal's m / n, as a mean over the decays in some time.

        `randoms` is the fit to the delayeds of that time, if there are any.
        """
        if not timing.duration_s:
            return np.ones(len(self.blocks.block_of))
        lengths_s = _overlaps_s(self.pace.edges_s, timing)
        used = lengths_s > 0
        counted_per_s = self._singles_per_s(timing, randoms, lengths_s)[used]
        counts = (self.pace.net_per_s * lengths_s)[used] + 1e-9
        load = np.average(counted_per_s * self.blocks.tau_s, axis=0, weights=counts)
        if np.median(load) > self.blocks.most_load:
            raise InputError(
                f"dead_time.tau_ns: a block with that dead time cannot count the "
                f"{np.median(counted_per_s):,.0f} singles a second that {self.table} shows. Check "
                "that it is in ns, and check the singles' unit or coincidence_window_ns."
            )
        emitted = np.average(self.blocks.live_share(counted_per_s) ** -2, axis=0, weights=counts)
        return np.asarray(emitted[self.blocks.block_of] ** -0.5)

    def _singles_per_s(self, timing: Timing, randoms: Singles | None, lengths_s: Array) -> Array:
        """Return the rates that the blocks counted, as (step, block)."""
        rates = self._fitted_per_s(randoms, timing) if randoms else None
        if self.measured is not None:
            if rates is not None and self.window_ns and timing == self.whole:
                _check_level(self.measured, rates.sum(), "the delayeds", self.table)
            if self.measured.shape[1] > 1:
                return self.measured
            if rates is None or not rates.any():
                rates = np.ones(len(self.blocks.block_of))
            shares = self.blocks.summed(rates)
            return np.asarray(self.measured * shares / shares.sum())
        if rates is None:
            raise InputError(
                f"dead_time: {self.table}.events has no delayeds, from which the singles' rates "
                f"would follow. Give them as {self.table}.singles."
            )
        level = np.sqrt(np.average(self.pace.singles**2, weights=lengths_s)) or 1.0
        return np.outer(self.pace.singles / level, self.blocks.summed(rates))

    def _fitted_per_s(self, randoms: Singles, timing: Timing) -> Array:
        """Return each crystal's rms rate, for which a line has window × m × m randoms a second.

        The fit of the randoms leaves each array's level L open. Each type of arrays a and b gives
        log La + log Lb, and those equations are solved by least squares.
        """
        arrays = list(dict.fromkeys(end for own in self.lines.values() for end in (own.a, own.b)))
        means = [max(randoms.rates[array.numbers].mean(), 1e-300) for array in arrays]
        ends, logs = [], []
        for kind, own in self.lines.items():
            if window := randoms.windows[kind].max():
                times = np.array([(own.a is array) + (own.b is array) for array in arrays])
                product = window / (1e-9 * (self.window_ns or 1) * timing.duration_s)
                weight = np.sqrt(product * np.prod(means**times) * own.size)  # of its delayeds
                ends.append(weight * times)
                logs.append(weight * (np.log(product) + times @ np.log(means)))
        rates = np.zeros(len(randoms.rates))
        levels = np.exp(np.linalg.lstsq(ends, logs)[0]) if logs else np.zeros(len(arrays))
        for array, mean, level in zip(arrays, means, levels, strict=True):
            rates[array.numbers] = randoms.rates[array.numbers] / mean * level
        return rates


def _read_singles(source: Source, blocks: BlindBlocks, time_s: Array) -> Array:
    """Return a table's singles a second at times on the events' clock, as `Losses.measured`."""
    own_s, rates = read_timed(source)
    if rates.shape[1] not in (1, len(blocks.tau_s)) or rates.min() < 0:
        raise InputError(
            f"singles: {source} has {rates.shape[1]} columns beside its times. Give the singles a "
            f"second of the whole scanner, or of each of its {len(blocks.tau_s):,} blocks."
        )
    margin_s = 1.5 * np.diff(own_s).max() + 0.02 * np.ptp(time_s)
    is_in_ms = 700 * np.ptp(time_s) < np.ptp(own_s) < 1500 * np.ptp(time_s)
    if own_s[0] - margin_s > time_s[0] or own_s[-1] + margin_s < time_s[-1] or is_in_ms:
        raise InputError(
            f"singles: {source} is on another clock than the events: it runs from {own_s[0]:.10g} "
            f"to {own_s[-1]:.10g} s, and they from {time_s[0]:.10g} to {time_s[-1]:.10g} s. Give "
            "its times in seconds on their clock."
        )
    return np.stack([np.interp(time_s, own_s, column) for column in rates.T], axis=1)


def _check_level(measured: Array, needed_per_s: float, evidence: str, table: str) -> None:
    """Raise an InputError if the recorded singles are far too few for the events."""
    if (found_per_s := measured.sum(axis=1).mean()) < needed_per_s / 2:
        raise InputError(
            f"{table}.singles: they are {found_per_s:,.0f} a second, but {evidence} need at least "
            f"{needed_per_s:,.0f}. Give counts a second, not thousands, and in one column the sum "
            "of all blocks, not their mean."
        )


def lost_share(live_shares: Array, fan_sums: Array) -> float:
    """Return the share of the coincidences that were lost, given each crystal's counts."""
    return 1 - float(np.average(live_shares, weights=fan_sums)) ** 2


def about_losses(shares: Array, settings: DeadTime) -> list[str]:
    """Return a warning if the dead time is too short to be one, or costs too much to be trusted."""
    if (tau_ns := float(np.max(settings.tau_ns))) < SHORTEST_TAU_NS:
        return [
            f"dead_time.tau_ns: {tau_ns:g} ns is shorter than the light of most crystals lasts, so "
            "next to nothing is corrected. If it is in µs, multiply it by 1,000."
        ]
    if (least := float(np.percentile(shares, 5))) >= LOW_SHARE:
        return []
    doubt = (
        ", and a block past the peak of its rate looks like one before it" * settings.paralysable
    )
    return [
        f"dead_time: some blocks count only {least:.0%} of their photons. The correction is then "
        f"very sensitive to tau_ns{doubt}. Check it with a decaying source, or use less activity."
    ]
