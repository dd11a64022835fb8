"""What an export stage stores: the files for --out, and the report's sections."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Literal

from sinoflow.pipeline.formats.dicom.export import PetFacts
from sinoflow.pipeline.formats.nifti import open_our_nifti, write_nifti
from sinoflow.pipeline.formats.origin import Origin
from sinoflow.pipeline.formats.volume import Voxels, converted
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.position import Position, axes_in_words
from sinoflow.pipeline.report.section import Section
from sinoflow.pipeline.spec.output import Output
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.stage import Job

SECTIONS = "sections.json"  # in the artifact's files; all others there go to --out


def write_results(
    job: Job,
    image: Voxels,
    grid: Grid,
    unit: str,
    output: Output,
    sections: Sequence[Section],
    facts: PetFacts | None = None,
    position: Position = "HFS",
) -> None:
    """Store a (z, y, x) image in each format, and the report's sections.

    The first section with a picture is the run's preview.
    """
    _write_images(job.out.files, image, grid, unit, output, facts, job.origin, position)
    if position != "HFS":
        job.out.attrs["position"] = position
        text = f"{axes_in_words(position)} The pictures are in the scanner's frame."
        sections = [sections[0], Section("Patient", text), *sections[1:]]
    job.out.attrs |= {"unit": unit, "grid": asdict(grid), "acquisition": facts and asdict(facts)}
    (job.out.files / SECTIONS).write_text(json.dumps([vars(section) for section in sections]))


def rewrite_images(export: Artifact, folder: Path, output: Output, origin: Origin) -> None:
    """Write the image files of an `export` artifact into a folder, with another origin."""
    attrs, image = export.attrs, open_our_nifti(export.files / "image.nii")
    facts = PetFacts(**attrs["acquisition"]) if attrs["acquisition"] else None
    grid, position = Grid(**attrs["grid"]), attrs.get("position", "HFS")
    _write_images(folder, image, grid, attrs["unit"], output, facts, origin, position)


def _write_images(
    folder: Path,
    image: Voxels,
    grid: Grid,
    unit: str,
    output: Output,
    facts: PetFacts | None,
    origin: Origin | None,
    position: Position,
) -> None:
    ct = unit == "1/mm"
    write_nifti(folder / "image.nii", image, grid, unit, origin, position)
    if ct and output.hu:
        image, unit = converted(image, lambda mu: 1000 * (mu / output.water_per_mm - 1)), "HU"
        write_nifti(folder / "image-hu.nii", image, grid, unit, origin, position)
    for name in output.formats:
        from sinoflow.pipeline.formats.writers import write_image

        modality: Literal["ct", "pet"] = "ct" if ct else "pet"
        water = output.water_per_mm
        write_image(name, folder, image, grid, unit, modality, water, facts, origin, position)


def read_sections(export: Artifact) -> list[Section]:
    """Return the report's sections from an `export` artifact."""
    return [Section(**fields) for fields in json.loads((export.files / SECTIONS).read_text())]
