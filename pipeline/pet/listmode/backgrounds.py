"""Each event's randoms and scatter over its line's factor, which the sinograms' data model gives.

The crystals' efficiencies cancel in the scatter's ratio, and nearly so in that of the randoms. So
the ratio of merged crystals serves for each of their real ones.
"""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.scatter_times import ScatterTimes
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.sorting import BinFinder
from sinoflow.pipeline.progress import Progress, silent


@dataclass(frozen=True, eq=False)
class Backgrounds:
    """One type's ratios, in the unit of a line integral of the activity over mm."""

    scanner: Scanner
    finder: BinFinder
    ratios: Array
    """The randoms' and the scatter's of each bin, as (bin, 2). They are NaN on a masked line."""
    times: ScatterTimes | None = None

    @classmethod
    def of(
        cls, data_model: DataModel, times: ScatterTimes | None, progress: Progress = silent
    ) -> "Backgrounds":
        """Return the ratios of a data model, whose scatter is spread in time as `times` says."""
        lines = data_model.lines
        ratios = np.empty((lines.views, lines.radial_bins, lines.planes, 2), np.float32)

        def fill(views: Array) -> None:
            progress(views[0], lines.views, f"the background of {lines.kind}")
            block = data_model.block(views, crossing_only=False)
            factors = data_model.integral_factors(block)
            inverse = np.divide(1, factors, np.full_like(factors, np.nan), where=factors > 0)
            own = ratios[views[0] : views[-1] + 1]
            for n, values in enumerate((block.randoms, block.scatter)):
                own[..., n][lines.has_pair(views)] = inverse * (0 if values is None else values)

        spread(fill, [(views,) for views in lines.view_blocks(parts=cores())])
        finder = BinFinder(data_model.scanner, {lines.kind: lines})
        return cls(data_model.scanner, finder, ratios.reshape(-1, 2), times)

    def of_lines(self, crystal_a: Array, crystal_b: Array) -> Array:
        """Return the (event, 2) ratios of events between real crystals, over all times."""
        into = self.scanner.merged_into
        return self.ratios.take(self.finder.between(into[crystal_a], into[crystal_b]), axis=0)

    def scatter_density(self, crystal_a: Array, crystal_b: Array, toward_b_mm: Array) -> Array:
        """Return the share of each line's scatter that lies in 1 mm about the given place."""
        if not self.times:
            return np.zeros(len(crystal_a), np.float32)
        into = self.scanner.merged_into
        return self.times(into[crystal_a], into[crystal_b], toward_b_mm)
