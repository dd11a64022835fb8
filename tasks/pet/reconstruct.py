"""The `reconstruct` stage of PET: it runs the solver."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.dicom_export import PetFacts
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.parallel.blocks import Blocks, each
from sinoflow.pipeline.pet.checks import (
    about_few_updates,
    activity_at_rim,
    activity_outside_grid,
    activity_outside_map,
    radial_profile,
)
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.corrections.terms import Decay, Terms
from sinoflow.pipeline.pet.geometry.lines import Binning
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.layout import Layout, activity_bounds_mm, field_bounds_mm, plan_layout
from sinoflow.pipeline.pet.model import PetModel, load_model
from sinoflow.pipeline.pet.projector.choice import Optics, Projection, build_projector
from sinoflow.pipeline.pet.stored import read_map, write_map
from sinoflow.pipeline.pet.survey import survey
from sinoflow.pipeline.solve.driver import solve
from sinoflow.pipeline.solve.linear_term import LinearTerm
from sinoflow.pipeline.solve.methods import subset_count
from sinoflow.pipeline.solve.pointwise import add
from sinoflow.pipeline.solve.problem import Problem
from sinoflow.pipeline.solve.result import Result
from sinoflow.pipeline.solve.statistics import Emission
from sinoflow.pipeline.spec.pet import PetRecon
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.checkpoints import checkpoints_for
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.pet.inputs import ModelInputs
from sinoflow.tasks.stage import Job, stage

MUCH_OUTSIDE = 0.08
MUCH_AT_RIM = 0.5
PROFILE_VIEWS = 24


@stage("reconstruct", version=2)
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
    if normalise and not (decay.duration_s or ingest.attrs["duration_s"]):
        raise InputError(
            "data.events: all events have one time, so Bq/mL is unknown. Set data.duration_s."
        )
    terms, rough = _complete(
        job, inputs.read_terms(), recon, scatter, binning.field_radius_mm, bool(normalise)
    )
    kinds = [kind for kind in terms if kind in (recon.types or terms)]
    counts = {kind: tally["prompts"] for kind, tally in ingest.attrs["kept"].items()}
    for chosen in kinds, *(lead.types for lead in recon.first):
        if not sum(counts.get(kind, 0) for kind in chosen):
            raise InputError(
                "recon.types: the scan has no prompts of the chosen types. Choose others."
            )
    first = terms[kinds[0]]
    scanner, output = first.scanner, first.projector.grid
    radius_mm = binning.field_radius_mm or scanner.field_radius_mm
    bounds = activity_bounds_mm(rough, output, field_bounds_mm(scanner, radius_mm))
    layout = plan_layout(scanner, output, bounds, recon.extend)
    supports, optics = layout.supports(scanner, radius_mm), Optics(**lut.attrs["optics"])
    terms = {kind: _on_grids(job, own, layout, supports, optics) for kind, own in terms.items()}
    subsets = subset_count(recon, "pet", first.lines.views)
    model = load_model(job.cluster, terms, subsets, job.progress)
    scan = _Loaded(job, recon, terms, model, supports, (scatter, inputs))

    result, unit = scan.solve(kinds, watched=True), inputs.unit
    images = [model.space.join(result.image, n > 0) for n in range(len(supports))]
    write_map(job.out, pet_arrays.IMAGE.in_unit(unit), layout.cropped(images[0]))
    sensitivity = _sensitivity(model.only(kinds)) * supports[0]
    write_map(job.out, pet_arrays.SENSITIVITY, layout.cropped(sensitivity))
    job.warnings += result.warnings
    if recon.compare and "SS" in kinds and len(kinds) > 1 and counts["SS"]:
        alone = scan.solve(["SS"], watched=False)
        write_map(
            job.out,
            pet_arrays.SS_ALONE.in_unit(unit),
            layout.cropped(model.space.join(alone.image)),
        )
        job.out.attrs["comparison_passes"] = alone.passes * _share(terms, ["SS"], kinds)
        job.warnings += [f"The report's image from SS alone: {text}" for text in alone.warnings]
    for kind in kinds:
        profile = _profile(terms[kind], images, radius_mm)
        job.out.write(pet_arrays.PROFILE.of(kind), profile)
    job.out.attrs |= result.summary() | {"unit": unit, "types": kinds, "layout": asdict(layout)}
    job.out.attrs |= {
        "balance": {kind: terms[kind].balance for kind in kinds},
        "field_radius_mm": radius_mm,
        "acquisition": asdict(_facts(first, recon, decay, ingest, bool(mumap), bool(normalise))),
    }
    if recon.extend == "none" and (share := activity_outside_grid(rough, output)) > MUCH_OUTSIDE:
        job.warnings.append(
            f"{share:.0%} of the activity lies outside the image, whose rim and end slices are "
            "thus too bright. Remove recon.extend, or enlarge [image]."
        )
    job.warnings += _warnings(Map(images[0], layout.grid), rough, mumap, scanner, radius_mm)


@dataclass(frozen=True)
class _Loaded:
    """A scan's data in memory, from which any choice of its types can be reconstructed."""

    job: Job
    recon: PetRecon
    terms: dict[str, Terms]
    model: PetModel
    supports: list[Array]
    origin: object  # all but `recon` that decides the iterates

    def solve(self, kinds: Sequence[str], watched: bool) -> Result:
        """Return what `recon.types = kinds` gives. Its passes include those of `recon.first`."""
        recon = self.recon.model_copy(update={"types": tuple(kinds), "compare": True})
        start, passes, updates, warnings = None, 0.0, 0, []
        for index, lead in enumerate(recon.first):
            settings = recon.model_copy(update={"iterations": lead.iterations})
            result = self._run(lead.types, settings, start, index, False)
            start = each(_above_zero, result.image)
            passes += result.passes * _share(self.terms, lead.types, kinds)
            updates += result.updates
            warnings += result.warnings
        result = self._run(kinds, recon, start, "main", watched)
        warnings += result.warnings + about_few_updates(updates + result.updates)
        return replace(result, passes=passes + result.passes, warnings=warnings)

    def _run(
        self,
        kinds: Sequence[str],
        recon: PetRecon,
        start: Blocks | None,
        role: object,
        watched: bool,
    ) -> Result:
        job, model, terms = self.job, self.model.only(kinds), next(iter(self.terms.values()))
        background = model.data("background") if terms.has_background else None
        finest = terms.scanner.detectors[0 if set(kinds) == {"SS"} else -1]
        side_mm, slice_mm, _ = np.array(finest.crystal_mm) / 2
        inner, outer = [*self.supports, None][:2]
        data, sample_mm = Emission(model.data("counts"), background), (side_mm, side_mm, slice_mm)
        problem = Problem(LinearTerm(model, data), "pet", inner, outer, sample_mm=sample_mm)
        checkpoints = checkpoints_for(job, reconstruct, recon, role, self.origin)
        watch = job.watch if watched else None
        return solve(problem, recon, start, job.progress, checkpoints, watch)


