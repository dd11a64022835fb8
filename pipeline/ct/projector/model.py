"""CT's system model projects as one task for each slab and subset (Keesing 2009, §3.3).

Each view belongs to one block of data. A slab's task sees only the views and rows that cross it,
and partial projections are summed where slabs overlap, so no result depends on the slab count.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.projector.columns import column_entries
from sinoflow.pipeline.ct.projector.slab import Kernel, SlabProjector, knot_gap_mm, tile_side
from sinoflow.pipeline.ct.projector.views import subset_views
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.blocks import Blocks, make
from sinoflow.pipeline.parallel.cluster import Part
from sinoflow.pipeline.parallel.cores import spread
from sinoflow.pipeline.solve.model import Patch, Space

READ_VALUES = 1 << 23
#: The views and the rows at which each of several partial projections is added.
_Places = tuple[tuple[Array, slice], ...]


@dataclass(frozen=True)
class _Overlap:
    """The views and rows that a slab's partial projection and a block of data have in common."""

    slab: int
    block: int
    in_slab: Array  # views
    in_block: Array
    rows: slice


@dataclass(frozen=True)
class _Plan:
    """The projectors of one subset, and how their results map onto its blocks of data."""

    projectors: list[Part]  # for each piece of the space
    overlaps: list[_Overlap]
    direct: bool  # one slab meets one block, whole


