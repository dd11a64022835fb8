"""This module lists the system matrix's entries for a column of voxels, for coordinate descent."""

import math

import numpy as np

from sinoflow.pipeline.ct.projector.kernels import Rows
from sinoflow.pipeline.ct.projector.knots import Knots, knot_count, knot_depth
from sinoflow.pipeline.ct.projector.slab import SlabProjector, knots_for
from sinoflow.pipeline.ct.projector.taps import (
    Beams,
    Box,
    Scratch,
    channels_across,
    collect,
    scratch_for,
    trace,
)
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import inline, kernel


def column_entries(projector: SlabProjector, y: int, x: int) -> tuple[Array, Array, Array]:
    """Return the system matrix's entries for the column of voxels at (y, x), ray by ray.

    The three arrays hold each entry's flat index into (view, channel, row), its slice, and its
    weight in mm.
    """
    beams, rows = projector.tables
    slices, work = projector.grid.size[2], scratch_for(1)
    knots = knots_for(projector.geometry, projector.gap_mm)
    room = 4 * len(rows.view_index) * (min(rows.per_view, int(2 * slices / rows.height_z) + 2) + 2)
    while True:
        found = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.float32)
        count = _entries(beams, rows, knots, work, (y, y + 1, x, x + 1), slices, found)
        if count <= room:
            return found[0][:count], found[1][:count], found[2][:count]
        room = count


@kernel
def _entries(
    beams: Beams,
    rows: Rows,
    knots: Knots,
    work: Scratch,
    box: Box,
    slices: int,
    found: tuple[Array, Array, Array],
) -> int:
    """Return the number of entries, and write into `found` those that fit."""
    channels, n = len(beams.end_u_mm) - 1, 0
    for group in range(len(beams.poses)):
        low, high = channels_across(beams, group, box)
        for channel in range(low, high):
            taps, line, _, path_mm, depth_at, depth_step = trace(
                beams, group, channel, box, False, work
            )
            if collect(work, taps, line, line + 1) == 0:
                continue
            count, knot = knot_count(knots, path_mm), 0
            while knot < count - 2 and knots.lines[count, knot + 1] <= line:
                knot += 1
            near = knot_depth(knots, count, knot, depth_at, depth_step)
            far = knot_depth(knots, count, knot + 1, depth_at, depth_step)
            ramp = knots.ramps[count, line]
            for member in range(rows.group_start[group], rows.group_start[group + 1]):
                for row in range(rows.per_view):
                    a0, a1 = _row_span(rows, member, row, near)
                    b0, b1 = _row_span(rows, member, row, far)
                    weight = work.weights[0] * rows.obliquity[channel * rows.per_view + row]
                    ray = (rows.view_index[member] * channels + channel) * rows.per_view + row
                    for z in range(int(max(min(a0, b0), 0)), min(math.ceil(max(a1, b1)), slices)):
                        if n < len(found[0]):
                            share = (1 - ramp) * _share(a0, a1, z) + ramp * _share(b0, b1, z)
                            found[0][n], found[1][n], found[2][n] = ray, z, weight * share
                        n += 1
    return n


@inline
def _row_span(rows: Rows, member: int, row: int, depth: float) -> tuple[float, float]:
    """Return a row's lower and upper edge at a depth, in slices."""
    source, height = rows.source_z[member], rows.height_z * depth
    bottom = source + depth * (rows.bottom_z[member] - source) + row * height
    return bottom, bottom + height


@inline
def _share(bottom: float, top: float, z: int) -> float:
    """Return the share of a row's height that lies in slice z."""
    return max(min(top, z + 1) - max(bottom, z), 0) / (top - bottom)
