"""This module finds a parallel scan's angle step where no line was measured twice.

The centre of a whole object's projection is a sine of the angle, and its variance is one of twice
the angle (Helgason 1965; Ludwig 1966).
"""

import numpy as np

from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.grid import Array

FACTORS = np.arange(0.4, 1.1, 0.002)
LEAST_ERROR = 0.02  # of the step; beam hardening can feign less
CLEARLY_BETTER = 0.1  # of the squared residual


def step_by_moments(data: Array, geometry: Geometry) -> float | None:
    """Return any factor on the angles that (view, band, channel) data fit clearly better."""
    profiles, channels = data.mean(axis=1, dtype=float), np.arange(data.shape[2])
    profiles /= np.maximum(profiles.sum(axis=1, keepdims=True), 1e-30)
    centres = profiles @ channels
    variances = (profiles * (channels - centres[:, None]) ** 2).sum(axis=1)
    widths = variances / (2 * np.sqrt(max(variances.mean(), 1e-30)))  # in channels too
    turned_rad = np.unwrap(np.radians(geometry.angles_deg))

    def residual(factor: float) -> float:
        total = 0.0
        for order, values in (1, centres), (2, widths):
            phase = order * factor * turned_rad
            basis = np.column_stack([np.ones(len(phase)), np.cos(phase), np.sin(phase)])
            total += np.square(values - basis @ np.linalg.lstsq(basis, values)[0]).sum()
        return float(total)

    costs = np.array([residual(factor) for factor in FACTORS])
    best = float(FACTORS[costs.argmin()])
    is_inside = FACTORS[0] < best < 1 - LEAST_ERROR
    return best if is_inside and costs.min() < CLEARLY_BETTER * residual(1) else None