@dataclass(frozen=True, eq=False)
class CtModel:
    """The system matrix A of a CT scan, cut into ordered subsets and slabs.

    Images are in 1/mm, and blocks of data are (view, channel, row). Tiles beyond `radius_mm` from
    the axis count as empty.
    """

    geometry: Geometry
    space: Space
    subsets: int = 1
    radius_mm: float = np.inf
    kernel: Kernel = "auto"

    @cached_property
    def _owner(self) -> Array:
        """Return each view's block. On a helix it is that of the slab that holds the source."""
        slabs, views = self.space.slabs, self.geometry.views
        if not self.geometry.is_helical:
            return np.arange(views) * len(slabs) // views
        tops_mm = [self.space.grid.part(2, *slab).low_edge_mm(2) for slab in slabs[1:]]
        return np.searchsorted(tops_mm, self.geometry.z_mm)

    @cached_property
    def block_views(self) -> list[list[Array]]:
        """Return, for each subset, the views in each of its blocks."""
        owner = self._owner
        return [
            [views[owner[views] == block] for block in np.unique(owner[views])]
            for views in subset_views(self.geometry, self.subsets)
        ]

    def data(self, read: Callable[[Array], Array]) -> list[Blocks]:
        """Return each subset's blocks. The worker that keeps a block calls read(views) for it."""
        cluster, wanted = self.space.cluster, defaultdict(list)
        for blocks in self.block_views:
            for views in blocks:
                wanted[int(self._owner[views[0]])].append(views)
        loaded = cluster.map(
            _read_blocks, [(read, lists) for lists in wanted.values()], list(wanted)
        )
        parts = {
            block: iter(cluster.unpack(part, len(wanted[block])))
            for block, part in zip(wanted, loaded, strict=True)
        }
        return [
            Blocks(cluster, tuple(next(parts[int(self._owner[views[0]])]) for views in blocks))
            for blocks in self.block_views
        ]

    def column(self, y: int, x: int) -> tuple[Array, Array, Array]:
        """Return `column_entries` at (y, x). The model must have one subset and one slab."""
        return column_entries(self._plans[0].projectors[0], y, x)

    def split(self, data: Array) -> list[Blocks]:
        """Return (view, row, channel) data as each subset's blocks."""
        return self.data(lambda v: np.ascontiguousarray(data[v].transpose(0, 2, 1), np.float32))

    def join(self, data: Sequence[Blocks]) -> Array:
        """Return all subsets' blocks as one (view, row, channel) array."""
        joined = np.empty(self.geometry.shape, np.float32)
        for blocks, views in zip(data, self.block_views, strict=True):
            for block, own in zip(blocks.fetch(), views, strict=True):
                joined[own] = block.transpose(0, 2, 1)
        return joined

    def forward(self, image: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return Ax for one subset. With a patch, the image holds only that patch's columns."""
        cluster, plan, pieces = self.space.cluster, self._plans[subset], self._pieces(patch)
        pairs = zip(pieces, image.parts, strict=True)
        partial = cluster.map(_project, [(plan.projectors[n], part, patch) for n, part in pairs])
        if plan.direct:
            return Blocks(cluster, tuple(partial))
        overlaps = [overlap for overlap in plan.overlaps if overlap.slab in pieces]
        cuts = cluster.map(_take, [(partial[pieces.index(s.slab)], s.in_slab) for s in overlaps])
        calls = []
        for block, views in enumerate(self.block_views[subset]):
            own = [n for n, overlap in enumerate(overlaps) if overlap.block == block]
            shape = len(views), self.geometry.channels, self.geometry.rows
            places = tuple((overlaps[n].in_block, overlaps[n].rows) for n in own)
            calls.append((shape, places, *(cuts[n] for n in own)))
        workers = [int(self._owner[views[0]]) for views in self.block_views[subset]]
        return make(cluster, _assemble, calls, workers)

    def back(self, data: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return Aᵀy of one subset's data, as an image or as one patch of it."""
        cluster, plan, pieces = self.space.cluster, self._plans[subset], self._pieces(patch)
        if plan.direct:
            return make(cluster, _back_project, [(plan.projectors[0], patch, None, data.parts[0])])
        overlaps = [overlap for overlap in plan.overlaps if overlap.slab in pieces]
        cuts = cluster.map(_take, [(data.parts[s.block], s.in_block, s.rows) for s in overlaps])
        calls = []
        for piece in pieces:
            own = [n for n, overlap in enumerate(overlaps) if overlap.slab == piece]
            places = tuple((overlaps[n].in_slab, slice(None)) for n in own)
            calls.append((plan.projectors[piece], patch, places, *(cuts[n] for n in own)))
        return make(cluster, _back_project, calls, pieces)

    def _pieces(self, patch: Patch | None) -> range:
        count = len(self.space.slabs)
        if patch is None:
            return range(count * len(self.space.grids))
        return range(count, 2 * count) if patch.outer else range(count)

    @cached_property
    def _plans(self) -> list[_Plan]:
        return [self._plan(blocks) for blocks in self.block_views]

    def _plan(self, blocks: list[Array]) -> _Plan:
        geometry, views = self.geometry, np.sort(np.concatenate(blocks))
        pieces = self.space.pieces
        side, gap_mm = tile_side(geometry), knot_gap_mm(geometry, self.space.grid)
        projectors, overlaps = [], []
        for n, piece in enumerate(pieces):
            seen, rows = views, (0, geometry.rows)
            if len(pieces) > 1:
                seen, rows = rays_through(geometry, views, piece, self._reach_mm(piece, side))
            part = geometry.select(seen).cropped(rows, (0, geometry.channels))
            projector = SlabProjector(part, piece, gap_mm, side, self.radius_mm, self.kernel)
            projectors.append(self.space.cluster.share(projector))
            for block, own in enumerate(blocks):
                _, in_slab, in_block = np.intersect1d(seen, own, return_indices=True)
                if len(in_slab):
                    overlaps.append(_Overlap(n, block, in_slab, in_block, slice(*rows)))
        return _Plan(projectors, overlaps, len(pieces) == 1)

    def _reach_mm(self, piece: Grid, side: int) -> float:
        corner_mm = np.hypot(*(abs(piece.axis_mm(axis)).max() for axis in (0, 1)))
        return float(min(corner_mm, self.radius_mm) + 2 * side * max(piece.voxel_mm[:2]))


def rays_through(
    geometry: Geometry, views: Array, grid: Grid, radius_mm: float
) -> tuple[Array, tuple[int, int]]:
    """Return those of the views, and the range of rows, that cross a grid's slices.

    Rays count only within `radius_mm` of the axis. Where none crosses, one view and one row stand
    in, so that no array is empty.
    """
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


def _read_blocks(read: Callable[[Array], Array], lists: list[Array]) -> list[Array]:
    """Return the data of each list of views, read in the scan's order and a few at a time."""
    views = np.sort(np.concatenate(lists))
    shape = read(views[:1]).shape[1:]
    blocks = [np.empty((len(own), *shape), np.float32) for own in lists]

    def fill(some: Array) -> None:
        data = read(some)
        for block, own in zip(blocks, lists, strict=True):
            start, stop = np.searchsorted(own, [some[0], some[-1] + 1])
            block[start:stop] = data[np.searchsorted(some, own[start:stop])]

    step = max(READ_VALUES // int(np.prod(shape)), 1)
    spread(fill, [(views[n : n + step],) for n in range(0, len(views), step)])
    return blocks


def _project(projector: SlabProjector, slab: Array, patch: Patch | None) -> Array:
    return projector.forward(slab, patch)


def _back_project(
    projector: SlabProjector, patch: Patch | None, places: _Places | None, *cuts: Array
) -> Array:
    data = cuts[0] if places is None else _assemble(projector.data_shape, places, *cuts)
    return projector.back(data, patch)


def _as_index(views: Array) -> slice | Array:
    """Return the views as a slice if they are consecutive, which spares a copy."""
    return slice(views[0], views[-1] + 1) if views[-1] - views[0] + 1 == len(views) else views


def _take(data: Array, views: Array, rows: slice = slice(None)) -> Array:
    return data[_as_index(views), :, rows]


def _assemble(shape: tuple[int, ...], places: _Places, *cuts: Array) -> Array:
    data = np.zeros(shape, np.float32)
    for (views, rows), cut in zip(places, cuts, strict=True):
        data[_as_index(views), :, rows] += cut
    return data
