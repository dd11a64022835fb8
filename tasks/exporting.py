"""What an export stage stores: the files for --out, and the report's sections."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import Literal

from sinoflow.pipeline.formats.dicom_export import PetFacts
from sinoflow.pipeline.formats.nifti import write_nifti
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.report.section import Section
from sinoflow.pipeline.spec.output import Output
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.stage import Job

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
    """Store a (z, y, x) image in each format, and the report's sections.

    The first section with a picture is the run's preview.
    """
    folder, ct = job.out.files, unit == "1/mm"
    write_nifti(folder / "image.nii", image, grid, unit)
    job.out.attrs |= {"unit": unit, "grid": asdict(grid)}
    if ct and output.hu:
        image, unit = 1000 * (image / output.water_per_mm - 1), "HU"
        write_nifti(folder / "image-hu.nii", image, grid, unit)
    for name in output.formats:
        from sinoflow.pipeline.formats.writers import write_image

        modality: Literal["ct", "pet"] = "ct" if ct else "pet"
        write_image(name, folder, image, grid, unit, modality, output.water_per_mm, facts)
    (folder / SECTIONS).write_text(json.dumps([asdict(section) for section in sections]))


def read_sections(export: Artifact) -> list[Section]:
    """Return the report's sections from an `export` artifact."""
    return [Section(**fields) for fields in json.loads((export.files / SECTIONS).read_text())]
