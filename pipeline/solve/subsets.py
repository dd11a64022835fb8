"""The order in which subsets are visited, and how they are merged into fewer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from sinoflow.pipeline.parallel.blocks import Blocks, Division
from sinoflow.pipeline.solve.model import Patch, Space, SystemModel
from sinoflow.pipeline.solve.pointwise import add

GOLDEN_SECTION = (5**0.5 - 1) / 2


def spread_order(subsets: int) -> list[int]:
    """Return the subsets in an order in which each lies far in angle from those just before it."""
    return [int(n) for n in np.argsort(np.argsort(np.arange(subsets) * GOLDEN_SECTION % 1))]


def merged(data: Sequence[Blocks], count: int) -> list[Blocks]:
    """Return the data in `count` subsets. Subset n holds the old ones n, n + count, and so on."""
    return [_joined(data[n::count]) for n in range(count)]


def _joined(data: Sequence[Blocks]) -> Blocks:
    return Blocks(data[0].cluster, tuple(part for blocks in data for part in blocks.parts))


@dataclass(frozen=True)
class MergedModel:
    """A system model whose subsets are those of another, merged as `merged` does it."""

    model: SystemModel
    subsets: int

    @property
    def space(self) -> Space:
        """The other model's grid and slabs."""
        return self.model.space

    def forward(self, image: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return the projections of the subset's members, one after the other."""
        return _joined([self.model.forward(image, n, patch) for n in self._members(subset)])

    def back(self, data: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return the sum of the members' back projections."""
        members = self._members(subset)
        counts = (len(self.model.division(n).lengths) for n in members)
        spans = pairwise(accumulate(counts, initial=0))
        return add(
            self.model.back(replace(data, parts=data.parts[start:stop]), n, patch)
            for n, (start, stop) in zip(members, spans, strict=True)
        )

    def division(self, subset: int) -> Division:
        """Return the members' blocks, one after the other."""
        members = [self.model.division(n) for n in self._members(subset)]
        lengths = tuple(length for own in members for length in own.lengths)
        return Division(members[0].axis, lengths, tuple(h for own in members for h in own.homes))

    def view_count(self, subset: int) -> int:
        """Return the members' views together."""
        return sum(map(self.model.view_count, self._members(subset)))

    def _members(self, subset: int) -> range:
        return range(subset, self.model.subsets, self.subsets)
