"""The corrected prompts as complete oblique sinograms, in segments of about one slope.

A sample is the integral of the activity over transaxial length. It is the prompts less the randoms
and the scatter, over the counts that a unit integral would give, each summed over the sample's
lines. So it is linear in the prompts, and a dead or shadowed line has no weight.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import bare_kernel
from sinoflow.pipeline.parallel.cores import cores, spread
from sinoflow.pipeline.pet.analytic.sampling import Chords, Sampling
from sinoflow.pipeline.pet.corrections.data_model import DataModel
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.projector.apertures import measure_apertures
from sinoflow.pipeline.pet.projector.factorised import Factorised
from sinoflow.pipeline.progress import Progress

DIFFERENCES = 3  # of the rings, in one segment
FAINT = 1e-3  # of the usual sensitivity: a sample with less would only bring noise
LEAST_SEEN = 0.5  # of a slice's samples, for it to be reconstructed from its own
LEAST_MEASURED = 0.25  # of an oblique sinogram's samples, for it to be used


class Segment(NamedTuple):
    """The sinograms of one slope, which is dz over the distance along φ."""

    slope: float
    rising: Array
    """The samples of the lines with that slope, as (slice, sample)."""
    falling: Array
    """The same for the opposite slope."""
    weights: Array
    """The sensitivity of each slice's sinograms, which is 0 for those that are mostly filled in."""


