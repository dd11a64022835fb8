"""How the rows of a fan or parallel beam that stays at one z overlap the slices."""

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.grid import Array, Grid


def row_shares(geometry: Geometry, grid: Grid) -> Array:
    """Return the share of each row's height that lies in each slice, as (slice, row)."""
    bottom_mm = geometry.z_mm[0] + geometry.height_mm(-0.5)
    edges_mm = grid.low_edge_mm(2) + np.arange(grid.size[2] + 1) * grid.voxel_mm[2]
    edges = np.round((edges_mm - bottom_mm) / geometry.row_mm, 9)
    below = (edges[:, None] - np.arange(geometry.rows)).clip(0, 1)
    return np.diff(below, axis=0).astype(np.float32)
