"""The `reconstruct` stage of CT: it runs the solver."""

from dataclasses import asdict

from sinoflow.pipeline.ct.checks.image import about_fit, unexplained_share
from sinoflow.pipeline.ct.checks.unseen import without_unseen
from sinoflow.pipeline.ct.knowledge.evidence import about_known
from sinoflow.pipeline.ct.knowledge.known import Known, Reading
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.memory import solving_demand
from sinoflow.pipeline.ct.projector.views import kernel_name
from sinoflow.pipeline.ct.reconstruct import (
    in_model_units,
    problem_of,
)
from sinoflow.pipeline.ct.spectral.basis import Materials
from sinoflow.pipeline.ct.spectral.checks import about_beam, about_energy
from sinoflow.pipeline.ct.spectral.stored import beam_of, spectra_in
from sinoflow.pipeline.ct.stored import outline_in, sinogram_of
from sinoflow.pipeline.ct.unused import unused_weights
from sinoflow.pipeline.solve.driver import solve
from sinoflow.pipeline.solve.methods import method_of
from sinoflow.pipeline.spec.ct import CtRecon
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.checkpoints import checkpoints_for
from sinoflow.tasks.ct.slabs import read_slabs, space_for, write_slabs
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="reconstruct", version=5)
def reconstruct(
    job: Job,
    calibrated: Artifact,
    lut: Artifact,
    first: Artifact,
    recon: CtRecon,
    spectrum: Artifact | None = None,
    materials: Materials | None = None,
    reading: Reading | None = None,
) -> None:
    """Store the solver's image, or for an analytic method the `first` one as it is."""
    layout, sinogram = Layout.from_plain(lut.attrs["layout"]), sinogram_of(calibrated)
    demand = solving_demand(sinogram.geometry, layout, recon, materials, sinogram.has_factors)
    space = space_for(job, layout, demand, recon.slabs)
    beam = beam_of(spectrum, materials, sinogram)
    if spectrum and beam:
        job.warnings += about_beam(spectra_in(spectrum), sinogram, outline_in(calibrated))
        job.warnings += about_energy(beam.basis)
    image = read_slabs(first, space)
    known = Known.of(recon, layout, space, reading or Reading(), scratch=job.scratch)
    job.warnings += about_known(known, recon, sinogram, layout, space, image, beam)
    job.warnings += unused_weights(recon, calibrated.attrs["findings"])
    job.out.attrs |= {
        "grid": asdict(layout.grid),
        "output": asdict(layout.output),
        "passes": first.attrs["passes"],
        "settings": {"method": recon.method},
    }
    if method_of(recon, "ct").solver:
        recon = in_model_units(recon, sinogram, beam)
        problem = known.constrained(problem_of(sinogram, layout, image, space, recon, beam), beam)
        del image
        more = [spectrum, materials] * bool(beam) + [reading] * bool(reading)
        inputs = calibrated, lut, first, *more
        checkpoints = checkpoints_for(job, reconstruct.stage, recon, *inputs)
        result = solve(
            problem, recon, known.start(problem, beam), job.progress, checkpoints, job.watch
        )
        share = unexplained_share(problem, recon, result)
        notes = about_fit(share, recon, sinogram.geometry, layout, calibrated.attrs["findings"])
        job.warnings += result.warnings + notes
        job.out.attrs |= result.summary() | {"passes": result.passes + first.attrs["passes"]}
        job.out.attrs["settings"] |= {"unexplained": share}
        image = result.image
        if beam:
            job.out.attrs["settings"] |= beam.settings(problem)
            image = beam.at_wanted_energy(image)
    job.out.attrs["settings"] |= {
        "kernel": kernel_name(sinogram.geometry, space.pieces[0].size[2], recon.kernel),
        "slabs": len(space.slabs),
    }
    if space.cluster.spills and "costs" in job.out.attrs:
        job.out.attrs["settings"]["slabs_on_disk"] = "yes"  # which rounds some of the state
    image = known.imposed(image)
    written = write_slabs(job, space, without_unseen(sinogram.geometry, space, image))
    with space.cluster.reporting(lambda share: job.progress(share, 1, "writing")):
        space.cluster.wait(written)
