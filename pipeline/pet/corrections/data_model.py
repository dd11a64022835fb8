"""The statistical model of one type's data (Keesing 2009, eq. 6.1 and 6.2).

prompts d ~ Poisson(factors × projection of λ + randoms r̄ + scatter s̄)
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.corrections.efficiency import Efficiency
from sinoflow.pipeline.pet.corrections.randoms import Singles
from sinoflow.pipeline.pet.corrections.scatter import scatter_on_lines
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.projector.choice import Projector, path_ratios

#: A function that returns some views as (view, radial bin, plane), from memory or from the store.
Sinogram = Callable[[Array], Array]


class Timing(NamedTuple):
    """When a scan counted, as the keys of the same names in its `Tally` say."""

    start_s: float
    duration_s: float
    intervals_s: Sequence[Sequence[float]] = ()

    @classmethod
    def of(cls, tally: Mapping[str, Any]) -> "Timing":
        """Return the timing in a tally. One of release 0.1.0 has no intervals."""
        return cls(tally["start_s"], tally["duration_s"], tally.get("intervals_s") or ())


@dataclass(frozen=True)
class Decay:
    """What turns activity into a number of decays. `duration_s` overrides that of the events."""

    duration_s: float | None = None
    half_life_s: float | None = None
    positron_fraction: float = 1

    def exposure(self, timing: Timing) -> float:
        """Return the photon pairs from 1 mm³ while the scan counted, for 1 Bq/mL at its start."""
        return self._live_s(timing) * self.remaining(timing) * self.positron_fraction / 1000

    def remaining(self, timing: Timing) -> float:
        """Return the mean activity while the scan counted, over that at its first event."""
        if not self.half_life_s:
            return 1.0
        rate, (starts_s, lengths_s) = math.log(2) / self.half_life_s, self._stretches_s(timing)
        decayed = np.exp(-rate * starts_s) * -np.expm1(-rate * lengths_s)
        return float(decayed.sum() / (rate * lengths_s.sum()))

    def mean_time_s(self, timing: Timing) -> float:
        """Return the middle of the time in which the scan counted, after its first event."""
        starts_s, lengths_s = self._stretches_s(timing)
        return float(np.average(starts_s + lengths_s / 2, weights=lengths_s))

    def _live_s(self, timing: Timing) -> float:
        return self.duration_s or timing.duration_s or 1.0

    def _stretches_s(self, timing: Timing) -> tuple[Array, Array]:
        """Return the start and the length of each stretch between pauses."""
        if len(timing.intervals_s) < 2:
            return np.array([timing.start_s]), np.array([self._live_s(timing)])
        starts_s, stops_s = np.array(timing.intervals_s).T
        return starts_s, stops_s - starts_s


class DataBlock(NamedTuple):
    """The data and the model of some pairs, each as (pair, plane). Masked lines are 0 in all.

    `counts` holds the prompts, and `randoms` and `scatter` their means in counts. `factors` turns a
    projection into mean trues, and `efficiency` is the part of it that applies to scatter too.
    """

    pairs: Array
    counts: Array
    factors: Array
    randoms: Array | None
    scatter: Array | None
    efficiency: Array


@dataclass(frozen=True, eq=False)
class DataModel:
    """One type's prompts and every term of their mean. A term that is None is left out."""

    scanner: Scanner
    projector: Projector
    prompts: Sinogram
    efficiency: Efficiency
    exposure: float = 1.0
    """The photon pairs from 1 mm³ at unit activity, as `Decay.exposure` gives them."""
    attenuation: Sinogram | None = None
    randoms: Singles | Sinogram | None = None
    scatter: Array | Sinogram | None = None
    """The scaled scatter between nodes, or the mean scatter on each line, in counts."""
    direct: Sinogram | None = None
    """Direct normalisation's factor for each LOR, which multiplies the components."""
    balance: float = 1.0
    """The type's efficiency relative to SS, where that was fitted to the scan itself."""
    outer: Projector | None = None
    """The projector of a coarse grid around the first one."""
    weights: tuple[Sinogram, ...] = ()
    """Factors from another program's files, which multiply each line's efficiency."""
    multiplicative: Sinogram | None = None
    """What turns a line integral in mm into counts, in place of the geometric sensitivity."""

    @property
    def lines(self) -> Lines:
        """The type's lines of response."""
        return self.projector.lines

    @property
    def projectors(self) -> list[Projector]:
        """The projector of each grid."""
        return [self.projector, self.outer] if self.outer else [self.projector]

    @property
    def has_background(self) -> bool:
        """Whether the model has randoms or scatter."""
        return self.randoms is not None or self.scatter is not None

    def path_ratios(self, pairs: Array) -> Array:
        """Return a line integral in mm over the projector's value, as (pair, ring pair)."""
        return path_ratios(self.projector, pairs)

    def integral_factors(self, block: DataBlock) -> Array:
        """Return what turns a line integral in mm into mean trues, as (pair, plane)."""
        return np.asarray(block.factors / self.lines.averaged(self.path_ratios(block.pairs)))

    def block(self, views: Array, crossing_only: bool = True) -> DataBlock:
        """Return some views' data and model. `crossing_only` omits pairs that miss the image."""
        lines = self.lines
        pairs, places = lines.pairs_in(views), np.flatnonzero(lines.has_pair(views))
        if crossing_only:
            crossing = np.any([each.crosses(pairs) for each in self.projectors], axis=0)
            pairs, places = pairs[crossing], places[crossing]

        def rows(sinogram: Sinogram) -> Array:
            stored = sinogram(views)
            return stored.reshape(-1, stored.shape[2])[places].astype(np.float32, copy=False)

        direct = rows(self.direct) if self.direct else None
        efficiency = self.efficiency.of_lines(lines, pairs, direct)
        factors = self.projector.factors(pairs)
        for weights in self.weights:
            efficiency *= rows(weights).take(lines.plane_of, axis=1)
        if self.multiplicative:
            # As an efficiency relative to the ideal crystals', it serves our scatter too.
            ideal = lines.summed(factors / self.path_ratios(pairs))
            real = np.divide(
                rows(self.multiplicative), ideal, np.zeros_like(ideal), where=ideal > 0
            )
            efficiency *= real.take(lines.plane_of, axis=1)
        factors *= efficiency
        factors = lines.summed(factors)
        factors *= self.efficiency.of_pairs(lines, pairs)[:, None] * np.float32(
            self.exposure * self.balance
        )
        if self.attenuation:
            factors *= rows(self.attenuation)
        counts, randoms, scatter = rows(self.prompts), None, None
        if self.randoms:
            randoms = (
                self.randoms.randoms(lines, pairs)
                if isinstance(self.randoms, Singles)
                else rows(self.randoms)
            )
        if callable(self.scatter):
            scatter = rows(self.scatter)
        elif self.scatter is not None:
            scatter = lines.summed(
                scatter_on_lines(self.scanner, lines, self.scatter, pairs) * efficiency
            )
        efficiency = lines.summed(efficiency)
        if not efficiency.all():
            for values in counts, randoms, scatter:
                if values is not None:
                    values *= efficiency > 0
        return DataBlock(pairs, counts, factors, randoms, scatter, efficiency)


def share_of_lines(
    data_models: dict[str, DataModel], some: Sequence[str], kinds: Sequence[str]
) -> float:
    """Return the number of lines of the types `some`, over that of the types `kinds`."""
    part, whole = (
        sum(data_models[kind].lines.size for kind in chosen if kind in data_models)
        for chosen in (some, kinds)
    )
    return part / whole