@dataclass(frozen=True, eq=False)
class Pooled:
    """The sums over the lines of each sample, and where the samples lie."""

    net: Array
    """The prompts less the background, as (segment, slice, cell). The middle segment is direct."""
    sensitivity: Array
    slopes: Array
    """The mean slope of each segment."""
    cells: Array
    """The cells that hold lines. The two arrays below give their mean places."""
    angle_rad: Array
    offset_mm: Array
    bins: int
    """The number of cells in a view."""

    def measured(self) -> Array:
        """Return the share of each slice's samples that some segment has measured."""
        slices = range(self.sensitivity.shape[1])
        return np.array([self.sensitivity[:, z, self.cells].any(axis=0).mean() for z in slices])

    def segments(self) -> Iterator[Segment]:
        """Yield the direct sinograms, and then ever more oblique ones, all without holes.

        A hole, as from a dead block or a gap along z, takes the value of the same line with the
        nearest slope that has one. What is then left is interpolated.
        """
        middle = len(self.net) // 2
        direct, own = self._ratio([middle])
        known = own > 0
        for n in range(1, middle + 1):
            if known.all():
                break
            values, sensitivity = self._ratio([middle - n, middle + n])
            direct, known = np.where(known, direct, values), known | (sensitivity > 0)
        self._interpolate(direct, known)
        sides = [direct, direct]
        # Its lines serve both half turns, where an oblique segment has other lines for each.
        yield Segment(0.0, direct, direct, np.maximum(own.mean(axis=1), FAINT * own.mean() + 1e-30))
        for n in range(1, middle + 1):
            found = [self._ratio([middle + sign * n]) for sign in (1, -1)]
            sides = [np.where(s > 0, v, old) for (v, s), old in zip(found, sides, strict=True)]
            shares = np.mean([(s > 0).mean(axis=1) for _, s in found], axis=0)
            weights = sum(s.mean(axis=1) for _, s in found) * (shares >= LEAST_MEASURED)
            if weights.any():
                slope = (self.slopes[middle + n] - self.slopes[middle - n]) / 2
                yield Segment(float(slope), sides[0], sides[1], weights)

    def _interpolate(self, samples: Array, known: Array) -> None:
        """Fill the (slice, sample) holes along z, or along φ where that would reach too far."""
        for cell in np.flatnonzero(~known.all(axis=0) & known.any(axis=0)):
            at = np.flatnonzero(known[:, cell])
            samples[:, cell] = np.interp(np.arange(len(samples)), at, samples[at, cell])
        is_far = ~known
        is_far[1:-1] &= ~(known[:-2] & known[2:])
        # Each radial bin goes on for another half turn in its mirror image.
        radial = self.cells % self.bins
        turn_rad = self.angle_rad + np.pi * (radial < self.bins // 2)
        distance = abs(radial - self.bins // 2)
        slices = np.flatnonzero(is_far.any(axis=1) & (known.mean(axis=1) >= LEAST_SEEN))
        for ring in (np.flatnonzero(distance == n) for n in np.unique(distance)):
            period = 2 * np.pi if distance[ring[0]] else np.pi
            for z in slices:
                holes, given = ring[is_far[z, ring]], ring[known[z, ring]]
                if len(holes) and len(given):
                    samples[z, holes] = np.interp(
                        turn_rad[holes], turn_rad[given], samples[z, given], period=period
                    )

    def _ratio(self, segments: list[int]) -> tuple[Array, Array]:
        """Return some segments' pooled samples and their sensitivity, as (slice, sample)."""
        net, sensitivity = (
            sums[segments].sum(axis=0)[:, self.cells] for sums in (self.net, self.sensitivity)
        )
        sensitivity *= sensitivity > FAINT * sensitivity.mean(axis=1, keepdims=True)
        return np.divide(net, sensitivity, np.zeros_like(net), where=sensitivity > 0), sensitivity


def chords_of(data_model: DataModel) -> Chords:
    """Return where each pair's line runs, allowing for the depth at which photons stop."""
    projector, lines = data_model.projector, data_model.lines
    ends = projector.ends if isinstance(projector, Factorised) else measure_apertures(lines)
    return Chords.of(ends, data_model.scanner.detectors[0].centre_mm, lines.views)


def pool(
    data_models: Sequence[DataModel],
    chords: Sequence[Chords],
    sampling: Sampling,
    progress: Progress,
) -> Pooled:
    """Return the sums of all lines. A plane goes whole into the segment nearest to its slope."""
    lengths_mm = [float(np.median(abs(own.length_mm))) for own in chords]
    width = 2 * DIFFERENCES * sampling.slice_mm / max(lengths_mm)
    segments = [
        np.rint(np.diff(_planes_z_mm(own.lines))[:, 0] / length_mm / width).astype(np.int64)
        for own, length_mm in zip(data_models, lengths_mm, strict=True)
    ]
    middle, size = max(int(abs(own).max()) for own in segments), sampling.views * sampling.bins
    sums = np.zeros((2, 2 * middle + 1, sampling.slices, size), np.float32)
    by_segment, by_cell = np.zeros((2, 2 * middle + 1)), np.zeros((3, size))
    for data_model, own, segment in zip(data_models, chords, segments, strict=True):
        lines, cells = data_model.lines, sampling.cells(own)
        z = (_planes_z_mm(lines) - sampling.first_z_mm) / sampling.slice_mm
        ends = enumerate((lines.a, lines.b))  # a tilt raises some of the columns
        raised = np.stack([d.columns[lines.pairs[:, n], 2] - d.middle_z_mm for n, d in ends], 1)
        per_pair = cells, own.nearest, own.length_mm / sampling.slice_mm, raised / sampling.slice_mm
        is_spatial, groups = not isinstance(data_model.projector, Factorised), lines.view_blocks()
        for first in range(0, len(groups), cores()):
            progress(first, len(groups), f"correcting {lines.kind}")
            calls = [(data_model, views) for views in groups[first : first + cores()]]
            for pairs, net, factors in spread(_corrected, calls):
                geometry = tuple(values[pairs] for values in per_pair)
                _add(net, factors, geometry, z, segment, is_spatial, sums, by_segment)
                weights = factors.sum(axis=1, dtype=float) * (cells[pairs] >= 0)
                for row, values in enumerate((1, own.angle_rad[pairs], own.offset_mm[pairs])):
                    by_cell[row] += np.bincount(cells[pairs].clip(0), weights * values, size)
    cells = np.flatnonzero(by_cell[0] > FAINT * np.median(by_cell[0, by_cell[0] > 0]))
    slopes = by_segment[1] / np.maximum(by_segment[0], 1e-300)
    angle_rad, offset_mm = by_cell[1:, cells] / by_cell[0, cells]
    return Pooled(sums[0], sums[1], slopes, cells, angle_rad, offset_mm, sampling.bins)


def _planes_z_mm(lines: Lines) -> Array:
    """Return the mean z at the two ends of each plane, as (plane, 2)."""
    return lines.averaged(lines.rings_z_mm.T).T


def _corrected(data_model: DataModel, views: Array) -> tuple[Array, Array, Array]:
    """Return some views' pairs, their prompts less the background, and their factors."""
    block = data_model.block(views, crossing_only=False)
    net = block.counts - sum(each for each in (block.randoms, block.scatter) if each is not None)
    return block.pairs, net * (block.factors > 0), block.factors


@bare_kernel
def _add(
    net: Array,
    factors: Array,
    geometry: tuple[Array, ...],
    z: Array,
    segments: Array,
    is_spatial: bool,
    sums: Array,
    by_segment: Array,
) -> None:
    """Add (pair, plane) counts and factors to `sums`, shared between the two nearest slices.

    Lengths are in slices. With `is_spatial` the factors apply to integrals over the whole length of
    a line. `by_segment` takes the sums of the factors, and of those times the slope.
    """
    cells, nearest, lengths, raised = geometry
    middle, last = sums.shape[1] // 2, sums.shape[2] - 1
    for plane in range(len(z)):
        for pair in range(len(cells)):
            if cells[pair] < 0:
                continue
            start = z[plane, 0] + raised[pair, 0]
            rise = z[plane, 1] + raised[pair, 1] - start
            slope, at = rise / lengths[pair], min(max(start + nearest[pair] * rise, 0.0), last)
            segment = middle + (segments[plane] if lengths[pair] > 0 else -segments[plane])
            factor = factors[pair, plane] * (np.sqrt(1 + slope * slope) if is_spatial else 1.0)
            low = int(at + 0.1)
            upper = at - low if at - low > 0.1 else 0.0  # a sliver of a line measures no slice
            for index, share in (low, 1 - upper), (min(low + 1, last), upper):
                sums[0, segment, index, cells[pair]] += share * net[pair, plane]
                sums[1, segment, index, cells[pair]] += share * factor
            by_segment[0, segment] += factor
            by_segment[1, segment] += factor * slope
