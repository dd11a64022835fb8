"""The `lut` stage of PET: it computes the tables of the geometric model."""

from dataclasses import asdict

from sinoflow.pipeline.pet.geometry.lines import Binning, build_lines
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings, build_projector, field_support
from sinoflow.pipeline.pet.projector.general import General
from sinoflow.pipeline.pet.stored import write_projector
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task

MODEL_VERSION = 2  # saved tables of another are refused


@task(name="lut", version=3)
def lut(
    job: Job,
    spec: ScannerSpec,
    binning: Binning,
    image: Image,
    settings: ProjectorSettings,
    aligned: Artifact | None = None,
) -> None:
    """Store each type's projector for the grid that `image` describes."""
    scanner = build_scanner(posed(spec, aligned))
    grid = image.grid(scanner.field(binning.field_radius_mm))
    support = field_support(scanner, grid, binning.field_radius_mm)
    job.out.attrs["model_version"] = MODEL_VERSION
    job.out.attrs |= {"grid": asdict(grid), "optics": asdict(settings), "kernels": {}}
    for kind, lines in build_lines(scanner, binning).items():
        projector = build_projector(lines, grid, support, settings, job.progress)
        write_projector(job.out, projector)
        job.out.attrs["kernels"][kind] = type(projector).__name__.lower()
        if isinstance(projector, General) and settings.kernel == "auto":
            job.warnings.append(
                f"The crystals of {kind} do not lie in upright rings, so its lines take the "
                "general kernel, which is much slower."
            )
