"""Moves values between the bins of an Interfile sinogram and our lines.

Coming in, a bin's value is shared evenly among the real pairs of crystals that it holds. So counts
are kept, and so is each bin's ratio of counts to efficiency, whatever the span or the mashing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.interfile.layout import Layout, bins_of, segments_of
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.foreign.matching import Match
from sinoflow.pipeline.pet.geometry.lines import BLOCK_LINES, Lines

#: A function that returns some rising views of a file as (view, position, plane).
ViewReader = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Rebinning:
    """The relation of a file's bins to the lines of a scanner's own array."""

    lines: Lines
    match: Match
    layout: Layout

    def on_lines(self, read: ViewReader, pairs: Array) -> Array:
        """Return the shares that some pairs have of a file's values, as (pair, plane)."""
        shares, layout = self._across[pairs], self.layout
        values = np.zeros((len(pairs), self.lines.planes), np.float32)
        if len(views := np.unique(shares.indices // layout.positions)):
            columns = (views[:, None] * layout.positions + np.arange(layout.positions)).ravel()
            rows = shares[:, columns] @ read(views).reshape(-1, layout.planes)
            for is_swapped, along in enumerate(self._along):
                own = self._is_swapped[pairs] == is_swapped
                values[own] = rows[own] @ along
        return values

    def pair_sums(self, values: Array) -> Array:
        """Return each of our pairs' share of (view, position) sums over the file's planes."""
        return np.asarray(self._across @ values.ravel())

    def view_blocks(self) -> list[Array]:
        """Return the file's views in groups, each small enough that several fit in memory."""
        layout = self.layout
        count = -(-layout.views * layout.positions * layout.planes // BLOCK_LINES)
        return np.array_split(np.arange(layout.views), min(count, layout.views))

    @property
    def plane_shares(self) -> Array:
        """The share of each of the file's planes that lies within our limit on ring differences."""
        return np.asarray(self._along[0].sum(axis=1) + self._along[1].sum(axis=1)) / 2

    def coverage(self, pairs: Array) -> Array:
        """Return the share of each line's ring pairs that the file holds, as (pair, plane)."""
        held = self.lines.averaged((self._planes >= 0).astype(np.float32))
        is_held = np.diff(self._across.indptr)[pairs] > 0
        return np.asarray(held[self._is_swapped[pairs].astype(int)] * is_held[:, None])

    @property
    def is_whole(self) -> bool:
        """Whether the file holds all of our lines."""
        return bool((self._planes >= 0).all() and np.diff(self._across.indptr).all())

    @cached_property
    def ring_pairs(self) -> Array:
        """The number of real ring pairs in each of the file's planes."""
        planes = self.layout.plane_of[np.ix_(self.match.ring_of, self.match.ring_of)]
        return np.bincount(planes[planes >= 0], minlength=self.layout.planes)

    @cached_property
    def column_pairs(self) -> Array:
        """The number of real pairs of columns in each (view, position) of the file."""
        detectors = self.match.detector_of
        pairs = detectors[np.stack(np.triu_indices(len(detectors), 1), axis=1)]
        return np.asarray(self._overlaps(pairs).sum(axis=0)).reshape(self.layout.views, -1)

    @property
    def is_in_field(self) -> Array:
        """A (view, position) mask of the bins that some of our pairs have a share of."""
        return np.asarray(self._across.sum(axis=0) > 0).reshape(self.layout.views, -1)

    @cached_property
    def _bins(self) -> tuple[Array, Array, Array]:
        one, other = self.match.detector_of[self.lines.pairs].T
        return bins_of(one, other, self.layout.cylinder.detectors)

    @property
    def _is_swapped(self) -> Array:
        return self._bins[2]

    @cached_property
    def _planes(self) -> Array:
        """The file's plane of each of our ring pairs, for pairs as they are and swapped."""
        a, b = self.match.ring_of[self.lines.rings].T
        return np.stack([self.layout.plane_of[a, b], self.layout.plane_of[b, a]])

    @cached_property
    def _along(self) -> list[csr_array]:
        """Likewise, the share of each of the file's planes in each of ours."""
        shape, matrices = (self.layout.planes, self.lines.planes), []
        for planes in self._planes:
            held = planes >= 0
            shares = np.float32(1 / self.ring_pairs[planes[held]])
            matrices.append(csr_array((shares, (planes[held], self.lines.plane_of[held])), shape))
        return matrices

    @cached_property
    def _across(self) -> csr_array:
        """Each of our pairs' share of each of the file's (view, position), which is flattened."""
        shares = self._overlaps(self.match.detector_of[self.lines.pairs])
        shares.data /= self.column_pairs.ravel()[shares.indices]
        return shares

    def _overlaps(self, detectors: Array) -> csr_array:
        """Return how much of each (pair, 2) of detectors lies in each (view, position)."""
        layout, cylinder = self.layout, self.layout.cylinder
        view, place, _ = bins_of(detectors[:, 0], detectors[:, 1], cylinder.detectors)
        low, high = place - 0.5, place + 0.5
        if layout.arc_bin_mm:
            low, high = (
                cylinder.reach_mm * np.sin(np.pi * edge / cylinder.detectors) / layout.arc_bin_mm
                for edge in (low, high)
            )
        half, parts = layout.positions // 2, []
        for step in range(min(int(np.ceil((high - low).max())) + 1, layout.positions)):
            at = np.maximum(np.floor(low + 0.5), -half) + step
            overlap = np.minimum(high, at + 0.5) - np.maximum(low, at - 0.5)
            rows = np.flatnonzero((overlap > 1e-6) & (at + half < layout.positions))
            columns = view[rows] // layout.mashing * layout.positions + at[rows].astype(int) + half
            parts.append((np.float32(overlap[rows]), rows, columns))
        overlaps, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return csr_array((overlaps, (rows, columns)), (len(view), layout.views * layout.positions))

    @classmethod
    def outward(cls, lines: Lines, match: Match, span: int) -> "Rebinning":
        """Return the relation to the least sinogram that has a bin for each of the lines."""
        cylinder = match.cylinder
        one, other = match.detector_of[lines.pairs].T
        reach = int(abs(bins_of(one, other, cylinder.detectors)[1]).max())
        most = int(abs(np.diff(match.ring_of[lines.rings])).max())
        segments = tuple(sorted(segments_of(span, most, cylinder.rings)))
        found = cls(
            lines, match, Layout(cylinder, segments, cylinder.detectors // 2, 2 * reach + 1)
        )
        for planes in found._planes:
            firsts = planes[lines.plane_starts[:-1]]
            if (firsts[lines.plane_of] != planes).any() or len(set(firsts)) < len(firsts):
                raise InputError(
                    f"With this scanner's gaps between rings, the planes of span {span} are not "
                    "Interfile's. Run with data.span = 1, or save the stage as .zarr."
                )
        return found

    def pairs_of(self, view: int) -> Array:
        """Return our pairs that lie in one of the file's unmashed views."""
        return np.flatnonzero(self._bins[0] == view)

    def on_bins(self, values: Array, pairs: Array, empty: float) -> Array:
        """Return the (pair, plane) values of one view's pairs as its (position, plane)."""
        layout = self.layout
        bins = np.full((layout.positions, layout.planes), empty, np.float32)
        planes = self._planes[:, self.lines.plane_starts[:-1]][self._is_swapped[pairs].astype(int)]
        bins[self._bins[1][pairs, None] + layout.positions // 2, planes] = values
        return bins
