"""From a scan's data models to its image: for a whole scan, or for one of its frames."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.pet.analytic.fbp import filtered_back_projection
from sinoflow.pipeline.pet.analytic.sampling import MissingAngles
from sinoflow.pipeline.pet.blurring import Physics
from sinoflow.pipeline.pet.checks.fit import about_few_updates, about_lost_voxels, model_profiles
from sinoflow.pipeline.pet.checks.sparse import (
    SPARSE,
    subsets_borne,
    unbiasing_scale,
    with_fewer_subsets,
)
from sinoflow.pipeline.pet.corrections.data_model import DataModel, share_of_lines
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.layout import Layout
from sinoflow.pipeline.pet.listmode.scan import LoadedEvents, StoredEvents
from sinoflow.pipeline.pet.loaded import LoadedSinograms
from sinoflow.pipeline.pet.model import (
    load_model,
    positive_start,
)
from sinoflow.pipeline.pet.series.counted import is_worth_counting, load_counted
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.blur import FWHM_PER_SIGMA
from sinoflow.pipeline.solve.checkpoint import Checkpoints
from sinoflow.pipeline.solve.driver import solve
from sinoflow.pipeline.solve.methods import method_of, subset_count
from sinoflow.pipeline.solve.outcome import Callback, stop_by
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.result import Result, Stop, Summary, Watch
from sinoflow.pipeline.solve.solver import ProjectorSolver
from sinoflow.pipeline.spec.pet import PetRecon

FEWEST_ALONE = 100  # prompts of SS, for an image of its own


@dataclass
class Solution:
    """An image before it is filtered and cropped. Each list has an array for each grid."""

    images: list[Array]
    sensitivities: list[Array]
    profiles: dict[str, Array]
    """Each type's `model_profiles`."""
    summary: Summary
    warnings: list[str]
    corrected: list[str]
    """A sentence on each thing that was done about too few counts."""
    scale: float = 1.0
    """The factor that took the bias out of a sparse image."""
    alone: Array | None = None
    """The image from SS alone, on the first grid."""
    comparison_passes: float = 0.0


@dataclass(frozen=True)
class Running:
    """Where a solver runs, and who hears of it."""

    cluster: Cluster
    checkpoints: Callable[[PetRecon, object], Checkpoints] | None = None
    """Gives those of some settings. The second argument keeps different runs of them apart."""
    progress: Progress = silent
    watch: Watch | None = None
    callback: Callback | None = None


@dataclass(frozen=True)
class Solving:
    """All that the images of one scan share."""

    recon: PetRecon
    layout: Layout
    supports: list[Array]
    radius_mm: float
    coarse_image: Map
    physics: Physics = field(default_factory=Physics)
    guides: list[Array] | None = None

    def kinds_in(self, data_models: Mapping[str, DataModel]) -> list[str]:
        """Return the types that make the image."""
        return [kind for kind in data_models if kind in (self.recon.types or data_models)]

    def fewest_prompts(
        self, data_models: Mapping[str, DataModel], counts: Mapping[str, int]
    ) -> int:
        """Return the prompts of the image's types, or of those of `recon.first` if fewer."""
        choices = self.kinds_in(data_models), *(lead.types for lead in self.recon.first)
        return min(sum(counts.get(kind, 0) for kind in chosen) for chosen in choices)

    def finished(self, image: Array) -> Map:
        """Return the output's voxels of an image on the first grid, after the post-filter."""
        return self.layout.cropped(
            post_filtered(Map(image, self.layout.grid), self.recon.post_filter_mm)
        )

    def __call__(
        self,
        data_models: dict[str, DataModel],
        counts: Mapping[str, int],
        running: Running,
        is_frame: bool = False,
        events: StoredEvents | None = None,
    ) -> Solution:
        """Return the image of data models on the layout, with these prompts of each type.

        A frame needs a cluster in this process, and gets no image from SS alone. With `events`
        those are the data, in place of the sinograms.
        """
        recon, kinds = self.recon, self.kinds_in(data_models)
        prompts = self.fewest_prompts(data_models, counts)
        first, solver = data_models[kinds[0]], method_of(recon, "pet").solver
        subsets, corrected = subset_count(recon, "pet", first.lines.views), []
        pitch_mm = first.scanner.unmerged.detectors[0].crystal_mm[0]
        borne = subsets_borne(
            prompts, self.coarse_image, *(pitch_mm, events.seen_mm) if events else ()
        )
        if borne < subsets and solver:
            recon, warning = with_fewer_subsets(recon, subsets, borne, prompts)
            subsets, corrected = borne, [warning]
        model: LoadedSinograms | LoadedEvents
        if events:
            model = events.load(
                running.cluster, data_models, subsets, self.physics, running.progress
            )
        else:
            is_counted = is_frame and bool(solver and not issubclass(solver, ProjectorSolver))
            is_counted = is_counted and is_worth_counting(data_models, sum(counts.values()))
            load = load_counted if is_counted else load_model
            loaded = load(running.cluster, data_models, subsets, running.progress)
            model = LoadedSinograms(loaded, data_models, self.physics, is_counted)
        is_sparse = borne < SPARSE and first.has_background and bool(solver)
        scan = _LoadedScan(replace(self, recon=recon), running, data_models, model, is_sparse)
        stop = stop_by(running.callback, lambda x: self.finished(scan.settled(x).images[0]).values)
        result = scan.solve(kinds, running.watch, stop)
        images, scale, warnings, said = scan.settled(result.image)
        sensitivities, corrected = scan.sensitivities, corrected + said
        projected = model.as_projected(images)
        profiles = {
            kind: model_profiles(data_models[kind], projected, self.radius_mm) for kind in kinds
        }
        warnings += corrected + result.warnings
        found = Solution(
            images, sensitivities, profiles, result.summary(), warnings, corrected, scale
        )
        compares = recon.compare and "SS" in kinds and len(kinds) > 1 and not is_frame
        if compares and counts["SS"] >= FEWEST_ALONE and (alone := scan.solve_first_array()):
            found.alone = np.float32(scale) * model.space.join(alone.image)
            found.comparison_passes = alone.passes * share_of_lines(data_models, ["SS"], kinds)
            found.warnings += [f"The report's image from SS alone: {t}" for t in alone.warnings]
        return found


