"""Apertures: crystals as one line's photons see them, with penetration and shielding.

Seen along the line, the crystal is cut into strips. A strip stops the share exp(−μ L) (1 − exp(−μ
(L' − L))) of its photons, which have crossed L of crystal when they enter it and L' when they
leave. That is Keesing 2009, eq. 5.10, and the sum of eq. 5.11 over all the sub-volumes that lie one
behind the other.
"""

import math

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import bare_kernel, inline, kernel
from sinoflow.pipeline.parallel.cores import spread_range
from sinoflow.pipeline.pet.geometry.boxes import (
    ACROSS,
    DEPTH,
    HALF_DEPTH,
    HALF_WIDTH,
    clip_to_box,
    component,
)
from sinoflow.pipeline.pet.geometry.detector import CrystalGeometry, Detector
from sinoflow.pipeline.pet.geometry.lines import Lines

#: The fields of an aperture, all in mm. X and Y are the mean point of interaction. AREA is the
#: width of a perfect absorber that stops as many photons, and SPREAD the standard deviation across
#: the line. PATH is the mean length of crystal that a photon crosses before it stops, and
#: PATH_SPREAD is that length's standard deviation.
X, Y, AREA, SPREAD, PATH, PATH_SPREAD = range(6)
SUB_VOLUME, FRONT_FACE, ALL_FACES = range(3)
THIRD = 5  # strips in each of the two ramps and the plateau of a crystal's silhouette
STRIPS = 3 * THIRD
SINES, LONGEST_MM = 65, 64


def end_models(lines: Lines, model: str) -> tuple[int, int]:
    """Return the aperture model of each end: SUB_VOLUME, FRONT_FACE or ALL_FACES.

    The sub-face model takes the scanner's front faces, and other arrays' sides too (§5.2).
    """
    one, other = (
        SUB_VOLUME if model == "sub-volume" else FRONT_FACE if end == "S" else ALL_FACES
        for end in lines.kind
    )
    return one, other


def measure_apertures(lines: Lines, model: str = "sub-volume") -> Array:
    """Return the two apertures of each pair in mm, as (pair, 2, field)."""
    ends = np.empty((len(lines.pairs), 2, 6))
    geometries = lines.a.kernel_geometry, lines.b.kernel_geometry
    spread_range(
        _fill_apertures,
        len(ends),
        *geometries,
        lines.pairs,
        end_models(lines, model),
        lines.a is lines.b,
        ends,
    )
    return ends


@kernel
def _fill_apertures(
    start: int,
    stop: int,
    a: CrystalGeometry,
    b: CrystalGeometry,
    pairs: Array,
    models: tuple[int, int],
    same: bool,
    ends: Array,
) -> None:
    """Fill `ends` with the apertures of the pairs from start to stop."""
    edges, shares = np.empty(STRIPS + 1), np.empty(STRIPS)
    for pair in range(start, stop):
        one, other = pairs[pair, 0], pairs[pair, 1]
        aperture(a, one, b[0][other], models[0], same, edges, shares, ends[pair, 0])
        aperture(b, other, a[0][one], models[1], same, edges, shares, ends[pair, 1])


