"""The PET system model for the solvers: all chosen types together (Keesing eq. 6.2)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import aligned_zeros
from sinoflow.pipeline.parallel.blocks import Blocks, each, make, unzip
from sinoflow.pipeline.parallel.cluster import Cluster, Part
from sinoflow.pipeline.pet.corrections.terms import Terms
from sinoflow.pipeline.pet.projector.choice import Projector, padded
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.model import Patch, Space


@dataclass(frozen=True)
class Piece:
    """One block of lines. Its arrays are parts, which stay on the worker that made them."""

    kind: str
    pairs: Part
    factors: Part
    counts: Part = None
    background: Part = None


@dataclass(frozen=True, eq=False)
class PetModel:
    space: Space
    projectors: list[dict[str, Part]]
    """For each of the space's grids, by type."""
    paddings: list[dict[str, tuple[int, int]]]
    pieces: list[list[Piece]]
    """For each subset."""

    @classmethod
    def of(
        cls,
        cluster: Cluster,
        projectors: dict[str, Projector],
        pieces: list[list[Piece]],
        outer: dict[str, Projector] | None = None,
    ) -> "PetModel":
        """`outer` holds the projectors of a coarse grid around the first one."""
        levels = [projectors, outer] if outer else [projectors]
        grids = [next(iter(level.values())).grid for level in levels]
        return cls(
            Space(cluster, grids[0], outer=grids[1] if outer else None),
            [{kind: cluster.share(own) for kind, own in level.items()} for level in levels],
            [{kind: own.padding for kind, own in level.items()} for level in levels],
            pieces,
        )

    @property
    def subsets(self) -> int:
        return len(self.pieces)

    def only(self, kinds: Sequence[str]) -> "PetModel":
        return replace(self, pieces=[[p for p in own if p.kind in kinds] for own in self.pieces])

    def data(self, name: str) -> list[Blocks]:
        """One field of the pieces, for each subset."""
        cluster = self.space.cluster
        return [Blocks(cluster, tuple(getattr(p, name) for p in own)) for own in self.pieces]

    def forward(self, image: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        pairs = zip(image.parts, self._areas(patch), strict=True)
        parts = [self._forward(part, subset, area) for part, area in pairs]
        return parts[0] if len(parts) == 1 else each(np.add, *parts)

    def back(self, data: Blocks, subset: int, patch: Patch | None = None) -> Blocks:
        if not self.pieces[subset]:
            return self.space.full(0, patch)
        parts = (self._back(data, subset, area) for area in self._areas(patch))
        return Blocks(self.space.cluster, tuple(parts))

    def _areas(self, patch: Patch | None) -> list[Patch]:
        """The patch, or else the whole of each grid."""
        grids = enumerate(self.space.grids)
        return [patch] if patch else [Patch(0, g.size[1], 0, g.size[0], n > 0) for n, g in grids]

    def _forward(self, columns: Part, subset: int, area: Patch) -> Blocks:
        cluster, pieces, own = self.space.cluster, self.pieces[subset], self.paddings[area.outer]
        paddings = list({own[piece.kind] for piece in pieces})
        images = cluster.map(padded, [(columns, padding) for padding in paddings])
        calls = [(images[paddings.index(own[p.kind])], area, *self._line(p, area)) for p in pieces]
        return make(cluster, _forward, calls)

    def _back(self, data: Blocks, subset: int, area: Patch) -> Part:
        """One task for each core, since each needs an image of its own to add to."""
        cluster, pieces = self.space.cluster, self.pieces[subset]
        lines = [(*self._line(p, area), part) for p, part in zip(pieces, data.parts, strict=True)]
        count = min(cluster.cores, len(lines))
        calls = [(area, *(x for line in lines[n::count] for x in line)) for n in range(count)]
        return cluster.map(_added, [tuple(cluster.map(_back, calls))])[0]

    def _line(self, piece: Piece, area: Patch) -> tuple[Part, Part, Part]:
        return self.projectors[area.outer][piece.kind], piece.pairs, piece.factors


def load_model(
    cluster: Cluster, terms: dict[str, Terms], subsets: int, progress: Progress = silent
) -> PetModel:
    """Subset n holds the views n, n + subsets, ... of every type."""
    shared = {kind: cluster.share(own) for kind, own in terms.items()}
    pieces: list[list[Piece]] = []
    for subset in range(subsets):
        pieces.append([])
        for kind, own in terms.items():
            blocks = own.lines.view_blocks(subset, subsets, cluster.cores)
            for first in range(0, len(blocks), 2 * cluster.cores):
                progress(subset, subsets, "loading the data")
                calls = [
                    (shared[kind], views) for views in blocks[first : first + 2 * cluster.cores]
                ]
                fields = (field.parts for field in unzip(make(cluster, _load, calls), 4))
                pieces[-1] += [Piece(kind, *parts) for parts in zip(*fields, strict=True)]
    outer = {kind: own.outer for kind, own in terms.items() if own.outer}
    return PetModel.of(cluster, {kind: own.projector for kind, own in terms.items()}, pieces, outer)


def _load(terms: Terms, views: Array) -> tuple[Array, Array, Array, Array | None]:
    block = terms.block(views)
    extra = [values for values in (block.randoms, block.scatter) if values is not None]
    return block.pairs, block.factors, block.counts, sum(extra[1:], extra[0]) if extra else None


def _forward(
    image: Array, patch: Patch, projector: Projector, pairs: Array, factors: Array
) -> Array:
    return projector.forward(image, pairs, patch) * factors


def _back(patch: Patch, *lines: Any) -> Array:
    images: dict[tuple[int, int], Array] = {}
    for n in range(0, len(lines), 4):
        projector, pairs, factors, values = lines[n : n + 4]
        if projector.padding not in images:
            images[projector.padding] = aligned_zeros((*patch.shape, projector.padding[1]))
        projector.back(values * factors, pairs, patch, images[projector.padding])
    slices = lines[0].grid.size[2]
    parts = [image[..., below : below + slices] for (below, _), image in images.items()]
    return sum(parts[1:], parts[0])


def _added(*images: Array) -> Array:
    return np.ascontiguousarray(sum(images[1:], images[0]))
