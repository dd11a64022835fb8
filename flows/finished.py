"""The graph of a scan whose image is given, as `reconstruct` or as `export`. It needs no data."""

import math
from collections.abc import Mapping
from contextlib import suppress

from sinoflow.flows.stand_ins import StandIns, open_given
from sinoflow.pipeline.ct.facts import stated_facts
from sinoflow.pipeline.ct.preprocess.ingest import Frames
from sinoflow.pipeline.ct.spectral.settings import with_water
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.dicom.exam import Exam, PetFacts
from sinoflow.pipeline.formats.facts import Facts
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.parallel.needs import Needs
from sinoflow.pipeline.pet.anatomy import reference_of
from sinoflow.pipeline.pet.corrections.maps import BodyFile
from sinoflow.pipeline.pet.geometry.facts import scanner_facts
from sinoflow.pipeline.pet.stated import stated_by_files
from sinoflow.pipeline.pet.tracer import tracer_of
from sinoflow.pipeline.portable.given import GivenFile
from sinoflow.pipeline.position import position_named
from sinoflow.pipeline.spec.ct import CtScan
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.patient import Patient
from sinoflow.pipeline.spec.pet import PetScan
from sinoflow.pipeline.spec.stated import with_facts
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.given import IMAGES, export_alone, final_grid
from sinoflow.tasks.stage import Step


def wire(scan: CtScan | PetScan) -> Step:
    """Return the step that writes the given image in each format."""
    scan = with_water(scan) if isinstance(scan, CtScan) else scan
    facts = stated_facts(scan) if isinstance(scan, CtScan) else scanner_facts(scan.scanner)
    given = StandIns(scan.given, scan.modality, "sinoflow.tasks.given", lambda: facts)
    image, position = Image.of(_grid(scan)), _patient(scan).lying
    written = scan.output, position, _exam(scan)[0]
    return given("export", scan.modality, image, *written) or export_alone.step(
        given("reconstruct", scan.modality, image), *written
    )


def warnings(scan: CtScan | PetScan) -> list[str]:
    """Name what is assumed of the tracer."""
    return _exam(scan)[1]


def _exam(scan: CtScan | PetScan) -> tuple[Exam | None, list[str]]:
    """Return what a PET image's files record of the patient, if anything, and warnings about it."""
    if not isinstance(scan, PetScan):
        return None, []
    patient, facts = _patient(scan), _file(scan).attr("acquisition", PetFacts, None)
    data = scan.data.model_copy(update={"half_life_s": facts and facts.half_life_s})
    tracer, found = tracer_of(scan.model_copy(update={"patient": patient, "data": data}))
    ct, identity, to_reference = BodyFile.of(data, patient.position), dict[str, str](), None
    if "dicom" in scan.output.formats and ct and ct.source.path.exists():
        identity, to_reference = reference_of(ct, patient.lying)
    exam = Exam(tracer, identity=identity, to_reference=to_reference)
    return exam if exam != Exam() else None, found


def resolved(
    scan: CtScan | PetScan, artifacts: Mapping[str, Artifact] | None = None
) -> CtScan | PetScan:
    """Return the spec with the image's grid and the patient's position filled in."""
    scan = with_water(scan) if isinstance(scan, CtScan) else scan
    return scan.model_copy(update={"image": Image.of(_grid(scan)), "patient": _patient(scan)})


def needs(scan: CtScan | PetScan) -> Needs:
    """Return the time, the memory and the disk that a run needs."""
    size_bytes = 4 * math.prod(_grid(scan).size)
    return Needs.in_memory(3 + 1e-8 * size_bytes, (80 << 20) + 4 * size_bytes, 3 * size_bytes)


def _file(scan: CtScan | PetScan) -> GivenFile:
    return open_given(scan.given, scan.modality, "export" if scan.given.export else "reconstruct")


def _grid(scan: CtScan | PetScan) -> Grid:
    return final_grid(_file(scan), IMAGES[scan.modality], scan.image)


def _patient(scan: CtScan | PetScan) -> Patient:
    """Return the spec's patient, or else the one of the saved image or of the scan's own files."""
    saved = position_named(_file(scan).attr("position", str, ""))
    position, facts = scan.patient.position or saved, Facts()
    if isinstance(scan, PetScan):
        facts = stated_by_files(scan)
    elif not position and (scan.data.counts or scan.data.line_integrals):
        with suppress(InputError):
            facts = Frames.open(scan.data).facts
    patient = with_facts(scan, facts).patient
    return patient.model_copy(update={"position": position or patient.position})