@bare_kernel
def aperture(
    geometry: CrystalGeometry,
    column: int,
    far: Array,
    model: int,
    same: bool,
    edges: Array,
    shares: Array,
    end: Array,
) -> None:
    """Fill `end` with the aperture of one column for photons from the box `far`.

    `edges` takes the strips' edges in mm from the mean point of interaction, positive to the left
    as seen looking at the far crystal. `shares` takes each strip's share of the stopped photons.
    `same` says that both crystals are in one array.
    """
    columns, block_of, slabs, starts, near, _, mean_mu, densities, slab_densities = geometry
    mu = mean_mu * densities[column]
    x, y, z = columns[column, 0], columns[column, 1], columns[column, 2]
    length = math.hypot(far[0] - x, far[1] - y)
    step = (far[0] - x) / length, (far[1] - y) / length, 0.0
    left = -step[1], step[0], 0.0
    wide = abs(component(columns, column, ACROSS, left)) * columns[column, HALF_WIDTH]
    deep = abs(component(columns, column, DEPTH, left)) * columns[column, HALF_DEPTH]
    if model == FRONT_FACE:
        x -= columns[column, DEPTH] * columns[column, HALF_DEPTH]
        y -= columns[column, DEPTH + 1] * columns[column, HALF_DEPTH]
        wide, deep = max(wide, 1e-6), 0.0
    corners = -wide - deep, -abs(wide - deep), abs(wide - deep), wide + deep
    reach = length / 2 if same else length  # in one array, each end is shielded by its half
    area = across = across2 = along = path = path2 = 0.0
    edges[0] = corners[0]
    for strip in range(STRIPS):
        width = (corners[strip // THIRD + 1] - corners[strip // THIRD]) / THIRD
        edges[strip + 1] = edges[strip] + width
        offset, share = edges[strip] + width / 2, width
        point = x + offset * left[0], y + offset * left[1], z
        enter, leave = clip_to_box(columns, column, point, step, -length, length)
        if model == SUB_VOLUME:
            shield = absorbing = 0.0
            for n in range(starts[block_of[column]], starts[block_of[column] + 1]):
                low, high = clip_to_box(slabs, near[n], point, step, leave, reach)
                shield += max(high - low, 0.0)
                absorbing += max(high - low, 0.0) * slab_densities[near[n]]
            chord = min(max(leave - enter, 1e-6), length)
            stopped = -math.expm1(-mu * chord)
            share *= math.exp(-mean_mu * absorbing) * stopped
            depth = 1 / mu - chord * (1 - stopped) / stopped
            variance = chord * chord / 12 / (1 + (mu * chord) ** 2 / 20)
            along += share * (min(leave, length) - depth)
            path += share * (shield + depth)
            path2 += share * ((shield + depth) ** 2 + variance)
        elif model == ALL_FACES:
            along += share * max(leave, 0.0)
        shares[strip] = share
        area += share
        across += share * offset
        across2 += share * (offset * offset + width * width / 12)
    across, along, path = across / area, along / area, path / area
    for strip in range(STRIPS):
        shares[strip] /= area
    for strip in range(STRIPS + 1):
        edges[strip] -= across
    end[X], end[Y] = x + along * step[0] + across * left[0], y + along * step[1] + across * left[1]
    end[AREA], end[SPREAD] = area, math.sqrt(max(across2 / area - across * across, 0.0))
    end[PATH], end[PATH_SPREAD] = path, math.sqrt(max(path2 / area - path * path, 0.0))


def axial_gains(detector: Detector) -> Array:
    """Return an oblique photon's survival in the array over that of a transaxial one.

    The axes are (transaxial path in mm, ring, sine of the angle to the ring's plane). An oblique
    photon crosses more crystal on its way in, but less where it comes through a gap or past the
    end.
    """
    spans = detector.spans_mm
    solid_mm = np.cumsum(np.stack([0 * spans[:, 0], np.diff(spans)[:, 0]], axis=1))
    sine = np.clip(np.linspace(-1, 1, SINES) + 1e-6, -0.995, 0.995)[:, None]
    tangent, secant = sine / np.sqrt(1 - sine**2), 1 / np.sqrt(1 - sine**2)
    path_mm = np.arange(LONGEST_MM + 1.0)[:, None, None, None]
    z_mm = detector.rings_mm[:, None, None] + (np.arange(8) - 3.5) / 8 * detector.crystal_mm[1]
    below, above = (np.interp(z, spans.ravel(), solid_mm) for z in (z_mm, z_mm + tangent * path_mm))
    extra_mm = secant * (above - below) / tangent - path_mm
    return np.exp(-detector.mu_per_mm * extra_mm).mean(axis=-1).astype(np.float32)


def geometric_factors(lines: Lines, ends: Array, gains: tuple[Array, Array]) -> Array:
    """Return the geometric sensitivity of each LOR in mm², as (pair, ring pair) (eq. 5.10).

    It gives the counts when multiplied by the integral of decays per mm³ over transaxial mm.
    """
    factors = np.empty((len(ends), len(lines.rings)), np.float32)
    rise_mm = np.diff(lines.rings_z_mm)[:, 0].astype(np.float32)
    height_mm2 = lines.a.crystal_mm[1] * lines.b.crystal_mm[1]
    shapes = [(LONGEST_MM + 1, len(d.rings_mm), SINES) for d in (lines.a, lines.b)]
    if [gain.shape for gain in gains] != shapes or ends.shape[1:] != (2, 6):
        raise ValueError("the apertures do not belong to these lines")
    _factors(ends, lines.rings, rise_mm, height_mm2, *gains, factors)
    return factors


@inline
def _blend(gains: Array, end: Array, blend: Array) -> None:
    """Fill `blend` with the gains averaged over the depth of interaction, from two depths."""
    near = min(max(round(end[PATH] - end[PATH_SPREAD]), 0), LONGEST_MM)
    far = min(max(round(2 * end[PATH]) - near, 0), LONGEST_MM)
    for ring in range(gains.shape[1]):
        for sine in range(SINES):
            blend[ring, sine] = np.float32(0.5) * (gains[near, ring, sine] + gains[far, ring, sine])


@kernel
def _factors(
    ends: Array,
    rings: Array,
    rise: Array,
    heights_mm2: float,
    gains_a: Array,
    gains_b: Array,
    out: Array,
) -> None:
    """Fill `out` as `geometric_factors` says. `rise` is each ring pair's difference of z in mm."""
    one, other = np.empty(gains_a.shape[1:], np.float32), np.empty(gains_b.shape[1:], np.float32)
    where = np.empty(len(rings), np.float32)
    half = np.float32(SINES // 2)
    for pair in range(len(ends)):
        a, b = ends[pair, 0], ends[pair, 1]
        _blend(gains_a, a, one)
        _blend(gains_b, b, other)
        length = np.float32(math.hypot(b[X] - a[X], b[Y] - a[Y]))
        # The mean of 1 / L² over the depths of interaction exceeds 1 / length² by this factor.
        nearer = 1 + 3 * (a[PATH_SPREAD] ** 2 + b[PATH_SPREAD] ** 2) / length**2
        scale = np.float32(a[AREA] * b[AREA] * heights_mm2 * nearer / (2 * math.pi * length))
        for n in range(len(rings)):
            inverse = np.float32(1) / np.sqrt(length * length + rise[n] * rise[n])
            out[pair, n], where[n] = scale * inverse, half + half * rise[n] * inverse
        for n in range(len(rings)):
            i, j, k = np.uint32(rings[n, 0]), np.uint32(rings[n, 1]), min(int(where[n]), SINES - 2)
            up, mirror = where[n] - np.float32(k), np.uint32(SINES - 2 - k)
            low, high = one[i, np.uint32(k)], one[i, np.uint32(k + 1)]
            far_high, far_low = other[j, mirror], other[j, np.uint32(SINES - 1 - k)]
            out[pair, n] *= (low + up * (high - low)) * (far_low + up * (far_high - far_low))
