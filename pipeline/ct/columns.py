"""The system matrix's entries for one column of voxels, for coordinate descent."""

from typing import Any

import numpy as np

from pipeline.ct.kernels import Rows, bin_count
from pipeline.ct.projector import SlabProjector
from pipeline.ct.taps import Beams, Scratch, channels_across, collect, scratch_for, trace
from pipeline.grid import Array
from pipeline.simd import kernel


def column_entries(projector: SlabProjector, y: int, x: int) -> tuple[Array, Array, Array]:
    """The flat (view, channel, row), the slice and the weight of each, ray by ray."""
    beams, rows = projector.tables
    slices, work = projector.grid.size[2], scratch_for(beams.side, 1)
    room = 4 * len(rows.place) * (min(rows.per_view, int(2 * slices / rows.height_z) + 2) + 2)
    while True:
        found = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.float32)
        count = _entries(beams, rows, work, (y, y + 1, x, x + 1), slices, found)
        if count <= room:
            return found[0][:count], found[1][:count], found[2][:count]
        room = count


@kernel
def _entries(beams: Beams, rows: Rows, work: Scratch, box: Any, slices: int, found: Any) -> int:
    """Returns how many there are, and writes those that fit."""
    channels, side, n = len(beams.end_u_mm) - 1, beams.side, 0
    for group in range(len(beams.poses)):
        low, high = channels_across(beams, group, box)
        for channel in range(low, high):
            count, line, _, path_mm, depth_at, depth_step = trace(
                beams, group, channel, box, False, work
            )
            if collect(work, side, count, line, line + 1) == 0:
                continue
            bins = bin_count(side, path_mm, rows.bin_mm)
            part = ((line + 1) * bins - 1) // side
            middle = (part * side // bins + (part + 1) * side // bins - 1) / 2
            depth = depth_at + depth_step * middle if rows.cone else 1.0
            height = rows.height_z * depth
            for m in range(rows.group_start[group], rows.group_start[group + 1]):
                bottom = rows.source_z[m] + depth * (rows.bottom_z[m] - rows.source_z[m])
                first = int(max(-bottom / height, 0))
                for row in range(
                    first, min(int(np.ceil((slices - bottom) / height)), rows.per_view)
                ):
                    z0, z1 = bottom + row * height, bottom + (row + 1) * height
                    weight = work.weights[0] * rows.gain[channel * rows.per_view + row] / height
                    for z in range(int(max(z0, 0)), min(int(np.ceil(z1)), slices)):
                        if n < len(found[0]):
                            found[0][n] = (rows.place[m] * channels + channel) * rows.per_view + row
                            found[1][n], found[2][n] = z, weight * (min(z1, z + 1) - max(z0, z))
                        n += 1
    return n
