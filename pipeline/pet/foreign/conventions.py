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
ALIKE = 0.02  # of the prompts: two backgrounds that differ by less give the same image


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

    def extremes(self) -> tuple[Array, Array]:
        """Return the emptiest sixth of the cells, and the busiest."""
        live = self.by_cell(self.live)
        cells = np.flatnonzero(live)
        order = cells[np.argsort(self.by_cell(self.prompts)[cells] / live[cells], kind="stable")]
        count = max(len(order) // 6, 1)
        return order[:count], order[-count:]

    def pattern(self, values: Array) -> Array:
        """Return by what share each column's mean differs from its neighbours'. NaN is unknown."""
        array, ends = self.lines.a, self.lines.pairs.ravel()
        sums, live = (
            np.bincount(ends, np.repeat(own * (self.live > 0), 2), len(array.columns))
            for own in (values, self.live)
        )
        order = np.argsort(np.angle((array.columns[:, :3] - array.centre_mm) @ [1, 1j, 0]))
        means = np.divide(sums, live, out=np.full(len(live), np.nan), where=live > 0)[order]
        around = ndimage.convolve1d(means, [0.5, 0, 0.5], mode="wrap")
        return np.asarray((means - around) / np.maximum((means + around) / 2, 1e-300))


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
    empty, busy = (
        sums.by_cell(logs)[own] / sums.by_cell(sums.live)[own] for own in sums.extremes()
    )
    rise = float(np.exp(busy.mean() - empty.mean()))
    words = f"it is {rise:.3g} times as high on the lines through the object as beside it"
    is_flat = float(np.ptp(empty)) < 0.2 * np.log(max(rise, 1))
    is_sure = bool(rise > DEEP or (rise > SHALLOW and is_flat and abs(empty.mean()) < 0.02))
    return is_sure, words * (is_sure or rise > 1.25)


def evidence_of_counts(sums: PairSums, divided: Array, counts: Array) -> tuple[bool, str]:
    """Return whether an additive term is surely in counts, and words for any sign that it is.

    `divided` and `counts` are the backgrounds that follow from each reading of it.
    """
    if abs(divided - counts).sum() < ALIKE * sums.prompts.sum():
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
    # Randoms and scatter are about as many behind the object as beside it.
    live, (empty, busy) = sums.by_cell(sums.live), sums.extremes()
    cells = sums.by_cell(divided)
    behind, beside = (cells[own].sum() / live[own].sum() for own in (busy, empty))
    words = "times the multiplicative term it is far lower behind the object than beside it"
    return False, words * bool(behind < 0.75 * beside)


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


def are_means(planes: Array, ring_pairs: Array) -> bool:
    """Return whether a sinogram's planes are the means of their ring pairs, and not their sums.

    Both arrays have an entry for each plane. With an odd span, every other one has a pair more.
    """
    counts, pairs = (
        np.log(np.maximum(own[1:-1], 1e-30) / np.maximum(own[2:] + own[:-2], 1e-30) * 2)
        for own in (planes, ring_pairs)
    )
    used = (ring_pairs[2:] == ring_pairs[:-2]) & (np.minimum(ring_pairs[1:-1], ring_pairs[2:]) > 0)
    used &= np.minimum(np.minimum(planes[2:], planes[:-2]), planes[1:-1]) > 0.1 * planes.max()
    slope, error = _slope(pairs[used], counts[used])
    return bool(slope + SIGMAS * error < 0.5)


def _slope(x: Array, y: Array) -> tuple[float, float]:
    """Return the slope of y against x through 0, and its standard error."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    if len(x) < 4 or (power := float(x @ x)) < 1e-12:
        return 0.0, np.inf
    slope = float(x @ y) / power
    return slope, float(np.sqrt(((y - slope * x) ** 2).sum() / (len(x) - 1) / power))
