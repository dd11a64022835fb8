"""This module makes CT data from the closed-form line integrals of analytic shapes.

It works out its own rays from the scan's numbers, and shares no code with the projectors.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from sinoflow.pipeline.arguments import check_kind
from sinoflow.pipeline.ct.geometry import Geometry, check_known
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import kernel
from sinoflow.pipeline.parallel.cores import spread_range
from sinoflow.pipeline.parallel.memory import check_memory
from sinoflow.pipeline.spec.shapes import Shape, Shapes, checked_shapes
from sinoflow.pipeline.table import Count, Table
from sinoflow.pipeline.validation import checked_arguments

_KINDS = {"ellipsoid": 0, "cylinder": 1, "box": 2}
_ELLIPSOID, _BOX = 0, 2


class _Sampling(Table):
    rays: Count


def line_integrals(
    geometry: Geometry, shapes: Shapes, rays: int = 2, transmitted: bool = False
) -> Array:
    """Return the shapes' exact line integrals ∫μ dl, as (view, row, channel).

    Each pixel is the mean of `rays` × `rays` rays. With `transmitted`, the mean is taken of the
    intensity before the logarithm, as a detector does.
    """
    check_kind(geometry, Geometry, "line_integrals: geometry")
    check_known(geometry, "line_integrals")
    rays = checked_arguments(_Sampling, {"rays": rays}, "line_integrals").rays
    needed_bytes = math.prod(geometry.shape[1:]) * (4 * geometry.views + 8 * rays**2)
    check_memory(needed_bytes, "line_integrals", "Ask for fewer views, pixels or rays.")
    table = shape_table(checked_shapes(shapes, "line_integrals"))
    out = np.empty(geometry.shape, np.float32)

    def project(first: int, last: int) -> None:
        for view in range(first, last):
            fine = fine_rays(geometry, view, rays, table).T
            parts = [fine[i::rays, j::rays] for i in range(rays) for j in range(rays)]
            if transmitted:  # relative to each pixel's brightest ray, so that nothing underflows
                least = reduce(np.minimum, parts)
                out[view] = least - np.log(sum(np.exp(least - part) for part in parts) / rays**2)
            else:
                out[view] = sum(parts) / rays**2

    spread_range(project, geometry.views)
    return out


def shape_table(shapes: Sequence[Shape]) -> Array:
    """Return the shapes as rows of numbers, for `fine_rays`."""
    rows = [
        [_KINDS[s.shape], *s.centre_mm, *s.size_mm, np.radians(s.rotation_deg), s.mu_per_mm]
        for s in shapes
    ]
    return np.array(rows).reshape(-1, 9)


def fine_rays(geometry: Geometry, view: int, rays: int, table: Array) -> Array:
    """Return one view's line integrals as (channel, row), for so many rays a pixel's side."""

    def spots_mm(count: int, offset: float, pitch_mm: float) -> Array:
        return ((np.arange(count * rays) + 0.5) / rays - count / 2 + offset) * pitch_mm

    if geometry.is_posed:
        first, centre, across, up = geometry.poses.vectors[view]
        steps = spots_mm(geometry.channels, 0, 1), spots_mm(geometry.rows, 0, 1)
        return np.asarray(
            _posed_chords(first, geometry.beam != "parallel", centre, across, up, *steps, table)
        )
    along_mm = spots_mm(geometry.channels, geometry.channel_offset, geometry.channel_mm)
    up_mm = spots_mm(geometry.rows, geometry.row_offset, geometry.row_mm)
    far_mm, near_mm = geometry.source_to_detector_mm, geometry.source_to_axis_mm
    # As complex numbers: the channels run along 1, and the central ray along i.
    pixels_mm: Array = along_mm + 1j * (far_mm - near_mm)
    if geometry.detector == "curved" and geometry.beam != "parallel":
        pixels_mm = 1j * (far_mm * np.exp(-1j * along_mm / far_mm) - near_mm)
    turn = np.exp(1j * np.radians(geometry.angles_deg[view]))
    sideways_mm, inward_mm, lift_mm = geometry.source_shift_mm[view]
    starts_mm = np.full(len(along_mm), sideways_mm + 1j * (inward_mm - near_mm))
    if geometry.beam == "parallel":
        starts_mm = pixels_mm - 1j
    starts_z_mm = ends_z_mm = geometry.z_mm[view] + up_mm
    if geometry.beam == "cone":
        starts_z_mm = np.full(len(up_mm), geometry.z_mm[view] + lift_mm)
    return np.asarray(_chords(starts_mm * turn, pixels_mm * turn, starts_z_mm, ends_z_mm, table))


@kernel
def _between(at: float, run: float, enter: float, leave: float) -> tuple[float, float]:
    """Narrow a ray's interval from `enter` to `leave` to where -1 < at + t · run < 1."""
    run = run if abs(run) > 1e-30 else 1e-30
    a, b = (-1 - at) / run, (1 - at) / run
    return max(enter, min(a, b)), min(leave, max(a, b))


