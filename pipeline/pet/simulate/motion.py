"""Where the simulated object is at each time."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from sinoflow.pipeline.grid import Array

#: The columns of a table of poses that follow its time_s.
POSE_COLUMNS = ("x_mm", "y_mm", "z_mm", "rx_deg", "ry_deg", "rz_deg")
Poses = Sequence[Sequence[float]]


def placement(poses: Poses = (), time_s: float = 0, bed_mm: float = 0) -> Array:
    """Return the object's three axes and its origin in mm, in the scanner's frame, as (4, 3).

    A pose holds from its time until the next one's, and the first also before its time. The bed
    carries the posed object.
    """
    pose = np.zeros(7)
    if poses:
        latest = bisect_right([row[0] for row in poses], time_s) - 1
        pose = np.array(poses[max(latest, 0)], float)
    axes = Rotation.from_euler("xyz", pose[4:], degrees=True).as_matrix().T
    return np.ascontiguousarray(np.vstack([axes, pose[1:4] - (0, 0, bed_mm)]))


def time_slices(
    start_s: float, duration_s: float, count: int, poses: Poses = ()
) -> list[tuple[float, float]]:
    """Return the start and the length of `count` or more slices, in none of which a pose begins."""
    breaks_s = [row[0] - start_s for row in poses[1:] if 0 < row[0] - start_s < duration_s]
    slices = []
    for first_s, last_s in pairwise([0, *breaks_s, duration_s]):
        parts = math.ceil(count * ((last_s - first_s) / duration_s))
        length_s = (last_s - first_s) / parts
        slices += [(start_s + first_s + n * length_s, length_s) for n in range(parts)]
    return slices
