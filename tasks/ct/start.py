"""The `start` stage of CT: it makes the first image, by filtered back-projection."""

import math
from dataclasses import asdict, replace

from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.memory import fbp_demand
from sinoflow.pipeline.ct.reconstruct import fbp_image, first_image
from sinoflow.pipeline.ct.sinogram import Sinogram
from sinoflow.pipeline.ct.spectral.basis import Materials
from sinoflow.pipeline.ct.spectral.checks import check_scan
from sinoflow.pipeline.ct.spectral.stored import beam_of
from sinoflow.pipeline.ct.stored import sinogram_of
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.spec.ct import CtRecon
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.ct.slabs import space_for, write_slabs
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task

PREVIEW_VOXELS = 1 << 27  # a larger image is worth a slice in advance


@task(name="start", version=5)
def start(
    job: Job,
    calibrated: Artifact,
    lut: Artifact,
    recon: CtRecon,
    spectrum: Artifact | None = None,
    materials: Materials | None = None,
) -> None:
    """Store the FBP image on the layout's grids. With a spectrum, it is corrected for hardening."""
    layout, sinogram = Layout.from_plain(lut.attrs["layout"]), sinogram_of(calibrated)
    if materials:
        check_scan(sinogram.geometry.channels, calibrated.attrs["findings"])
    beam = beam_of(spectrum, materials, sinogram)
    demand = fbp_demand(sinogram.geometry, layout, recon, materials)
    space = space_for(job, layout, demand)
    is_cheap = demand.task_bytes and demand.least_bytes <= job.cluster.cap.spare_bytes
    if is_cheap and math.prod(layout.grid.size) > PREVIEW_VOXELS:
        _show_middle_slice(job, sinogram, layout, recon)
    with space.cluster.reporting(lambda share: job.progress(share, 1)):
        image, passes = first_image(sinogram, layout, space, recon, beam, job.progress, job.scratch)
        written = write_slabs(job, space, image)
        del image  # so that a lazy cluster writes each slab as soon as it is made
        space.cluster.wait(written)
    job.out.attrs |= {"grid": asdict(layout.grid), "passes": passes}


def _show_middle_slice(job: Job, sinogram: Sinogram, layout: Layout, recon: CtRecon) -> None:
    middle = layout.grid.size[2] // 2
    layout = replace(layout, grid=layout.grid.part(2, middle, middle + 1), outer=None)
    space = Space(Cluster(job.cluster.cores), layout.grid)
    job.progress(0, 0, "a first slice")
    job.show(space.join(fbp_image(sinogram, layout, space, recon))[0], "The middle slice by FBP")
