"""The CT stages that make the image: start, reconstruct and export."""

from dataclasses import asdict
from functools import partial

from pipeline.ct import advice
from pipeline.ct.layout import Layout
from pipeline.ct.reconstruct import filtered_image, problem_of, space_for, with_scaled_tolerance
from pipeline.ct.views import symmetry
from pipeline.grid import Array, Grid
from pipeline.report.ct import ct_sections
from pipeline.solve.driver import solve
from pipeline.solve.methods import method_of
from pipeline.spec.ct import CtRecon
from pipeline.spec.output import Output
from pipeline.store import Artifact
from tasks.ct_data import sinogram_of
from tasks.delivery import write_results
from tasks.solving import checkpoints_for, write_slabs
from tasks.stage import Job, stage

UNIT = "1/mm"


@stage("start", version=2)
def start(job: Job, calibrated: Artifact, lut: Artifact, recon: CtRecon) -> None:
    layout = Layout.from_plain(lut.attrs["layout"])
    space = space_for(job.cluster, layout)
    image = filtered_image(sinogram_of(calibrated), layout, space, recon, job.progress)
    write_slabs(job, space, image, UNIT)
    job.out.attrs |= {"grid": asdict(layout.grid), "passes": 0.5}


@stage("reconstruct", version=2)
def reconstruct(
    job: Job, calibrated: Artifact, lut: Artifact, first: Artifact, recon: CtRecon
) -> None:
    layout, sinogram = Layout.from_plain(lut.attrs["layout"]), sinogram_of(calibrated)
    space = space_for(job.cluster, layout, recon.slabs)
    image = space.read(
        *(partial(first.slices, name) for name in ("image", "outer") if name in first)
    )
    job.out.attrs |= {
        "grid": asdict(layout.grid),
        "passes": first.attrs["passes"],
        "settings": {"method": recon.method},
    }
    if method_of(recon, "ct").solver:
        recon = with_scaled_tolerance(recon, sinogram)
        problem = problem_of(sinogram, layout, image, space, recon)
        inputs = calibrated, lut, first, space.slab_count
        checkpoints = checkpoints_for(job, reconstruct, recon, *inputs)
        result = solve(problem, recon, None, job.progress, checkpoints, job.watch)
        share, notes = advice.about_fit(problem, recon, result)
        job.warnings += result.warnings + notes
        job.out.attrs |= result.summary() | {"passes": result.passes + first.attrs["passes"]}
        job.out.attrs["settings"] |= {"unexplained": share}
        image = result.image
    job.out.attrs["settings"] |= {
        "kernel": symmetry(sinogram.geometry, recon.kernel),
        "slabs": len(space.slabs),
    }
    write_slabs(job, space, image, UNIT)


def cropped(artifact: Artifact, output: Grid) -> Array:
    grid = Grid(**artifact.attrs["grid"])
    starts = [
        round((output.low_edge_mm(a) - grid.low_edge_mm(a)) / grid.voxel_mm[a]) for a in (2, 1, 0)
    ]
    return artifact.read(
        "image", tuple(slice(s, s + n) for s, n in zip(starts, output.shape, strict=True))
    )


@stage("export", version=1)
def export(
    job: Job, calibrated: Artifact, lut: Artifact, first: Artifact, final: Artifact, output: Output
) -> None:
    layout = Layout.from_plain(lut.attrs["layout"])
    image = cropped(final, layout.output)
    fbp = cropped(first, layout.output) if "costs" in final.attrs else None
    sections = ct_sections(image, fbp, layout, final.attrs, calibrated.attrs["findings"])
    write_results(job, image, layout.output, UNIT, output, sections)
