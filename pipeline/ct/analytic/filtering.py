"""All kinds of FBP share this choice of a filter, and this extrapolation of the views."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.ct.analytic.filters import Window, falloff_lengths, with_falling_edges
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.grid import Array

BATCH_VALUES = 1 << 24  # filtered rays that are projected back at a time
#: read(views, rows) gives those rays' line integrals as (view, channel, row).
Reader = Callable[[Array, slice], Array]


@dataclass(frozen=True)
class Filtering:
    """The settings of FBP: its filter, its extrapolation, and its method for a helix."""

    window: Window = "ramp"
    cutoff: float = 1.0  # as a share of the detector's Nyquist frequency
    radius_mm: float = 0.0  # of the object, if it is wider than the field: views are extrapolated
    helix: str = "weighted"  # or "nn180" or "lin180"


def reader_of(line_integrals: Array) -> Reader:
    """Return the reader of a (view, channel, row) array."""
    return lambda views, rows: line_integrals[views, :, rows]


def extra_channels(geometry: Geometry, radius_mm: float) -> tuple[int, int]:
    """Return how many channels to add on each side for the detector to cover a radius."""
    radius_mm = max(radius_mm, geometry.field_radius_mm)
    ends = np.array([-radius_mm, radius_mm]) / geometry.channel_mm
    ends += (geometry.channels - 1) / 2 - geometry.channel_offset
    if geometry.beam != "parallel":
        fan_rad = np.arcsin(min(radius_mm / geometry.source_to_axis_mm, 0.9))
        ends = geometry.channel_at(np.array([-fan_rad, fan_rad]))
    return max(math.ceil(-ends[0]), 1), max(math.ceil(ends[1] - geometry.channels + 1), 1)


def extrapolated(views: Array, before: int, after: int, truncated: bool) -> Array:
    """Return (view, row, channel) line integrals with channels added before and after.

    The new channels are zero, unless the object is `truncated`. Then they continue its projection.
    """
    if not truncated:
        return np.pad(views, ((0, 0), (0, 0), (before, after)))
    lengths = falloff_lengths(views, max(before, after))
    return with_falling_edges(
        views, before, after, (np.minimum(lengths[0], before), np.minimum(lengths[1], after))
    )
