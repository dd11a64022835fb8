"""A `Geometry` says where the source and every detector pixel are, at every view."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from sinoflow.pipeline.arguments import numbers
from sinoflow.pipeline.ct.geometry_arguments import (
    DISTANCES,
    PER_VIEW,
    DetectorKeys,
    TiltKeys,
    UnknownOffset,
    checked_fields,
)
from sinoflow.pipeline.ct.vectors import astra
from sinoflow.pipeline.ct.vectors.checks import checked_poses
from sinoflow.pipeline.ct.vectors.poses import Poses
from sinoflow.pipeline.ct.vectors.regular import Regular, fitted
from sinoflow.pipeline.errors import InvalidValue
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.validation import checked_arguments


@dataclass(frozen=True, eq=False)
class Geometry:
    """A CT scan in the frame of docs/geometry.md.

    `z_mm` is the source's z at each view (one number for a circle). `source_shift_mm` moves the
    source alone, for each view: along the channels, along the central ray and along z. The
    arguments are checked as the keys of [geometry] are, and `channel_offset` may be "auto".

    Any other path comes from `from_vectors`, `from_astra` or `tilted`. It is *posed*: it has
    `deviations` from the circle or the helix that the other fields describe.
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
    deviations: Array | None = None

    def __post_init__(self) -> None:
        vars(self).update(checked_fields(vars(self)))

    @classmethod
    def from_vectors(
        cls, beam: Literal["parallel", "cone"], vectors: ArrayLike, rows: int, channels: int
    ) -> "Geometry":
        """Return the scan that has a row of 12 numbers in mm for each view, as `geometry.vectors`.

        Vectors that describe a circle or a helix give that scan, with its faster kernels.
        """
        name = "Geometry.from_vectors"
        given = {"beam": beam, "rows": rows, "channels": channels}
        keys = checked_arguments(DetectorKeys, given, name)
        argument = f"{name}: vectors"
        table = np.asarray(numbers(vectors, argument), float)
        poses = checked_poses(table, keys.beam == "cone", keys.rows, keys.channels, argument)
        return geometry_with(poses)

    @classmethod
    def from_astra(cls, proj_geom: Mapping[str, Any]) -> "Geometry":
        """Return the scan of a dictionary from `astra.create_proj_geom`, whose lengths are in mm.

        A 2D one gives a single row in the plane z = 0, for a slice of 1 mm.
        """
        vectors, is_cone, rows, channels = astra.from_proj_geom(proj_geom)
        beam: Literal["parallel", "cone"] = "cone" if is_cone else "parallel"
        geometry = cls.from_vectors(beam, vectors, 1 if rows is None else rows, channels)
        if not is_cone or rows is not None:
            return geometry
        # A posed fan is a cone of one row, which must stay within the slice beyond the detector.
        return geometry._derived(row_mm=0.5) if geometry.is_posed else geometry._derived(beam="fan")

    def to_vectors(self) -> Array:
        """Return the (view, 12) vectors in mm. A curved detector or a stack of fans has none."""
        check_known(self, "Geometry.to_vectors")
        if not has_vectors(self):
            raise InvalidValue(
                "Geometry.to_vectors: vectors describe a flat detector and one source for each "
                f"view, and this is a {self.beam} beam with {self.rows} rows on a {self.detector} "
                "detector. Use a cone or a parallel beam with a flat one."
            )
        return self.poses.vectors.reshape(-1, 12).copy()

    def to_astra(self) -> dict[str, Any]:
        """Return the scan as ASTRA's `cone_vec` or `parallel3d_vec`."""
        return astra.to_proj_geom(self.to_vectors(), self.poses)

    def tilted(self, axis_tilt_deg: float) -> "Geometry":
        """Return the laminography in which the beam rises by this angle toward +z.

        The source and the detector are turned together about the channels' direction, on the axis.
        """
        keys = checked_arguments(TiltKeys, {"axis_tilt_deg": axis_tilt_deg}, "Geometry.tilted")
        if not keys.axis_tilt_deg:
            return self
        if not fits_vectors(self):
            raise InvalidValue(
                "Geometry.tilted: give a cone or a parallel beam with a flat detector."
            )
        tilted = _regular(self).tilted(self.deviations, keys.axis_tilt_deg)
        return self._derived(deviations=tilted)

    @property
    def is_posed(self) -> bool:
        """Return whether the views have poses of their own, off a circle or a helix."""
        return self.deviations is not None

    @cached_property
    def poses(self) -> Poses:
        """Return the views' poses. A fan is taken for a cone, and a curved detector for flat."""
        vectors = _regular(self).vectors(self.deviations)
        return Poses(vectors, self.beam != "parallel", self.rows, self.channels)

    @cached_property
    def is_free(self) -> bool:
        """Return whether the path is so far from a circle or a helix that their formulas fail."""
        if self.deviations is None or not fits_vectors(self):
            return False
        return not _regular(self).is_near(self.deviations, self.channels)

    def _derived(self, **changes: object) -> "Geometry":
        """Copy the geometry with changes that keep it valid, without the cost of checking it."""
        derived = object.__new__(Geometry)
        vars(derived).update({f.name: getattr(self, f.name) for f in fields(self)} | changes)
        return derived

    @property
    def offset_is_auto(self) -> bool:
        """Return whether `channel_offset` was given as "auto"."""
        return isinstance(self.channel_offset, UnknownOffset)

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
        return not self.is_free and bool(np.ptp(self.z_mm) > 0.25 * self.rows * self.axis_row_mm)

    @property
    def turned_deg(self) -> Array:
        """Return the angles without jumps of a turn, or how far a free path has turned."""
        if self.is_free:
            return np.append(0, np.cumsum(self.poses.turns_deg()))
        return np.unwrap(self.angles_deg, period=360)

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
        if self.deviations is not None:
            # Each of a pose's four vectors moves a ray along z by its own z times a lever.
            half_width_mm = abs(self.across_mm(np.array([0, self.channels]))).max()
            source_lever = radius_mm if self.beam == "parallel" else 1
            levers = [source_lever, 1, half_width_mm, abs(edges_mm).max()]
            slack_mm = slack_mm + abs(self.deviations[:, :, 2]) @ levers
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
        if self.is_free:
            return self._free_field_grid()
        across = math.ceil(2 * self.field_radius_mm / self.axis_channel_mm - 1e-6)
        middle_mm = self.row_offset * self.axis_row_mm + (self.z_mm.min() + self.z_mm.max()) / 2
        slices = self.rows
        if self.is_helical:
            slices = max(int((np.ptp(self.z_mm) - 2 * self.end_inset_mm) / self.axis_row_mm), 1)
        voxel_mm = self.axis_channel_mm, self.axis_channel_mm, self.axis_row_mm
        return Grid((across, across, slices), voxel_mm, (0, 0, middle_mm))

    def _free_field_grid(self) -> Grid:
        """Return the box that nearly all views see, in cubes of a pixel's size at the object."""
        pitches_mm = np.array([self.axis_channel_mm, self.axis_row_mm])
        poses = self.poses.widened
        box_mm = poses.field_mm((pitches_mm * (poses.channels, poses.rows)).max())
        side_mm = float(f"{pitches_mm.min():.5g}")
        size = np.ceil(np.diff(box_mm)[:, 0] / side_mm - 0.01).astype(int)
        return Grid(tuple(size), (side_mm,) * 3, tuple(box_mm.mean(axis=1).round(6)))

    def with_offset(self, channel_offset: float) -> "Geometry":
        """Return the same scan with another channel offset."""
        return self._derived(channel_offset=float(channel_offset))

    def select(self, views: slice | Array) -> "Geometry":
        """Return the same scan with only these views."""
        names = (*PER_VIEW, "deviations") if self.is_posed else PER_VIEW
        return self._derived(**{name: getattr(self, name)[views] for name in names})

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
        if not self.is_posed:
            del values["deviations"]
        return {name: np.asarray(value).tolist() for name, value in values.items()}


