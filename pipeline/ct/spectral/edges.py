"""A pixel measures the mean of the intensities across it, and the projector that of line integrals.

The two differ where an edge crosses the pixel (Joseph and Spital 1981). Voxels are too coarse to
show how the line integral varies within a pixel, so that is taken from the pixel's neighbours: as
a ramp, plus a step by as much as the pixel's own rise stands out from theirs.
"""

import math

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.compiling import inline, kernel

REACH = 2  # pixels to either side
# Of what looks like a step along the channels, only this share is one in simulated parts, as their
# sides are curved or turned. Along the rows a flat face is a whole step in every view.
STEP_SHARE = 0.5


def edge_deficits(line_integrals: Array) -> Array:
    """Return by how much (view, channel, row) line integrals fall short of their pixels' means."""
    return _deficits(np.ascontiguousarray(line_integrals, np.float32))  # type: ignore[no-any-return]


def steepness(line_integrals: Array) -> Array:
    """Return by how much (view, channel, row) line integrals change across each pixel."""
    axes = [axis for axis in (1, 2) if line_integrals.shape[axis] > 1]
    return np.asarray(np.sqrt(sum(np.gradient(line_integrals, axis=axis) ** 2 for axis in axes)))


@inline
def _deficit(
    first: float, before: float, own: float, after: float, last: float, share: float
) -> float:
    """Return the deficit of the middle one of five pixels in a line."""
    if after < before:
        first, before, after, last = last, after, before, first
    rise_in, rise_out = own - before, after - own
    if rise_in <= 0 or rise_out <= 0:
        return 0.0
    below = max(rise_in - max(before - first, 0), 0)
    above = max(rise_out - max(last - after, 0), 0)
    slope = (rise_in + rise_out - below - above) / 2
    of_ramp = slope * slope / 24 / (1 + slope * slope / 120)  # ln(sinh(s / 2) / (s / 2))
    if min(below, above) < 1e-3 or below + above < 0.1:  # which spares the exponentials
        return of_ramp + share * below * above / 2
    bright_share = -math.expm1(-above) / (math.exp(below) - math.exp(-above))
    return of_ramp + share * (above - bright_share * (above + below))


@kernel
def _deficits(values: Array) -> Array:
    views, channels, rows = values.shape
    deficits = np.empty_like(values)
    for v in range(views):
        for c in range(channels):
            a, b, d, e = (
                max(c - 2, 0),
                max(c - 1, 0),
                min(c + 1, channels - 1),
                min(c + 2, channels - 1),
            )
            p, line = values[v], values[v, c]
            for r in range(rows):
                across = _deficit(p[a, r], p[b, r], p[c, r], p[d, r], p[e, r], STEP_SHARE)
                low, high = line[max(r - 1, 0)], line[min(r + 1, rows - 1)]
                along = _deficit(
                    line[max(r - 2, 0)], low, line[r], high, line[min(r + 2, rows - 1)], 1.0
                )
                deficits[v, c, r] = across + along
    return deficits
