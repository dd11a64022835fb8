"""The `export` stage of PET: it writes the image's files and the report."""

from sinoflow.pipeline.formats.dicom_export import PetFacts
from sinoflow.pipeline.pet.geometry.lines import Binning
from sinoflow.pipeline.pet.pose import PoseFit
from sinoflow.pipeline.pet.stored import read_map
from sinoflow.pipeline.report.pet import Findings, pet_sections
from sinoflow.pipeline.spec.output import Output
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.exporting import write_results
from sinoflow.tasks.stage import Job, stage


@stage("export", 2)
def export(
    job: Job,
    output: Output,
    spec: ScannerSpec,
    pose: PoseFit | None,
    reconstruct: Artifact,
    ingest: Artifact,
    mumap: Artifact | None,
    normalise: Artifact | None,
    scatter: Artifact | None,
    binning: Binning,
) -> None:
    if pose and pose.unseen:
        job.warnings.append(
            f"The alignment scan does not fix the insert's {', '.join(pose.unseen)}, left at 0. "
            "Use three or more point sources that do not lie in a row."
        )
    image = read_map(reconstruct, "image")
    sections = pet_sections(
        Findings(spec, binning, pose, reconstruct, ingest, mumap, normalise, scatter)
    )
    unit, facts = reconstruct.attrs["unit"], PetFacts(**reconstruct.attrs["acquisition"])
    write_results(job, image.values, image.grid, unit, output, sections, facts)
