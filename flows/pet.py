"""The PET flow: how its stages are wired, and what can be checked before any of them runs."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from sinoflow.flows.engine.flow import flow
from sinoflow.flows.pet_terms import foreign_steps
from sinoflow.flows.reconstruction import reconstruction
from sinoflow.flows.scans import run_name
from sinoflow.flows.stand_ins import StandIns
from sinoflow.pipeline.formats.dicom.exam import Tracer
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.memory import Cap
from sinoflow.pipeline.parallel.needs import Needs
from sinoflow.pipeline.pet.budget import SIMULATING_BYTES, estimate_needs
from sinoflow.pipeline.pet.checks.settings import about_slow_kernel, check_settings
from sinoflow.pipeline.pet.corrections.data_model import Decay
from sinoflow.pipeline.pet.corrections.maps import BodyFile
from sinoflow.pipeline.pet.geometry.facts import scanner_facts
from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines, view_count
from sinoflow.pipeline.pet.geometry.scanner import Scanner, bounded_field, build_scanner
from sinoflow.pipeline.pet.listmode import budget as event_budget
from sinoflow.pipeline.pet.listmode.choice import (
    about_unused_times,
    tof_settings,
    with_mode,
)
from sinoflow.pipeline.pet.listmode.motion import Tracking
from sinoflow.pipeline.pet.listmode.workload import time_pass
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings
from sinoflow.pipeline.pet.series.bed_scans import OF_ALL_BEDS, bed_scans, shared_table
from sinoflow.pipeline.pet.series.beds import field_of_beds
from sinoflow.pipeline.pet.series.settings import (
    check_output,
    check_series,
    guide_of,
    of_beds,
    physics_of,
    with_frames,
)
from sinoflow.pipeline.pet.simulate.files import write_simulation
from sinoflow.pipeline.pet.stated import stated_by_files
from sinoflow.pipeline.pet.tracer import about_nuclide, tracer_of, with_nuclides
from sinoflow.pipeline.pet.workload import time_projectors
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.methods import filled, subset_count
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.pet import Energy, PetScan, PetSimulation
from sinoflow.pipeline.spec.pet_scanner import Pose, ScannerSpec
from sinoflow.pipeline.spec.stated import about_facts, with_facts
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import align, posed
from sinoflow.tasks.pet.attenuation import attenuation
from sinoflow.tasks.pet.dead_time import dead_time
from sinoflow.tasks.pet.export import export
from sinoflow.tasks.pet.frame_scatter import frame_scatter
from sinoflow.tasks.pet.frames import frames
from sinoflow.tasks.pet.ingest import ingest
from sinoflow.tasks.pet.join_beds import join_beds
from sinoflow.tasks.pet.listmode import EventChoice, listmode
from sinoflow.tasks.pet.lut import MODEL_VERSION, lut
from sinoflow.tasks.pet.mumap import mumap
from sinoflow.tasks.pet.normalise import normalise
from sinoflow.tasks.pet.randoms import randoms
from sinoflow.tasks.pet.reconstruct import reconstruct
from sinoflow.tasks.pet.scatter import scatter
from sinoflow.tasks.pet.timing import timing
from sinoflow.tasks.stage import Step

StageName = Literal[
    "align", "ingest", "frames", "dead_time", "lut", "mumap", "attenuation", "randoms", "normalise",
    "scatter", "frame_scatter", "timing", "listmode", "reconstruct", "export"
]  # fmt: skip


class _Steps(NamedTuple):
    """The steps whose results go into the report."""

    reconstruct: Step
    ingest: Step
    mumap: Step | None
    normalise: Step | None
    scatter: Step | None
    aligned: Step | None
    listmode: Step | None


@flow(name="pet", run_name=run_name)
@reconstruction("pet", StageName)
def reconstruct_pet(stated: PetScan) -> Step:
    """Wire the stages. Each step becomes a task, which waits for the steps that it takes.

    The last step is returned. `@reconstruction` gives the flow the arguments of `flows.run`.
    """
    scan = resolved(stated)
    scanner = build_scanner(scan.scanner)
    check_output(scan, scanner)
    if scan.data.beds_mm:
        steps = _all_beds(scan, scanner)
    else:  # A default grid reaches as far as the crystals do, so it has to wait for the pose.
        steps = _one_bed(scan, scanner, stated.image if scan.is_aligned else scan.image)
    tracer, has_dicom = tracer_of(scan)[0], "dicom" in scan.output.formats
    return export.step(
        **steps._asdict(),
        output=scan.output,
        spec=scan.scanner,
        binning=Binning.of(scan.data),
        position=scan.patient.lying,
        tracer=tracer if tracer != Tracer() else None,
        ct=BodyFile.of(scan.data, scan.patient.position) if has_dicom else None,
    )


def _one_bed(
    scan: PetScan,
    scanner: Scanner,
    image: Image,
    bed_mm: float | None = None,
    is_later_bed: bool = False,
) -> _Steps:
    """Wire the stages that make the image, or the frames, of one bed position."""
    data, recon, spec = scan.data, scan.recon, scan.scanner
    binning, settings = Binning.of(data), _projector_settings(scan)
    check_settings(scan, scanner.unmerged)
    # The sinograms of list mode have a grid of their own, if they are coarser or blurred by motion.
    grid = (
        scan.image.grid(scanner.field())
        if recon.list_mode and (scanner.real or data.motion)
        else None
    )
    energy = Energy(
        energy_window_kev=data.energy_window_kev, energy_resolution=data.energy_resolution
    )
    decay = Decay(data.duration_s, data.half_life_s, data.positron_fraction)
    body, guide = BodyFile.of(data, scan.patient.position, bed_mm or 0), guide_of(scan, bed_mm or 0)
    given = StandIns(scan.given, "pet", "sinoflow.tasks.pet.given", partial(scanner_facts, spec))

    aligned = given("align") or (
        align.step(_unmerged(spec), scan.alignment) if scan.alignment else None
    )
    foreign = foreign_steps(scan, binning, aligned)
    check_series(scan, scanner, foreign)
    counts = given("ingest", data.time_window_s, spec, binning, aligned) or foreign.get("ingest")
    counts = counts or ingest.step(
        data.events, data.time_window_s, spec, binning, aligned, bool(data.duration_s)
    )
    split = live = None
    if data.series:
        split = frames.step(
            data.events, data.series, data.time_window_s, counts, spec, binning, aligned
        )
    if scan.dead_time:
        read = data.events, data.singles, data.duration_s, counts, split
        live = dead_time.step(scan.dead_time, *read, spec, binning, aligned)
    for_lut = spec, binning, Image() if grid else image, settings, aligned
    tables = given("lut", *for_lut, MODEL_VERSION) or lut.step(*for_lut)
    estimated_randoms, efficiency = foreign.get("randoms"), foreign.get("normalise")
    if recon.randoms and "randoms" not in foreign:
        method = "singles" if recon.randoms is True else recon.randoms
        estimated_randoms = given("randoms", spec, binning, aligned) or randoms.step(
            counts, spec, binning, method, aligned
        )
    is_normalised = recon.normalisation and (scan.normalisation or scan.given.normalise)
    if is_normalised and "normalise" not in foreign:
        shared = spec, binning, settings, energy, aligned
        efficiency = given("normalise", *shared) or normalise.step(
            scan.normalisation, *shared, scan.dead_time
        )
    poses = Tracking(data.motion, bed_mm or 0, is_later_bed) if data.motion else None
    moving = (poses, decay, counts) if poses else ()
    mu = given("mumap", spec, aligned) or (
        mumap.step(body, spec, aligned, *moving) if body else None
    )
    survival = given("attenuation", spec, binning, aligned) if recon.attenuation else None
    scattered = given("scatter", spec, binning, aligned) if recon.scatter else None
    if survival and (scattered or not recon.scatter):
        mu = None  # no correction is left that needs it
    if "attenuation" in foreign:
        survival = foreign["attenuation"]
    elif not survival and (scanner.insert or (mu and recon.attenuation)):
        fitted = efficiency if spec.fit_attenuation and "normalise" not in foreign else None
        survival = attenuation.step(
            spec, binning, mu if recon.attenuation else None, aligned, fitted
        )

    model: dict[str, object] = {
        "spec": spec,
        "binning": binning,
        "decay": decay,
        "ingest": counts,
        "lut": tables,
        "attenuation": survival,
        "randoms": estimated_randoms,
        "normalise": efficiency,
        "aligned": aligned,
        "dead_time": live,
    }
    each_scatter = None
    if "scatter" in foreign:
        scattered = foreign["scatter"]
    elif mu and recon.scatter and not scattered:
        scaling, is_bed = "auto" if recon.scatter is True else recon.scatter, bed_mm is not None
        scattered = scatter.step(mu, energy, scaling, **model, is_bed=is_bed)
        if split:
            each_scatter = frame_scatter.step(split, scattered, mu, energy, **model, is_bed=is_bed)
    blurs = {"physics": physics_of(scan), "guide": guide, "body": guide and body}
    model |= {"frames": split, "frame_scatter": each_scatter}
    events = None
    if recon.list_mode:
        tof, offsets = tof_settings(scan, scanner.types), None
        if tof and scan.timing:
            offsets = timing.step(scan.timing, tof.fwhm_ps, spec, binning, aligned)
        is_ours = recon.attenuation and not (scan.given.attenuation or "attenuation" in foreign)
        choice = EventChoice(data.time_window_s, recon.subsets or 1, tof, poses, is_ours)
        events = listmode.step(data.events, choice, energy, mu, scattered, **model, timing=offsets)
    solved = reconstruct.step(
        recon, mu, scattered, **model, **blurs, listmode=events, grid=grid, poses=poses
    )
    return _Steps(solved, counts, mu, efficiency, scattered, aligned, events)


def _all_beds(scan: PetScan, scanner: Scanner) -> _Steps:
    """Wire each bed's stages, and the one that joins their images. The report is of the first."""
    data, stages, used = scan.data, list[Step | None](), []
    beds_mm = data.beds_mm or ()
    for number, (own, sees_image) in enumerate(bed_scans(scan, scanner), 1):
        steps = _one_bed(own, scanner, own.image, beds_mm[number - 1], is_later_bed=number > 1)
        steps = _Steps._make(step and step.of_bed(number, OF_ALL_BEDS) for step in steps)
        stages += [
            steps.ingest,
            *((steps.reconstruct, steps.mumap) if sees_image else (None, None)),
        ]
        used += [steps] * sees_image
    # The beds of one file are each corrected to its first event already.
    starts_s = (0.0,) * len(data.beds_s) if data.beds_s else data.bed_starts_s
    where = scan.scanner, scan.image.grid(scanner.field()), data.beds_mm, starts_s
    joined = join_beds.step(
        data.events,
        *where,
        data.half_life_s,
        scan.recon.post_filter_mm,
        shared_table(scan),
        *stages,
    )
    return used[0]._replace(reconstruct=joined)


