"""The PET system model for the solvers, with all chosen types together (Keesing 2009, eq. 6.2)."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.simd import aligned_zeros
from sinoflow.pipeline.parallel.blocks import Blocks, Division, each, make
from sinoflow.pipeline.parallel.cluster import Cluster, Part
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.projector.choice import padded
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.model import Patch, Space
from sinoflow.pipeline.solve.pointwise import add, total


class BlockProjector(Protocol):
    """What the model needs of a projector. `pairs` is that field of a `LineBlock`."""

    @property
    def grid(self) -> Grid:
        """The image's grid."""

    @property
    def padding(self) -> tuple[int, int]:
        """The number of empty slices below the image, and the number of slices in all."""

    def forward(self, image: Array, pairs: Part, patch: Patch, /) -> Array:
        """Return the line integrals of a patch's padded (y, x, z) image."""

    def back(self, values: Array, pairs: Part, patch: Patch, image: Array, /) -> None:
        """Add the back projection of values to a patch's padded (y, x, z) image."""


@dataclass(frozen=True)
class LineBlock:
    """Some lines of one type, in so many pairs of crystals.

    `pairs` holds indices, and the other arrays are (pair, plane). `factors` turns a projection into
    counts, `counts` holds the prompts, and `background` the mean randoms plus scatter.
    """

    kind: str
    pair_count: int
    pairs: Part
    factors: Part
    counts: Part = None
    background: Part = None


