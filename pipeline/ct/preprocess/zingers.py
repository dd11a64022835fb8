"""This module finds *zingers*: the few pixels that a stray photon lights up in a single view."""

from dataclasses import dataclass

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.compiling import bare_kernel, inline

HALO = 2  # the views on either side that a view is compared with
SIGMAS = 6
PORE_SHARE = 0.15  # a pore in the object may let this much more through than its surroundings
ECHO_CHANNELS = 7
LEAST_EXCESS = 0.005  # of the air's level; below it lies the electronic noise of starved rays


@dataclass(frozen=True)
class Zingers:
    """The zingers of a scan: their rising places in the flattened views, and their repairs."""

    places: Array
    transmissions: Array

    @classmethod
    def joined(cls, parts: list["Zingers"]) -> "Zingers":
        """Return the zingers of all the parts."""
        places = np.concatenate([np.empty(0, np.int64), *(part.places for part in parts)])
        values = np.concatenate([np.empty(0, np.float32), *(part.transmissions for part in parts)])
        return cls(np.sort(places), values[np.argsort(places)])

    def within(self, frames: Array, rows: slice, shape: tuple[int, ...]) -> "Zingers":
        """Return those in some rows of some rising frames of this shape, placed within these."""
        pixels, (first, stop, _) = shape[0] * shape[1], rows.indices(shape[0])
        near = slice(*np.searchsorted(self.places, [frames[0] * pixels, (frames[-1] + 1) * pixels]))
        frame, pixel = np.divmod(self.places[near], pixels)
        pixel, band = pixel - first * shape[1], (stop - first) * shape[1]
        own = np.isin(frame, frames) & (pixel >= 0) & (pixel < band)
        places = np.searchsorted(frames, frame[own]) * band + pixel[own]
        return Zingers(places, self.transmissions[near][own])

    def repair(self, transmission: Array) -> None:
        """Repair the views in place."""
        transmission.flat[self.places] = self.transmissions


def find_zingers(
    transmission: Array, views: tuple[int, int], variance: Array, brightest: float
) -> Zingers:
    """Return the zingers in a range of (view, row, channel). The other views are only compared.

    `variance` is that of each (row, channel) at a transmission of 1. `brightest` is the most that
    a ray can transmit, but for noise.
    """
    assert variance.shape == transmission.shape[1:]
    assert 0 <= views[0] <= views[1] <= len(transmission)
    room = transmission.size // 20 + 16  # more than these are no zingers
    places, values = np.empty(room, np.int64), np.empty(room, np.float32)
    count = _search(
        np.ascontiguousarray(transmission, np.float32),
        *views,
        np.ascontiguousarray(variance, np.float32),
        np.float32(brightest),
        places,
        values,
    )
    count = 0 if count == room else count
    return Zingers(places[:count].copy(), values[:count].copy())


@inline
def _ranked(ranks: tuple[float, float, float], value: float) -> tuple[float, float, float]:
    """Add a value to the largest, the second largest and the least so far. NaN changes nothing."""
    first, second, least = ranks
    if value > first:
        first, second = value, first
    elif value > second:
        second = value
    return first, second, value if value < least else least


@inline
def _mirrored(index: int, size: int) -> int:
    return max(min(abs(index), 2 * size - 2 - index), 0)


@bare_kernel
def _search(
    data: Array,
    first: int,
    stop: int,
    variance: Array,
    brightest: float,
    places: Array,
    values: Array,
) -> int:
    """Fill `places` and `values`, and return how many there are.

    A zinger stands above its pixel in the views around it, and above a ring of pixels in its own
    view. One of each may be a zinger too. Fine detail must not count, so the more these differ
    among themselves, the higher it must stand, unless it is brighter than air.
    """
    views, rows, channels = data.shape
    count = 0
    for view in range(first, stop):
        before, after = data[_mirrored(view - 1, views)], data[_mirrored(view + 1, views)]
        for row in range(rows):
            for channel in range(channels):
                value = data[view, row, channel]
                lower = max(min(before[row, channel], after[row, channel]), 0)
                excess = value - (1 + PORE_SHARE) * lower - LEAST_EXCESS
                is_high = excess * abs(excess) > SIGMAS**2 * variance[row, channel] * lower
                if not (is_high or ((view == 0 or view == views - 1) and value > brightest)):
                    continue
                in_time = in_view = (-np.inf, -np.inf, np.inf)
                for other in range(max(view - HALO, 0), min(view + HALO + 1, views)):
                    if other != view:
                        in_time = _ranked(in_time, np.float64(data[other, row, channel]))
                for r in range(max(row - 3, 0), min(row + 4, rows)):
                    for c in range(max(channel - 3, 0), min(channel + 4, channels)):
                        apart = abs(r - row), abs(c - channel)
                        if max(apart) >= 2 and min(apart) == 0:
                            in_view = _ranked(in_view, np.float64(data[view, r, c]))
                level = max(in_time[1], in_view[1], variance[row, channel])
                noise = SIGMAS * np.sqrt(variance[row, channel] * level)
                bar = (1 + PORE_SHARE) * level + noise + LEAST_EXCESS
                detail = level - min(in_time[2], in_view[2])
                is_known = min(in_time[1], in_view[1]) > -np.inf
                if not (is_known and value > max(bar, min(bar + detail, brightest + noise))):
                    continue
                if value > brightest + noise or not (
                    _has_echo(before, row, channel, variance[row, channel])
                    or _has_echo(after, row, channel, variance[row, channel])
                ):
                    if count == len(places):
                        return count
                    places[count] = (view * rows + row) * channels + channel
                    values[count] = _repaired(before, after, data[view], row, channel, in_time)
                    count += 1
    return count


@inline
def _has_echo(view: Array, row: int, channel: int, variance: float) -> bool:
    """Return whether a view has a bright bump near a pixel.

    A crack or a bore that one view sees along its length leaves one in the views next to it.
    """
    last = view.shape[1] - 1
    for peak in range(max(channel - 2, 1), min(channel + 2, last - 1) + 1):
        left = right = np.inf
        for apart in range(1, ECHO_CHANNELS):
            left = min(left, np.float64(view[row, max(peak - apart, 0)]))
            right = min(right, np.float64(view[row, min(peak + apart, last)]))
        base = max(left, right, variance)
        if view[row, peak] > 1.03 * base + SIGMAS * np.sqrt(variance * base):
            return True
    return False


@inline
def _repaired(
    before: Array, after: Array, own: Array, row: int, channel: int, in_time: tuple[float, ...]
) -> float:
    """Return the mean of the two neighbours, across views or across channels, that agree best."""
    a, b = before[row, channel], after[row, channel]
    if 0 < channel < own.shape[1] - 1:
        left, right = own[row, channel - 1], own[row, channel + 1]
        if abs(left - right) < abs(a - b) and max(left, right) <= in_time[1]:
            a, b = left, right
    mean = np.float64(a + b) / 2
    return float(mean) if mean <= in_time[1] else in_time[1]
