"""This module lays out the runs of beams that the kernels for a few slices work on.

A *run* is a view's neighbouring beams that cross a box along the same axis. Their edges divide
every line of the box in the same proportions. So one table holds the edges for all lines, in *run
units*, which go from 0 to the run's number of beams, and rise with x or y.
"""

from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.ct.projector.taps import Beams, Box, channels_across, edge_of, lines_reaching
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import (
    LANES,
    absolute,
    aligned_zeros,
    inline,
    iota,
    largest,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
)


class Run(NamedTuple):
    """How a run crosses a box. `RunTables` holds the rest."""

    size: int  # its number of beams
    channel: int  # that of its first beam
    channel_step: int
    turned: int  # 1 if it runs along x, so that a line goes along y, and else 0
    line0: int  # the first line that it crosses, counted from the box's
    line1: int  # the one after the last
    cells: int  # the voxels on a line


class RunTables(NamedTuple):
    """The tables of one run at a time."""

    rays: Array  # (4, edge of the detector): what `edge_of` gives
    edges: Array  # in run units
    sideways: Array  # each edge's way to the detector along a line, in voxels
    onward: Array  # and from line to line
    gains: Array  # each beam's path from line to line in mm, over its width in run units
    starts: Array  # on each line, where the run starts, in voxels
    units: Array  # on each line, the voxels in a run unit
    per_units: Array
    scales: Array  # on each line, a factor for the back projection


def beam_values(beams: Beams) -> Array:
    """Return room for a value for each beam, and for all that is loaded past a run's end."""
    return aligned_zeros((3 * len(beams.end_u_mm) + 6 * LANES,))


def run_tables(beams: Beams, lines: int) -> RunTables:
    """Return empty tables for boxes of up to so many lines."""
    by_beam = (beam_values(beams) for _ in range(4))
    by_line = (aligned_zeros((lines,)) for _ in range(4))
    return RunTables(np.zeros((4, len(beams.end_u_mm))), *by_beam, *by_line)


@inline
def find_rays(beams: Beams, view: int, box: Box, tables: RunTables) -> tuple[int, int]:
    """Write the edges of the beams that touch a box, and return the range of their channels."""
    (low, high), rays = channels_across(beams, view, box), tables.rays
    for edge in range(np.uint64(low), np.uint64(max(high + 1, low))):
        rays[0, edge], rays[1, edge], rays[2, edge], rays[3, edge] = edge_of(beams, view, edge)
    return low, high


@inline
def _heading(rays: Array, channel: int) -> int:
    """Return 0 or 1 for a beam that runs mostly along +y or −y, and 2 or 3 for +x or −x."""
    dx, dy = rays[2, channel] + rays[2, channel + 1], rays[3, channel] + rays[3, channel + 1]
    return 2 + int(dx < 0) if abs(dx) > abs(dy) else int(dy < 0)


@inline
def end_of_run(tables: RunTables, first: int, stop: int) -> int:
    """Return the first channel that has another heading than channel `first`, or else `stop`."""
    heading, low = _heading(tables.rays, first), first + 1
    while low < stop:
        middle = (low + stop) // 2
        is_same = _heading(tables.rays, middle) == heading
        low, stop = (middle + 1, stop) if is_same else (low, middle)
    return low


@inline
def _write_edges(tables: RunTables, first: int, stop: int, turned: int) -> tuple[int, int]:
    """Write the run's edges in rising order. Return the lowest one's number, and the step."""
    rays, size = tables.rays, stop - first
    across, along = rays[turned], rays[1 - turned]
    sideways, onward = rays[2 + turned], rays[3 - turned]
    far = along[first] + onward[first]  # edges are compared on the line where the first one ends
    one = across[first] + sideways[first]
    other = across[stop] + (far - along[stop]) * sideways[stop] / onward[stop]
    origin, step = (first, 1) if one < other else (stop, -1)
    least, per_unit = min(one, other), size / abs(other - one)
    for n in range(np.uint64(size + 1)):
        edge = np.uint64(origin + step * np.int64(n))
        end = across[edge] + (far - along[edge]) * sideways[edge] / onward[edge]
        tables.edges[n] = (end - least) * per_unit
        tables.sideways[n], tables.onward[n] = sideways[edge], onward[edge]
    tables.edges[0] = 0
    store(tables.edges, size, splat(size))  # so the last vector's spare beams have no width
    return origin, step


