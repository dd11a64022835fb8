"""The `export` stage of PET: it writes the image's files and the report."""

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.formats.dicom.export import PetFacts
from sinoflow.pipeline.pet.geometry.lines import Binning
from sinoflow.pipeline.pet.stored import read_map
from sinoflow.pipeline.position import Position
from sinoflow.pipeline.report.pet import ReportInputs, pet_sections
from sinoflow.pipeline.spec.output import Output
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.exporting import write_results
from sinoflow.tasks.pet.align import posed, read_pose_fit
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="export", version=5)
def export(
    job: Job,
    output: Output,
    spec: ScannerSpec,
    aligned: Artifact | None,
    reconstruct: Artifact,
    ingest: Artifact,
    mumap: Artifact | None,
    normalise: Artifact | None,
    scatter: Artifact | None,
    binning: Binning,
    position: Position = "HFS",
) -> None:
    """Store the image in each format, and the report."""
    image = read_map(reconstruct, pet_arrays.IMAGE)
    spec, pose = posed(spec, aligned), read_pose_fit(aligned) if aligned else None
    sections = pet_sections(
        ReportInputs(spec, binning, pose, reconstruct, ingest, mumap, normalise, scatter)
    )
    unit, facts = reconstruct.attrs["unit"], PetFacts(**reconstruct.attrs["acquisition"])
    write_results(job, image.values, image.grid, unit, output, sections, facts, position)
