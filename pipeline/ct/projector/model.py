"""CT's system model projects as one task for each slab and subset (Keesing 2009, §3.3).

A subset's data come in blocks that lie beside the slabs: bands of rows on a circle, and runs of
views on a helix. A slab's task sees only the views and rows that cross it, and partial projections
are summed where slabs overlap, so no result depends on the slab count.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import pairwise

import numpy as np

from sinoflow.pipeline.ct.batches import as_index, in_batches
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.projector.boxes import farthest_mm, tile_boxes
from sinoflow.pipeline.ct.projector.columns import column_entries
from sinoflow.pipeline.ct.projector.posed.pair import PosedProjector
from sinoflow.pipeline.ct.projector.slab import Kernel, SlabProjector, knot_gap_mm
from sinoflow.pipeline.ct.projector.taps import SIDE
from sinoflow.pipeline.ct.projector.views import subset_views
from sinoflow.pipeline.ct.vectors.poses import box_of
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.blocks import Blocks, Division, make
from sinoflow.pipeline.parallel.cluster import Part
from sinoflow.pipeline.solve.model import Patch, Space

#: read(views, rows) gives one or more arrays of those rays, each as (view, channel, row).
RayReader = Callable[[Array, slice], Sequence[Array]]
_Place = tuple[slice | Array, slice]  # views and rows
_Projector = Callable[[], SlabProjector | PosedProjector]


@dataclass(frozen=True, eq=False)
class DataBlock:
    """The rays of one block of a subset's data."""

    views: Array
    rows: slice
    subset: int
    beside: int  # the slab that most of them cross

    @property
    def home(self) -> Hashable:
        """The label of the tasks that work on it."""
        return "data", self.subset, self.beside


@dataclass(frozen=True)
class _Overlap:
    """The rays that a slab's partial projection and a block of data have in common."""

    slab: int
    block: int
    in_slab: _Place
    in_block: _Place


@dataclass(frozen=True)
class _Plan:
    """The projectors of one subset, and how their results map onto its blocks of data."""

    projectors: list[_Projector]  # for each piece of the space
    overlaps: list[_Overlap]
    direct: bool  # one slab meets one block, whole


