"""Analytic shapes as an image."""

import math
from typing import Literal, get_args

import numpy as np

from sinoflow.pipeline.arguments import check_kind
from sinoflow.pipeline.errors import InvalidValue, suggestion
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.memory import check_memory
from sinoflow.pipeline.spec.shapes import Shape, Shapes, checked_shapes

Quantity = Literal["mu_per_mm", "bq_per_ml"]
SAMPLES = 6  # along each side of a voxel that a surface crosses


def voxelise(shapes: Shapes, grid: Grid, quantity: Quantity) -> Array:
    """Return the mean of the quantity over each voxel, as (z, y, x)."""
    check_kind(grid, Grid, "voxelise: grid")
    if quantity not in get_args(Quantity):
        cure = suggestion(str(quantity), get_args(Quantity))
        raise InvalidValue(f"voxelise: quantity: a shape has no quantity {quantity!r}. {cure}")
    check_memory(4 * math.prod(grid.size), "voxelise", "Use a smaller grid.size.")
    image = np.zeros(grid.shape, np.float32)
    for shape in checked_shapes(shapes, "voxelise"):
        if value := getattr(shape, quantity):
            _add(image, shape, grid, value)
    return image


def _add(image: Array, shape: Shape, grid: Grid, value: float) -> None:
    """Add a shape to the image. It has a height over each point, so z is integrated exactly."""
    half_mm = np.array(shape.size_mm) / 2
    reach_mm = (np.hypot(*half_mm[:2]), np.hypot(*half_mm[:2]), half_mm[2])
    offsets_mm = [grid.axis_mm(axis) - shape.centre_mm[axis] for axis in range(3)]
    xs, ys, zs = (
        np.flatnonzero(abs(offsets_mm[axis]) < reach_mm[axis] + grid.voxel_mm[axis])
        for axis in range(3)
    )
    if not (len(xs) and len(ys) and len(zs)):
        return
    samples = min(max(SAMPLES, int(16 * max(grid.voxel_mm[:2]) / min(half_mm[:2]))), 256)
    fine = (np.arange(samples) + 0.5) / samples - 0.5
    x = (offsets_mm[0][xs, None] + fine * grid.voxel_mm[0])[:, :, None]
    slice_mm = grid.voxel_mm[2]
    for row in ys:
        y = offsets_mm[1][row] + fine * grid.voxel_mm[1]
        height_mm = (half_mm[2] * _height(shape, x, y)).reshape(len(xs), -1).astype(np.float32)
        low, high = height_mm.min(axis=1), height_mm.max(axis=1)
        near_mm = (abs(offsets_mm[2][zs]) - slice_mm / 2)[:, None]
        share = (near_mm + slice_mm <= low).astype(np.float32)
        k, i = np.nonzero((share == 0) & (near_mm < high) & (high > 0))
        bottom_mm = near_mm[k].astype(np.float32)
        inside_mm = np.minimum(bottom_mm + slice_mm, height_mm[i])
        inside_mm -= np.maximum(bottom_mm, -height_mm[i])
        share[k, i] = np.maximum(inside_mm, 0).mean(axis=1) / slice_mm
        image[zs[0] : zs[-1] + 1, row, xs[0] : xs[-1] + 1] += value * share


def _height(shape: Shape, x_mm: Array, y_mm: Array) -> Array:
    """Return the shape's half height above a point, as a share of its greatest."""
    cos, sin = np.cos(np.radians(shape.rotation_deg)), np.sin(np.radians(shape.rotation_deg))
    u = (x_mm * cos + y_mm * sin) / (shape.size_mm[0] / 2)
    v = (y_mm * cos - x_mm * sin) / (shape.size_mm[1] / 2)
    if shape.shape == "box":
        return 1.0 * (np.maximum(abs(u), abs(v)) < 1)
    inside = np.maximum(1 - u * u - v * v, 0)
    return np.sqrt(inside) if shape.shape == "ellipsoid" else 1.0 * (inside > 0)
