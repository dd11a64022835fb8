"""Where the source and every detector pixel are, at every view."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from pipeline.grid import Array, Grid


@dataclass(frozen=True, eq=False)
class Geometry:
    """A CT scan in the frame of docs/geometry.md.

    `z_mm` is the source's z at each view (one number for a circle). `source_shift_mm` moves the
    source alone, for each view: along the channels, along the central ray and along z.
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
        angles_deg = np.asarray(self.angles_deg, float)
        object.__setattr__(self, "angles_deg", angles_deg)
        for name, tail in ("z_mm", ()), ("source_shift_mm", (3,)):
            values = np.asarray(getattr(self, name), float)
            object.__setattr__(self, name, np.resize(values, (len(angles_deg), *tail)))
        if self.beam != "parallel" and min(self.source_to_axis_mm, self.source_to_detector_mm) <= 0:
            raise ValueError(f"a {self.beam} beam needs both of the source's distances")

    @property
    def views(self) -> int:
        return len(self.angles_deg)

    @property
    def shape(self) -> tuple[int, int, int]:
        """(view, row, channel), as in users' files."""
        return self.views, self.rows, self.channels

    @property
    def magnification(self) -> float:
        """From the axis to the detector, across the channels."""
        parallel = self.beam == "parallel"
        return 1.0 if parallel else self.source_to_detector_mm / self.source_to_axis_mm

    @property
    def axis_channel_mm(self) -> float:
        """A channel's width at the axis."""
        return self.channel_mm / self.magnification

    @property
    def axis_row_mm(self) -> float:
        """A row's height at the axis."""
        return self.row_mm / self.magnification if self.beam == "cone" else self.row_mm

    @cached_property
    def is_helical(self) -> bool:
        """Whether the source moves along z by more than a wobble."""
        return bool(np.ptp(self.z_mm) > 0.25 * self.rows * self.axis_row_mm)

    @property
    def feed_mm_per_rad(self) -> float:
        """dz/dθ, fitted over the scan."""
        turned = np.unwrap(np.radians(self.angles_deg))
        return float(np.polyfit(turned, self.z_mm, 1)[0]) if np.ptp(turned) > 0 else 0.0

    @property
    def end_inset_mm(self) -> float:
        """From an end of the source's path inward to the first slice that is seen from all
        sides.
        """
        fan_rad = abs(self.fan_rad(np.array([0, self.channels - 1]))).max()
        travel_mm = (np.pi + 2 * fan_rad) * abs(self.feed_mm_per_rad) if self.is_helical else 0
        return float(travel_mm - self.rows * self.axis_row_mm / 2)

    def across_mm(self, channel: Any) -> Array:
        """From the central ray to a channel's centre, along the detector."""
        return np.asarray(channel - (self.channels - 1) / 2 + self.channel_offset) * self.channel_mm

    def height_mm(self, row: Any) -> Array:
        """From the central ray to a row's centre."""
        return np.asarray(row - (self.rows - 1) / 2 + self.row_offset) * self.row_mm

    def fan_rad(self, channel: Any) -> Array:
        """The angle from the central ray to a channel's ray."""
        if self.beam == "parallel":
            return np.zeros(np.shape(channel))
        tangent = self.across_mm(channel) / self.source_to_detector_mm
        return tangent if self.detector == "curved" else np.arctan(tangent)

    def channel_at(self, fan_rad: Array) -> Array:
        """The inverse of `fan_rad`."""
        tangent = fan_rad if self.detector == "curved" else np.tan(fan_rad)
        across = tangent * self.source_to_detector_mm / self.channel_mm
        return across + (self.channels - 1) / 2 - self.channel_offset

    def reach_mm(self, channel: Any) -> Array:
        """From the source to a channel, in the plane."""
        if self.detector == "curved":
            return np.full(np.shape(channel), float(self.source_to_detector_mm))
        return np.hypot(self.source_to_detector_mm, self.across_mm(channel))

    def miss_mm(self, channel: Any) -> Array:
        """By how much a channel's ray misses the axis, signed."""
        if self.beam == "parallel":
            return self.across_mm(channel)
        return self.source_to_axis_mm * np.sin(self.fan_rad(channel))

    @property
    def field_radius_mm(self) -> float:
        """The circle that the detector's longer side sweeps."""
        return float(abs(self.miss_mm(np.array([-0.5, self.channels - 0.5]))).max())

    def z_span_mm(self, radius_mm: float) -> tuple[Array, Array]:
        """For each view, the lowest and highest z that it sees within a radius of the axis."""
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
        """The grid that covers the field at the detector's resolution."""
        across = math.ceil(2 * self.field_radius_mm / self.axis_channel_mm - 1e-6)
        middle_mm = self.row_offset * self.axis_row_mm + (self.z_mm.min() + self.z_mm.max()) / 2
        slices = self.rows
        if self.is_helical:
            slices = max(int((np.ptp(self.z_mm) - 2 * self.end_inset_mm) / self.axis_row_mm), 1)
        voxel_mm = self.axis_channel_mm, self.axis_channel_mm, self.axis_row_mm
        return Grid((across, across, slices), voxel_mm, (0, 0, middle_mm))

    def select(self, views: Any) -> "Geometry":
        """The same scan with only these views."""
        names = "angles_deg", "z_mm", "source_shift_mm"
        return replace(self, **{name: getattr(self, name)[views] for name in names})

    def cropped(self, rows: tuple[int, int], channels: tuple[int, int]) -> "Geometry":
        """Pixels start to stop, each where it was. A range past the ends adds pixels."""
        return replace(
            self,
            rows=rows[1] - rows[0],
            channels=channels[1] - channels[0],
            row_offset=self.row_offset + (sum(rows) - self.rows) / 2,
            channel_offset=self.channel_offset + (sum(channels) - self.channels) / 2,
        )

    def binned(self, rows: int, channels: int) -> "Geometry":
        """Pixels merged in blocks from the first on. A remainder is dropped."""
        whole = self.cropped(
            (0, self.rows // rows * rows), (0, self.channels // channels * channels)
        )
        return replace(
            whole,
            rows=whole.rows // rows,
            channels=whole.channels // channels,
            row_mm=self.row_mm * rows,
            channel_mm=self.channel_mm * channels,
            row_offset=whole.row_offset / rows,
            channel_offset=whole.channel_offset / channels,
        )

    def to_plain(self) -> dict[str, Any]:
        """As JSON holds it; `Geometry(**plain)` gives it back."""
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        if not self.source_shift_mm.any():
            values["source_shift_mm"] = self.source_shift_mm[:1]
        return {name: np.asarray(value).tolist() for name, value in values.items()}
