"""The choice of a projector, and the image layout that it works on."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array, Grid, to_columns
from sinoflow.pipeline.jit.simd import aligned_zeros
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.projector.factorised import Factorised, can_factorise
from sinoflow.pipeline.pet.projector.general import General
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.model import Patch

Projector = Factorised | General


@dataclass(frozen=True)
class Optics:
    """How the geometric model is worked out."""

    model: Literal["sub-volume", "sub-face"] = "sub-volume"
    kernel: Literal["auto", "factorised", "general"] = "auto"
    rays: int = 8

    def factorises(self, lines: Lines) -> bool:
        if self.kernel == "factorised" and not (lines.a.has_rings and lines.b.has_rings):
            raise InputError("recon.kernel: 'factorised' needs crystals in rings. Use 'auto'.")
        chosen = self.kernel == "factorised" or (self.kernel == "auto" and can_factorise(lines))
        if self.model == "sub-face" and not chosen:
            raise InputError(
                "recon.model: 'sub-face' needs the factorised kernel. Use 'sub-volume'."
            )
        return chosen


def build_projector(
    lines: Lines, grid: Grid, support: Array, optics: Optics, progress: Progress = silent
) -> Projector:
    if optics.factorises(lines):
        return Factorised.build(lines, grid, support, optics.model, progress)
    return General(lines, grid, optics.rays)


def field_support(scanner: Scanner, grid: Grid, radius_mm: float | None) -> Array:
    """(y, x): the pixels that lie in the field."""
    x_mm, y_mm = (grid.axis_mm(axis) - scanner.detectors[0].centre_mm[axis] for axis in (0, 1))
    return np.hypot(x_mm, y_mm[:, None]) <= (radius_mm or scanner.field_radius_mm)


def padded(columns: Array, padding: tuple[int, int]) -> Array:
    below, slices = padding
    image = aligned_zeros((*columns.shape[:2], slices))
    image[..., below : below + columns.shape[2]] = columns
    return image


@dataclass(frozen=True, eq=False)
class Projection:
    """One known (z, y, x) image, ready to be projected a block of pairs at a time."""

    projector: Projector
    columns: Array

    @classmethod
    def of(cls, projector: Projector, image: Array) -> "Projection":
        return cls(projector, padded(to_columns(image), projector.padding))

    def __call__(self, pairs: Array) -> Array:
        whole = Patch(0, self.columns.shape[0], 0, self.columns.shape[1])
        return self.projector.forward(self.columns, pairs, whole)


def rough_projector(lines: Lines, grid: Grid, support: Array) -> Projector:
    """For smooth images, to which the lean of a tilted insert makes no difference."""
    kernel: Literal["factorised", "general"] = "general"
    if lines.a.has_rings and lines.b.has_rings:
        kernel = "factorised"
    return build_projector(lines, grid, support, Optics(kernel=kernel, rays=4))