def _complete(
    job: Job,
    terms: dict[str, Terms],
    recon: PetRecon,
    scatter: Artifact | None,
    radius_mm: float | None,
    calibrated: bool,
) -> tuple[dict[str, Terms], Map]:
    """Return the types that are needed, with their scatter and balance, and a coarse image."""
    needed = {*(recon.types or terms), *(kind for lead in recon.first for kind in lead.types)}
    if scatter:
        balance, rough = scatter.attrs["balance"], read_map(scatter, pet_arrays.COARSE_IMAGE)
    else:
        found = survey(terms, radius_mm, not calibrated, progress=job.progress)
        balance, rough = found.balance, found.image
    return {
        kind: replace(
            own,
            scatter=scatter.read(pet_arrays.SCATTER.of(kind)) if scatter else None,
            balance=balance[kind],
        )
        for kind, own in terms.items()
        if kind in needed
    }, rough


def _on_grids(
    job: Job, terms: Terms, layout: Layout, supports: list[Array], optics: Optics
) -> Terms:
    """Return the terms with projectors for the layout, where the stored tables do not serve."""
    if layout.grid == layout.output:
        return terms
    inner, *outer = (
        build_projector(terms.lines, grid, support, optics, job.progress)
        for grid, support in zip((layout.grid, layout.outer), supports, strict=False)
        if grid
    )
    return replace(terms, projector=inner, outer=outer[0] if outer else None)


def _facts(
    terms: Terms, recon: PetRecon, decay: Decay, ingest: Artifact, mapped: bool, normalised: bool
) -> PetFacts:
    start_s, duration_s = ingest.attrs["start_s"], decay.duration_s or ingest.attrs["duration_s"]
    return PetFacts(
        attenuation=mapped and recon.attenuation,
        scatter=terms.scatter is not None,
        randoms=terms.randoms is not None,
        normalisation=normalised,
        start_s=start_s,
        duration_s=duration_s,
        half_life_s=decay.half_life_s,
        decay_factor=1 / decay.remaining(start_s, duration_s or 1.0),
        positron_fraction=decay.positron_fraction,
    )


def _above_zero(image: Array) -> Array:
    """What the leading types cannot see must still be able to grow."""
    return np.asarray(np.maximum(image, np.float32(0.01) * image.clip(0).mean()))


def _share(terms: dict[str, Terms], some: Sequence[str], kinds: Sequence[str]) -> float:
    part, whole = (
        sum(terms[kind].lines.size for kind in chosen if kind in terms) for chosen in (some, kinds)
    )
    return part / whole


def _sensitivity(model: PetModel) -> Array:
    ones = (each(np.ones_like, counts) for counts in model.data("counts"))
    return model.space.join(add(model.back(data, n) for n, data in enumerate(ones)))


def _profile(terms: Terms, images: list[Array], radius_mm: float) -> Array:
    """Prompts, trues, randoms and scatter across the field, from some of the views."""
    lines, profiles = terms.lines, []
    projections = [Projection.of(*pair) for pair in zip(terms.projectors, images, strict=True)]
    for views in lines.view_blocks(0, max(lines.views // PROFILE_VIEWS, 1)):
        block = terms.block(views, crossing_only=False)
        trues = block.factors * sum(projection(block.pairs) for projection in projections)
        parts = block.counts, trues, block.randoms, block.scatter
        profiles.append(
            radial_profile(
                lines, terms.scanner.detectors[0].centre_mm, radius_mm, block.pairs, *parts
            )
        )
    return np.sum(profiles, axis=0) if profiles else np.zeros((4, 2))


def _warnings(
    image: Map, rough: Map, mumap: Artifact | None, scanner: Scanner, radius_mm: float
) -> list[str]:
    warnings, ring = [], scanner.detectors[0]
    pitch_mm = ring.crystal_mm[0]
    if (
        mumap
        and (
            share := activity_outside_map(
                image, read_map(mumap, pet_arrays.BODY_MU), 1.5 * pitch_mm
            )
        )
        > MUCH_OUTSIDE
    ):
        warnings.append(
            f"The attenuation map misses the activity: {share:.0%} of it lies outside the map's "
            "body. Look at the overlay in the report, and set data.mu_shift_mm."
        )
    if activity_at_rim(rough, ring.centre_mm, radius_mm) > MUCH_AT_RIM:
        warnings.append(
            f"The activity reaches the edge of the field, {radius_mm:.4g} mm from the axis. What "
            "lies beyond makes the image's rim too bright. Raise data.field_radius_mm."
        )
    return warnings
