"""The graph of a scan whose image is given, as `reconstruct` or as `export`. It needs no data."""

import math
from collections.abc import Mapping

from sinoflow.flows.stand_ins import StandIns, open_given
from sinoflow.pipeline.ct.facts import stated_facts
from sinoflow.pipeline.ct.needs import BASE_BYTES
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.pet.geometry.facts import scanner_facts
from sinoflow.pipeline.spec.ct import CtScan
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.pet import PetScan
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.given import IMAGES, export_alone, final_grid
from sinoflow.tasks.stage import Step


def wire(scan: CtScan | PetScan) -> Step:
    """Return the step that writes the given image in each format."""
    facts = stated_facts(scan) if isinstance(scan, CtScan) else scanner_facts(scan.scanner)
    given = StandIns(scan.given, scan.modality, "sinoflow.tasks.given", lambda: facts)
    image = Image.of(_grid(scan))
    return given("export", scan.modality, image, scan.output) or export_alone.step(
        given("reconstruct", scan.modality, image), scan.output
    )


def resolved(
    scan: CtScan | PetScan, artifacts: Mapping[str, Artifact] | None = None
) -> CtScan | PetScan:
    """Return the spec with the image's grid filled in."""
    return scan.model_copy(update={"image": Image.of(_grid(scan))})


def needs(scan: CtScan | PetScan) -> tuple[float, int, int]:
    """Return the seconds, the bytes of memory and the bytes of disk of a run."""
    size_bytes = 4 * math.prod(_grid(scan).size)
    return 3 + 1e-8 * size_bytes, BASE_BYTES + 4 * size_bytes, 3 * size_bytes


def _grid(scan: CtScan | PetScan) -> Grid:
    file = open_given(scan.given, scan.modality, "export" if scan.given.export else "reconstruct")
    return final_grid(file, IMAGES[scan.modality], scan.image)
