"""The layout is the grid that was asked for, grown to hold all that its rays pass through.

What lies outside the grid would otherwise be piled onto its rim and its end slices (Keesing 2009,
ch. 4). Rays that miss the grid's slices are left out.
"""

import math
from dataclasses import asdict, dataclass, replace
from typing import TypedDict

import numpy as np

from sinoflow.pipeline.ct.analytic.filters import falloff_lengths
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.projector.model import rays_through
from sinoflow.pipeline.ct.projector.slab import max_radius_mm
from sinoflow.pipeline.ct.vectors.checks import check_grid
from sinoflow.pipeline.ct.vectors.hull import filled_box_mm, shadows_in
from sinoflow.pipeline.ct.vectors.poses import box_of
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array, Grid

OBJECT_SHARE = 0.04  # a line integral under this share of the largest is taken for air
MARGIN = 8  # fine voxels kept around the output, inside a coarse field
BANDS = 8
COARSE_VOXELS = 1 << 23  # a coarse grid may always have this many
FINEST_VOXEL = 0.01  # of a channel's width at the axis; anything less is in another unit


@dataclass(frozen=True)
class Outline:
    """A summary of the line integrals that shows where the object lies on the detector.

    `by_channel` is (view, channel), and holds the greatest mean line integral of any band of rows.
    `by_row` is (view, row), and holds the same of any band of channels.
    """

    by_channel: Array
    by_row: Array
    views: Array | None = None  # the views that these are, if they are only a sample

    @classmethod
    def of(cls, line_integrals: Array) -> "Outline":
        """Return the outline of (view, row, channel) line integrals."""

        def greatest_band_mean(axis: int, bands: int) -> Array:
            parts = np.array_split(line_integrals, min(bands, line_integrals.shape[axis]), axis)
            return np.asarray(np.max([part.mean(axis) for part in parts], axis=0))

        return cls(
            greatest_band_mean(1, max(min(BANDS, line_integrals.shape[1] // 8), 1)),
            greatest_band_mean(2, 2 * BANDS),
        )

    def smoothed(self) -> tuple[Array, float]:
        """Return `by_channel` with less noise, and the threshold above which it is the object."""
        from scipy.ndimage import uniform_filter

        smooth = uniform_filter(
            self.by_channel, (3 if self.views is None else 1, 3), mode="nearest"
        )
        noise = 1.5 * np.median(abs(self.by_channel - smooth)[:, [1, -2]])
        return smooth, float(max(OBJECT_SHARE * np.percentile(smooth, 99.9), 2.5 * noise, 1e-30))


class _PlainGrid(TypedDict):
    size: tuple[int, int, int]
    voxel_mm: tuple[float, float, float]
    centre_mm: tuple[float, float, float]


class _PlainLayout(TypedDict):
    output: _PlainGrid
    grid: _PlainGrid
    outer: _PlainGrid | None
    radius_mm: float
    truncated: bool
    views: list[int]
    rows: list[int]


@dataclass(frozen=True)
class Layout:
    """The grids that a reconstruction works on, and the views and rows that it uses."""

    output: Grid  # the grid that was asked for
    grid: Grid  # the working grid, which holds the output's voxels
    outer: Grid | None  # a coarse grid around it, for the rest of the object
    radius_mm: float  # of the support
    truncated: bool  # whether the object leaves the field of view
    views: tuple[int, int]  # the first, and one past the last; likewise for the rows
    rows: tuple[int, int]

    def used(self, geometry: Geometry) -> Geometry:
        """Return the geometry of only the views and rows that are used."""
        return geometry.select(slice(*self.views)).cropped(self.rows, (0, geometry.channels))

    def supports(self) -> list[Array]:
        """Return a (y, x) mask for each grid, of the voxels that may hold something.

        The outer grid's mask has a hole where the working grid lies.
        """

        def disc(grid: Grid) -> Array:
            reach_mm = self.radius_mm + min(grid.voxel_mm[:2]) / 2
            return np.asarray(radii_mm(grid) <= reach_mm)

        if self.outer is None:
            return [disc(self.grid)]
        return [disc(self.grid), disc(self.outer) & ~columns_within(self.outer, self.grid)]

    def to_plain(self) -> dict[str, object]:
        """Return the fields as JSON can hold them."""
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: _PlainLayout) -> "Layout":
        """Return the layout that `to_plain` described."""
        return cls(
            Grid(**plain["output"]),
            Grid(**plain["grid"]),
            Grid(**plain["outer"]) if plain["outer"] else None,
            plain["radius_mm"],
            plain["truncated"],
            (plain["views"][0], plain["views"][1]),
            (plain["rows"][0], plain["rows"][1]),
        )


def radii_mm(grid: Grid) -> Array:
    """Return each (y, x) column's distance from the axis."""
    return np.asarray(np.hypot(grid.axis_mm(1)[:, None], grid.axis_mm(0)))


def columns_within(grid: Grid, other: Grid) -> Array:
    """Return a (y, x) mask of the grid's columns whose centres lie within the other grid."""
    x, y = (
        abs(grid.axis_mm(axis) - other.centre_mm[axis])
        < other.size[axis] * other.voxel_mm[axis] / 2
        for axis in (0, 1)
    )
    return np.asarray(y[:, None] & x)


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
    """Refuse a grid that lies outside the scan, has too few voxels, or has implausible ones."""
    check_voxels(geometry, grid)
    if min(grid.size[:2]) < 4:
        raise InputError("image.size: give at least 4 voxels along x and y.")
    if geometry.is_free:
        check_grid(geometry.poses, grid, "geometry")
    else:
        _check_place(geometry, grid)
    if max(grid.voxel_mm[:2]) > _side_mm(geometry) / 4:
        raise InputError(
            f"image.voxel_mm: the whole field is only {_side_mm(geometry):.4g} mm wide. "
            "Check that all lengths are in mm."
        )


def _side_mm(geometry: Geometry) -> float:
    """Return the width of the field, or on a free path the detector's longer side at the focus."""
    if not geometry.is_free:
        return 2 * geometry.field_radius_mm
    return max(
        geometry.poses.widened.channels * geometry.axis_channel_mm,
        geometry.rows * geometry.axis_row_mm,
    )


def _check_place(geometry: Geometry, grid: Grid) -> None:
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


def plan_layout(geometry: Geometry, outline: Outline, output: Grid, extend: str) -> Layout:
    """Return the layout for the grid `output`, given where the object lies.

    `extend` says what is added where the object is wider than the grid: a "coarse" grid around it,
    more "fine" voxels, or "none". Slices are added too, unless it is "none".
    """
    smoothed, threshold = outline.smoothed()
    if geometry.is_free:
        shadows = shadows_in(smoothed > threshold, outline.by_row > threshold)
        return _free_layout(geometry, outline.views, shadows, output, extend)
    reach_mm, truncated = object_radius_mm(geometry, smoothed, threshold)
    radius_mm = geometry.field_radius_mm
    if truncated:
        inscribed_mm = min(output.size[axis] * output.voxel_mm[axis] / 2 for axis in (0, 1))
        radius_mm = reach_mm = max(
            min(max(reach_mm, inscribed_mm), 0.75 * max_radius_mm(geometry)), radius_mm
        )
    seen, rows = rays_through(geometry, np.arange(geometry.views), output, radius_mm)
    views = (int(seen[0]), int(seen[-1]) + 1) if geometry.is_helical else (0, geometry.views)
    layout = Layout(output, output, None, radius_mm, truncated, views, rows)
    if extend == "none":
        return layout
    known = np.arange(geometry.views) if outline.views is None else outline.views
    nearest = np.interp(np.arange(*views), known, np.arange(len(known))).round().astype(int)
    in_object = (outline.by_row[:, slice(*rows)] > threshold / 2)[nearest]
    grid = _grown(output, 2, *_z_reach_mm(layout.used(geometry), in_object, reach_mm))
    if not truncated and _covers_object(geometry.select(known), grid, smoothed > threshold):
        return replace(layout, grid=grid)
    return _widened(replace(layout, grid=grid), np.array([[-reach_mm, reach_mm]] * 2), extend)


def _free_layout(
    geometry: Geometry, known: Array | None, shadows: Array, output: Grid, extend: str
) -> Layout:
    """Return the layout of a free path, given the object's shadows in the `known` views."""
    poses = geometry.poses if known is None else geometry.poses.select(known)
    box_mm, truncated = filled_box_mm(poses, shadows, output, _side_mm(geometry), extend != "fine")
    rows = rays_through(geometry, np.arange(geometry.views), output, np.inf)[1]
    layout = Layout(output, output, None, 0, truncated, (0, geometry.views), rows)
    if extend != "none":
        layout = _widened(replace(layout, grid=_grown(output, 2, *box_mm[2])), box_mm[:2], extend)
    corner_mm = abs(box_of(layout.outer or layout.grid)[:2]).max(axis=1)
    return replace(layout, radius_mm=float(np.hypot(*corner_mm)))


def _widened(layout: Layout, spans_mm: Array, extend: str) -> Layout:
    """Return the layout with more voxels or a coarse grid, up to these ranges of x and y."""
    grid = layout.grid
    whole = _grown(_grown(grid, 0, *spans_mm[0]), 1, *spans_mm[1])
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
    outer = _grown(_grown(outer, 0, *spans_mm[0]), 1, *spans_mm[1])
    return replace(layout, grid=grid, outer=outer)


def _grown(grid: Grid, axis: int, low_mm: float, high_mm: float) -> Grid:
    """Return the grid with whole voxels added along an axis until it spans the range."""
    low, high = ((end - grid.low_edge_mm(axis)) / grid.voxel_mm[axis] for end in (low_mm, high_mm))
    return grid.part(
        axis, min(math.floor(low + 1e-3), 0), max(math.ceil(high - 1e-3), grid.size[axis])
    )


def object_radius_mm(geometry: Geometry, smoothed: Array, threshold: float) -> tuple[float, bool]:
    """Return how far the object reaches from the axis, and whether that is beyond the field."""
    ends = np.array([-0.5, geometry.channels - 0.5])
    # The object always passes the short side of an offset detector, so that side does not count.
    outer = abs(geometry.miss_mm(ends)) > 0.8 * geometry.field_radius_mm
    cut = (smoothed[:, [0, -1]] > 1.5 * threshold).mean(axis=0) > 0.01
    if not (cut & outer).any():
        in_object = np.flatnonzero((smoothed > threshold).any(axis=0))
        reach_mm = abs(geometry.miss_mm(in_object)).max(initial=0) + 4 * geometry.axis_channel_mm
        return float(min(1.05 * reach_mm, geometry.field_radius_mm)), False
    lengths = falloff_lengths(smoothed, geometry.channels // 2)
    beyond = max(
        np.percentile(length, 99) for length, use in zip(lengths, outer, strict=True) if use
    )
    return float(geometry.field_radius_mm + (beyond + 4) * geometry.axis_channel_mm), True


def _z_reach_mm(geometry: Geometry, in_object: Array, radius_mm: float) -> tuple[float, float]:
    """Return the z range of the rays that meet the object, which a (view, row) mask marks."""
    low_mm, high_mm = np.inf, -np.inf
    for row in np.flatnonzero(in_object.any(axis=0)).tolist():
        low, high = geometry.cropped((row, row + 1), (0, geometry.channels)).z_span_mm(radius_mm)
        low_mm = min(low_mm, low[in_object[:, row]].min())
        high_mm = max(high_mm, high[in_object[:, row]].max())
    return (low_mm, high_mm) if in_object.any() else (1e30, -1e30)


def _covers_object(geometry: Geometry, grid: Grid, in_object: Array) -> bool:
    """Return whether the object's projection lies within the grid's in nearly every view."""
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
    return bool((in_object & beside).any(axis=1).mean() < 0.005)
