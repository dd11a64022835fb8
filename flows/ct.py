"""The CT flow runs the stages ingest, calibrate, lut, start, reconstruct and export."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from sinoflow.flows.engine.flow import flow
from sinoflow.flows.reconstruction import reconstruction
from sinoflow.flows.scans import run_name
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.layout import check_overlap
from sinoflow.pipeline.ct.needs import expected_layout, needs_of
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.ingest import Frames
from sinoflow.pipeline.ct.reconstruct import resolved_recon
from sinoflow.pipeline.ct.simulate.files import write_simulated_scan
from sinoflow.pipeline.ct.unused import unused_settings
from sinoflow.pipeline.ct.workloads import time_projectors
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.progress import Progress
from sinoflow.pipeline.solve.methods import method_of
from sinoflow.pipeline.spec.ct import CtRecon, CtScan, CtSimulation
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.ct.calibrate import calibrate
from sinoflow.tasks.ct.export import export
from sinoflow.tasks.ct.ingest import ingest
from sinoflow.tasks.ct.lut import lut
from sinoflow.tasks.ct.reconstruct import reconstruct
from sinoflow.tasks.ct.start import start
from sinoflow.tasks.stage import Step

StageName = Literal["ingest", "calibrate", "lut", "start", "reconstruct", "export"]


@dataclass(frozen=True)
class _Checked:
    """All that follows from a spec and its files' headers, without reading the data."""

    frames: Frames
    geometry: Geometry
    framing: Framing
    grid: Grid
    recon: CtRecon


@flow(name="ct", run_name=run_name)
@reconstruction("ct", StageName)
def reconstruct_ct(scan: CtScan) -> Step:
    """Wire the stages. Each step becomes a task, which waits for the steps that it takes.

    The last step is returned. `@reconstruction` gives the flow the arguments of `flows.run`.
    """
    found = _checked(scan)
    recon = found.recon
    raw = ingest.step(found.frames.data)
    data = calibrate.step(raw, found.geometry, scan.calibrate, found.framing)
    grids = lut.step(data, scan.image, recon.extend)
    first = start.step(data, grids, _for_start(recon))
    return export.step(data, grids, first, reconstruct.step(data, grids, first, recon), scan.output)


def resolved(scan: CtScan, artifacts: Mapping[str, Artifact] | None = None) -> CtScan:
    """Return the spec with its defaults filled in, none of which comes from a run's `artifacts`.

    The grid's size stays open if the offset is to be found.
    """
    found = _checked(scan)
    image = Image.of(found.grid)
    table = scan.geometry.model_copy(
        update={"row_mm": scan.geometry.row_mm or scan.geometry.channel_mm}
    )
    if table.channel_offset == "auto" and not scan.image.size:
        image = image.model_copy(update={"size": None})
    return scan.model_copy(update={"recon": found.recon, "image": image, "geometry": table})


def needs(scan: CtScan) -> tuple[float, int, int]:
    """Return the seconds on two cores, the bytes of memory and the bytes of disk of a run."""
    found = _checked(scan)
    layout = expected_layout(
        found.frames, found.geometry, found.framing, found.grid, found.recon.extend
    )
    return needs_of(found.geometry, layout, found.recon)


def warnings(scan: CtScan) -> list[str]:
    """Name the settings that the method has no use for."""
    return unused_settings(scan.recon, _checked(scan).recon, scan.calibrate)


def simulate(spec: CtSimulation, out: Path, progress: Progress) -> Path:
    """Write a simulated scan into the folder `out`, and return the path of its scan.toml."""
    return write_simulated_scan(spec, out, progress)


def bench(cluster: Cluster, workload: str) -> dict[str, float | str]:
    """Return the seconds that a workload's projections take, their error and the kernel's name."""
    return time_projectors(workload, cluster)


def _checked(scan: CtScan) -> _Checked:
    """Check all that the files' headers can show to be wrong, before any long work."""
    frames, tilt_deg = Frames.open(scan.data), scan.geometry.detector_tilt_deg
    frames, geometry, framing = frames.framed(frames.geometry(scan.geometry), tilt_deg)
    grid = scan.image.grid(geometry.field_grid())
    check_overlap(geometry, grid)
    noisy = scan.calibrate.electronic_noise > 0
    recon = resolved_recon(scan.recon, geometry, bool(scan.data.scatter), noisy)
    return _Checked(frames, geometry, framing, grid, recon)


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
