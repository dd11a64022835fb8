"""How PET's tables, sinograms and maps lie in an artifact."""

from dataclasses import asdict
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from sinoflow.data_specs import pet_arrays, pet_event_arrays
from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.corrections.data_model import Sinogram
from sinoflow.pipeline.pet.corrections.efficiency import Efficiency
from sinoflow.pipeline.pet.corrections.maps import Map, place_map
from sinoflow.pipeline.pet.corrections.randoms import Singles
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.projector.axial import Taps
from sinoflow.pipeline.pet.projector.choice import Projector, ProjectorSettings
from sinoflow.pipeline.pet.projector.factorised import Factorised
from sinoflow.pipeline.pet.projector.general import General
from sinoflow.pipeline.pet.projector.tubes import Tubes
from sinoflow.pipeline.store.artifact import Artifact, Draft, Fillable, Name


def create_sinogram(
    out: Draft,
    array: StoredArray,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    packs: bool | None = None,
) -> Fillable:
    """Return an empty sinogram with one chunk for each view, so a subset reads only its own."""
    return out.create(array, shape, dtype, (1, *shape[1:]), packs)


def sinogram(artifact: Artifact | None, array: StoredArray) -> Sinogram | None:
    """Return a function that reads some views of a sinogram, or None if it is not stored."""
    return partial(artifact.read, array) if artifact and array in artifact else None


def write_projector(out: Draft, projector: Projector) -> None:
    """Store one type's lines, and the tables of its projector if it has any."""
    kind = projector.lines.kind
    out.write(pet_arrays.PAIRS.of(kind), projector.lines.pairs)
    if isinstance(projector, Factorised):
        declared = pet_arrays.ENDS, *pet_arrays.TUBES, *pet_arrays.TAPS
        tables = projector.ends, *projector.tubes, *projector.taps
        for array, values in zip(declared, tables, strict=True):
            out.write(array.of(kind), values)


def read_projector(lut: Artifact, lines: Lines) -> Projector:
    """Return the projector for one type's lines, from a `lut` artifact."""
    grid, settings, kind = (
        Grid(**lut.attrs["grid"]),
        ProjectorSettings(**lut.attrs["optics"]),
        lines.kind,
    )
    if pet_arrays.ENDS.of(kind) not in lut:
        return General(lines, grid, settings.rays)
    tubes = Tubes(*(lut.read(array.of(kind)) for array in pet_arrays.TUBES))
    taps = Taps(*(lut.read(array.of(kind)) for array in pet_arrays.TAPS))
    return Factorised(lines, grid, lut.read(pet_arrays.ENDS.of(kind)), tubes, taps)


def write_map(out: Draft, array: StoredArray, image: Map) -> None:
    """Store a (z, y, x) image. All images of one artifact share a grid."""
    out.write(array, np.asarray(image.values, np.float32))
    out.attrs["grid"] = asdict(image.grid)


def read_map(artifact: Artifact, array: Name) -> Map:
    """Return a stored image with its grid."""
    return Map(artifact.read(array), Grid(**artifact.attrs["grid"]))


def read_seen_body(mumap: Artifact, scanner: Scanner) -> Map:
    """Return the body's map as the sinograms see it: over all poses, and as fine as their lines."""
    moved = pet_event_arrays.MOVED_MU
    mu = read_map(mumap, moved if moved in mumap else pet_arrays.BODY_MU)
    return place_map(mu, scanner) if scanner.real else mu


def write_efficiency(out: Draft, efficiency: Efficiency) -> None:
    """Store the normalisation's components."""
    assert efficiency.angles is not None
    out.write(pet_arrays.CRYSTAL_FACTORS, efficiency.crystals)
    out.write(pet_arrays.ANGLE_FACTORS, efficiency.angles)
    for kind, planes in efficiency.planes.items():
        out.write(pet_arrays.PLANE_FACTORS.of(kind), planes)


def read_singles(randoms: Artifact | None, kinds: list[str]) -> Singles | None:
    """Return the singles model of a `randoms` artifact, if it has one."""
    if not (randoms and pet_arrays.SINGLES_RATES in randoms):
        return None
    windows = {kind: randoms.read(pet_arrays.WINDOWS.of(kind)) for kind in kinds}
    return Singles(randoms.read(pet_arrays.SINGLES_RATES), windows)


def read_efficiency(artifact: Artifact | None, kinds: list[str], alive: Array) -> Efficiency:
    """Return the stored components, or ideal ones. Crystals that are not `alive` count nothing."""
    if artifact is None or pet_arrays.CRYSTAL_FACTORS not in artifact:
        return Efficiency(alive.astype(float))
    planes = {kind: artifact.read(pet_arrays.PLANE_FACTORS.of(kind)) for kind in kinds}
    crystals = artifact.read(pet_arrays.CRYSTAL_FACTORS) * alive
    return Efficiency(crystals, planes, artifact.read(pet_arrays.ANGLE_FACTORS))
