"""Finds a cylinder in a scan's middle rows, and gives each ray's path through it."""

from dataclasses import dataclass, fields

import numpy as np

from sinoflow.pipeline.ct.batches import gathered
from sinoflow.pipeline.ct.sinogram import Sinogram
from sinoflow.pipeline.grid import Array

MOST_ROWS, MOST_VIEWS, MOST_CHANNELS = 8, 180, 512


@dataclass(frozen=True)
class Rays:
    """Some rays of one turn, as arrays of one shape. Points are complex numbers, x + iy."""

    line_integrals: Array  # NaN where none was measured
    across_mm: Array  # the place on the detector
    starts_mm: Array
    directions: Array  # of length 1
    z_mm: Array  # from the middle of the turn
    stretches: Array  # a ray's length over that of its shadow on the transaxial plane

    @classmethod
    def of(cls, sinogram: Sinogram) -> "Rays":
        """Return (view, channel) rays. Each is the mean of the rows nearest the source's plane."""
        geometry, measured = sinogram.geometry, np.arange(sinogram.geometry.views)
        if sinogram.output is not None:
            measured = measured[sinogram.output > 0]
        if geometry.is_helical:
            turned_deg = np.unwrap(geometry.angles_deg, period=360)[measured]
            measured = measured[abs(turned_deg - np.median(turned_deg)) <= 180]
        views = measured[:: -(-len(measured) // MOST_VIEWS)]
        heights_mm = geometry.height_mm(np.arange(geometry.rows))
        nearest = np.argsort(abs(heights_mm))[:MOST_ROWS]
        rows, merged = (
            slice(nearest.min(), nearest.max() + 1),
            -(-geometry.channels // MOST_CHANNELS),
        )

        def read(some: Array) -> Array:
            values, counts = sinogram.read(["line_integrals", "counts"], some, rows)
            is_sound = np.isfinite(counts) & (sinogram.blank[:, rows] > 0)
            with np.errstate(invalid="ignore"):
                return np.asarray((values * is_sound).sum(axis=2) / is_sound.sum(axis=2))

        values = gathered(read, views, (geometry.channels,), geometry.channels * MOST_ROWS)
        count = geometry.channels // merged
        values = values[:, : count * merged].reshape(-1, count, merged).mean(axis=2, dtype=float)
        channels, own = merged * np.arange(count) + (merged - 1) / 2, geometry.select(views)
        across_mm, turns = own.across_mm(channels), np.exp(1j * np.radians(own.angles_deg))[:, None]
        # Before the turn, the channels run along 1 and the central ray along i.
        starts_mm, runs_mm, stretches = across_mm + 0j, np.array(1j), np.ones(count)
        if geometry.beam != "parallel":
            shifts_mm = own.source_shift_mm[:, :1] + 1j * own.source_shift_mm[:, 1:2]
            starts_mm = shifts_mm - 1j * own.source_to_axis_mm
            runs_mm = 1j * own.reach_mm(channels) * np.exp(-1j * own.fan_rad(channels)) - shifts_mm
        if geometry.beam == "cone":
            stretches = np.hypot(1, heights_mm[rows, None] / own.reach_mm(channels)).mean(axis=0)
        z_mm = (own.z_mm - own.z_mm.mean())[:, None]
        directions = runs_mm / abs(runs_mm) * turns
        return cls(
            *np.broadcast_arrays(values, across_mm, starts_mm * turns, directions, z_mm, stretches)
        )

    def __getitem__(self, index: Array | tuple[Array, ...]) -> "Rays":
        return Rays(*(getattr(self, field.name)[index] for field in fields(self)))

    def miss_mm(self, centre_mm: complex, lean: complex = 0) -> Array:
        """Return each ray's signed distance from an axis, which leans by so much a mm of z."""
        return np.asarray(((centre_mm + lean * self.z_mm - self.starts_mm) / self.directions).imag)

    def chords_mm(self, miss_mm: Array, radius_mm: float) -> Array:
        """Return each ray's path within a radius of the axis that it misses by so much."""
        return np.asarray(2 * np.sqrt(np.maximum(radius_mm**2 - miss_mm**2, 0)) * self.stretches)


def rough_cylinder(rays: Rays) -> tuple[complex, float] | None:
    """Return the centre and the radius in mm, or None if the rays show nothing like a cylinder.

    The axis lies on the darkest rays, and from there the line integral's square falls as a
    parabola. Neither needs the cylinder's edges to be on the detector.
    """
    values = np.nan_to_num(rays.line_integrals)
    peak = float(np.percentile(values, 99))
    darkest = rays[values > 0.9 * peak]
    if not peak > 0 or darkest.z_mm.size < 20:
        return None
    at_origin_mm = darkest.miss_mm(0)
    slopes = np.column_stack([darkest.miss_mm(unit) - at_origin_mm for unit in (1, 1j)])
    centre_mm = complex(*np.linalg.lstsq(slopes, -at_origin_mm, rcond=1e-3)[0])
    inside = rays[values > 0.3 * peak]
    slope, top = np.polyfit(inside.miss_mm(centre_mm) ** 2, inside.line_integrals**2, 1)
    return (centre_mm, float(np.sqrt(-top / slope))) if slope < 0 < top else None