@dataclass(frozen=True, eq=False)
class PetModel:
    """The system matrix P = P_norm P_atten P_geom, which takes an image to the mean trues."""

    space: Space
    projectors: list[dict[str, Part]]
    """The projector of each type, for each of the space's grids."""
    paddings: list[dict[str, tuple[int, int]]]
    """The `padding` of each of those projectors."""
    line_blocks: list[list[LineBlock]]
    """The lines of each subset."""

    @classmethod
    def of(
        cls,
        cluster: Cluster,
        projectors: Mapping[str, BlockProjector],
        line_blocks: list[list[LineBlock]],
        outer: Mapping[str, BlockProjector] | None = None,
    ) -> "PetModel":
        """Return the model on a cluster. `outer` projects a coarse grid around the first one."""
        levels = [projectors, outer] if outer else [projectors]
        grids = [next(iter(level.values())).grid for level in levels]
        return cls(
            Space(cluster, grids[0], outer=grids[1] if outer else None),
            [{kind: cluster.share(own) for kind, own in level.items()} for level in levels],
            [{kind: own.padding for kind, own in level.items()} for level in levels],
            line_blocks,
        )

    @property
    def subsets(self) -> int:
        """The number of subsets."""
        return len(self.line_blocks)

    def only(self, kinds: Sequence[str]) -> "PetModel":
        """Return the model with the lines of the given types alone."""
        return replace(
            self, line_blocks=[[p for p in own if p.kind in kinds] for own in self.line_blocks]
        )

    def data(self, name: str) -> list[Blocks]:
        """Return the named field of the line blocks, such as "counts", for each subset."""
        cluster = self.space.cluster
        return [Blocks(cluster, tuple(getattr(p, name) for p in own)) for own in self.line_blocks]

    def division(self, subset: int) -> Division:
        """Return how a subset's (pair, plane) data are divided into blocks."""
        blocks, cluster = self.line_blocks[subset], self.space.cluster
        return Division(0, tuple(p.pair_count for p in blocks), _homes(cluster, len(blocks)))

    def view_count(self, subset: int) -> int:
        """Return the number of a subset's pairs, each of which has a direction of its own."""
        return sum(line_block.pair_count for line_block in self.line_blocks[subset])

    def forward(self, image: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return Pλ in counts for a subset's lines, from the image λ or from one patch of it."""
        pairs = zip(image.parts, self._areas(patch), strict=True)
        parts = [self._forward(part, subset, area) for part, area in pairs]
        return parts[0] if len(parts) == 1 else each(np.add, *parts)

    def back(self, data: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        """Return Pᵀ times a subset's (pair, plane) data, on all grids or on one patch."""
        if not self.line_blocks[subset]:
            return self.space.full(0, patch)
        parts = (self._back(data, subset, area) for area in self._areas(patch))
        return Blocks(self.space.cluster, tuple(parts))

    def _areas(self, patch: Patch | None) -> list[Patch]:
        """Return the patch, or else the whole of each grid."""
        grids = enumerate(self.space.grids)
        return [patch] if patch else [Patch(0, g.size[1], 0, g.size[0], n > 0) for n, g in grids]

    def _forward(self, columns: Part, subset: int, area: Patch) -> Blocks:
        cluster, line_blocks, own = (
            self.space.cluster,
            self.line_blocks[subset],
            self.paddings[area.outer],
        )
        paddings = list({own[line_block.kind] for line_block in line_blocks})
        images = cluster.map(
            padded, [(columns, padding) for padding in paddings], [0] * len(paddings)
        )
        calls = [
            (images[paddings.index(own[p.kind])], area, *self._line(p, area)) for p in line_blocks
        ]
        return make(cluster, _forward, calls, self.division(subset).homes)

    def _back(self, data: Blocks, subset: int, area: Patch) -> Part:
        """Project back in one task a core, since each task needs an image of its own to add to."""
        cluster, line_blocks = self.space.cluster, self.line_blocks[subset]
        lines = [
            (*self._line(p, area), part) for p, part in zip(line_blocks, data.parts, strict=True)
        ]
        count = min(cluster.task_cores, len(lines))
        calls = [(area, *(x for line in lines[n::count] for x in line)) for n in range(count)]
        images = cluster.map(_back, calls, _homes(cluster, count))
        return cluster.map(_added, [tuple(images)], [int(area.outer)])[0]

    def _line(self, line_block: LineBlock, area: Patch) -> tuple[Part, Part, Part]:
        return self.projectors[area.outer][line_block.kind], line_block.pairs, line_block.factors


def load_model(
    cluster: Cluster, data_models: dict[str, DataModel], subsets: int, progress: Progress = silent
) -> PetModel:
    """Return the model with all its data in memory.

    Subset n holds the views n, n + subsets, ... of every type.
    """
    shared = {kind: cluster.share(own) for kind, own in data_models.items()}
    loaded: list[tuple[int, str, list[Part]]] = []
    for subset in range(subsets):
        wanted = [
            (kind, views)
            for kind, own in data_models.items()
            for views in own.lines.view_blocks(subset, subsets, cluster.task_cores)
        ]
        homes, step = _homes(cluster, len(wanted)), 2 * cluster.task_cores
        for first in range(0, len(wanted), step):
            progress(subset, subsets, "loading the data")
            some = wanted[first : first + step]
            calls = [(shared[kind], views) for kind, views in some]
            parts = cluster.map(_load, calls, homes[first : first + step])
            for (kind, _), part in zip(some, parts, strict=True):
                loaded.append((subset, kind, cluster.unpack(part, 4)))
    with cluster.reporting(lambda share: progress(share, 1, "loading the data")):
        counts = cluster.fetch(cluster.cut(len, [(fields[0],) for _, _, fields in loaded]))
    line_blocks: list[list[LineBlock]] = [[] for _ in range(subsets)]
    for (subset, kind, fields), count in zip(loaded, counts, strict=True):
        line_blocks[subset].append(LineBlock(kind, count, *fields))
    outer = {kind: own.outer for kind, own in data_models.items() if own.outer}
    return PetModel.of(
        cluster, {kind: own.projector for kind, own in data_models.items()}, line_blocks, outer
    )


def _homes(cluster: Cluster, count: int) -> tuple[Hashable, ...]:
    """Deal a subset's line blocks out to the cores, each of which then has one task for them."""
    return tuple(("lines", n % cluster.task_cores) for n in range(count))


def sensitivity_images(model: PetModel) -> list[Array]:
    """Return Σᵢ pᵢⱼ, the counts from each voxel at unit activity (eq. 6.3).

    There is a (z, y, x) image for each of the model's grids.
    """
    ones = (each(np.ones_like, counts) for counts in model.data("counts"))
    summed = add(model.back(data, n) for n, data in enumerate(ones))
    return [model.space.join(summed, n > 0) for n in range(len(model.space.grids))]


def net_counts(model: PetModel) -> float:
    """Return the prompts less the mean randoms and scatter, on the lines of a model with those."""
    pairs = zip(model.data("counts"), model.data("background"), strict=True)
    return sum(total(np.subtract, counts, background) for counts, background in pairs)


def positive_start(image: Array) -> Array:
    """Return the image raised to at least 1% of its mean, as the start of further iterations.

    Voxels that the types used so far cannot see must still be able to grow.
    """
    return np.asarray(np.maximum(image, np.float32(0.01) * image.clip(0).mean()))


def _load(data_model: DataModel, views: Array) -> tuple[Array, Array, Array, Array | None]:
    """Return the fields of a `LineBlock` for some views."""
    block = data_model.block(views)
    extra = [values for values in (block.randoms, block.scatter) if values is not None]
    return block.pairs, block.factors, block.counts, sum(extra[1:], extra[0]) if extra else None


def _forward(
    image: Array, patch: Patch, projector: BlockProjector, pairs: Part, factors: Array
) -> Array:
    return projector.forward(image, pairs, patch) * factors


def _back(patch: Patch, *lines: Part) -> Array:
    """Return the back projection of several line blocks onto the patch, as (y, x, z).

    `lines` holds each block's projector, pairs, factors and values, one block after the other.
    """
    images: dict[tuple[int, int], Array] = {}
    for first in range(0, len(lines), 4):
        projector, pairs, factors, values = lines[first : first + 4]
        if projector.padding not in images:
            images[projector.padding] = aligned_zeros((*patch.shape, projector.padding[1]))
        projector.back(values * factors, pairs, patch, images[projector.padding])
    slices = lines[0].grid.size[2]
    parts = [image[..., below : below + slices] for (below, _), image in images.items()]
    return sum(parts[1:], parts[0])


def _added(*images: Array) -> Array:
    return np.ascontiguousarray(sum(images[1:], images[0]))
