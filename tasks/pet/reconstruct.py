"""The `reconstruct` stage of PET: it runs the solver."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from sinoflow.data_specs import pet_arrays, pet_event_arrays, pet_series_arrays
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.dicom.exam import PetFacts
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.pet.anatomy import read_guides
from sinoflow.pipeline.pet.blurring import Physics
from sinoflow.pipeline.pet.corrections.data_model import (
    DataModel,
    Decay,
    Timing,
)
from sinoflow.pipeline.pet.corrections.maps import BodyFile, Map
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.layout import (
    Layout,
    activity_bounds_mm,
    field_bounds_mm,
    on_layout,
    plan_layout,
)
from sinoflow.pipeline.pet.listmode.motion import Motion, Tracking
from sinoflow.pipeline.pet.listmode.scan import StoredEvents
from sinoflow.pipeline.pet.listmode.sensitivity import Resampling
from sinoflow.pipeline.pet.listmode.stored import EventRows
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings
from sinoflow.pipeline.pet.review import review
from sinoflow.pipeline.pet.series.stored import StoredFrames, with_live_shares
from sinoflow.pipeline.pet.solving import Running, Solution, Solving
from sinoflow.pipeline.pet.stored import read_map, write_map
from sinoflow.pipeline.solve.checkpoint import Checkpoints
from sinoflow.pipeline.spec.pet import PetRecon
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.pipeline.store.store import Store
from sinoflow.tasks.checkpoints import checkpoints_in
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.pet.each_frame import Frames, solve_frames
from sinoflow.tasks.pet.inputs import ModelInputs
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task

NO_BLUR = Physics()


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
    dead_time: Artifact | None = None,
    physics: Physics = NO_BLUR,
    guide: BodyFile | None = None,
    body: BodyFile | None = None,
    frames: Artifact | None = None,
    frame_scatter: Artifact | None = None,
    listmode: Artifact | None = None,
    grid: Grid | None = None,
    poses: Tracking | None = None,
) -> None:
    """Store the image of the chosen types, or each frame's, with what the report shows of it.

    `guide` is the image for Bowsher's prior, which moves with the map in the file `body`. With
    `listmode` its events are the data. `grid` is the image's, if `lut` has another.
    """
    inputs = ModelInputs(
        posed(spec, aligned), binning, decay, ingest, lut, attenuation, randoms, normalise
    )
    job.warnings += inputs.check_duration() + inputs.about_given_background(scatter)
    job.warnings += _about_files_dead_time(inputs, bool(dead_time), bool(frames))
    if (
        dead_time
        and normalise
        and "given" in normalise.attrs
        and "lost_share" not in normalise.attrs
    ):
        job.warnings.append(
            "given.normalise was made without [dead_time]. If its own scan lost counts to dead "
            "time, the image is too high by as much. Make it again with that table."
        )
    live = dead_time.read(pet_series_arrays.LIVE, 0) if dead_time else None
    data_models, coarse_image = inputs.with_scatter(scatter, live, job.progress, listmode)
    needed = {*(recon.types or data_models), *(kind for lead in recon.first for kind in lead.types)}
    data_models = {kind: own for kind, own in data_models.items() if kind in needed}
    first = next(iter(data_models.values()))
    scanner, output, unit = first.scanner, grid or first.projector.grid, inputs.unit
    radius_mm = binning.field_radius_mm or scanner.field_radius_mm
    motion = Motion.read(poses, ingest.attrs, scanner) if poses else None
    bounds = activity_bounds_mm(coarse_image, output, field_bounds_mm(scanner, radius_mm))
    if motion:
        bounds = motion.around(bounds)
    layout = plan_layout(scanner.unmerged, output, bounds, recon.extend)
    supports, grids = layout.supports(scanner, radius_mm), layout.grids
    events = _stored_events(listmode, inputs, scanner, layout, motion) if listmode else None
    guides = read_guides(guide, body, grids) if guide else None
    solving = Solving(recon, layout, supports, radius_mm, coarse_image, physics, guides)
    counts = {kind: tally["prompts"] for kind, tally in ingest.attrs["kept"].items()}
    if frames:
        counts = {k: sum(own["prompts"][k] for own in frames.attrs["frames"]) for k in counts}
    if not solving.fewest_prompts(data_models, counts):
        raise InputError("recon.types: the scan has no prompts of the chosen types. Choose others.")

    settings = ProjectorSettings(**lut.attrs["optics"])
    if not grid:
        data_models = {
            kind: on_layout(own, layout, supports, settings, job.progress)
            for kind, own in data_models.items()
        }
    # A scan with none of the later inputs keeps the key of the checkpoints that it has stored.
    later = dead_time, physics, guide, body, frames, frame_scatter
    origin: object = (
        (scatter, inputs) if later == (None, NO_BLUR, *[None] * 4) else (scatter, inputs, later)
    )
    origin = (origin, listmode, grid) if listmode else origin
    checkpoints = partial(_checkpoints, job.store, reconstruct.stage.version, job.redo, origin)
    mapped = bool(mumap or (attenuation and {"given", "read_from"} & set(attenuation.attrs)))
    facts = partial(_facts, first, inputs, scatter, mapped and recon.attenuation)
    if frames:
        stored = StoredFrames(frames, build_lines(scanner, binning))
        exposures = stored.exposures(decay, Timing.of(ingest.attrs))
        series = Frames(
            solving, data_models, stored, exposures, frame_scatter, dead_time, checkpoints, events
        )
        found, image = _store_frames(job, series, unit, facts)
    else:
        running = Running(job.cluster, checkpoints, job.progress, job.watch)
        found = solving(with_live_shares(data_models, live), counts, running, events=events)
        image = solving.finished(found.images[0])

    sensitivity, kinds = layout.cropped(found.sensitivities[0]), solving.kinds_in(data_models)
    write_map(job.out, pet_arrays.IMAGE.in_unit(unit), image)
    write_map(job.out, pet_arrays.SENSITIVITY, sensitivity)
    if found.alone is not None:
        write_map(job.out, pet_arrays.SS_ALONE.in_unit(unit), solving.finished(found.alone))
        job.out.attrs["comparison_passes"] = found.comparison_passes
    for kind, profile in found.profiles.items():
        job.out.write(pet_arrays.PROFILE.of(kind), profile)
    job.out.attrs |= found.summary | {"unit": unit, "types": kinds, "layout": asdict(layout)}
    lost = dead_time.attrs["lost"][0] if dead_time else None
    job.out.attrs |= {
        "corrected": found.corrected,
        "blurs": physics.in_words({kind: data_models[kind].lines for kind in kinds}),
        "balance": {kind: data_models[kind].balance for kind in kinds},
        "field_radius_mm": radius_mm,
        "acquisition": asdict(facts(Timing.of(ingest.attrs), lost)),
    }

    mu = read_map(mumap, pet_arrays.BODY_MU) if mumap else None
    shift_mm = mumap.attrs.get("shift_mm") if mumap else None
    verdict = review(solving, found, image, data_models, inputs.lost_share, mu, shift_mm)
    job.warnings += verdict.warnings
    if verdict.is_map_at_fault is not None:
        job.out.attrs["is_map_at_fault"] = verdict.is_map_at_fault


def _about_files_dead_time(inputs: ModelInputs, has_own: bool, has_frames: bool) -> list[str]:
    """Refuse to correct dead time twice, and warn if frames share that of the whole scan."""
    if "dead time" not in inputs.included:
        return []
    if has_own:
        raise InputError("dead_time: the file's own factors hold the dead time. Remove that table.")
    return [
        "The file's dead time is its mean over the whole scan, and all frames share it. For each "
        "frame's own, give [normalisation] and [dead_time], or run each with data.time_window_s."
    ] * has_frames


def _checkpoints(
    store: Store, version: int, afresh: bool, origin: object, recon: PetRecon, role: object
) -> Checkpoints:
    return checkpoints_in(store, version, afresh, recon, role, origin)


def _store_frames(
    job: Job, frames: Frames, unit: str, facts: Callable[[Timing, float | None], PetFacts]
) -> tuple[Solution, Map]:
    """Store each frame's image and facts. Return them as one solution, and their mean over time."""
    stored, output = frames.stored, frames.solving.layout.output
    shape, count = output.shape, len(stored.tallies)
    array = pet_series_arrays.FRAMES.in_unit(unit)
    target = job.out.create(array, (count, *shape), np.float32, (1, *shape))
    found, summaries = solve_frames(job, frames, target)
    lost = frames.dead_time.attrs["lost"][1:] if frames.dead_time else [None] * count
    job.out.attrs["is_gated"] = stored.artifact.attrs["is_gated"]
    job.out.attrs["frames"] = [
        {
            "name": tally["name"],
            "prompts": sum(tally["prompts"].values()),
            "delayeds": sum(tally["delayeds"].values()),
            "scatter": sum(frames.scatter.attrs["totals"][n].values()) if frames.scatter else None,
            "stretch_s": tally["duration_s"] / max(len(stored.timings[n].intervals_s), 1),
            "exposure": frames.exposures[n],
            "iterations": summary["iterations"] if (summary := summaries[n]) else 0,
            "acquisition": asdict(facts(stored.timings[n], lost[n])),
        }
        for n, tally in enumerate(stored.tallies)
    ]
    shares = np.array([own["duration_s"] for own in stored.tallies], np.float32)
    mean = sum(share * target[n] for n, share in enumerate(shares / shares.sum()))
    return found, Map(np.asarray(mean), output)


