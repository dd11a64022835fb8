"""What an export stage stores: the files for --out, and the report's sections."""

import json
import shutil
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Literal

import numpy as np

from sinoflow.pipeline.formats.dicom.exam import Exam, PetFacts
from sinoflow.pipeline.formats.nifti import open_our_frames, write_nifti
from sinoflow.pipeline.formats.origin import Origin
from sinoflow.pipeline.formats.volume import Voxels, converted, frames_of
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.position import Position, axes_in_words
from sinoflow.pipeline.report.section import Section
from sinoflow.pipeline.spec.output import Output
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.stage import Job

SUV, CURVES, VECTORS = "image-suv.nii", "frames.csv", "vectors-found.txt"
SECTIONS = "sections.json"  # in the artifact's files; all others there go to --out


def write_results(
    job: Job,
    image: Voxels | list[Voxels],
    grid: Grid,
    unit: str,
    output: Output,
    sections: Sequence[Section],
    facts: PetFacts | None = None,
    position: Position = "HFS",
    exam: Exam | None = None,
) -> None:
    """Store a (z, y, x) image, or a list of frames, in each format, and the report's sections.

    The first section with a picture is the run's preview.
    """
    _write_images(job.out.files, image, grid, unit, output, facts, job.origin, position, exam)
    if exam:
        job.out.attrs["exam"] = asdict(exam)
    if position != "HFS":
        job.out.attrs["position"] = position
        text = f"{axes_in_words(position)} The pictures are in the scanner's frame."
        sections = [sections[0], Section("Patient", text), *sections[1:]]
    job.out.attrs |= {"unit": unit, "grid": asdict(grid), "acquisition": facts and asdict(facts)}
    (job.out.files / SECTIONS).write_text(json.dumps([vars(section) for section in sections]))


def rewrite_images(export: Artifact, folder: Path, output: Output, origin: Origin) -> None:
    """Write the image files of an `export` artifact into a folder, with another origin."""
    attrs, image = export.attrs, open_our_frames(export.files / "image.nii")
    facts = PetFacts(**attrs["acquisition"]) if attrs["acquisition"] else None
    grid, position = Grid(**attrs["grid"]), attrs.get("position", "HFS")
    exam = Exam.from_plain(attrs["exam"]) if "exam" in attrs else None
    _write_images(folder, image, grid, attrs["unit"], output, facts, origin, position, exam)
    for name in {CURVES, VECTORS} & set(export.file_names):
        shutil.copyfile(export.files / name, folder / name)


def _write_images(
    folder: Path,
    image: Voxels | list[Voxels],
    grid: Grid,
    unit: str,
    output: Output,
    facts: PetFacts | None,
    origin: Origin | None,
    position: Position,
    exam: Exam | None,
) -> None:
    ct, step_s = unit == "1/mm", _step_s(exam) if exam else None
    write_nifti(folder / "image.nii", image, grid, unit, origin, position, step_s)
    if factor := suv_factor(unit, facts, exam):
        frames: list[Voxels] = [converted(own, lambda bq: factor * bq) for own in frames_of(image)]
        suv = frames if isinstance(image, list) else frames[0]
        write_nifti(folder / SUV, suv, grid, "SUV", origin, position, step_s)
    if ct and output.hu and not isinstance(image, list):
        image, unit = converted(image, lambda mu: 1000 * (mu / output.water_per_mm - 1)), "HU"
        write_nifti(folder / "image-hu.nii", image, grid, unit, origin, position)
    for name in output.formats:
        from sinoflow.pipeline.formats.writers import write_image

        modality: Literal["ct", "pet"] = "ct" if ct else "pet"
        water = output.water_per_mm
        write_image(name, folder, image, grid, unit, modality, water, facts, origin, position, exam)


def suv_factor(unit: str, facts: PetFacts | None, exam: Exam | None) -> float | None:
    """Return what turns a PET image into SUV, if it is in Bq/mL and its tracer is known."""
    return (
        exam.tracer.suv_per_bq_ml(facts.half_life_s) if facts and exam and unit == "Bq/mL" else None
    )


def _step_s(exam: Exam) -> float | None:
    """Return the time from frame to frame, if that is always the same."""
    steps_s = np.diff([own.start_s + own.duration_s for own in exam.frames])
    if exam.gate_s is not None or not len(steps_s) or np.ptp(steps_s) > 0.01 * steps_s[0]:
        return None
    return float(np.median(steps_s))


def read_sections(export: Artifact) -> list[Section]:
    """Return the report's sections from an `export` artifact."""
    return [Section(**fields) for fields in json.loads((export.files / SECTIONS).read_text())]
