"""The grids to reconstruct on: the one asked for, grown to hold all that its rays pass through.

What lies outside the grid would otherwise be piled onto its rim and its end slices (Keesing 2009,
ch. 4). Rays that miss the grid's slices are left out.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from sinoflow.pipeline.ct.analytic.filters import fade_lengths
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.projector.model import crossing
from sinoflow.pipeline.ct.projector.slab import orbit_mm
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array, Grid

SHADOW_SHARE = 0.04  # of the deepest shadow; less is taken for air
MARGIN = 8  # fine voxels kept around the output, inside a coarse field
BANDS = 8
COARSE_VOXELS = 1 << 23  # always affordable
FINEST_VOXEL = 0.01  # of a channel's width at the axis; anything less is in another unit


@dataclass(frozen=True)
class Shadow:
    """The line integrals' outline: their greatest band mean, by (view, channel) and (view, row)."""

    across: Array
    along: Array
    views: Array | None = None  # the views that these are, if they are only a sample

    @classmethod
    def of(cls, logs: Array) -> "Shadow":
        """From (view, row, channel)."""

        def deepest(axis: int, bands: int) -> Array:
            parts = np.array_split(logs, min(bands, logs.shape[axis]), axis)
            return np.asarray(np.max([part.mean(axis) for part in parts], axis=0))

        return cls(deepest(1, max(min(BANDS, logs.shape[1] // 8), 1)), deepest(2, 2 * BANDS))

    def outline(self) -> tuple[Array, float]:
        """`across` with less noise, and the level above which it is the object."""
        from scipy.ndimage import uniform_filter

        smooth = uniform_filter(self.across, (3 if self.views is None else 1, 3), mode="nearest")
        noise = 1.5 * np.median(abs(self.across - smooth)[:, [1, -2]])
        return smooth, float(max(SHADOW_SHARE * np.percentile(smooth, 99.9), 2.5 * noise, 1e-30))


@dataclass(frozen=True)
class Layout:
    output: Grid
    grid: Grid  # holds the output's voxels
    outer: Grid | None
    radius_mm: float  # of the support
    truncated: bool
    views: tuple[int, int]
    rows: tuple[int, int]

    def used(self, geometry: Geometry) -> Geometry:
        return geometry.select(slice(*self.views)).cropped(self.rows, (0, geometry.channels))

    def supports(self) -> list[Array]:
        """(y, x) for each grid. The outer one leaves a hole for the first."""

        def disc(grid: Grid) -> Array:
            reach_mm = self.radius_mm + min(grid.voxel_mm[:2]) / 2
            return np.asarray(np.hypot(grid.axis_mm(1)[:, None], grid.axis_mm(0)) <= reach_mm)

        if self.outer is None:
            return [disc(self.grid)]
        x, y = (
            abs(self.outer.axis_mm(axis) - self.grid.centre_mm[axis])
            < self.grid.size[axis] * self.grid.voxel_mm[axis] / 2
            for axis in (0, 1)
        )
        return [disc(self.grid), disc(self.outer) & ~(y[:, None] & x)]

    def to_plain(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Layout":
        grids = {k: Grid(**plain[k]) if plain[k] else None for k in ("output", "grid", "outer")}
        fields: dict[str, Any] = plain | grids | {k: tuple(plain[k]) for k in ("views", "rows")}
        return cls(**fields)


def check_voxels(geometry: Geometry, grid: Grid) -> None:
    """Refuse voxels that are far too small to be meant. The grid would grow without bound."""
    across = min(grid.voxel_mm[:2]), geometry.axis_channel_mm
    for side_mm, pitch_mm in across, (grid.voxel_mm[2], geometry.axis_row_mm):
        if side_mm < FINEST_VOXEL * pitch_mm:
            raise InputError(
                f"image.voxel_mm: voxels of {side_mm:g} mm are {pitch_mm / side_mm:,.0f} times "
                f"finer than the detector, which resolves {pitch_mm:.3g} mm at the axis. "
                "Check that all lengths are in mm, not in metres."
            )


def check_overlap(geometry: Geometry, grid: Grid) -> None:
    check_voxels(geometry, grid)
    low_mm, high_mm = geometry.z_span_mm(geometry.field_radius_mm)
    bottom_mm = grid.low_edge_mm(2)
    nearest_mm = np.hypot(
        *(abs(grid.axis_mm(axis)).min() - grid.voxel_mm[axis] / 2 for axis in (0, 1))
    )
    inside = nearest_mm < max(geometry.field_radius_mm, 2 * max(grid.voxel_mm))
    if not (
        inside
        and low_mm.min() < bottom_mm + grid.size[2] * grid.voxel_mm[2]
        and bottom_mm < high_mm.max()
    ):
        raise InputError(
            "image.centre_mm: the grid lies outside the scan, which "
            f"covers z = {low_mm.min():.4g} to "
            f"{high_mm.max():.4g} mm within "
            f"{geometry.field_radius_mm:.4g} mm of the axis. Move it there."
        )
    if min(grid.size[:2]) < 4:
        raise InputError("image.size: give at least 4 voxels along x and y.")
    if max(grid.voxel_mm[:2]) > geometry.field_radius_mm / 2:
        raise InputError(
            f"image.voxel_mm: the whole field is only {2 * geometry.field_radius_mm:.4g} mm wide. "
            "Check that all lengths are in mm."
        )


def plan_layout(geometry: Geometry, shadow: Shadow, output: Grid, extend: str) -> Layout:
    outline, threshold = shadow.outline()
    reach_mm, truncated = _object_radius_mm(geometry, outline, threshold)
    radius_mm = geometry.field_radius_mm
    if truncated:
        inscribed_mm = min(output.size[axis] * output.voxel_mm[axis] / 2 for axis in (0, 1))
        radius_mm = reach_mm = max(
            min(max(reach_mm, inscribed_mm), 0.75 * orbit_mm(geometry)), radius_mm
        )
    seen, rows = crossing(geometry, np.arange(geometry.views), output, radius_mm)
    views = (int(seen[0]), int(seen[-1]) + 1) if geometry.is_helical else (0, geometry.views)
    layout = Layout(output, output, None, radius_mm, truncated, views, rows)
    if extend == "none":
        return layout
    known = np.arange(geometry.views) if shadow.views is None else shadow.views
    nearest = np.interp(np.arange(*views), known, np.arange(len(known))).round().astype(int)
    lit = (shadow.along[:, slice(*rows)] > threshold / 2)[nearest]
    grid = _grown(output, 2, *_z_reach_mm(layout.used(geometry), lit, reach_mm))
    if not truncated and _holds_shadow(geometry.select(known), grid, outline > threshold):
        return replace(layout, grid=grid)
    whole = _grown(_grown(grid, 0, -reach_mm, reach_mm), 1, -reach_mm, reach_mm)
    growth = whole.size[0] * whole.size[1] / (grid.size[0] * grid.size[1])
    if extend == "fine" or growth < 2:
        return replace(layout, grid=whole)
    # Coarse voxels fit the object's edges badly, and the misfit streaks into the fine ones.
    room = max(2 * math.prod(grid.size), COARSE_VOXELS)
    factor = int(np.clip(math.ceil(math.sqrt(math.prod(whole.size) / room)), 2, 8))
    for axis in 0, 1:
        size = grid.size[axis] + MARGIN
        grid = grid.part(axis, -MARGIN, size + -(size + MARGIN) % factor)
    x, y, z = grid.size
    voxel_mm = grid.voxel_mm[0] * factor, grid.voxel_mm[1] * factor, grid.voxel_mm[2]
    outer = Grid((x // factor, y // factor, z), voxel_mm, grid.centre_mm)
    outer = _grown(_grown(outer, 0, -reach_mm, reach_mm), 1, -reach_mm, reach_mm)
    return replace(layout, grid=grid, outer=outer)


def _grown(grid: Grid, axis: int, low_mm: float, high_mm: float) -> Grid:
    """The grid with whole voxels added until it spans the range."""
    low, high = ((end - grid.low_edge_mm(axis)) / grid.voxel_mm[axis] for end in (low_mm, high_mm))
    return grid.part(
        axis, min(math.floor(low + 1e-3), 0), max(math.ceil(high - 1e-3), grid.size[axis])
    )


def _object_radius_mm(geometry: Geometry, outline: Array, threshold: float) -> tuple[float, bool]:
    """How far the object reaches from the axis, and whether that is beyond the field."""
    ends = np.array([-0.5, geometry.channels - 0.5])
    outer = (
        abs(geometry.miss_mm(ends)) > 0.8 * geometry.field_radius_mm
    )  # not a half fan's short side
    cut = (outline[:, [0, -1]] > 1.5 * threshold).mean(axis=0) > 0.01
    if not (cut & outer).any():
        lit = np.flatnonzero((outline > threshold).any(axis=0))
        reach_mm = abs(geometry.miss_mm(lit)).max(initial=0) + 4 * geometry.axis_channel_mm
        return float(min(1.05 * reach_mm, geometry.field_radius_mm)), False
    lengths = fade_lengths(outline, geometry.channels // 2)
    beyond = max(
        np.percentile(length, 99) for length, use in zip(lengths, outer, strict=True) if use
    )
    return float(geometry.field_radius_mm + (beyond + 4) * geometry.axis_channel_mm), True


def _z_reach_mm(geometry: Geometry, lit: Array, radius_mm: float) -> tuple[float, float]:
    """The z range of the rays that meet the object."""
    low_mm, high_mm = np.inf, -np.inf
    for row in np.flatnonzero(lit.any(axis=0)).tolist():
        low, high = geometry.cropped((row, row + 1), (0, geometry.channels)).z_span_mm(radius_mm)
        low_mm, high_mm = min(low_mm, low[lit[:, row]].min()), max(high_mm, high[lit[:, row]].max())
    return (low_mm, high_mm) if lit.any() else (1e30, -1e30)


def _holds_shadow(geometry: Geometry, grid: Grid, lit: Array) -> bool:
    """Whether in every view the object's shadow lies within the grid's."""
    x, y = (grid.low_edge_mm(a) + np.array([0, grid.size[a] * grid.voxel_mm[a]]) for a in (0, 1))
    corners = (x + 1j * y[:, None]).reshape(-1) * np.exp(-1j * np.radians(geometry.angles_deg))[
        :, None
    ]
    channels = np.arange(geometry.channels)
    edges, rays = corners.real, geometry.across_mm(channels)
    if geometry.beam != "parallel":
        edges = np.arctan2(corners.real, geometry.source_to_axis_mm + corners.imag)
        rays = geometry.fan_rad(channels)
    beside = (rays < edges.min(axis=1, keepdims=True)) | (rays > edges.max(axis=1, keepdims=True))
    return bool((lit & beside).any(axis=1).mean() < 0.005)
