"""This module places a cone beam's knots, and shares its taps between them.

A column of voxels between two knots is shared between them linearly, so its footprint on the rows
changes smoothly along the beam. A tile's first and last lines are always knots, so the footprint is
also continuous from tile to tile. One height for a whole stretch would be cheaper, but a solver
puts whatever does not fit the model at the jumps between stretches, as straight seams.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.ct.projector.taps import SIDE, Scratch, TracedBeam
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
def knot_tables() -> tuple[Array, Array]:
    """Return `Knots.lines` and `Knots.ramps`."""
    lines, ramps = np.zeros((SIDE + 1, SIDE), np.int64), np.zeros((SIDE + 1, SIDE), np.float32)
    for count in range(2, SIDE + 1):
        lines[count, :count] = np.linspace(0, SIDE - 1, count).round()
        ramps[count] = np.interp(np.arange(SIDE), lines[count, :count], np.arange(count)) % 1
    ramps[:, -1] = 1
    return lines, ramps


@inline
def knot_count(knots: Knots, path_mm: float) -> int:
    """Return how many knots a beam has in a tile, if it runs `path_mm` from line to line."""
    spacing = 1 + int(min(knots.gap_mm / path_mm, SIDE))
    return (SIDE - 2) // spacing + 2


@inline
def knot_depth(knots: Knots, count: int, knot: int, depth_at: float, depth_step: float) -> float:
    """Return a knot's depth, clipped to the range that the buffers have room for."""
    depth = depth_at + depth_step * knots.lines[count, knot]
    return float(min(max(depth, knots.least_depth), knots.most_depth))


@inline
def collect_stretches(
    work: Scratch, knots: Knots, count: int, beam: TracedBeam, slices: int
) -> bool:
    """Split each candidate tap between its two knots, and list those that have weight.

    `beam` is what `trace` returned. The numbers of the taps between knots k − 1 and k lie in
    `work.offsets` from `work.starts[k]` to `work.starts[k + 1]`. There are none before the first
    knot or after the last. Return true if the one stretch of a thin tile is left unlisted, since
    sorting out its misses would cost more than they do.
    """
    candidates, line0, line1 = beam[:3]
    for first in range(line0 & -LANES, line1, LANES):
        ramp = load(knots.ramps, count * SIDE + first)
        for at in range(first, candidates * SIDE, SIDE):
            later = load(work.shares, at) * ramp
            store(work.later_weights, at, later)
            store(work.weights, at, load(work.shares, at) - later)
    work.starts[0] = work.starts[1] = 0
    if slices <= LANES and count == 2 and line1 - line0 == SIDE:
        work.starts[2] = work.starts[3] = candidates * SIDE
        return True
    if candidates == 2:  # the usual numbers get loops that the compiler unrolls
        taps = _list_by_line(work, 2, line0, line1)
    elif candidates == 3:
        taps = _list_by_line(work, 3, line0, line1)
    else:
        taps = _list_by_line(work, candidates, line0, line1)
    for knot in range(np.uint64(1), np.uint64(count - 1)):
        line = min(max(knots.lines[np.uint64(count), knot], line0), line1)
        work.starts[knot + np.uint64(1)] = work.line_starts[np.uint64(line)]
    work.starts[count] = work.starts[count + 1] = taps
    return False


@inline
def _list_by_line(work: Scratch, candidates: int, line0: int, line1: int) -> int:
    """List the candidates that have weight, without a branch, and return how many there are."""
    taps = np.uint64(0)
    for line in range(np.uint64(line0), np.uint64(line1)):
        work.line_starts[line] = taps
        for tap in range(candidates):
            number = np.uint64(tap * SIDE) + line
            work.offsets[taps] = number
            taps += np.uint64(work.shares[number] > 0)
    work.line_starts[line1] = taps
    return int(np.int64(taps))