def _stored_events(
    listmode: Artifact, inputs: ModelInputs, scanner: Scanner, layout: Layout, motion: Motion | None
) -> StoredEvents:
    """Return the events, with the way from the sinograms' grid to the image's if they differ."""
    resampling, arrays = None, pet_event_arrays
    if motion or scanner.real:
        radius_mm = inputs.binning.field_radius_mm or scanner.field_radius_mm
        resampling = Resampling(layout.grids, radius_mm, motion=motion)
        if arrays.SURVIVAL in listmode:
            thin, seen = read_map(listmode, arrays.SURVIVAL), listmode.read(arrays.SEEN_SURVIVAL)
            resampling = replace(resampling, survival=thin, seen_survival=seen)
    timing = Timing.of(inputs.ingest.attrs)
    return StoredEvents(EventRows.of(listmode), layout.grids, timing, inputs.decay, resampling)


def _facts(
    data_model: DataModel,
    inputs: ModelInputs,
    scatter: Artifact | None,
    is_mapped: bool,
    timing: Timing,
    lost_share: float | None,
) -> PetFacts:
    """Return what DICOM files record of the acquisition and its corrections."""
    decay, background = inputs.applied_decay, scatter.attrs.get("includes", ()) if scatter else ()
    return PetFacts(
        attenuation=is_mapped or "attenuation" in inputs.included,
        scatter=data_model.scatter is not None,
        randoms=data_model.randoms is not None or "randoms" in background,
        normalisation=bool(inputs.normalise),
        start_s=timing.start_s,
        duration_s=decay.duration_s or timing.duration_s,
        half_life_s=decay.half_life_s,
        decay_factor=1 / decay.remaining(timing),
        positron_fraction=decay.positron_fraction,
        mean_time_s=decay.mean_time_s(timing) if len(timing.intervals_s) > 1 else None,
        lost_share=lost_share,
    )
