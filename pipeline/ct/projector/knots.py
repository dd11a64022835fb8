"""This module places a cone beam's knots, and shares its taps between them.

A column of voxels between two knots is shared between them linearly, so its footprint on the rows
changes smoothly along the beam. A tile's first and last lines are always knots, so the footprint is
also continuous from tile to tile. One height for a whole stretch would be cheaper, but a solver
puts whatever does not fit the model at the jumps between stretches, as straight seams.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.ct.projector.taps import Scratch, TracedBeam
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import LANES, inline, load, store


class Knots(NamedTuple):
    """Where a beam's knots lie. Both tables have a row for each number of knots in a tile."""

    gap_mm: float  # the most that a line may lie from either of its two knots
    lines: Array  # (knots, knot): the line of the tile that each knot lies on
    ramps: Array  # (knots, line): the share of each line that goes to the later of its two knots
    least_depth: float  # a tile may reach past the source, where the rows have no height
    most_depth: float


@cache
def knot_tables(side: int) -> tuple[Array, Array]:
    """Return `Knots.lines` and `Knots.ramps` for tiles of `side` lines."""
    lines, ramps = np.zeros((side + 1, side), np.int64), np.zeros((side + 1, side), np.float32)
    for count in range(2, side + 1):
        lines[count, :count] = np.linspace(0, side - 1, count).round()
        ramps[count] = np.interp(np.arange(side), lines[count, :count], np.arange(count)) % 1
    ramps[:, -1] = 1
    return lines, ramps


@inline
def knot_count(knots: Knots, side: int, path_mm: float) -> int:
    """Return how many knots a beam has in a tile, if it runs `path_mm` from line to line."""
    spacing = 1 + int(min(knots.gap_mm / path_mm, side))
    return (side - 2) // spacing + 2


@inline
def knot_depth(knots: Knots, count: int, knot: int, depth_at: float, depth_step: float) -> float:
    """Return a knot's depth, clipped to the range that the buffers have room for."""
    depth = depth_at + depth_step * knots.lines[count, knot]
    return float(min(max(depth, knots.least_depth), knots.most_depth))


@inline
def collect_stretches(
    work: Scratch, knots: Knots, count: int, side: int, beam: TracedBeam, slices: int
) -> bool:
    """Split each candidate tap between its two knots, and list those that have weight.

    `beam` is what `trace` returned. The numbers of the taps between knots k − 1 and k lie in
    `work.offsets` from `work.starts[k]` to `work.starts[k + 1]`. There are none before the first
    knot or after the last. Return true if the one stretch of a thin tile is left unlisted, since
    sorting out its misses would cost more than they do.
    """
    candidates, line0, line1 = beam[:3]
    for first in range(line0 & -LANES, line1, LANES):
        ramp = load(knots.ramps, count * side + first)
        for at in range(first, candidates * side, side):
            later = load(work.shares, at) * ramp
            store(work.later_weights, at, later)
            store(work.weights, at, load(work.shares, at) - later)
    work.starts[0] = work.starts[1] = 0
    if slices <= LANES and count == 2 and line1 - line0 == side:
        work.starts[2] = work.starts[3] = candidates * side
        return True
    taps = np.uint64(0)
    for knot in range(1, count):
        first = max(knots.lines[count, knot - 1], line0)
        stop = max(min(knots.lines[count, knot] + (knot == count - 1), line1), 0)
        for tap in range(candidates):
            for number in range(np.uint64(tap * side + first), np.uint64(tap * side + stop)):
                work.offsets[taps] = number
                taps += np.uint64(work.shares[number] > 0)
        work.starts[knot + 1] = taps
    work.starts[count + 1] = taps
    return False