def post_filtered(image: Map, fwhm_mm: float) -> Array:
    """Return the values after a Gaussian filter, which keeps their sum."""
    if not fwhm_mm:
        return image.values
    sigmas = fwhm_mm / FWHM_PER_SIGMA / np.array(image.grid.voxel_mm[::-1])
    return np.asarray(ndimage.gaussian_filter(image.values, sigmas, mode="reflect"))


class _Settled(NamedTuple):
    images: list[Array]
    scale: float
    warnings: list[str]
    corrected: list[str]


@dataclass(frozen=True)
class _LoadedScan:
    """A scan's data in memory, from which any choice of its types can be reconstructed."""

    solving: Solving
    running: Running
    data_models: dict[str, DataModel]
    model: LoadedSinograms | LoadedEvents
    is_sparse: bool
    """Whether the counts are so few that the image may be biased."""

    @cached_property
    def sensitivities(self) -> list[Array]:
        """The sensitivity of the image's types on each grid, within the field."""
        whole = self.model.sensitivities(self.solving.kinds_in(self.data_models))
        return [own * support for own, support in zip(whole, self.solving.supports, strict=True)]

    @cached_property
    def _net_counts(self) -> float:
        return self.model.net_counts(self.solving.kinds_in(self.data_models))

    def settled(self, image: Blocks) -> _Settled:
        """Return the solver's image as finite (z, y, x) arrays, without the bias of few counts."""
        images = [self.model.space.join(image, n > 0) for n in range(len(self.solving.supports))]
        warnings = about_lost_voxels(images)
        images = [np.nan_to_num(own, copy=False, posinf=0, neginf=0) for own in images]
        if not self.is_sparse:
            return _Settled(images, 1.0, warnings, [])
        pairs = zip(images, self.sensitivities, strict=True)
        trues = sum((own * sensitivity).sum(dtype=float) for own, sensitivity in pairs)
        scale, said = unbiasing_scale(trues, self._net_counts)
        return _Settled([np.float32(scale) * own for own in images], scale, warnings, said)

    def solve_first_array(self) -> Result | None:
        """Return the image from SS alone, or None if that array is too small a part to give one."""
        own = self.data_models["SS"]
        if not own.projector.crosses(own.lines.pairs_in(np.arange(own.lines.views))).any():
            return None
        try:
            return self.solve(["SS"])
        except MissingAngles:
            return None

    def solve(
        self, kinds: Sequence[str], watch: Watch | None = None, stop: Stop | None = None
    ) -> Result:
        """Return what `recon.types = kinds` gives. Its passes include those of `recon.first`."""
        unfiltered = {"types": tuple(kinds), "compare": True, "post_filter_mm": 0}
        recon = self.solving.recon.model_copy(update=unfiltered)
        if not method_of(recon, "pet").solver:
            return self._filtered(kinds)
        start, passes, updates, warnings = None, 0.0, 0, []
        for index, lead in enumerate(recon.first):
            settings = recon.model_copy(update={"iterations": lead.iterations})
            result = self._run(lead.types, settings, start, index)
            start = each(positive_start, result.image)
            passes += result.passes * share_of_lines(self.data_models, lead.types, kinds)
            updates += result.updates
            warnings += result.warnings
        result = self._run(kinds, recon, start, "main", watch, stop)
        warnings += result.warnings + about_few_updates(updates + result.updates)
        return replace(result, passes=passes + result.passes, warnings=warnings)

    def _filtered(self, kinds: Sequence[str]) -> Result:
        """Return the filtered back-projection on each of the model's grids."""
        used, space = {kind: self.data_models[kind] for kind in kinds}, self.model.space
        recon, progress = self.solving.recon, self.running.progress
        found = [filtered_back_projection(used, grid, recon, progress) for grid in space.grids]
        images = (image * own for (image, _), own in zip(found, self.solving.supports, strict=True))
        return Result(space.split(*images), settings={"method": "fbp"}, warnings=found[0][1])

    def _run(
        self,
        kinds: Sequence[str],
        recon: PetRecon,
        start: Blocks | None,
        role: object,
        watch: Watch | None = None,
        stop: Stop | None = None,
    ) -> Result:
        """Run the solver on some types. `role` keeps the checkpoints of different runs apart."""
        main, *further = next(iter(self.data_models.values())).scanner.unmerged.detectors
        finest = main if set(kinds) == {"SS"} else min(further[::-1], key=lambda d: d.crystal_mm[0])
        side_mm, slice_mm, _ = np.array(finest.crystal_mm) / 2
        term = self.model.term(kinds)
        inner, outer = [*self.solving.supports, None][:2]
        problem = Problem(term, "pet", inner, outer, sample_mm=(side_mm, side_mm, slice_mm))
        problem.guides, problem.guide_neighbours = self.solving.guides, recon.guide_neighbours
        checkpoints = self.running.checkpoints(recon, role) if self.running.checkpoints else None
        return solve(problem, recon, start, self.running.progress, checkpoints, watch, stop)
