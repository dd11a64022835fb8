"""A `PosedProjector` makes the tables of the kernels for posed views, and runs those."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.ct.projector.boxes import check_patch, check_shape
from sinoflow.pipeline.ct.projector.posed import sweep, warp
from sinoflow.pipeline.ct.projector.posed.faces import AXES, Faces, faces_of
from sinoflow.pipeline.ct.vectors.poses import Poses
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.buffers import full
from sinoflow.pipeline.parallel.cores import cores, ranges, spread, spread_range, spread_shares
from sinoflow.pipeline.solve.model import Patch

BATCH_CELLS = 1 << 22  # of the faces that share one pass over the image


class _Sweep(NamedTuple):
    """The voxels that are projected, and the faces across one axis."""

    origin: int
    steps: Array
    boxes: Array
    voxel_mm: Array
    faces: Faces


@dataclass(frozen=True, eq=False)
class PosedProjector:
    """The projector between one slab's (y, x, z) columns and (view, channel, row) data.

    `grid` is the slab, and `whole` the grid that it was cut from, so that it projects just as the
    whole would. Voxels wholly beyond `radius_mm` from the z axis may count as empty.
    """

    poses: Poses
    grid: Grid
    whole: Grid
    radius_mm: float = np.inf

    @property
    def data_shape(self) -> tuple[int, int, int]:
        """Return the data's shape, as (view, channel, row)."""
        return len(self.poses), self.poses.channels, self.poses.rows

    def forward(self, columns: Array, patch: Patch | None = None) -> Array:
        """Return the line integrals Ax of (y, x, z) columns in 1/mm, or of one patch's columns."""
        check_shape("image", columns, self._columns_shape(patch))
        image, data = (
            np.ascontiguousarray(columns, np.float32).reshape(-1),
            full(self.data_shape, 0),
        )

        def project(own: _Sweep, share: Faces) -> None:
            scratch, passes = sweep.scratch_for(share), warp.passes_for(share)
            for faces, starts, cells in _batches(share):
                sweep.forward(image, *own[:3], faces, starts, scratch, cells)
                warp.to_detector(cells, starts, faces, own.voxel_mm, passes, data)

        for own in self._sweeps(patch):
            # The faces of one view stay with one thread, as they add to the same pixels.
            views = np.unique(own.faces.views)
            shares = (np.isin(own.faces.views, views[a:b]) for a, b in ranges(len(views), cores()))
            spread(project, [(own, own.faces.some(share)) for share in shares])
        return data

    def back(self, data: Array, patch: Patch | None = None) -> Array:
        """Return Aᵀy as (y, x, z) columns."""
        check_shape("data", data, self.data_shape)
        data, columns = np.ascontiguousarray(data, np.float32), full(self._columns_shape(patch), 0)

        def resample(
            a: int, b: int, own: _Sweep, faces: Faces, starts: Array, cells: Array
        ) -> None:
            share = faces.some(slice(a, b))
            warp.from_detector(
                cells, starts[a:b], share, own.voxel_mm, warp.passes_for(share), data
            )

        def project(boxes: Array, own: _Sweep, faces: Faces, starts: Array, cells: Array) -> None:
            scratch = sweep.scratch_for(faces)
            sweep.back(columns.reshape(-1), *own[:2], boxes, faces, starts, scratch, cells)

        for own in self._sweeps(patch):
            for faces, starts, cells in _batches(own.faces):
                spread_range(resample, len(starts), own, faces, starts, cells)
                spread_shares(project, own.boxes, own, faces, starts, cells)
        return columns

    def _columns_shape(self, patch: Patch | None) -> tuple[int, ...]:
        return (*patch.shape, self.grid.size[2]) if patch else self.grid.columns_shape

    def _sweeps(self, patch: Patch | None) -> list[_Sweep]:
        if patch is None:
            return self._whole_sweeps
        check_patch(patch, self.grid)
        return self._made([(patch.x0, patch.x1), (patch.y0, patch.y1), (0, self.grid.size[2])])

    @cached_property
    def _whole_sweeps(self) -> list[_Sweep]:
        return self._made([(0, size) for size in self.grid.size])

    def _made(self, spans: list[tuple[int, int]]) -> list[_Sweep]:
        """Return a sweep for each axis that has faces, over the slab's voxels in these spans."""
        whole = self.whole
        lows_mm = np.array([[grid.low_edge_mm(a) for a in range(3)] for grid in (whole, self.grid)])
        box = spans + np.round(np.diff(lows_mm, axis=0) / whole.voxel_mm).astype(np.int64).T
        width, _, height = np.diff(box)[:, 0]
        steps, sweeps = np.array([height, width * height, 1]), []
        for axis, order in enumerate(map(list, AXES)):
            faces = faces_of(self.poses, whole, box, axis)
            if not len(faces.views):
                continue
            boxes = _tiles(box[order])
            edges_mm = boxes[:, np.argsort(order)[:2]] * np.c_[list(whole.voxel_mm[:2])]
            edges_mm += lows_mm[0, :2, None]
            nearest_mm = np.hypot(*np.clip(0, edges_mm[:, :, 0], edges_mm[:, :, 1]).T)
            boxes, voxel_mm = boxes[nearest_mm <= self.radius_mm], np.array(whole.voxel_mm, float)
            sweeps.append(
                _Sweep(int(-box[:, 0] @ steps), steps[order], boxes, voxel_mm[order], faces)
            )
        return sweeps


def _tiles(box: Array) -> Array:
    """Return a box of voxels cut into tiles, as (tile, axis, start or stop)."""
    cuts = [
        np.array(ranges(stop - start, -(-(stop - start) // side))) + start
        for (start, stop), side in zip(
            box, (sweep.PLANES, sweep.COLUMNS, sweep.HEIGHT), strict=True
        )
    ]
    # Tiles behind one another cast nearly the same shadow, so they follow one another.
    return np.ascontiguousarray(np.array(list(product(*cuts[::-1])), np.int64)[:, ::-1])


def _batches(faces: Faces) -> Iterator[tuple[Faces, Array, Array]]:
    """Yield some faces at a time, with where each one's cells start in an array of zeros."""
    ends = np.cumsum(faces.cells)
    for batch in np.unique(numbers := (ends - 1) // BATCH_CELLS):
        some = faces.some(numbers == batch)
        starts = np.cumsum(some.cells) - some.cells
        yield some, starts, full((int(some.cells.sum()),), 0)
