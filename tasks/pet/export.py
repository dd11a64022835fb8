"""The `export` stage of PET: it writes the image's files and the report."""

import numpy as np

from sinoflow.data_specs import pet_arrays
from sinoflow.pipeline.formats.dicom.exam import Exam, PetFacts, Tracer
from sinoflow.pipeline.pet.anatomy import reference_of
from sinoflow.pipeline.pet.corrections.maps import BodyFile
from sinoflow.pipeline.pet.geometry.lines import Binning
from sinoflow.pipeline.pet.series.stored import frames_in
from sinoflow.pipeline.pet.stored import read_map
from sinoflow.pipeline.pet.tracer import about_suv
from sinoflow.pipeline.position import Position
from sinoflow.pipeline.report import pet_series
from sinoflow.pipeline.report.pet import ReportInputs, pet_sections
from sinoflow.pipeline.spec.output import Output
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.exporting import CURVES, suv_factor, write_results
from sinoflow.tasks.pet.align import posed, read_pose_fit
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="export", version=6)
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
    tracer: Tracer | None = None,
    ct: BodyFile | None = None,
    listmode: Artifact | None = None,
) -> None:
    """Store the image or its frames in each format, and the report.

    DICOM joins the study of `ct`, if that is DICOM too, and lies where its map does.
    """
    image, attrs = read_map(reconstruct, pet_arrays.IMAGE), reconstruct.attrs
    unit, facts = attrs["unit"], PetFacts(**attrs["acquisition"])
    frames, beds = attrs.get("frames", []), attrs.get("beds")
    exam = Exam(
        tracer or Tracer(),
        tuple(PetFacts(**own["acquisition"]) for own in frames),
        float(np.mean([own["stretch_s"] for own in frames])) if attrs.get("is_gated") else None,
        bool(beds),
        *reference_of(ct, position),
    )
    mumap = reconstruct if mumap and beds else mumap  # that has the map along all beds
    spec, pose = posed(spec, aligned), read_pose_fit(aligned) if aligned else None
    first, *others = pet_sections(
        ReportInputs(spec, binning, pose, reconstruct, ingest, mumap, normalise, scatter, listmode)
    )
    sections, images = [first], frames_in(reconstruct)
    mu = read_map(mumap, pet_arrays.BODY_MU) if mumap and (frames or tracer) else None
    if frames:
        curves = pet_series.Curves.of(image, images, mu)
        sections.append(pet_series.frames_section(frames, attrs["is_gated"], curves, unit))
        (job.out.files / CURVES).write_text(pet_series.frames_table(frames, curves), "utf-8")
    if beds:
        sections.append(pet_series.beds_section(beds))
    if tracer and tracer.injected_bq:
        factor = suv_factor(unit, facts, exam)
        sections.append(pet_series.tracer_section(tracer, facts.half_life_s, factor))
        job.warnings += about_suv(image, unit, mu, tracer, facts)
    sections += others
    write_results(
        job, images or image.values, image.grid, unit, output, sections, facts, position, exam
    )