@kernel
def _chords(starts: Array, ends: Array, starts_z: Array, ends_z: Array, table: Array) -> Array:
    """Return Σ μ · chord for each (channel, row). Each shape is scaled to the cube from -1 to 1."""
    out = np.zeros((len(starts), len(starts_z)))
    for n in range(len(table)):
        kind, x_mm, y_mm, z_mm, wide_mm, deep_mm, tall_mm, turn_rad, mu_per_mm = table[n]
        unturn = np.exp(-1j * turn_rad)
        for c in range(len(starts)):
            start, run = (starts[c] - complex(x_mm, y_mm)) * unturn, (ends[c] - starts[c]) * unturn
            x, y = 2 * start.real / wide_mm, 2 * start.imag / deep_mm
            dx, dy = 2 * run.real / wide_mm, 2 * run.imag / deep_mm
            square, middle = dx * dx + dy * dy, -(x * dx + y * dy) / (dx * dx + dy * dy)
            miss = (x + middle * dx) ** 2 + (y + middle * dy) ** 2
            half = np.sqrt(max(1 - miss, 0) / square)
            enter, leave = middle - half, middle + half
            if kind == _BOX:
                enter, leave = _between(x, dx, -1e300, 1e300)
                enter, leave = _between(y, dy, enter, leave)
            if leave <= enter:
                continue
            for r in range(len(starts_z)):
                rise_mm = ends_z[r] - starts_z[r]
                z, dz = 2 * (starts_z[r] - z_mm) / tall_mm, 2 * rise_mm / tall_mm
                if kind == _ELLIPSOID:
                    z += middle * dz
                    nearest = miss + z * z * square / (square + dz * dz)
                    chord = 2 * np.sqrt(max(1 - nearest, 0) / (square + dz * dz))
                else:
                    first, last = _between(z, dz, enter, leave)
                    chord = max(last - first, 0)
                out[c, r] += mu_per_mm * chord * np.sqrt(run.real**2 + run.imag**2 + rise_mm**2)
    return out


@kernel
def _posed_chords(
    first: Array, is_cone: bool, centre: Array, across: Array, up: Array, channels: Array,
    rows: Array, table: Array,
) -> Array:  # fmt: skip
    """Return what `_chords` does for one view's vectors, at so many steps from its centre."""
    out = np.zeros((len(channels), len(rows)))
    for n in range(len(table)):
        kind, x_mm, y_mm, z_mm, wide_mm, deep_mm, tall_mm, turn_rad, mu_per_mm = table[n]
        cos, sin = np.cos(turn_rad), np.sin(turn_rad)
        for c in range(len(channels)):
            for r in range(len(rows)):
                px = centre[0] + channels[c] * across[0] + rows[r] * up[0]
                py = centre[1] + channels[c] * across[1] + rows[r] * up[1]
                pz = centre[2] + channels[c] * across[2] + rows[r] * up[2]
                rx, ry, rz = first[0], first[1], first[2]
                if is_cone:
                    rx, ry, rz = px - rx, py - ry, pz - rz
                px, py, z = px - x_mm, py - y_mm, 2 * (pz - z_mm) / tall_mm
                x, y = 2 * (cos * px + sin * py) / wide_mm, 2 * (cos * py - sin * px) / deep_mm
                dx, dy = 2 * (cos * rx + sin * ry) / wide_mm, 2 * (cos * ry - sin * rx) / deep_mm
                dz = 2 * rz / tall_mm
                enter, leave = _between(z, dz, -1.0 if is_cone else -1e300, 1e300)
                if kind == _BOX:
                    enter, leave = _between(x, dx, enter, leave)
                    enter, leave = _between(y, dy, enter, leave)
                else:
                    z, dz = (z, dz) if kind == _ELLIPSOID else (0.0, 0.0)
                    square = dx * dx + dy * dy + dz * dz + 1e-60
                    middle = -(x * dx + y * dy + z * dz) / square
                    miss = (x + middle * dx) ** 2 + (y + middle * dy) ** 2 + (z + middle * dz) ** 2
                    half = np.sqrt(max(1 - miss, 0) / square)
                    enter, leave = max(enter, middle - half), min(leave, middle + half)
                out[c, r] += (
                    mu_per_mm * max(leave - enter, 0) * np.sqrt(rx * rx + ry * ry + rz * rz)
                )
    return out