def resolved(scan: PetScan, artifacts: Mapping[str, Artifact] | None = None) -> PetScan:
    """Return the spec with the grid, the types, and the files' and the method's defaults filled in.

    With an alignment scan the pose is that of the `align` artifact, and nominal until there is one.
    """
    facts = stated_by_files(scan)
    scan = with_facts(with_nuclides(scan), facts)
    if scan.is_aligned:
        scan = scan.model_copy(update={"scanner": scan.scanner.model_copy(update={"pose": Pose()})})
    nominal = build_scanner(_unmerged(scan.scanner))
    scan = with_mode(scan, facts, nominal)
    spec = posed(scan.scanner, (artifacts or {}).get("align"))
    scanner, recon = build_scanner(spec), filled(scan.recon, "pet")
    if recon.list_mode:
        scanner = scanner.unmerged
    defaults: dict[str, object] = {
        "types": recon.types or tuple(scanner.types),
        "subsets": subset_count(recon, "pet", view_count(scanner)),
    }
    field_of = bounded_field if recon.list_mode else Scanner.field
    field = field_of(scanner, scan.data.field_radius_mm)
    if beds_mm := scan.data.beds_mm:  # their grids are needed before the pose is known
        field = field_of_beds(field_of(nominal, scan.data.field_radius_mm), beds_mm)
    image = Image.of(scan.image.grid(field))
    return scan.model_copy(
        update={"scanner": spec, "image": image, "recon": recon.model_copy(update=defaults)}
    )


