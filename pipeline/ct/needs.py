"""Rough needs of a CT run, from its sizes alone."""

import math

from pipeline.ct.geometry import Geometry
from pipeline.grid import Grid
from pipeline.solve.methods import method_of
from pipeline.spec.ct import CtRecon

STEPS_PER_S = 3e9  # voxels that rays cross in a second, on two cores
BASE_BYTES = 600 << 20
USUAL_ITERATIONS = 12


def needs_of(geometry: Geometry, grid: Grid, recon: CtRecon) -> tuple[float, int, int]:
    """Seconds on two cores, and bytes of memory and of disk."""
    rays, voxels = math.prod(geometry.shape), math.prod(grid.size)
    projection_s = rays * max(grid.size[:2]) / STEPS_PER_S / 3
    seconds = 3 + 6e-8 * rays + 2 * projection_s
    if method_of(recon, "ct").solver is None:
        return (
            seconds,
            BASE_BYTES + 4 * (4 * voxels + rays * geometry.is_helical),
            12 * (rays + voxels),
        )
    iterations = USUAL_ITERATIONS if recon.iterations is None else recon.iterations
    seconds += (iterations + 2) * (2 * projection_s + 8e-9 * voxels * (recon.subsets or 1))
    return seconds, BASE_BYTES + 4 * (3 * rays + 11 * voxels), 4 * (4 * rays + 7 * voxels)
