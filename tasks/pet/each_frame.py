"""The part of the `reconstruct` stage of PET that solves a scan's frames side by side."""

import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import cores
from sinoflow.pipeline.pet.corrections.data_model import DataModel, Sinogram
from sinoflow.pipeline.pet.listmode.budget import solving_bytes
from sinoflow.pipeline.pet.listmode.scan import StoredEvents
from sinoflow.pipeline.pet.series.stored import StoredFrames
from sinoflow.pipeline.pet.solving import Running, Solution, Solving
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.checkpoint import Checkpoints
from sinoflow.pipeline.solve.methods import subset_count
from sinoflow.pipeline.solve.result import Summary
from sinoflow.pipeline.spec.pet import PetRecon
from sinoflow.pipeline.store.artifact import Artifact, Fillable
from sinoflow.tasks.stage import Job

SPARE_BYTES = 3e8  # beside the arrays that are counted here


@dataclass(frozen=True)
class Frames:
    """All that is needed to solve any of a scan's frames."""

    solving: Solving
    data_models: dict[str, DataModel]
    """Those of the whole scan, without its dead time."""
    stored: StoredFrames
    exposures: list[float]
    """Of each frame, relative to the whole scan's."""
    scatter: Artifact | None
    dead_time: Artifact | None
    checkpoints: Callable[[PetRecon, object], Checkpoints]
    events: StoredEvents | None = None
    """In list mode, those of the whole scan."""

    def solve(self, frame: int, progress: Progress) -> Solution | None:
        """Return a frame's image, or None if it has no prompts."""
        counts = self.stored.tallies[frame]["prompts"]
        if not self.solving.fewest_prompts(self.data_models, counts):
            return None
        data_models = self.stored.data_models(
            frame, self.data_models, self.exposures[frame], self.scatter, self.dead_time
        )
        running = Running(
            Cluster(cores()), lambda recon, role: self.checkpoints(recon, (role, frame)), progress
        )
        events = self.events and self.events.of_frame(frame, self.stored.timings[frame])
        return self.solving(data_models, counts, running, is_frame=True, events=events)


@dataclass
class _Sums:
    """What some frames add up to. `counts` is the activity times the sensitivity, for each grid."""

    counts: list[Array]
    sensitivities: list[Array]
    profiles: dict[str, Array]
    solutions: dict[int, Solution]
    """Without their arrays."""

    def __add__(self, other: "_Sums") -> "_Sums":
        if not (self.solutions and other.solutions):
            return self if self.solutions else other
        return _Sums(
            list(map(np.add, self.counts, other.counts)),
            list(map(np.add, self.sensitivities, other.sensitivities)),
            {kind: own + other.profiles[kind] for kind, own in self.profiles.items()},
            self.solutions | other.solutions,
        )


def solve_frames(
    job: Job, frames: Frames, target: Fillable
) -> tuple[Solution, list[Summary | None]]:
    """Write each frame's finished image into `target`.

    Return the frames' mean by their sensitivity, which the checks read, and each one's summary.
    """
    cluster, count = job.cluster, len(frames.exposures)
    kept = {
        kind: replace(own, attenuation=own.attenuation and _Kept(own.attenuation, own.lines.views))
        for kind, own in frames.data_models.items()
    }
    shared, lanes = cluster.share(replace(frames, data_models=kept)), _lanes(cluster, frames)
    done: list[int] = []

    def tell(frame: int, share: float, whole: float, note: str = "") -> None:
        job.progress(len(done), count, f"frame {frame + 1}, {note}")

    local = (None, silent) if cluster.is_remote else (done, tell)
    calls = [(shared, range(lane, count, lanes), target, *local) for lane in range(lanes)]
    with cluster.reporting(lambda share: job.progress(share, 1, "frames")):
        first, *others = cluster.fetch(cluster.map(_solve_some, calls))
    sums: _Sums = sum(others, first)
    each = [sums.solutions.get(frame) for frame in range(count)]
    return _mean_of(sums, each), [own.summary if own else None for own in each]


