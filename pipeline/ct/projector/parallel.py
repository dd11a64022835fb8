"""This module makes the tables of the parallel beam's kernels, and runs them on all cores."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.projector import parallel_kernels as kernels
from sinoflow.pipeline.ct.projector.parallel_kernels import LINE, SIDE, Layer, Room, Shadows
from sinoflow.pipeline.ct.projector.planes import row_shares
from sinoflow.pipeline.ct.projector.taps import Frame
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.simd import LANES, aligned_zeros, round_up
from sinoflow.pipeline.parallel.cores import cores, spread, spread_range

LAYER_SLICES = 32
RAYS_VALUES = 1 << 21  # that one thread holds. Each batch of them costs a pass over the image.


@dataclass(frozen=True, eq=False)
class ParallelPair:
    """The projectors of a parallel beam whose views all lie at one z.

    Columns are flat (y, x, z) and data (view, channel, row).
    """

    geometry: Geometry
    grid: Grid
    side = SIDE  # the most that a box may be wide

    def forward(self, columns: Array, frame: Frame, boxes: Array, data: Array) -> None:
        """Add the boxes' forward projection to `data`."""
        shadows, layers = self._shadows, self._layers

        def project(first: int, stop: int) -> None:
            room = self._room(stop - first)
            for layer in layers:
                kernels.forward(first, stop, columns, frame, boxes, shadows, layer, room, data)

        spread_range(project, len(data))

    def back(self, columns: Array, frame: Frame, boxes: Array, data: Array, by_depth: bool) -> None:
        """Overwrite the boxes' columns with the back projection. Parallel rays have no depth."""
        assert not by_depth
        if sum(layer.size for layer in self._layers) < frame[3] or not len(data):
            columns.fill(0)
        shadows, layers, threads = self._shadows, self._layers, cores()
        # Threads that share a layer each resample its rays, so as few do as keeps all busy.
        teams = math.gcd(threads, sum(layer.size == layers[0].size for layer in layers))
        members = threads // teams

        def project(team: int, member: int) -> None:
            room, share = self._room(len(data)), boxes[member::members].copy()
            for layer in layers[team::teams] if len(share) else ():
                kernels.back(columns, frame, share, shadows, layer, room, data)

        spread(project, [divmod(thread, members) for thread in range(threads)])

    @cached_property
    def _shadows(self) -> Shadows:
        geometry, grid = self.geometry, self.grid
        angles_rad, (x_mm, y_mm, _) = np.radians(geometry.angles_deg), grid.voxel_mm
        cos, sin = (part(angles_rad) / geometry.channel_mm for part in (np.cos, np.sin))
        width = np.maximum(abs(cos) * x_mm, abs(sin) * y_mm)
        taps = max(math.ceil(width.max() - 1e-7), 1) + 1
        centre = cos * grid.axis_mm(0)[0] + sin * grid.axis_mm(1)[0]
        start = centre - width / 2 - geometry.across_mm(-0.5) / geometry.channel_mm + taps
        path_mm = x_mm * y_mm / (width * geometry.channel_mm)
        return Shadows(start, cos * x_mm, sin * y_mm, width, path_mm, taps, geometry.channels)

    @cached_property
    def _layers(self) -> list[Layer]:
        """Return the layers that any row crosses."""
        slices, layers = self.grid.size[2], []
        for first in range(0, slices, LAYER_SLICES):
            count = min(LAYER_SLICES, slices - first)
            shares = row_shares(self.geometry, self.grid.part(2, first, first + count))
            vectors = round_up(count) // LANES
            if shares.any():
                layers.append(Layer(first, count, 4 if vectors == 3 else vectors, *_listed(shares)))
        return layers

    def _room(self, views: int) -> Room:
        shadows = self._shadows
        depth = max((layer.vectors for layer in self._layers), default=1) * LANES
        view_size = (shadows.channels + 2 * shadows.taps) * depth
        held = min(round_up(RAYS_VALUES // view_size + 1, kernels.VIEWS_AT_ONCE), views)
        return Room(
            aligned_zeros((held * view_size + depth,)),  # an odd last tap is read as a pair too
            aligned_zeros((SIDE * SIDE * depth,)),
            np.zeros(LINE, np.int32),
            aligned_zeros(((shadows.taps + 1) * LINE,)),
        )


def _listed(shares: Array) -> tuple[Array, Array, Array, int]:
    """Return the last four fields of a `Layer`, from its shares as (slice, row)."""
    slices, rows = np.nonzero(shares)
    order = np.lexsort((slices, rows - slices))
    breaks = (np.diff(slices[order]) != 1) | (np.diff(rows[order]) != 1)
    runs = np.split(order, np.flatnonzero(breaks) + 1)
    whole, rest = zip(*(np.split(run, [len(run) & -LANES]) for run in runs), strict=True)
    order = np.concatenate([*whole, *rest])
    rows, slices = rows[order].astype(np.uint64), slices[order].astype(np.uint64)
    return rows, slices, shares[slices, rows], sum(map(len, whole))
