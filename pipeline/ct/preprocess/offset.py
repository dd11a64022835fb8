"""This module finds the detector's offset from *conjugate rays*, which measure the same line.

The ray at fan angle γ of view θ is measured again at −γ of view θ + π − 2γ. The offset is the one
at which the two agree best. On a helix each takes the row that meets the other halfway.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize

from sinoflow.pipeline.ct.analytic.coverage import Coverage
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.grid import Array

PAIRS = 60_000
ROWS = 8
SEARCH_SHARE = 0.42  # the share of the detector's width that is searched, to either side
# Views are extrapolated this many steps past a scan's ends, so that the ends of half a turn meet.
EXTRAPOLATED_STEPS = 0.6


@dataclass(frozen=True)
class ConjugateMismatch:
    """The disagreement between conjugate rays, as a function of the channel offset."""

    geometry: Geometry
    angles_rad: Array  # rising
    z_mm: Array
    data: Array  # (view, row, channel)
    is_full_turn: bool

    def __call__(self, offset: float, pairs: int = PAIRS, data: Array | None = None) -> float:
        """Return var(a − b) / (var a + var b) over random pairs of conjugate rays a and b.

        It is 0 if they agree, about 1 if they are unrelated, and NaN if the scan has too few pairs.
        The offset is in channels.
        """
        geometry = replace(self.geometry, channel_offset=offset)
        across, along, height = np.random.default_rng(0).random((3, pairs))
        middle = (geometry.channels - 1) / 2 - offset
        aside = (2 * across - 1) * max(min(middle, geometry.channels - 1 - middle) - 1, 0)
        apart_rad = np.pi - 2 * geometry.fan_rad(middle + aside)
        steps = np.diff(self.angles_rad)
        first, last = (
            self.angles_rad[0] - EXTRAPOLATED_STEPS * steps[0],
            self.angles_rad[-1] + EXTRAPOLATED_STEPS * steps[-1],
        )
        room = np.full(pairs, 2 * np.pi) if self.is_full_turn else last - first - apart_rad
        if (room > 0).sum() < pairs / 10:
            return np.nan
        angles = first + along * room, first + along * room + apart_rad
        rows = [height * (self.data.shape[1] - 1)] * 2
        if geometry.is_helical:
            low_mm, high_mm = (np.interp(angle, self.angles_rad, self.z_mm) for angle in angles)
            rise = (high_mm - low_mm) / 2 / geometry.axis_row_mm
            level = (geometry.rows - 1) / 2 - geometry.row_offset
            level += (height - 0.5) * np.maximum(geometry.rows - 1 - 2 * abs(rise), 0) / 2
            rows = [level + rise, level - rise]
        one, other = (
            self._sample(self.data if data is None else data, angle, row, middle + sign * aside)[
                room > 0
            ]
            for angle, row, sign in zip(angles, rows, (1, -1), strict=True)
        )
        return float(np.var(one - other) / (np.var(one) + np.var(other) + 1e-30))

    def _sample(self, data: Array, angle_rad: Array, row: Array, channel: Array) -> Array:
        """Interpolate the data linearly, and extrapolate them past the first and the last view."""
        known = self.angles_rad
        if self.is_full_turn:
            angle_rad = known[0] + (angle_rad - known[0]) % (2 * np.pi)
            known = np.append(known, known[0] + 2 * np.pi)
        view = np.clip(np.searchsorted(known, angle_rad) - 1, 0, len(known) - 2)
        share = (angle_rad - known[view]) / (known[view + 1] - known[view])
        early, late = (
            ndimage.map_coordinates(data, [v % len(data), row, channel], order=1, mode="nearest")
            for v in (view, view + 1)
        )
        return np.asarray(early + share * (late - early))

    def best(self) -> float | None:
        """Return the offset of least mismatch in channels, or None if no line is measured twice."""
        channels = self.geometry.channels
        step = max(channels / 200, 1)
        blurred = ndimage.gaussian_filter1d(self.data, step, axis=2, mode="nearest")
        most = int(SEARCH_SHARE * channels / step)
        trials = np.arange(-most, most + 1) * step
        costs = np.array([self(offset, PAIRS // 20, blurred) for offset in trials])
        if np.isnan(costs).all():
            return None
        near = trials[np.nanargmin(costs)]
        found = optimize.minimize_scalar(
            lambda offset: np.nan_to_num(self(offset), nan=9),
            bounds=(near - 1.5 * step, near + 1.5 * step),
            options={"xatol": 0.005},
        )
        return float(found.x)


def mismatch_of(
    geometry: Geometry, read: Callable[[Array], Array], view_sums: Array
) -> ConjugateMismatch:
    """Return the mismatch of a scan, from the views and rows that show it best.

    read(views) gives line integrals as (view, channel, row), and `view_sums` is each view's sum.
    """
    unwrapped_rad = np.unwrap(np.radians(geometry.angles_deg))
    if geometry.is_helical:  # the turn and a half that sees most of the object
        count = min(round(3 * np.pi / np.ptp(unwrapped_rad) * geometry.views), geometry.views)
        views = np.convolve(view_sums, np.ones(count), "valid").argmax() + np.arange(count)
        angles_rad, is_full_turn = unwrapped_rad[views], False
        data = read(views)
    else:
        coverage, views = Coverage(geometry), np.arange(geometry.views)
        angles_rad, is_full_turn = coverage.along_rad(unwrapped_rad), not coverage.is_partial
        bands = _row_bands(geometry)
        parts = np.array_split(views, max(int(np.prod(geometry.shape)) >> 24, 1))
        data = np.concatenate([read(part) @ bands for part in parts if len(part)])
    angles_rad, order = np.unique(angles_rad.round(7), return_index=True)
    # Smoothing first keeps interpolation from lowering the noise more at some offsets than at
    # others.
    data = ndimage.gaussian_filter1d(data[order].transpose(0, 2, 1), 1.5, axis=2, mode="nearest")
    return ConjugateMismatch(geometry, angles_rad, geometry.z_mm[views][order], data, is_full_turn)


def _row_bands(geometry: Geometry) -> Array:
    """Return (row, band) weights that average the rows in a few bands.

    For a cone beam only the middle rows are used.
    """
    rows = np.arange(geometry.rows)
    if geometry.beam == "cone":
        nearest = np.argsort(abs(geometry.height_mm(rows)))
        rows = np.sort(nearest[: max(ROWS, geometry.rows // 10)])
    bands = [
        np.isin(np.arange(geometry.rows), b) / len(b) for b in np.array_split(rows, ROWS) if len(b)
    ]
    return np.array(bands, np.float32).T
