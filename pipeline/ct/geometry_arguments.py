"""This module checks the arguments of a `Geometry`, by the same rules as the keys of [geometry]."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from sinoflow.pipeline.arguments import numbers
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.spec.ct_geometry import AxisTilt, CtGeometry
from sinoflow.pipeline.table import Count, Table
from sinoflow.pipeline.validation import checked_arguments

DISTANCES = "source_to_axis_mm", "source_to_detector_mm"
PER_VIEW = "angles_deg", "z_mm", "source_shift_mm"


class UnknownOffset(float):
    """An offset that is still to be found in the data. In arithmetic it counts as 0."""

    def __repr__(self) -> str:
        return "'auto'"


class _GeometryKeys(CtGeometry):
    """The [geometry] table, with the detector's size, which a spec takes from its data."""

    rows: Count
    channels: Count


class DetectorKeys(Table):
    """The arguments of `Geometry.from_vectors`, apart from the vectors."""

    beam: Literal["parallel", "cone"]
    rows: Count
    channels: Count


class TiltKeys(Table):
    """The argument of `Geometry.tilted`."""

    axis_tilt_deg: AxisTilt


def checked_fields(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a `Geometry`'s fields with their defaults, and with each list as long as the scan."""
    lists = _per_view(*(given[name] for name in PER_VIEW))
    if given["deviations"] is not None:
        lists["deviations"] = _checked_deviations(given["deviations"], len(lists["z_mm"]))
    scalars = {k: v for k, v in given.items() if k not in (*PER_VIEW, "deviations")}
    shifts_mm = lists["source_shift_mm"]
    # The table sees a stand-in for each list, which would take long to check entry by entry.
    keys = scalars | {"angles_deg": (), "source_shift_mm": shifts_mm[:1] if shifts_mm.any() else ()}
    keys |= {name: None for name in DISTANCES if np.array_equal(scalars[name], 0)}
    if isinstance(scalars["channel_offset"], UnknownOffset):
        keys["channel_offset"] = "auto"
    table = checked_arguments(_GeometryKeys, keys, "Geometry")
    values = {name: getattr(table, name) for name in scalars} | lists
    values |= {name: values[name] or 0.0 for name in DISTANCES}
    values["row_mm"] = table.row_mm or table.channel_mm
    if table.channel_offset == "auto":
        values["channel_offset"] = UnknownOffset()
    return values


def _checked_deviations(given: Array, views: int) -> Array:
    """Check the deviations, and return a (view, 4, 3) copy of them."""
    deviations = np.array(numbers(given, "Geometry: deviations"), float)
    if deviations.shape != (views, 4, 3) or not np.isfinite(deviations).all():
        raise InvalidValue(
            f"Geometry: deviations has shape {deviations.shape}, and needs finite numbers of shape "
            f"{(views, 4, 3)}. To give each view a pose, use Geometry.from_vectors."
        )
    return deviations


def _per_view(angles_deg: Array, z_mm: Array, source_shift_mm: Array) -> dict[str, Array]:
    """Check the three lists, and return them with one entry for each view."""
    lists = {}
    for name, given in zip(PER_VIEW, (angles_deg, z_mm, source_shift_mm), strict=True):
        lists[name] = np.array(numbers(given, f"Geometry: {name}"), float)
        if not np.isfinite(lists[name]).all():
            raise InvalidValue(
                f"Geometry: {name}: every entry must be a finite number. Check them."
            )
    angles_deg, z_mm, shifts_mm = lists.values()
    if angles_deg.ndim != 1:
        raise InvalidValue(
            f"Geometry: angles_deg has shape {angles_deg.shape}. List one for each view."
        )
    views = len(angles_deg)
    is_circle = z_mm.size > 0 and np.ptp(z_mm) == 0  # also the list that an earlier call made
    if not is_circle and z_mm.squeeze().shape != (views,):
        raise InvalidValue(
            f"Geometry: z_mm has {z_mm.size} entries, but there are {views} views. "
            "Give one for each view, or one number for a circle."
        )
    if shifts_mm.size and shifts_mm.shape[-1:] != (3,):
        raise InvalidValue(
            f"Geometry: source_shift_mm has shape {shifts_mm.shape}. Give three numbers for each "
            "view: along the channels, the central ray and z."
        )
    return lists | {
        "z_mm": np.resize(z_mm, views),
        "source_shift_mm": np.resize(shifts_mm, (views, 3)),
    }
