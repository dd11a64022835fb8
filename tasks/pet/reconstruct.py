"""The `reconstruct` stage of PET: it runs the solver."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.dicom.export import PetFacts
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.pet.analytic.fbp import filtered_back_projection
from sinoflow.pipeline.pet.checks.evidence import Evidence
from sinoflow.pipeline.pet.checks.field import (
    about_cropped_activity,
)
from sinoflow.pipeline.pet.checks.fit import (
    about_absurd_image,
    about_few_updates,
    about_lost_voxels,
    model_profiles,
)
from sinoflow.pipeline.pet.checks.sparse import (
    SPARSE,
    subsets_borne,
    unbiasing_scale,
    with_fewer_subsets,
)
from sinoflow.pipeline.pet.coarse import coarse_reconstruction
from sinoflow.pipeline.pet.corrections.data_model import (
    DataModel,
    Decay,
    Sinogram,
    Timing,
    share_of_lines,
)
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.geometry.lines import Binning
from sinoflow.pipeline.pet.layout import activity_bounds_mm, field_bounds_mm, on_layout, plan_layout
from sinoflow.pipeline.pet.model import (
    PetModel,
    load_model,
    net_counts,
    positive_start,
    sensitivity_images,
)
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings
from sinoflow.pipeline.pet.stored import read_map, sinogram, write_map
from sinoflow.pipeline.solve.driver import solve
from sinoflow.pipeline.solve.linear_term import LinearTerm
from sinoflow.pipeline.solve.methods import method_of, subset_count
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.result import Result
from sinoflow.pipeline.solve.statistics import Emission
from sinoflow.pipeline.spec.pet import PetRecon
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.checkpoints import checkpoints_for
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.pet.inputs import ModelInputs
from sinoflow.tasks.pet.review import review_placement
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="reconstruct", version=5)
def reconstruct(
    job: Job,
    recon: PetRecon,
    mumap: Artifact | None,
    scatter: Artifact | None,
    spec: ScannerSpec,
    binning: Binning,
    decay: Decay,
    ingest: Artifact,
    lut: Artifact,
    attenuation: Artifact | None,
    randoms: Artifact | None,
    normalise: Artifact | None,
    aligned: Artifact | None = None,
) -> None:
    """Store the image of the chosen types, with what the report shows of its model."""
    inputs = ModelInputs(
        posed(spec, aligned), binning, decay, ingest, lut, attenuation, randoms, normalise
    )
    job.warnings += inputs.check_duration() + inputs.about_given_background(scatter)
    data_models, coarse_image = _with_scatter_and_balance(
        job, inputs.read_data_models(), recon, scatter, binning.field_radius_mm, bool(normalise)
    )
    kinds = [kind for kind in data_models if kind in (recon.types or data_models)]
    counts = {kind: tally["prompts"] for kind, tally in ingest.attrs["kept"].items()}
    choices = kinds, *(lead.types for lead in recon.first)
    if not (prompts := min(sum(counts.get(kind, 0) for kind in chosen) for chosen in choices)):
        raise InputError("recon.types: the scan has no prompts of the chosen types. Choose others.")
    first = data_models[kinds[0]]
    scanner, output = first.scanner, first.projector.grid
    radius_mm = binning.field_radius_mm or scanner.field_radius_mm
    bounds = activity_bounds_mm(coarse_image, output, field_bounds_mm(scanner, radius_mm))
    layout = plan_layout(scanner, output, bounds, recon.extend)
    supports = layout.supports(scanner, radius_mm)
    settings = ProjectorSettings(**lut.attrs["optics"])
    data_models = {
        kind: on_layout(own, layout, supports, settings, job.progress)
        for kind, own in data_models.items()
    }
    subsets, corrected = subset_count(recon, "pet", first.lines.views), []
    if (borne := subsets_borne(prompts, coarse_image)) < subsets:
        recon, warning = with_fewer_subsets(recon, subsets, borne, prompts)
        subsets, corrected = borne, [warning]
    model = load_model(job.cluster, data_models, subsets, job.progress)
    scan = _LoadedScan(job, recon, data_models, model, supports, (scatter, inputs))

    result, unit = scan.solve(kinds, watched=True), inputs.unit
    images = [model.space.join(result.image, n > 0) for n in range(len(supports))]
    job.warnings += about_lost_voxels(images)
    images = [np.nan_to_num(image, copy=False, posinf=0, neginf=0) for image in images]
    sensitivities = [
        s * own for s, own in zip(sensitivity_images(model.only(kinds)), supports, strict=True)
    ]
    scale = 1.0
    if borne < SPARSE and first.has_background:
        trues = sum((x * s).sum(dtype=float) for x, s in zip(images, sensitivities, strict=True))
        scale, said = unbiasing_scale(trues, net_counts(model.only(kinds)))
        images, corrected = [np.float32(scale) * image for image in images], corrected + said
    job.out.attrs["corrected"] = corrected
    job.warnings += corrected
    image, sensitivity = layout.cropped(images[0]), layout.cropped(sensitivities[0])
    write_map(job.out, pet_arrays.IMAGE.in_unit(unit), image)
    write_map(job.out, pet_arrays.SENSITIVITY, sensitivity)
    job.warnings += result.warnings
    if recon.compare and "SS" in kinds and len(kinds) > 1 and counts["SS"]:
        alone = scan.solve(["SS"], watched=False)
        write_map(
            job.out,
            pet_arrays.SS_ALONE.in_unit(unit),
            layout.cropped(np.float32(scale) * model.space.join(alone.image)),
        )
        share = share_of_lines(data_models, ["SS"], kinds)
        job.out.attrs["comparison_passes"] = alone.passes * share
        job.warnings += [f"The report's image from SS alone: {text}" for text in alone.warnings]
    profiles = {kind: model_profiles(data_models[kind], images, radius_mm) for kind in kinds}
    for kind, profile in profiles.items():
        job.out.write(pet_arrays.PROFILE.of(kind), profile)
    job.out.attrs |= result.summary() | {"unit": unit, "types": kinds, "layout": asdict(layout)}
    mapped = bool(mumap or (attenuation and "given" in attenuation.attrs))
    job.out.attrs |= {
        "balance": {kind: data_models[kind].balance for kind in kinds},
        "field_radius_mm": radius_mm,
        "acquisition": asdict(_facts(first, recon, decay, ingest, mapped, bool(normalise))),
    }
    if recon.extend == "none":
        job.warnings += about_cropped_activity(coarse_image, output)
    grids = filter(None, (layout.grid, layout.outer))
    evidence = Evidence.of(list(map(Map, images, grids)), sensitivities, scanner, radius_mm)
    is_smoothed = recon.strength > 1 or recon.beta is not None
    doubts = about_absurd_image(image, sensitivity.values, evidence, profiles, is_smoothed)
    used = [data_models[kind] for kind in kinds]
    is_sound = not doubts and scale > 0.9  # spots on randoms lie outside the body too
    review_placement(job, evidence, coarse_image, used, inputs, mumap, is_sound)
    job.warnings += doubts


@dataclass(frozen=True)
class _LoadedScan:
    """A scan's data in memory, from which any choice of its types can be reconstructed."""

    job: Job
    recon: PetRecon
    data_models: dict[str, DataModel]
    model: PetModel
    supports: list[Array]
    origin: object  # all but `recon` that decides the iterates

    def solve(self, kinds: Sequence[str], watched: bool) -> Result:
        """Return what `recon.types = kinds` gives. Its passes include those of `recon.first`."""
        recon = self.recon.model_copy(update={"types": tuple(kinds), "compare": True})
        if not method_of(recon, "pet").solver:
            return self._filtered(kinds)
        start, passes, updates, warnings = None, 0.0, 0, []
        for index, lead in enumerate(recon.first):
            settings = recon.model_copy(update={"iterations": lead.iterations})
            result = self._run(lead.types, settings, start, index, False)
            start = each(positive_start, result.image)
            passes += result.passes * share_of_lines(self.data_models, lead.types, kinds)
            updates += result.updates
            warnings += result.warnings
        result = self._run(kinds, recon, start, "main", watched)
        warnings += result.warnings + about_few_updates(updates + result.updates)
        return replace(result, passes=passes + result.passes, warnings=warnings)

    def _filtered(self, kinds: Sequence[str]) -> Result:
        """Return the filtered back-projection on each of the model's grids."""
        used, space = {kind: self.data_models[kind] for kind in kinds}, self.model.space
        found = [
            filtered_back_projection(used, g, self.recon, self.job.progress) for g in space.grids
        ]
        images = (image * own for (image, _), own in zip(found, self.supports, strict=True))
        return Result(space.split(*images), settings={"method": "fbp"}, warnings=found[0][1])

    def _run(
        self,
        kinds: Sequence[str],
        recon: PetRecon,
        start: Blocks | None,
        role: object,
        watched: bool,
    ) -> Result:
        """Run the solver on some types. `role` keeps the checkpoints of different runs apart."""
        job, model, first = self.job, self.model.only(kinds), next(iter(self.data_models.values()))
        background = model.data("background") if first.has_background else None
        finest = first.scanner.detectors[0 if set(kinds) == {"SS"} else -1]
        side_mm, slice_mm, _ = np.array(finest.crystal_mm) / 2
        inner, outer = [*self.supports, None][:2]
        data, sample_mm = Emission(model.data("counts"), background), (side_mm, side_mm, slice_mm)
        problem = Problem(LinearTerm(model, data), "pet", inner, outer, sample_mm=sample_mm)
        checkpoints = checkpoints_for(job, reconstruct.stage, recon, role, self.origin)
        watch = job.watch if watched else None
        return solve(problem, recon, start, job.progress, checkpoints, watch)


