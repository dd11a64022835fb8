"""What the stages of `[given]` share, and those that take the final image of either modality.

Such a stage has the name of the one that it stands in for. It copies a user's file into an
artifact like that stage's, so the later stages need not know the difference.
"""

from dataclasses import asdict

import numpy as np

from sinoflow.data_specs import ct_arrays, pet_arrays, saved_arrays
from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.errors import suggestion
from sinoflow.pipeline.formats.dicom.exam import Exam, PetFacts
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.portable.given import Facts, GivenFile
from sinoflow.pipeline.position import Position
from sinoflow.pipeline.report.pet_series import tracer_section
from sinoflow.pipeline.report.viewer.section import Viewer
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.output import Output
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.exporting import suv_factor, write_results
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task

IMAGES = {"ct": saved_arrays.CT_IMAGE, "pet": saved_arrays.PET_IMAGE}


def accept(job: Job, source: Source, modality: str, stage: str, scanner: Facts) -> GivenFile:
    """Open a given file, and pass its origin and its warnings on to the artifact."""
    file = GivenFile.open(source, modality, stage)
    job.out.attrs |= {"given": file.attr("origin", dict[str, str], {}), "scanner": scanner}
    job.warnings += file.attr("warnings", list[str], [])
    declared = (saved_arrays.CT_BY_STAGE if modality == "ct" else saved_arrays.PET_BY_STAGE).get(
        stage
    )
    known = {array.name.rpartition("/")[2] for array in declared or ()}
    for path in file.arrays if known else ():  # PET's lut refuses any edit
        if (name := path.rpartition("/")[2]) not in known:
            cure = suggestion(name, known)
            job.warnings.append(f"given.{stage}: '{path}' of {source} is not read. {cure}")
    return file


def final_grid(file: GivenFile, declared: StoredArray, image: Image) -> Grid:
    """Return the grid of a given image, which must be the spec's as far as that states one."""
    if count := file.attr("frame_count", int, 0):
        raise file.refusal(
            f"holds {count} frames, and only a single image can be given. Run their scan again, "
            "which takes them from the store."
        )
    grid = file.grid_of(declared)
    centre_mm = image.centre_mm or (image.size and (0, 0, 0))
    side_mm = min(grid.voxel_mm)
    for key, wanted, margin in (
        ("size", image.size, 0),
        ("voxel_mm", image.voxel_mm, 1e-4 * side_mm),
        ("centre_mm", centre_mm, 1e-2 * side_mm),
    ):
        if wanted and not np.allclose(own := getattr(grid, key), wanted, rtol=0, atol=margin):
            raise file.refusal(
                f"is for another grid: its {key} is {list(own)}, and image.{key} is "
                f"{list(wanted)}. Give an image on that grid, or change [image]."
            )
    return grid


@task(name="reconstruct", version=1, is_given=True)
def reconstruct(job: Job, source: Source, scanner: Facts, modality: str, image: Image) -> None:
    """Store the given image."""
    file = accept(job, source, modality, "reconstruct", scanner)
    values, grid, unit, facts = _read_image(file, modality, image)
    job.out.write((ct_arrays if modality == "ct" else pet_arrays).IMAGE.in_unit(unit), values)
    job.out.attrs |= {"grid": asdict(grid), "unit": unit, "acquisition": facts and asdict(facts)}


@task(name="export", version=2)
def export_alone(
    job: Job, final: Artifact, output: Output, position: Position = "HFS", exam: Exam | None = None
) -> None:
    """Store the image of a given `reconstruct` in each format, and a report that shows it."""
    attrs = final.attrs
    facts = PetFacts(**attrs["acquisition"]) if attrs["acquisition"] else None
    job.out.attrs["scanner"] = attrs["scanner"]
    _export(
        job,
        final.read("image"),
        Grid(**attrs["grid"]),
        attrs["unit"],
        facts,
        output,
        position,
        exam,
    )


@task(name="export", version=2, is_given=True)
def export(
    job: Job,
    source: Source,
    scanner: Facts,
    modality: str,
    image: Image,
    output: Output,
    position: Position = "HFS",
    exam: Exam | None = None,
) -> None:
    """Store the given image in each format, and a report that shows it."""
    file = accept(job, source, modality, "export", scanner)
    _export(job, *_read_image(file, modality, image), output, position, exam)


def _read_image(
    file: GivenFile, modality: str, image: Image
) -> tuple[Array, Grid, str, PetFacts | None]:
    grid, found = final_grid(file, IMAGES[modality], image), file.unchecked(IMAGES[modality])
    return found.read(), grid, found.declared.unit, file.attr("acquisition", PetFacts, None)


def _export(
    job: Job,
    image: Array,
    grid: Grid,
    unit: str,
    facts: PetFacts | None,
    output: Output,
    position: Position,
    exam: Exam | None,
) -> None:
    sections = [Viewer({"given": image}, grid, unit, output.water_per_mm).section("Image")]
    if exam and exam.tracer.injected_bq:
        half_life_s, factor = facts.half_life_s if facts else None, suv_factor(unit, facts, exam)
        sections.append(tracer_section(exam.tracer, half_life_s, factor))
        if not factor:
            job.warnings.append(
                "patient: there is no SUV. It needs weight_kg and injected_at, and a given image "
                "in Bq/mL that was saved with its decay correction."
            )
    write_results(job, image, grid, unit, output, sections, facts, position, exam)