def geometry_with(poses: Poses) -> Geometry:
    """Return the scan with these poses, which have been checked."""
    regular, deviations = fitted(poses)
    beam: Literal["parallel", "cone"] = "cone" if poses.is_cone else "parallel"
    return Geometry(
        beam, rows=poses.rows, channels=poses.channels, deviations=deviations, **vars(regular)
    )


def with_poses(geometry: Geometry, vectors: Array) -> Geometry:
    """Return a scan with other (view, 4, 3) vectors, as deviations from its own circle or helix."""
    return geometry._derived(deviations=_regular(geometry).deviations(vectors))


def _regular(geometry: Geometry) -> Regular:
    """Return the circle or the helix from which a scan's deviations are measured."""
    values = {own.name: getattr(geometry, own.name) for own in fields(Regular)}
    if geometry.beam == "parallel":
        values |= dict.fromkeys(DISTANCES, 0.0)
    return Regular(**values)


def fits_vectors(geometry: Geometry) -> bool:
    """Return whether vectors describe the scan's rays, so that the posed kernels can project it."""
    return geometry.beam != "fan" and geometry.detector == "flat"


def has_vectors(geometry: Geometry) -> bool:
    """Return whether the scan can be written as vectors. A fan of one row is then a cone."""
    return geometry.detector == "flat" and (geometry.beam != "fan" or geometry.rows == 1)


def check_known(geometry: Geometry, caller: str) -> None:
    """Refuse an offset of "auto" where there are no data to find it in."""
    if geometry.offset_is_auto:
        raise InvalidValue(
            f'{caller}: geometry.channel_offset is "auto", which only reconstruct_ct can find. '
            'Give the number, which its result has as findings["channel_offset"].'
        )
