"""The system model of a frame with few counts, which projects only the bins that counted.

A bin without counts adds just its mean to the Poisson misfit. So all such bins of a subset act as
one, whose row of the system matrix is their sensitivity image. The cost is the same function as
that of the whole sinogram.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.simd import LANES, aligned_zeros
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.model import LineBlock, PetModel
from sinoflow.pipeline.pet.projector.axial import ROWS
from sinoflow.pipeline.pet.projector.factorised import Factorised
from sinoflow.pipeline.pet.projector.factorised_kernels import AHEAD
from sinoflow.pipeline.pet.series import counted_kernels as kernels
from sinoflow.pipeline.progress import Progress
from sinoflow.pipeline.solve.elementwise import Operand, maximum
from sinoflow.pipeline.solve.model import Patch
from sinoflow.pipeline.solve.pointwise import pointwise
from sinoflow.pipeline.solve.statistics import Emission

MOST_PROMPTS = 0.04  # for each line. With more, projecting every bin is as fast.


@dataclass(frozen=True, eq=False)
class CountedBins:
    """Some pairs, and those of their planes that counted."""

    pairs: Array
    starts: Array
    """The first of each pair's `planes`, and then their number."""
    planes: Array
    empty: tuple[Array, ...] = ()
    """For each grid, the padded sensitivity of the bins without counts. They are a last bin."""


@dataclass(frozen=True, eq=False)
class CountedProjector:
    """A factorised projector that takes `CountedBins` for pairs, and gives a value for each bin."""

    projector: Factorised

    @property
    def grid(self) -> Grid:
        """The image's grid."""
        return self.projector.grid

    @property
    def padding(self) -> tuple[int, int]:
        """The number of empty slices below the image, and the number of slices in all."""
        return self.projector.padding

    def forward(self, image: Array, bins: CountedBins, patch: Patch) -> Array:
        """Return the line integrals of a whole padded (y, x, z) image."""
        data = np.zeros(len(bins.planes) + bool(bins.empty), np.float32)
        kernels.forward(*self._arguments(image, data, bins))
        if bins.empty:  # row by row, as float32 would lose too much of one long sum
            rows = (own.reshape(len(image), -1) for own in (image, bins.empty[patch.outer]))
            data[-1] = np.vecdot(*rows).sum(dtype=float)
        return data

    def back(self, values: Array, bins: CountedBins, patch: Patch, image: Array) -> None:
        """Add the back projection of each bin's value to a whole padded (y, x, z) image."""
        kernels.back(*self._arguments(image, values, bins))
        if bins.empty and values[-1]:
            image += values[-1] * bins.empty[patch.outer]

    @cached_property
    def _taps(self) -> tuple[Array, Array, Array]:
        """The axial kernels by plane and then by chunk."""
        starts, cells, weights = self.projector.taps
        lengths, chunks = np.diff(starts), len(starts)
        chunk, plane = np.divmod(
            np.repeat(np.arange(lengths.size), lengths.ravel()), lengths.shape[1]
        )
        order, ends = np.lexsort((chunk, plane)), np.append(0, np.cumsum(lengths.T))
        by_plane = ends[np.arange(lengths.shape[1])[:, None] * chunks + np.arange(chunks + 1)]
        cells = (cells + (chunk + 1) * ROWS * self.padding[1]).astype(np.uint32)
        return by_plane, cells[order], weights[order]

    def _arguments(self, image: Array, data: Array, bins: CountedBins) -> tuple[object, ...]:
        own, slices = self.projector, self.padding[1]
        height, width, along = *own.grid.shape[1:], own.tubes.starts.shape[1]
        if image.shape != (height, width, slices) or not image.flags.c_contiguous:
            raise ValueError(f"columns of {image.shape} are not {(height, width, slices)}")
        if data.shape != (len(bins.planes) + bool(bins.empty),) or data.dtype != np.float32:
            raise ValueError(f"{data.shape} of {data.dtype} is not a float32 for each bin")
        ranges = own.reach[bins.pairs]
        ranges[ranges[:, 0] >= ranges[:, 1]] = 0
        counted = bins.pairs, ranges, own.shifts[bins.pairs], bins.starts, bins.planes
        kinds, room = (np.int32, np.float32, np.float32), along * own.fullest_bin + LANES + AHEAD
        scratch = (
            aligned_zeros(((len(own.taps.starts) + 1) * ROWS * slices,)),
            aligned_zeros((3 * slices,)),
            tuple(np.zeros(room, kind) for kind in kinds),
            np.zeros(along, np.int64),
        )
        frame = height, width, 0, 0, height, width, slices
        return image.ravel(), data, counted, tuple(own.tubes), self._taps, frame, scratch