def _lanes(cluster: Cluster, frames: Frames) -> int:
    """Return how many frames are solved at once: one for each core, as far as the memory goes."""
    first = next(iter(frames.data_models.values()))
    lines = sum(own.lines.size for own in frames.data_models.values())
    voxels = sum(math.prod(grid.size) for grid in frames.solving.layout.grids)
    subsets = subset_count(frames.solving.recon, "pet", first.lines.views)
    each_bytes = 4 * lines * (3 + 3 / subsets) + 4 * voxels * (16 + 2 * subsets)
    if frames.events:
        each_bytes = solving_bytes(voxels, len(frames.data_models), 1)
    spare_bytes = cluster.worker_bytes() if cluster.is_remote else cluster.cap.spare_bytes_now()
    fitting = int((spare_bytes - 4 * lines - SPARE_BYTES) // each_bytes)
    return min(max(fitting, 1) * cluster.workers, cluster.task_cores, len(frames.exposures))


def _solve_some(
    frames: Frames,
    numbers: Sequence[int],
    target: Fillable,
    done: list[int] | None,
    tell: Callable[..., None],
) -> _Sums:
    sums = _Sums([], [], {}, {})
    for frame in numbers:
        found = frames.solve(frame, silent if done is None else partial(tell, frame))
        if found:
            target[frame] = frames.solving.finished(found.images[0]).values
            counts = list(map(np.multiply, found.images, found.sensitivities))
            bare = replace(found, images=[], sensitivities=[], profiles={})
            sums += _Sums(counts, found.sensitivities, found.profiles, {frame: bare})
        else:
            target[frame] = np.zeros(frames.solving.layout.output.shape, np.float32)
        if done is not None:
            done.append(frame)
    return sums


def _mean_of(sums: _Sums, each: list[Solution | None]) -> Solution:
    """Return the frames as one solution. Its costs and settings are the slowest frame's."""
    images = [
        np.divide(counts, seen, out=np.zeros_like(counts), where=seen > 0)
        for counts, seen in zip(sums.counts, sums.sensitivities, strict=True)
    ]
    solved = [own for own in each if own]
    summary = max(solved, key=lambda own: own.summary["iterations"]).summary.copy()
    for name in "passes", "seconds", "projector_s":
        summary[name] = sum(own.summary[name] for own in solved)
    frames_of: dict[str, list[int]] = {}
    for number, own in enumerate(each, 1):
        for text in own.warnings if own else ["It has no prompts, and its image is 0."]:
            frames_of.setdefault(_SPARSE if own and text in own.corrected else text, []).append(
                number
            )
    warnings = [f"{_named(numbers)}: {text}" for text, numbers in frames_of.items()]
    corrected = [
        f"frame {n}: {text}" for n, own in enumerate(each, 1) if own for text in own.corrected
    ]
    scale = min(own.scale for own in solved)
    return Solution(images, sums.sensitivities, sums.profiles, summary, warnings, corrected, scale)


_SPARSE = (
    "The counts are too few for the subsets, so fewer were used. The report says how many, and if "
    "an image was scaled to its counts. Use longer frames, or fewer gates."
)


def _named(numbers: list[int]) -> str:
    numbers = list(dict.fromkeys(numbers))
    return f"Frame{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


class _Kept:
    """A stored sinogram that each process reads once, as all frames need it."""

    def __init__(self, sinogram: Sinogram, views: int) -> None:
        self._source, self._turn = (sinogram, views), threading.Lock()
        self._values: Array | None = None

    def __call__(self, views: Array) -> Array:
        with self._turn:
            if self._values is None:
                self._values = self._source[0](np.arange(self._source[1]))
        return np.asarray(self._values[views])

    def __reduce__(self) -> tuple[object, ...]:
        return _Kept, self._source
