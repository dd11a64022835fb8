"""Looks at the rays that count next to nothing, as those behind metal do."""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.ct.preprocess.corrected import CorrectedViews
from sinoflow.pipeline.grid import Array

DARKEST_VIEWS, EVEN_VIEWS = 24, 16
FEWEST_RAYS = 4


@dataclass(frozen=True)
class Starvation:
    """What a few views show of the starved rays."""

    electronic_variance: float  # in photons². Only that noise takes a count below 0.
    opaque_share: float  # of the views, in which some rays counted no more than noise

    @classmethod
    def of(cls, views: CorrectedViews, darkness: Array) -> "Starvation":
        """Read the views of the greatest `darkness`, and some that are spread over the scan."""
        measured = np.flatnonzero(views.corrector.output > 0)
        darkest = measured[np.argsort(darkness[measured])[-DARKEST_VIEWS:]]
        even = np.unique(measured[np.linspace(0, len(measured) - 1, EVEN_VIEWS).astype(int)])
        squares, count, least = 0.0, 0, {}
        for view in np.union1d(darkest, even).tolist():
            (counts,) = views.read(["counts"], np.array([view]), slice(0, views.geometry.rows))
            counts = np.where(views.corrector.bad.any() & (counts == 0), np.nan, counts).ravel()
            negative = counts[counts < 0]
            squares, count = squares + np.square(negative, dtype=float).sum(), count + negative.size
            least[view] = np.partition(counts, FEWEST_RAYS - 1)[FEWEST_RAYS - 1]
        variance = float(squares / count) if count >= FEWEST_RAYS else 0.0
        is_opaque = [least[view] < 0.5 + np.sqrt(variance) for view in even.tolist()]
        return cls(variance, float(np.mean(is_opaque)))

    @property
    def is_opaque(self) -> bool:
        """Whether something is opaque from most directions."""
        return self.opaque_share > 0.5

    @property
    def warnings(self) -> list[str]:
        """A warning if something is opaque."""
        return [
            f"In {self.opaque_share:.0%} of the views no photon passes the densest part. So its "
            "own value is not measured, and may be far off. A higher voltage or dose cures it."
        ] * self.is_opaque
