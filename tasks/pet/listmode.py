"""The `listmode` stage of PET: it stores each event's line and background, in sorted chunks."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np

from sinoflow.data_specs import pet_arrays, pet_series_arrays
from sinoflow.data_specs import pet_event_arrays as arrays
from sinoflow.pipeline.formats.events import Events
from sinoflow.pipeline.formats.offsets import read_crystal_offsets
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.pet.clock.timeline import on_one_clock
from sinoflow.pipeline.pet.corrections.data_model import DataModel, Decay, Timing
from sinoflow.pipeline.pet.corrections.maps import WATER_PER_MM, Map
from sinoflow.pipeline.pet.corrections.scatter import ScatterModel
from sinoflow.pipeline.pet.corrections.scatter_times import scatter_times
from sinoflow.pipeline.pet.geometry.lines import Binning, Lines, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.listmode.backgrounds import Backgrounds
from sinoflow.pipeline.pet.listmode.converting import Converter, MovingBody
from sinoflow.pipeline.pet.listmode.judging import SAMPLE_EVENTS, judged
from sinoflow.pipeline.pet.listmode.motion import Motion, Tracking
from sinoflow.pipeline.pet.listmode.records import Dealer
from sinoflow.pipeline.pet.listmode.rows import MM_PER_PS, Tubes, unit_of
from sinoflow.pipeline.pet.listmode.stored import label_of, write_events
from sinoflow.pipeline.pet.listmode.survival import both_survivals
from sinoflow.pipeline.pet.listmode.time_fit import TimeFacts, TimeSample
from sinoflow.pipeline.pet.listmode.times import Times, TimeTally, TofSettings, times_of
from sinoflow.pipeline.pet.reading import ScannerEvents
from sinoflow.pipeline.pet.series.schedule import Schedule
from sinoflow.pipeline.pet.series.stored import StoredFrames, with_live_shares
from sinoflow.pipeline.pet.stored import read_map, read_seen_body
from sinoflow.pipeline.spec.pet import Energy
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.spec.pet_series import Window
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.pet.inputs import ModelInputs
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@dataclass(frozen=True)
class EventChoice:
    """Which events are stored, and how."""

    window_s: Window | None
    subsets: int
    tof: TofSettings | None = None
    motion: Tracking | None = None
    is_attenuated: bool = True
    """Whether the map's body is part of the `attenuation` stage."""


@task(name="listmode", version=3)
def listmode(
    job: Job,
    events: Source,
    choice: EventChoice,
    energy: Energy,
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
    frames: Artifact | None = None,
    frame_scatter: Artifact | None = None,
    timing: Artifact | None = None,
) -> None:
    """Store the prompts of the whole scan, or of each frame, after checking their times."""
    inputs = ModelInputs(
        posed(spec, aligned), binning, decay, ingest, lut, attenuation, randoms, normalise
    )
    inputs.check_duration()
    scanner = build_scanner(inputs.spec)
    lines = build_lines(scanner, binning)
    series = StoredFrames(frames, lines) if frames else None
    motion = Motion.read(choice.motion, ingest.attrs, scanner) if choice.motion else None
    schedule = series.schedule if series else Schedule.of_window(choice.window_s)
    dealer = Dealer(scanner, lines, job.scratch(), schedule, ingest.attrs.get("is_swapped", False))
    times = _deal(job, events, dealer, choice.tof, motion, ingest, timing)

    live = dead_time.read(pet_series_arrays.LIVE, 0) if dead_time else None
    whole, coarse_image = inputs.with_scatter(scatter, live, job.progress)
    job.out.write(arrays.COARSE_IMAGE.in_unit(inputs.unit), coarse_image.values)
    job.out.attrs["coarse_grid"] = asdict(coarse_image.grid)
    job.out.attrs["balance"] = {kind: own.balance for kind, own in whole.items()}
    seen = read_seen_body(mumap, scanner) if mumap else None
    model = None
    if times and scatter:
        model = ScatterModel(scanner, seen or _as_water(coarse_image), energy)

    def backgrounds_of(data_models: dict[str, DataModel], image: Map) -> dict[str, Backgrounds]:
        job.progress(0, 0, "the scatter's times")
        spreads = scatter_times(model, image, times.sigmas_mm) if model and times else {}
        return {
            k: Backgrounds.of(own, spreads.get(k), job.progress) for k, own in data_models.items()
        }

    tubes, backgrounds = {kind: Tubes(scanner.unmerged, kind) for kind in lines}, {}
    if times or not series:
        backgrounds = backgrounds_of(with_live_shares(whole, live), coarse_image)
    if times and choice.tof:
        prompts = sum(own["prompts"] for own in ingest.attrs["kept"].values())
        samples = {
            kind: TimeSample(records, tubes[kind], backgrounds[kind], coarse_image, prompts)
            for kind in lines
            if len(records := dealer.sample(kind, SAMPLE_EVENTS))
        }
        times = _judged(job, samples, times, choice.tof, lines, ingest, events)
        del samples
    body = None
    if mumap and seen and choice.is_attenuated and (motion or scanner.real):
        still = read_map(mumap, pet_arrays.BODY_MU)
        shares = motion.shares(Timing.of(ingest.attrs), decay) if motion else None
        last = next(reversed(whole.values()))
        if found := both_survivals(still, seen, last, motion, shares, job.progress):
            thin, wide = found
            job.out.write(arrays.SEEN_SURVIVAL, wide)
            job.out.write(arrays.SURVIVAL, thin.values)
            job.out.attrs["grid"] = asdict(thin.grid)
        body = MovingBody.of(still, seen, unit_of(scanner)) if motion else None
    converter = Converter(scanner, times, motion, body)

    def store(frame: int | None, backgrounds: dict[str, Backgrounds]) -> None:
        for kind in lines:
            pile = dealer.pile(frame or 0, kind)
            own = backgrounds.pop(kind, None)
            blocks = converter.blocks(pile, tubes[kind], own, job.progress) if own else ()
            write_events(job.out, label_of(frame, kind), blocks, len(pile), choice.subsets)

    if not series:
        store(None, backgrounds)
    exposures = series.exposures(decay, Timing.of(ingest.attrs)) if series else []
    for frame, exposure in enumerate(exposures):
        assert series
        backgrounds, image = {}, coarse_image
        if frame_scatter:
            image = Map(frame_scatter.read(pet_series_arrays.COARSE_IMAGES, frame), image.grid)
        if exposure:
            own = series.data_models(frame, whole, exposure, frame_scatter, dead_time)
            backgrounds = backgrounds_of(own, image)
        store(frame, backgrounds)
    if motion:
        job.warnings += motion.warnings
        job.out.attrs["motion"] = motion.summary
    job.out.attrs |= {"unit_mm": unit_of(scanner), "widest_mm": converter.widest_mm}
    job.out.attrs["sigmas_mm"] = times.sigmas_mm if times else {}


