"""These kernels resample faces' virtual detectors onto the real detector, and back.

A pixel's edges are straight lines among the cells. So it takes two passes along one direction each
(Catmull and Smith 1980): across the columns into the detector's first index, and along them into
its second. In each, a target is the mean of what it overlaps. Every array is (strip, place, lane).
"""

from typing import NamedTuple

import numpy as np

from sinoflow.pipeline.ct.projector.posed.faces import FADED, Faces
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.shuffles import transpose
from sinoflow.pipeline.jit.simd import (
    LANES,
    Vector,
    absolute,
    aligned_zeros,
    bare_kernel,
    inline,
    iota,
    largest,
    load,
    maximum,
    minimum,
    round_up,
    splat,
    sqrt,
    store,
    where_less,
)

#: An edge t of a lane n lies at (a + b t + (c + d t) n) / (e + f t + g n).
Edges = tuple[float, float, float, float, float, float, float]
FAR = 1e7  # an edge that lies beyond the horizon is put here


class Passes(NamedTuple):
    """One thread's buffers."""

    line: Array  # one strip, after either pass
    turned: Array  # all strips after the first pass, with the lanes along the first index


def passes_for(faces: Faces) -> Passes:
    """Return buffers for resampling these faces."""
    counts = np.diff(faces.pixels)[:, :, 0]
    turned = (-(-counts[:, 0] // LANES) * faces.size[:, 1]).max() * LANES * LANES
    line = round_up(int(counts.max())) * LANES
    return Passes(aligned_zeros((line,)), aligned_zeros((int(turned),)))


@inline
def _edge(edges: Edges, t: float, lanes: Vector) -> Vector:
    a, b, c, d, e, f, g = edges
    place = (lanes * (c + d * t) + (a + b * t)) / (lanes * g + (e + f * t))
    return maximum(minimum(place, FAR), -FAR)


@inline
def _resample(
    source: Array, at: int, size: int, edges: Edges, lanes: Vector, span: tuple[int, int],
    line: Array, back: bool,
) -> None:  # fmt: skip
    """Write into `line` the means of a strip between the edges in `span`, or add them `back`."""
    after = _edge(edges, span[0], lanes)
    for n in range(span[1] - span[0]):
        before, after = after, _edge(edges, span[0] + n + 1, lanes)
        low, high = minimum(before, after), maximum(before, after)
        share = 1 / maximum(high - low, 1e-6)
        first, stop = max(int(-largest(0 - low)), 0), min(int(largest(high)) + 1, size)
        value = load(line, n * LANES) * share if back else splat(0)
        for place in range(first, stop):
            weight = maximum(minimum(high, place + 1) - maximum(low, place), 0)
            here = at + place * LANES
            if back:
                store(source, here, load(source, here) + weight * value)
            else:
                value += weight * load(source, here)
        if not back:
            store(line, n * LANES, value * share)


@inline
def _across(faces: Faces, face: int, cells: Array, start: int, passes: Passes, back: bool) -> None:
    """Run the first pass, between a face's cells and `passes.turned`."""
    (count, strips), to_pixels = faces.size[face], faces.from_cells[face]
    span = faces.pixels[face, 0, 0], faces.pixels[face, 0, 1]
    first, last = to_pixels[0], to_pixels[2]
    edges = -first[2], last[2], -first[1], last[1], first[0], -last[0], 0.0
    line, turned = passes.line, passes.turned
    for strip in range(strips):
        at, lanes = start + strip * count * LANES, iota() + (strip * LANES + 0.5)
        if not back:
            _resample(cells, at, count, edges, lanes, span, line, False)
        for group in range((span[1] - span[0] + LANES - 1) // LANES):
            here, there = group * LANES * LANES, (group * strips + strip) * LANES * LANES
            if back:
                transpose(turned, there, LANES, line, here, LANES)
            else:
                transpose(line, here, LANES, turned, there, LANES)
        if back:
            _resample(cells, at, count, edges, lanes, span, line, True)


@inline
def _path_mm(direction: Array, voxel_mm: Array, first: Vector, second: float) -> Vector:
    """Return the rays' path from one plane to the next, times the face's share of them."""
    ahead = first * direction[0, 0] + (direction[0, 1] * second + direction[0, 2])
    across = absolute(first * direction[1, 0] + (direction[1, 1] * second + direction[1, 2]))
    along = absolute(first * direction[2, 0] + (direction[2, 1] * second + direction[2, 2]))
    faded = maximum(maximum(absolute(ahead), across), along) * FADED
    own, one, other = (
        maximum(ahead - faded, 0), maximum(across - faded, 0), maximum(along - faded, 0)
    )  # fmt: skip
    share = own * own / (own * own + one * one + other * other)  # the squares leave no kink
    x, y, z = ahead * voxel_mm[0], across * voxel_mm[1], along * voxel_mm[2]
    return where_less(0, own, share * sqrt(x * x + y * y + z * z) / ahead, 0)


@inline
def _along(
    faces: Faces, face: int, voxel_mm: Array, data: Array, passes: Passes, back: bool
) -> None:
    """Run the second pass, between `passes.turned` and the face's (view, channel, row) data."""
    size, to_cells, line = faces.size[face, 1] * LANES, faces.to_cells[face], passes.line
    begin, end = faces.pixels[face, 0, 0], faces.pixels[face, 0, 1]
    span = faces.pixels[face, 1, 0], faces.pixels[face, 1, 1]
    along, depth = to_cells[1], to_cells[2]
    edges = along[2], along[1], along[0], 0.0, depth[2], depth[1], depth[0]
    view = data[faces.views[face]]
    for first in range(begin, end, LANES):
        # The lanes past the last pixel repeat it, so that they do not widen what is read.
        at, lanes = (first - begin) * size, minimum(iota() + first, end - 1) + 0.5
        if not back:
            _resample(passes.turned, at, size, edges, lanes, span, line, False)
        else:
            line[: (span[1] - span[0]) * LANES] = 0
            _exchange(view, faces.is_swapped[face], (first, end), span, line, True)
        for n in range(span[1] - span[0]):
            path_mm = _path_mm(faces.direction[face], voxel_mm, lanes, span[0] + n + 0.5)
            store(line, n * LANES, load(line, n * LANES) * path_mm)
        if back:
            _resample(passes.turned, at, size, edges, lanes, span, line, True)
        else:
            _exchange(view, faces.is_swapped[face], (first, end), span, line, False)


@inline
def _exchange(
    view: Array, is_swapped: bool, firsts: tuple[int, int], seconds: tuple[int, int], line: Array,
    back: bool,
) -> None:  # fmt: skip
    """Add a strip of pixels to a (channel, row) view, or copy it `back` from there."""
    steps, flat = (1, view.shape[1]) if is_swapped else (view.shape[1], 1), view.reshape(-1)
    for lane in range(min(LANES, firsts[1] - firsts[0])):
        at = (firsts[0] + lane) * steps[0] + seconds[0] * steps[1]
        for n in range(seconds[1] - seconds[0]):
            if back:
                line[n * LANES + lane] = flat[at + n * steps[1]]
            else:
                flat[at + n * steps[1]] += line[n * LANES + lane]


@bare_kernel
def to_detector(
    cells: Array, starts: Array, faces: Faces, voxel_mm: Array, passes: Passes, data: Array
) -> None:
    """Add the faces' line integrals to (view, channel, row) data. `voxel_mm` is along the axes."""
    for face in range(len(starts)):
        _across(faces, face, cells, starts[face], passes, False)
        _along(faces, face, voxel_mm, data, passes, False)


@bare_kernel
def from_detector(
    cells: Array, starts: Array, faces: Faces, voxel_mm: Array, passes: Passes, data: Array
) -> None:
    """Add the data to the faces' cells. It is the transpose of `to_detector`."""
    for face in range(len(starts)):
        passes.turned[:] = 0
        _along(faces, face, voxel_mm, data, passes, True)
        _across(faces, face, cells, starts[face], passes, True)
