"""The stages that take a given file in place of one of PET's. `saved.py` makes such files."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from sinoflow.data_specs import pet_arrays, saved_arrays
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.pet.corrections.attenuation import scale_names
from sinoflow.pipeline.pet.corrections.efficiency import Efficiency
from sinoflow.pipeline.pet.corrections.maps import Map, check_unit
from sinoflow.pipeline.pet.geometry.facts import nominal_scanner
from sinoflow.pipeline.pet.geometry.lines import Binning
from sinoflow.pipeline.pet.geometry.scanner import build_scanner
from sinoflow.pipeline.pet.labels import AXES, crystal_coordinates, ring_coordinates
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings
from sinoflow.pipeline.portable.given import Facts
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.pet import Energy
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.pipeline.store.keys import key_of
from sinoflow.pipeline.table import NonNegative
from sinoflow.tasks.given import accept
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.pet.given_sinograms import Copier, attenuation, ingest, randoms, scatter
from sinoflow.tasks.pet.mumap import write_maps
from sinoflow.tasks.pet.normalise import write_components
from sinoflow.tasks.pet.saved import conditions_of
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task

__all__ = ["align", "attenuation", "ingest", "lut", "mumap", "normalise", "randoms", "scatter"]


@task(name="align", version=1, is_given=True)
def align(job: Job, source: Source, scanner: Facts) -> None:
    """Store the given pose of the insert."""
    file = accept(job, source, "pet", "align", scanner)
    parts = (file.array(a, AXES, "pose") for a in (saved_arrays.SHIFT, saved_arrays.ROTATION))
    job.out.write(pet_arrays.POSE, np.concatenate([part.read() for part in parts]))
    errors = file.attr("errors", list[float], [])
    job.out.write(pet_arrays.POSE_ERRORS, np.array(errors if len(errors) == 6 else [np.nan] * 6))
    job.out.attrs["sources"] = file.attr("sources", int, 0)


@task(name="lut", version=1, is_given=True)
def lut(
    job: Job,
    source: Source,
    scanner: Facts,
    spec: ScannerSpec,
    binning: Binning,
    image: Image,
    settings: ProjectorSettings,
    aligned: Artifact | None,
    model_version: int,
) -> None:
    """Store the given tables, which must be as they were saved: kernels check no bounds."""
    file, spec = accept(job, source, "pet", "lut", scanner), posed(spec, aligned)
    grid = image.grid(build_scanner(spec).field(binning.field_radius_mm))
    file.check_same("grid", asdict(grid), file.attr("grid", dict[str, Any]))
    model = {"version": model_version} | asdict(settings) | asdict(binning) | dict(spec.pose)
    file.check_same("model", model, file.attr("model", dict[str, Any]))
    digests = file.attr("digests", dict[str, str])
    for kind, kernel in file.attr("kernels", dict[str, str]).items():
        for array in pet_arrays.BY_STAGE["lut"][: None if kernel == "factorised" else 1]:
            saved = replace(array, name=array.name.replace("_", "/", 1), units=array.unit or "1")
            values = file.unchecked(saved.of(kind)).read()
            if key_of(values) != digests.get(array.of(kind).name):
                raise file.refusal(
                    f"has an edited '{saved.of(kind).name}', but the projector's tables must agree "
                    "with each other. Give them as they were saved, or change [scanner]."
                )
            job.out.write(array.of(kind), values)
    job.out.attrs |= {"grid": asdict(grid), "optics": asdict(settings)}
    job.out.attrs |= {"kernels": file.attrs["kernels"], "model_version": model_version}


@task(name="mumap", version=1, is_given=True)
def mumap(
    job: Job, source: Source, scanner: Facts, spec: ScannerSpec, aligned: Artifact | None
) -> None:
    """Store the given map of the body, and the insert's on the same grid."""
    file, placed = accept(job, source, "pet", "mumap", scanner), build_scanner(posed(spec, aligned))
    grid = file.grid_of(saved_arrays.BODY_MU)
    mu = Map(file.unchecked(saved_arrays.BODY_MU).within(0).read(), grid)
    job.warnings += check_unit(source, mu.values)
    if mu.values.any() and not mu.within(placed).values.any():
        raise file.refusal("lies outside the scanner. Give its coordinates in the scanner's frame.")
    write_maps(job, mu, placed)


@task(name="normalise", version=1, is_given=True)
def normalise(
    job: Job,
    source: Source,
    scanner: Facts,
    spec: ScannerSpec,
    binning: Binning,
    settings: ProjectorSettings,
    energy: Energy,
    aligned: Artifact | None,
) -> None:
    """Store the given components of the efficiency. They hold for any pose of the insert."""
    given = accept(job, source, "pet", "normalise", scanner)
    copier = Copier(job, given, build_scanner(posed(spec, aligned)), replace(binning, span=1))
    file, crystals = copier.file, crystal_coordinates(nominal_scanner(spec))
    file.check_same("setting", conditions_of(copier.scanner, binning, settings, energy))
    planes = {
        kind: file.array(saved_arrays.PLANE_FACTOR.of(kind), ring_coordinates(lines), "scanner")
        for kind, lines in copier.lines.items()
    }
    efficiency = Efficiency(
        file.array(saved_arrays.CRYSTAL_EFFICIENCY, crystals, "scanner").within(0).read(),
        {kind: factors.within(0).read() for kind, factors in planes.items()},
        file.array(saved_arrays.ANGLE_FACTOR, crystals, "scanner").within(1e-30).read(),
    )
    if not (efficiency.crystals.any() and any(f.any() for f in efficiency.planes.values())):
        raise file.refusal("leaves no line alive. Give 1 for a crystal or a plane that is ideal.")
    if copier.has(saved_arrays.LINE_FACTOR):
        copier.copy(saved_arrays.LINE_FACTOR, pet_arrays.DIRECT_FACTORS)
    job.out.attrs["counts_per_crystal"] = file.attr("counts_per_crystal", NonNegative, None)
    job.out.attrs["corrected"] = file.attr("corrected", list[str], [])
    if (lost := file.attr("lost_share", NonNegative | None, None)) is not None:
        job.out.attrs["lost_share"] = lost
    if scales := file.attr("attenuation_scales", dict[str, NonNegative] | None, None):
        job.out.attrs["attenuation_scales"] = scales
    if set(scales or ()) != set(scale_names(copier.scanner) if spec.fit_attenuation else ()):
        raise file.refusal(
            f"was made {'with' if scales else 'without'} a fit of the arrays' attenuation, and "
            "holds only so. Give the scanner.fit_attenuation and the housing that it was made with."
        )
    masked = write_components(job, efficiency, copier.scanner, binning)
    if masked and not any(masked in text for text in job.warnings):
        job.warnings.append(
            f"given.normalise: {source} has {masked}. They are masked. So are ring differences "
            "beyond those that it was fitted for."
        )
