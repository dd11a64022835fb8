"""Tells from the prompts what a given multiplicative and additive term mean.

Programs differ. A factor may be an efficiency or its reciprocal, and an additive term may be in
counts or divided by the efficiency. Everything here takes sums over the planes, one for each pair.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.geometry.lines import Lines

CELLS = 8, 24  # groups of views, and of radial bins
SIGMAS = 4
LEAST_PATTERN = 0.005  # the rms by which neighbouring crystals must differ to tell anything
SHALLOW, DEEP = 1.05, 1.5  # beyond DEEP, no detector's geometry explains a rise behind the object
FULL = 0.8, 1.15  # the share of the emptiest lines' prompts that a right background explains
ALIKE = 0.02  # of the trues: two backgrounds that differ by less give the same image
RING_STEPS = 48  # across one of them, an object's edge is sharp and a background is even


@dataclass(frozen=True, eq=False)
class PairSums:
    """The prompts of each pair of columns, and the number of its lines that count."""

    lines: Lines
    prompts: Array
    live: Array

    def by_cell(self, values: Array) -> Array:
        """Return the pairs' values summed within coarse cells of the sinogram."""
        lengths = np.diff(self.lines.view_starts)
        view = np.repeat(np.arange(self.lines.views), lengths)
        slot = np.arange(len(view)) - self.lines.view_starts[view]
        cell = view * CELLS[0] // self.lines.views * CELLS[1] + slot * CELLS[1] // lengths[view]
        return np.bincount(cell, values * (self.live > 0), CELLS[0] * CELLS[1])

    def means(self, values: Array) -> Array:
        """Return each cell's mean for one line, which is NaN if it has none that counts."""
        live = self.by_cell(self.live)
        return np.divide(self.by_cell(values), live, np.full(len(live), np.nan), where=live > 0)

    def extremes(self, values: Array) -> tuple[Array, Array]:
        """Return the sixth of the cells whose means are lowest, and that whose are highest."""
        means = self.means(values)
        order = np.argsort(means, kind="stable")[: np.count_nonzero(~np.isnan(means))]
        count = max(len(order) // 6, 1)
        return order[:count], order[-count:]

    def pattern(self, values: Array) -> Array:
        """Return by what share each column's mean differs from its neighbours'. NaN is unknown."""
        array, ends = self.lines.a, self.lines.pairs.ravel()
        sums, live = (
            np.bincount(ends, np.repeat(own * (self.live > 0), 2), len(array.columns))
            for own in (values, self.live)
        )
        means = np.divide(sums, live, out=np.full(len(live), np.nan), where=live > 0)[self._around]
        around = ndimage.convolve1d(means, [0.5, 0, 0.5], mode="wrap")
        return np.asarray((means - around) / np.maximum((means + around) / 2, 1e-300))

    def second_differences(self, values: Array) -> Array:
        """Return the pairs' mixed second differences, by a step round the ring at each end.

        They are 0 for any sum of one term for each crystal. NaN is unknown.
        """
        count = len(self.lines.a.columns)
        one, other = np.argsort(self._around)[self.lines.pairs].T
        table = np.full((count, count), np.nan)
        table[one, other] = table[other, one] = np.where(self.live > 0, values, np.nan)
        for axis in 0, 1:
            table = table - np.roll(table, max(count // RING_STEPS, 1), axis)
        return np.asarray(table[one, other])

    @property
    def _around(self) -> Array:
        """The columns in the order of their angles."""
        array = self.lines.a
        return np.argsort(np.angle((array.columns[:, :3] - array.centre_mm) @ [1, 1j, 0]))


def evidence_of_reciprocal(sums: PairSums, logs: Array) -> tuple[bool, str]:
    """Return whether a factor is surely a correction, and words for any sign that it is.

    `logs` holds the sums of its logarithm. More efficient crystals count more, and an object only
    ever lowers the efficiency of the lines that cross it.
    """
    means = logs / np.maximum(sums.live, 1)
    factor = sums.pattern(np.exp(means - means.mean()) * sums.live)
    slope, error = _slope(factor, sums.pattern(sums.prompts))
    if abs(slope) > max(0.5, SIGMAS * error) and np.nanstd(factor) > LEAST_PATTERN:
        return slope < 0, "the crystals for which it is higher count less" * (slope < 0)
    cells = sums.means(logs)
    empty, busy = (cells[own].mean() for own in sums.extremes(sums.prompts))
    floor, top = (cells[own] for own in sums.extremes(logs))
    height = top.mean() - floor.mean()
    # Attenuation alone is even beside the object. Upside down, that makes a flat floor.
    has_floor = np.ptp(floor) < 0.02 * height < 0.04 * (busy - floor.mean())
    rise = float(np.exp(height if has_floor else busy - empty))
    is_sure = rise > (SHALLOW if has_floor else DEEP)
    words = f"it is {rise:.3g} times as high on the lines through the object as beside it"
    return is_sure, words * (is_sure or rise > 1.25)


def evidence_of_counts(sums: PairSums, divided: Array, counts: Array) -> tuple[bool, str]:
    """Return whether an additive term is surely in counts, and words for any sign that it is.

    `divided` and `counts` are the backgrounds that follow from each reading of it.
    """
    if abs(divided - counts).sum() < ALIKE * _trues(sums, counts):
        return False, ""
    fills = fill_of(sums, divided), fill_of(sums, counts)
    is_full, would_be_full = (FULL[0] < fill < FULL[1] for fill in fills)
    if not would_be_full:
        return False, ""
    if not is_full:
        return True, (
            f"times the multiplicative term it is {fills[0]:.0%} of the prompts beside the object, "
            f"and by itself {fills[1]:.0%}"
        )
    # Randoms and scatter are about as many behind the object as beside it, and show no edge of it.
    known = (divided > 0) & (counts > 0)
    efficiencies = np.divide(divided, counts, out=np.ones_like(counts), where=counts > 0)
    cells = sums.means(divided)
    behind, beside = (cells[own].mean() for own in sums.extremes(efficiencies * sums.live))
    logs = (
        np.log(np.where(known, own, np.nan))
        for own in (efficiencies, divided / np.maximum(sums.live, 1e-30))
    )
    shadow, error = _slope(*map(sums.second_differences, logs))
    signs = {
        "is far lower behind the object than beside it": behind < 0.8 * beside,
        "shows the object's shadow": shadow - SIGMAS * error > 0.5,
        f"is {fills[0]:.0%} of the prompts beside the object, and by itself {fills[1]:.0%}": (
            abs(fills[0] - 1) > 2 * abs(fills[1] - 1) + ALIKE
        ),
    }
    sign = next((words for words, is_there in signs.items() if is_there), "")
    return False, sign and f"times the multiplicative term it {sign}"


def excess_of(sums: PairSums, used: Array, right: Array) -> float:
    """Return by what share the trues come out too many with one background in place of another."""
    return float((right - used).sum() / _trues(sums, right))


def _trues(sums: PairSums, background: Array) -> float:
    """Return the prompts less a background, and at least a hundredth of them."""
    prompts = max(float(sums.prompts.sum()), 1)
    return max(prompts - float(background.sum()), 0.01 * prompts)


def fill_of(sums: PairSums, background: Array) -> float:
    """Return the share of the prompts that a background explains, where that is highest.

    No right background exceeds 1, and one that is complete reaches it on the lines that miss the
    object. Where chance could explain the departure from that, the result is 1.
    """
    is_odd = np.repeat(np.arange(sums.lines.views) % 2 == 1, np.diff(sums.lines.view_starts))
    halves = [
        np.stack([sums.by_cell(values * own) for values in (sums.prompts, background)])
        for own in (is_odd, ~is_odd)
    ]
    # Each half of the views chooses the cells for the other, so chance does not bias the share.
    chosen = [
        judged[:, np.argsort(-means / (counts + np.sqrt(counts) + 1))[: 2 * CELLS[0]]].sum(axis=1)
        for (counts, means), judged in zip(halves, halves[::-1], strict=True)
    ]
    prompts, mean = np.sum(chosen, axis=0)
    is_chance = abs(prompts - mean) <= SIGMAS * np.sqrt(max(prompts, mean))
    return 1.0 if is_chance else float(mean / max(prompts, 1))


def are_means(planes: Array, ring_pairs: Array) -> bool | None:
    """Return whether a sinogram's planes are the means of their ring pairs, and not their sums.

    Both arrays have an entry for each plane. With an odd span, every other one has a pair more.
    None says that the planes do not tell, as when a few segments hold all ring differences.
    """
    counts, pairs = (
        np.log(np.maximum(own[1:-1], 1e-30) / np.maximum(own[2:] + own[:-2], 1e-30) * 2)
        for own in (planes, ring_pairs)
    )
    used = (ring_pairs[2:] == ring_pairs[:-2]) & (np.minimum(ring_pairs[1:-1], ring_pairs[2:]) > 0)
    used &= np.minimum(np.minimum(planes[2:], planes[:-2]), planes[1:-1]) > 0.1 * planes.max()
    slope, error = _slope(pairs[used], counts[used])
    return bool(slope < 0.5) if abs(slope - 0.5) > SIGMAS * error else None


def _slope(x: Array, y: Array) -> tuple[float, float]:
    """Return the slope of y against x through 0, and its standard error."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    if len(x) < 4 or (power := float(x @ x)) < 1e-12:
        return 0.0, np.inf
    slope = float(x @ y) / power
    return slope, float(np.sqrt(((y - slope * x) ** 2).sum() / (len(x) - 1) / power))
