"""The cylinder that an Interfile sinogram describes, and the detectors of each of its bins."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.grid import Array


@dataclass(frozen=True)
class Cylinder:
    """Detector 0 is at the top, and the numbers rise from +y toward −x. Ring 0 is at the +z end."""

    detectors: int
    rings: int
    radius_mm: float
    """To the front faces."""
    depth_mm: float
    """The mean depth of interaction."""
    ring_mm: float
    """From one ring to the next."""
    offset_deg: float = 0.0
    """The angle by which detector 0 lies past the top."""

    @property
    def reach_mm(self) -> float:
        """The radius at which the lines end."""
        return self.radius_mm + self.depth_mm


class Segment(NamedTuple):
    """The ring pairs whose second ring less the first is from `least` to `most`."""

    least: int
    most: int
    planes: int

    @classmethod
    def whole(cls, least: int, most: int, rings: int) -> "Segment":
        """Return the segment with all its planes."""
        nearest = 0 if least <= 0 <= most else min(abs(least), abs(most))
        return cls(least, most, rings - nearest if least == most else 2 * (rings - nearest) - 1)


def segments_of(span: int, most: int, rings: int) -> list[Segment]:
    """Return the segments of an axial compression, in Siemens' order: 0, −1, +1, −2 and so on."""
    half = min(span // 2, most)
    segments = [Segment.whole(-half, half, rings)]
    for first in range(half + 1, most + 1, span):
        last = min(first + span - 1, most)
        segments += [Segment.whole(-last, -first, rings), Segment.whole(first, last, rings)]
    return segments


@dataclass(frozen=True)
class Layout:
    """The bins of a sinogram."""

    cylinder: Cylinder
    segments: tuple[Segment, ...]
    """In order of rising ring difference, which is also the order of the planes."""
    views: int
    positions: int
    """The number of tangential positions. The one through the axis has the index positions // 2."""
    arc_bin_mm: float | None = None
    """Their even spacing, if the data are arc-corrected."""

    @property
    def planes(self) -> int:
        """The number of planes in all segments."""
        return sum(segment.planes for segment in self.segments)

    @property
    def mashing(self) -> int:
        """The number of the detectors' views that were added to make one."""
        return self.cylinder.detectors // 2 // self.views

    @property
    def most_difference(self) -> int:
        """The largest ring difference."""
        return max(-self.segments[0].least, self.segments[-1].most)

    @property
    def span(self) -> int | None:
        """The odd span that gives these segments, or None if there is none."""
        span = 1 + 2 * next((own.most for own in self.segments if own.least == -own.most), 0)
        usual = sorted(segments_of(span, self.most_difference, self.cylinder.rings))
        return span if [own[:2] for own in usual] == [own[:2] for own in self.segments] else None

    @property
    def field_radius_mm(self) -> float:
        """The distance from the axis at which the outermost bins end."""
        half, cylinder = self.positions // 2 + 0.5, self.cylinder
        if self.arc_bin_mm:
            return half * self.arc_bin_mm
        return cylinder.reach_mm * math.sin(math.pi * min(half / cylinder.detectors, 0.5))

    @cached_property
    def plane_of(self) -> Array:
        """The plane of each (first ring, second ring), or −1. A segment's planes are centred."""
        rings = self.cylinder.rings
        first, second = np.indices((rings, rings))
        planes, start = np.full((rings, rings), -1), 0
        for least, most, count in self.segments:
            halves = (first + second - (rings - 1)) * (1 if least == most else 2) + count - 1
            inside = (least <= second - first) & (second - first <= most)
            inside &= (halves >= 0) & (halves <= 2 * (count - 1))
            planes[inside] = start + halves[inside] // 2
            start += count
        return planes


def bins_of(one: Array, other: Array, detectors: int) -> tuple[Array, Array, Array]:
    """Return the unmashed view of two detectors, their place from the axis, and if `one` is second.

    View v and place t join the first detector v + ⌊t / 2⌋ to the second, v − ⌈t / 2⌉ + half a ring.
    """
    half = detectors // 2
    place = (one - other) % detectors - half
    view = (one - place // 2) % detectors
    is_swapped = view >= half
    return view % half, np.where(is_swapped, -place, place), is_swapped
