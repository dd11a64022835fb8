"""The views of a raw scan, which are corrected and set upright whenever they are read."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.preprocess.corrector import Corrector
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.grid import Array


@dataclass(frozen=True)
class CorrectedViews:
    """A corrector with the framing of its frames. `geometry` is that of the upright views."""

    corrector: Corrector
    framing: Framing
    geometry: Geometry

    def read(self, names: Sequence[str], views: Array, rows: slice) -> list[Array]:
        """Read as a `Sinogram` does. A ray's value does not depend on what is read with it."""
        first, stop = self._frame_rows(rows)
        arrays = self.corrector.arrays(views, slice(first, stop), "scatter" in names)
        if "factors" in names:
            arrays["factors"] = self.corrector.weights(views, slice(first, stop))
        framing = self.framing.starting_at(first, rows.start)
        band = self.geometry.cropped((rows.start, rows.stop), (0, self.geometry.channels))
        return [framing.upright(arrays[name], band).transpose(0, 2, 1) for name in names]

    def _frame_rows(self, rows: slice) -> tuple[int, int]:
        """Return the range of the frames' rows that some upright rows cross."""
        if not self.framing.tilt_deg:
            return rows.start, rows.stop
        low, high = self.framing.source_rows(self.geometry, (rows.start, rows.stop))
        count = len(self.corrector.blank)
        return int(np.clip(low - 1, 0, count - 1)), int(np.clip(high + 1, 1, count))
