"""Crystals and blocks as oriented boxes, and the path of a ray through them.

A box is one row: its centre, its unit vectors across, along and into the array, and its half width
and half depth. Its extent along the array comes from outside, as rings or as spans of material.
"""

import numpy as np

from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.jit.simd import inline

CENTRE, ACROSS, ALONG, DEPTH, HALF_WIDTH, HALF_DEPTH = 0, 3, 6, 9, 12, 13
Vector3 = tuple[float, float, float]


def make_boxes(
    centre_mm: Array, across: Array, along: Array, depth: Array, width_mm: float, depth_mm: Array
) -> Array:
    """Return (box, 14) rows from centres and unit vectors that broadcast to (..., 3).

    The depths broadcast to (..., 1).
    """
    vectors = np.broadcast_arrays(centre_mm, across, along, depth)
    halves = np.broadcast_arrays(width_mm / 2, depth_mm / 2, vectors[0][..., :1])[:2]
    return np.concatenate([*vectors, *halves], axis=-1).reshape(-1, 14)


def box_vectors(boxes: Array, which: int) -> Array:
    """Return the centres in mm, or one of the unit vectors, as (box, 3)."""
    return boxes[..., which : which + 3]


@inline
def component(boxes: Array, n: int, axis: int, v: Vector3) -> float:
    """Return the component of v along the ACROSS, ALONG or DEPTH axis of box n."""
    return boxes[n, axis] * v[0] + boxes[n, axis + 1] * v[1] + boxes[n, axis + 2] * v[2]


@inline
def relative(boxes: Array, n: int, point: Vector3) -> Vector3:
    """Return the vector from the centre of box n to the point, in mm."""
    return point[0] - boxes[n, 0], point[1] - boxes[n, 1], point[2] - boxes[n, 2]


@inline
def point_in(boxes: Array, n: int, across: float, along: float, depth: float) -> Vector3:
    """Return the point at the given offsets, in mm, from the centre of box n along its axes."""
    b = boxes[n]
    return (
        b[0] + across * b[3] + along * b[6] + depth * b[9],
        b[1] + across * b[4] + along * b[7] + depth * b[10],
        b[2] + across * b[5] + along * b[8] + depth * b[11],
    )


@inline
def clip_to_slab(
    start: float, step: float, low: float, high: float, enter: float, leave: float
) -> tuple[float, float]:
    """Return the part of enter < t < leave where start + t × step lies between low and high."""
    inverse = 1.0 / (step if abs(step) > 1e-12 else 1e-12)
    one, other = (low - start) * inverse, (high - start) * inverse
    return max(enter, min(one, other)), min(leave, max(one, other))


@inline
def clip_to_box(
    boxes: Array, n: int, point: Vector3, step: Vector3, enter: float, leave: float
) -> tuple[float, float]:
    """Return the range of t in which point + t × step lies within the box's width and depth.

    The range is cut to enter < t < leave. It is empty if its start is not below its end.
    """
    start = relative(boxes, n, point)
    for axis, half in (ACROSS, HALF_WIDTH), (DEPTH, HALF_DEPTH):
        at, rate = component(boxes, n, axis, start), component(boxes, n, axis, step)
        enter, leave = clip_to_slab(at, rate, -boxes[n, half], boxes[n, half], enter, leave)
    return enter, leave


@inline
def path_in_material(
    boxes: Array, n: int, spans: Array, point: Vector3, step: Vector3, reach: float
) -> float:
    """Return how much of 0 < t < reach the ray point + t × step spends in the box's material.

    `spans` is (span, 2): the solid stretches along the array, in mm from the box's centre.
    """
    enter, leave = clip_to_box(boxes, n, point, step, 0.0, reach)
    inside = 0.0
    if enter < leave:
        at = component(boxes, n, ALONG, relative(boxes, n, point))
        rate = component(boxes, n, ALONG, step)
        for span in range(len(spans)):
            low, high = clip_to_slab(at, rate, spans[span, 0], spans[span, 1], enter, leave)
            inside += max(high - low, 0.0)
    return inside
