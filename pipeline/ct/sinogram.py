"""A `Sinogram` is a calibrated scan, of which only the rays that are asked for are read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sinoflow.pipeline.ct.analytic.filtering import extra_channels
from sinoflow.pipeline.ct.geometry import Geometry, fits_vectors
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.straightening import straight, straightened_rays
from sinoflow.pipeline.grid import Array

#: read(names, views, rows) gives those of "line_integrals", "counts" and "scatter" that are named,
#: each as (view, channel, row). The views rise, and the slice of rows has a start and a stop.
Reader = Callable[[Sequence[str], Array, slice], list[Array]]


@dataclass(frozen=True)
class Sinogram:
    """A calibrated scan, whose rays are read when they are needed.

    Counts are the primary photons, with a mean of blank · output · exp(−log_scale · line integral),
    and NaN where a ray was not measured. `blank` is (channel, row) in photons, and 0 for a bad
    pixel.
    """

    geometry: Geometry
    read: Reader
    blank: Array
    has_scatter: bool = False
    noise_variance: float = 0.0  # electronic, in photons²
    typical_photons: float = np.inf  # behind the object
    log_scale: float = 1.0
    output: Array | None = None  # the source's at each view, by default 1; 0 for one left out
    is_opaque: bool = False  # whether no photon passes some part, from most directions
    has_weights: bool = False  # whether `read` also gives the "weights" and "steepness" of each ray
    has_factors: bool = False  # whether it gives "factors" on the rays' weights: `data.weights`

    def line_integrals(self, views: Array, rows: slice) -> Array:
        """Return some rays' line integrals, as (view, channel, row)."""
        return self.read(["line_integrals"], views, rows)[0]

    def of_used_views(self) -> "Sinogram":
        """Return a circular scan without the views that were left out. A helix keeps its steps."""
        if self.output is None or self.output.all() or self.geometry.is_helical:
            return self
        return self.of_views(np.flatnonzero(self.output))

    def of_views(self, views: Array) -> "Sinogram":
        """Return the sinogram of only these rising views."""
        return self._only(views, (0, self.geometry.rows))

    def within(self, layout: Layout) -> "Sinogram":
        """Return the sinogram of only the views and rows that the layout uses."""
        return self._only(np.arange(*layout.views), layout.rows)

    def _only(self, views: Array, rows: tuple[int, int]) -> "Sinogram":
        return replace(
            self,
            geometry=self.geometry.select(views).cropped(rows, (0, self.geometry.channels)),
            read=partial(_read_only, self.read, views, rows[0]),
            blank=np.ascontiguousarray(self.blank[:, slice(*rows)]),
            output=None if self.output is None else self.output[views],
        )

    def straightened(self) -> "Sinogram":
        """Return a nearly regular scan as its own circle or helix would have measured it."""
        if not self.geometry.is_posed:
            return self
        return replace(self, geometry=straight(self.geometry), read=partial(_read_straight, self))

    def projectable(self) -> "Sinogram":
        """Return the scan with its poses if vectors can describe them, and else straightened."""
        return self if fits_vectors(self.geometry) else self.straightened()

    def with_missing(self, layout: Layout) -> "Sinogram":
        """Return the sinogram with the rays that a complete scan would have had added as NaN.

        These are the rays that Method 2 estimates (Keesing 2009, §4.2).
        """
        geometry, sides = self.geometry, extra_channels(self.geometry, layout.radius_mm)
        wide = geometry.cropped((0, geometry.rows), (-sides[0], geometry.channels + sides[1]))
        extra = 0
        if geometry.is_helical:
            step_mm = np.ptp(geometry.z_mm) / (geometry.views - 1)
            spare_mm = layout.grid.size[2] * layout.grid.voxel_mm[2] - np.ptp(geometry.z_mm)
            extra = max(math.ceil(spare_mm / 2 / step_mm), 0)
            along = [np.unwrap(geometry.angles_deg, period=360), geometry.z_mm]
            angles_deg, z_mm = (np.pad(v, extra, "reflect", reflect_type="odd") for v in along)
            shifts_mm = np.pad(geometry.source_shift_mm, ((extra, extra), (0, 0)))
            wide = replace(wide, angles_deg=angles_deg, z_mm=z_mm, source_shift_mm=shifts_mm)
        read = partial(_read_with_missing, self.read, extra, geometry.views, sides)
        blank = np.pad(self.blank, (sides, (0, 0)), "maximum")
        output = None if self.output is None else np.pad(self.output, extra, constant_values=1)
        return replace(self, geometry=wide, read=read, blank=blank, output=output)


def _read_straight(posed: Sinogram, names: Sequence[str], views: Array, rows: slice) -> list[Array]:
    """Read resampled line integrals. A pixel keeps its own blank, and its counts follow them."""
    found = {"line_integrals": straightened_rays(posed.geometry, posed.line_integrals, views, rows)}
    if others := [name for name in names if name not in found]:
        own, *arrays = posed.read(["line_integrals", *others], views, rows)
        found |= dict(zip(others, arrays, strict=True))
        if "counts" in found:
            found["counts"] = found["counts"] * np.exp(
                np.float32(posed.log_scale) * (own - found["line_integrals"])
            )
    return [found[name] for name in names]


def _read_only(
    read: Reader, used: Array, first_row: int, names: Sequence[str], views: Array, rows: slice
) -> list[Array]:
    return read(names, used[views], slice(first_row + rows.start, first_row + rows.stop))


def _read_with_missing(
    read: Reader,
    extra: int,
    count: int,
    sides: tuple[int, int],
    names: Sequence[str],
    views: Array,
    rows: slice,
) -> list[Array]:
    measured, which = np.unique(np.clip(views - extra, 0, count - 1), return_inverse=True)
    padding = (0, 0), sides, (0, 0)
    arrays = [
        np.pad(a[which], padding, constant_values=np.nan) for a in read(names, measured, rows)
    ]
    for array in arrays:
        array[(views < extra) | (views >= extra + count)] = np.nan
    return arrays
