"""The CT flow runs the stages ingest, calibrate, spectrum, lut, start, reconstruct and export."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from sinoflow.flows.engine.flow import flow
from sinoflow.flows.reconstruction import reconstruction
from sinoflow.flows.scans import run_name
from sinoflow.flows.stand_ins import StandIns, open_given
from sinoflow.pipeline.ct.advice import about_method
from sinoflow.pipeline.ct.facts import channel_facts, crop_facts, scanner_facts
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.knowledge.known import checked_reading
from sinoflow.pipeline.ct.layout import check_overlap
from sinoflow.pipeline.ct.needs import expected_layout, needs_of
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.ingest import Frames
from sinoflow.pipeline.ct.preprocess.raw import beam_of
from sinoflow.pipeline.ct.preprocess.stated_geometry import check_sources
from sinoflow.pipeline.ct.preprocess.weights import findings_of
from sinoflow.pipeline.ct.reconstruct import check_weighted, resolved_recon
from sinoflow.pipeline.ct.simulate.files import write_simulated_scan
from sinoflow.pipeline.ct.spectral.basis import Materials
from sinoflow.pipeline.ct.spectral.checks import check_scan
from sinoflow.pipeline.ct.spectral.settings import about_spectrum, with_water
from sinoflow.pipeline.ct.spectral.tube import Tube
from sinoflow.pipeline.ct.unused import unused_settings
from sinoflow.pipeline.ct.water_scan import WaterScan
from sinoflow.pipeline.ct.workloads import time_projectors
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.memory import Cap
from sinoflow.pipeline.parallel.needs import Needs
from sinoflow.pipeline.progress import Progress
from sinoflow.pipeline.solve.methods import method_of
from sinoflow.pipeline.spec.ct import CtRecon, CtScan, CtSimulation
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.stated import about_facts, with_facts
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.ct.calibrate import calibrate
from sinoflow.tasks.ct.export import export
from sinoflow.tasks.ct.ingest import ingest
from sinoflow.tasks.ct.lut import lut
from sinoflow.tasks.ct.reconstruct import reconstruct
from sinoflow.tasks.ct.spectrum import spectrum
from sinoflow.tasks.ct.start import start
from sinoflow.tasks.stage import Step

if TYPE_CHECKING:
    from sinoflow.pipeline.portable.given import GivenFile

StageName = Literal["ingest", "calibrate", "spectrum", "lut", "start", "reconstruct", "export"]


@dataclass(frozen=True)
class _Checked:
    """All that follows from a spec and its files' headers, without reading the data."""

    scan: CtScan  # with the defaults that its files state
    frames: Frames
    geometry: Geometry
    framing: Framing
    grid: Grid
    image: Image  # the grid as a table. Its size stays open if the offset is to be found.
    recon: CtRecon
    file: "GivenFile | None"  # what is given in place of the raw frames
    beam: "_Beam | None"


@dataclass(frozen=True)
class _Beam:
    """All that follows from [spectrum]. With given spectra there is no tube and no water scan."""

    materials: Materials
    tube: Tube | None
    water: WaterScan | None


@flow(name="ct", run_name=run_name)
@reconstruction("ct", StageName)
def reconstruct_ct(scan: CtScan) -> Step:
    """Wire the stages. Each step becomes a task, which waits for the steps that it takes.

    The last step is returned. `@reconstruction` gives the flow the arguments of `flows.run`.
    """
    found = _checked(scan)
    frames, geometry, framing, recon = found.frames, found.geometry, found.framing, found.recon
    scan = found.scan
    given = StandIns(scan.given, "ct", "sinoflow.tasks.ct.given", partial(scanner_facts, geometry))
    crop = crop_facts(frames.data.crop_rows, frames.data.crop_channels, frames.data.bin)
    if weights := frames.weights:
        findings_of(weights)  # it refuses bad values
    raw = given("ingest", frames.shape, frames.detector, crop)
    has_stacks = any(s.shape[0] > 1 for name, s in frames.fields.items() if name != "scatter")
    raw = raw or ingest.step(frames.data.of_frames, frames.is_reordered, has_stacks)
    data = given("calibrate", geometry, framing, frames.detector)
    keys = "angles_deg", "z_mm", "vectors", "axis_tilt_deg"
    listed = tuple(key for key in keys if getattr(scan.geometry, key))
    data = data or calibrate.step(
        raw, geometry, scan.calibrate, framing, beam_of(frames), listed, bool(found.beam)
    )
    spectra, materials = None, None
    if found.beam:
        spectra = replace(given, describe_scanner=partial(channel_facts, geometry))("spectrum")
        spectra = spectra or spectrum.step(found.beam.tube, found.beam.water)
        materials = found.beam.materials
    grids = given("lut", data, found.image, recon.extend)
    grids = grids or lut.step(data, found.image, recon.extend)
    first = given("start", grids) or start.step(data, grids, _for_start(recon), spectra, materials)
    reading = checked_reading(scan, recon, found.grid, is_settled=bool(found.image.size))
    final = reconstruct.step(data, grids, first, recon, spectra, materials, reading)
    return export.step(
        data, grids, first, final, scan.output, scan.patient.lying, spectra, materials
    )


def resolved(scan: CtScan, artifacts: Mapping[str, Artifact] | None = None) -> CtScan:
    """Return the spec with its defaults filled in, none of which comes from a run's `artifacts`."""
    found = _checked(scan)
    table = scan.geometry.model_copy(
        update={"row_mm": scan.geometry.row_mm or scan.geometry.channel_mm}
    )
    tables = {"recon": found.recon, "image": found.image, "geometry": table}
    return found.scan.model_copy(update=tables)


