"""Where the object is, and how dense or active."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.solve.pointwise import total


@dataclass(frozen=True)
class Body:
    """The object, as the guide image shows it."""

    guide: Blocks  # on the first grid alone
    level: float  # its typical value
    wanted: Blocks  # for each slab, (1, 1, z): whether the slice counts

    @classmethod
    def of(cls, guide: Blocks, wanted: Blocks) -> "Body":
        """The level is the geometric mean weighted by mass, which neither air nor metal sways."""
        mass = total(lambda x, counts: np.maximum(x, 0) * counts, guide, wanted)
        if mass <= 0:
            return cls(guide, 1.0, wanted)
        return cls(guide, float(np.exp(total(_mass_times_log, guide, wanted) / mass)), wanted)

    @property
    def edge(self) -> float:
        """The value above which a voxel is part of the body."""
        return self.level / 3

    def where(self, formula: Callable[..., Any]) -> tuple[Any, ...]:
        """A formula that is 0 outside the body, followed by its first arguments."""
        edge = self.edge

        def inside(guide: Array, wanted: Array, *args: Any) -> Array:
            return np.asarray(((guide > edge) & wanted) * formula(*args))

        return inside, self.guide, self.wanted

    @cached_property
    def voxels(self) -> float:
        return total(*self.where(lambda: True))

    def mean(self, formula: Callable[..., Array], *args: Any) -> float:
        """The mean of formula(*args) over the body."""
        return total(*self.where(formula), *args) / max(self.voxels, 1)


def _mass_times_log(guide: Array, wanted: Array) -> Array:
    return np.asarray(wanted * np.maximum(guide, 0) * np.log(np.maximum(guide, 1e-30)))