@dataclass(frozen=True, eq=False)
class CtModel:
    """The system matrix A of a CT scan, cut into ordered subsets and slabs.

    Images are in 1/mm, and blocks of data are (view, channel, row). Voxels beyond `radius_mm` from
    the axis may count as empty. With `whole_views`, no view is cut into bands.
    """

    geometry: Geometry
    space: Space
    subsets: int = 1
    radius_mm: float = np.inf
    kernel: Kernel = "auto"
    whole_views: bool = False

    @cached_property
    def blocks(self) -> list[list[DataBlock]]:
        """Return each subset's blocks."""
        geometry, slabs = self.geometry, self.space.slabs
        subsets = list(enumerate(subset_views(geometry, self.subsets)))
        borders_mm = np.array([self.space.grid.part(2, *own).low_edge_mm(2) for own in slabs[1:]])
        if self._is_in_bands:
            heights_mm = geometry.height_mm(np.arange(geometry.rows))
            at_axis_mm = geometry.z_mm.mean() + heights_mm * geometry.axis_row_mm / geometry.row_mm
            bands = _runs(np.searchsorted(borders_mm, at_axis_mm))
            return [[DataBlock(v, rows, n, slab) for slab, rows in bands] for n, v in subsets]
        owner = np.arange(geometry.views) * len(slabs) // geometry.views
        owner = np.searchsorted(borders_mm, geometry.z_mm) if geometry.is_helical else owner
        rows = slice(0, geometry.rows)
        return [
            [DataBlock(views[run], rows, n, slab) for slab, run in _runs(owner[views])]
            for n, views in subsets
        ]

    @property
    def _is_in_bands(self) -> bool:
        return not (self.geometry.is_helical or self.geometry.is_free or self.whole_views)

    def division(self, subset: int) -> Division:
        """Return how one subset's data are divided into blocks."""
        blocks, axis = self.blocks[subset], 2 * self._is_in_bands
        lengths = (self._shape(block)[axis] for block in blocks)
        return Division(axis, tuple(lengths), tuple(block.home for block in blocks))

    def view_count(self, subset: int) -> int:
        """Return the number of a subset's views."""
        return len(self._views(subset))

    def data(self, read: RayReader, count: int) -> list[list[Blocks]]:
        """Return each of the `count` arrays that `read` gives, as each subset's blocks.

        Blocks that are read together share a pass over the views, unless they are read lazily.
        """
        cluster, groups = self.space.cluster, defaultdict(list)
        for block in (block for own in self.blocks for block in own):
            groups[block if cluster.is_lazy else block.beside].append(block)
        shared, channels = cluster.share(read), self.geometry.channels
        calls = [(shared, count, channels, own) for own in groups.values()]
        loaded = cluster.read(_read_blocks, calls, [own[0].home for own in groups.values()])
        parts: dict[DataBlock, list[Part]] = {}
        for own, part in zip(groups.values(), loaded, strict=True):
            arrays = cluster.unpack(part, count * len(own))
            parts |= {block: arrays[n :: len(own)] for n, block in enumerate(own)}
        return [
            [Blocks(cluster, tuple(parts[block][n] for block in own)) for own in self.blocks]
            for n in range(count)
        ]

    def broadcast(self, values: Callable[[Array, slice], Array]) -> list[Blocks]:
        """Return values(views, rows) for each subset's blocks. They have an axis of length 1."""
        cluster, shared = self.space.cluster, self.space.cluster.share(values)
        subsets = []
        for own in self.blocks:
            calls, homes = [(shared, block) for block in own], [block.home for block in own]
            subsets.append(Blocks(cluster, tuple(cluster.read(_of_block, calls, homes))))
        return subsets

    def column(self, y: int, x: int) -> tuple[Array, Array, Array]:
        """Return `column_entries` at (y, x). The model must have one subset and one slab."""
        projector = self._plans[0].projectors[0]()
        assert isinstance(projector, SlabProjector), "posed views have no columns"
        return column_entries(projector, y, x)

    def split(self, data: Array) -> list[Blocks]:
        """Return (view, row, channel) data as each subset's blocks."""
        return self.data(lambda views, rows: [data[views, rows].transpose(0, 2, 1)], 1)[0]

    def join(self, data: Sequence[Blocks]) -> Array:
        """Return all subsets' blocks as one (view, row, channel) array."""
        joined = np.empty(self.geometry.shape, np.float32)
        for blocks, own in zip(data, self.blocks, strict=True):
            for values, block in zip(blocks.fetch(), own, strict=True):
                joined[block.views, block.rows] = values.transpose(0, 2, 1)
        return joined

    def forward(self, image: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return Ax for one subset. With a patch, the image holds only that patch's columns."""
        cluster, plan, pieces = self.space.cluster, self._plans[subset], self._pieces(patch)
        pairs, homes = zip(pieces, image.parts, strict=True), self.division(subset).homes
        projected = cluster.map(
            _project, [(plan.projectors[n], x, patch) for n, x in pairs], pieces
        )
        if plan.direct:
            return make(cluster, np.asarray, [(projected[0],)], homes)
        overlaps = [overlap for overlap in plan.overlaps if overlap.slab in pieces]
        cuts = cluster.cut(_take, [(projected[pieces.index(s.slab)], s.in_slab) for s in overlaps])
        calls = []
        for number, block in enumerate(self.blocks[subset]):
            own = [n for n, overlap in enumerate(overlaps) if overlap.block == number]
            places = [overlaps[n].in_block for n in own]
            calls.append((self._shape(block), places, *(cuts[n] for n in own)))
        return make(cluster, _assemble, calls, homes)

    def back(self, data: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return Aᵀy of one subset's data, as an image or as one patch of it."""
        cluster, plan, pieces = self.space.cluster, self._plans[subset], self._pieces(patch)
        if plan.direct:
            whole = plan.projectors[0], patch, None, data.parts[0]
            return make(cluster, _back_project, [whole], pieces)
        overlaps = [overlap for overlap in plan.overlaps if overlap.slab in pieces]
        cuts = cluster.cut(_take, [(data.parts[s.block], s.in_block) for s in overlaps])
        calls = []
        for piece in pieces:
            own = [n for n, overlap in enumerate(overlaps) if overlap.slab == piece]
            places = [overlaps[n].in_slab for n in own]
            calls.append((plan.projectors[piece], patch, places, *(cuts[n] for n in own)))
        return make(cluster, _back_project, calls, pieces)

    def _shape(self, block: DataBlock) -> tuple[int, int, int]:
        return len(block.views), self.geometry.channels, block.rows.stop - block.rows.start

    def _views(self, subset: int) -> Array:
        return np.unique(np.concatenate([block.views for block in self.blocks[subset]]))

    def _pieces(self, patch: Patch | None) -> range:
        count = len(self.space.slabs)
        if patch is None:
            return range(count * len(self.space.grids))
        return range(count, 2 * count) if patch.outer else range(count)

    @cached_property
    def _plans(self) -> list[_Plan]:
        return [self._plan(subset) for subset in range(self.subsets)]

    @cached_property
    def _reaches_mm(self) -> list[float]:
        """Return `reach_mm` of each grid, which is the same for all subsets."""
        gap_mm = knot_gap_mm(self.geometry, self.space.grid)
        return [reach_mm(self.geometry, own, self.radius_mm, gap_mm) for own in self.space.grids]

    def _plan(self, subset: int) -> _Plan:
        geometry, views, pieces = self.geometry, self._views(subset), self.space.pieces
        gap_mm = knot_gap_mm(geometry, self.space.grid)
        projectors: list[_Projector] = []
        overlaps = []
        for n, piece in enumerate(pieces):
            seen, rows = views, (0, geometry.rows)
            if len(pieces) > 1:
                radius_mm = self._reaches_mm[n // len(self.space.slabs)]
                seen, rows = rays_through(geometry, views, piece, radius_mm)
            part = geometry.select(seen).cropped(rows, (0, geometry.channels))
            made: _Projector = partial(
                SlabProjector, part, piece, gap_mm, self.radius_mm, self.kernel
            )
            if geometry.is_posed:
                whole = self.space.grids[n // len(self.space.slabs)]
                made = partial(PosedProjector, part.poses, piece, whole, self.radius_mm)
            # The tables of all slabs would outgrow a cap on the memory, and are quickly made.
            projectors.append(made if self.space.cluster.is_lazy else cache(made))
            for number, block in enumerate(self.blocks[subset]):
                if places := _in_common(seen, rows, block):
                    overlaps.append(_Overlap(n, number, *places))
        return _Plan(projectors, overlaps, len(pieces) == 1)


def reach_mm(geometry: Geometry, grid: Grid, radius_mm: float, gap_mm: float) -> float:
    """Return how far from the axis a knot can lie: beside a voxel of any box."""
    boxes = tile_boxes(grid, SIDE, Patch(0, grid.size[1], 0, grid.size[0]), radius_mm, np.inf)
    voxel_mm = max(*grid.voxel_mm[:2], geometry.axis_channel_mm)
    tile_mm = 1.5 * SIDE * max(grid.voxel_mm[:2])
    return float(farthest_mm(grid, boxes).max(initial=0) + min(gap_mm, tile_mm) + 3 * voxel_mm)


def _runs(labels: Array) -> list[tuple[int, slice]]:
    """Return the label and the range of each run of equal labels."""
    edges = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
    return [(int(labels[start]), slice(start, stop)) for start, stop in pairwise(edges)]


def _in_common(
    views: Array, rows: tuple[int, int], block: DataBlock
) -> tuple[_Place, _Place] | None:
    """Return where the rays that a slab shares with a block lie in each, or None if none."""
    low, high = max(rows[0], block.rows.start), min(rows[1], block.rows.stop)
    if low >= high or views[0] > block.views[-1] or views[-1] < block.views[0]:
        return None
    _, in_slab, in_block = np.intersect1d(views, block.views, True, return_indices=True)
    if not len(in_slab):
        return None
    return (
        (as_index(in_slab), slice(low - rows[0], high - rows[0])),
        (as_index(in_block), slice(low - block.rows.start, high - block.rows.start)),
    )


def rays_through(
    geometry: Geometry, views: Array, grid: Grid, radius_mm: float
) -> tuple[Array, tuple[int, int]]:
    """Return those of the views, and the range of rows, that cross a grid's slices.

    Rays count only within `radius_mm` of the axis. Where none crosses, one view and one row stand
    in, so that no array is empty. Posed views count where they cross the grid itself.
    """
    if geometry.is_posed:
        # The margins hold the reach of a voxel's cells, and of a pixel's footprint.
        shadows = geometry.poses.select(views).shadows(box_of(grid, 1)) + np.array([-2, 2])
        is_met = (shadows[:, :, 1] > 0) & (shadows[:, :, 0] < [geometry.channels, geometry.rows])
        if not len(heights := shadows[is_met.all(axis=1), 1].clip(0, geometry.rows)):
            return views[:1], (0, 1)
        return views[is_met.all(axis=1)], (int(heights.min()), int(np.ceil(heights.max())))
    bottom_mm = grid.low_edge_mm(2)
    top_mm = bottom_mm + grid.size[2] * grid.voxel_mm[2]

    def crosses(part: Geometry) -> Array:
        low_mm, high_mm = part.z_span_mm(radius_mm)
        slack_mm = 1e-6 * grid.voxel_mm[2]
        return np.asarray((high_mm > bottom_mm + slack_mm) & (low_mm < top_mm - slack_mm))

    seen = views[crosses(geometry.select(views))]
    if not len(seen):
        return views[:1], (0, 1)
    part, everything = geometry.select(seen), (0, geometry.channels)

    def first(count: int, reached: Callable[[int], bool]) -> int:
        return bisect_left(range(count), True, key=reached)

    start = first(part.rows, lambda r: bool(crosses(part.cropped((0, r + 1), everything)).any()))
    spare = first(
        part.rows,
        lambda r: bool(crosses(part.cropped((part.rows - r - 1, part.rows), everything)).any()),
    )
    return seen, (start, part.rows - spare)


def _read_blocks(
    read: RayReader, count: int, channels: int, blocks: list[DataBlock]
) -> list[Array]:
    """Return each array of each of some blocks in the same rows, read in the scan's order."""
    views, rows = np.sort(np.concatenate([block.views for block in blocks])), blocks[0].rows
    shape = channels, rows.stop - rows.start
    arrays = [[np.empty((len(b.views), *shape), np.float32) for b in blocks] for _ in range(count)]

    def fill(batch: slice) -> None:
        some = views[batch]
        for targets, values in zip(arrays, read(some, rows), strict=True):
            for target, block in zip(targets, blocks, strict=True):
                start, stop = np.searchsorted(block.views, [some[0], some[-1] + 1])
                target[start:stop] = values[
                    as_index(np.searchsorted(some, block.views[start:stop]))
                ]

    in_batches(fill, len(views), shape[0] * shape[1])
    return [array for own in arrays for array in own]


def _of_block(values: Callable[[Array, slice], Array], block: DataBlock) -> Array:
    return np.ascontiguousarray(values(block.views, block.rows), np.float32)


def _project(projector: _Projector, slab: Array, patch: Patch | None) -> Array:
    return projector().forward(slab, patch)


def _back_project(
    projector: _Projector, patch: Patch | None, places: list[_Place] | None, *cuts: Array
) -> Array:
    own = projector()
    return own.back(cuts[0] if places is None else _assemble(own.data_shape, places, *cuts), patch)


def _take(data: Array, place: _Place) -> Array:
    return data[place[0], :, place[1]]


def _assemble(shape: tuple[int, ...], places: list[_Place], *cuts: Array) -> Array:
    data = np.zeros(shape, np.float32)
    for (views, rows), cut in zip(places, cuts, strict=True):
        data[views, :, rows] += cut
    return data
