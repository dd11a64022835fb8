"""This module finds lone stripes of any width, and columns that respond nonlinearly.

As in Vo, Atwood and Drakopoulos (2018), a stripe is what sets some pixels apart from their
neighbours at every level of the signal, and only those pixels are changed. A round feature about
the axis does the same, but on both sides of it. So whatever has a mirror image stays.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.ct.preprocess.robust import QUARTILE_OF_NOISE
from sinoflow.pipeline.grid import Array

NARROW, WIDE = (1, 2, 3, 4), (6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
BAND_ROWS = 8
LEAST_HEIGHT = 0.002
LEAST_SLOPE, MOST_SLOPE = 0.015, 0.5
SIGMAS = 7
STEADY = 3  # a stripe's height, over the change that the turning object makes to it
MIRRORED = 0.4  # of its height: so much on the other side of the axis makes it part of the object
MOST_CANDIDATES = 1 << 18
BLOCK_VALUES = 1 << 20  # at a time, where work on all would take much memory


@dataclass(frozen=True)
class LoneStripes:
    """A pixel reads a line integral p as offset + (1 + slope) · p. Both are (row, channel)."""

    offsets: Array
    slopes: Array


def lone_stripes(line_integrals: Array, variance: Array, axis: Array) -> LoneStripes | None:
    """Return the stripes of a survey's (segment, row, channel) line integrals, or None.

    `variance` is that of one segment's (row, channel), and `axis` is the axis's channel in each
    row. The views must span half a turn, in which all that is off the axis crosses it.
    """
    search = _Search(line_integrals.astype(np.float64), variance, axis)
    search.run()
    offsets, slopes = search.offsets, search.slopes
    if len(axis) > 1:  # a faint stripe shows only in the mean of several rows
        starts = np.arange(0, len(axis), BAND_ROWS)
        sizes = np.diff(starts, append=len(axis))
        means, variances, axes = (
            np.add.reduceat(values, starts, axis=-2) / sizes[:, None]
            for values in (search.values, variance, axis[:, None])
        )
        banded = _Search(means, variances / sizes[:, None], axes[:, 0])
        banded.run()
        offsets, slopes = (
            own + np.repeat(more, sizes, axis=0)
            for own, more in ((offsets, banded.offsets), (slopes, banded.slopes))
        )
    if not (offsets.any() or slopes.any()):
        return None
    return LoneStripes(offsets.astype(np.float32), slopes.astype(np.float32))


class _Search:
    """The line integrals, from which each stripe is removed as it is found."""

    def __init__(self, values: Array, variance: Array, axis: Array) -> None:
        self.values, self.variance, self.axis = values, variance, axis
        self.offsets, self.slopes = np.zeros((2, *variance.shape))

    def run(self) -> None:
        channels = self.variance.shape[1]
        self._remove_steps()
        for _ in range(2):  # a stripe hides its neighbours until it is gone
            if not self._remove_bumps([width for width in NARROW if 6 * width <= channels]):
                break
        self._remove_bumps([width for width in WIDE if 6 * width <= channels])

    def _standing(self) -> Array:
        """Return a (row, channel) profile with the stripes, but without the edges that pass by."""
        bands = np.array_split(self.values, self.values.size // BLOCK_VALUES + 1, axis=1)
        slopes = [np.median(np.diff(band, prepend=band[..., :1]), axis=0) for band in bands]
        return np.asarray(np.cumsum(np.concatenate(slopes), axis=1))

    def _remove_bumps(self, widths: list[int]) -> bool:
        """Remove the windows that stand off a parabola through their flanks, the best first."""
        mean = self._standing()
        sums = (np.pad(np.cumsum(a, axis=-1), ((0, 0), (1, 0))) for a in (mean, self.variance))
        mean_sums, variance_sums = sums
        found: list[tuple[float, int, int, _Window, Array, Array]] = []
        for width in widths:
            window = _Window(width)
            response = window.applied(window.height, mean_sums)
            noise = np.sqrt(window.applied(window.height**2 / window.sizes, variance_sums).clip(0))
            rows, firsts = self._candidates(response, noise, window.flank, width)
            if len(rows):
                parts = self.values[:, rows[:, None], firsts[:, None] + np.arange(window.span)]
                fits = window.judged(parts, noise[rows, firsts])
                found += [(s, rows[n], firsts[n], window, a, b) for n, s, a, b in fits]
        is_taken = np.zeros(mean.shape, bool)
        for _, row, first, window, offsets, slopes in sorted(found, key=lambda fit: -fit[0]):
            if not is_taken[row, first : first + window.span].any():
                inside = (
                    row,
                    slice(first + 2 * window.flank, first + window.span - 2 * window.flank),
                )
                is_taken[inside] = True
                self.values[:, *inside] = (self.values[:, *inside] - offsets) / (1 + slopes)
                self.offsets[inside] += offsets * (1 + self.slopes[inside])
                self.slopes[inside] += slopes * (1 + self.slopes[inside])
        return bool(found)

    def _remove_steps(self) -> None:
        """Remove wide stripes with sharp edges, such as a module of the detector makes."""
        if self.variance.shape[1] < 16:
            return
        response = -np.diff(self._standing(), 3) / 2
        noise = np.sqrt(5 * self.variance[:, 1:-2])
        response[:, [0, -1]] = 0
        rows, firsts = self._candidates(response, noise, 1, 0)
        parts = self.values[:, rows[:, None], firsts[:, None] + np.arange(-1, 5)]
        before, own, after = np.moveaxis(-np.diff(parts, 3) / 2, 2, 0)
        height = np.median(own, axis=0)
        # A step leaves half its height, with the other sign, on either side.
        misfit = np.maximum(
            *(abs(np.median(side, axis=0) + height / 2) for side in (before, after))
        )
        is_step = _is_steady(height, own - height, noise[rows, firsts], misfit)
        levels = np.zeros(self.variance.shape)
        for row, first in zip(rows[is_step], firsts[is_step], strict=True):
            # The stripe ends at the opposite step, which the object may partly hide.
            steps = -np.diff(self.values[:, row], 3) / 2
            own = np.median(steps[:, first])
            agreeing = (abs(steps / own + 1) < 0.25 + abs(noise[row] / own)).mean(axis=0)
            is_mirror = abs(np.arange(len(agreeing)) + first + 3 - 2 * self.axis[row]) < 3
            others = np.flatnonzero((agreeing > 0.6) & ~is_mirror)
            others = others[abs(np.median(steps[:, others], axis=0) / own + 1) < 0.25]
            if len(others := others[abs(others - first) > 1]):
                other = others[abs(others - first).argmin()]
                inside = row, slice(min(first, other) + 2, max(first, other) + 2)
                levels[inside] = (own - np.median(steps[:, other])) / 2 * np.sign(other - first)
        self.values -= levels
        self.offsets += levels * (1 + self.slopes)

    def _candidates(
        self, response: Array, noise: Array, flank: int, width: int
    ) -> tuple[Array, Array]:
        """Return the rows and first channels of the windows whose mean response may be a stripe."""
        size = abs(response)
        is_high = size > np.maximum(0.7 * SIGMAS * noise / np.sqrt(len(self.values)), LEAST_HEIGHT)
        # What is left of the stripes that all pixels have is no lone stripe.
        is_high &= (
            size > SIGMAS * np.percentile(size[:: len(size) // 64 + 1], 25) / QUARTILE_OF_NOISE
        )
        if not is_high.any():
            return np.zeros(0, int), np.zeros(0, int)
        nearby = ndimage.maximum_filter1d(size, 2 * (width // 2 + 2) + 1, axis=1)
        rows, firsts = np.nonzero(is_high & (size >= 0.9 * nearby))
        from_axis = firsts + 2 * flank + (width - 1) / 2 - self.axis[rows]
        mirror = np.rint(firsts - 2 * from_axis).astype(int)
        # Beyond the short side of an offset detector there is no mirror image to look for.
        is_seen = (mirror >= 0) & (mirror < size.shape[1])
        other = nearby[rows, mirror.clip(0, size.shape[1] - 1)]
        is_lone = is_seen & (other < MIRRORED * size[rows, firsts])
        is_lone &= abs(from_axis) > 0.75 * width + 2
        return rows[is_lone][:MOST_CANDIDATES], firsts[is_lone][:MOST_CANDIDATES]


def _is_steady(height: Array, scatter: Array, noise: Array, misfit: Array) -> Array:
    """Return which heights stand clear of the noise, of the object and of their shape's misfit.

    `scatter` is (segment, candidate): what each segment differs by.
    """
    changing = np.percentile(abs(scatter), 70, axis=0)  # about σ, and deaf to three segments
    error = np.maximum(noise, changing) / np.sqrt(len(scatter))
    from_object = np.sqrt(np.maximum(changing**2 - (1.5 * noise) ** 2, 0))
    bar = np.maximum(np.maximum(SIGMAS * error, STEADY * from_object), LEAST_HEIGHT)
    # What turns near the axis lingers on one pixel, but is gone from it in some segments.
    is_always = np.sort(scatter * np.sign(height), axis=0)[1] > -0.5 * abs(height) - 2 * noise
    return np.asarray(is_always & (abs(height) > bar) & (misfit < 0.15 * abs(height) + error))


class _Window:
    """Some channels, with two flanks on either side through which a parabola is laid."""

    def __init__(self, width: int) -> None:
        self.flank = max(width // 4, 1)
        self.sizes = np.array([self.flank, self.flank, width, self.flank, self.flank])
        self.edges = np.append(0, np.cumsum(self.sizes))
        self.span = int(self.edges[-1])
        powers = np.vander(np.linspace(-1, 1, self.span), 3)
        parts = np.add.reduceat(powers, self.edges[:-1]) / self.sizes[:, None]
        flanks = np.delete(parts, 2, axis=0)
        solve = np.linalg.pinv(flanks)
        #: It gives the parabola in the window from the four flanks' means.
        self.baseline = powers[self.edges[2] : self.edges[3]] @ solve
        #: It gives the window's mean height above the parabola from the five parts' means.
        self.height = np.insert(-parts[2] @ solve, 2, 1)
        misfit = np.eye(4)[1] - flanks[1] @ solve
        #: It gives a step between the two sides, as half the height that it would feign.
        self.misfit = misfit / abs(misfit[2:].sum()) / 4

    def applied(self, weights: Array, sums: Array) -> Array:
        """Return the weighted sum of the parts' means at each place, from cumulative sums."""
        count = sums.shape[1] - self.span
        factors = -np.diff(weights / self.sizes, prepend=0, append=0)
        return np.asarray(
            sum(f * sums[:, e : e + count] for f, e in zip(factors, self.edges, strict=True))
        )

    def judged(self, parts: Array, noise: Array) -> list[tuple[int, float, Array, Array]]:
        """Return the index, score, offsets and slopes of each (segment, candidate, span) stripe."""
        means = np.add.reduceat(parts, self.edges[:-1], axis=2) / self.sizes
        flanks = np.delete(means, 2, axis=2)
        baseline = flanks @ self.baseline.T
        above = parts[..., self.edges[2] : self.edges[3]] - baseline
        heights, width = above.mean(axis=2), above.shape[2]
        height, misfit = np.median(heights, axis=0), abs(np.median(flanks @ self.misfit, axis=0))
        offsets, slopes = np.median(above, axis=0), np.zeros(above.shape[1:])
        scatter = heights - height
        if width <= NARROW[-1]:
            intercepts, own_slopes = _lines_through(baseline, above)
            fitted = (intercepts + own_slopes * baseline).mean(axis=2)
            typical = np.median(fitted, axis=0)
            left = np.maximum(np.percentile(abs(heights - fitted), 70, axis=0), noise)
            is_nonlinear = np.percentile(abs(scatter), 70, axis=0) > 2 * left
            is_nonlinear &= abs(typical) > 5 * left
            steepest = abs(own_slopes).max(axis=1)
            is_nonlinear &= (steepest > LEAST_SLOPE) & (steepest < MOST_SLOPE)
            slopes[is_nonlinear] = own_slopes[is_nonlinear]
            offsets[is_nonlinear] = intercepts[is_nonlinear]
            height = np.where(is_nonlinear, typical, height)
            scatter = np.where(is_nonlinear, heights - fitted, scatter)
        return [
            (n, abs(height[n]) * width**0.7, offsets[n], slopes[n])
            for n in np.flatnonzero(_is_steady(height, scatter, noise, misfit)).tolist()
        ]


def _lines_through(x: Array, y: Array) -> tuple[Array, Array]:
    """Return the intercepts and slopes of y against x along the first axis, despite outliers.

    The slope is the median of those between each point of the lower half and one of the upper.
    """
    order, half = np.argsort(x, axis=0), len(x) // 2
    x, y = np.take_along_axis(x, order, 0), np.take_along_axis(y, order, 0)
    slopes = np.median((y[-half:] - y[:half]) / np.maximum(x[-half:] - x[:half], 1e-6), axis=0)
    return np.median(y - slopes * x, axis=0), slopes
