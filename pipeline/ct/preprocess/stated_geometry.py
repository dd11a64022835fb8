"""This module makes the `Geometry` that a spec's [geometry] table and its files describe."""

from collections.abc import Sequence

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry, geometry_with
from sinoflow.pipeline.ct.geometry_limits import check_scan
from sinoflow.pipeline.ct.vectors.checks import (
    check_grid,
    check_path,
    check_unit,
    checked_poses,
    row_named,
)
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.formats.text import Quantity, read_numbers
from sinoflow.pipeline.formats.vectors import check_detector, read_vectors
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.spec.ct_geometry import CtGeometry

_QUANTITIES: dict[str, Quantity] = {"angles_deg": "angle", "z_mm": "length"}


def per_view(value: Source | Sequence[float] | None, key: str, table: str = "geometry") -> Array:
    """Return the numbers of a key that is a list or a file. `key` and `table` are for errors."""
    try:
        if isinstance(value, Source):
            return read_numbers(value, _QUANTITIES.get(key))
        return np.array(value, float)
    except InputError as error:
        raise InputError(f"{table}.{key}: {error}") from error


def geometry_of(table: CtGeometry, views: int, rows: int, channels: int, name: str) -> Geometry:
    """Return the scan that the table describes. `name` is what gave the data's shape."""

    if table.vectors:
        return _of_vectors(table.vectors, table.beam == "cone", (views, rows, channels), name)
    assert table.channel_mm

    def listed(key: str) -> Array:
        values = per_view(getattr(table, key), key)
        if len(values) != views:
            raise InputError(
                f"geometry.{key} has {len(values)} entries, but "
                f"{name} has {views} views: its shape "
                f"is (view, row, channel) = {(views, rows, channels)}. Give one for each view"
                + (
                    ", or name the file's axes in data.axes."
                    if len(values) in (rows, channels)
                    else "."
                )
            )
        return values

    angles_deg = table.first_angle_deg + np.arange(views) * (table.angle_step_deg or 0)
    if table.angles_deg is not None:
        angles_deg = listed("angles_deg")
    turned_deg = abs(np.unwrap(angles_deg, period=360) - angles_deg[0])
    z_mm = table.first_z_mm + table.feed_mm_per_turn * turned_deg / 360
    geometry = Geometry(
        table.beam,
        angles_deg,
        rows,
        channels,
        table.channel_mm,
        table.row_mm or table.channel_mm,
        table.source_to_axis_mm or 0.0,
        table.source_to_detector_mm or 0.0,
        table.detector,
        table.channel_offset,  # type: ignore[arg-type]
        table.row_offset,
        z_mm if table.z_mm is None else listed("z_mm"),
        np.array(table.source_shift_mm or [(0, 0, 0)]),
    )
    check_scan(geometry, name)
    return geometry.tilted(table.axis_tilt_deg)


def listed_views(table: CtGeometry) -> int | None:
    """Return the number of views, if the table lists them."""
    if table.vectors:
        return len(_vectors_in(table.vectors))
    return None if table.angles_deg is None else len(per_view(table.angles_deg, "angles_deg"))


def check_sources(table: CtGeometry, geometry: Geometry, grid: Grid) -> None:
    """Refuse vectors or a tilt that put the source inside the grid, or all rays beside it."""
    if table.vectors or table.axis_tilt_deg:
        name = f"geometry.vectors: {table.vectors}" if table.vectors else "geometry.axis_tilt_deg"
        check_grid(geometry.poses, grid, name)


def _vectors_in(file: Source) -> Array:
    try:
        return np.atleast_1d(read_vectors(file))
    except InputError as error:
        raise InputError(f"geometry.vectors: {error}") from error


def _of_vectors(file: Source, is_cone: bool, shape: tuple[int, int, int], name: str) -> Geometry:
    (views, rows, channels), named = shape, f"geometry.vectors: {file}"
    vectors = _vectors_in(file)
    check_detector(file, is_cone, rows, channels, named)
    poses = checked_poses(vectors, is_cone, rows, channels, named)
    if len(poses) != views:
        first = row_named(min(len(poses), views))
        fault = f"{first} is missing" if len(poses) < views else f"{first} has no view"
        axes = ", or name the file's axes in data.axes" * (len(poses) in (rows, channels))
        raise InputError(
            f"{named} has {len(poses)} rows, but {name} has {views} views, so {fault}. Its shape "
            f"is (view, row, channel) = {shape}. Give one row for each view{axes}."
        )
    check_unit(poses, named)
    check_path(poses, named)
    geometry = geometry_with(poses)
    if not geometry.is_free and abs(geometry.channel_offset) >= channels / 2:
        raise InputError(
            f"{named}, {row_named(0)}, and all others: the axis of rotation misses the detector, "
            f"by {abs(geometry.channel_offset):.4g} channels from its middle. Check that the "
            "second triple is the detector's centre, and that the steps are in mm."
        )
    return geometry
