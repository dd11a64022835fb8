"""What an export stage stores: the files for --out, and the report's sections."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import Literal

from pipeline.formats.dicom_export import PetFacts
from pipeline.formats.nifti import write_nifti
from pipeline.grid import Array, Grid
from pipeline.report.section import Section
from pipeline.spec.output import Output
from pipeline.store import Artifact
from tasks.stage import Job

SECTIONS = "sections.json"  # in the artifact's files; all others there go to --out


def write_results(
    job: Job,
    image: Array,
    grid: Grid,
    unit: str,
    output: Output,
    sections: Sequence[Section],
    facts: PetFacts | None = None,
) -> None:
    """`image` is (z, y, x). The first section with a picture is the run's preview."""
    folder, ct = job.out.files, unit == "1/mm"
    write_nifti(folder / "image.nii", image, grid, unit)
    job.out.attrs |= {"unit": unit, "grid": asdict(grid)}
    if ct and output.hu:
        image, unit = 1000 * (image / output.water_per_mm - 1), "HU"
        write_nifti(folder / "image-hu.nii", image, grid, unit)
    for name in output.formats:
        from pipeline.formats.writers import write_image

        modality: Literal["ct", "pet"] = "ct" if ct else "pet"
        write_image(name, folder, image, grid, unit, modality, output.water_per_mm, facts)
    (folder / SECTIONS).write_text(json.dumps([asdict(section) for section in sections]))


def read_sections(export: Artifact) -> list[Section]:
    return [Section(**fields) for fields in json.loads((export.files / SECTIONS).read_text())]