def _deal(
    job: Job,
    events: Source,
    dealer: Dealer,
    tof: TofSettings | None,
    motion: Motion | None,
    ingest: Artifact,
    timing: Artifact | None,
) -> Times | None:
    """Read the file into the dealer's piles, and return its times as far as they show alone."""
    scanner, offsets_ps = dealer.scanner, np.zeros((2, 0))
    if tof and tof.offsets:
        offsets_ps = np.tile(read_crystal_offsets(tof.offsets, scanner.unmerged.crystals), (2, 1))
    elif timing:
        offsets_ps = timing.read(arrays.OFFSETS)

    def deal(chunks: Iterator[Events]) -> TimeTally | None:
        tally = TimeTally(tof) if tof else None
        pose_at, usable = motion.pose_at if motion else None, tally.usable if tally else None
        dealer.deal(chunks, pose_at, usable, job.progress)
        return tally

    tally, _ = on_one_clock(ScannerEvents(events, scanner, is_real=True), deal)
    if not tally:
        return None
    job.warnings += tally.checked(events)
    samples = {kind: dealer.sample(kind, SAMPLE_EVENTS) for kind in dealer.lines}
    if not any(map(len, samples.values())):
        return None
    counts = ingest.attrs["kept"].values()
    shares = (own["delayeds"] / own["prompts"] for own in counts if own["prompts"])
    randoms_share = max(shares) if ingest.attrs["has_delayeds"] else None
    times = times_of(samples, tally, scanner, randoms_share, events)
    job.out.attrs["offsets_ps"] = float(offsets_ps[0].std()) if offsets_ps.size else None
    return replace(times, offsets_ps=offsets_ps)


def _judged(
    job: Job,
    samples: dict[str, TimeSample],
    times: Times,
    tof: TofSettings,
    lines: dict[str, Lines],
    ingest: Artifact,
    events: Source,
) -> Times:
    """Return the times with their sign, and store what the report shows of them."""
    job.progress(0, 0, "checking the times of flight")
    times, resolutions_ps, warnings = judged(samples, times, tof, lines.values(), events)
    job.warnings += warnings
    job.out.attrs |= {"is_reversed": times.is_reversed, "window_ps": times.window_mm / MM_PER_PS}
    job.out.attrs["times"] = {}
    for kind, fitted_ps in resolutions_ps.items():
        job.progress(0, 0, f"checking the times of {kind}")
        sample = samples[kind]
        profile, reach_mm = sample.profile(times, ingest.attrs["kept"][kind]["prompts"])
        job.out.write(arrays.TIME_PROFILE.of(kind), profile)
        job.out.attrs["times"][kind] = TimeFacts(
            fwhm_ps=tof.fwhm_ps[kind],
            fitted_ps=fitted_ps,
            gain=sample.gain(times),
            reach_ps=reach_mm / MM_PER_PS,
        )
    return times


def _as_water(image: Map) -> Map:
    """Return a body of water where the activity is, for a scatter that came without a map."""
    level = np.square(image.values).sum() / max(image.values.sum(), 1e-30)
    return Map(np.float32(WATER_PER_MM) * (image.values > 0.1 * level), image.grid)
