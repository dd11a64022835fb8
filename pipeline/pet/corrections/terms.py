"""One type's data model, prompts ~ Poisson(factors × projection + randoms + scatter) (eq. 6.1)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.corrections.efficiency import Efficiency
from sinoflow.pipeline.pet.corrections.randoms import Singles
from sinoflow.pipeline.pet.corrections.scatter import scatter_on_lines
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.projector.choice import Projector

#: Gives (view, slot, plane) for an array of views, from memory or from the store.
Sinogram = Callable[[Array], Array]


@dataclass(frozen=True)
class Decay:
    duration_s: float | None = None
    half_life_s: float | None = None
    positron_fraction: float = 1

    def exposure(self, start_s: float, duration_s: float) -> float:
        """Photon pairs from one mm³ that holds 1 Bq/mL at the first event."""
        live_s = self.duration_s or duration_s or 1.0
        return live_s * self.remaining(start_s, live_s) * self.positron_fraction / 1000

    def remaining(self, start_s: float, duration_s: float) -> float:
        """The mean activity over a time window, as a share of that at the first event."""
        if not self.half_life_s:
            return 1.0
        rate = math.log(2) / self.half_life_s
        return math.exp(-rate * start_s) * -math.expm1(-rate * duration_s) / (rate * duration_s)


class Block(NamedTuple):
    """Some pairs' data, each (pair, plane). Masked lines are 0 in all of them."""

    pairs: Array
    counts: Array
    factors: Array
    randoms: Array | None
    scatter: Array | None
    efficiency: Array


@dataclass(frozen=True, eq=False)
class Terms:
    scanner: Scanner
    projector: Projector
    prompts: Sinogram
    efficiency: Efficiency
    exposure: float = 1.0
    attenuation: Sinogram | None = None
    randoms: Singles | Sinogram | None = None
    scatter: Array | None = None
    """The scaled table between nodes, in counts."""
    direct: Sinogram | None = None
    """Direct normalisation's factor for each ring pair, beside the components."""
    balance: float = 1.0
    """The type's efficiency, where it was fitted to the scan itself."""
    outer: Projector | None = None
    """The projector of a coarse grid around the first one."""

    @property
    def lines(self) -> Lines:
        return self.projector.lines

    @property
    def projectors(self) -> list[Projector]:
        """One for each grid."""
        return [self.projector, self.outer] if self.outer else [self.projector]

    @property
    def has_background(self) -> bool:
        return self.randoms is not None or self.scatter is not None

    def block(self, views: Array, crossing_only: bool = True) -> Block:
        lines = self.lines
        pairs, places = lines.pairs_in(views), np.flatnonzero(lines.filled(views))
        if crossing_only:
            crossing = np.any([each.crosses(pairs) for each in self.projectors], axis=0)
            pairs, places = pairs[crossing], places[crossing]

        def rows(sinogram: Sinogram) -> Array:
            stored = sinogram(views)
            return stored.reshape(-1, stored.shape[2])[places].astype(np.float32, copy=False)

        efficiency = self.efficiency.of_lines(lines, pairs)
        if self.direct:
            efficiency *= rows(self.direct).take(np.lexsort(lines.rings.T[::-1]).argsort(), axis=1)
        factors = self.projector.factors(pairs)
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
        if self.scatter is not None:
            scatter = lines.summed(
                scatter_on_lines(self.scanner, lines, self.scatter, pairs) * efficiency
            )
        efficiency = lines.summed(efficiency)
        if not efficiency.all():
            for values in (counts,) if randoms is None else (counts, randoms):
                values *= efficiency > 0
        return Block(pairs, counts, factors, randoms, scatter, efficiency)
