"""Each pair of columns' tube of response in the transaxial plane.

The rays that join every strip of one crystal to every strip of the other lie, at the fraction t of
the way, at (1 − t) u + t v across the line. Their density is thus a convolution, and a pixel's
weight is their mean length in it (Keesing eq. 5.11) without tracing one of them.
"""

import math
from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.jit.simd import bare_kernel, inline, kernel
from sinoflow.pipeline.parallel.cores import spread
from sinoflow.pipeline.pet.geometry.detector import CrystalGeometry
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.symmetry import find_base_pairs
from sinoflow.pipeline.pet.projector.apertures import STRIPS, X, Y, aperture, end_models
from sinoflow.pipeline.progress import Progress, silent

PROFILES = 17  # cross-sections computed along a tube, which is interpolated between them
STEPS = 5  # samples of a profile in one pixel
FAINT = 2e-3  # of a profile's peak; fainter pixels are left out
BATCH = 2048
RAMP_TOP = 255


class Tubes(NamedTuple):
    """The tubes of all pairs of one type. Those that are images of each other are stored once."""

    tube_of: Array
    """The stored tube of each pair."""
    operation: Array
    """For each pair, the bits of `symmetry` that map the stored tube onto the pair."""
    starts: Array
    """The first entry of each bin along each tube, as (tube, bin + 1)."""
    pixels: Array
    """Each entry's y and x, as (entry, 2) of int16."""
    weights: Array
    """For each entry, the rays' mean length in the pixel, in mm."""
    ramps: Array
    """For each entry, uint8: how far through its bin the pixel lies, from 0 to RAMP_TOP."""


def build_tubes(
    lines: Lines,
    grid: Grid,
    support: Array,
    bins: int,
    model: str = "sub-volume",
    progress: Progress = silent,
) -> Tubes:
    """Return the tubes of all pairs. Pixels outside `support`, a (y, x) mask, may be left out."""
    if support.shape != grid.shape[1:]:
        raise ValueError(f"a support of {support.shape} does not fit a grid of {grid.shape}")
    base, operation = find_base_pairs(lines, grid)
    bases, tube_of = np.unique(base, return_inverse=True)
    support = support | support[::-1]
    support = support | support[:, ::-1]
    if support.shape[0] == support.shape[1]:
        support = support | support.T
    plane = np.array([grid.axis_mm(0)[0], grid.axis_mm(1)[0], *grid.voxel_mm[:2]])
    widest_mm = sum(math.hypot(*d.crystal_mm[::2]) for d in (lines.a, lines.b)) / 2
    widest_mm = max(widest_mm, *(math.hypot(*d.crystal_mm[::2]) for d in (lines.a, lines.b)))
    shared = (
        lines.a.kernel_geometry,
        lines.b.kernel_geometry,
        end_models(lines, model),
        lines.a is lines.b,
    )
    shared_grid = plane, np.ascontiguousarray(support), bins, widest_mm

    def batch(start: int) -> tuple[Array, Array, Array, Array]:
        progress(start, len(bases), f"{lines.kind} tubes")
        return _tubes(lines.pairs[bases[start : start + BATCH]], *shared, *shared_grid)

    parts = spread(batch, [(start,) for start in range(0, len(bases), BATCH)])
    firsts = np.cumsum([0, *(len(part[2]) for part in parts)])
    starts = np.concatenate([part[0] + first for part, first in zip(parts, firsts, strict=False)])
    entries = (np.concatenate([part[n] for part in parts]) for n in (1, 2, 3))
    return Tubes(tube_of.astype(np.int32), operation, starts, *entries)


@inline
def _deposit(out: Array, low: float, high: float, amount: float) -> None:
    """Spread an amount evenly from low to high, in units of samples; sample n is n ± ½."""
    high = max(high, low + 1e-6)
    for n in range(int(low + 0.5), int(high + 0.5) + 1):
        out[n] += amount * (min(high, n + 0.5) - max(low, n - 0.5)) / (high - low)


@bare_kernel
def _blur(profile: Array, edges: Array, shares: Array, scale: float, scratch: Array) -> None:
    """Convolve a profile with strips whose edges, times `scale`, are in samples."""
    middle = len(profile) // 2
    strips, old = scratch[0], scratch[1]
    for n in range(len(profile)):
        strips[n], old[n], profile[n] = 0.0, profile[n], 0.0
    for n in range(len(shares)):
        one, other = middle + scale * edges[n], middle + scale * edges[n + 1]
        _deposit(strips, min(one, other), max(one, other), shares[n])
    first, last = 0, len(old)
    while old[first] == 0:
        first += 1
    while old[last - 1] == 0:
        last -= 1
    for n in range(len(strips)):
        if strips[n] != 0:
            for m in range(max(first, middle - n), min(last, len(old) + middle - n)):
                profile[np.uint64(m + n - middle)] += strips[n] * old[np.uint64(m)]


