"""The PET stages that make the image and hand it over."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pipeline.cluster import Blocks, each
from pipeline.errors import InputError
from pipeline.grid import Array
from pipeline.pet.checks import activity_outside_grid, activity_outside_map, radial_profile
from pipeline.pet.lines import Binning
from pipeline.pet.maps import Map
from pipeline.pet.model import PetModel, load_model
from pipeline.pet.pose import PoseFit
from pipeline.pet.projector import Projection, field_support
from pipeline.pet.stored import read_map, write_map
from pipeline.pet.survey import survey
from pipeline.pet.terms import Terms
from pipeline.report.pet import Findings, pet_sections
from pipeline.solve.driver import Result, solve
from pipeline.solve.methods import subset_count
from pipeline.solve.problem import Problem, add
from pipeline.solve.statistics import Emission
from pipeline.spec.output import Output
from pipeline.spec.pet import PetRecon
from pipeline.spec.pet_scanner import ScannerSpec
from pipeline.store import Artifact
from tasks.delivery import write_results
from tasks.pet_corrections import read_terms
from tasks.solving import checkpoints_for
from tasks.stage import Job, stage

MUCH_OUTSIDE = 0.08
PROFILE_VIEWS = 24


@stage("reconstruct", 2)
def reconstruct(
    job: Job, recon: PetRecon, mumap: Artifact | None, scatter: Artifact | None, *inputs: Any
) -> None:
    """`inputs` are those of `read_terms`."""
    _, binning, decay, ingest, *_, normalise = inputs
    if normalise and not (decay.duration_s or ingest.attrs["duration_s"]):
        raise InputError(
            "data.events: all events have one time, so Bq/mL is unknown. Set data.duration_s."
        )
    terms, rough = _complete(
        job, read_terms(*inputs), recon, scatter, binning.field_radius_mm, bool(normalise)
    )
    kinds = [kind for kind in terms if kind in (recon.types or terms)]
    counts = {kind: tally["prompts"] for kind, tally in ingest.attrs["kept"].items()}
    for chosen in kinds, *(lead.types for lead in recon.first):
        if not sum(counts.get(kind, 0) for kind in chosen):
            raise InputError(
                "recon.types: the scan has no prompts of the chosen types. Choose others."
            )
    scanner, grid, views = (
        (first := terms[kinds[0]]).scanner,
        first.projector.grid,
        first.lines.views,
    )
    model = load_model(job.cluster, terms, subset_count(recon, "pet", views), job.progress)
    support = field_support(scanner, grid, binning.field_radius_mm)
    side_mm, slice_mm, _ = np.array(scanner.detectors[-1 if kinds != ["SS"] else 0].crystal_mm) / 2

    def run(
        chosen: Sequence[str], settings: PetRecon, start: Blocks | None, role: object
    ) -> Result:
        part = model.only(chosen)
        data = Emission(
            part.data("counts"), part.data("background") if first.has_background else None
        )
        plain = settings.model_copy(update={"compare": True})
        checkpoints = checkpoints_for(job, reconstruct, plain, role, scatter, inputs)
        problem = Problem(part, data, support, detail_mm=(side_mm, side_mm, slice_mm))
        watch = job.watch if role == "main" else None
        return solve(problem, settings, start, job.progress, checkpoints, watch)

    start, passes = None, 0.0
    for index, lead in enumerate(recon.first):
        result = run(
            lead.types, recon.model_copy(update={"iterations": lead.iterations}), start, index
        )
        start, passes = (
            each(_above_zero, result.image),
            passes + result.passes * _share(terms, lead.types, kinds),
        )
    result = run(kinds, recon, start, "main")
    image, unit = Map(model.space.join(result.image), grid), "Bq/mL" if normalise else "relative"
    write_map(job.out, "image", image, unit)
    write_map(
        job.out, "sensitivity", Map(_sensitivity(model.only(kinds)) * support, grid), "counts"
    )
    if recon.compare and "SS" in kinds and len(kinds) > 1 and counts["SS"]:
        alone = run(["SS"], recon, None, "alone")
        write_map(job.out, "ss_alone", Map(model.space.join(alone.image), grid), unit)
        job.out.attrs["comparison_passes"] = alone.passes * _share(terms, ["SS"], kinds)
    radius_mm = binning.field_radius_mm or scanner.field_radius_mm
    for kind in kinds:
        job.out.write(
            f"{kind}_profile",
            _profile(terms[kind], image.values, radius_mm),
            ("term", "offset"),
            "counts",
        )
    job.out.attrs |= result.summary() | {
        "passes": passes + result.passes,
        "unit": unit,
        "types": kinds,
    }
    job.out.attrs |= {
        "balance": {kind: terms[kind].balance for kind in kinds},
        "field_radius_mm": radius_mm,
    }
    job.warnings += result.warnings + _warnings(
        image, rough, mumap, scanner.detectors[0].crystal_mm[0]
    )


def _complete(
    job: Job,
    terms: dict[str, Terms],
    recon: PetRecon,
    scatter: Artifact | None,
    radius_mm: float | None,
    calibrated: bool,
) -> tuple[dict[str, Terms], Map | None]:
    """The types that are needed, with their scatter and balance; and any coarse image."""
    needed = {*(recon.types or terms), *(kind for lead in recon.first for kind in lead.types)}
    balance, rough = dict.fromkeys(terms, 1.0), None
    if scatter:
        balance, rough = scatter.attrs["balance"], read_map(scatter, "rough")
    elif not calibrated and len(needed) > 1:
        found = survey(terms, radius_mm, True, progress=job.progress)
        balance, rough = found.balance, found.image
    return {
        kind: replace(each, scatter=scatter.read(kind) if scatter else None, balance=balance[kind])
        for kind, each in terms.items()
        if kind in needed
    }, rough


def _above_zero(image: Array) -> Array:
    """What the leading types cannot see must still be able to grow."""
    return np.maximum(image, np.float32(0.01) * image.clip(0).mean())


def _share(terms: dict[str, Terms], some: Sequence[str], kinds: Sequence[str]) -> float:
    part, whole = (
        sum(terms[kind].lines.size for kind in chosen if kind in terms) for chosen in (some, kinds)
    )
    return part / whole


def _sensitivity(model: PetModel) -> Array:
    ones = (each(np.ones_like, counts) for counts in model.data("counts"))
    return model.space.join(add(model.back(data, n) for n, data in enumerate(ones)))


def _profile(terms: Terms, image: Array, radius_mm: float) -> Array:
    """Prompts, trues, randoms and scatter across the field, from some of the views."""
    lines, projection = terms.lines, Projection.of(terms.projector, image)
    profiles = []
    for views in lines.view_blocks(0, max(lines.views // PROFILE_VIEWS, 1)):
        block = terms.block(views, crossing_only=False)
        parts = block.counts, projection(block.pairs) * block.factors, block.randoms, block.scatter
        profiles.append(
            radial_profile(
                lines, terms.scanner.detectors[0].centre_mm, radius_mm, block.pairs, *parts
            )
        )
    return np.sum(profiles, axis=0) if profiles else np.zeros((4, 2))


def _warnings(image: Map, rough: Map | None, mumap: Artifact | None, pitch_mm: float) -> list[str]:
    warnings = []
    if (
        mumap
        and (share := activity_outside_map(image, read_map(mumap, "body"), 1.5 * pitch_mm))
        > MUCH_OUTSIDE
    ):
        warnings.append(
            f"The attenuation map misses the activity: {share:.0%} of it lies outside the map's "
            "body. Look at the overlay in the report, and set data.mu_shift_mm."
        )
    if rough and (share := activity_outside_grid(rough, image.grid)) > MUCH_OUTSIDE:
        warnings.append(
            f"{share:.0%} of the activity lies outside the image, whose rim is thus too bright. "
            "Enlarge [image]."
        )
    return warnings


@stage("export", 2)
def export(
    job: Job,
    output: Output,
    spec: ScannerSpec,
    pose: PoseFit | None,
    reconstruct: Artifact,
    ingest: Artifact,
    mumap: Artifact | None,
    normalise: Artifact | None,
    scatter: Artifact | None,
    binning: Binning,
) -> None:
    if pose and pose.unseen:
        job.warnings.append(
            f"The alignment scan does not fix the insert's {', '.join(pose.unseen)}, left at 0. "
            "Use three or more point sources that do not lie in a row."
        )
    image = read_map(reconstruct, "image")
    sections = pet_sections(
        Findings(spec, binning, pose, reconstruct, ingest, mumap, normalise, scatter)
    )
    write_results(job, image.values, image.grid, reconstruct.attrs["unit"], output, sections)
