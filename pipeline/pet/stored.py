"""How PET's tables, sinograms and maps lie in an artifact."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.corrections.efficiency import Efficiency
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.corrections.terms import Sinogram
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.projector.axial import Taps
from sinoflow.pipeline.pet.projector.choice import Optics, Projector
from sinoflow.pipeline.pet.projector.factorised import Factorised
from sinoflow.pipeline.pet.projector.general import General
from sinoflow.pipeline.pet.projector.tubes import Tubes
from sinoflow.pipeline.store.artifact import Artifact, Draft

_TUBE_AXES = ("pair",), ("pair",), ("tube", "bin"), ("entry", "yx"), ("entry",), ("entry",)
_TAP_AXES = ("chunk", "plane"), ("tap",), ("tap",)
IMAGE_AXES = "z", "y", "x"


def create_sinogram(
    out: Draft, name: str, shape: tuple[int, ...], dtype: Any, unit: str = ""
) -> Any:
    """One chunk for each view, so that any subset reads only its own."""
    return out.create(name, shape, dtype, ("view", "slot", "plane"), unit, (1, *shape[1:]))


def sinogram(artifact: Artifact | None, name: str) -> Sinogram | None:
    return partial(artifact.read, name) if artifact and name in artifact else None


def write_projector(out: Draft, projector: Projector) -> None:
    kind = projector.lines.kind
    out.write(f"{kind}_pairs", projector.lines.pairs, ("pair", "end"))
    if isinstance(projector, Factorised):
        out.write(f"{kind}_ends", projector.ends, ("pair", "end", "field"), "mm")
        for table, axes in (projector.tubes, _TUBE_AXES), (projector.taps, _TAP_AXES):
            for field, values, own in zip(table._fields, table, axes, strict=True):
                out.write(f"{kind}_{type(table).__name__.lower()}_{field}", values, own)


def read_projector(lut: Artifact, lines: Lines) -> Projector:
    grid, optics, kind = Grid(**lut.attrs["grid"]), Optics(**lut.attrs["optics"]), lines.kind
    if f"{kind}_ends" not in lut:
        return General(lines, grid, optics.rays)
    tubes = Tubes(*(lut.read(f"{kind}_tubes_{field}") for field in Tubes._fields))
    taps = Taps(*(lut.read(f"{kind}_taps_{field}") for field in Taps._fields))
    return Factorised(lines, grid, lut.read(f"{kind}_ends"), tubes, taps)


def write_map(out: Draft, name: str, image: Map, unit: str) -> None:
    out.write(name, np.asarray(image.values, np.float32), IMAGE_AXES, unit)
    out.attrs["grid"] = asdict(image.grid)


def read_map(artifact: Artifact, name: str) -> Map:
    return Map(artifact.read(name), Grid(**artifact.attrs["grid"]))


def write_efficiency(out: Draft, efficiency: Efficiency) -> None:
    assert efficiency.angles is not None
    out.write("crystals", efficiency.crystals, ("crystal",))
    out.write("angles", efficiency.angles, ("array", "angle"))
    for kind, planes in efficiency.planes.items():
        out.write(f"{kind}_planes", planes, ("ring_a", "ring_b"))


def read_efficiency(artifact: Artifact | None, kinds: list[str], alive: Array) -> Efficiency:
    """Ideal crystals without an artifact. Those that are not alive in this scan count nothing."""
    if artifact is None:
        return Efficiency(alive.astype(float))
    planes = {kind: artifact.read(f"{kind}_planes") for kind in kinds}
    return Efficiency(artifact.read("crystals") * alive, planes, artifact.read("angles"))
