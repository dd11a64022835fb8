"""How the frames of a scan lie in an artifact, and each frame's data models."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypedDict

import numpy as np

from sinoflow.data_specs import pet_series_arrays as arrays
from sinoflow.pipeline.formats.volume import Box, Volume, Voxels
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.corrections.data_model import DataModel, Decay, Timing
from sinoflow.pipeline.pet.corrections.randoms import Singles
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.series.schedule import Schedule
from sinoflow.pipeline.pet.series.splitting import Counts
from sinoflow.pipeline.store.artifact import Artifact, Draft


class FrameTally(TypedDict):
    """A frame's name, its time as in `Timing`, and its counts of each type."""

    name: str
    start_s: float
    duration_s: float
    prompts: dict[str, int]
    delayeds: dict[str, int]


def write_counts(out: Draft, frame: int, counts: Counts, delayed: bool) -> None:
    """Store a frame's prompts or delayeds."""
    array = (arrays.DELAYEDS if delayed else arrays.PROMPTS).of(f"frame{frame + 1}")
    out.write(array, np.stack([counts.bins, counts.counts], axis=1, dtype=np.int64))


@dataclass(frozen=True, eq=False)
class StoredFrames:
    """A `frames` artifact, with the lines that its bins belong to."""

    artifact: Artifact
    lines: dict[str, Lines]

    @property
    def tallies(self) -> list[FrameTally]:
        """The tally of each frame."""
        return list(self.artifact.attrs["frames"])

    @cached_property
    def timings(self) -> list[Timing]:
        """When each frame counted."""
        rows = self.artifact.read(arrays.INTERVALS)
        return [
            Timing(own["start_s"], own["duration_s"], rows[rows[:, 0] == n, 1:].tolist())
            for n, own in enumerate(self.tallies)
        ]

    @property
    def schedule(self) -> Schedule:
        """Which frame each moment within the time window belongs to."""
        edges_s, frame_of = self.artifact.read(arrays.SCHEDULE).T
        return Schedule(edges_s, frame_of[:-1].astype(int), [own["name"] for own in self.tallies])

    def exposures(self, decay: Decay, whole: Timing) -> list[float]:
        """Return each frame's share of the whole scan's decays."""
        total = decay.exposure(whole)
        return [decay.exposure(own) / total * bool(own.duration_s) for own in self.timings]

    def counts(self, frame: int, delayed: bool = False) -> Counts:
        """Return a frame's prompts or delayeds."""
        array = (arrays.DELAYEDS if delayed else arrays.PROMPTS).of(f"frame{frame + 1}")
        bins, counts = np.ascontiguousarray(self.artifact.read(array).T)
        return Counts(self.lines, bins, counts)

    def singles(self, frame: int) -> Singles | None:
        """Return the fit to a frame's delayeds, if the scan has any."""
        if arrays.SINGLES_RATES not in self.artifact:
            return None
        windows = {kind: self.artifact.read(arrays.WINDOWS.of(kind), frame) for kind in self.lines}
        return Singles(self.artifact.read(arrays.SINGLES_RATES, frame), windows)

    def data_models(
        self,
        frame: int,
        whole: dict[str, DataModel],
        exposure: float,
        scatter: Artifact | None,
        dead_time: Artifact | None,
    ) -> dict[str, DataModel]:
        """Return the whole scan's data models, without dead time, as those of one frame.

        `exposure` is the frame's share, and `scatter` is the `frame_scatter` artifact.
        """
        prompts, first = self.counts(frame), next(iter(whole.values()))
        singles = self.singles(frame) if isinstance(first.randoms, Singles) else None
        delayeds = self.counts(frame, True) if first.randoms and not singles else None
        data_models = {
            kind: replace(
                own,
                prompts=prompts.sinogram(kind),
                randoms=delayeds.sinogram(kind) if delayeds else singles,
                exposure=own.exposure * exposure,
                scatter=scatter.read(arrays.SCATTER.of(kind), frame) if scatter else None,
            )
            for kind, own in whole.items()
        }
        live = dead_time.read(arrays.LIVE, 1 + frame) if dead_time else None
        return with_live_shares(data_models, live)


def frames_in(reconstruct: Artifact) -> list[Voxels]:
    """Return the images of a series, to be read in parts. A single image gives none."""
    if arrays.FRAMES not in reconstruct:
        return []
    count, *shape = reconstruct.shape(arrays.FRAMES)

    def read(frame: int, box: Box) -> Array:
        return reconstruct.read(arrays.FRAMES, (frame, box[0], box[1], box[2]))

    return [Volume(tuple(shape), partial(read, frame)) for frame in range(count)]


def with_live_shares(
    data_models: dict[str, DataModel], shares: Array | None
) -> dict[str, DataModel]:
    """Return data models whose crystals count only these shares of their photons."""
    if shares is None:
        return data_models
    return {
        kind: replace(
            own, efficiency=replace(own.efficiency, crystals=own.efficiency.crystals * shares)
        )
        for kind, own in data_models.items()
    }