def _with_scatter_and_balance(
    job: Job,
    data_models: dict[str, DataModel],
    recon: PetRecon,
    scatter: Artifact | None,
    radius_mm: float | None,
    calibrated: bool,
) -> tuple[dict[str, DataModel], Map]:
    """Return the types that are needed, with their scatter and balance, and a coarse image."""
    needed = {*(recon.types or data_models), *(kind for lead in recon.first for kind in lead.types)}
    if scatter:
        data_models = {
            kind: replace(own, scatter=_scatter_of(scatter, kind))
            for kind, own in data_models.items()
        }
    if scatter and pet_arrays.COARSE_IMAGE in scatter:
        balance, coarse_image = scatter.attrs["balance"], read_map(scatter, pet_arrays.COARSE_IMAGE)
    else:
        found = coarse_reconstruction(data_models, radius_mm, not calibrated, progress=job.progress)
        balance, coarse_image = found.balance, found.image
    return {
        kind: replace(own, balance=1.0 if calibrated else balance[kind])
        for kind, own in data_models.items()
        if kind in needed
    }, coarse_image


def _scatter_of(scatter: Artifact, kind: str) -> Array | Sinogram:
    given = sinogram(scatter, pet_arrays.GIVEN_SCATTER.of(kind))
    return given or scatter.read(pet_arrays.SCATTER.of(kind))


def _facts(
    data_model: DataModel,
    recon: PetRecon,
    decay: Decay,
    ingest: Artifact,
    mapped: bool,
    normalised: bool,
) -> PetFacts:
    """Return what DICOM files record of the acquisition and its corrections."""
    timing = Timing.of(ingest.attrs)
    return PetFacts(
        attenuation=mapped and recon.attenuation,
        scatter=data_model.scatter is not None,
        randoms=data_model.randoms is not None,
        normalisation=normalised,
        start_s=timing.start_s,
        duration_s=decay.duration_s or timing.duration_s,
        half_life_s=decay.half_life_s,
        decay_factor=1 / decay.remaining(timing),
        positron_fraction=decay.positron_fraction,
        mean_time_s=decay.mean_time_s(timing) if len(timing.intervals_s) > 1 else None,
    )
