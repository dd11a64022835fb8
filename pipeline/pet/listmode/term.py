"""The data term of list mode: L(x) = s · x − Σ ln (projection of x + background), over the events.

s is the sensitivity, of which each subset has its share. Every task reads its events as it goes, so
the memory does not depend on their number. Variance reduction projects its anchor image again.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each, make, unzip
from sinoflow.pipeline.parallel.cluster import Part
from sinoflow.pipeline.parallel.cores import ranges
from sinoflow.pipeline.pet.listmode import kernel
from sinoflow.pipeline.pet.listmode.projector import EventProjector
from sinoflow.pipeline.pet.listmode.stored import Chunk
from sinoflow.pipeline.solve.blur import Blur
from sinoflow.pipeline.solve.data_term import EmissionTerm
from sinoflow.pipeline.solve.elementwise import identity
from sinoflow.pipeline.solve.meter import Meter
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.pointwise import PartialSums, add, partial_sums, pointwise, total
from sinoflow.pipeline.solve.probe import FEWEST_VIEWS

LEAST_BACKGROUND = 1e-6  # of an even activity, for an event that nothing else explains
TUBE_VOXELS = 6  # in a usual tube's cross-section
WHOLE_CHUNKS = 4  # for each core: with fewer, they are cut up to share them evenly
_PASSES = {
    kernel.VALUE: 0.5,
    kernel.RATIO: 1,
    kernel.ALONG: 1,
    kernel.CHANGE: 1.5,
    kernel.CURVATURE: 1.5,
}


@dataclass(frozen=True)
class _Member:
    """A stored subset: its number of events, and the chunks of each core."""

    events: int
    lanes: tuple[Part, ...]


@dataclass(frozen=True, eq=False)
class EventTerm(EmissionTerm):
    """The Poisson misfit of events. Subset n holds the members n, n + subsets, and so on."""

    keeps_anchor: ClassVar[bool] = True

    image_space: Space
    projector: EventProjector
    members: tuple[_Member, ...]
    subset_count: int
    whole_sensitivity: Blocks
    least: float
    """What is added to each background."""
    ceiling: float
    """About the most that an event's projection can be, which makes the misfit positive."""
    seen_mm: float = math.inf
    """The length of its line that an event reaches."""
    blurs: tuple[Blur, ...] = ()
    """Those of the image, in the order in which they are applied."""
    meter: Meter = field(default_factory=lambda: Meter(lambda: None))
    _shares: dict[int, Blocks] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, space: Space, projector: EventProjector, chunks: Sequence[Sequence[Chunk]],
        sensitivity: Blocks,
    ) -> "EventTerm":  # fmt: skip
        """Return the term of each subset's chunks, which are even samples of all events."""
        cluster = space.cluster
        members = tuple(
            _Member(sum(map(len, own)), tuple(map(cluster.share, _dealt(own, cluster.task_cores))))
            for own in chunks
        )
        events = max(sum(member.events for member in members), 1)
        most = float(max(each(_largest, sensitivity).fetch())) or 1.0
        least = LEAST_BACKGROUND * events / (total(identity, sensitivity) or 1.0)
        return cls(space, projector, members, len(members), sensitivity, least, events / most)

    @property
    def space(self) -> Space:
        """The grid of the images, with any coarse one around it."""
        return self.image_space

    @property
    def subsets(self) -> int:
        """The number of subsets."""
        return self.subset_count

    @property
    def shared_voxels(self) -> float:
        """About how many voxels an event reaches."""
        return TUBE_VOXELS * self.seen_mm / self.space.grid.voxel_mm[0]

    def total_counts(self) -> float:
        """Return the number of events."""
        return sum(member.events for member in self.members)

    def sensitivity(self, subset: int) -> Blocks:
        """Return the subset's share of s. Subsets of one size get the very same blocks."""
        if (count := len(self._members(subset))) not in self._shares:
            share = count / len(self.members)
            self._shares[count] = pointwise(operator.mul, self.whole_sensitivity, share)
        return self._shares[count]

    def value(self, image: Blocks, subset: int) -> PartialSums:
        """Return the subset's misfit. It costs a forward projection."""
        return self._misfit(image, subset, self._run(kernel.VALUE, subset, image)[1])

    def em_numerator(self, image: Blocks, subset: int) -> tuple[Blocks, PartialSums]:
        """Return the back projection of each event's 1 / mean, and the misfit, in one pass."""
        numerator, logs = self._run(kernel.RATIO, subset, image)
        return numerator, self._misfit(image, subset, logs)

    def gradient(self, image: Blocks, subset: int) -> tuple[Blocks, PartialSums]:
        """Return the sensitivity less EM's numerator, and the misfit."""
        numerator, misfit = self.em_numerator(image, subset)
        return pointwise(operator.sub, self.sensitivity(subset), numerator), misfit

    def snapshot(self, image: Blocks, subset: int) -> tuple[Blocks, Blocks, PartialSums]:
        """Remember the image itself."""
        return image, *self.gradient(image, subset)

    def gradient_change(
        self, image: Blocks, subset: int, memory: Blocks
    ) -> tuple[Blocks, PartialSums]:
        """Project both images forward, and the change of 1 / mean back. The sensitivity cancels."""
        change, logs = self._run(kernel.CHANGE, subset, image, memory)
        return change, self._misfit(image, subset, logs)

    def curvature(self, image: Blocks, support: Blocks) -> Blocks:
        """Return the Hessian at the image times the support. None of its elements is negative."""
        return add(self._run(kernel.CURVATURE, n, image, support)[0] for n in range(self.subsets))

    def curvature_along(self, image: Blocks, direction: Blocks, subset: int) -> PartialSums:
        """Return the sum of (the direction's projection / mean)² over the subset's events."""
        return self._run(kernel.ALONG, subset, image, direction)[1]

    def view_count(self, subset: int) -> int:
        """Return enough for the probe, as every subset holds all directions."""
        return FEWEST_VIEWS

    def with_subsets(self, count: int) -> Self:
        """Return the term with its subsets merged. No events are moved."""
        return replace(self, subset_count=count)

    def metered(self, meter: Meter) -> Self:
        """Return the term with a meter for its projections."""
        return replace(self, meter=meter)

    def blurred(self, blur: Blur) -> Self:
        """Return the term with a blur in front of its kernel."""
        sensitivity = blur(self.whole_sensitivity)
        return replace(self, blurs=(blur, *self.blurs), whole_sensitivity=sensitivity)

    def _members(self, subset: int) -> tuple[_Member, ...]:
        return self.members[subset :: self.subsets]

    def _misfit(self, image: Blocks, subset: int, logs: PartialSums) -> PartialSums:
        constant = math.log(self.ceiling) * sum(member.events for member in self._members(subset))
        expected = partial_sums(operator.mul, image, self.sensitivity(subset))
        return Blocks(
            image.cluster,
            expected.parts + make(image.cluster, _less, [(constant, *logs.parts)]).parts,
        )

    def _run(self, job: int, subset: int, *images: Blocks) -> tuple[Blocks, PartialSums]:
        """Return the back projection of one of the kernel's jobs, if it has one, and its sums."""
        cluster, members = self.space.cluster, self._members(subset)
        with self.meter.projecting(_PASSES[job] * len(members) / len(self.members)):
            for blur in self.blurs:
                images = tuple(map(blur, images))
            padded = [
                cluster.map(self.projector.tiling.tiled, [image.parts], [0])[0] for image in images
            ]
            lanes = list(zip(*(member.lanes for member in members), strict=True))
            calls = [
                (self.projector, job, self.least, padded[0], padded[-1], *own) for own in lanes
            ]
            homes = [("events", n) for n in range(len(lanes))]
            backs, sums = unzip(make(cluster, _project, calls, homes), 2)
            if job in (kernel.VALUE, kernel.ALONG):
                return Blocks(cluster, ()), sums
            levels = range(len(self.space.grids))
            parts = (
                cluster.map(self.projector.tiling.summed, [(n, *backs.parts)], [n])[0]
                for n in levels
            )
            back = Blocks(cluster, tuple(parts))
            for blur in self.blurs[::-1]:
                back = blur(back)
            return back, sums


def _dealt(chunks: Sequence[Chunk], lanes: int) -> list[list[Chunk]]:
    """Return each core's share of a subset's chunks. Each gets some from all over the image."""
    count = len(chunks) // lanes * lanes if len(chunks) >= WHOLE_CHUNKS * lanes else 0
    whole, cut = chunks[:count], chunks[count:]
    dealt = [list(whole[n::lanes]) for n in range(lanes)]
    for chunk in cut:
        for own, (start, stop) in zip(dealt, ranges(len(chunk), lanes), strict=False):
            own.append(replace(chunk, start=chunk.start + start, stop=chunk.start + stop))
    return dealt


def _project(
    projector: EventProjector, job: int, least: float, image: Array, other: Array,
    *lanes: Sequence[Chunk],
) -> tuple[Array, float]:  # fmt: skip
    back = image[:0] if job in (kernel.VALUE, kernel.ALONG) else projector.tiling.zeros()
    blocks = (chunk() for lane in lanes for chunk in lane)
    return back, sum(projector.run(job, *block, image, other, back, least) for block in blocks)


def _less(constant: float, *sums: float) -> float:
    return constant - sum(sums)


def _largest(values: Array) -> float:
    return float(values.max())
