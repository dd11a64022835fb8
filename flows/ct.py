"""The CT flow: ingest, calibrate, lut, start, reconstruct, export."""

from pathlib import Path
from typing import Any

from pipeline.cluster import Cluster
from pipeline.ct.geometry import Geometry
from pipeline.ct.ingest import Frames
from pipeline.ct.layout import check_overlap
from pipeline.ct.needs import needs_of
from pipeline.ct.reconstruct import settled
from pipeline.ct.simulated_scan import write_simulated_scan
from pipeline.ct.workloads import time_pair
from pipeline.progress import Progress
from pipeline.spec.ct import CtRecon, CtScan, CtSimulation
from pipeline.spec.image import Image
from tasks.ct_data import calibrate, ingest, lut
from tasks.ct_image import export, reconstruct, start
from tasks.stage import Step


def wire(scan: CtScan) -> Step:
    geometry, recon = _checked(scan)
    table = scan.geometry
    raw = ingest(scan.data)
    data = calibrate(
        raw, geometry, scan.calibrate, table.detector_tilt_deg, table.channel_offset == "auto"
    )
    grids = lut(data, scan.image, recon.extend)
    first = start(data, grids, _for_start(recon))
    return export(data, grids, first, reconstruct(data, grids, first, recon), scan.output)


def resolved(scan: CtScan) -> CtScan:
    """With every default filled in. The grid stays open while the offset is still to be found."""
    geometry, recon = _checked(scan)
    image = Image.of(scan.image.grid(geometry.field_grid()))
    table = scan.geometry.model_copy(
        update={"row_mm": scan.geometry.row_mm or scan.geometry.channel_mm}
    )
    if table.channel_offset == "auto" and not scan.image.size:
        image = image.model_copy(update={"size": None})
    return scan.model_copy(update={"recon": recon, "image": image, "geometry": table})


def needs(scan: CtScan) -> tuple[float, int, int]:
    """Seconds on two cores, and bytes of memory and of disk."""
    geometry, recon = _checked(scan)
    return needs_of(geometry, scan.image.grid(geometry.field_grid()), recon)


def simulate(spec: CtSimulation, out: Path, progress: Progress) -> Path:
    return write_simulated_scan(spec, out, progress)


def bench(cluster: Cluster, workload: str) -> dict[str, Any]:
    return time_pair(workload, cluster)


def _checked(scan: CtScan) -> tuple[Geometry, CtRecon]:
    """All that the files' headers can show to be wrong fails here, before any long work."""
    geometry = Frames.open(scan.data).geometry(scan.geometry)
    check_overlap(geometry, scan.image.grid(geometry.field_grid()))
    noisy = scan.calibrate.electronic_noise > 0
    return geometry, settled(scan.recon, geometry, bool(scan.data.scatter), noisy)


def _for_start(recon: CtRecon) -> CtRecon:
    """Only what FBP reads, so that no other setting reruns it."""
    method = recon.method.removeprefix("i") if recon.method.endswith("180") else "fbp"
    return CtRecon(
        method=method, filter=recon.filter, cutoff=recon.cutoff, end_slices=recon.end_slices
    )