@inline
def _write_gains(
    tables: RunTables, size: int, across_mm: float, along_mm: float, by_depth: bool
) -> None:
    for n in range(0, size, LANES):
        lines = load(tables.onward, n) + load(tables.onward, n + 1)
        dx = (load(tables.sideways, n) + load(tables.sideways, n + 1)) * across_mm
        dy, widths = lines * along_mm, load(tables.edges, n + 1) - load(tables.edges, n)
        widths *= splat(2) if by_depth else absolute(lines)
        store(tables.gains, n, sqrt(dx * dx + dy * dy) / widths)


@inline
def _track(rays: Array, edge: int, turned: int, top: int, left: int) -> tuple[float, float]:
    """Return where an edge crosses a box's first line, in voxels, and its step a line."""
    slope = rays[2 + turned, edge] / rays[3 - turned, edge]
    return rays[turned, edge] + (top + 0.5 - rays[1 - turned, edge]) * slope - left, slope


@inline
def lay_out(
    beams: Beams, first: int, stop: int, box: Box, by_depth: bool, tables: RunTables
) -> Run:
    """Fill the tables for the channels from `first` to before `stop`, whose rays are found.

    `by_depth` divides each weight by its depth, through the gains and the scales.
    """
    rays, size, turned = tables.rays, stop - first, _heading(tables.rays, first) // 2
    top, bottom, left, right = (box[2], box[3], box[0], box[1]) if turned else box
    origin, step = _write_edges(tables, first, stop, turned)
    voxel_mm = beams.voxel_x_mm, beams.voxel_y_mm
    _write_gains(tables, size, voxel_mm[turned], voxel_mm[1 - turned], by_depth)

    start, slope = _track(rays, origin, turned, top, left)
    end, end_slope = _track(rays, origin + step * size, turned, top, left)
    line0, line1 = lines_reaching(end, end_slope, 0, bottom - top)
    line0, line1 = lines_reaching(right - left - start, -slope, line0, line1)
    source = rays[1 - turned, first] - top - 0.5
    if beams.divergent:  # lines at or behind the source are left out
        ahead = 1 if rays[3 - turned, first] > 0 else -1
        line0, line1 = lines_reaching(-ahead * source - 1e-3, ahead, line0, line1)
    unit, widening = (end - start) / size, (end_slope - slope) / size
    for line in range(np.uint64(line0), np.uint64(line1)):
        tables.starts[line], tables.units[line] = start + line * slope, unit + line * widening
        tables.per_units[line] = np.float32(1) / tables.units[line]
        tables.scales[line] = 1 / abs(line - source) if by_depth else 1
    return Run(size, origin - (step < 0), step, turned, line0, line1, right - left)


@inline
def fit_numbers(edges: Array, size: int) -> tuple[tuple[float, float, float], float, float]:
    """Fit a rising cubic that takes a place t in run units to about the number of its beam.

    Return the factors of t, t² and t³, the cubic's largest miss at an edge, and its steepest slope.
    """
    a, b, c, steepest = 1.0, 0.0, 0.0, 1.0
    if size >= 8:
        one, other = size // 4, size - size // 4
        s, t = float(edges[one]), float(edges[other])
        at_s, at_t = (one - s) / (s * (size - s)), (other - t) / (t * (size - t))
        tilt = (at_t - at_s) / (t - s)
        level = at_s - tilt * s  # the cubic is t + t (size − t) (level + tilt · t)
        a, b, c = 1 + level * size, tilt * size - level, -tilt
        turning = min(max(b / (3 * tilt), 0.0), size) if tilt else 0.0
        slopes = a, a + size * (2 * b + 3 * c * size), a + turning * (2 * b + 3 * c * turning)
        steepest = max(slopes)
        if min(slopes) <= 0:
            a, b, c, steepest = 1.0, 0.0, 0.0, 1.0
    misses = splat(0)
    for beam in range(0, size, LANES):
        edge, number = load(edges, beam), minimum(iota() + beam, size)
        misses = maximum(misses, absolute(((edge * c + b) * edge + a) * edge - number))
    return (a, b, c), largest(misses), steepest
