"""A scan's stored events as the solver's data: for the whole scan, or for one of its frames."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.pet.blurring import ACOLINEARITY_RAD, Physics, mixture
from sinoflow.pipeline.pet.corrections.data_model import DataModel, Decay, Timing
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.listmode.projector import EventProjector
from sinoflow.pipeline.pet.listmode.sensitivity import Resampling, summed_lines, with_tails
from sinoflow.pipeline.pet.listmode.stored import Chunk, EventRows, label_of
from sinoflow.pipeline.pet.listmode.term import EventTerm
from sinoflow.pipeline.pet.positrons import grouped_sigmas_mm
from sinoflow.pipeline.progress import Progress
from sinoflow.pipeline.solve.blur import FWHM_PER_SIGMA
from sinoflow.pipeline.solve.model import Space

HELD_EVENTS = 1 << 23  # so few are read once, as opening their small chunks would take most time
SEEN_SIGMAS = 4  # the length of a line, in σ of its time, to which an event's counts go


@dataclass(frozen=True, eq=False)
class StoredEvents:
    """A scan's rows, with what their sensitivity needs."""

    rows: EventRows
    grids: list[Grid]
    timing: Timing
    decay: Decay
    resampling: Resampling | None = None
    """It is needed unless the data models project the image's own grids."""
    frame: int | None = None
    known: "KnownSums" = field(default_factory=lambda: KnownSums())

    def of_frame(self, frame: int, timing: Timing) -> "StoredEvents":
        """Return the events of one frame."""
        return replace(self, frame=frame, timing=timing)

    @property
    def shares(self) -> Array | None:
        """The share of the decays in each pose, if there is motion."""
        motion = self.resampling.motion if self.resampling else None
        return motion.shares(self.timing, self.decay) if motion else None

    @property
    def seen_mm(self) -> float:
        """The length of its line that an event reaches."""
        return SEEN_SIGMAS * min(self.rows.sigmas_mm.values(), default=np.inf)

    def load(
        self,
        cluster: Cluster,
        data_models: dict[str, DataModel],
        subsets: int,
        physics: Physics,
        progress: Progress,
    ) -> "LoadedEvents":
        """Return the events of the data models' types, with each one's sensitivity."""
        chunks = {k: self.rows.chunks(label_of(self.frame, k)) for k in data_models}
        events = sum(len(chunk) for own in chunks.values() for some in own for chunk in some)
        if events <= HELD_EVENTS and not cluster.is_remote:
            chunks = {
                k: [[Chunk.of(*c()) for c in some] for some in own] for k, own in chunks.items()
            }
        sensitivities = {}
        for kind, own in data_models.items():
            summed = self.known.summed(own, progress)
            resampling = self.resampling
            sensitivities[kind] = resampling(own, summed[0], self.shares) if resampling else summed
        space = Space(cluster, self.grids[0], outer=[*self.grids, None][1])
        return LoadedEvents(self, space, chunks, sensitivities, data_models, subsets, physics)


class KnownSums:
    """The sums over all lines, which frames share as long as their crystals count alike."""

    def __init__(self) -> None:
        self._known: dict[str, tuple[DataModel, list[Array]]] = {}
        self._turn = threading.Lock()

    def summed(self, data_model: DataModel, progress: Progress) -> list[Array]:
        """Return `summed_lines` of a data model."""
        kind = data_model.lines.kind
        with self._turn:
            if kind not in self._known:
                self._known[kind] = data_model, summed_lines(data_model, progress)
        first, sums = self._known[kind]
        if first is data_model:
            return sums
        if not np.array_equal(first.efficiency.crystals, data_model.efficiency.crystals):
            return summed_lines(data_model, progress)
        return [own * np.float32(data_model.exposure / first.exposure) for own in sums]

    def __reduce__(self) -> tuple[object, ...]:
        return KnownSums, ()


@dataclass(frozen=True, eq=False)
class LoadedEvents:
    """The data from which any choice of a scan's types can be reconstructed in list mode."""

    stored: StoredEvents
    space: Space
    chunks: dict[str, list[list[Chunk]]]
    by_type: dict[str, list[Array]]
    """Each type's (z, y, x) sensitivity on each grid."""
    data_models: dict[str, DataModel]
    subsets: int
    physics: Physics

    def term(self, kinds: Sequence[str]) -> EventTerm:
        """Return the misfit of some types' events."""
        rows, kinds = self.stored.rows, [kind for kind in self.chunks if kind in kinds]
        bend_rad = ACOLINEARITY_RAD / FWHM_PER_SIGMA * self.physics.acolinearity
        bore_mm = self.data_models[kinds[0]].scanner.detectors[0].bore_mm
        widest_mm = float(np.hypot(rows.widest_mm, bend_rad * bore_mm / 2))
        projector = EventProjector(tuple(self.space.grids), rows.unit_mm, widest_mm, bend_rad)
        subsets = zip(*(self.chunks[kind] for kind in kinds), strict=True)
        chunks = [[chunk for own in types for chunk in own] for types in subsets]
        sensitivity = self.space.split(*self.sensitivities(kinds))
        term = EventTerm.of(self.space, projector, chunks, sensitivity)
        term = replace(term.with_subsets(self.subsets), seen_mm=self.stored.seen_mm)
        if self.physics.nuclide:
            return term.blurred(mixture(self.space, grouped_sigmas_mm(self.physics.nuclide)))
        return term

    def sensitivities(self, kinds: Sequence[str]) -> list[Array]:
        """Return the (z, y, x) counts of some types from a voxel of unit activity, on each grid."""
        levels = zip(*(own for kind, own in self.by_type.items() if kind in kinds), strict=True)
        return [with_tails(sum(level[1:], level[0])) for level in levels]

    def net_counts(self, kinds: Sequence[str]) -> float:
        """Return some types' prompts less their mean randoms and scatter, on lines that cross."""
        blocks = (
            own.block(views)
            for kind, own in self.data_models.items()
            for views in own.lines.view_blocks() * (kind in kinds)
        )
        return sum(
            sign * float(values.sum(dtype=float))
            for block in blocks
            for sign, values in ((1, block.counts), (-1, block.randoms), (-1, block.scatter))
            if values is not None
        )

    def as_projected(self, images: list[Array]) -> list[Array]:
        """Return the image as the data models' projectors take it."""
        if not (resampling := self.stored.resampling):
            return images
        grid, shares = next(iter(self.data_models.values())).projector.grid, self.stored.shares
        maps = list(map(Map, images, self.space.grids))
        if resampling.motion and shares is not None:
            coarse = (Map(own.on(wide), wide) for own in maps for wide in [_like(grid, own.grid)])
            return [
                np.sum([resampling.motion.in_scanner(own, shares, grid) for own in coarse], axis=0)
            ]
        return [np.sum([own.on(grid) for own in maps], axis=0)]


def _like(grid: Grid, other: Grid) -> Grid:
    """Return a grid with the first one's voxels that covers the other."""
    x, y, z = np.ceil(np.multiply(other.size, other.voxel_mm) / grid.voxel_mm).astype(int).tolist()
    return Grid((x, y, z), grid.voxel_mm, other.centre_mm)