@dataclass(frozen=True)
class CountedEmission(Emission):
    """Poisson counts in the bins that counted."""

    def curvature(self, projection: Blocks, subset: int) -> Blocks:
        """Return y / ȳ². Its mean, 1 / ȳ, would need the bins without counts one by one."""
        return pointwise(_observed_curvature, projection, *self._data(subset), self.floor)


def _observed_curvature(
    projection: Array, counts: Array, background: Operand, floor: float
) -> Array:
    mean = maximum(projection + background, floor)
    return np.asarray(counts / mean / maximum(mean, 1e-6))


def is_worth_counting(data_models: dict[str, DataModel], prompts: int) -> bool:
    """Return whether `load_counted` can take these data, and is the faster way."""
    models = data_models.values()
    has_tables = all(isinstance(p, Factorised) for own in models for p in own.projectors)
    return has_tables and prompts <= MOST_PROMPTS * sum(own.lines.size for own in models)


def load_counted(
    cluster: Cluster, data_models: dict[str, DataModel], subsets: int, progress: Progress
) -> PetModel:
    """Return what `load_model` does, for a cluster in this process. It takes no patches."""
    line_blocks: list[list[LineBlock]] = [[] for _ in range(subsets)]
    for subset, own in product(range(subsets), data_models.values()):
        progress(subset, subsets, "loading the data")
        parts = own.lines.view_blocks(subset, subsets, cluster.cores)
        blocks, empty, background = [], list[Array](), 0.0
        for first in range(0, len(parts), cluster.cores):
            calls = [(own, views) for views in parts[first : first + cluster.cores]]
            for block, images, unseen in cluster.map(_load, calls):
                blocks.append(block)
                empty = list(map(np.add, empty, images)) if empty else images
                background += unseen
        if blocks:
            blocks[-1] = _with_empty_bins(blocks[-1], tuple(empty), background)
        line_blocks[subset] += blocks
    inner, *outer = (
        {kind: CountedProjector(p) for kind, p in zip(data_models, level, strict=True)}
        for level in zip(*(own.projectors for own in data_models.values()), strict=True)
    )
    return PetModel.of(cluster, inner, line_blocks, *outer)


def _load(data_model: DataModel, views: Array) -> tuple[LineBlock, list[Array], float]:
    """Return the bins of some views that counted, and the others' sensitivity and background."""
    block = data_model.block(views)
    has_counts, first = block.counts > 0, data_model.projector
    assert isinstance(first, Factorised)
    rows, planes = np.divmod(np.flatnonzero(has_counts), has_counts.shape[1])
    order = np.argsort(first.bands[block.pairs[rows]], kind="stable")
    at = rows, planes = rows[order], planes[order]
    starts = np.flatnonzero(np.diff(rows, prepend=-1, append=-1))
    starts = starts if len(rows) else np.zeros(1, np.int64)
    bins = CountedBins(
        block.pairs[rows[starts[:-1]]].astype(np.int64), starts, planes.astype(np.uint32)
    )
    extra = [values for values in (block.randoms, block.scatter) if values is not None]
    background = sum((values[at] for values in extra), np.zeros(len(rows), np.float32))
    unseen = sum(values.sum(axis=1).sum(dtype=float) for values in extra) - background.sum(
        dtype=float
    )
    kind, factors = data_model.lines.kind, block.factors[at]
    block.factors[at], images = 0, []
    for projector in data_model.projectors:
        height, width = projector.grid.shape[1:]
        images.append(aligned_zeros((height, width, projector.padding[1])))
        projector.back(block.factors, block.pairs, Patch(0, height, 0, width), images[-1])
    return (
        LineBlock(kind, len(rows), bins, factors, block.counts[at], background),
        images,
        max(unseen, 0),
    )


def _with_empty_bins(
    block: LineBlock, sensitivity: tuple[Array, ...], background: float
) -> LineBlock:
    factors, counts, backgrounds = (
        np.append(values, np.float32(last))
        for values, last in ((block.factors, 1), (block.counts, 0), (block.background, background))
    )
    bins = replace(block.pairs, empty=sensitivity)
    return LineBlock(block.kind, len(counts), bins, factors, counts, backgrounds)