def needs(scan: CtScan) -> Needs:
    """Return the time, the memory and the disk that a run needs."""
    found = _checked(scan)
    frames, framing = found.frames, found.framing
    if found.file:
        from sinoflow.pipeline.ct.preprocess.given_frames import kept_frames

        frames, framing = kept_frames(found.file), Framing() if scan.given.calibrate else framing
        if frames.shape != (found.geometry.shape if scan.given.calibrate else found.frames.shape):
            raise found.file.refusal(
                f"has (view, row, channel) = {frames.shape}, which is not what this scan keeps of "
                f"a detector of {found.frames.detector}. Set data.crop_rows, data.crop_channels "
                "and data.bin as they were when it was made."
            )
    layout = expected_layout(frames, found.geometry, framing, found.grid, found.recon.extend)
    materials, water = (found.beam.materials, found.beam.water) if found.beam else (None, None)
    fitting_bytes = water.needed_bytes() if water else 0
    refines = scan.calibrate.poses is True or (found.geometry.is_posed and framing.find_offset)
    return needs_of(
        frames, found.geometry, layout, found.recon, scan.output, materials, fitting_bytes, refines
    )


def warnings(scan: CtScan) -> list[str]:
    """Name the settings that the method has no use for, and the files' facts that go unused."""
    found = _checked(scan)
    unused = unused_settings(scan.recon, found.recon, scan.calibrate, bool(scan.spectrum))
    unused += about_method(found.geometry, found.recon.method)
    return unused + about_facts(scan, found.frames.facts) + about_spectrum(scan)


def simulate(spec: CtSimulation, out: Path, progress: Progress, cap: Cap) -> Path:
    """Write a simulated scan into the folder `out`, and return the path of its scan.toml."""
    return write_simulated_scan(spec, out, progress, cap)


def bench(cluster: Cluster, workload: str) -> dict[str, float | str]:
    """Return the seconds that a workload's projections take, their error and the kernel's name."""
    return time_projectors(workload, cluster)


def _checked(scan: CtScan) -> _Checked:
    """Check all that the files' headers can show to be wrong, before any long work."""
    has_scatter, noisy, file = bool(scan.data.scatter), scan.calibrate.electronic_noise > 0, None
    if scan.given.calibrate or scan.given.ingest:
        from sinoflow.pipeline.ct.preprocess.given_frames import whole_frames

        file = open_given(scan.given, "ct", "calibrate" if scan.given.calibrate else "ingest")
        frames, has_scatter = whole_frames(file, scan.data), "scatter" in file.arrays
        if scan.data.weights and "weights" not in file.arrays:
            raise file.refusal(
                "has no weights, so data.weights would go unused. Save it from a run with them."
            )
        noisy = file.attr("noise_variance", float, 0) > 0 if scan.given.calibrate else noisy
    else:
        frames = Frames.open(scan.data)
        scan = with_facts(scan, frames.facts)
        frames = replace(frames, data=scan.data)
    tilt_deg = scan.geometry.detector_tilt_deg
    frames, geometry, framing = frames.framed(whole := frames.geometry(scan.geometry), tilt_deg)
    grid = scan.image.grid(geometry.field_grid())
    check_sources(scan.geometry, geometry, grid)
    check_overlap(geometry, grid)
    image = Image.of(grid)
    if framing.find_offset and not scan.image.size:
        image = image.model_copy(update={"size": None})
    recon = resolved_recon(scan.recon, geometry, has_scatter, noisy, scan.spectrum)
    if "weights" in (file.arrays if file else frames.fields):
        check_weighted(recon)
    beam = _beam_of(scan, framing.flipped(whole), geometry, file, framing.flips[1])
    return _Checked(with_water(scan), frames, geometry, framing, grid, image, recon, file, beam)


def _beam_of(
    scan: CtScan,
    whole: Geometry,
    geometry: Geometry,
    given_frames: "GivenFile | None",
    is_reversed: bool,
) -> _Beam | None:
    if not (table := scan.spectrum):
        if scan.given.spectrum:
            raise InputError("given.spectrum: add a [spectrum] table, for the object's materials.")
        return None
    check_scan(geometry.channels)
    if given_frames and scan.given.calibrate and given_frames.attr("hardening", list[float], []):
        raise InputError(
            f"given.calibrate: {scan.given.calibrate} is already corrected for hardening, which "
            "[spectrum] would do again. Save it from a run without calibrate.hardening."
        )
    if scan.given.spectrum:
        file = open_given(scan.given, "ct", "spectrum")
        if table.kvp and (kvp := file.attr("kvp", float, table.kvp)) != table.kvp:
            raise file.refusal(
                f"is for {kvp:g} kVp, and spectrum.kvp is {table.kvp:g}. Give the spectra of this "
                "voltage."
            )
        return _Beam(Materials.of(table), None, None)
    tube = Tube.of(table, whole, scan.data.flip_channels != is_reversed)
    return _Beam(Materials.of(table), tube, WaterScan.open(table, whole))


def _for_start(recon: CtRecon) -> CtRecon:
    """Return only the settings that FBP reads, so that no other setting reruns it."""
    method = recon.method.removeprefix("i") if recon.method.endswith("180") else "fbp"
    is_result = method_of(recon, "ct").solver is None
    return CtRecon(
        method=method,
        filter=recon.filter,
        cutoff=recon.cutoff,
        end_slices=recon.end_slices,
        nonnegative=(is_result and recon.nonnegative) or None,
    )
