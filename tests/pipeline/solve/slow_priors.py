"""The penalties, written out plainly in double precision."""

import itertools

import numpy as np


def _hyperbola(a, b, delta):
    return delta**2 * (np.sqrt(1 + ((a - b) / delta) ** 2) - 1)


COSTS = {
    "quadratic": lambda a, b, d: (a - b) ** 2 / 2,
    "huber": lambda a, b, d: np.where(abs(a - b) < d, (a - b) ** 2 / 2, d * abs(a - b) - d * d / 2),
    "hyperbola": _hyperbola,
    "elastic": lambda a, b, d: 0.975 * _hyperbola(a, b, d) + 0.025 * (a - b) ** 2 / 2,
    "lange": lambda a, b, d: d * d * (abs(a - b) / d - np.log1p(abs(a - b) / d)),
    "log-cosh": lambda a, b, d: d * d * (np.logaddexp((a - b) / d, (b - a) / d) - np.log(2)),
    "qggmrf": lambda a, b, d: (a - b) ** 2 / 2 / (1 + abs((a - b) / d) ** 0.8),
    "relative-difference": lambda a, b, d: d * (a - b) ** 2 / (a + b + 2 * abs(a - b) + 0.01 * d),
    "tv": lambda a, b, d: d * np.hypot(a - b, 1e-3 * d),  # a hair smooth, for SciPy's sake
}


def pairs_of(grid, neighbours):
    """The flat (z, y, x) indices of each pair of neighbours, once, and its weight."""
    voxels, found = list(np.ndindex(grid.shape)), []
    for (j, one), (k, other) in itertools.combinations(enumerate(voxels), 2):
        step = [abs(a - b) for a, b in zip(one, other, strict=True)]
        if max(step) == 1 and (neighbours == 26 or sum(step) == 1):
            found.append(
                (
                    j,
                    k,
                    min(grid.voxel_mm[:2]) / np.linalg.norm(np.multiply(step, grid.voxel_mm[::-1])),
                )
            )
    return tuple(np.array(column) for column in zip(*found, strict=True))
