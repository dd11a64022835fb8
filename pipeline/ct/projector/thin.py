"""This module makes the working memory of the kernels for a few slices, and runs them."""

from dataclasses import dataclass

from sinoflow.pipeline.ct.projector import thin_kernels as kernels
from sinoflow.pipeline.ct.projector.runs import beam_values, run_tables
from sinoflow.pipeline.ct.projector.taps import Beams, Frame
from sinoflow.pipeline.ct.projector.thin_kernels import PITCH, PLANE, SIDE, Room
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import aligned_zeros
from sinoflow.pipeline.parallel.cores import spread_range, spread_shares


@dataclass(frozen=True, eq=False)
class ThinPair:
    """The projectors of a fan or parallel beam whose views all lie at one z, for a few slices.

    Columns are flat (y, x, z) and data (view, channel, row). `beams` has a pose for each view.
    """

    beams: Beams
    shares: Array  # of each row's height in each slice, as (slice, row)
    side = SIDE  # the most that a box may be wide

    def forward(self, columns: Array, frame: Frame, boxes: Array, data: Array) -> None:
        """Add the boxes' forward projection to `data`."""

        def project(first: int, stop: int) -> None:
            tables = self.beams, self.shares, self._room()
            kernels.forward(
                first, stop, columns, frame, boxes, *tables, data.reshape(len(data), -1)
            )

        spread_range(project, len(data))

    def back(self, columns: Array, frame: Frame, boxes: Array, data: Array, by_depth: bool) -> None:
        """Overwrite the boxes' columns with the back projection of the data."""

        def project(share: Array) -> None:
            tables = self.beams, self.shares, self._room()
            kernels.back(columns, frame, share, *tables, data.reshape(len(data), -1), by_depth)

        spread_shares(project, boxes)

    def _room(self) -> Room:
        tile = aligned_zeros((2 * len(self.shares) * PLANE + 2 * PITCH,))
        by_voxel = (aligned_zeros((PITCH,)) for _ in range(2))
        return Room(tile, run_tables(self.beams, SIDE), beam_values(self.beams), *by_voxel)
