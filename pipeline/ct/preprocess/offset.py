"""This module finds the detector's offset from *conjugate rays*, which measure the same line.

The ray at fan angle γ of view θ is measured again at −γ of view θ + π − 2γ. The offset is the one
at which the two agree best. On a helix each takes the row that meets the other halfway.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import fft, ndimage, optimize

from sinoflow.pipeline.ct.analytic.coverage import WIDE_GAP, Coverage
from sinoflow.pipeline.ct.batches import as_index, gathered
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.compiling import bare_kernel

PAIRS = 60_000
ROWS = 8
MOST_HELICAL_RAYS = 20_000_000  # a helix with more in a turn and a half has its rows merged
# Smoothing keeps interpolation from lowering the noise more at some offsets than at others.
SMOOTHING = 1.5
LEAST_FOURIER_SIGMA = 3  # channels; a wider Gaussian is quicker by FFT
SEARCH_SHARE = 0.42  # of the detector's width, to either side, in less than a full turn
LEAST_OVERLAP = 2.5  # channels from the axis to the detector's edge, in a full turn
# Views are extrapolated this many steps past a scan's ends, so that the ends of half a turn meet.
EXTRAPOLATED_STEPS = 0.6


@dataclass(frozen=True)
class ConjugateMismatch:
    """The disagreement between conjugate rays, as a function of the channel offset."""

    geometry: Geometry  # of the views that `data` has
    data: Array  # (view, row or band of rows, channel)

    @cached_property
    def is_full_turn(self) -> bool:
        """Return whether the views go all round a circle."""
        return not (self.geometry.is_helical or Coverage(self.geometry).is_partial)

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        """Return the distinct angles, rising, and a view at each."""
        angles_rad = np.unwrap(np.radians(self.geometry.angles_deg))
        if not self.geometry.is_helical:
            angles_rad = Coverage(self.geometry).along_rad(angles_rad)
        return np.unique(angles_rad.round(7), return_index=True)

    @cached_property
    def blurred(self) -> "ConjugateMismatch":
        """Return the mismatch of smoother data, which changes slowly enough to be searched."""
        return replace(self, data=_smoothed(self.data, max(self.geometry.channels / 200, 1)))

    def __call__(self, offset: float, pairs: int = PAIRS) -> float:
        """Return var(a − b) / (var a + var b) over random pairs of conjugate rays a and b.

        It is 0 if they agree, about 1 if they are unrelated, and NaN if the scan has too few pairs.
        The offset is in channels.
        """
        offset += self._spot_offset
        geometry = self.geometry.with_offset(offset)
        angles_rad, order = self._sorted
        if len(angles_rad) < 3:
            return np.nan
        across, along, height = _places(pairs)
        middle = (geometry.channels - 1) / 2 - offset
        aside = (2 * across - 1) * max(min(middle, geometry.channels - 1 - middle) - 1, 0)
        apart_rad = np.pi - 2 * geometry.fan_rad(middle + aside)
        steps = np.diff(angles_rad)
        first = angles_rad[0] - EXTRAPOLATED_STEPS * steps[0]
        last = angles_rad[-1] + EXTRAPOLATED_STEPS * steps[-1]
        room = np.full(pairs, 2 * np.pi) if self.is_full_turn else last - first - apart_rad
        if (room > 0).sum() < pairs / 10:
            return np.nan
        angles = first + along * room, first + along * room + apart_rad
        rows = [height * (self.data.shape[1] - 1)] * 2
        if geometry.is_helical:
            low_mm, high_mm = (np.interp(a, angles_rad, geometry.z_mm[order]) for a in angles)
            rise = (high_mm - low_mm) / 2 / geometry.axis_row_mm
            level = (geometry.rows - 1) / 2 - geometry.row_offset
            level += (height - 0.5) * np.maximum(geometry.rows - 1 - 2 * abs(rise), 0) / 2
            rows = [level + rise, level - rise]
        one, other = (
            self._sample(angle, row, middle + sign * aside)
            for angle, row, sign in zip(angles, rows, (1, -1), strict=True)
        )
        is_known = (room > 0) & np.isfinite(one - other)
        if is_known.sum() < pairs / 20:
            return np.nan
        one, other, least = one[is_known], other[is_known], self._least_variance
        return float((np.var(one - other) + least) / (np.var(one) + np.var(other) + least))

    def _sample(self, angle_rad: Array, row: Array, channel: Array) -> Array:
        """Return the data at these places, or NaN within a gap between the views."""
        known, order = self._sorted
        if self.is_full_turn:
            angle_rad = known[0] + (angle_rad - known[0]) % (2 * np.pi)
            known, order = np.append(known, known[0] + 2 * np.pi), np.append(order, order[0])
        values, data = np.empty(len(angle_rad)), np.ascontiguousarray(self.data, np.float32)
        assert len(data) == self.geometry.views
        _interpolate(data, known, order, self._widest_step_rad, angle_rad, row, channel, values)
        return values

    @cached_property
    def _spot_offset(self) -> float:
        """Return the channels by which the source's mean shift moves the axis's shadow."""
        across_mm = float(self.geometry.source_shift_mm[:, 0].mean())
        return across_mm * (self.geometry.magnification - 1) / self.geometry.channel_mm

    @cached_property
    def _widest_step_rad(self) -> float:
        return max(3.5 * float(np.median(np.diff(self._sorted[0]))), WIDE_GAP)

    @cached_property
    def _least_variance(self) -> float:
        """Return what keeps air, which agrees with air at any offset, from counting as a match."""
        return 1e-6 * float(np.square(self.data[:: len(self.data) // 8 + 1]).mean()) + 1e-30

    def best(self) -> float | None:
        """Return the offset of least mismatch in channels.

        It is None if no line is measured twice, or if the least lies at the end of the search.
        """
        channels = self.geometry.channels
        step = max(channels / 200, 1)
        limit = max(SEARCH_SHARE * channels, (channels - 1) / 2 - LEAST_OVERLAP)
        limit = limit if self.is_full_turn else SEARCH_SHARE * channels
        trials = np.linspace(-limit, limit, 2 * int(limit / step) + 3)
        costs = np.nan_to_num([self.blurred(offset, PAIRS // 30) for offset in trials], nan=9)
        if costs.min() == 9:
            return None
        near = trials[costs.argmin()]
        found = self.best_within(max(near - 2 * step, -limit), min(near + 2 * step, limit))
        return found if abs(found) < limit - 0.25 else None

    def best_within(self, low: float, high: float, pairs: int = PAIRS) -> float:
        """Return the offset of least mismatch within a narrow range."""
        found = optimize.minimize_scalar(
            lambda offset: np.nan_to_num(self(offset, pairs), nan=9),
            bounds=(low, high),
            options={"xatol": 0.005},
        )
        return float(found.x)


@cache
def _places(count: int) -> Array:
    """Return random points in the unit cube. They are sorted by angle, to suit the cache."""
    across, along, height = np.random.default_rng(0).random((3, count))
    return np.array([across, np.sort(along), height])


@bare_kernel
def _interpolate(
    data: Array,
    known_rad: Array,
    order: Array,
    widest_rad: float,
    angles_rad: Array,
    rows: Array,
    channels: Array,
    values: Array,
) -> None:
    """Fill `values` by linear interpolation, which goes on past the first and the last view.

    View order[n] of the (view, row, channel) data lies at known_rad[n], and those angles rise.
    """
    last_row, last_channel = data.shape[1] - 1, data.shape[2] - 1
    for n in range(len(values)):
        low, high = 0, len(known_rad) - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if known_rad[middle] < angles_rad[n] else (low, middle)
        step = known_rad[high] - known_rad[low]
        late = (angles_rad[n] - known_rad[low]) / step
        row = min(rows[n], last_row) if rows[n] > 0 else 0.0
        channel = min(channels[n], last_channel) if channels[n] > 0 else 0.0
        r, c = int(row), int(channel)
        right, total = min(c + 1, last_channel), 0.0
        for view, share in (order[low], 1 - late), (order[high], late):
            for own, part in (r, 1 - (row - r)), (min(r + 1, last_row), row - r):
                left = data[view, own, c]
                total += share * part * (left + (channel - c) * (data[view, own, right] - left))
        values[n] = total if step <= widest_rad else np.nan


def mismatch_of(
    geometry: Geometry,
    read: Callable[[Array], Array],
    view_sums: Array,
    is_measured: Array | None = None,
) -> ConjugateMismatch:
    """Return the mismatch of a scan, from the views and rows that show it best.

    read(views) gives line integrals as (view, channel, row), and `view_sums` is each view's sum.
    """
    views = np.arange(geometry.views)
    views = views if is_measured is None else views[is_measured]
    rays, channels = geometry.rows * geometry.channels, geometry.channels
    if not geometry.is_helical:
        bands = row_bands(geometry)
        means = gathered(lambda some: read(some) @ bands, views, (channels, bands.shape[1]), rays)
        return mismatches_of(geometry.select(views), means)[0]
    # The turn and a half that sees most of the object.
    turned_rad = np.ptp(np.unwrap(np.radians(geometry.angles_deg)))
    count = min(round(3 * np.pi / turned_rad * geometry.views), len(views))
    views = views[np.convolve(view_sums[views], np.ones(count), "valid").argmax() :][:count]
    merged = int(np.clip(-(-count * rays // MOST_HELICAL_RAYS), 1, max(geometry.rows // ROWS, 1)))
    used = geometry.select(views).binned(merged, 1)

    def smoothed(some: Array) -> Array:
        data = read(some)[:, :, : used.rows * merged].transpose(0, 2, 1)
        return _smoothed(data.reshape(len(some), -1, merged, channels).mean(axis=2), SMOOTHING)

    return ConjugateMismatch(used, gathered(smoothed, views, used.shape[1:], rays))


def row_bands(geometry: Geometry) -> Array:
    """Return (row, band) weights: where a circle measures lines twice, and then over all rows."""
    near, everywhere = _near_and_everywhere(geometry)
    return np.hstack([near, everywhere]) if (near > 0).sum() < geometry.rows else near


def mismatches_of(
    geometry: Geometry, means: Array
) -> tuple[ConjugateMismatch, list[tuple[float, ConjugateMismatch]]]:
    """Return a circle's `mismatch_of`, and the middle row and the mismatch of each band of rows.

    `means` holds the line integrals in the `row_bands`, as (view, channel, band).
    """
    (near, everywhere), rows = _near_and_everywhere(geometry), np.arange(geometry.rows)

    def mismatch(bands: slice | list[int]) -> ConjugateMismatch:
        data = means[:, :, bands].transpose(0, 2, 1)
        return ConjugateMismatch(geometry, _smoothed(data, SMOOTHING))

    each = [(float(rows @ everywhere[:, n]), mismatch([n])) for n in range(-everywhere.shape[1], 0)]
    return mismatch(slice(near.shape[1])), each


def _near_and_everywhere(geometry: Geometry) -> tuple[Array, Array]:
    rows = np.arange(geometry.rows)
    return _bands(_middle_rows(geometry), geometry.rows), _bands(rows, geometry.rows)


def _smoothed(data: Array, sigma: float) -> Array:
    """Blur along the channels. A slope goes on past the ends, where the axis may lie."""
    reach = min(int(4 * sigma) + 1, data.shape[2] - 1)

    def blurred(views: Array) -> Array:
        padding = (0, 0), (0, 0), (reach, reach)
        padded = np.pad(data[as_index(views)], padding, "reflect", reflect_type="odd")
        return along_channels(padded, sigma)[:, :, reach:-reach]

    return gathered(blurred, np.arange(len(data)), data.shape[1:])


def along_channels(data: Array, sigma: float) -> Array:
    """Return (view, row, channel) data under a Gaussian. The end channels go on past the ends."""
    if sigma < LEAST_FOURIER_SIGMA:
        return np.asarray(ndimage.gaussian_filter1d(data, sigma, axis=2, mode="nearest"))
    reach, count = int(4 * sigma) + 1, data.shape[2]
    size = fft.next_fast_len(count + 2 * reach, True)
    response = np.exp(-2 * (np.pi * sigma * fft.rfftfreq(size)) ** 2).astype(np.float32)

    def blurred(views: Array) -> Array:
        padding = (0, 0), (0, 0), (reach, size - count - reach)
        spectra = fft.rfft(np.pad(data[as_index(views)], padding, "edge")) * response
        return np.asarray(fft.irfft(spectra, size, overwrite_x=True)[:, :, reach : reach + count])

    return gathered(blurred, np.arange(len(data)), data.shape[1:])


def _middle_rows(geometry: Geometry) -> Array:
    """Return the rows in which a line is measured twice: for a cone, those near its middle."""
    rows = np.arange(geometry.rows)
    if geometry.beam != "cone":
        return rows
    return np.sort(np.argsort(abs(geometry.height_mm(rows)))[: max(ROWS, geometry.rows // 10)])


def _bands(rows: Array, count: int) -> Array:
    """Return (row, band) weights that average these of `count` rows in a few bands."""
    parts = [part for part in np.array_split(rows, ROWS) if len(part)]
    return np.array([np.isin(np.arange(count), part) / len(part) for part in parts], np.float32).T
