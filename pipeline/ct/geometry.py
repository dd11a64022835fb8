"""A `Geometry` says where the source and every detector pixel are, at every view."""

import math
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Literal

import numpy as np

from sinoflow.pipeline.arguments import numbers
from sinoflow.pipeline.errors import InputError, InvalidValue
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.spec.ct_geometry import CtGeometry
from sinoflow.pipeline.table import Count
from sinoflow.pipeline.validation import checked_arguments

WIDEST_FAN_DEG = 60
_DISTANCES = "source_to_axis_mm", "source_to_detector_mm"
_PER_VIEW = "angles_deg", "z_mm", "source_shift_mm"


class _UnknownOffset(float):
    """An offset that is still to be found in the data. In arithmetic it counts as 0."""

    def __repr__(self) -> str:
        return "'auto'"


class _GeometryKeys(CtGeometry):
    """The [geometry] table, with the detector's size, which a spec takes from its data."""

    rows: Count
    channels: Count


@dataclass(frozen=True, eq=False)
class Geometry:
    """A CT scan in the frame of docs/geometry.md.

    `z_mm` is the source's z at each view (one number for a circle). `source_shift_mm` moves the
    source alone, for each view: along the channels, along the central ray and along z. The
    arguments are checked as the keys of [geometry] are, and `channel_offset` may be "auto".
    """

    beam: Literal["parallel", "fan", "cone"]
    angles_deg: Array
    rows: int
    channels: int
    channel_mm: float
    row_mm: float
    source_to_axis_mm: float = 0.0
    source_to_detector_mm: float = 0.0
    detector: Literal["flat", "curved"] = "flat"
    channel_offset: float = 0.0
    row_offset: float = 0.0
    z_mm: Array = field(default_factory=lambda: np.zeros(1))
    source_shift_mm: Array = field(default_factory=lambda: np.zeros((1, 3)))

    def __post_init__(self) -> None:
        given = {name: value for name, value in vars(self).items() if name not in _PER_VIEW}
        lists = _per_view(self.angles_deg, self.z_mm, self.source_shift_mm)
        shifts_mm = lists["source_shift_mm"]
        # The table sees a stand-in for each list, which would take long to check entry by entry.
        keys = given | {
            "angles_deg": (),
            "source_shift_mm": shifts_mm[:1] if shifts_mm.any() else (),
        }
        keys |= {name: None for name in _DISTANCES if np.array_equal(given[name], 0)}
        keys |= {"channel_offset": "auto"} if self.offset_is_auto else {}
        table = checked_arguments(_GeometryKeys, keys, "Geometry")
        values = {name: getattr(table, name) for name in given} | lists
        values |= {name: values[name] or 0.0 for name in _DISTANCES}
        values["row_mm"] = table.row_mm or table.channel_mm
        if table.channel_offset == "auto":
            values["channel_offset"] = _UnknownOffset()
        vars(self).update(values)

    def _derived(self, **changes: object) -> "Geometry":
        """Copy the geometry with changes that keep it valid, without the cost of checking it."""
        derived = object.__new__(Geometry)
        vars(derived).update({f.name: getattr(self, f.name) for f in fields(self)} | changes)
        return derived

    @property
    def offset_is_auto(self) -> bool:
        """Return whether `channel_offset` was given as "auto"."""
        return isinstance(self.channel_offset, _UnknownOffset)

    @property
    def views(self) -> int:
        """Return the number of views."""
        return len(self.angles_deg)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Return the data's shape as (view, row, channel), which is the order in users' files."""
        return self.views, self.rows, self.channels

    @property
    def magnification(self) -> float:
        """Return the factor by which a width at the axis is enlarged on the detector."""
        parallel = self.beam == "parallel"
        return 1.0 if parallel else self.source_to_detector_mm / self.source_to_axis_mm

    @property
    def axis_channel_mm(self) -> float:
        """Return a channel's width, scaled to the rotation axis."""
        return self.channel_mm / self.magnification

    @property
    def axis_row_mm(self) -> float:
        """Return a row's height, scaled to the rotation axis."""
        return self.row_mm / self.magnification if self.beam == "cone" else self.row_mm

    @cached_property
    def is_helical(self) -> bool:
        """Return whether the source travels along z by over a quarter of the beam's height."""
        return bool(np.ptp(self.z_mm) > 0.25 * self.rows * self.axis_row_mm)

    @property
    def feed_mm_per_rad(self) -> float:
        """Return the table feed dz/dθ, from a straight line fitted over the scan."""
        turned = np.unwrap(np.radians(self.angles_deg))
        return float(np.polyfit(turned, self.z_mm, 1)[0]) if np.ptp(turned) > 0 else 0.0

    @property
    def end_inset_mm(self) -> float:
        """Return how far inside the source's z range the fully sampled slices begin.

        It is negative where they reach beyond that range, as on a circle or a stack of circles.
        """
        fan_rad = abs(self.fan_rad(np.array([0, self.channels - 1]))).max()
        ends_deg = (
            np.unwrap(self.angles_deg[self.z_mm == z], period=360) for z in self.z_mm[[0, -1]]
        )
        is_moving = self.is_helical and min(map(np.ptp, ends_deg)) < 180
        travel_mm = (np.pi + 2 * fan_rad) * abs(self.feed_mm_per_rad) if is_moving else 0
        return float(travel_mm - self.rows * self.axis_row_mm / 2)

    def across_mm(self, channel: float | Array) -> Array:
        """Return the signed distance along the detector from the central ray to each channel."""
        return np.asarray(channel - (self.channels - 1) / 2 + self.channel_offset) * self.channel_mm

    def height_mm(self, row: float | Array) -> Array:
        """Return the signed height of each row's centre above the central ray, at the detector."""
        return np.asarray(row - (self.rows - 1) / 2 + self.row_offset) * self.row_mm

    def fan_rad(self, channel: float | Array) -> Array:
        """Return the fan angle γ between the central ray and each channel's ray."""
        if self.beam == "parallel":
            return np.zeros(np.shape(channel))
        tangent = self.across_mm(channel) / self.source_to_detector_mm
        return tangent if self.detector == "curved" else np.arctan(tangent)

    def channel_at(self, fan_rad: Array) -> Array:
        """Return the fractional channel at each fan angle. This is the inverse of `fan_rad`."""
        tangent = fan_rad if self.detector == "curved" else np.tan(fan_rad)
        across = tangent * self.source_to_detector_mm / self.channel_mm
        return across + (self.channels - 1) / 2 - self.channel_offset

    def reach_mm(self, channel: float | Array) -> Array:
        """Return the distance from the source to each channel, in the transaxial plane."""
        if self.detector == "curved":
            return np.full(np.shape(channel), float(self.source_to_detector_mm))
        return np.hypot(self.source_to_detector_mm, self.across_mm(channel))

    def miss_mm(self, channel: float | Array) -> Array:
        """Return the signed distance of each channel's ray from the axis: R sin γ for a fan."""
        if self.beam == "parallel":
            return self.across_mm(channel)
        return self.source_to_axis_mm * np.sin(self.fan_rad(channel))

    @property
    def field_radius_mm(self) -> float:
        """Return the radius of the field of view, which the detector's longer side sweeps."""
        return float(abs(self.miss_mm(np.array([-0.5, self.channels - 0.5]))).max())

    def z_span_mm(self, radius_mm: float) -> tuple[Array, Array]:
        """Return the lowest and the highest z that each view sees within a radius of the axis."""
        edges_mm = self.height_mm(np.array([-0.5, self.rows - 0.5]))[:, None]
        slack_mm = abs(self.source_shift_mm[:, 2])
        if self.beam == "cone":
            reach_mm = radius_mm + abs(self.source_shift_mm[:, :2]).sum(axis=1).max()
            depths_mm = np.maximum(self.source_to_axis_mm + np.array([-reach_mm, reach_mm]), 0)
            nearest_mm = self.source_to_detector_mm - abs(self.source_shift_mm[:, :2]).sum(1).max()
            farthest_mm = 2 * self.source_to_detector_mm - nearest_mm
            farthest_mm *= self.reach_mm(np.array([-0.5, self.channels - 0.5])).max()
            edges_mm = edges_mm * depths_mm / [farthest_mm / self.source_to_detector_mm, nearest_mm]
        return self.z_mm + edges_mm.min() - slack_mm, self.z_mm + edges_mm.max() + slack_mm

    def field_grid(self) -> Grid:
        """Return the grid that covers the field of view at the detector's resolution."""
        across = math.ceil(2 * self.field_radius_mm / self.axis_channel_mm - 1e-6)
        middle_mm = self.row_offset * self.axis_row_mm + (self.z_mm.min() + self.z_mm.max()) / 2
        slices = self.rows
        if self.is_helical:
            slices = max(int((np.ptp(self.z_mm) - 2 * self.end_inset_mm) / self.axis_row_mm), 1)
        voxel_mm = self.axis_channel_mm, self.axis_channel_mm, self.axis_row_mm
        return Grid((across, across, slices), voxel_mm, (0, 0, middle_mm))

    def with_offset(self, channel_offset: float) -> "Geometry":
        """Return the same scan with another channel offset."""
        return self._derived(channel_offset=float(channel_offset))

    def select(self, views: slice | Array) -> "Geometry":
        """Return the same scan with only these views."""
        return self._derived(**{name: getattr(self, name)[views] for name in _PER_VIEW})

    def cropped(self, rows: tuple[int, int], channels: tuple[int, int]) -> "Geometry":
        """Return the scan with only the rows and channels from each start up to each stop.

        Every pixel stays where it was. A range that passes the detector's ends adds pixels.
        """
        return self._derived(
            rows=rows[1] - rows[0],
            channels=channels[1] - channels[0],
            row_offset=self.row_offset + (sum(rows) - self.rows) / 2,
            channel_offset=self.channel_offset + (sum(channels) - self.channels) / 2,
        )

    def binned(self, rows: int, channels: int) -> "Geometry":
        """Return the scan with its pixels merged in blocks of this size. A remainder is dropped."""
        whole = self.cropped(
            (0, self.rows // rows * rows), (0, self.channels // channels * channels)
        )
        return whole._derived(
            rows=whole.rows // rows,
            channels=whole.channels // channels,
            row_mm=self.row_mm * rows,
            channel_mm=self.channel_mm * channels,
            row_offset=whole.row_offset / rows,
            channel_offset=whole.channel_offset / channels,
        )

    def to_plain(self) -> dict[str, object]:
        """Return the fields as JSON can hold them. `Geometry(**plain)` gives the scan back."""
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        if not self.source_shift_mm.any():
            values["source_shift_mm"] = self.source_shift_mm[:1]
        if self.offset_is_auto:
            values["channel_offset"] = "auto"
        return {name: np.asarray(value).tolist() for name, value in values.items()}


def _per_view(angles_deg: Array, z_mm: Array, source_shift_mm: Array) -> dict[str, Array]:
    """Check the three lists, and return them with one entry for each view."""
    lists = {}
    for name, given in zip(_PER_VIEW, (angles_deg, z_mm, source_shift_mm), strict=True):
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


def check_scan(geometry: Geometry, name: str) -> None:
    """Refuse a scan that cannot be reconstructed. `name` is what gave the data's shape."""
    if np.ptp(geometry.angles_deg) == 0:
        raise InputError("geometry.angles_deg: all views have the same angle. Check the list.")
    if abs(geometry.channel_offset) >= geometry.channels / 2:
        raise InputError(
            f"geometry.channel_offset: at {geometry.channel_offset:g} channels the central ray "
            "misses the detector. It counts from the detector's middle, and "
            f"{name} has shape (view, row, channel) = {geometry.shape}."
        )
    check_rays(geometry, name)


def check_rays(geometry: Geometry, name: str) -> None:
    """Refuse rays that the projector does not model. Any angles and any offset may be projected."""
    fan_deg = np.degrees(abs(geometry.fan_rad(np.array([0, geometry.channels - 1]))).max())
    if fan_deg > WIDEST_FAN_DEG:
        raise InputError(
            f"geometry.channel_mm: {name} has shape (view, row, channel) = {geometry.shape}, which "
            f"makes a fan of ±{fan_deg:.0f}°; the limit is ±{WIDEST_FAN_DEG}°. "
            "Check the data's axes, and that all lengths are in mm."
        )
    if abs(geometry.source_shift_mm).max() > 0.1 * geometry.source_to_axis_mm:
        raise InputError("geometry.source_shift_mm: the limit is a tenth of source_to_axis_mm.")


def check_known(geometry: Geometry, caller: str) -> None:
    """Refuse an offset of "auto" where there are no data to find it in."""
    if geometry.offset_is_auto:
        raise InvalidValue(
            f'{caller}: geometry.channel_offset is "auto", which only reconstruct_ct can find. '
            'Give the number, which its result has as findings["channel_offset"].'
        )
