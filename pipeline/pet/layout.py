"""The grids that PET reconstructs on: the one asked for, grown to hold all the activity.

Lines through the image also count what lies beside, above and below it. Without voxels of its own,
that activity would be piled onto the image's rim and its end slices.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.projector.choice import ProjectorSettings, build_projector, field_support
from sinoflow.pipeline.progress import Progress

Extend = Literal["coarse", "fine", "none"]
Bounds = list[tuple[float, float]]  # the lowest and the highest place along x, y and z, in mm
NEGLIGIBLE = 2e-3  # of the activity in the image: what may be left out at each of the six sides
MARGIN = 6  # fine voxels kept around the output, inside a coarse grid
SLIVER = 0.05  # of a voxel: so little is not worth another one


@dataclass(frozen=True)
class Layout:
    """The grids of one reconstruction.

    `output` is the grid that was asked for, and `grid` is that one with more voxels around it.
    `outer` lies around `grid`, with the same slices and coarser pixels.
    """

    output: Grid
    grid: Grid
    outer: Grid | None = None

    @property
    def grids(self) -> list[Grid]:
        """The first grid, and the outer one if there is one."""
        return [self.grid, self.outer] if self.outer else [self.grid]

    def supports(self, scanner: Scanner, radius_mm: float | None) -> list[Array]:
        """Return a (y, x) mask for each grid. The outer one leaves a hole for the first."""
        inner = field_support(scanner, self.grid, radius_mm)
        if self.outer is None:
            return [inner]
        x, y = (
            abs(self.outer.axis_mm(axis) - self.grid.centre_mm[axis])
            < self.grid.size[axis] * self.grid.voxel_mm[axis] / 2
            for axis in (0, 1)
        )
        return [inner, field_support(scanner, self.outer, radius_mm) & ~(y[:, None] & x)]

    def cropped(self, image: Array) -> Map:
        """Return the output's voxels of a (z, y, x) image on `grid`."""
        return Map(Map(image, self.grid).on(self.output), self.output)


def field_bounds_mm(scanner: Scanner, radius_mm: float | None) -> Bounds:
    """Return the box around all that the scanner's lines can see."""
    radius_mm = radius_mm or scanner.field_radius_mm
    across = [(at - radius_mm, at + radius_mm) for at in scanner.detectors[0].centre_mm[:2]]
    return [*across, scanner.z_range_mm]


def activity_bounds_mm(coarse_image: Map, output: Grid, field: Bounds) -> Bounds:
    """Return the box around all the activity of a coarse image that could disturb the output."""
    inside = (
        coarse_image.on(output).sum(dtype=float) * output.voxel_mm3 / coarse_image.grid.voxel_mm3
    )
    bounds = []
    for axis, (low_mm, high_mm) in enumerate(field):
        profile = coarse_image.values.sum(axis=tuple({0, 1, 2} - {2 - axis}), dtype=float)
        below, above = (
            np.searchsorted(np.cumsum(way), NEGLIGIBLE * inside, "right")
            for way in (profile, profile[::-1])
        )
        edges = np.array([below, len(profile) - above]) * coarse_image.grid.voxel_mm[axis]
        first_mm, last_mm = coarse_image.grid.low_edge_mm(axis) + edges
        bounds.append((max(float(first_mm), low_mm), min(float(last_mm), high_mm)))
    return bounds


def plan_layout(scanner: Scanner, output: Grid, bounds: Bounds, extend: Extend) -> Layout:
    """Return the output grown over `bounds`, with coarse pixels where those save work."""
    if extend == "none":
        return Layout(output, output)
    grid = _grown(output, bounds, (2,))
    whole = _grown(grid, bounds, (0, 1))
    factor = int(scanner.detectors[0].crystal_mm[0] / max(output.voxel_mm[:2]) + 1e-6)
    framed = grid
    for axis in 0, 1:
        size = grid.size[axis] + MARGIN
        framed = framed.part(axis, -MARGIN, size + -(size + MARGIN) % max(factor, 1))
    if extend == "fine" or factor < 2 or math.prod(whole.size) < 2 * math.prod(framed.size):
        return Layout(output, whole)
    (x, y, z), (x_mm, y_mm, z_mm) = framed.size, framed.voxel_mm
    outer = Grid(
        (x // factor, y // factor, z), (x_mm * factor, y_mm * factor, z_mm), framed.centre_mm
    )
    return Layout(output, framed, _grown(outer, bounds, (0, 1)))


def on_layout(
    data_model: DataModel,
    layout: Layout,
    supports: list[Array],
    settings: ProjectorSettings,
    progress: Progress,
) -> DataModel:
    """Return the data model with projectors for the layout's grids, if those have grown."""
    if layout.grid == layout.output:
        return data_model
    inner, *outer = (
        build_projector(data_model.lines, grid, support, settings, progress)
        for grid, support in zip(layout.grids, supports, strict=True)
    )
    return replace(data_model, projector=inner, outer=outer[0] if outer else None)


def _grown(grid: Grid, bounds: Bounds, axes: tuple[int, ...]) -> Grid:
    """Add whole voxels along the axes until the grid spans the bounds."""
    for axis in axes:
        low, high = ((end - grid.low_edge_mm(axis)) / grid.voxel_mm[axis] for end in bounds[axis])
        start, stop = min(math.floor(low + SLIVER), 0), math.ceil(high - SLIVER)
        if start < 0 or stop > grid.size[axis]:
            grid = grid.part(axis, start, max(stop, grid.size[axis]))
    return grid