def needs(scan: PetScan) -> Needs:
    """Return roughly the time, the memory and the disk that a run needs."""
    scan = resolved(scan)
    scanner = build_scanner(scan.scanner)
    lines = build_lines(scanner, Binning.of(scan.data))

    def of_one_bed(own: PetScan) -> Needs:
        if own.recon.list_mode:
            whole = event_budget.estimate_needs(own, scanner, lines)
        else:
            whole = estimate_needs(own, scanner, lines, _projector_settings(own))
        voxels = math.prod(own.image.grid(scanner.field()).size)
        return with_frames(whole, own, sum(each.size for each in lines.values()), voxels)

    if not scan.data.beds_mm:
        return of_one_bed(scan)
    return of_beds(
        [of_one_bed(own) for own, sees in bed_scans(scan, scanner) if sees], scan, scanner
    )


def warnings(scan: PetScan) -> list[str]:
    """Name the files' facts that go unused, and a duration that its time window cannot hold."""
    facts = stated_by_files(scan)
    half_life = facts.by_key.get("data.half_life_s")
    found = about_facts(with_nuclides(scan), facts) + about_nuclide(
        scan, half_life.value if half_life else None
    )
    stated = with_facts(with_nuclides(scan), facts)
    found += tracer_of(stated)[1] + about_slow_kernel(scan.scanner) + about_unused_times(stated)
    for name, own in ("data", scan.data), ("normalisation", scan.normalisation):
        window_s = own.time_window_s if own else None
        if own and window_s and (own.duration_s or 0) > 1.001 * (window_s[1] - window_s[0]):
            found.append(
                f"{name}.duration_s is longer than {name}.time_window_s, so the image's scale is "
                "wrong. Give the window's duration, or leave the key out."
            )
    return found


def simulate(
    spec: PetSimulation, out: Path, progress: Progress = silent, cap: Cap | None = None
) -> Path:
    """Write a simulated scan into the folder `out`, and return the path of its scan.toml."""
    (cap or Cap.of()).check(SIMULATING_BYTES, "The simulation", "")
    return write_simulation(spec, out, progress)


def bench(cluster: Cluster, workload: str = "pet") -> dict[str, float]:
    """Return the projectors' timings on one of the benchmark's workloads."""
    return time_pass(cluster) if workload == "pet-tof" else time_projectors(cluster)


def _unmerged(spec: ScannerSpec) -> ScannerSpec:
    return spec.model_copy(update={"merge": None})


def _projector_settings(scan: PetScan) -> ProjectorSettings:
    return ProjectorSettings(scan.recon.model, scan.recon.kernel, scan.recon.rays)