@kernel
def _tubes(
    pairs: Array,
    a: CrystalGeometry,
    b: CrystalGeometry,
    models: tuple[int, int],
    same: bool,
    plane: Array,
    support: Array,
    bins: int,
    widest: float,
) -> tuple[Array, Array, Array, Array]:
    """Return the starts, pixels, weights and ramps of the given pairs' tubes.

    `plane` holds the x and y of the first pixel, and a pixel's two sides, in mm. `widest` bounds
    the width of any crystal's silhouette, in mm.
    """
    x0, y0, dx, dy = plane[0], plane[1], plane[2], plane[3]
    ny, nx = support.shape
    sample = min(dx, dy) / STEPS
    middle = int((widest + dx + dy) / sample) + 4
    profiles, scratch = np.empty((PROFILES, 2 * middle + 1)), np.empty((2, 2 * middle + 1))
    edges, shares, ends = np.empty((2, STRIPS + 1)), np.empty((2, STRIPS)), np.empty((2, 6))
    box, whole, footprint = np.array([-0.5, 0.5]), np.ones(1), np.empty(2 * middle + 1)
    most = max(nx, ny) * (int(3 * middle / STEPS) + 3)
    found, lengths, counts = (
        np.empty((most, 4), np.int32),
        np.empty(most),
        np.empty(bins + 1, np.int64),
    )
    starts = np.empty((len(pairs), bins + 1), np.int64)
    pixels, weights = (
        np.empty((len(pairs) * most, 2), np.int16),
        np.empty(len(pairs) * most, np.float32),
    )
    ramps, used = np.empty(len(weights), np.uint8), 0
    for pair in range(len(pairs)):
        one, other = pairs[pair, 0], pairs[pair, 1]
        aperture(a, one, b[0][other], models[0], same, edges[0], shares[0], ends[0])
        aperture(b, other, a[0][one], models[1], same, edges[1], shares[1], ends[1])
        ax, ay = ends[0, X] - x0, ends[0, Y] - y0
        length = math.hypot(ends[1, X] - ends[0, X], ends[1, Y] - ends[0, Y])
        cos, sin = (ends[1, X] - ends[0, X]) / length, (ends[1, Y] - ends[0, Y]) / length
        for n in range(len(footprint)):
            footprint[n] = dx * dy / sample if n == middle else 0.0
        _blur(footprint, box, whole, dx * abs(sin) / sample, scratch)
        _blur(footprint, box, whole, dy * abs(cos) / sample, scratch)
        faint = np.inf
        for profile in range(PROFILES):
            t, peak = profile / (PROFILES - 1), 0.0
            for n in range(len(footprint)):
                profiles[profile, n] = footprint[n]
            _blur(profiles[profile], edges[0], shares[0], (1 - t) / sample, scratch)
            _blur(profiles[profile], edges[1], shares[1], -t / sample, scratch)
            for n in range(len(footprint)):
                peak = max(peak, profiles[profile, n])
            faint = min(faint, FAINT * peak)
        half = max(-edges[0, 0], edges[0, -1], -edges[1, 0], edges[1, -1]) + (dx + dy) / 2
        steep, count = abs(sin) > abs(cos), 0
        for n in range(bins + 1):
            counts[n] = 0
        for major in range(ny if steep else nx):
            if steep:
                centre, reach = (ax + (major * dy - ay) * cos / sin) / dx, half / abs(sin) / dx
            else:
                centre, reach = (ay + (major * dx - ax) * sin / cos) / dy, half / abs(cos) / dy
            last = min(math.floor(centre + reach), (nx if steep else ny) - 1)
            for minor in range(max(math.ceil(centre - reach), 0), last + 1):
                row, column = (major, minor) if steep else (minor, major)
                x, y = column * dx - ax, row * dy - ay
                t, u = (x * cos + y * sin) / length, middle + (y * cos - x * sin) / sample
                if not (0 <= t < 1 and 0 <= u < 2 * middle and support[row, column]):
                    continue
                profile, n = int(t * (PROFILES - 1)), int(u)
                near = profiles[profile, n] + (u - n) * (
                    profiles[profile, n + 1] - profiles[profile, n]
                )
                far = profiles[profile + 1, n] + (u - n) * (
                    profiles[profile + 1, n + 1] - profiles[profile + 1, n]
                )
                lengths[count] = near + (t * (PROFILES - 1) - profile) * (far - near)
                if lengths[count] > faint:
                    found[count, 0], found[count, 1], found[count, 2] = row, column, int(t * bins)
                    found[count, 3] = int((t * bins - found[count, 2]) * RAMP_TOP + 0.5)
                    counts[found[count, 2] + 1] += 1
                    count += 1
        for n in range(bins + 1):
            used += counts[n]
            starts[pair, n] = counts[n] = used
        for n in range(count):
            at = counts[found[n, 2]]
            counts[found[n, 2]] += 1
            pixels[at, 0], pixels[at, 1], weights[at] = found[n, 0], found[n, 1], lengths[n]
            ramps[at] = found[n, 3]
    return starts, pixels[:used].copy(), weights[:used].copy(), ramps[:used].copy()
