"""The choice of a projector, and the image layout that it works on."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array, Grid, to_columns
from sinoflow.pipeline.jit.simd import aligned_zeros
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.projector.apertures import X, Y
from sinoflow.pipeline.pet.projector.factorised import Factorised, can_factorise
from sinoflow.pipeline.pet.projector.general import General
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.solve.model import Patch

Projector = Factorised | General


@dataclass(frozen=True)
class ProjectorSettings:
    """How the geometric model is computed: the keys of the same names in `[recon]`."""

    model: Literal["sub-volume", "sub-face"] = "sub-volume"
    kernel: Literal["auto", "factorised", "general"] = "auto"
    rays: int = 8

    def factorises(self, lines: Lines) -> bool:
        """Return whether these lines take the factorised kernel. Raise an InputError on a clash."""
        if self.kernel == "factorised" and not (lines.a.has_rings and lines.b.has_rings):
            raise InputError("recon.kernel: 'factorised' needs crystals in rings. Use 'auto'.")
        chosen = self.kernel == "factorised" or (self.kernel == "auto" and can_factorise(lines))
        if self.model == "sub-face" and not chosen:
            raise InputError(
                "recon.model: 'sub-face' needs the factorised kernel. Use 'sub-volume'."
            )
        return chosen


def build_projector(
    lines: Lines,
    grid: Grid,
    support: Array,
    settings: ProjectorSettings,
    progress: Progress = silent,
) -> Projector:
    """Return the projector that the settings choose. It may omit pixels outside `support`."""
    if settings.factorises(lines):
        return Factorised.build(lines, grid, support, settings.model, progress)
    return General(lines, grid, settings.rays)


def path_ratios(projector: Projector, pairs: Array) -> Array:
    """Return a line integral in mm over the projector's value, as (pair, ring pair).

    The factorised kernel measures a line's length as it is seen along z.
    """
    lines = projector.lines
    if not isinstance(projector, Factorised):
        return np.ones((len(pairs), len(lines.rings)), np.float32)
    ends_mm = projector.ends[pairs][:, :, [X, Y]]
    across_mm = np.linalg.norm(ends_mm[:, 1] - ends_mm[:, 0], axis=1).astype(np.float32)
    rise_mm = np.diff(lines.rings_z_mm)[:, 0].astype(np.float32)
    return np.asarray(np.sqrt(1 + np.square(rise_mm / across_mm[:, None])))


def field_support(scanner: Scanner, grid: Grid, radius_mm: float | None) -> Array:
    """Return a (y, x) mask of the pixels that lie in the field of view."""
    x_mm, y_mm = (grid.axis_mm(axis) - scanner.detectors[0].centre_mm[axis] for axis in (0, 1))
    return np.hypot(x_mm, y_mm[:, None]) <= (radius_mm or scanner.field_radius_mm)


def padded(columns: Array, padding: tuple[int, int]) -> Array:
    """Return a (y, x, z) image with empty slices added, as a projector's `padding` asks."""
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
        """Return the projection of a (z, y, x) image on the projector's grid."""
        return cls(projector, padded(to_columns(image), projector.padding))

    def __call__(self, pairs: Array) -> Array:
        """Return the image's line integrals for the given pairs, as (pair, plane)."""
        whole = Patch(0, self.columns.shape[0], 0, self.columns.shape[1])
        return self.projector.forward(self.columns, pairs, whole)


def approximate_projector(lines: Lines, grid: Grid, support: Array) -> Projector:
    """Return a quick projector for smooth images, to which an insert's tilt makes no difference."""
    kernel: Literal["factorised", "general"] = "general"
    if lines.a.has_rings and lines.b.has_rings:
        kernel = "factorised"
    return build_projector(lines, grid, support, ProjectorSettings(kernel=kernel, rays=4))
